"""Drawing a forecast."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from reconstruction.products.tables import directions_of
from telescope_sim.arrays import Floats
from telescope_sim.drawing.maps import mark, show_map, sky_axes
from telescope_sim.grid import Grid

if TYPE_CHECKING:
    from scenarios.studies.forecasting.forecast import Forecast

FLUX_UNIT = "photons cm⁻² s⁻¹"


def plot_sensitivity(
    forecast: "Forecast",
    ax: Axes | None = None,
    *,
    crowded: bool = False,
    limits: tuple[float, float] | None = None,
) -> Axes:
    """Draw the flux of five sigma with the sources marked; `limits` are those of the colours."""
    flux = (forecast.crowded_sensitivity if crowded else forecast.sensitivity).value
    low, high = limits or color_limits(flux)
    ax = sky_axes(forecast.grid, ax)
    label = f"5 sigma flux ({FLUX_UNIT})"
    show_map(ax, flux, label=label, cmap="viridis_r", vmin=low, vmax=high)
    sources = forecast.sources[np.argsort(-forecast.sources["TRUE_FLUX"])]
    labels = len(ax.texts)
    mark(ax, forecast.grid, directions_of(sources), list(sources["NAME"]), color="white")
    for name in ax.texts[labels:]:
        name.set_path_effects([withStroke(linewidth=1.5, foreground="black")])
    return ax


def sensitivity_figure(forecast: "Forecast") -> Figure:
    """Return the maps of sensitivity without and with the sky's sources."""
    figure, (first, second) = two_panels(forecast.grid)
    limits = color_limits(
        np.array([forecast.sensitivity.value, forecast.crowded_sensitivity.value])
    )
    draw = partial(plot_sensitivity, forecast, limits=limits)
    draw(first).set_title("Background free")
    draw(second, crowded=True).set_title("Background and sources free")
    return figure


def two_panels(grid: Grid) -> tuple[Figure, list[Axes]]:
    """Return a figure for two maps, with room for their colour bars."""
    if grid.is_all_sky:
        figure = Figure(figsize=(12, 12))
        return figure, [figure.add_axes((0.05, low, 0.83, 0.42)) for low in (0.53, 0.04)]
    figure = Figure(figsize=(13, 5))
    return figure, [figure.add_axes((left, 0.11, 0.33, 0.77)) for left in (0.05, 0.54)]


def color_limits(flux: Floats) -> tuple[float, float]:
    """Return a range of sensitivity that a few nearly blind pixels do not stretch."""
    seen = flux[np.isfinite(flux)]
    if not len(seen):
        return 0.0, 1.0
    return float(seen.min()), float(min(seen.max(), 3 * np.median(seen)))
