"""Drawing a campaign's statistics against the forecast significance, or against flux."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from astropy.table import QTable
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from reconstruction.numerics.ellipses import ONE_SIGMA
from scenarios.studies.forecasting.plots import FLUX_UNIT
from telescope_sim.arrays import Floats
from telescope_sim.drawing.axes import axes_or_new, log_scale

# Keeps the marks for flux and position of one source apart.
_NUDGE = 1.02
_MARGIN = 1.2


def plot_efficiency(statistics: QTable, ax: Axes | None = None) -> Axes:
    """Draw the scatter of flux and position over their forecasts."""
    ax = axes_or_new(ax)
    _series(ax, statistics, "FLUX_SCATTER", over="FORECAST_FLUX_ERR", label="Flux")
    _series(ax, statistics, "POS_RMS", over="FORECAST_POS_RMS", label="Position", nudge=_NUDGE)
    _finish(ax, "Scatter / forecast", ideal=1)
    ax.set_ylim(0, np.clip(ax.get_ylim()[1], 1.5, 3))
    return ax


def overview(statistics: QTable, title: str) -> Figure:
    """Return a figure of completeness, scatter, bias and coverage."""
    figure = Figure(figsize=(11, 7.5), layout="constrained")
    (found, efficiency), (bias, coverage) = figure.subplots(2, 2, sharex=True)
    _series(found, statistics, "COMPLETENESS")
    _finish(found, "Share of trials with a detection", ideal=1)
    plot_efficiency(statistics, efficiency)
    _series(bias, statistics, "FLUX_BIAS", over="FORECAST_FLUX_ERR")
    _finish(bias, "Flux bias / forecast error", ideal=0)
    _series(coverage, statistics, "FLUX_COVERAGE", label="Flux")
    _series(coverage, statistics, "POS_COVERAGE", label="Position", nudge=_NUDGE)
    _finish(coverage, "Share within the stated error", ideal=ONE_SIGMA)
    figure.suptitle(f"{title}. Bars hold 95%.", parse_math=False)
    return figure


def false_overview(false_sources: QTable, title: str) -> Figure:
    """Return a figure of the false sources, which are all that a blank field has to show."""
    figure = Figure(figsize=(9, 4.5), layout="constrained")
    ax = figure.subplots()
    ax.plot(false_sources["SIGNIFICANCE"], false_sources["FLUX"].value, "o", markersize=4)
    ax.set(xlabel="Significance of a false source (sigma)", ylabel=f"Its flux ({FLUX_UNIT})")
    if not len(false_sources):
        ax.set(xticks=[], yticks=[])
        ax.text(0.5, 0.5, "No false source", transform=ax.transAxes, ha="center")
    figure.suptitle(title, parse_math=False, wrap=True)
    return figure


def plot_completeness(table: QTable, summary: Mapping[str, Any], ax: Axes | None = None) -> Axes:
    """Draw the share of a population that is found, with the 50% and 90% fluxes."""
    ax = _against_flux(axes_or_new(ax), table, "COMPLETENESS", "True", "Share of sources found")
    lines = {
        "flux_50": ("Forecast, 50%", "0.3", "--"),
        "found_flux_50": ("Found, 50%", "C1", "-"),
        "found_flux_90": ("Found, 90%", "C2", "-"),
    }
    for key, (label, color, style) in lines.items():
        if np.isfinite(flux := summary[key]):
            ax.axvline(flux, color=color, linestyle=style, label=f"{label}: {flux:.2e}")
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="lower right")
    return ax


def population_overview(table: QTable, summary: Mapping[str, Any], title: str) -> Figure:
    """Return a figure of a population's completeness, purity and flux bias."""
    figure = Figure(figsize=(14, 4.5), layout="constrained")
    found, purity, bias = figure.subplots(1, 3, sharex=True)
    plot_completeness(table, summary, found)
    _against_flux(purity, table, "PURITY", "Measured", "Share of detections that are real")
    _against_flux(bias, table, "FLUX_BIAS", "True", "Mean of measured / true flux - 1")
    bias.axhline(0, color="0.6", linewidth=0.8, zorder=0)
    # The interval of a bin with two detections would flatten all the rest.
    bias.set_ylim(-0.5, max(1.2 * np.nan_to_num(table["FLUX_BIAS"]).max(initial=0), 0.5))
    figure.suptitle(f"{title}. Bars hold 95%.", parse_math=False)
    return figure


def _against_flux(ax: Axes, table: QTable, name: str, kind: str, label: str) -> Axes:
    flux = np.sqrt(table["FLUX_MIN"] * table["FLUX_MAX"]).value
    error_bars(ax, flux, np.array([table[name + end].value for end in ("", "_LOW", "_HIGH")]))
    if len(table):
        ax.set_xscale("log")
    ax.set(xlabel=f"{kind} flux ({FLUX_UNIT})", ylabel=label, ylim=(-0.03, 1.03))
    return ax


def error_bars(ax: Axes, x: Floats, values: Floats, **style: Any) -> Any:
    """Draw `values`, shape (3, n): estimates, and the low and the high ends of their intervals."""
    values = np.where(np.isfinite(values), values, np.nan)
    style = {"marker": "o", "markersize": 4, "linestyle": "", "elinewidth": 0.8, **style}
    return ax.errorbar(x, values[0], np.nan_to_num(np.abs(values[1:] - values[0])), **style)


def _series(
    ax: Axes, statistics: QTable, name: str, *, over: str = "", nudge: float = 1, **style: Any
) -> None:
    seen = statistics[statistics["FORECAST_SIGNIFICANCE"] > 0]
    values = np.array([seen[name + end].value for end in ("", "_LOW", "_HIGH")])
    x = nudge * seen["FORECAST_SIGNIFICANCE"].value
    # A known position is forecast to have no miss, and so has no ratio.
    scale = np.where(seen[over].value > 0, seen[over].value, np.nan) if over else 1
    error_bars(ax, x, values / scale, **style)


def _finish(ax: Axes, label: str, *, ideal: float) -> None:
    if ax.dataLim.x0 > 0 and np.isfinite(ax.dataLim.x0):
        # One source alone would leave the axis no length.
        ax.set_xlim(ax.dataLim.x0 / _MARGIN, ax.dataLim.x1 * _MARGIN)
        log_scale(ax.xaxis)
    ax.axhline(ideal, color="0.6", linewidth=0.8, zorder=0)
    ax.set(xlabel="Forecast significance (sigma)", ylabel=label)
    if ax.get_legend_handles_labels()[0]:
        ax.legend()
