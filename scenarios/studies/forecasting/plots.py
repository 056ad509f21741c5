"""Drawing a forecast."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from scenarios.compare import directions_of
from telescope_sim.arrays import Floats
from telescope_sim.sky.axes import mark, show_map, sky_axes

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
    label = f"Flux of 5 sigma ({FLUX_UNIT})"
    show_map(ax, flux, label=label, cmap="viridis_r", vmin=low, vmax=high)
    sources = forecast.sources[np.argsort(-forecast.sources["TRUE_FLUX"])]
    mark(ax, forecast.grid, directions_of(sources), list(sources["NAME"]), color="crimson")
    return ax


def color_limits(flux: Floats) -> tuple[float, float]:
    """Return a range of sensitivity that a few nearly blind pixels do not stretch."""
    seen = flux[np.isfinite(flux)]
    return (seen.min(), min(seen.max(), 3 * np.median(seen))) if len(seen) else (0.0, 1.0)
