"""The command ``run``: simulate, reconstruct and compare with the truth."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import typer

from scenarios.cli.common import (
    Iterations,
    Method,
    OutDirectory,
    Overwrite,
    ScenarioArgument,
    Seed,
    Settings,
    Trace,
    load_scenario,
    output_directory,
    parse_settings,
    print_rows,
    print_table,
)
from scenarios.cli.reporting import (
    FLUX_FORMATS,
    print_destination,
    print_findings,
    print_sources,
    print_trace,
)

if TYPE_CHECKING:
    from scenarios.run import Run

_COMPARISON = {
    "NAME": "",
    "TRUE_FLUX": ".3e",
    **FLUX_FORMATS,
    "OFFSET": ".3f",
    "POS_ERR": ".3f",
    "FLAGS": "",
}


def run(
    scenario: ScenarioArgument,
    out: OutDirectory = None,
    seed: Seed = None,
    settings: Settings = None,
    method: Method = None,
    iterations: Iterations = None,
    trace: Trace = False,
    overwrite: Overwrite = False,
) -> None:
    """Simulate a scenario, reconstruct it and compare with the truth."""
    from scenarios.library import is_experiment, locate
    from scenarios.progress import progress_bar
    from scenarios.run import FILES

    path = locate(scenario)
    directory = output_directory(out, path.stem, overwrite=overwrite, results=FILES)
    flags = {"imaging.method": method, "imaging.iterations": iterations}
    imaging = {key: value for key, value in flags.items() if value is not None}
    if is_experiment(path):
        if imaging or trace:
            raise ValueError(
                f"{path.stem} is an experiment on arrays, which runs methods of its own; leave out "
                "--method, --iterations and --trace"
            )
        _run_experiment(scenario, settings, seed, directory, overwrite)
    else:
        with progress_bar(f"Running {path.stem}") as progress:
            loaded = load_scenario(scenario, settings)
            loaded = loaded.with_settings(imaging) if imaging else loaded
            finished = loaded.run(seed, progress=progress)
            finished.write(directory, overwrite=overwrite)
        if trace:
            print_trace(finished.result)
        _print_run(finished)
    print_destination(directory)


def _print_run(run: Run) -> None:
    from scenarios.compare import found_as_transients

    if description := run.scenario.settings.get("description"):
        typer.echo(description)
    typer.echo(repr(run)[1:-1] + "\n")
    if len(seen := run.comparison[run.comparison["IN_VIEW"]]):
        typer.echo("True sources and their detections (photons/cm2/s, deg)")
        print_table(seen[seen.argsort(["DETECTED", "TRUE_FLUX"], reverse=True)], _COMPARISON)
        if 0 < len(blends := run.comparison[run.comparison["BLENDED_WITH"] != ""]) <= 5:
            for row in blends:
                typer.echo(f"{row['NAME']} is not resolved from {row['BLENDED_WITH']}")
        for name, event in found_as_transients(run.scenario.simulation(), run.result).items():
            typer.echo(f"{name} is found as the transient {event}")
        typer.echo()
    if unseen := len(run.comparison) - len(seen):
        typer.echo(f"True sources that no detector saw: {unseen:,}\n")
    matched = set(run.comparison["MATCH"])
    if false := [row for row, name in enumerate(run.result.sources["NAME"]) if name not in matched]:
        print_sources(run.result, "Detections that match no true point source", false)
    if run.cases:
        rows = [_case_row(name, case) for name, case in run.cases.items()]
        print_rows(["Case", "found", "false", "chi2/dof"], rows)
        typer.echo()
    print_findings(run.result)


def _case_row(name: str, case: Run) -> list[str]:
    numbers, fit = case.summary["comparison"], case.summary["fit"]
    counts = (str(numbers[key]) for key in ("found", "false_sources"))
    return [name, *counts, f"{fit['reduced_chi_squared']:.2f}"]


def _run_experiment(
    scenario: str, settings: list[str] | None, seed: int | None, directory: Path, overwrite: bool
) -> None:
    from scenarios.experiment_run import run_experiment_file
    from scenarios.progress import progress_bar
    from telescope_sim.display import counted

    with progress_bar("Trials") as progress:
        finished = run_experiment_file(scenario, parse_settings(settings), seed, progress)
        finished.write(directory, overwrite=overwrite)
    typer.echo(f"{finished.file.description or scenario}\n")
    rows = [
        [name, *(f"{values[key]:.4g}" for key in ("median", "low", "high"))]
        for name, values in finished.outcome.numbers.items()
    ]
    trials = counted(finished.outcome.experiment.trials, "trial")
    print_rows([f"Over {trials}", "median", "5%", "95%"], rows)
    typer.echo()
