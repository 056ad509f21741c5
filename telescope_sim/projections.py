"""Equal-area projections, between a plane and unit vectors along north, east and outward.

Coordinates in the plane are east and north of the centre, in radians.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from telescope_sim.arrays import Floats


class MapProjection(NamedTuple):
    """A projection and its inverse, which gives NaN off the sky."""

    to_plane: Callable[[Floats], tuple[Floats, Floats]]
    to_sphere: Callable[[Floats, Floats], Floats]


def _zenithal_to_plane(local: Floats) -> tuple[Floats, Floats]:
    angle = np.arctan2(local[..., 1], local[..., 0])
    chord = np.linalg.norm(local - [0, 0, 1], axis=-1)
    return chord * np.sin(angle), chord * np.cos(angle)


def _zenithal_to_sphere(east: Floats, north: Floats) -> Floats:
    chord_squared = east**2 + north**2
    scale = np.sqrt(np.where(chord_squared <= 4, 1 - chord_squared / 4, np.nan))
    return np.stack([north * scale, east * scale, 1 - chord_squared / 2], axis=-1)


def _aitoff_to_plane(local: Floats) -> tuple[Floats, Floats]:
    """Hammer's construction: halve the longitudes, project that hemisphere, double its width."""
    east, north = _zenithal_to_plane(_with_longitude_times(0.5, local))
    return 2 * east, north


def _aitoff_to_sphere(east: Floats, north: Floats) -> Floats:
    halved = _zenithal_to_sphere(east / 2, north)
    return _with_longitude_times(2, np.where(halved[..., 2:] >= 0, halved, np.nan))


def _with_longitude_times(factor: float, local: Floats) -> Floats:
    north, east, outward = np.moveaxis(local, -1, 0)
    lon, cos_lat = factor * np.arctan2(east, outward), np.hypot(east, outward)
    return np.stack([north, cos_lat * np.sin(lon), cos_lat * np.cos(lon)], axis=-1)


#: By their codes in FITS.
PROJECTIONS = {
    "ZEA": MapProjection(_zenithal_to_plane, _zenithal_to_sphere),
    "AIT": MapProjection(_aitoff_to_plane, _aitoff_to_sphere),
}
