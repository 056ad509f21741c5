"""The transmission of a collimator, compiled. Everything that needs it calls these functions.

With x = tan(alpha) / tan(a) and y = tan(beta) / tan(b) for a FWHM of (a, b), the transmission is
``profile(x, y) * cos(theta)``.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from telescope_sim.arrays import Floats, Index, Integers
from telescope_sim.compiled import inline, kernel

#: A Gaussian is followed out to this many standard deviations.
BLUR_REACH = 4.5


class Profiles(NamedTuple):
    """Several apertures packed for the kernels. Pairs are along (alpha, beta)."""

    tan_fwhm: Floats  #: (apertures, 2)
    reach: Floats  #: (apertures, 2), the largest x and y that transmit
    nodes: Integers  #: (apertures, 2), size of each table; 0 for an ideal aperture
    density: Floats  #: (apertures, 2), nodes per unit of x and y
    tables: Floats  #: (apertures, beta, alpha), padded
    coarse_nodes: Integers  #: the same for the coarser tables that are blurred
    coarse_tables: Floats


@inline
def ideal_profile(x: float, y: float) -> tuple[float, float, float]:
    """Return the product of two triangles, and its slopes along x and y."""
    along_x, along_y = max(0.0, 1.0 - abs(x)), max(0.0, 1.0 - abs(y))
    slope_x = -math.copysign(along_y, x) if along_x > 0 else 0.0
    slope_y = -math.copysign(along_x, y) if along_y > 0 else 0.0
    return along_x * along_y, slope_x, slope_y


@inline
def ideal_transmission(along: tuple[float, float, float]) -> float:
    """Return `ideal_profile` times cos(theta), given x and y times that cosine, and the cosine."""
    across_x, across_y = along[2] - abs(along[0]), along[2] - abs(along[1])
    return across_x * across_y / along[2] if (across_x > 0) & (across_y > 0) else 0.0


@inline
def swept_profile(x: float, y: float, dx: float, dy: float) -> tuple[float, float, float]:
    """Return the mean of `ideal_profile` while a source moves evenly by (dx, dy) about (x, y).

    The mean of a product is that of the means plus a covariance, here that of the two trends. It
    is exact unless the path, which is at most one FWHM long, crosses kinks of both triangles.
    """
    along_x, slope_x, trend_x = _swept_triangle(x, dx)
    along_y, slope_y, trend_y = _swept_triangle(y, dy)
    # A path that only grazes a corner of the field would come out a trace below zero.
    return (
        max(along_x * along_y + trend_x * trend_y / 12, 0.0),
        slope_x * along_y,
        slope_y * along_x,
    )


@inline
def _swept_triangle(x: float, dx: float) -> tuple[float, float, float]:
    """Return the mean of a triangle from x - dx / 2 to x + dx / 2, and its derivative by x.

    The third value is the rise along that path of the straight line that fits the triangle best.
    """
    half, sign = abs(dx) / 2 + 1e-12, math.copysign(1.0, x)
    # These say where the ridge and the edge lie, from -1 at one end of the path to 1 at the other.
    ridge, edge = min(abs(x) / half, 1.0), max(min((abs(x) - 1) / half, 1.0), -1.0)
    mean = max(0.0, 1.0 - abs(x)) + half * ((1 - abs(edge)) ** 2 / 4 - (1 - ridge) ** 2 / 2)
    trend = (2 + edge * (3 - edge * edge)) / 4 - ridge * (3 - ridge * ridge) / 2
    return mean, sign * ((1 + edge) / 2 - ridge), sign * trend * dx


@inline
def profile(profiles: Profiles, aperture: Index, x: float, y: float) -> tuple[float, float, float]:
    """Return the profile of one aperture, and its slopes along x and y."""
    nx, ny = profiles.nodes[aperture, 0], profiles.nodes[aperture, 1]
    if nx == 0:
        return ideal_profile(x, y)
    per_x, per_y = profiles.density[aperture, 0], profiles.density[aperture, 1]
    s, t = x * per_x + (nx - 1) / 2, y * per_y + (ny - 1) / 2
    if not (0 < s < nx - 1 and 0 < t < ny - 1):
        return 0.0, 0.0, 0.0
    # Unsigned indices spare the test for negative ones.
    i, j, one = np.uint32(s), np.uint32(t), np.uint32(1)
    s, t = s - i, t - j
    corner = profiles.tables[aperture, j, i]
    step_x = profiles.tables[aperture, j, i + one] - corner
    step_y = profiles.tables[aperture, j + one, i] - corner
    twist = profiles.tables[aperture, j + one, i + one] - corner - step_x - step_y
    value = corner + s * step_x + t * (step_y + s * twist)
    return value, (step_x + t * twist) * per_x, (step_y + s * twist) * per_y


@kernel
def profile_values(profiles: Profiles, aperture: Index, x: Floats, y: Floats) -> Floats:
    """Return the profile of one aperture at many places."""
    values = np.empty(len(x))
    for i in range(len(x)):
        values[i] = profile(profiles, aperture, x[i], y[i])[0]
    return values


def _blur_matrix(places: Floats, sigma: float, reach: float, nodes: int) -> Floats:
    """Return the blurred triangle of each node at each of `places`, shape (places, nodes).

    A triangle is the second difference of three ramps. The outermost nodes hold zeros.
    """
    t = np.subtract.outer(places, np.linspace(-reach, reach, nodes)) / sigma
    # The ramp max(t, 0), convolved with a Gaussian, less itself; then the triangles themselves.
    rounding = np.exp(-t * t / 2) / np.sqrt(2 * np.pi) - np.abs(t) * special.ndtr(-np.abs(t))
    step = 2 * reach / (nodes - 1) / sigma
    inner = np.diff(rounding, 2) / step + (1 - np.abs(t[:, 1:-1]) / step).clip(0)
    return np.pad(inner, ((0, 0), (1, 1)))


def blurred_values(profiles: Profiles, aperture: int, x: Floats, y: Floats, width: float) -> Floats:
    """Return the profile averaged over a round Gaussian, on the nodes `x` and `y`: shape (y, x).

    `width` is the standard deviation in the tangent plane of the boresight. A bilinear table is
    a sum of products of triangles, so each axis is blurred by itself, in closed form.
    """
    (nx, ny), sigma = profiles.coarse_nodes[aperture], width / profiles.tan_fwhm[aperture]
    along_x = _blur_matrix(x, sigma[0], profiles.reach[aperture, 0], nx)
    along_y = _blur_matrix(y, sigma[1], profiles.reach[aperture, 1], ny)
    return np.maximum(along_y @ profiles.coarse_tables[aperture, :ny, :nx] @ along_x.T, 0)
