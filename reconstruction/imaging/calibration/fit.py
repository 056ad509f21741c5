"""The fit of one detector's parameters, with the background free."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from reconstruction.imaging.calibration.baseline import Baseline
from reconstruction.imaging.calibration.model import (
    CORRECTION,
    WIDTHS,
    SourceModel,
    has_free_widths,
    parameters_of,
)
from telescope_sim.arrays import Floats
from telescope_sim.observation import Observation

LEAST_SIGNIFICANCE = 10.0
"""A detector that sees the source less clearly than this is left as it is."""

_MOST_ITERATIONS = 25
_SETTLED = 0.05  # A fall in chi squared this small moves no parameter by much of its error.
_STEP = 5e-3  # of a parameter's range: wide enough to average over the kinks of the response
_LIMIT = 3.0  # ranges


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
    """Maximise the likelihood by Gauss-Newton steps; None if the source is not seen."""
    observation, start = model.observation, parameters_of(model.detector)
    counts, source = observation.counts.astype(float), model.counts(start)
    if not source.any():
        return None
    baseline = Baseline.choose(observation, source, _weights(observation, counts.mean()))
    gain, significance = _gain(baseline, counts, source)
    if significance < LEAST_SIGNIFICANCE:
        return None
    start[CORRECTION] *= gain
    ranges = _ranges(start, has_free_widths(model.detector))

    def predict(offsets: Floats) -> Floats:
        return model.counts(start + ranges * offsets)

    offsets: Floats = np.zeros(len(start))
    source = gain * source
    for _ in range(_MOST_ITERATIONS):
        weights = _weights(observation, source + baseline.fit(counts - source))
        baseline = Baseline.choose(observation, source, weights)
        changes = (predict(offsets + step) - source for step in _STEP * np.eye(len(start)))
        slopes = np.array([baseline.residuals(change) for change in changes]) / _STEP
        information = slopes @ slopes.T + np.eye(len(start))
        step = np.linalg.solve(information, slopes @ baseline.residuals(counts - source) - offsets)
        offsets, source, fall = _descend(predict, baseline, counts, offsets, source, step)
        if fall < _SETTLED:
            break

    _, significance = _gain(baseline, counts, source)
    if significance < LEAST_SIGNIFICANCE:
        return None
    lit = baseline.residuals(counts - source)[source > 0]
    chi_squared = float(lit @ lit / max(len(lit) - len(start), 1))
    variances = np.diag(np.linalg.inv(information)) * max(chi_squared, 1)
    values = start + ranges * offsets
    return DetectorFit(values, ranges * np.sqrt(variances), ranges, significance, chi_squared)


def _descend(
    predict: Callable[[Floats], Floats],
    baseline: Baseline,
    counts: Floats,
    offsets: Floats,
    source: Floats,
    step: Floats,
) -> tuple[Floats, Floats, float]:
    """Take as much of a step as helps: the new offsets, their counts, and the fall in cost."""

    def cost(offsets: Floats, source: Floats) -> float:
        return float(np.sum(baseline.residuals(counts - source) ** 2) + offsets @ offsets)

    for share in 0.5 ** np.arange(6):
        moved = np.clip(offsets + share * step, -_LIMIT, _LIMIT)
        predicted = predict(moved)
        if (fall := cost(offsets, source) - cost(moved, predicted)) > 0:
            return moved, predicted, fall
    return offsets, source, 0.0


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
