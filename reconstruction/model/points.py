"""Point sources, and the counts that they give."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from reconstruction.model.data import Data
from reconstruction.numerics.sparse import Entries, sums_by
from telescope_sim.arrays import Booleans, Floats, Index, Integers
from telescope_sim.compiled import kernel
from telescope_sim.modulation.geometry import normalized, separation
from telescope_sim.modulation.looks import Looks
from telescope_sim.modulation.point_kernels import point_columns


@dataclass(frozen=True, eq=False)
class Points:
    """Point sources. The parameters of each are its fluxes and two offsets along `tangents`.

    Attributes
    ----------
    directions : ndarray, shape (n, 3)
    flux : ndarray, shape (n, groups)
        photons/cm2/s.
    held : ndarray of bool, shape (n,)
        Whether the position is held, so that only the flux is fitted.
    """

    directions: Floats
    flux: Floats
    held: Booleans

    @classmethod
    def at(cls, directions: Floats, flux: Floats, *, held: bool = False) -> "Points":
        """Return points whose `flux` is (n, groups), or (groups,) for all alike."""
        places = np.array(directions, float, order="C").reshape(-1, 3)
        return cls(places, flux + np.zeros((len(places), 1)), np.full(len(places), held))

    def __len__(self) -> int:
        return len(self.held)

    def __getitem__(self, index: Any) -> "Points":
        return Points(self.directions[index], self.flux[index], self.held[index])

    def __add__(self, other: "Points") -> "Points":
        flux, held = np.vstack([self.flux, other.flux]), np.append(self.held, other.held)
        return Points(np.vstack([self.directions, other.directions]), flux, held)

    @cached_property
    def index(self) -> Integers:
        """The places of the parameters in a model, which has them first; shape (n, groups + 2)."""
        each = self.flux.shape[1] + 2
        return np.arange(len(self) * each).reshape(len(self), each)

    @property
    def total_flux(self) -> Floats:
        return self.flux.sum(axis=1)

    @cached_property
    def separations(self) -> Floats:
        """Angles between the points, rad; infinite on the diagonal."""
        angles = separation(self.directions[:, None], self.directions)
        np.fill_diagonal(angles, np.inf)
        return angles

    @cached_property
    def tangents(self) -> Floats:
        """Two unit vectors at right angles to each direction and each other, shape (2, n, 3)."""
        return _tangents(self.directions)

    def shifted(self, offsets: Floats) -> "Points":
        """Return the points moved by small `offsets` (n, 2) along their tangents, rad."""
        moved = self.directions + np.einsum("it,tij->ij", offsets, self.tangents)
        return Points(normalized(moved), self.flux, self.held)

    def around(self, radius: Floats | float) -> Iterator["Points"]:
        """Yield the points moved by `radius` along each tangent, and then against each."""
        for way in np.array([[1, 0], [0, 1], [-1, 0], [0, -1]]):
            yield self.shifted(np.outer(radius + np.zeros(len(self)), way))

    def stepped(self, step: Floats, stride: float) -> "Points":
        """Return the points after a step of a fit, in which none moves further than `stride`."""
        step = step[self.index]
        share = stride / np.maximum(np.hypot(step[:, -2:-1], step[:, -1:]), stride)
        return replace(self.shifted(share * step[:, -2:]), flux=self.flux + step[:, :-2])

    def merged(self) -> "Points":
        """Return the one point that has the flux and the centroid of all."""
        center = normalized(np.abs(self.total_flux) @ self.directions)
        return Points.at(center, self.flux.sum(axis=0))

    def seen_in(
        self, data: Data, blur: Floats | None = None, looks: Looks | None = None
    ) -> "PointCounts":
        """Return the counts of the points in the rows that see them.

        With a `blur`, each is averaged over a region that has this standard deviation, rad. The
        `looks` are by default those of the data.
        """
        looks = looks or data.layout.response.looks
        if blur is not None:
            seen = [each.seen_in(data, looks=looks) for each in self.around(np.sqrt(2) * blur)]
            keys = np.concatenate([each.source * len(data) + each.rows for each in seen])
            keys, place = np.unique(keys, return_inverse=True)
            shares = np.hstack([each.per_flux for each in seen]) / len(seen)
            per_flux = np.array([np.bincount(place, each, len(keys)) for each in shares], float)
            starts: Integers = np.searchsorted(keys, np.arange(len(self) + 1) * len(data))
            rows: Integers = (keys % len(data)).astype(np.int32)
            return PointCounts(self, data, looks, starts, rows, per_flux)
        geometry = looks, data.layout.response.profiles, self.directions
        values, rows, starts = point_columns(*geometry, *self.tangents)
        values *= data.weight.take(rows)
        return PointCounts(self, data, looks, starts, rows, values)


@dataclass(frozen=True, eq=False)
class PointCounts:
    """An entry for each point and row that sees it; point i has ``starts[i]:starts[i + 1]``.

    Attributes
    ----------
    per_flux : ndarray, shape (3, entries)
        The counts per unit flux, and their change per radian along each tangent.
    """

    points: Points
    data: Data
    looks: Looks
    starts: Integers
    rows: Integers
    per_flux: Floats

    @cached_property
    def flux(self) -> Floats:
        """The flux at each entry, which a light curve may add to before the counts are taken."""
        return self.points.flux.take(
            self.source * self.data.groups + self.data.group.take(self.rows)
        )

    @cached_property
    def by_flux(self) -> Floats:
        """The derivative of each entry's counts by the flux: 0 where a light curve ends at zero."""
        return self.per_flux[0].copy()

    def entries_of(self, i: Index) -> slice:
        return slice(self.starts[i], self.starts[i + 1])

    @cached_property
    def source(self) -> Integers:
        """The point of each entry."""
        return np.repeat(np.arange(len(self.points), dtype=np.int32), np.diff(self.starts))

    @cached_property
    def exposures(self) -> Floats:
        """The counts per unit flux of each point, in all rows."""
        return sums_by(self.source, self.per_flux[0], len(self.points))

    @cached_property
    def counts(self) -> Floats:
        """The counts of each entry."""
        return self.flux * self.per_flux[0]

    @cached_property
    def total(self) -> Floats:
        """The counts of all points in each row."""
        return sums_by(self.rows, self.counts, len(self.data))

    def jacobian(self) -> Entries:
        """Return the derivatives of `total` by the parameters of the points."""
        rest = self.points.held, self.data.group, self.data.groups
        found = _derivatives(self.starts, self.rows, self.per_flux, self.flux, self.by_flux, *rest)
        return Entries(*found, (len(self.data), self.points.index.size))

    def of(self, i: Index) -> tuple[Integers, Floats]:
        """Return the rows that see one point, and its counts in them."""
        return self.rows[self.entries_of(i)], self.counts[self.entries_of(i)]

    def columns(self) -> Entries:
        """Return the counts of each point as a column, shape (rows, points)."""
        return Entries.at(self.rows, self.source, self.counts, (len(self.data), len(self.points)))


@kernel
def _tangents(directions: Floats) -> Floats:
    tangents = np.empty((2, len(directions), 3))
    for i in range(len(directions)):
        x, y, z = directions[i, 0], directions[i, 1], directions[i, 2]
        # These are the x and y axes, turned as the nearer pole is turned on to the direction.
        bend, pole = 1 / (1 + abs(z)), 1.0 if z >= 0 else -1.0
        first = 1 - x * x * bend, -x * y * bend, -pole * x
        second = -x * y * bend, 1 - y * y * bend, -pole * y
        for axis in range(3):
            tangents[0, i, axis], tangents[1, i, axis] = first[axis], second[axis]
    return tangents


@kernel
def _derivatives(
    starts: Integers,
    rows: Integers,
    per_flux: Floats,
    flux: Floats,
    by_flux: Floats,
    held: Booleans,
    group: Integers,
    groups: int,
) -> tuple[Integers, Integers, Floats]:
    places, values, used = np.empty((2, 3 * len(rows)), np.int32), np.empty(3 * len(rows)), 0
    for i in range(len(held)):
        for entry in range(starts[i], starts[i + 1]):
            row, own = rows[entry], flux[entry]
            for k in range(1 if held[i] else 3):
                places[0, used] = row
                places[1, used] = i * (groups + 2) + (groups + k - 1 if k else group[row])
                values[used] = per_flux[k, entry] * own if k else by_flux[entry]
                used += 1
    return places[0, :used], places[1, :used], values[:used]
