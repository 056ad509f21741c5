"""The straight flights of weighted photons, which end in `pools`.

Each function that takes a pool and the `count` of its photons returns their new number. `worth`
says how much the photons of each row of the tables matter.
"""

import math

from telescope_sim.arrays import Floats
from telescope_sim.compiled import inline
from telescope_sim.transport.histories import (
    flown,
)
from telescope_sim.transport.importance import filled_share, importance
from telescope_sim.transport.module import (
    CRYSTAL,
    OUTSIDE,
    SHIELD,
    SLATS,
    WINDOW,
    Dimensions,
)
from telescope_sim.transport.navigation import depth_along, depth_in_shield, layers_along, moved
from telescope_sim.transport.pools import Weighted, put
from telescope_sim.transport.sampling import Stream, crowded, uniform
from telescope_sim.transport.tables import Tables, row_of
from telescope_sim.transport.uncollided import OPAQUE
from telescope_sim.vectors import Vector

# Photons enter the sides so many times as often as by nature, but at most this share of them.
_FAVOR, _ON_SIDES = 4.0, 0.5
#: The floors of the zones of height, in cells above the window: the most of the collimator, its
#: foot, and the shield beside the crystal.
ZONES = (2.0, 0.0, -math.inf)


@inline
def weighted_entry(
    stream: Stream, geometry: Dimensions, faces: Floats, direction: Vector
) -> tuple[Vector, float]:
    """Draw where a photon from the sky enters the box, and return its weight as well."""
    half_x, half_y = geometry.half_x + geometry.shield, geometry.half_y + geometry.shield
    a, b, face = 2 * uniform(stream) - 1, uniform(stream), uniform(stream)
    sides = faces[0] + faces[1]
    by_nature = sides / (sides + faces[2])
    chance = min(_ON_SIDES, _FAVOR * by_nature)
    if face >= chance:
        return (a * half_x, (2 * b - 1) * half_y, 0.0), (1 - by_nature) / (1 - chance)
    if face * sides < faces[0] * chance:
        x, y, fall = -half_x, a * half_y, direction[2] / direction[0]
    else:
        x, y, fall = a * half_x, -half_y, direction[2] / direction[1]
    # From this height a ray meets the crystal's edge. It matters for about one cell further up.
    best = max(geometry.planes[CRYSTAL] - geometry.shield * fall, 0.0)
    bottom = geometry.planes[SHIELD]
    scale = bottom - geometry.planes[WINDOW] + geometry.pitch_x * (1 + fall)
    offset, length = crowded(b, -best, bottom - best, scale)
    return (x, y, best + offset), length / bottom * by_nature / chance


@inline
def collide_next(
    stream: Stream,
    geometry: Dimensions,
    tables: Tables,
    worth: Floats,
    one: Weighted,
    optical_depths: tuple[float, float],
    pool: Floats,
    count: int,
) -> int:
    """Put a photon's next collision in the slats or the shield into a pool.

    It lies within the first of the `optical_depths`, and is drawn more often within the second.
    """
    depth, spread = crowded(uniform(stream), 0.0, *optical_depths)
    end = flown(geometry, tables, one.photon, depth)
    if end[0] != SLATS and end[0] != SHIELD:
        return count
    there = Weighted(end, one.weight * spread * math.exp(-depth), one.ancestor)
    return put(stream, pool, count, there, importance(geometry, tables, worth, end))


@inline
def collide_in_each_zone(
    stream: Stream,
    geometry: Dimensions,
    tables: Tables,
    worth: Floats,
    one: Weighted,
    pool: Floats,
    count: int,
) -> int:
    """Do the same for a photon from the sky, once in each zone of height that it crosses.

    Few would collide just above the window, and yet those give much of the counts.
    """
    (_, place, direction, energy), passed, window = one.photon, 0.0, geometry.planes[WINDOW]
    row, cell = row_of(energy), math.sqrt(geometry.pitch_x * geometry.pitch_y)
    # To leave a slat down its cell, a photon must start the nearer to its surface the more opaque
    # the slats below it are.
    loss = tables.attenuation[SLATS, row] * filled_share(geometry) if place[2] == 0 else 0.0
    for height in ZONES:
        length = (window - height * cell - place[2]) / direction[2]
        if length <= 0:
            continue
        depth = depth_along(geometry, tables.attenuation, row, place, direction, length, OPAQUE)
        if depth > 0:
            photon = OUTSIDE, place, direction, energy
            scale = 1 / (1 + loss * max(window - place[2], 0.0))
            there = Weighted(photon, one.weight * math.exp(-passed), one.ancestor)
            count = collide_next(
                stream, geometry, tables, worth, there, (depth, scale), pool, count
            )
        place, passed = moved(place, direction, length), passed + depth
        if passed >= OPAQUE or depth_in_shield(geometry, place[0], place[1]) > geometry.shield:
            break
    return count


@inline
def arrive(
    stream: Stream,
    geometry: Dimensions,
    tables: Tables,
    worth: Floats,
    one: Weighted,
    pool: Floats,
    count: int,
) -> int:
    """Put the share of a photon that reaches the layers below the slats into a pool."""
    _, place, direction, energy = one.photon
    ray = geometry, tables.attenuation, row_of(energy), place, direction
    distance, within = layers_along(*ray)
    before = depth_along(*ray, distance, OPAQUE) if within > 0 else OPAQUE
    if before == OPAQUE:
        return count
    there = OUTSIDE, moved(place, direction, distance), direction, energy
    arrival = Weighted(there, one.weight * math.exp(-before), one.ancestor)
    return put(stream, pool, count, arrival, worth[row_of(energy)])
