"""The course in time of an event: segments of any shape, or a quick rise and a steady decay."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy

from reconstruction.constants import (
    DECAY_SHARES,
    LONGEST_RISE,
    LONGEST_TAIL,
    SLOPE_PRICE,
    TOLERANCE,
)
from reconstruction.model.curves import Series
from reconstruction.model.data import Data
from reconstruction.model.events import Event, Window, seen_from
from reconstruction.model.points import Points
from reconstruction.model.segments import Division
from reconstruction.numerics.information import Information
from reconstruction.numerics.sparse import Entries, Rows, factors_by, sums_by
from telescope_sim.arrays import Floats, Integers
from telescope_sim.modulation.point_kernels import point_columns
from telescope_sim.modulation.response import Response
from telescope_sim.observation.intervals import LONG_GAP


class Segmented(NamedTuple):
    """An `event` whose values are those of some segments, for one band after the other."""

    event: Event
    profile: Division


class _Decay(NamedTuple):
    """The `excess` counts of some rows, to be fitted by a burst near a `place` that fades."""

    response: Response
    place: Points
    ages: Floats  #: of the rows, over the length of the burst's first sighting
    piece: Integers  #: which of its free fluxes each row has
    excess: Floats
    weights: Floats

    def best(self) -> tuple[Floats, Floats]:
        """Return the counts and the direction of the burst that fits best."""
        burst = lru_cache(maxsize=1)(self._burst)
        roots, (low, high) = np.sqrt(self.weights), np.log(DECAY_SHARES)
        best = scipy.optimize.least_squares(
            lambda values: roots * (burst(*values)[0] - self.excess),
            [0.0, 0.0, (low + high) / 2],
            lambda values: roots[:, None] * burst(*values)[1],
            bounds=([-np.inf, -np.inf, low], [np.inf, np.inf, high]),
            ftol=TOLERANCE / len(roots),
        ).x
        return burst(*best)[0], self._direction(*best[:2])[0]

    def _direction(self, x: float, y: float) -> Floats:
        """Return the direction (1, 3) at two offsets from the place, in beams."""
        return self.place.shifted(self.response.narrowest * np.array([[x, y]])).directions

    def _burst(self, x: float, y: float, log_decay: float) -> tuple[Floats, Floats]:
        """Return the best counts for two offsets in beams and a decay time, and their slopes.

        The flux of each piece is fitted, and so follows (variable projection).
        """
        response, piece, faded = self.response, self.piece, self.ages / np.exp(log_decay)
        geometry = response.looks, response.profiles, self._direction(x, y)
        values, seen, _ = point_columns(*geometry, self.place.tangents)
        shapes = np.zeros((3, len(piece)))
        shapes[:, seen] = values * response.weight[seen] * np.exp(-faded[seen])
        shape, by_offsets = shapes[0], response.narrowest * shapes[1:]
        flux = factors_by(piece, shape, self.excess, self.weights)[piece]
        slopes = flux * np.array([*by_offsets, shape * faded])
        followed = [factors_by(piece, shape, each, self.weights)[piece] for each in slopes]
        return flux * shape, (slopes - shape * followed).T


@dataclass(frozen=True, eq=False)
class EventCandidate:
    """The `excess` counts of all rows. Those in a `window` come from about a `direction`."""

    data: Data
    direction: Floats
    window: Window
    excess: Floats
    weights: Floats

    def best_event(self) -> Event:
        """Return the event of least misfit and price. That price is of its course in time alone."""
        events = [
            self.by_flux().event,
            self._by_count_rate(),
            *map(self._decaying, range(LONGEST_RISE)),
        ]
        return min(events, key=lambda e: e.price + self.weights @ (self.excess - e.counts) ** 2)

    def by_flux(self) -> Segmented:
        """Return the event whose flux follows segments."""
        return self._in_segments(*self._pattern())

    def _by_count_rate(self) -> Event:
        """Return the event whose summed count rate follows segments, as that of a flare would.

        Where the detectors cannot place a burst, any one place would bend its flux out of shape.
        """
        rows, pattern = self._pattern()
        slot = self.data.layout.slot[rows]
        scale = sums_by(slot, self.data.weight[rows])[slot] / sums_by(slot, pattern)[slot]
        return self._in_segments(rows, pattern * scale).event

    def _pattern(self) -> tuple[Integers, Floats]:
        """Return the rows of the window that see the direction, and their counts per unit flux."""
        rows, pattern = seen_from(self.data, self.direction)
        inside = self.window.holds(self.data.layout.slot[rows])
        return rows[inside], pattern[inside]

    def _in_segments(self, rows: Integers, pattern: Floats) -> Segmented:
        """Return the event that is a `pattern` in some `rows` times the best segments."""
        data = self.data
        profile = Division.of(
            Series.of(data, rows, self.weights[rows], pattern, self.excess[rows]), 0
        )
        one, terms = profile.columns(data, rows, pattern), len(profile.values)
        places = one.columns + terms * data.layout.band[one.rows]
        columns = Entries.at(one.rows, places, one.values, (len(data), terms * data.groups))
        return Segmented(self._fitted(columns, profile.price, self.direction, self.window), profile)

    def _decaying(self, rise: int) -> Event:
        """Return the burst that is free for so many slots, and then fades exponentially.

        Its place and its decay time are fitted. It lasts until its tail is lost in the noise, also
        after a time in which nothing saw it.
        """
        data, layout, start = self.data, self.data.layout, self.window.start
        ages = layout.times - layout.times[start]
        length = ages[self.window.stop - 1] + layout.step
        reach = Window(start, int(np.searchsorted(ages, min(LONGEST_TAIL * length, LONG_GAP))))
        rows = reach.rows(layout)
        slot, excess, weights = layout.slot[rows], self.excess[rows], self.weights[rows]
        piece = np.minimum(slot - start, rise) * data.groups + layout.band[rows]
        response, place = data.response.select(rows), Points.at(self.direction, np.zeros(1))
        counts, direction = _Decay(
            response, place, ages[slot] / length, piece, excess, weights
        ).best()
        to_come = np.cumsum(sums_by(slot - start, weights * counts**2)[::-1])
        window = Window(start, start + max(int(np.count_nonzero(to_come > 1)), 1))
        own, shape = window.holds(slot) & (counts != 0), (len(data), (rise + 1) * data.groups)
        columns = Entries.at(rows[own], piece[own], counts[own], shape)
        return self._fitted(columns, SLOPE_PRICE * (1 + rise), direction, window)

    def _fitted(self, columns: Entries, price: float, direction: Floats, window: Window) -> Event:
        """Return the event whose counts are the best sum of some `columns`."""
        pulls = columns.transposed_times(self.weights * self.excess)
        values = Information(Rows.of(columns), self.weights).solve(pulls)
        return Event(
            values=values, columns=columns, price=price, direction=direction, window=window
        )
