"""The best division of a series into level and sloping segments."""

from dataclasses import dataclass

import numpy as np

from reconstruction.constants import MOST_EDGES, PART_PRICE, SLOPE_PRICE
from reconstruction.model.curves import Curve, Series
from reconstruction.model.data import Data
from reconstruction.numerics.information import Information, invert
from reconstruction.numerics.selection import eliminate_backward
from reconstruction.numerics.sparse import Entries, Rows, sums_by
from telescope_sim.arrays import Booleans, Floats, Integers
from telescope_sim.compiled import kernel

# A sloping segment may also bend: too stiff a curve would leave false sources.
_TERMS = 3
# A slope or a bend whose information is below this share of its sums is only their rounding.
_ROUNDING = 1e-10


@dataclass(frozen=True, eq=False)
class Division:
    """A relative change in some `slots`: segments, which are `basis` times `values`."""

    slots: Integers
    basis: Rows
    values: Floats
    price: float
    count: int
    fall: float  #: of the chi2 of the series

    @classmethod
    def of(cls, series: Series, term_penalty: float) -> "Division":
        """Return the best division. Each of its terms must gain the `term_penalty` as well."""
        return cls.between(series, *_best_edges(series, term_penalty))

    @classmethod
    def between(cls, series: Series, edges: Integers, sloping: Booleans) -> "Division":
        """Return the segments between `edges`, which index the series from 0 to its length."""
        basis = _polynomials(series.layout.clock[series.slots], edges, sloping)
        right = basis.transposed_times(series.weights * series.values)
        values = Information(basis, series.weights).solve(right)
        price = _edge_price(series) * (len(sloping) - 1) + SLOPE_PRICE * sloping.sum()
        return cls(series.slots, basis, values, price, len(sloping), float(values @ right))

    @classmethod
    def beside(cls, curve: Curve, series: Series) -> "Division":
        """Return level segments for the steps of a series that a curve like this cannot follow."""
        # The last step is at the start: the level, which is free as well.
        edges, places = np.append(_best_edges(series, 0)[0][1:-1], 0), np.arange(len(series.slots))
        matrix, vector = np.empty((len(edges), len(edges))), np.empty(len(edges))
        for i, edge in enumerate(edges):
            step = series._replace(values=(places >= edge).astype(float))
            sharp = series.weights * (step.values - step.smoothed(curve.smoothness, curve.size))
            matrix[i], vector[i] = np.cumsum(sharp[::-1])[::-1][edges], sharp @ series.values
        covariance, price = invert(matrix)[0], _edge_price(series)
        left, heights, _ = eliminate_backward(
            covariance @ vector, covariance, len(edges) - 1, price
        )
        levels = series._replace(values=np.cumsum(sums_by(edges, heights, len(places)))).centered()
        edges = np.concatenate([[0], edges[left], [len(places)]])
        return cls.between(levels, edges, np.zeros(len(left) + 1, bool))

    def columns(self, data: Data, rows: Integers, counts: Floats) -> Entries:
        """Return the derivatives by the values, given the `counts` per unit change in `rows`."""
        starts, columns, values, width = self.basis
        slot = np.searchsorted(self.slots[:-1], data.layout.slot[rows])
        row, power = np.nonzero(np.arange(_TERMS) < np.diff(starts)[slot, None])
        entry, shape = starts[slot[row]] + power, (len(data), width)
        return Entries.at(rows[row], columns[entry], values[entry] * counts[row], shape)


def _edge_price(series: Series) -> float:
    """Return the price of a change point, which may be at any of the slots."""
    return float(2 * np.log(len(series.slots)) + PART_PRICE)


def _best_edges(series: Series, term_penalty: float) -> tuple[Integers, Booleans]:
    """Return the edges of the best segments, and which of them slope.

    This is optimal partitioning by dynamic programming (Scargle et al. 2013). In a long series,
    edges are tried only on an even comb and at the sharpest jumps.
    """
    clock, values, price = series.layout.clock[series.slots], series.values, _edge_price(series)
    totals = np.pad(np.cumsum([series.weights, series.weights * values], axis=1), ((0, 0), (1, 0)))
    edges = _possible_edges(*totals)
    # Times count from the start of each stretch, or their high powers would be lost in rounding.
    powers = np.vander(clock - np.repeat(clock[edges[:-1]], np.diff(edges)), 5, increasing=True)
    terms = series.weights[:, None] * np.hstack([powers, values[:, None] * powers[:, :_TERMS]])
    prices = price + 2 * term_penalty, SLOPE_PRICE + 2 * term_penalty
    previous, sloping = _partition(np.add.reduceat(terms, edges[:-1]), clock[edges[:-1]], *prices)
    path = [len(edges) - 1]
    while path[0] > 0:
        path.insert(0, previous[path[0]])
    return edges[path], sloping[path[1:]]


def _polynomials(clock: Floats, edges: Integers, sloping: Booleans) -> Rows:
    """Return the basis of the segments between some edges, shape (slots, terms)."""
    lengths = np.diff(edges)
    terms = np.minimum(np.where(sloping, _TERMS, 1), lengths)
    segment = np.repeat(range(len(lengths)), lengths)
    start, end = clock[edges[:-1]][segment], clock[edges[1:] - 1][segment]
    t = (2 * clock - start - end) / np.where(end > start, end - start, 1)
    row, power = np.nonzero(np.arange(_TERMS) < terms[segment, None])
    column = (np.cumsum(terms) - terms)[segment[row]] + power
    return Rows.of(Entries.at(row, column, t[row] ** power, (len(t), int(terms.sum()))))


def _possible_edges(weight_sums: Floats, value_sums: Floats) -> Integers:
    """Return where a series may be divided: anywhere if short, else on a comb and at jumps."""
    count = len(weight_sums) - 1
    if count <= MOST_EDGES:
        return np.arange(count + 1)
    place, chosen = np.arange(count + 1), [np.linspace(0, count, MOST_EDGES // 2, dtype=np.int64)]
    for span in (1, 4, 16, 64):
        low, high = np.maximum(place - span, 0), np.minimum(place + span, count)
        before, after = weight_sums - weight_sums[low], weight_sums[high] - weight_sums
        step = (value_sums[high] - value_sums) * before - (value_sums - value_sums[low]) * after
        jump = step**2 / np.maximum(before * after * (before + after), np.finfo(float).tiny)
        peak = (jump >= np.roll(jump, 1)) & (jump >= np.roll(jump, -1))
        chosen.append(np.argsort(jump * peak)[-MOST_EDGES // 8 :])
    return np.unique(np.concatenate(chosen))


@kernel
def _partition(
    moments: Floats, starts: Floats, segment_cost: float, slope_cost: float
) -> tuple[Integers, Booleans]:
    """Return for each edge the one before it on the best path, and whether that segment slopes.

    Between two edges, `moments` has the weighted sums of t**0 to t**4, and of the values times t**0
    to t**2, where t is the time since one of the `starts`.
    """
    count = len(starts) + 1
    best, previous, slopes = np.empty(count), np.empty(count, np.int64), np.empty(count, np.bool_)
    for end in range(count):
        best[end] = np.inf if end else 0.0
    for start in range(count - 1):
        w0 = w1 = w2 = w3 = w4 = y0 = y1 = y2 = 0.0
        for k in range(start, count - 1):
            d, m0, m1, m2 = starts[k] - starts[start], moments[k, 0], moments[k, 1], moments[k, 2]
            w0, w1, w2 = w0 + m0, w1 + m1 + d * m0, w2 + m2 + d * (2 * m1 + d * m0)
            w3 += moments[k, 3] + d * (3 * m2 + d * (3 * m1 + d * m0))
            w4 += moments[k, 4] + d * (4 * moments[k, 3] + d * (6 * m2 + d * (4 * m1 + d * m0)))
            y0, y1 = y0 + moments[k, 5], y1 + moments[k, 6] + d * moments[k, 5]
            y2 += moments[k, 7] + d * (2 * moments[k, 6] + d * moments[k, 5])
            # The level, the slope and the bend are each made orthogonal to those before.
            spread, trend, tie = w2 - w1 * w1 / w0, y1 - w1 * y0 / w0, w3 - w1 * w2 / w0
            per_spread = 1 / spread if spread > _ROUNDING * w2 else 0.0
            width = w4 - w2 * w2 / w0 - tie * tie * per_spread
            bend = y2 - w2 * y0 / w0 - tie * trend * per_spread
            gain = trend**2 * per_spread + (bend**2 / width if width > _ROUNDING * w4 else 0.0)
            total = best[start] + segment_cost - y0 * y0 / w0 - max(gain - slope_cost, 0.0)
            if total < best[k + 1]:
                best[k + 1], previous[k + 1], slopes[k + 1] = total, start, gain > slope_cost
    return previous, slopes


def strongest_box(sums: Floats, weights: Floats, steps: int, apart: bool) -> tuple[float, int, int]:
    """Return the chi2, the start and the stop of nearly the strongest rise of a series.

    `sums` are its values times their weights. A length is tried at every one of so many `steps`.
    With `apart`, the rise is above the rest of the series, and else above zero.
    """
    totals = np.zeros((2, len(sums) + 1, 1))
    totals[:, 1:, 0] = sums, weights
    return strongest_of_many(totals, steps, apart, 0.0)


@kernel
def strongest_of_many(
    totals: Floats, steps: int, apart: bool, best: float
) -> tuple[float, int, int]:
    """Return the `strongest_box` of any of many series, if it is above the `best` so far.

    `totals` has their sums and weights after a first slot of zeros, shape (2, 1 + slots, series).
    It is overwritten.
    """
    count, width, where, length = totals.shape[1] - 1, totals.shape[2], (0, 1), 1
    sums, weights = totals[0], totals[1]
    for slot in range(count):
        for k in range(width):
            sums[slot + 1, k] += sums[slot, k]
            weights[slot + 1, k] += weights[slot, k]
    least, loss, mean = np.empty(width), np.empty(width), np.empty(width)
    for k in range(width):
        # Below this share of all the weight, that of a stretch is lost in rounding.
        least[k], loss[k] = 1e-12 * weights[count, k], apart / (weights[count, k] + 1e-300)
        mean[k] = loss[k] * sums[count, k]
    while length <= count:
        for stop in range(count, length - 1, -(length // (2 * steps) + 1)):
            first, last, better = np.uint32(stop - length), np.uint32(stop), 0
            # Few boxes beat the best, and telling that needs no division.
            for k in range(width):
                weight = weights[last, k] - weights[first, k]
                total = sums[last, k] - sums[first, k] - mean[k] * weight
                weight -= loss[k] * weight * weight
                better += (total * abs(total) > best * weight) & (weight > least[k])
            for k in range(width if better else 0):
                weight = weights[last, k] - weights[first, k]
                total = sums[last, k] - sums[first, k] - mean[k] * weight
                weight -= loss[k] * weight * weight
                if total * abs(total) > best * weight and weight > least[k]:
                    best, where = total * total / weight, (stop - length, stop)
        length += length // steps + 1
    return best, where[0], where[1]
