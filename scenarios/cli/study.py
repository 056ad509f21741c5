"""The command ``study``: many trials of a scenario, or of each variant in its sweep."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from scenarios.cli.common import (
    Overwrite,
    ScenarioArgument,
    Seed,
    Settings,
    load_scenario,
    print_table,
    print_warning,
)
from scenarios.cli.forecast import brightest_in_view, print_variants
from scenarios.cli.reporting import print_destination

if TYPE_CHECKING:
    from scenarios import Campaign, Sweep

_OF_IMAGES = {"TRUE_FLUX": ".3e", "APERTURE_FLUX": ".3e", "PEAK_RMS": ".4f", "WIDTH": ".2f"}
_OF_LISTS = {
    "COMPLETENESS": ".0%",
    "FLUX_SCATTER": ".2e",
    "FORECAST_FLUX_ERR": ".2e",
    "POS_RMS": ".4f",
    "FORECAST_POS_RMS": ".4f",
}
_OF_PHOTOMETRY = {
    "NAME": "",
    "TRUE_FLUX": ".3e",
    "FLUX_BIAS": "+.1e",
    "PULL_RMS": ".2f",
    "FLUX_COVERAGE": ".0%",
    "LIMIT_COVERAGE": ".0%",
}

Workers = Annotated[
    int | None,
    typer.Option("--workers", min=1, metavar="N", help="Local processes. [default: one a core]"),
]
Scheduler = Annotated[
    str | None,
    typer.Option("--scheduler", metavar="ADDRESS", help="Use the workers of this Dask scheduler."),
]


@contextmanager
def without_logs() -> Iterator[None]:
    """Hide the tracebacks that Dask logs on losing its scheduler; that error gets its own line."""
    logging.disable(logging.ERROR)
    try:
        yield
    finally:
        logging.disable(logging.NOTSET)


def study(
    scenario: ScenarioArgument,
    trials: Annotated[
        int | None,
        typer.Option(
            min=1, metavar="N", help="For each variant. [default: the scenario's, or 100]"
        ),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Where to write. [default: results/NAME-study]"),
    ] = None,
    seed: Seed = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    settings: Settings = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Keep the trials that an earlier run saved in DIR.")
    ] = False,
    overwrite: Overwrite = False,
) -> None:
    """Simulate and reconstruct a scenario many times, and report the statistics."""
    import scenarios
    from scenarios.studies.options import StudyOptions
    from scenarios.studies.sweeps.variants import is_swept

    loaded = load_scenario(scenario, settings)
    directory = out or Path("results", loaded.name.removesuffix("-study") + "-study")
    run: Any = scenarios.sweep if is_swept(loaded) else scenarios.study
    with scenarios.progress_bar("Trials") as progress, without_logs():
        result = run(
            loaded,
            trials=trials or StudyOptions.of(loaded).trials,
            seed=seed,
            workers=workers,
            scheduler=scheduler,
            directory=directory,
            resume=resume,
            overwrite=overwrite,
            progress=progress,
        )
    (_print_sweep if is_swept(loaded) else _print_campaign)(result)
    for warning in result.warnings:
        print_warning(warning)
    print_destination(directory)


def _print_sweep(sweep: Sweep) -> None:
    swept = print_variants(sweep)
    if "NAME" in sweep.table.colnames and sweep.budget is None:
        figures = _OF_IMAGES if "imaging.method" in swept else _OF_LISTS
        seen = sweep.table[sweep.table["FORECAST_SIGNIFICANCE"] > 0]
        print_table(seen, {**dict.fromkeys(swept, ""), "NAME": "", **figures})
        typer.echo()


def _print_population(campaign: Campaign) -> None:
    summary = campaign.summary
    formats = {"FLUX_MIN": ".2e", "SOURCES": "", "COMPLETENESS": ".0%", "FLUX_BIAS": "+.0%"}
    typer.echo("The population in the region, by flux (photons/cm2/s)")
    print_table(campaign.completeness, formats | {"DETECTIONS": "", "PURITY": ".0%"})
    for percent in (50, 90):
        flux, low, high = (summary[f"found_flux_{percent}{end}"] for end in ("", "_low", "_high"))
        found = f"at {flux:.2e} (95% interval {low:.2e} to {high:.2e})".replace("nan", "unknown")
        unknown = "at no flux among those drawn; widen their range, or run more trials"
        typer.echo(f"{percent}% are found {unknown if math.isnan(flux) else found}")
    typer.echo(f"The forecast for 50% is {summary['flux_50']:.2e}\n")


def _print_campaign(campaign: Campaign) -> None:
    import numpy as np
    from astropy.table import QTable

    summary, each = campaign.summary, campaign.statistics
    low, high = summary["false_rate_low"], summary["false_rate_high"]
    typer.echo(f"{repr(campaign)[1:-1]} (95% interval {low:.1%} to {high:.1%})\n")
    if campaign.scenario.sky.populations:
        _print_population(campaign)
    if (photometry := campaign.photometry_statistics) is not None and len(photometry):
        typer.echo("The photometry of all trials and intervals (photons/cm2/s)")
        print_table(photometry, _OF_PHOTOMETRY)
        typer.echo()
    each = each[brightest_in_view(each["FORECAST_SIGNIFICANCE"])]
    if not len(each):
        return
    moves = each["FORECAST_POS_RMS"]  # A known position has none.
    shown = {
        "NAME": (each["NAME"], ""),
        "forecast sigma": (each["FORECAST_SIGNIFICANCE"], ".1f"),
        "found": (each["COMPLETENESS"], ".0%"),
        "bias*": (each["FLUX_BIAS"] / each["FORECAST_FLUX_ERR"], "+.2f"),
        "flux scatter*": (each["FLUX_SCATTER"] / each["FORECAST_FLUX_ERR"], ".2f"),
        "position rms*": (each["POS_RMS"] / np.where(moves > 0, moves, np.nan), ".2f"),
        "in FLUX_ERR": (each["FLUX_COVERAGE"], ".0%"),
        "in POS_ERR": (each["POS_COVERAGE"], ".0%"),
    }
    table = QTable({name: column for name, (column, _) in shown.items()})
    print_table(table, {name: style for name, (_, style) in shown.items()})
    typer.echo("* over the forecast error. The intervals are in statistics.ecsv.\n")
