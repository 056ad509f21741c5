"""McIlwain's magnetic coordinates, and the cut-off rigidity that follows from them.

The package aep8 finds L and B/B0 by tracing a field line, which takes 0.3 ms for each place. They
are therefore interpolated from a table of its results. The table holds r/L and (B/B0) (r/L)^3,
with r in Earth radii. In a dipole these are cos^2(latitude) and sqrt(1 + 3 sin^2(latitude)) at any
distance, so in the real field they are smooth, and nearly polynomials in 1/r.
"""

from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from telescope_sim.arrays import Floats
from telescope_sim.environment.earth import RADIUS

TABLE = Path(__file__).with_name("geomagnetism.csv")
#: The nodes of the table: 1/r, and the geocentric latitude and longitude in radians.
CLOSENESS = np.array([0.15, 0.4, 0.65, 0.82, 0.92, 0.99])
LATITUDES = np.radians(np.arange(-90, 91, 7.5))
LONGITUDES = np.radians(np.arange(-180, 181, 10))

# Stormer's vertical cut-off at L = 1, in GV (Smart & Shea 2005).
_STORMER = 14.5
# Near the magnetic poles L grows without bound. No trapped particle is modelled beyond L = 12.
_LARGEST_SHELL = 100.0


class Coordinates(NamedTuple):
    """The magnetic coordinates of some places, in one model of the field."""

    shell: Floats  #: McIlwain's L, in Earth radii
    ratio: Floats  #: B/B0, the field over that at the magnetic equator of the same shell


def magnetic_coordinates(position: Floats) -> dict[int, Coordinates]:
    """Return the coordinates of Earth-fixed positions (n, 3), in km, by the year of the field.

    The field of 1960 is that of Jensen & Cain, and that of 1970 is GSFC 12/66. The models of
    trapped particles are valid only with the field for which each was made.
    """
    x, y, z = position.T
    distance = np.sqrt(x**2 + y**2 + z**2) / RADIUS
    nodes = np.column_stack([1 / distance, np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)])
    values = _spline()(nodes).T
    found = {}
    for year, (scaled, strength) in {1960: values[:2], 1970: values[2:]}.items():
        scaled = np.maximum(scaled, distance / _LARGEST_SHELL)
        found[year] = Coordinates(distance / scaled, np.maximum(strength / scaled**3, 1))
    return found


def cutoff_rigidity(coordinates: dict[int, Coordinates]) -> Floats:
    """Return the least rigidity, in GV, of a cosmic ray that arrives from the zenith: 14.5/L^2."""
    return _STORMER / coordinates[1970].shell ** 2


@cache
def _spline() -> Callable[[Floats], Floats]:
    """Return the tricubic spline through the table."""
    from scipy.interpolate import NdBSpline, make_interp_spline

    values = np.loadtxt(TABLE, delimiter=",").reshape(len(CLOSENESS), len(LATITUDES), -1, 4)
    values, knots = np.concatenate([values, values[:, :, :1]], axis=2), []
    for axis, (nodes, ends) in enumerate(
        [(CLOSENESS, None), (LATITUDES, None), (LONGITUDES, "periodic")]
    ):
        along = make_interp_spline(nodes, values, axis=axis, bc_type=ends)
        values = np.moveaxis(along.c, 0, axis)
        knots.append(along.t)
    return NdBSpline(tuple(knots), values, 3)
