"""Writing the names of sources beside their rings. Lengths are in points."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
from astropy.visualization.wcsaxes import WCSAxes
from matplotlib.colors import to_rgb
from matplotlib.patheffects import withStroke
from matplotlib.transforms import Bbox

from telescope_sim.arrays import Floats
from telescope_sim.grid import Grid

# The names together may cover this share of a map, and the search for room ends after so many.
_MOST_COVERED, _MOST_NAMES = 0.07, 25
_SIZE = 7
_SIDES = np.array([(0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)])
# From a ring to its name: next to it, or else out of a crowd, with a line that leads back.
_GAPS = (2, 14, 28)


def place_names(
    ax: WCSAxes,
    grid: Grid,
    pixels: Floats,
    names: Sequence[str],
    color: Any,
    ring: float,
    *,
    sparingly: bool,
) -> None:
    """Put each of the first names in the nearest place on the sky where it covers nothing.

    If `sparingly`, only as many are written as leave the map itself in plain view.
    """
    ax.apply_aspect()
    to_points = 72 / ax.figure.dpi
    frame = Bbox(ax.bbox.get_points() * to_points)
    centers = ax.transData.transform(pixels) * to_points
    shown = [n for n, center in enumerate(centers[: len(names)]) if frame.contains(*center)]
    taken = [text.get_window_extent().get_points() * to_points for text in ax.texts]
    for marks in ax.lines:
        places = ax.transData.transform(marks.get_xydata()) * to_points
        taken += list(places[:, np.newaxis] + np.array([[-0.5], [0.5]]) * marks.get_markersize())
    boxes, room = np.array(taken), _MOST_COVERED * frame.width * frame.height

    def is_free(box: Bbox) -> bool:
        corners = box.corners()
        places = grid.to_directions(*ax.transData.inverted().transform(corners / to_points).T)
        covered = ((boxes[:, 0] < box.max) & (boxes[:, 1] > box.min)).all(axis=1).any()
        return not (covered or np.isnan(places).any()) and frame.count_contains(corners) == 4

    style: dict[str, Any] = {"size": _SIZE, "ha": "center", "va": "center", "parse_math": False}
    if ax.images:  # An outline keeps a name legible over any pixel.
        outline = "black" if np.mean(to_rgb(color)) > 0.5 else "white"
        style["path_effects"] = [withStroke(linewidth=1.5, foreground=outline)]
    line = {"arrowstyle": "-", "color": color, "linewidth": 0.4, "shrinkA": 0, "shrinkB": ring / 2}
    for n in shown[: _MOST_NAMES if sparingly else None]:
        half = np.array([0.32 * len(names[n]), 0.6]) * _SIZE
        if sparingly and room < 0:
            break
        for gap, side in product(_GAPS, _SIDES):
            offset = side * (half + (ring / 2 + gap) / np.hypot(*side))
            box = Bbox([centers[n] + offset - half, centers[n] + offset + half])
            if is_free(box):
                boxes, room = np.append(boxes, [box.get_points()], axis=0), room - 4 * half.prod()
                style["arrowprops"] = line if gap > _GAPS[0] else None
                ax.annotate(
                    names[n], pixels[n], offset, textcoords="offset points", color=color, **style
                )
                break
