"""The history of each photon of a beam, with all the photons and electrons that descend from it."""

import math

import numpy as np
from numpy.typing import NDArray

from telescope_sim.arrays import Floats, Integers
from telescope_sim.compiled import inline, kernel
from telescope_sim.transport.electrons import (
    bremsstrahlung,
    photoelectron_direction,
    slow_down,
    stays,
)
from telescope_sim.transport.material import ELECTRON_MASS
from telescope_sim.transport.module import BACKING, CRYSTAL, OUTSIDE, SHIELD, WINDOW, Dimensions
from telescope_sim.transport.navigation import fly, moved
from telescope_sim.transport.sampling import Stream, Vector, deflected, isotropic, restart, uniform
from telescope_sim.transport.tables import (
    QUANTILES,
    ROWS_PER_ANGLES,
    SLOWEST_ELECTRON,
    Tables,
    row_of,
)

#: How many photons of one history may wait their turn. Each has taken at least the lowest energy
#: of the tables from the first, so there can never be more.
MOST_WAITING = 8000


@inline
def _entry(stream: Stream, geometry: Dimensions, faces: Floats, direction: Vector) -> Vector:
    """Draw where a photon enters the box, whose `faces` show the beam these areas."""
    half_x, half_y = geometry.half_x + geometry.shield, geometry.half_y + geometry.shield
    a, b, height = 2 * uniform(stream) - 1, 2 * uniform(stream) - 1, geometry.planes[SHIELD]
    face = uniform(stream) * (faces[0] + faces[1] + faces[2])
    if face < faces[0]:
        return -math.copysign(half_x, direction[0]), a * half_y, (b + 1) / 2 * height
    if face < faces[0] + faces[1]:
        return a * half_x, -math.copysign(half_y, direction[1]), (b + 1) / 2 * height
    return a * half_x, b * half_y, 0.0 if direction[2] > 0 else height


@inline
def _aims_at_window(geometry: Dimensions, place: Vector, direction: Vector) -> bool:
    """Return whether a ray runs down through the top face of the window."""
    x, y, _ = moved(place, direction, (geometry.planes[WINDOW] - place[2]) / direction[2])
    return direction[2] > 0 and abs(x) <= geometry.half_x and abs(y) <= geometry.half_y


@inline
def _emit(waiting: Floats, count: int, part: int, place: Vector, energy: float) -> int:
    """Put a photon that will leave in any direction among the `waiting`; return their number."""
    waiting[count, 0], waiting[count, 1], waiting[count, 2] = place
    waiting[count, 3], waiting[count, 4] = part, energy
    return count + 1


@inline
def _absorb(
    stream: Stream, tables: Tables, waiting: Floats, count: int, part: int, place: Vector, row: int
) -> tuple[float, float, int]:
    """Ionise a shell, and fill the vacancies.

    Returns the binding energy, the part of it that is not radiated, and the number of photons
    that now wait.
    """
    shell, chance = 0, uniform(stream)
    while chance >= tables.shell_chance[part, row, shell]:
        shell += 1
    binding = left = tables.binding[part, shell]
    while shell >= 0:
        line, chance = 0, uniform(stream)
        while chance >= tables.line_chance[part, shell, line]:
            line += 1
        energy, shell = (
            tables.line_energy[part, shell, line],
            tables.line_vacancy[part, shell, line],
        )
        if energy > 0:
            count, left = _emit(waiting, count, part, place, energy), left - energy
    return binding, left, count


@inline
def _scattering_cosine(stream: Stream, tables: Tables, part: int, kind: int, row: int) -> float:
    """Draw the cosine of a Compton (`kind` 0) or a Rayleigh (1) scattering."""
    level, table = uniform(stream) * QUANTILES, row // ROWS_PER_ANGLES
    below = int(level)
    low, high = tables.angles[part, kind, table, below], tables.angles[part, kind, table, below + 1]
    return 1 - 2 * (low + (level - below) * (high - low)) ** 2


@inline
def _recoil(before: Vector, after: Vector, kept: float) -> Vector:
    """Return the direction of the momentum that a photon loses, which has `kept` its energy."""
    u, v, w = moved(before, after, -kept)
    return moved((0.0, 0.0, 0.0), (u, v, w), 1 / math.sqrt(u * u + v * v + w * w))


@inline
def _history(
    stream: Stream,
    geometry: Dimensions,
    tables: Tables,
    waiting: Floats,
    deposits: Floats,
    place: Vector,
    direction: Vector,
    energy: float,
) -> int:
    """Add what one photon leaves in each part to `deposits`; return where it first interacts."""
    part, first, count = OUTSIDE, -1, 0
    while True:
        row, depth = row_of(energy), -math.log(1 - uniform(stream))
        part, place = fly(geometry, tables.attenuation, row, part, place, direction, depth)
        first = part if first < 0 else first
        process, incoming, electron, kept = uniform(stream), direction, 0.0, 0.0
        if part == OUTSIDE:
            pass
        elif process < tables.absorbed[part, row]:
            binding, left, count = _absorb(stream, tables, waiting, count, part, place, row)
            deposits[part] += left
            electron = energy - binding
        else:
            elastic = process >= tables.inelastic[part, row]
            cosine = _scattering_cosine(stream, tables, part, int(elastic), row)
            direction = deflected(stream, direction, cosine)
            kept = 1.0 if elastic else 1 / (1 + energy / ELECTRON_MASS * (1 - cosine))
            electron = (1 - kept) * energy

        if electron > SLOWEST_ELECTRON:
            own_row = row_of(electron)
            if uniform(stream) < tables.radiation[part, own_row]:
                radiated = bremsstrahlung(stream, electron)
                count, electron = _emit(waiting, count, part, place, radiated), electron - radiated
            if not stays(geometry, tables, part, place, own_row):
                if kept > 0:
                    heading = _recoil(incoming, direction, kept)
                else:
                    heading = photoelectron_direction(stream, incoming, electron)
                slow_down(stream, geometry, tables, deposits, part, place, heading, electron)
                electron = 0.0
        deposits[part] += electron

        energy *= kept
        if energy == 0:
            if count == 0:
                return first
            count -= 1
            place = waiting[count, 0], waiting[count, 1], waiting[count, 2]
            part, energy, direction = int(waiting[count, 3]), waiting[count, 4], isotropic(stream)


@kernel
def follow_beams(
    geometry: Dimensions,
    tables: Tables,
    veto: float,
    energies: Floats,
    directions: Floats,
    faces: Floats,
    keys: NDArray[np.uint64],
    starts: Integers,
    span: tuple[int, int],
    scratch: tuple[Stream, Floats, Floats],
    labels: Integers,
    accepted: Floats,
) -> int:
    """Follow the photons whose numbers lie in `span`, and return how many events they make.

    Beam i has the photons from ``starts[i]`` up to ``starts[i + 1]``; see `beams.follow` for the
    rest. Each event gets a column of `labels`, with its beam, its first part and whether it aimed
    at the window, and its deposit in `accepted`.
    """
    (stream, waiting, deposits), beam, events = scratch, 0, 0
    while starts[beam + 1] <= span[0]:
        beam += 1
    while starts[beam] < span[1]:
        direction = directions[beam, 0], directions[beam, 1], directions[beam, 2]
        energy, shown = energies[beam], faces[beam]
        for photon in range(max(starts[beam], span[0]), min(starts[beam + 1], span[1])):
            restart(stream, keys[beam], photon - starts[beam])
            place = _entry(stream, geometry, shown, direction)
            deposits[CRYSTAL] = deposits[BACKING] = 0.0
            first = _history(stream, geometry, tables, waiting, deposits, place, direction, energy)
            deposit = deposits[CRYSTAL] if deposits[BACKING] <= veto else 0.0
            if deposit > 0 or first == CRYSTAL:
                labels[0, events], labels[1, events], accepted[events] = beam, first, deposit
                labels[2, events] = _aims_at_window(geometry, place, direction)
                events += 1
        beam += 1
    return events
