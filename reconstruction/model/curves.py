"""Smooth curves in time: cubic B-splines whose coefficients are red noise.

Each coefficient is tied only to the one before it (a first-order Markov prior), and each spline
touches only a few rows. So the equations stay banded, and cost in proportion to the rows.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
from scipy.linalg import solveh_banded

from reconstruction import constants
from reconstruction.model.data import Data
from reconstruction.model.layout import Layout
from reconstruction.model.part import Part, Prior
from reconstruction.numerics.sparse import Entries, sums_by
from telescope_sim.arrays import Booleans, Floats, Integers
from telescope_sim.compiled import kernel

Kind = TypeVar("Kind", bound="Curve")
# A larger rms would only sharpen the corners where a light curve meets zero.
_MOST_SIZE = 10.0
# Two combs of this many sizes bracket the best closely enough for a parabola.
_SIZES = 8


class Series(NamedTuple):
    """A noisy relative change in some slots of time, with weights of one over its variance."""

    layout: Layout
    slots: Integers
    values: Floats
    weights: Floats

    @classmethod
    def of(cls, data: Data, rows: Integers, weights: Floats, counts: Floats, extra: Floats) -> Self:
        """Return `extra` over `counts`. Arrays are for `rows`."""
        total = sums_by(data.layout.slot[rows], weights * counts**2)
        slots = np.flatnonzero(total > 0)
        sums = sums_by(data.layout.slot[rows], weights * counts * extra)[slots]
        return cls(data.layout, slots, sums / total[slots], total[slots])

    @property
    def mean(self) -> float:
        """The weighted mean of the values."""
        return float(self.weights @ self.values / self.weights.sum()) if len(self.slots) else 0.0

    def at(self, chosen: Booleans) -> Self:
        """Return the series in only some of its slots."""
        slots, values, weights = self.slots[chosen], self.values[chosen], self.weights[chosen]
        return self._replace(slots=slots, values=values, weights=weights)

    def centered(self) -> Self:
        """Return the series less its mean."""
        return self._replace(values=self.values - self.mean)

    def normal_equations(self, intervals: int) -> tuple[Integers, Floats, Floats]:
        """Return those of a spline with so many `intervals`, as `_banded` gives them."""
        return _banded(*self.layout.splines(intervals), self.slots, self.values, self.weights)

    def coefficients(self, smoothness: "Smoothness", size: float) -> tuple[Integers, Floats]:
        """Return the splines that the slots touch, and their values in the likeliest curve."""
        knots, bands, right = self.normal_equations(smoothness.intervals)
        # The diagonal is raised a trace, lest very precise data leave the matrix singular.
        bands = size**2 * bands * [1 + 1e-12, 1, 1, 1] + _precision(knots, smoothness.memory)
        return knots, size**2 * solveh_banded(bands[:, ::-1].T, right)

    def smoothed(self, smoothness: "Smoothness", size: float) -> Floats:
        """Return the likeliest curve at the slots."""
        knots, values = self.coefficients(smoothness, size)
        return _heights(*_splines(self.layout, smoothness, knots), self.slots, values)

    def structure(self) -> float:
        """Return cheaply about the most that a curve may gain, from ever coarser bins."""
        sums, weights = self.values * self.weights, self.weights.copy()
        return _structure(sums, weights) if len(self.slots) > 2 else 0.0

    def has_structure(self, price: float = constants.PART_PRICE) -> bool:
        """Say whether any curve may earn its `price`."""
        return self.structure() > constants.TRIAL_SHARE * price


class Smoothness(NamedTuple):
    """How many intervals of the clock a curve has, and for how many of them it remembers."""

    intervals: int
    memory: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Curve(Part):
    """A part whose values are the coefficients of a relative change in time; the size is their rms.

    Attributes
    ----------
    knots : ndarray of int
        The splines that the values belong to. Those that no row of the part touches are left out.
    """

    smoothness: Smoothness
    knots: Integers

    @classmethod
    def through(cls, series: Series, smoothness: Smoothness, size: float, **fields: Any) -> Self:
        """Return the curve that fits `series`; `fields` are those of the subclass."""
        knots, values = series.coefficients(smoothness, size)
        lag = np.exp(-np.diff(knots, prepend=-np.inf) / smoothness.memory)
        spread, each = np.sqrt(1 - lag**2), np.arange(len(knots))
        rows, columns = np.append(each, each[1:]), np.append(each, each[:-1])
        steps = np.append(1 / spread, -lag[1:] / spread[1:])
        matrix = Entries.at(rows, columns, steps, (len(knots), len(knots)))
        prior = Prior(matrix, len(knots), -2 * float(np.log(spread).sum()))
        fields |= {"smoothness": smoothness, "knots": knots}
        return cls(values=values, prior=prior, size=size, sizes=(0, _MOST_SIZE), **fields)

    @property
    def spans(self) -> Floats:
        """The four intervals of the clock over which each cubic spline is not zero."""
        return np.add.outer(self.knots, [-3, 1]) / self.smoothness.intervals

    def height(self, data: Data, rows: Integers) -> Floats:
        """Return the curve in some rows."""
        splines = _splines(data.layout, self.smoothness, self.knots)
        return _heights(*splines, data.layout.slot[rows], self.values)

    def derivatives(self, data: Data, rows: Integers, counts: Floats) -> Entries:
        """Return the derivatives by the values, given the `counts` per unit height in `rows`."""
        splines = _splines(data.layout, self.smoothness, self.knots)
        entries = _derivatives(*splines, data.layout.slot, rows.astype(np.int32), counts)
        return Entries(*entries, (len(data), len(self.values)))


def _splines(
    layout: Layout, smoothness: Smoothness, knots: Integers
) -> tuple[Integers, Floats, Integers]:
    """Return the layout's `splines`, and the place of each among the `knots`, or -1."""
    places = np.full(smoothness.intervals + 3, -1, np.int32)
    places[knots] = np.arange(len(knots))
    return *layout.splines(smoothness.intervals), places


def better_curve(
    kind: type[Kind],
    series: Series,
    old: Kind | None,
    term_penalty: float,
    least: float = constants.PART_PRICE,
    **fields: Any,
) -> tuple[Kind | None, float]:
    """Return the curve that suits `series` best, which may be none, and what it gains on `old`.

    A curve must gain the `least`, and each further term the `term_penalty`. `fields` are those of
    the `kind` of curve.
    """
    if len(series.slots) < 3 or not (old or series.has_structure(least)):
        return None, old.price if old else 0
    layout, table = series.layout, dict[Smoothness, tuple[float, float]]()
    slots, noise = len(layout.clock), series.weights.sum() ** -0.5
    ladder = constants.KNOT_RATIO ** np.arange(math.log(slots, constants.KNOT_RATIO))
    rungs = np.unique(np.round(slots / ladder).astype(int)).tolist()

    def try_out(intervals: int) -> None:
        equations = series.normal_equations(intervals)
        penalty = term_penalty * max(len(equations[0]) - (len(old.values) if old else 0), 0)
        for memory in constants.MEMORIES:
            gain, size = _best_size(*equations, memory, noise)
            table[Smoothness(intervals, memory)] = gain - penalty, size

    for intervals in rungs:
        try_out(intervals)
    # Gaps take up splines too, so noise that differs in every slot needs more than there are slots.
    best = max(table, key=table.__getitem__).intervals
    if max(best, old.smoothness.intervals if old else 0) >= rungs[-2:][0]:
        evenly = np.clip(1 / np.median(np.diff(layout.clock)), slots, 2 * slots)
        try_out(round(constants.KNOT_RATIO * evenly))
    # Past some fineness the evidence is flat, and more splines only cost time. But what they just
    # fail to follow, though too small to see, is large enough to bias a fit: so go one step on.
    ranked, enough = list(table), max(table.values())[0] - 2 * constants.PROGRESS
    first = next(i for i, each in enumerate(ranked) if table[each][0] > enough)
    chosen = ranked[first :: len(constants.MEMORIES)][:2][-1]
    (gain, size), before = table[chosen], table[old.smoothness][0] if old else 0
    if gain <= least:
        return None, old.price - before if old else 0
    # Another smoothness must gain as much as a new curve, since it takes as long to fit.
    return kind.through(series, chosen, size, **fields), gain - least - before


@kernel
def _heights(
    first: Integers, splines: Floats, places: Integers, slots: Integers, values: Floats
) -> Floats:
    """Return the sum of the splines times their `values`, at some slots."""
    heights = np.zeros(len(slots))
    for i, slot in enumerate(slots):
        for j in range(4):
            place = places[first[slot] + j]
            if place >= 0:
                heights[i] += splines[slot, j] * values[place]
    return heights


@kernel
def _derivatives(
    first: Integers,
    splines: Floats,
    places: Integers,
    slots: Integers,
    rows: Integers,
    counts: Floats,
) -> tuple[Integers, Integers, Floats]:
    """Return the entries of `Curve.derivatives`: four splines for each row."""
    at, values, used = np.empty((2, 4 * len(rows)), np.int32), np.empty(4 * len(rows)), 0
    for i, row in enumerate(rows):
        for j in range(4):
            place = places[first[slots[row]] + j]
            if place >= 0:
                at[0, used], at[1, used] = row, place
                values[used], used = splines[slots[row], j] * counts[i], used + 1
    return at[0, :used], at[1, :used], values[:used]


@kernel
def _banded(
    first: Integers, splines: Floats, slots: Integers, values: Floats, weights: Floats
) -> tuple[Integers, Floats, Floats]:
    """Return the splines that the slots touch, B'WB by its four lower diagonals, and B'Wy."""
    most = min(4 * len(slots), first[-1] + 4)
    knots, bands, right, count = np.empty(most, np.int64), np.zeros((most, 4)), np.zeros(most), 0
    for i, slot in enumerate(slots):
        for j in range(4):
            if count == 0 or first[slot] + j > knots[count - 1]:
                knots[count], count = first[slot] + j, count + 1
        for j in range(4):
            right[count - 4 + j] += weights[i] * splines[slot, j] * values[i]
            for k in range(j + 1):
                bands[count - 4 + j, j - k] += weights[i] * splines[slot, j] * splines[slot, k]
    return knots[:count], bands[:count], right[:count]


@kernel
def _precision(knots: Integers, memory: float) -> Floats:
    """Return the inverse covariance of red noise of unit size, by its four lower diagonals."""
    bands, next_door = np.zeros((len(knots), 4)), math.exp(-1 / memory)
    bands[0, 0] = 1
    for i in range(1, len(knots)):
        lag = next_door if knots[i] == knots[i - 1] + 1 else next_door ** (knots[i] - knots[i - 1])
        bands[i, 0] = 1 / (1 - lag * lag)
        bands[i, 1] = -lag * bands[i, 0]
        bands[i - 1, 0] -= lag * bands[i, 1]
    return bands


@kernel
def _gains(bands: Floats, precision: Floats, right: Floats, sizes: Floats) -> Floats:
    """Return twice the log of the evidence for a curve of each size, against none.

    This is an LDL' factorisation that keeps only its last three rows, for all sizes at once.
    """
    squares, (falls, occams, products) = sizes**2, np.zeros((3, len(sizes)))
    last, products[:], pivot = np.zeros((9, len(sizes))), 1, 1.0
    for i in range(len(right)):
        b0, b1, b2, b3 = bands[i, 0], bands[i, 1], bands[i, 2], bands[i, 3]
        p0, p1, pull = precision[i, 0], precision[i, 1], right[i]
        pivot = p0 - p1 * p1 / pivot
        for k in range(len(sizes)):
            # One, two and three rows back: 1 / D, the solution, and L among those rows.
            d1, d2, d3, y1, y2, y3 = (
                last[0, k],
                last[1, k],
                last[2, k],
                last[3, k],
                last[4, k],
                last[5, k],
            )
            u3 = squares[k] * b3
            u2 = squares[k] * b2 - u3 * last[8, k]
            u1 = squares[k] * b1 + p1 - u2 * last[6, k] - u3 * last[7, k]
            d = max(squares[k] * b0 + p0 - u1 * u1 * d1 - u2 * u2 * d2 - u3 * u3 * d3, 1e-9)
            y = sizes[k] * pull - u1 * d1 * y1 - u2 * d2 * y2 - u3 * d3 * y3
            last[8, k], last[6, k], last[7, k] = last[6, k], u1 * d1, u2 * d2
            last[0, k], last[1, k], last[2, k] = 1 / d, d1, d2
            last[3, k], last[4, k], last[5, k] = y, y1, y2
            falls[k] += y * y / d
            products[k] *= d / pivot
        if i % 8 == 7 or i == len(right) - 1:  # So few factors cannot overflow.
            for k in range(len(sizes)):
                occams[k], products[k] = occams[k] + math.log(products[k]), 1
    return falls - occams


@kernel
def _best_size(
    knots: Integers, bands: Floats, right: Floats, memory: float, least: float
) -> tuple[float, float]:
    """Return the greatest gain, and its size, from a coarse comb above `least` and a fine one."""
    precision, low, high = (
        _precision(knots, memory),
        math.log(least),
        math.log(max(_MOST_SIZE, least)),
    )
    for _ in range(2):
        step = (high - low) / (_SIZES + 1)
        sizes = np.exp(low + step * np.arange(1, _SIZES + 1))
        gains = _gains(bands, precision, right, sizes)
        best = gains.argmax()
        low, high = low + step * best, low + step * (best + 2)
    if not 0 < best < _SIZES - 1:
        return gains[best], sizes[best]
    rise, fall = gains[best] - gains[best - 1], gains[best] - gains[best + 1]
    vertex = (rise - fall) / (rise + fall) / 2
    return gains[best] + (rise - fall) * vertex / 4, sizes[best] * math.exp(step * vertex)


@kernel
def _structure(sums: Floats, weights: Floats) -> float:
    """Return roughly the most that any curve could gain on a series, in chi-squared.

    The series is binned by two again and again. At each binning it is tested for one outlying bin,
    less the log of the number of bins, and for too large a variance of all bins. `sums` are its
    values times its `weights`, and both arrays are overwritten.
    """
    count, best = len(sums), 0.0
    while count > 1:
        chi_squared = 0.0
        for i in range(count):
            square = sums[i] ** 2 / weights[i]
            chi_squared, best = chi_squared + square, max(best, square - 2 * math.log(count))
            sums[i // 2] = sums[i] + i % 2 * sums[i // 2]
            weights[i // 2] = weights[i] + i % 2 * weights[i // 2]
        ratio = max(chi_squared / count, 1.0)
        count, best = (count + 1) // 2, max(best, count * (ratio - 1 - math.log(ratio)))
    return best
