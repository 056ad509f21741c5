"""The last stage of direct demodulation: the full equations above the diffuse background."""

import math
from typing import Any

import numpy as np

from reconstruction.numerics.matrices import Matrix
from telescope_sim.arrays import Floats

from .equations import WeightedSystem
from .gauss_seidel import gauss_seidel
from .problem import Trial, TrialImage
from .richardson_lucy import richardson_lucy

# Richardson-Lucy cannot raise a pixel from zero, so all start with this part of the mean.
_SEED_LEVEL = 0.05
# Counts whose chi-squared is below this per row are too quiet to have noise.
_NOISELESS = 0.1
# Images that differ by less than this part of the peak are the same.
_PRECISION = 1e-6


def solve_above(
    matrix: Matrix,
    trial: Trial,
    diffuse: Floats,
    sources: Floats,
    solver: str,
    options: dict[str, Any],
) -> TrialImage:
    """Solve with `diffuse` as the lower bound (equation 15), unless the data refute that bound.

    They do if the object dips well below its smooth part, at a sharp edge or an absorption line;
    or if they have no noise and determine the object. Then only the caller's bounds hold.
    """
    equations = WeightedSystem(matrix, trial.counts - trial.background, trial.weights)
    rows = equations.rows

    def solve(lower: Floats, start: Floats) -> tuple[TrialImage, float]:
        estimate = _solve(matrix, trial._replace(lower=lower), start, solver, options)
        return estimate, equations.chi_squared(estimate.image)

    above, misfit = solve(diffuse, diffuse + sources)
    refuted = misfit > _most_by_chance(rows)
    like_noise = not refuted and misfit > _NOISELESS * rows
    if np.array_equal(diffuse, trial.lower) or (like_noise and _counted(trial.counts)):
        return above
    plain, least = solve(trial.lower, np.clip(0, trial.lower, trial.upper) + sources)
    precision = _PRECISION * np.abs(plain.image).max()
    freedom = min(rows, int(np.sum(plain.image > trial.lower + precision)))
    if refuted:
        return plain if misfit - least > _most_by_chance(freedom) else above
    # Noise too is fitted exactly, but only by as many free pixels as there are rows.
    if least >= _PRECISION**2 * misfit or (like_noise and freedom == rows):
        return above
    other, _ = solve(trial.lower, above.image)
    return plain if np.abs(other.image - plain.image).max() <= precision else above


def _counted(counts: Floats) -> bool:
    """Return whether `counts` are whole numbers, as expected counts without noise are not."""
    return np.array_equal(counts, np.rint(counts))


def _most_by_chance(freedom: int) -> float:
    """Return five standard deviations above the mean of a chi-squared distribution."""
    return freedom + 5 * math.sqrt(2 * freedom)


def _solve(
    matrix: Matrix, trial: Trial, start: Floats, solver: str, options: dict[str, Any]
) -> TrialImage:
    given: dict[str, Any] = {
        "background": trial.background,
        "lower": trial.lower,
        "upper": trial.upper,
    }
    if solver == "gauss-seidel":
        with np.errstate(divide="ignore"):
            given |= {"start": start, "variance": 1 / trial.weights}
        solution = gauss_seidel(matrix, trial.counts, **given | options)
    else:
        if start.any():
            given["start"] = start + _SEED_LEVEL * np.abs(start).mean()
        solution = richardson_lucy(matrix, trial.counts, **given | options)
    return TrialImage(solution.image, solution.converged, solution.iterations)
