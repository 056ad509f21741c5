"""The command ``optimize``: a better schedule, or better slats, for a scenario."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from scenarios.cli.common import (
    Overwrite,
    ScenarioArgument,
    Seed,
    Settings,
    load_scenario,
    output_directory,
    print_rows,
    print_warning,
)

if TYPE_CHECKING:
    from scenarios import Scenario

_COLUMNS = ("before", "after")
_GOALS = {
    "flux": {"goal": "Worst flux error, as a share of the flux"},
    "position": {"goal": "Worst rms position error (deg)"},
}
_FIGURES = {
    "worst_sensitivity": "Worst 5 sigma flux (photons/cm2/s)",
    "median_sensitivity": "Median 5 sigma flux (photons/cm2/s)",
    "resolution_deg": "Smallest resolvable separation (deg)",
    "ambiguity": "Ambiguity (1 is degenerate)",
}
_OF_SLATS = {
    "height": "Height (mm)",
    "thickness": "Thickness (mm)",
    "pitch_narrow": "Narrow pitch (mm)",
    "pitch_wide": "Wide pitch (mm)",
    "fwhm_narrow": "Narrow FWHM (deg)",
    "fwhm_wide": "Wide FWHM (deg)",
    "mass": "Mass of the instrument (kg)",
    "limiting_flux": "Limiting flux (photons/cm2/s)",
}


def optimize(
    scenario: ScenarioArgument,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Where to write. [default: results/NAME-optimized]"),
    ] = None,
    seed: Seed = None,
    settings: Settings = None,
    overwrite: Overwrite = False,
) -> None:
    """Choose a scenario's pointings and rolls, or its slats, and write a scenario with them."""
    loaded = load_scenario(scenario, settings)
    table = loaded.settings.get("optimize")
    keys = table.keys() if isinstance(table, dict) else set()
    files = ["scenario.toml", "summary.json", "overview.png"]
    files.append("designs.ecsv" if "slats" in keys else "schedule.ecsv")
    if keys & {"slats", "widths"}:
        files.append("instrument.toml")
    directory = output_directory(
        out, f"{loaded.name}-optimized", overwrite=overwrite, results=files
    )
    (_optimize_slats if "slats" in keys else _optimize_schedule)(loaded, seed, directory, overwrite)


def _optimize_schedule(
    scenario: "Scenario", seed: int | None, directory: Path, overwrite: bool
) -> None:
    import scenarios

    with scenarios.progress_bar("Optimising") as progress:
        optimum = scenarios.optimize(scenario, seed=seed, progress=progress)
        optimum.write(directory, overwrite=overwrite)
    summary = optimum.summary
    slews = f"; slews take {summary['overhead']:.1%} of the time" * (summary["overhead"] > 0)
    typer.echo(f"{repr(optimum)[1:-1]}{slews}\n")
    rows = _rows(summary, _GOALS.get(summary["goal"], {}) | _FIGURES, ".4g")
    for old, new in zip(scenario.instrument.detectors, optimum.instrument.detectors, strict=True):
        if old != new:
            widths = ("{:g} x {:g}".format(*each.fwhm.value) for each in (old, new))  # type: ignore[union-attr]
            rows.append([f"FWHM of {old.name} (deg)", *widths])
    _print_comparison(rows, optimum.warnings)
    path = shlex.quote(str(directory / "scenario.toml"))
    typer.echo(f"Wrote {directory}. Try it with: slatscope run {path}")


def _optimize_slats(
    scenario: "Scenario", seed: int | None, directory: Path, overwrite: bool
) -> None:
    import scenarios

    with scenarios.progress_bar("Designs") as progress:
        trade = scenarios.optimize_slats(scenario, seed=seed, progress=progress)
        trade.write(directory, overwrite=overwrite)
    summary = trade.summary
    figures = _OF_SLATS | {"pos_err": f"68% radius at {summary['flux']:.3g} photons/cm2/s (deg)"}
    typer.echo(f"{repr(trade)[1:-1]}, {trade.designs['FRONT'].sum()} on the front\n")
    _print_comparison(_rows(summary, figures, ".3g"), trade.warnings)
    path = shlex.quote(str(directory / "scenario.toml"))
    typer.echo(
        f"Wrote {directory}; the front is overview.png. Go on with: slatscope forecast {path}"
    )


def _rows(summary: dict[str, Any], figures: dict[str, str], style: str) -> list[list[str]]:
    """Return the title of each of the `figures`, and its value before and after."""
    return [
        [title, *(format(summary[when][key], style) for when in _COLUMNS)]
        for key, title in figures.items()
    ]


def _print_comparison(rows: list[list[str]], warnings: tuple[str, ...]) -> None:
    print_rows(["", *_COLUMNS], rows)
    typer.echo()
    for warning in warnings:
        print_warning(warning)
