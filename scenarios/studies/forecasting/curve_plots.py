"""The figures of a proposal: sensitivity against energy and time, and location against flux."""

import textwrap
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import astropy.units as u
import numpy as np
from astropy.table import QTable
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from scenarios.studies.forecasting.plots import FLUX_UNIT
from telescope_sim.drawing.axes import log_scale
from telescope_sim.instrument.budget_plot import plot_budget

if TYPE_CHECKING:
    from scenarios.studies.forecasting.forecast import Forecast

_ERG = "erg cm⁻² s⁻¹"
CONTINUUM = {
    "MCRAB": "Flux (mCrab)",
    "ENERGY_FLUX": f"E² N(E) ({_ERG})",
    "PHOTON_FLUX": f"N(E) ({FLUX_UNIT} keV⁻¹)",
}
OF_CONTINUUM = "Continuum, 5 sigma, ΔE = E / 2"
_LINES = {"PHOTON_FLUX": f"Flux ({FLUX_UNIT})", "ENERGY_FLUX": f"Flux ({_ERG})"}
_LINE_LENGTH = 50  # The letters that fit across a panel.


def proposal_figure(forecast: "Forecast") -> Figure:
    """Return all the curves that the instrument has."""
    panels: list[Callable[[Axes], object]] = [
        partial(_plot_against_energy, table, column, label, title)
        for table, labels, title in (
            (forecast.continuum, CONTINUUM, OF_CONTINUUM),
            (forecast.lines, _LINES, "Narrow line, 5 sigma"),
        )
        for column, label in labels.items()
        if np.isfinite(table[column]).any()
    ]
    if np.isfinite(forecast.location["POS_ERR"]).any():
        panels.append(partial(_plot_location, forecast))
    if np.isfinite(forecast.depth["FLUX"]).all():
        panels.append(partial(_plot_depth, forecast))
    else:
        panels.append(partial(_say_why_nothing_is_measured, forecast))
    if forecast.background["TOTAL"].value.any():
        panels.append(partial(plot_budget, forecast.background))
    down = 1 if len(panels) <= 3 else 2
    across = -(-len(panels) // down)
    figure = Figure(figsize=(max(4.6 * across, 6.5), 4 * down), layout="constrained")
    for place, draw in enumerate(panels, 1):
        # The last panel takes any room that is left.
        last = down * across if place == len(panels) else place
        draw(figure.add_subplot(down, across, (place, last)))
    design = f"{forecast.instrument.name}, {in_ks(forecast.total_exposure)}"
    figure.suptitle(f"{design}, at the median place of the region", parse_math=False)
    return figure


def coverage_figure(forecast: "Forecast") -> Figure:
    """Return the share of the sky against the flux that is five sigma there."""
    figure = Figure(figsize=(6.5, 4.5), layout="constrained")
    ax, table = figure.add_subplot(), forecast.coverage
    flux, label = _fluxes(table)
    ax.set(
        xlabel=label, ylabel="Share of the sky (%)", title="Sky in which a flux is 5 sigma or more"
    )
    ax.plot(flux, 100 * table["SKY_SHARE"])
    if len(flux):
        # The last pixels, at the edge of what was seen, may need any flux.
        ax.set_xlim(flux[0] / 1.1, 1.1 * min(flux[-1], 10 * np.median(flux)))
        log_scale(ax.xaxis)
    ax.set_ylim(0, 102)
    ax.grid(alpha=0.3, which="both")
    return figure


def _fluxes(table: QTable) -> tuple[np.ndarray, str]:
    """Return a table's fluxes, in mCrab if it has them, and the label of their axis."""
    if "MCRAB" in table.colnames:
        return table["MCRAB"].value, "Flux (mCrab)"
    return table["FLUX"].value, f"Flux ({FLUX_UNIT})"


def _plot_against_energy(table: QTable, column: str, label: str, title: str, ax: Axes) -> None:
    draw_curve(ax, table["ENERGY"].value, table[column].value)
    ax.set(xlabel="Energy (keV)", ylabel=label, title=title)


def _say_why_nothing_is_measured(forecast: "Forecast", ax: Axes) -> None:
    reasons = "\n\n".join(textwrap.fill(each, _LINE_LENGTH) for each in forecast.warnings)
    ax.text(0.5, 0.5, reasons, ha="center", va="center", parse_math=False)
    ax.set_title("No flux can be measured")
    ax.set_axis_off()


def _plot_location(forecast: "Forecast", ax: Axes) -> None:
    table: QTable = forecast.location
    flux, label = _fluxes(table)
    ax.set(xlabel=label, title="Location accuracy")
    ax.set_ylabel("Radius that holds 68% (arcmin)")
    draw_curve(ax, flux, table["POS_ERR"].to_value(u.arcmin))
    limits = {"Half are found": forecast.flux_50, "Confusion limit": forecast.confusion_limit}
    for (name, limit), style in zip(limits.items(), ["--", ":"], strict=True):
        if (at := float(limit / table["FLUX"][0]) * flux[0]) > 0:
            ax.axvline(at, color="0.3", linestyle=style, label=f"{name}: {at:.3g}")
    log_scale(ax.xaxis)
    ax.legend()


def _plot_depth(forecast: "Forecast", ax: Axes) -> None:
    table: QTable = forecast.depth
    flux, label = _fluxes(table)
    ax.set(xlabel="Exposure (ks)", ylabel=label, title="5 sigma in all bands together")
    draw_curve(ax, table["EXPOSURE"].to_value(u.ks), flux)
    now = forecast.total_exposure.to_value(u.ks)
    ax.axvline(now, color="0.3", linewidth=0.8, label="This observation")
    limits = {
        "Systematic floor": forecast.systematic_floor,
        "Confusion limit": forecast.confusion_limit,
    }
    for (name, limit), style in zip(limits.items(), ["--", ":"], strict=True):
        if 0 < (at := float(limit / table["FLUX"][0]) * flux[0]) < np.inf:
            ax.axhline(at, color="0.3", linestyle=style, label=f"{name}: {at:.3g}")
    log_scale(ax.yaxis)
    ax.legend()


def in_ks(exposure: u.Quantity) -> str:
    """Return an exposure in words, such as "86.4 ks"."""
    return f"{float(f'{exposure.to_value(u.ks):.3g}'):,g} ks"


def draw_curve(ax: Axes, x: np.ndarray, y: np.ndarray, **style: Any) -> None:
    """Draw a curve on logarithmic axes, with gaps where it is infinite."""
    ax.plot(x, np.where(np.isfinite(y), y, np.nan), marker="o" * (len(x) == 1), **style)
    log_scale(ax.xaxis)
    log_scale(ax.yaxis)
    ax.grid(alpha=0.3, which="both")
