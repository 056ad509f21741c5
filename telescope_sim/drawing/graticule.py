"""The outline of the whole sky, with labelled meridians and parallels."""

from typing import Any

import astropy.units as u
import numpy as np
from astropy.visualization.wcsaxes import WCSAxes
from matplotlib.patches import Ellipse

from telescope_sim.arrays import Floats
from telescope_sim.grid import Grid
from telescope_sim.modulation.geometry import to_vectors

_STEP = 30  # deg between lines
# The meridians are labelled here, clear of the Galactic plane and with room between them.
_LABELLED_PARALLEL = -30
# Just short of 180 deg from the centre, so that rounding cannot take a place to the other rim.
_RIM = 180 - 1e-6


def draw_graticule(ax: WCSAxes, grid: Grid, caption: str) -> None:
    """Replace the frame of the axes of an all-sky grid. Their own labels would lie on the plane."""
    ax.patch.set_visible(False)
    ax.coords.frame.set_linewidth(0)
    for coordinate in ax.coords:
        coordinate.set_ticks(spacing=_STEP * u.deg)
        coordinate.set_ticks_visible(False)
        coordinate.set_ticklabel_visible(False)
    ax.coords.grid(color="0.6", alpha=0.45, linewidth=0.4)
    middle = grid.center.spherical.lon.deg

    def pixels(east: Any, lat: Any) -> Floats:
        places = to_vectors(np.radians(middle + east), np.radians(lat), grid.frame)
        return np.stack(grid.to_pixels(places), axis=-1)

    center = pixels(0, 0)
    width, height = 2 * np.abs([pixels(_RIM, 0) - center, pixels(0, 90) - center]).max(axis=1)
    ax.add_artist(Ellipse(tuple(center), width, height, fill=False, linewidth=0.8, clip_on=False))

    text: dict[str, Any] = {"size": 8, "textcoords": "offset points", "annotation_clip": False}
    # These lie on the map, which may be dark or light.
    plate = {"boxstyle": "round,pad=0.15", "facecolor": "black", "alpha": 0.55, "linewidth": 0}
    for lon in range(0, 360, _STEP):
        if abs(east := (lon - middle + 180) % 360 - 180) < _RIM:
            place, label = tuple(pixels(east, _LABELLED_PARALLEL)), f"{lon}°"
            ax.annotate(label, place, (0, -3), ha="center", va="top", color="w", bbox=plate, **text)
    for lat in range(_STEP - 90, 90, _STEP):
        label = f"{lat:+}°".replace("-", "\N{MINUS SIGN}") if lat else "0°"
        ax.annotate(
            label, tuple(pixels(_RIM, lat)), (-5, lat / 12), ha="right", va="center", **text
        )
    text["size"] = 10
    ax.annotate(caption, tuple(pixels(0, -90)), (0, -8), ha="center", va="top", **text)
