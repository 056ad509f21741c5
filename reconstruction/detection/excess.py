"""Counts above a quiet model, and how well an event at any place, or a flare, explains them."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse, special

from reconstruction import constants
from reconstruction.model.curves import Series
from reconstruction.model.events import Window
from reconstruction.model.fit import PEDESTAL, Fit
from reconstruction.numerics.sparse import sums_by
from telescope_sim.arrays import Floats, Integers
from telescope_sim.compiled import kernel
from telescope_sim.modulation.response import Response


@dataclass(frozen=True, eq=False)
class Excess:
    """The `counts` of each row above a quiet model: that of `fit`, less what may be an event."""

    fit: Fit
    counts: Floats

    @property
    def is_poisson(self) -> bool:
        """Whether the counts are raw ones, and not net counts with Gaussian errors."""
        return self.fit.data.variance is None

    @cached_property
    def variance(self) -> Floats:
        """That of the quiet model. Parts that followed an event may have taken it too low."""
        least = np.minimum(self.fit.variance, self.fit.steady_level / 2 + PEDESTAL)
        quiet = np.maximum(self.fit.data.counts - self.counts, least)
        return quiet if self.is_poisson else self.fit.variance

    @cached_property
    def weights(self) -> Floats:
        """Those of the rows, if the excess is real."""
        return 1 / (self.fit.inflation * (self.variance + self.is_poisson * self.counts.clip(0)))

    def series(self, rows: Integers, pattern: Floats, steady: Floats | float = 0.0) -> Series:
        """Return the flux from a place that gives the `pattern`, with its `steady` counts added."""
        weights = 1 / (self.variance[rows] * self.fit.inflation[rows])
        counts = self.counts[rows] + steady
        return Series.of(self.fit.data, rows, weights, pattern, counts)


@dataclass(frozen=True, eq=False)
class Episode:
    """The excess within a window, whose rise and fall are not known.

    Its flux is free in each band and piece of time. So a place is told by how the detectors share
    the counts, and no fading is mistaken for a source that leaves the field of view.
    """

    excess: Excess
    window: Window

    @cached_property
    def rows(self) -> Integers:
        """The rows within the window."""
        return self.window.rows(self.excess.fit.data.layout)

    @cached_property
    def response(self) -> Response:
        """The response of those rows."""
        return self.excess.fit.data.response.select(self.rows)

    def ratios(self, patterns: sparse.csc_array) -> Floats:
        """Return the fall of the deviance for each column of counts in the `rows`."""
        columns = patterns.indptr.astype(np.int64), patterns.indices.astype(np.int32), patterns.data
        return _ratios(*columns, self._pieces, *self._arrays, self.excess.is_poisson)

    @cached_property
    def flare_ratio(self) -> float:
        """Twice the log of the evidence for a rise of the background, on the scale of `ratios`.

        Each channel has a share of its own, near that which its level implies.
        """
        excess, rows, layout = self.excess, self.rows, self.excess.fit.data.layout
        _, first, channel = np.unique(layout.channel[rows], return_index=True, return_inverse=True)
        band, level = layout.band[rows[first]], excess.fit.steady_level[rows] + PEDESTAL
        arrays = excess.counts[rows], 1 / excess.weights[rows], level
        seen, variance, usual = (sums_by(channel, each) for each in arrays)
        expected = usual * (sums_by(band, seen).clip(0)[band] / sums_by(band, usual)[band])
        spreads, chances = np.transpose(constants.FLARE_SHARES)
        wider = 1 + np.outer(spreads, expected) ** 2 / variance
        # The flux of the flare takes up one share in each band.
        occam = np.log(wider).sum(axis=1) * (1 - len(np.unique(band)) / len(band))
        penalty = ((seen - expected) ** 2 / variance / wider).sum(axis=1) + occam
        pattern = sparse.csc_array((level * (seen / usual).clip(0)[channel])[:, None])
        quick, slow = constants.FLARE_RISES
        chances = chances * np.clip(self._rise_time, quick, slow) / slow
        return float(self.ratios(pattern)[0] + 2 * special.logsumexp(-penalty / 2, b=chances))

    @property
    def _rise_time(self) -> float:
        """The time from a quarter of the highest count rate to the end of its slot, s."""
        fit, rows = self.excess.fit, self.rows
        layout, slot = fit.data.layout, fit.data.layout.slot[rows]
        counts, exposure = (sums_by(slot, e[rows]) for e in (self.excess.counts, fit.data.exposure))
        rate, times = counts[slot] / exposure[slot], layout.times[slot]
        peak = times[rate.argmax()]
        return float(peak - times[rate > rate.max() / 4].min(initial=peak) + layout.step)

    @cached_property
    def _arrays(self) -> tuple[Floats, Floats, Floats, Floats]:
        """The excess, the quiet variance, the inflation and the weights of those rows."""
        excess, rows = self.excess, self.rows
        inflation = excess.fit.inflation[rows]
        return excess.counts[rows], excess.variance[rows], inflation, excess.weights[rows]

    @cached_property
    def _pieces(self) -> Integers:
        """The piece of each row. It is one slot, if there are few.

        A flux that changes within a piece misfits by its signal times its length squared. The sum
        of that is least if the pieces have equal shares of the cube root of the signal.
        """
        layout, (fewest, most) = self.excess.fit.data.layout, constants.EVENT_PIECES
        slot = layout.slot[self.rows] - layout.slot[self.rows].min()
        counts, _, _, weights = self._arrays
        signal = sums_by(slot, weights * counts**2) + PEDESTAL
        count = np.clip((signal.sum() - len(slot)) / constants.CHANCE_SIGMA**2, fewest, most)
        roots = np.cumsum(np.cbrt(signal))
        piece = slot if len(roots) <= count else (count * roots / roots[-1]).astype(int)[slot]
        return (piece * (layout.band.max() + 1) + layout.band[self.rows]).astype(np.int64)


@kernel
def _ratios(
    starts: Integers,
    rows: Integers,
    values: Floats,
    piece: Integers,
    excess: Floats,
    quiet: Floats,
    inflation: Floats,
    weights: Floats,
    poisson: bool,
) -> Floats:
    """The flux of each piece is from least squares, reweighted twice for Poisson counts."""
    ratios, (flux, pull, information) = np.zeros(len(starts) - 1), np.empty((3, piece.max() + 1))
    for i in range(len(ratios)):
        for turn in range(3 if poisson else 1):
            pull[:], information[:] = 0.0, 1e-300
            for entry in range(starts[i], starts[i + 1]):
                row, value = rows[entry], values[entry]
                own, weight = piece[row], weights[row]
                if turn:
                    weight = 1 / (inflation[row] * (quiet[row] + flux[own] * value))
                pull[own] += weight * value * excess[row]
                information[own] += weight * value * value
            for own in range(len(flux)):
                flux[own] = max(pull[own], 0.0) / information[own]
        for entry in range(starts[i], starts[i + 1]):
            row, added = rows[entry], flux[piece[rows[entry]]] * values[entry]
            if poisson:
                fall = 2 * ((quiet[row] + excess[row]) * math.log1p(added / quiet[row]) - added)
            else:
                fall = added * (2 * excess[row] - added) / quiet[row]
            ratios[i] += fall / inflation[row]
    return ratios
