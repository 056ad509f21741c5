"""The loops behind `Response.columns` and `Response.derivatives`."""

import math
from collections.abc import Iterable

import numpy as np
from numba import boolean

from telescope_sim.arrays import Floats, Index, Integers
from telescope_sim.compiled import in_threads, inline, kernel, subroutine
from telescope_sim.modulation.looks import (
    ROWS_PER_CONE,
    Looks,
    components,
    cone_may_see,
    drift,
    may_see,
    slope_along,
)
from telescope_sim.modulation.occultation import hide_columns
from telescope_sim.modulation.transmission import Profiles, ideal_profile, profile, swept_profile
from telescope_sim.vectors import Vector, vector_at

# A direction, and its tangents towards the east and the north.
_Vectors = tuple[Vector, Vector, Vector]
# The first of some consecutive rows, its entry, and their number.
_Run = tuple[np.uint64, np.uint64, np.uint64]
# A source whose cos(theta) is less counts as behind the detector, to which it shows no area to
# speak of. Its x is taken as the inverse of this, which is beyond any field yet far from overflow.
_EDGE_ON = 1e-9


@kernel
def rows_in_view(looks: Looks, vectors: Floats, i: int, radius: float, out: Integers) -> int:
    """Write to `out` the rows that may see within `radius` of ``vectors[i]``; return how many."""
    vector, sees = vector_at(vectors, i), np.empty(ROWS_PER_CONE, np.int64)
    cones = _cones_near(looks.cones, vector, radius)
    return int(_add_rows(looks, cones, vector, radius, sees, out, np.int64(0)))


@subroutine
def _cones_near(cones: Floats, vector: Vector, radius: float) -> Integers:
    """Return the cones whose rows may see within `radius` of a vector."""
    near, count = np.empty(len(cones), np.uint32), np.uint32(0)
    for cone in range(len(cones)):
        near[count] = cone
        count += np.uint32(cone_may_see(cones, cone, vector, radius))
    return near[:count]


@inline
def _add_rows(
    looks: Looks,
    cones: Integers,
    vector: Vector,
    radius: float,
    sees: Integers,
    out: Integers,
    count: Index,
) -> Index:
    """Do as `rows_in_view` among some `cones`, after the first `count` places of `out`."""
    for cone in cones:
        if not cone_may_see(looks.cones, cone, vector, radius):
            continue
        start, hits = np.uint64(cone * ROWS_PER_CONE), 0
        size = np.uint64(min(ROWS_PER_CONE, len(looks.aperture) - cone * ROWS_PER_CONE))
        for j in range(size):
            sees[j] = may_see(looks.middle, looks.bounds, start + j, vector, radius)
            hits += sees[j]
        for j in range(size if hits else np.uint64(0)):
            out[np.uint64(count)] = start + j
            count += sees[j]
    return count


@subroutine
def _rows_of_each(looks: Looks, directions: Floats) -> tuple[Integers, Integers]:
    """Return the rows that may see each direction in turn, and where those of each start."""
    # Directions are often close together, and most cones are then far from all of them.
    first, squared = vector_at(directions, 0) if len(directions) else (0.0, 0.0, 0.0), 0.0
    for i in range(len(directions)):
        x, y, z = vector_at(directions, i)
        chord = (x - first[0]) ** 2 + (y - first[1]) ** 2 + (z - first[2]) ** 2
        squared = np.inf if math.isnan(chord) else max(squared, chord)
    cones = _cones_near(looks.cones, first if squared < 4 else (0.0, 0.0, 0.0), math.sqrt(squared))
    most, sees = ROWS_PER_CONE * len(cones), np.empty(ROWS_PER_CONE, np.int64)
    rows, starts = np.empty(2 * most, np.int32), np.empty(len(directions) + 1, np.int64)
    starts[0] = 0
    for i in range(len(directions)):
        if starts[i] + most > len(rows):
            rows = np.concatenate((rows, rows))
        starts[i + 1] = _add_rows(
            looks, cones, vector_at(directions, i), 0.0, sees, rows, starts[i]
        )
    return rows[: starts[-1]], starts


def point_columns(
    looks: Looks, profiles: Profiles, directions: Floats, tangents: Iterable[Floats] | None = None
) -> tuple[Floats, Integers, Integers]:
    """Return values (1, entries), rows and column starts of the transmission.

    With the `tangents` towards the east and the north, two more rows of values hold its slopes.
    """
    east, north = (directions, directions) if tangents is None else tangents

    def some(part: int, parts: int) -> tuple[Floats, Integers, Integers]:
        own = slice(len(directions) * part // parts, len(directions) * (part + 1) // parts)
        vectors = directions[own], east[own], north[own]
        return transmissions(looks, profiles, *vectors, tangents is not None)

    # At least this many nanoseconds go to telling which rows see a direction.
    first, *others = in_threads(some, len(directions) * len(looks.cones))
    if not others:
        return first
    values, rows, starts = zip(first, *others, strict=True)
    lengths = np.concatenate([[0], *map(np.diff, starts)])
    return np.hstack(values), np.concatenate(rows), np.cumsum(lengths)


@kernel
def transmissions(
    looks: Looks, profiles: Profiles, directions: Floats, east: Floats, north: Floats, slopes: bool
) -> tuple[Floats, Integers, Integers]:
    """Do the work of `point_columns` on one thread. Kernels may call this.

    `east` and `north` only matter if the `slopes` are asked for.
    """
    rows, starts = _rows_of_each(looks, directions)
    values = np.empty((3 if slopes else 1, len(rows)))
    has_tables, is_swept = profiles.tables.size > 0, looks.motion.size > 0
    yes, no = boolean(True), boolean(False)
    for i in range(len(directions)):
        vectors = vector_at(directions, i), vector_at(east, i), vector_at(north, i)
        entry = starts[i]
        while entry < starts[i + 1]:
            start, row, entry = entry, rows[entry], entry + 1
            while entry < starts[i + 1] and rows[np.uint64(entry)] == row + entry - start:
                entry += 1
            run = np.uint64(row), np.uint64(start), np.uint64(entry - start)
            # Each of these calls is compiled for its own case, which lets its loop be vectorised.
            given = looks, profiles, vectors, run, values
            has_more_looks = looks.first[row + entry - start] - looks.first[row] > entry - start
            if has_more_looks or (has_tables and is_swept):
                _fill_general(*given)
            elif has_tables and slopes:
                _fill_single(*given, yes, no, yes)
            elif has_tables:
                _fill_single(*given, yes, no, no)
            elif is_swept and slopes:
                _fill_single(*given, no, yes, yes)
            elif is_swept:
                _fill_single(*given, no, yes, no)
            elif slopes:
                _fill_single(*given, no, no, yes)
            else:
                _fill_single(*given, no, no, no)
    if len(looks.earth):
        hide_columns(looks.earth, directions, (east, north), (values, rows, starts))
    return values, rows, starts


@inline
def _fill_single(
    looks: Looks,
    profiles: Profiles,
    vectors: _Vectors,
    run: _Run,
    values: Floats,
    has_tables: bool,
    is_swept: bool,
    slopes: bool,
) -> None:
    """Fill the `values` of a run of rows that each have one look."""
    (direction, east, north), (first_row, first_entry, count), axes = vectors, run, looks.axes
    first_look = np.uint64(looks.first[first_row])
    for j in range(count):
        row, look, entry = first_row + j, first_look + j, first_entry + j
        along_u, along_v, cos_theta = components(axes, look, direction)
        per_cos = 1 / max(cos_theta, _EDGE_ON)
        x, y = along_u * per_cos if cos_theta > _EDGE_ON else per_cos, along_v * per_cos
        if has_tables:
            here = profile(profiles, np.uint32(looks.aperture[row]), x, y)
        elif is_swept:
            dx, dy = drift(looks.motion, row, x, y)
            here = swept_profile(x, y, dx, dy)
        else:
            here = ideal_profile(x, y)
        values[0, entry] = here[0] * cos_theta
        if slopes:
            values[1, entry] = slope_along(components(axes, look, east), x, y, here)
            values[2, entry] = slope_along(components(axes, look, north), x, y, here)


@inline
def _fill_general(
    looks: Looks, profiles: Profiles, vectors: _Vectors, run: _Run, values: Floats
) -> None:
    """Fill the `values` of a run of rows that have any apertures, and any number of looks."""
    (direction, east, north), (first_row, first_entry, count) = vectors, run
    axes, first, slopes = looks.axes, looks.first, len(values) > 1
    for j in range(count):
        row, entry, value, eastward, northward = first_row + j, first_entry + j, 0.0, 0.0, 0.0
        aperture, start, stop = (
            np.uint32(looks.aperture[row]),
            first[row],
            first[row + np.uint64(1)],
        )
        is_swept = looks.motion.size > 0 and profiles.nodes[aperture, 0] == 0
        for look in range(np.uint64(start), np.uint64(stop)):
            along_u, along_v, cos_theta = components(axes, look, direction)
            if cos_theta > 0:
                x, y = along_u / cos_theta, along_v / cos_theta
                if is_swept:
                    dx, dy = drift(looks.motion, row, x, y)
                    here = swept_profile(x, y, dx, dy)
                else:
                    here = profile(profiles, aperture, x, y)
                value += here[0] * cos_theta
                if slopes:
                    eastward += slope_along(components(axes, look, east), x, y, here)
                    northward += slope_along(components(axes, look, north), x, y, here)
        share = 1 / (stop - start)
        values[0, entry] = share * value
        if slopes:
            values[1, entry], values[2, entry] = share * eastward, share * northward
