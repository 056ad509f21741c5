"""The intervals of time in which a light curve is measured: scans, or lengths of one size."""

from typing import NamedTuple

import numpy as np

from telescope_sim.arrays import Floats, Integers
from telescope_sim.observation.observation import Observation, part_of_rows

#: A longer gap, in seconds, ends a scan. In low orbit the Earth hides a field for at most 36
#: minutes, and the South Atlantic Anomaly may add 20.
LONG_GAP = 3600.0


class Intervals(NamedTuple):
    """Intervals that hold data, in order of time. Times are on the observation's clock, s."""

    start: Floats
    stop: Floats
    of_row: Integers  #: the interval that holds the middle of each row

    @classmethod
    def scans(cls, observation: Observation) -> "Intervals":
        """Divide at each `LONG_GAP`, and between joined observations that follow one another."""
        start, stop = _limits(observation)
        parts = _spans(start, stop, part_of_rows(observation))
        # Parts that share a bin at their ends still follow one another.
        together = _runs(parts.start, parts.stop, -np.median(stop - start) / 2)[parts.of_row]
        return _spans(start, stop, together + _runs(start, stop, LONG_GAP))

    @classmethod
    def lasting(cls, observation: Observation, length: float) -> "Intervals":
        """Divide into lengths, which start anew after a longer gap so as not to cut a scan."""
        start, stop = _limits(observation)
        runs = _spans(start, stop, _runs(start, stop, length))
        origin = runs.start[runs.of_row]
        opening = origin + (start - origin + (stop - start) / 2) // length * length
        opening, row, of_row = np.unique(opening, return_index=True, return_inverse=True)
        return cls(opening, np.minimum(opening + length, runs.stop[runs.of_row[row]]), of_row)


def _limits(observation: Observation) -> tuple[Floats, Floats]:
    return observation.time.value, (observation.time + observation.exposure).value


def _runs(start: Floats, stop: Floats, gap: float) -> Integers:
    """Return a number for each span of time, which rises after each pause longer than `gap`."""
    order, run = np.argsort(start, kind="stable"), np.zeros(len(start), int)
    run[order[1:]] = np.cumsum(start[order[1:]] - np.maximum.accumulate(stop[order[:-1]]) > gap)
    return run


def _spans(start: Floats, stop: Floats, labels: Integers) -> Intervals:
    """Return the time that the rows of each label span."""
    used, of_row = np.unique(labels, return_inverse=True)
    first, last = np.full(len(used), np.inf), np.full(len(used), -np.inf)
    np.minimum.at(first, of_row, start)
    np.maximum.at(last, of_row, stop)
    return Intervals(first, last, of_row)
