"""The compiled loop behind `Response.columns` and `Response.derivatives`."""

import numpy as np

from telescope_sim.arrays import Floats, Integers
from telescope_sim.compiled import kernel
from telescope_sim.modulation.looks import (
    ROWS_PER_CONE,
    Looks,
    components,
    cone_may_see,
    may_see,
    slope_along,
)
from telescope_sim.modulation.transmission import Profiles, profile


@kernel
def rows_in_view(looks: Looks, vectors: Floats, i: int, radius: float, out: Integers) -> int:
    """Write to `out` the rows that may see within `radius` of ``vectors[i]``; return how many."""
    middle, bounds, cones = looks.middle, looks.bounds, looks.cones
    count = 0
    for cone in range(len(cones)):
        if cone_may_see(cones, cone, vectors, i, radius):
            for row in range(cone * ROWS_PER_CONE, min((cone + 1) * ROWS_PER_CONE, len(middle))):
                out[count] = row
                count += may_see(middle, bounds, row, vectors, i, radius)
    return count


@kernel
def point_columns(
    looks: Looks, profiles: Profiles, directions: Floats, east: Floats, north: Floats
) -> tuple[Floats, Integers, Integers]:
    """Return values (3, entries), rows and column starts of the transmission and its slopes.

    If `east` and `north` are empty the slopes are left out, and the values are (1, entries).
    """
    axes, first, slopes = looks.axes, looks.first, len(east) == len(directions)
    found = np.empty(2 * len(looks.middle), np.int32)
    starts = np.zeros(len(directions) + 1, np.int64)
    for i in range(len(directions)):
        if starts[i] + len(looks.middle) > len(found):
            found = np.concatenate((found, found))
        starts[i + 1] = starts[i] + rows_in_view(looks, directions, i, 0.0, found[starts[i] :])
    rows, values = found[: starts[-1]].copy(), np.zeros((3 if slopes else 1, starts[-1]))
    for i in range(len(directions)):
        for entry in range(starts[i], starts[i + 1]):
            row = rows[entry]
            share = 1 / (first[row + 1] - first[row])
            for look in range(first[row], first[row + 1]):
                along_u, along_v, cos_theta = components(axes, look, directions, i)
                if cos_theta > 0:
                    x, y = along_u / cos_theta, along_v / cos_theta
                    here = profile(profiles, looks.aperture[row], x, y)
                    values[0, entry] += share * here[0] * cos_theta
                    if slopes:
                        values[1, entry] += share * slope_along(axes, look, east, i, x, y, here)
                        values[2, entry] += share * slope_along(axes, look, north, i, x, y, here)
    return values, rows, starts
