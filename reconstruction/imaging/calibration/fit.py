"""The fit of one detector's parameters, with the background free."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from reconstruction.imaging.calibration.baseline import Baseline
from reconstruction.imaging.calibration.model import (
    CORRECTION,
    WIDTHS,
    SourceModel,
    has_free_widths,
    parameters_of,
)
from telescope_sim.arrays import Floats, Integers
from telescope_sim.observation import Observation

LEAST_SIGNIFICANCE = 10.0
"""A detector that sees the source less clearly than this is left as it is."""

_MOST_ITERATIONS = 25
_SETTLED = 0.05  # A fall in chi squared this small moves no parameter by much of its error.
_STEP = 5e-3  # of a parameter's range: wide enough to average over the kinks of the response
_LIMIT = 3.0  # ranges
_TRIAL_TILTS = np.array([0, -0.5, 0.5, -1, 1])  # of the narrower FWHM
_AIM_AND_GAIN = np.array([0, 1, 2, 8])
_CLEARLY_BETTER = 3.0  # sigma


@dataclass(frozen=True, eq=False)
class DetectorFit:
    """The values of `PARAMETERS` with their errors.

    Attributes
    ----------
    ranges : ndarray
        The widths of the weak priors, which hold whatever the scan does not measure.
    significance : float
        Of the source, in Gaussian sigma.
    chi_squared : float
        For each degree of freedom, in the rows that see the source. The errors include its excess.
    """

    values: Floats
    errors: Floats
    ranges: Floats
    significance: float
    chi_squared: float


def fit_detector(model: SourceModel) -> DetectorFit | None:
    """Maximise the likelihood of one detector's counts; None if it does not see the source."""
    observation, start = model.observation, parameters_of(model.detector)
    counts, source = observation.counts.astype(float), model.counts(start)
    if not source.any():
        return None
    baseline = Baseline.choose(observation, source, _weights(observation, counts.mean()))
    start = _roughly_aimed(model, baseline, start)
    gain, significance = _gain(baseline, counts, model.counts(start))
    if significance < LEAST_SIGNIFICANCE:
        return None
    start[CORRECTION] *= gain
    ranges = _ranges(start, has_free_widths(model.detector))

    # The detector is aimed first, lest its shape bend to make up for a wrong direction.
    point = _Point(model, start, ranges, np.zeros(len(start)), baseline)
    point, _ = _converged(point, _AIM_AND_GAIN)
    point, information = _converged(point, np.arange(len(start)))

    _, significance = _gain(point.baseline, counts, point.source)
    if significance < LEAST_SIGNIFICANCE:
        return None
    lit = point.residuals[point.source > 0]
    chi_squared = float(lit @ lit / max(len(lit) - len(start), 1))
    errors = ranges * np.sqrt(np.diag(np.linalg.inv(information)) * max(chi_squared, 1))
    return DetectorFit(point.values, errors, ranges, significance, chi_squared)


@dataclass(frozen=True, eq=False)
class _Point:
    """A trial of the parameters, as `offsets` from `start` in units of their `ranges`."""

    model: SourceModel
    start: Floats
    ranges: Floats
    offsets: Floats
    baseline: Baseline

    @property
    def values(self) -> Floats:
        return self.start + self.ranges * self.offsets

    @cached_property
    def source(self) -> Floats:
        return self.model.counts(self.values)

    @cached_property
    def residuals(self) -> Floats:
        return self.baseline.residuals(self.model.observation.counts - self.source)

    @property
    def cost(self) -> float:
        """Chi squared, with that of the priors."""
        return float(self.residuals @ self.residuals + self.offsets @ self.offsets)

    def moved(self, which: Integers | int, step: Floats | float) -> "_Point":
        offsets = self.offsets.copy()
        offsets[which] += step
        return replace(self, offsets=offsets)

    def reweighted(self) -> "_Point":
        """The same point, with the weights and the spline that its own model calls for."""
        observation = self.model.observation
        mean = self.source + self.baseline.fit(observation.counts - self.source)
        baseline = Baseline.choose(observation, self.source, _weights(observation, mean))
        return replace(self, baseline=baseline)


def _converged(point: _Point, free: Integers) -> tuple[_Point, Floats]:
    """Gauss-Newton steps in the `free` parameters; the best point, and their Fisher information."""
    for _ in range(_MOST_ITERATIONS):
        point = point.reweighted()
        slopes = np.array([point.residuals - point.moved(i, _STEP).residuals for i in free]) / _STEP
        information = slopes @ slopes.T + np.eye(len(free))
        offsets = point.offsets[free]
        step = np.linalg.solve(information, slopes @ point.residuals - offsets)
        step = np.clip(offsets + step, -_LIMIT, _LIMIT) - offsets
        trials = (point.moved(free, share * step) for share in 0.5 ** np.arange(6))
        before, point = point, next((each for each in trials if each.cost < point.cost), point)
        if before.cost - point.cost < _SETTLED:
            break
    return point, information


def _roughly_aimed(model: SourceModel, baseline: Baseline, start: Floats) -> Floats:
    """`start` with the trial tilts that show the source best, which may be a whole FWHM off."""
    counts, widths = model.observation.counts.astype(float), start[WIDTHS]
    for axis in np.argsort(widths):
        trials = start + np.outer(_TRIAL_TILTS * widths.min(), np.eye(len(start))[axis])
        seen = np.array([_gain(baseline, counts, model.counts(trial))[1] for trial in trials])
        if seen.max() > seen[0] + _CLEARLY_BETTER:
            start = trials[seen.argmax()]
    return start


def _weights(observation: Observation, mean: Floats | float) -> Floats:
    """Inverse variances. Taken from the model, they make the converged fit the Poisson one."""
    if observation.errors is not None:
        return observation.errors**-2.0
    floor = 0.1 * np.clip(observation.counts.mean(), 1e-6, 1)
    return np.ones(len(observation)) / np.maximum(mean, floor)


def _gain(baseline: Baseline, counts: Floats, source: Floats) -> tuple[float, float]:
    """The factor on the source that fits best, and its significance."""
    shape, data = baseline.residuals(source), baseline.residuals(counts)
    norm = max(float(np.linalg.norm(shape)), np.finfo(float).tiny ** 0.25)
    return float(shape @ data) / norm**2, float(shape @ data) / norm


def _ranges(start: Floats, free_widths: bool) -> Floats:
    """How far each parameter might plausibly be from its nominal value."""
    a, b = start[WIDTHS]
    widths = np.minimum(0.2 * start[WIDTHS], (89 - start[WIDTHS]) / (_LIMIT + 1)) * free_widths
    correction = 0.3 * start[-1] * np.array([3 / (a * b) ** 2, 2 / a**2, 2 / b**2, 1])
    return np.array([min(a, b), min(a, b), 3.0, *widths, *correction])
