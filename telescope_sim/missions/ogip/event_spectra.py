"""The energies of events, kept in channels that are finer than the bands."""

from typing import NamedTuple

import numpy as np

from telescope_sim.arrays import Floats, Integers

# The bands of an observation together keep at most so many channels, and all its rows together
# so many numbers: 200 MB.
_MOST_CHANNELS, _MOST_NUMBERS = 256, 50_000_000


class FineCounts(NamedTuple):
    """The counts of some rows in the fine channels of each one's band.

    Attributes
    ----------
    edges : dict of str to array
        For each band's name, the edges of its channels in keV.
    counts : array of int, shape (rows, channels)
        It is filled up with zeros in the rows of bands that have fewer channels.
    """

    edges: dict[str, Floats]
    counts: Integers

    def select(self, rows: object) -> "FineCounts":
        """Return those of some rows."""
        return self._replace(counts=self.counts[rows])  # type: ignore[call-overload]


class Energies(NamedTuple):
    """What an event list tells of the energies in one band."""

    edges: Floats  #: of the finest channels that can be told apart, keV
    energy: Floats  #: of each event, keV
    place: Integers  #: the row of each event


def fine_counts(parts: list[tuple[str, int, Energies | None]]) -> FineCounts | None:
    """Count the events of several runs of rows, each with its band's name and its length.

    None is returned if any run has no energies, or if those of one band have unlike channels.
    """
    finest: dict[str, Floats] = {}
    for band, _, own in parts:
        if own is None or not np.array_equal(finest.setdefault(band, own.edges), own.edges):
            return None
    rows = sum(length for _, length, _ in parts)
    most = max(min(_MOST_CHANNELS // len(finest), _MOST_NUMBERS // rows), 1)
    edges = {band: _merged(each, most) for band, each in finest.items()}
    if (width := max(map(len, edges.values())) - 1) < 2:
        return None
    counts, first = np.zeros((rows, width), np.int32), 0
    for band, length, own in parts:
        assert own is not None
        channel = np.searchsorted(edges[band][1:-1], own.energy, side="right")
        np.add.at(counts, (first + own.place, channel), 1)
        first += length
    return FineCounts(edges, counts)


def stacked_counts(parts: list[FineCounts | None]) -> FineCounts | None:
    """Return the rows of all `parts`, if all have the same channels."""
    known = [each for each in parts if each]
    channels = {repr({band: list(edges) for band, edges in each.edges.items()}) for each in known}
    if len(known) < len(parts) or len(channels) != 1:
        return None
    return FineCounts(known[0].edges, np.concatenate([each.counts for each in known]))


def _merged(edges: Floats, most: int) -> Floats:
    """Return the edges of up to `most` groups of equally many channels, but for the last."""
    return np.append(edges[: -1 : int(np.ceil((len(edges) - 1) / most))], edges[-1])
