"""The picture of the light curves."""

import math

import astropy.units as u
import numpy as np
from astropy.table import QTable
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from reconstruction.constants import CHANCE_SIGMA
from reconstruction.products.protocols import Contents
from telescope_sim.arrays import Floats
from telescope_sim.drawing.fonts import make_legible

# As many panels as stay legible on a screen.
_MOST_ROWS, _MOST_COLUMNS = 8, 3


def light_curve_figure(result: Contents) -> Figure:
    """Return a panel of flux against time for each source, the most significant first."""
    assert result.photometry is not None
    curves = list(result.photometry.group_by(["NAME", "RA", "DEC"]).groups)
    curves.sort(key=lambda curve: -np.square(curve["SIGNIFICANCE"].value.clip(0)).sum())
    shown = curves[: _MOST_ROWS * _MOST_COLUMNS]
    columns = math.ceil(len(shown) / _MOST_ROWS)
    rows = math.ceil(len(shown) / columns)
    figure = Figure(figsize=(4 + 4 * columns, 1.2 + 1.3 * rows), layout="constrained")
    panels = figure.subplots(rows, columns, sharex=True, squeeze=False).ravel()
    first, last = result.observation.time.min(), result.observation.time.max()
    unit = u.d if last - first > 2 * u.d else u.h
    for ax, curve in zip(panels, shown, strict=False):
        _draw(ax, (curve["TIME"] + curve["DURATION"] / 2 - first).to_value(unit), curve)
    for spare in range(len(shown), len(panels)):
        panels[spare].remove()
        panels[spare - columns].tick_params(labelbottom=True)
    if len(shown) < len(curves):
        figure.suptitle(f"The {len(shown)} most significant of {len(curves):,} sources")
    figure.supxlabel(f"Time since {first.value:.0f} s ({unit})", size="medium")
    figure.supylabel("Flux (photons cm⁻² s⁻¹)", size="medium")
    return figure


def _draw(ax: Axes, time: Floats, curve: QTable) -> None:
    flux, error = curve["FLUX"].value, curve["FLUX_ERR"].value
    ax.axhline(0, color="0.6", linewidth=0.6)
    # An interval that barely saw the source has a huge error, and must not set the scale.
    sure = error <= np.maximum(CHANCE_SIGMA * np.median(error), flux / CHANCE_SIGMA)
    low, high = (flux - error)[sure].min(initial=0), (flux + error)[sure].max(initial=0)
    ax.errorbar(time, flux, error, fmt="o", markersize=3, linewidth=1, color="#0072b2")
    ax.set_ylim(low - 0.1 * (high - low), high + 0.1 * (high - low))
    flags = f"  ({curve['FLAGS'][0]})" if curve["FLAGS"][0] else ""
    title = ax.set_title(curve["NAME"][0] + flags, loc="left", size=9, parse_math=False)
    make_legible([title])
