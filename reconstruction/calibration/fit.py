"""The fit of one detector's parameters, as a part of the same model that imaging uses."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from reconstruction import constants
from reconstruction.calibration.free_form import FreeForm, free_forms, tabulated
from reconstruction.calibration.model import (
    CORRECTION,
    WIDTHS,
    SourceModel,
    has_free_widths,
    parameters_of,
)
from reconstruction.calibration.part import PRIOR_ROWS, Calibrator
from reconstruction.calibration.profiles import ChiSquared
from reconstruction.detection.moves.background import vary_background
from reconstruction.detection.search import Search
from reconstruction.detection.state import Proposal, State
from reconstruction.model.background import Drift, steady_model
from reconstruction.model.data import Data
from reconstruction.model.fit import Fit, refine
from reconstruction.model.layout import Layout
from reconstruction.model.part import Prior
from reconstruction.model.scatter import Scatter
from reconstruction.numerics.blas import one_blas_thread
from reconstruction.numerics.sparse import Entries
from telescope_sim.arrays import Floats
from telescope_sim.instrument.collimator import ResponseTable

_AIM_AND_GAIN = np.array([1, 1, 1, 0, 0, 0, 0, 0, 1])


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
    response : ResponseTable or None
        The whole transmission over the gain, if it has a free-form correction.
    """

    values: Floats
    errors: Floats
    ranges: Floats
    significance: float
    chi_squared: float
    response: ResponseTable | None


@one_blas_thread()
def fit_detector(source: SourceModel, *, free_form: bool) -> DetectorFit | None:
    """Maximise the likelihood of one detector's counts; None if it does not see the source."""
    data = Data.of(source.observation, Layout.of(source.observation))
    blank = Fit.of(data, steady_model(data))
    start, significance = _roughly_aimed(source, blank)
    if significance < constants.LEAST_CALIBRATOR_SIGMA:
        return None
    ranges, count = _ranges(start, has_free_widths(source.detector)), len(start)
    part = Calibrator(values=np.zeros(count), source=source, start=start, ranges=ranges)
    prior = Prior(Entries.of(PRIOR_ROWS), count, 2 * np.linalg.slogdet(PRIOR_ROWS)[1])
    part = replace(part, prior=prior, sizes=(1, 1), price=0)

    def searched(fit: Fit) -> Fit:
        moves = [vary_background, _add_free_form] if free_form else [vary_background]
        return Search(moves, []).run(State(_with_flicker(fit) if free_form else fit))[0].fit

    def freed(fit: Fit) -> Fit:
        levels, held, *others = fit.model.parts
        parts = levels, replace(part, values=held.values), *others
        return refine(data, replace(fit.model, parts=parts))

    # The detector is aimed first, lest its shape bend to make up for a wrong direction.
    aimed = refine(data, blank.model.with_parts(replace(part, ranges=ranges * _AIM_AND_GAIN)))
    # Widths fitted first stretch to cover a side lobe; splines fitted first hide a wrong width.
    starts = [aimed, searched(aimed)] if free_form else [aimed]
    found = min((searched(freed(each)) for each in starts), key=lambda fit: fit.cost)
    fit = _polished(refine(data, found.model.loosened(Drift)))

    (part,), shapes = fit.model.parts_of(Calibrator), fit.model.parts_of(FreeForm)
    counts = fit.counts_of(part, *shapes)
    without = Fit.of(replace(data, variance=fit.variance), fit.model.without_parts(part, *shapes))
    if (significance := without.amplitude_of(counts)[1]) < constants.LEAST_CALIBRATOR_SIGMA:
        return None
    used = count + sum(fit.effective_parameters[fit.model.parts.index(each)] for each in shapes)
    lit = fit.counts_of(part) > 0
    squares = fit.residuals[lit] ** 2 / max(lit.sum() - used, 1)
    chi_squared = float(squares @ (1 / fit.variance[lit]))
    errors = ChiSquared.of(fit, excess=max(float(squares @ fit.weights[lit]), 1)).errors()
    response = tabulated(source, part.parameters, shapes) if shapes else None
    return DetectorFit(part.parameters, errors, ranges, significance, chi_squared, response)


def _polished(fit: Fit) -> Fit:
    """Return the fit at the bottom of the valley in which `refine` may have stalled."""
    (part,) = fit.model.parts_of(Calibrator)
    best = replace(part, values=ChiSquared.of(fit).minimum(part.values).values)
    parts = tuple(best if each is part else each for each in fit.model.parts)
    return refine(fit.data, replace(fit.model, parts=parts), constants.FINAL_TOLERANCE)


def _with_flicker(fit: Fit) -> Fit:
    """Return the fit with the scatter that its residuals show, lest a spline follow that."""
    source = fit.mean - fit.background
    causes = np.array([fit.variance, source**2]) * fit.data.live
    possible = Scatter(causes / fit.variance, np.zeros(len(causes)))
    scatter = possible.refitted(fit.data, fit.residuals, fit.variance, fit.freedom)
    return refine(fit.data, replace(fit.model, scatter=scatter))


def _add_free_form(state: State) -> Iterator[Proposal]:
    """Add a spline to the transmission, of the scales not yet in use that promise most."""
    used = [each.scales.tolist() for each in state.fit.model.parts_of(FreeForm)]
    (part,) = state.fit.model.parts_of(Calibrator)
    splines = free_forms(part.source, part.parameters, state.fit.data)
    proposals = (state.adding(each) for each in splines if each.scales.tolist() not in used)
    yield from sorted(proposals, key=lambda each: each.promise)[-1:]


def _roughly_aimed(source: SourceModel, blank: Fit) -> tuple[Floats, float]:
    """Return the tilts, which may be a whole FWHM off, and the gain that show the source best."""

    def gain_and_sigma(values: Floats) -> tuple[float, float]:
        return blank.amplitude_of(blank.data.layout.sum(source.counts(values)))

    start = parameters_of(source.detector)
    for axis in np.argsort(widths := start[WIDTHS]):
        tilts = widths.min() * np.array([0, -0.5, 0.5, -1, 1])
        trials = start + np.outer(tilts, np.eye(len(start))[axis])
        seen = np.array([gain_and_sigma(trial)[1] for trial in trials])
        if seen.max() > seen[0] + constants.CHANCE_SIGMA:
            start = trials[seen.argmax()]
    gain, sigma = gain_and_sigma(start)
    start[CORRECTION] *= gain
    return start, sigma


def _ranges(start: Floats, free_widths: bool) -> Floats:
    """Return how far each parameter might plausibly be from its nominal value."""
    a, b = start[WIDTHS]
    room = (89 - start[WIDTHS]) / (constants.CHANCE_SIGMA + 1)
    widths = np.minimum(0.2 * start[WIDTHS], room) * free_widths
    correction = 0.3 * start[-1] * np.array([3 / (a * b) ** 2, 2 / a**2, 2 / b**2, 1])
    return np.array([min(a, b), min(a, b), 3.0, *widths, *correction])
