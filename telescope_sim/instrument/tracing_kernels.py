"""Kernels that follow photons through slats. Lengths are in cm.

`slats` is (height, pitch along u, pitch along v, thickness). A slat fills the first `thickness`
of each pitch. A photon enters the top at (x, y) and moves by (`slope_x`, `slope_y`) for each unit
of depth; the slopes are the tangents of alpha and beta, and by symmetry never negative.
"""

import numpy as np

from telescope_sim.arrays import Floats
from telescope_sim.compiled import inline, kernel

Dimensions = tuple[float, float, float, float]

# A Fibonacci lattice covers the cell far more evenly than as many random points.
_RAYS, _LATTICE_STEP = 610, 377
_SMALLEST_SLOPE = 1e-9


@inline
def _filled(position: float, pitch: float, thickness: float) -> float:
    """How much of the way from 0 to `position` lies inside slats."""
    cells = np.floor(position / pitch)
    return cells * thickness + min(position - cells * pitch, thickness)


@inline
def _path_in_slats(slats: Dimensions, x: float, y: float, slope_x: float, slope_y: float) -> float:
    """The length of a photon's path that lies in either set of slats."""
    height, pitch_x, pitch_y, thickness = slats
    slope_x, slope_y = max(slope_x, _SMALLEST_SLOPE), max(slope_y, _SMALLEST_SLOPE)
    inside, depth, slat = 0.0, 0.0, 0
    while depth < height:
        # Cross a gap between the slats of the first set, where only the second is met, then a slat.
        enters = min(max((slat * pitch_x - x) / slope_x, 0.0), height)
        leaves = min(max((slat * pitch_x + thickness - x) / slope_x, 0.0), height)
        before = _filled(y + depth * slope_y, pitch_y, thickness)
        after = _filled(y + enters * slope_y, pitch_y, thickness)
        if after - before > 1e-12 * thickness:
            inside += (after - before) / slope_y
        inside += leaves - enters
        depth, slat = leaves, slat + 1
    return inside * np.sqrt(1 + slope_x**2 + slope_y**2)


@kernel
def count_recorded(
    rng: np.random.Generator,
    photons: int,
    slats: Dimensions,
    slope_x: float,
    slope_y: float,
    attenuation: float,
    window: float,
    crystal: float,
) -> int:
    """How many of `photons` pass the slats and the window, and stop in the crystal.

    `attenuation` (1/cm) is that of the slats; `window` and `crystal` are optical depths, face on.
    """
    secant = np.sqrt(1 + slope_x**2 + slope_y**2)
    recorded = 0
    for _ in range(photons):
        x, y = rng.random() * slats[1], rng.random() * slats[2]
        path = _path_in_slats(slats, x, y, slope_x, slope_y)
        before_crystal = window * secant + (attenuation * path if path > 0 else 0.0)
        stops_at = -np.log1p(-rng.random())  # The optical depth that this photon gets through.
        recorded += before_crystal <= stops_at < before_crystal + crystal * secant
    return recorded


@kernel
def leakage(
    slats: Dimensions, slopes_x: Floats, slopes_y: Floats, longest: float, survival: Floats
) -> Floats:
    """The share of photons that meet a slat and yet pass, shape (slopes_y, slopes_x).

    `survival` is the chance to pass, on even steps in the root of the path from 0 to `longest`.
    """
    shares = np.zeros((len(slopes_y), len(slopes_x)))
    for row in range(len(slopes_y)):
        for column in range(len(slopes_x)):
            for ray in range(_RAYS):
                x = (ray + 0.5) / _RAYS * slats[1]
                y = (ray * _LATTICE_STEP % _RAYS + 0.5) / _RAYS * slats[2]
                path = _path_in_slats(slats, x, y, slopes_x[column], slopes_y[row])
                if path > 0:
                    step = int(np.sqrt(min(path / longest, 1.0)) * (len(survival) - 1) + 0.5)
                    shares[row, column] += survival[step] / _RAYS
    return shares
