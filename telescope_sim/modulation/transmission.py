"""The transmission of a collimator, compiled. Everything that needs it calls these functions.

With x = tan(alpha) / tan(a) and y = tan(beta) / tan(b) for a FWHM of (a, b), the transmission is
``profile(x, y) * cos(theta)``.

The nodes of a table are even in ``x / (1 + thinning * |x|)``, and likewise in y. With no thinning
they are even in x. With it, a few hundred follow the edge of the field and still span the sky.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from telescope_sim.arrays import Floats, Index, Integers
from telescope_sim.compiled import inline, kernel

#: A Gaussian is followed out to this many standard deviations.
BLUR_REACH = 4.5
#: Along one axis of a table: the number of its middle node, the nodes per unit of x there, the
#: thinning, and the thinning per node.
TableAxis = tuple[float, float, float, float]


class Profiles(NamedTuple):
    """Several apertures packed for the kernels. Pairs are along (alpha, beta)."""

    tan_fwhm: Floats  #: (apertures, 2)
    reach: Floats  #: (apertures, 2), the largest x and y that transmit
    nodes: Integers  #: (apertures, 2), size of each table; 0 for an ideal aperture
    axes: Floats  #: (apertures, 2, 4), each `TableAxis`
    tables: Floats  #: (apertures, beta, alpha), padded


def thinned_nodes(reach: float, thinning: float, count: int) -> Floats:
    """Return the places of `count` nodes from `-reach` to `reach`."""
    even = np.linspace(-1, 1, count) * reach / (1 + thinning * reach)
    return even / (1 - thinning * np.abs(even))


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
def axis_of(axes: Floats, aperture: Index, axis: int) -> TableAxis:
    """Return what `locate` needs to know of one axis of a table."""
    return (
        axes[aperture, axis, 0],
        axes[aperture, axis, 1],
        axes[aperture, axis, 2],
        axes[aperture, axis, 3],
    )


@inline
def locate(axis: TableAxis, x: float) -> tuple[float, float, float]:
    """Return the node before `x`, the share of the way to the next, and that share per unit of x.

    Outside the table the nearest cell is returned, and the last value is zero.
    """
    middle, density, thinning, per_node = axis
    stretch = 1 + thinning * abs(x)
    place = x * density / stretch + middle
    node = np.floor(min(max(place, 0.0), 2 * middle - 1))
    # These are the inverses of the stretch at the two nodes. They make the share linear in x.
    before, after = 1 - per_node * abs(node - middle), 1 - per_node * abs(node + 1 - middle)
    per_x = density * before * after if abs(place - middle) < middle else 0.0
    return node, (place - node) * after * stretch, per_x


@inline
def bilinear(
    tables: Floats, aperture: Index, i: Index, j: Index, s: float, t: float
) -> tuple[float, float, float]:
    """Return a table's value at the shares (s, t) of the cell (i, j), and its slopes by them."""
    corner, one = tables[aperture, j, i], np.uint32(1)
    step_x, step_y = tables[aperture, j, i + one] - corner, tables[aperture, j + one, i] - corner
    twist = tables[aperture, j + one, i + one] - corner - step_x - step_y
    return corner + s * step_x + t * (step_y + s * twist), step_x + t * twist, step_y + s * twist


@inline
def profile(profiles: Profiles, aperture: Index, x: float, y: float) -> tuple[float, float, float]:
    """Return the profile of one aperture, and its slopes along x and y."""
    if profiles.nodes[aperture, 0] == 0:
        return ideal_profile(x, y)
    i, s, per_x = locate(axis_of(profiles.axes, aperture, 0), x)
    j, t, per_y = locate(axis_of(profiles.axes, aperture, 1), y)
    if per_x * per_y == 0:
        return 0.0, 0.0, 0.0
    # Unsigned indices spare the test for negative ones.
    value, by_s, by_t = bilinear(profiles.tables, aperture, np.uint32(i), np.uint32(j), s, t)
    return value, by_s * per_x, by_t * per_y


@kernel
def profile_values(profiles: Profiles, aperture: Index, x: Floats, y: Floats) -> Floats:
    """Return the profile of one aperture at many places."""
    values = np.empty(len(x))
    for i in range(len(x)):
        values[i] = profile(profiles, aperture, x[i], y[i])[0]
    return values


def blur_matrix(places: Floats, sigma: float, nodes: Floats) -> Floats:
    """Return the weights of a table's `nodes` in its mean over a Gaussian at each of `places`.

    The shape is (places, nodes). The table is linear between its nodes, and zero outside them.
    So it is a sum of a ramp at each node and a step at each end, which blur in closed form.
    """
    t = np.subtract.outer(places, nodes) / sigma
    ramps, near = np.maximum(t, 0), np.abs(t) < BLUR_REACH
    ramps[near] = np.exp(-(t[near] ** 2) / 2) / np.sqrt(2 * np.pi) + t[near] * special.ndtr(t[near])
    rises = -np.diff(ramps) / np.diff(nodes / sigma)
    return -np.diff(np.column_stack([special.ndtr(t[:, 0]), rises, special.ndtr(t[:, -1])]))
