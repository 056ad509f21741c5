"""The command ``validate``: test the source list against its promises, by simulation."""

from pathlib import Path
from typing import Annotated

import typer

from scenarios.cli.common import Overwrite, output_directory, print_rows, print_warning
from scenarios.cli.study import Scheduler, Workers, without_logs


def validate(
    size: Annotated[
        float,
        typer.Option(metavar="SHARE", help="Of the full number of fields: 0.1 for a quick look."),
    ] = 1.0,
    only: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Run only this experiment.")
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Where to write. [default: results/validation]"),
    ] = None,
    seed: Annotated[int, typer.Option(min=0, metavar="N", help="Random seed.")] = 0,
    workers: Workers = None,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
) -> None:
    """Measure errors, completeness and false sources on random fields, against their limits."""
    from scenarios.progress import progress_bar
    from scenarios.studies.validation import criteria, report
    from scenarios.studies.validation.experiments import run_experiments
    from telescope_sim.values import number

    names, size = (
        report.chosen_experiments(only or ()),
        number(size, "--size", above=0, at_most=100),
    )
    directory = output_directory(out, "validation", overwrite=overwrite, results="validation.ecsv")
    with progress_bar("Validating") as progress, without_logs():
        samples = run_experiments(
            names, size=size, seed=seed, workers=workers, scheduler=scheduler, progress=progress
        )
    verdicts = criteria.judge(samples)
    report.write_report(verdicts, samples, directory, seed=seed, size=size, overwrite=overwrite)

    print_rows(report.HEADER, report.text_rows(verdicts))
    for failure in samples.failures:
        print_warning(f"a trial failed in {failure}")
    found = [verdict for verdict in verdicts["VERDICT"] if verdict != criteria.NO_LIMIT]
    passed, unproven, failed = map(found.count, (criteria.PASS, criteria.UNPROVEN, criteria.FAIL))
    typer.echo(
        f"\n{passed} of {len(found)} criteria pass, with their whole interval within the limit. "
        f"Unproven: {unproven}. Failed: {failed}. Wrote {directory}"
    )
    if samples.failures or criteria.FAIL in found:
        raise typer.Exit(1)
