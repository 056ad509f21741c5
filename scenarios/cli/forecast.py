"""The command ``forecast``: what a scenario can measure, with no simulation."""

from __future__ import annotations

from collections.abc import Iterable
from math import inf
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from scenarios.cli.common import (
    Overwrite,
    ScenarioArgument,
    Settings,
    load_scenario,
    output_directory,
    print_rows,
    print_table,
    print_warning,
)

if TYPE_CHECKING:
    from scenarios import Forecast, Sweep

_BOUNDS = {
    "NAME": "",
    "TRUE_FLUX": ".3e",
    "FLUX_ERR": ".2e",
    "SIGNIFICANCE": ".1f",
    "POS_ERR": ".4f",
}
_FIELD = {
    "MEDIAN_SENSITIVITY": ".3e",
    "WORST_SENSITIVITY": ".3e",
    "FLUX_50": ".3e",
    "FOUND_FLUX_50": ".3e",
    "LIMITING_FLUX": ".3e",
    "RESOLUTION": ".3f",
    "AMBIGUITY": ".2f",
}
_BUDGET = {
    "FLUX_COST": ".2%",
    "FORECAST_FLUX_COST": ".2%",
    "POS_COST": ".4f",
    "FORECAST_POS_COST": ".4f",
}
_CURVES = {
    "ENERGY": "keV",
    "MCRAB": "mCrab",
    "ENERGY_FLUX": "erg/cm2/s",
    "PHOTON_FLUX": "photons/cm2/s/keV",
}
_COVERED = (0.1, 0.5, 0.9, 0.99)  # shares of the sky that was seen
_ENERGIES = 5  # of those rows that are printed


def forecast(
    scenario: ScenarioArgument,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Also write maps and tables there. [default: only print]"),
    ] = None,
    settings: Settings = None,
    overwrite: Overwrite = False,
) -> None:
    """Forecast sensitivity, errors and resolution, with no simulation."""
    import scenarios
    from scenarios.studies.sweeps.variants import is_swept

    loaded = load_scenario(scenario, settings)
    if out is not None:
        results = "sweep.ecsv" if is_swept(loaded) else "forecast.ecsv"
        out = output_directory(out, loaded.name, overwrite=overwrite, results=results)
    with scenarios.progress_bar("Forecasting") as progress:
        result = (
            scenarios.sweep(loaded, progress=progress)
            if is_swept(loaded)
            else scenarios.forecast(loaded)
        )
        if out is not None:
            result.write(out, overwrite=overwrite)
    if isinstance(result, scenarios.Sweep):
        print_variants(result)
    else:
        _print_forecast(result)
    for warning in result.warnings:
        print_warning(warning)
    if out is not None:
        typer.echo(f"Wrote {out}")


def print_variants(sweep: Sweep) -> list[str]:
    """Print the figures of each variant's field, and return the names of the swept columns."""
    table = sweep.variants
    swept = table.colnames[1 : table.colnames.index("MEDIAN_SENSITIVITY")]
    units = "".join(f"; {name} in {table[name].unit}" for name in swept if table[name].unit)
    typer.echo(f"{repr(sweep)[1:-1]} (photons/cm2/s, deg{units})")
    print_table(table, {**dict.fromkeys(swept, ""), **_FIELD, "FALSE_RATE": ".1%", "GHOST": ".1e"})
    typer.echo()
    if sweep.budget is not None and "NAME" in sweep.budget.columns:
        typer.echo("The rms error that each cause adds, as a share of the flux and in deg")
        print_table(sweep.budget, {**dict.fromkeys(swept, ""), "NAME": "", **_BUDGET})
        typer.echo()
    return swept


def brightest_in_view(significance: Iterable[float]) -> list[int]:
    """Return the rows of the sources that can be measured, the most significant first."""
    seen = {row: value for row, value in enumerate(significance) if value > 0}
    return sorted(seen, key=seen.__getitem__, reverse=True)


def _flux(expected: Forecast, flux: float) -> str:
    from scenarios.studies.forecasting.forecast import millicrab

    text = f"{flux:.3e} photons/cm2/s"
    if expected.instrument.bands and flux < inf:
        text += f" = {flux / millicrab(expected.instrument):.3g} mCrab"
    return text


def _print_coverage(expected: Forecast) -> None:
    table = expected.coverage
    typer.echo("Share of the sky in which a flux is 5 sigma or more")
    for row in table[[int(share * len(table)) for share in _COVERED] if len(table) else []]:
        typer.echo(f"{row['SKY_SHARE']:6.1%}  {_flux(expected, row['FLUX'].value)}")
    typer.echo()


def _print_curves(expected: Forecast) -> None:
    import numpy as np

    continuum, lines = expected.continuum, expected.lines
    if np.isfinite(continuum["MCRAB"]).any():
        shown = continuum[np.unique(np.linspace(0, len(continuum) - 1, _ENERGIES).astype(int))]
        rows = [[f"{shown[name].value[n]:.3g}" for name in _CURVES] for n in range(len(shown))]
        headings = list(_CURVES.values())
        if len(lines):
            headings.append("line, photons/cm2/s")
            fluxes = np.interp(shown["ENERGY"], lines["ENERGY"], lines["PHOTON_FLUX"]).value
            rows = [[*row, f"{flux:.3g}"] for row, flux in zip(rows, fluxes, strict=True)]
        typer.echo("5 sigma at the median place: a continuum over a width of E/2, or a narrow line")
        print_rows(headings, rows)
        typer.echo()


def _print_forecast(expected: Forecast) -> None:
    limit = expected.summary.get("confusion_limit")
    confusion = "" if limit is None else f"Confusion limit: {_flux(expected, limit)}\n"
    floor = expected.systematic_floor.value
    floored = f"Systematic floor, at any exposure: {_flux(expected, floor)}\n" * bool(
        0 < floor < inf
    )
    typer.echo(
        f"In a {repr(expected.grid)[1:-1].replace('Grid', 'region', 1)}\n"
        f"5 sigma flux: median {expected.median_sensitivity.value:.3e}, "
        f"worst {expected.worst_sensitivity.value:.3e} photons/cm2/s\n"
        f"The search finds half of the sources at {_flux(expected, expected.flux_50.value)}\n"
        f"{confusion}{floored}"
        f"Smallest resolvable separation: {expected.resolution:.3f}, "
        f"for two sources of {expected.pair_flux.value:.3g} photons/cm2/s\n"
        f"Ambiguity: {expected.ambiguity:.2f} (1 is degenerate)\n"
    )
    if expected.grid.is_all_sky:
        _print_coverage(expected)
    _print_curves(expected)
    if len(rows := brightest_in_view(expected.sources["SIGNIFICANCE"])):
        typer.echo("Forecast errors, with background and neighbours fitted (photons/cm2/s, deg)")
        print_table(expected.sources[rows], _BOUNDS)
    if unseen := len(expected.sources) - len(rows):
        typer.echo(
            f"Out of view or not measurable: {unseen:,} of {len(expected.sources):,} sources"
        )
    if len(expected.sources):
        typer.echo()
