"""The share of each row's time in which the Earth leaves a direction in view.

During a row the centre of the Earth moves steadily along an arc of a great circle. A direction is
hidden while it is within the Earth's angular radius of that centre, which has a closed form.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from telescope_sim.arrays import Floats, Index, Integers
from telescope_sim.compiled import inline, subroutine
from telescope_sim.modulation.geometry import normalized

# From low orbit, the atmosphere dims a source over about half a degree. No arc is shorter.
_SHORTEST_ARC = math.radians(0.5)


class Arcs(NamedTuple):
    """Where the Earth is during each row. All values of a row are NaN if that is unknown."""

    nadir: Floats  #: (rows, 3), the unit vector to the Earth's centre at mid-exposure
    turn: Floats  #: (rows, 3), the rotation vector by which that moves during the row, rad
    radius: Floats  #: (rows,), the angle from there to the top of the opaque atmosphere, rad

    def select(self, rows: Integers | np.ndarray | slice) -> Self:
        """Return the arcs of some rows."""
        return type(self)(*(each[rows] for each in self))

    def joined(self, starts: Integers) -> Self:
        """Return one arc for each run of consecutive ones. The runs begin at `starts`."""
        nadir, turn, radius = (np.add.reduceat(each, starts) for each in self)
        return type(self)(normalized(nadir), turn, radius / np.diff(starts, append=len(self.turn)))

    def within(self, boresight: Floats, reach: Floats | float) -> Integers:
        """Return the rows in which the limb comes within `reach`, rad, of the `boresight`."""
        along = np.vecdot(self.nadir, boresight).clip(-1, 1)
        half = np.sqrt(np.vecdot(self.turn, self.turn)) / 2
        rows = np.flatnonzero(np.arccos(along) - half < self.radius + reach)
        ahead = np.vecdot(self.select(rows).heading, boresight[rows])
        beyond_end = np.maximum(np.abs(np.arctan2(ahead, along[rows])) - half[rows], 0)
        nearest = np.arccos(np.minimum(np.hypot(along[rows], ahead) * np.cos(beyond_end), 1))
        return rows[nearest < (self.radius + reach)[rows]]

    @property
    def heading(self) -> Floats:
        """The unit vectors along which the Earth moves; any across the nadir if it stands still."""
        other = np.eye(3)[np.abs(self.nadir).argmin(axis=1)]
        return normalized(
            np.cross(np.where(self.turn.any(axis=1, keepdims=True), self.turn, other), self.nadir)
        )


def packed_arcs(arcs: Arcs | None, boresight: Floats, reach: Floats) -> Floats:
    """Return the arcs as the kernels read them; with no rows if the Earth is in no field of view.

    A row has the nadir, the heading, the cosine of the radius, and half the length of the arc with
    its cosine and sine. That of the radius is infinite in a row that does not see the Earth.
    """
    if arcs is None or not len(rows := arcs.within(boresight, reach + _SHORTEST_ARC)):
        return np.empty((0, 10))
    packed, near = np.zeros((len(boresight), 10)), arcs.select(rows)
    packed[:, 6:8] = np.inf, _SHORTEST_ARC
    half = np.maximum(np.linalg.norm(near.turn, axis=1), _SHORTEST_ARC) / 2
    end = np.cos(np.minimum(half, np.pi)), np.sin(np.minimum(half, np.pi))
    packed[rows] = np.column_stack([near.nadir, near.heading, np.cos(near.radius), half, *end])
    return packed


@inline
def _hidden_until(phase: float, width: float) -> float:
    """Return the part of an arc from 0 to `phase` that lies within `width` of a whole turn."""
    turns = np.floor(phase * (0.5 / np.pi) + 0.5)
    return 2 * width * turns + min(max(phase - 2 * np.pi * turns, -width), width)


@inline
def _in_plane(earth: Floats, row: Index, x: float, y: float, z: float) -> tuple[float, float]:
    """Return a direction's components along the nadir and, without its sign, the heading."""
    along = earth[row, 0] * x + earth[row, 1] * y + earth[row, 2] * z
    return along, abs(earth[row, 3] * x + earth[row, 4] * y + earth[row, 5] * z)


@inline
def clearance(earth: Floats, row: Index, x: float, y: float, z: float) -> float:
    """Return by how much a direction's cosine to the Earth's centre stays below the limb's."""
    along, ahead = _in_plane(earth, row, x, y, z)
    if ahead * earth[row, 8] > along * earth[row, 9]:  # An end of the arc is nearest to it.
        return earth[row, 6] - (along * earth[row, 8] + ahead * earth[row, 9])
    return earth[row, 6] - math.sqrt(along * along + ahead * ahead)


@inline
def clear_share(earth: Floats, row: Index, x: float, y: float, z: float) -> float:
    """Return the share of a row in which the direction (x, y, z) is not behind the Earth."""
    (along, ahead), half = _in_plane(earth, row, x, y, z), earth[row, 7]
    per_length = 1 / math.sqrt(along * along + ahead * ahead + 1e-300)
    phase, width = _arccos(along * per_length), _arccos(earth[row, 6] * per_length)
    hidden = _hidden_until(half - phase, width) + _hidden_until(half + phase, width)
    return 1 - hidden / (2 * half) if phase + half > width else 0.0


@inline
def _arccos(cosine: float) -> float:
    """Return the arc cosine to 2e-8 (Abramowitz & Stegun 4.4.46), in a form that vectorises."""
    size = min(abs(cosine), 1.0)
    series = 0.0308918810 + size * (-0.0170881256 + size * (0.0066700901 - size * 0.0012624911))
    series = -0.2145988016 + size * (0.0889789874 + size * (-0.0501743046 + size * series))
    angle = math.sqrt(1 - size) * (1.5707963050 + size * series)
    return angle if cosine >= 0 else np.pi - angle


@subroutine
def hide_columns(
    earth: Floats,
    directions: Floats,
    tangents: tuple[Floats, Floats],
    columns: tuple[Floats, Integers, Integers],
) -> None:
    """Take what the Earth hides out of the `columns` of `point_columns`, and out of their slopes.

    A slope is taken across a quarter of the shortest arc, as that of a grazing limb is infinite.
    """
    values, rows, starts = columns
    for i in range(len(directions)):
        x, y, z = directions[i, 0], directions[i, 1], directions[i, 2]
        for entry in range(starts[i], starts[i + 1]):
            row = rows[entry]
            if clearance(earth, row, x, y, z) > _SHORTEST_ARC:
                continue
            clear = clear_share(earth, row, x, y, z)
            for axis in range(1, len(values)):
                tangent, rise = tangents[axis - 1], 0.0
                for side in range(-1, 2, 2):
                    step = side * _SHORTEST_ARC / 8
                    dx, dy, dz = step * tangent[i, 0], step * tangent[i, 1], step * tangent[i, 2]
                    rise += clear_share(earth, row, x + dx, y + dy, z + dz) / (2 * step)
                values[axis, entry] = values[axis, entry] * clear + values[0, entry] * rise
            values[0, entry] *= clear
