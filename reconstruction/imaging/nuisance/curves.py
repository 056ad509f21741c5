"""Choosing the simplest curve that describes a noisy light curve.

Steps and flares are described by segments, orbits by a wave, drifts by splines, and noise from one
exposure to the next by a free level for each. Curves compete by chi2 plus a cost for their freedom.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from reconstruction.imaging.likelihood.fit import solve
from reconstruction.imaging.likelihood.kernels import Rows, normal_equations
from reconstruction.imaging.nuisance.evidence import ENTRY_COST
from reconstruction.imaging.nuisance.segments import best_segments
from reconstruction.imaging.nuisance.splines import spline_basis, spline_evidence
from reconstruction.imaging.nuisance.waves import strongest_frequency, wave_basis
from telescope_sim.arrays import Floats
from telescope_sim.compiled import kernel

_SIZES = np.geomspace(2e-4, 5, 20)
_INTERVALS = np.unique(np.round(np.geomspace(1, 1024, 25)).astype(int))
_MOST_FREE_LEVELS = 1200
_MANY_TERMS = 14
_HARMONICS = (1, 2, 4)
_SLOPE_COST = 6.0
# For the many sizes and kinds of curve that are tried.
_SURCHARGE = 4.0
# Segments are as good as free, but a weak prior separates them from the steady level.
SEGMENT_SIZE = 10.0
# While sources are missing they look like noise, which no spline should follow.
_CAUTION = 2.5


@dataclass(frozen=True, eq=False)
class LightCurve:
    """Relative departures from a steady level, with weights of one over their variance.

    At a `temperature` above 1, a curve must gain that many times more to be chosen.
    """

    clock: Floats
    values: Floats
    weights: Floats
    temperature: float = 1.0

    def minus(self, values: Floats | float) -> "LightCurve":
        return replace(self, values=self.values - values)

    @property
    def chi_squared(self) -> float:
        return float(self.weights @ self.values**2)


@dataclass(frozen=True, eq=False)
class Curve:
    """``basis @ coefficients`` with Gaussian priors; `cost` is its price in chi2."""

    basis: sparse.csr_array
    precision: Floats
    cost: float
    name: str

    def __add__(self, other: "Curve") -> "Curve":
        return Curve(
            sparse.hstack([self.basis, other.basis], format="csr"),
            np.concatenate([self.precision, other.precision]),
            self.cost + other.cost,
            f"{self.name} and {other.name}",
        )

    def fit(self, light: LightCurve) -> tuple[Floats, float]:
        """Return the fitted values, and the fall of chi2 plus prior."""
        rows = Rows.of(self.basis)
        matrix, right = normal_equations(rows, light.weights, light.values, len(self.precision))
        coefficients = solve(matrix + np.diag(self.precision), right)
        return rows.times(coefficients), float(coefficients @ right)

    def merit(self, light: LightCurve) -> float:
        return (
            self.fit(light)[1] / light.temperature
            - self.cost
            - _caution(light, self.basis.shape[1])
        )


def choose_curve(light: LightCurve, *, common: bool) -> Curve | None:
    """Return the best curve, or None for a steady one.

    Only the curve that is `common` to several channels can be told from noise if it is white. Any
    other is one of many that are tried, and pays more.
    """
    surcharge = _SURCHARGE * (1 if common else 3)
    weights, caution = light.weights / light.temperature, _caution(light, 1)
    if _structure(light.values, weights, caution) < (ENTRY_COST + surcharge) * 0.8:
        return None
    curves = _curves(light, common)
    priced = (replace(each, cost=each.cost + surcharge) for each in curves if each is not None)
    merits = {curve: curve.merit(light) for curve in priced}
    best = max(merits, key=merits.__getitem__, default=None)
    return best if best is not None and merits[best] > 0 else None


def segment_cost(times: int) -> float:
    """Return the price of one more segment, which may begin at any of so many times."""
    return 2 * float(np.log(times)) + ENTRY_COST


def _caution(light: LightCurve, parameters: int) -> float:
    return _CAUTION * parameters * (1 - 1 / light.temperature)


@kernel
def _structure(values: Floats, weights: Floats, caution: float) -> float:
    """Return roughly the most that any curve can gain, from the light curve binned ever coarser."""
    sums, weights, count, best = values * weights, weights.copy(), len(values), 0.0
    while count > 1:
        chi_squared = 0.0
        for i in range(count):
            square = sums[i] ** 2 / weights[i]
            chi_squared, best = chi_squared + square, max(best, square - 16)
            sums[i // 2] = sums[i] + i % 2 * sums[i // 2]
            weights[i // 2] = weights[i] + i % 2 * weights[i // 2]
        ratio = max(chi_squared / count, 1.0)
        count, best = (count + 1) // 2, max(best, count * (ratio - 1 - np.log(ratio) - caution))
    return best


def _curves(light: LightCurve, common: bool) -> Iterator[Curve | None]:
    """Yield the best curve of each kind, and sums of two kinds if those need many terms."""
    segments, spline = _segments(light), _spline(light)
    yield from (segments, spline, _free_levels(light) if common else None)
    fewest = min((len(each.precision) for each in (segments, spline) if each), default=0)
    if spline is None or fewest < _MANY_TERMS:
        return
    most_cycles = len(spline.precision) / 2
    yield (wave := _wave(light, most_cycles))
    if light.temperature > 2:
        return
    # Steps and flares bias the period, so it is sought again without them.
    rest = light.minus(_robust_fit(wave, light))
    if events := _segments(rest):
        wave = _wave(light.minus(events.fit(rest)[0]), most_cycles)
    yield from _with_details(light, wave, common)
    if wave.merit(light) < spline.merit(light):
        for stiffness in (1, 2, 4, 8):
            if stiff := _spline(light, len(spline.precision) // stiffness):
                yield from _with_details(light, stiff, common)


def _with_details(light: LightCurve, slow: Curve, common: bool) -> Iterator[Curve]:
    """Yield a slow curve with steps and flares, with smaller and quicker changes, and with both."""
    events = _segments(light.minus(_robust_fit(slow, light)))
    for curve in (slow, slow + events) if events else (slow,):
        rest = light.minus(curve.fit(light)[0])
        ripples = _spline(rest), _free_levels(rest) if common and curve is slow else None
        yield from (curve, *(curve + each for each in ripples if each))


def _wave(light: LightCurve, most_cycles: float) -> Curve:
    """Return the best periodic curve. Flares are clipped while its period is sought."""
    values = light.values - np.median(light.values)
    limit = 4 * np.median(np.abs(values))
    tamed = light.clock, values.clip(-limit, limit), light.weights
    frequency = strongest_frequency(*tamed, most_cycles)
    waves = []
    for harmonics in _HARMONICS:
        basis = wave_basis(*tamed, frequency, harmonics)
        precision = np.full(basis.shape[1], SEGMENT_SIZE**-2)
        cost = 2 * segment_cost(len(light.clock)) + 2 * _SLOPE_COST * harmonics
        waves.append(Curve(sparse.csr_array(basis), precision, cost, "a wave"))
    return max(waves, key=lambda wave: wave.merit(light))


def _robust_fit(curve: Curve, light: LightCurve) -> Floats:
    weights = light.weights
    for _ in range(5):
        values = curve.fit(replace(light, weights=weights))[0]
        squares = light.weights * (light.values - values) ** 2
        weights = light.weights / (1 + squares / max(10 * np.median(squares), 4)) ** 2
    return values


def _segments(light: LightCurve) -> Curve | None:
    count = len(light.clock)
    price = segment_cost(count)
    weights = light.weights / light.temperature
    edges, sloping = best_segments(light.clock, light.values, weights, price, _SLOPE_COST)
    if len(sloping) == 1:
        return None
    # A sloping segment may also bend: too stiff a curve would leave false sources.
    lengths = np.diff(edges)
    terms = np.minimum(1 + 2 * sloping, lengths)
    segment = np.repeat(np.arange(len(terms)), lengths)
    start, end = light.clock[edges[:-1]][segment], light.clock[edges[1:] - 1][segment]
    t = (2 * light.clock - start - end) / np.where(end > start, end - start, 1)
    row, degree = np.nonzero(np.arange(3) < terms[segment, None])
    column = (np.cumsum(terms) - terms)[segment[row]] + degree
    basis = sparse.csr_array((t[row] ** degree, (row, column)), (count, terms.sum()))
    cost = price * (len(terms) - 1) + (_SLOPE_COST + 1) * sloping.sum()
    return Curve(basis, np.full(terms.sum(), SEGMENT_SIZE**-2), cost, f"{len(terms)} segments")


def _spline(light: LightCurve, most_intervals: float = np.inf) -> Curve | None:
    weights = light.weights / light.temperature
    best, intervals, size = ENTRY_COST, 0, 0.0
    for trial in _INTERVALS[
        : np.searchsorted(_INTERVALS, min(len(light.clock) / 1.5, most_intervals))
    ]:
        fall, occam = spline_evidence(light.clock, light.values, weights, trial, _SIZES)
        gain = fall - occam - _caution(light, trial + 3)
        if gain.max() > best:
            best, intervals, size = gain.max(), trial, _SIZES[gain.argmax()]
    if not intervals:
        return None
    occam = spline_evidence(light.clock, light.values, light.weights, intervals, np.array([size]))[
        1
    ]
    basis = spline_basis(light.clock, intervals)
    basis = basis[:, np.flatnonzero(light.weights @ basis)]
    name = f"a spline of {basis.shape[1]} terms"
    return Curve(basis, np.full(basis.shape[1], size**-2), occam[0] + ENTRY_COST, name)


def _free_levels(light: LightCurve) -> Curve | None:
    count = len(light.clock)
    if count > _MOST_FREE_LEVELS or light.temperature > 1:
        return None
    spread = 1 + np.outer(_SIZES**2, light.weights)
    occam = np.log(spread).sum(axis=1)
    best = np.argmax((1 - 1 / spread) @ (light.weights * light.values**2) - occam)
    basis, precision = sparse.eye_array(count, format="csr"), np.full(count, _SIZES[best] ** -2)
    return Curve(basis, precision, occam[best] + ENTRY_COST, "a level for each exposure")
