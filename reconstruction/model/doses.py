"""The activation that each passage through the anomaly leaves behind.

A grazing passage gives a hundredth of the dose of a deep one, so the time since the anomaly does
not tell the background by itself. Each passage gets a sum of decays of its own.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from reconstruction import constants
from reconstruction.model.curves import Series
from reconstruction.model.data import Data
from reconstruction.model.part import Prior
from reconstruction.model.surroundings import Surroundings
from reconstruction.numerics.evidence import best_size
from reconstruction.numerics.sparse import Entries, sums_by
from telescope_sim.arrays import Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class Doses(Surroundings):
    """Decays after each passage, relative to the steady level and common to all channels."""

    cause: str = "dose of each passage"
    passages: Floats  #: (passages, 2), from when until when on the clock each is the latest

    @classmethod
    def through(cls, data: Data, series: Series, level: Floats) -> tuple[Self, float]:
        """Return the doses that fit a relative change of the background, and what they gain."""
        layout = data.layout
        assert layout.since_anomaly is not None
        delay = np.nan_to_num(layout.since_anomaly, nan=np.inf)
        slots = np.flatnonzero(np.isfinite(delay))
        # The time of the last exit stays the same, to well within a passage, until the next one.
        exits = layout.times[slots] - delay[slots]
        firsts = slots[np.diff(exits, prepend=-np.inf) > constants.DECAY_TIMES[0]]
        passage = (np.searchsorted(firsts, np.arange(len(delay)), "right") - 1).clip(0)
        decays = np.exp(-np.divide.outer(delay, constants.DECAY_TIMES))

        own, terms = passage[series.slots], decays[series.slots].T
        weighted, count = terms * series.weights, len(firsts)
        matrix = np.array([[sums_by(own, a * b, count) for a in terms] for b in weighted]).T
        vector = np.array([sums_by(own, each * series.values, count) for each in weighted]).T
        best, each = best_size(matrix, vector, constants.SHARES), np.arange(len(terms))

        places = len(each) * passage[layout.slot, None] + each
        counts, rows = decays[layout.slot] * level[:, None], np.arange(len(data))[:, None]
        lasts = np.append(firsts[1:], len(delay)) - 1
        doses = cls(
            values=best.values,
            columns=Entries.at(rows, places, counts, (len(data), len(best.values))),
            prior=Prior.independent(len(best.values)),
            size=best.size,
            sizes=constants.SHARES,
            passages=layout.clock[np.column_stack([np.append(0, firsts[1:]), lasts])],
        )
        return doses, best.gain - doses.price

    @property
    def spans(self) -> Floats:
        """The time until the next passage."""
        return np.repeat(self.passages, len(constants.DECAY_TIMES), axis=0)
