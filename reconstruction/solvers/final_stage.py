"""The last stage of direct demodulation: the full equations above the diffuse background."""

import math
from typing import Any

import numpy as np

from .compiled import Floats
from .equations import Equations
from .gauss_seidel import gauss_seidel
from .matrices import Matrix
from .problem import Estimate, Trial
from .richardson_lucy import richardson_lucy

# Richardson-Lucy cannot raise a pixel from zero, so all start with this part of the mean.
_SEED_LEVEL = 0.05
# Counts whose chi-squared is below this per row are too quiet to have noise.
_NOISELESS = 0.1


def solve_above(
    matrix: Matrix,
    trial: Trial,
    diffuse: Floats,
    sources: Floats,
    solver: str,
    options: dict[str, Any],
) -> Estimate:
    """Solve with `diffuse` as the lower bound (equation 15), unless the data refute that bound.

    They do if the object dips well below its smooth part, at a sharp edge or an absorption line;
    or if they have no noise and determine the object. Then only the caller's bounds hold.
    """
    equations = Equations(matrix, trial.counts - trial.background, trial.weights)
    rows = equations.rows

    def solve(lower: Floats, start: Floats) -> tuple[Estimate, float]:
        estimate = _solve(matrix, trial._replace(lower=lower), start, solver, options)
        return estimate, equations.chi_squared(estimate.image)

    above, misfit = solve(diffuse, diffuse + sources)
    if _NOISELESS * rows < misfit < _most_by_chance(rows) or np.array_equal(diffuse, trial.lower):
        return above
    plain, least = solve(trial.lower, np.clip(0, trial.lower, trial.upper) + sources)
    if misfit > rows:
        freedom = min(rows, int(np.sum(plain.image > trial.lower)))
        return plain if misfit - least > _most_by_chance(freedom) else above
    if least >= 1e-12 * misfit:
        return above
    other, _ = solve(trial.lower, above.image)
    unique = np.abs(other.image - plain.image).max() <= 1e-6 * np.abs(plain.image).max()
    return plain if unique else above


def _most_by_chance(freedom: int) -> float:
    """Return five standard deviations above the mean of a chi-squared distribution."""
    return freedom + 5 * math.sqrt(2 * freedom)


def _solve(
    matrix: Matrix, trial: Trial, start: Floats, solver: str, options: dict[str, Any]
) -> Estimate:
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
    return Estimate(solution.image, solution.converged, solution.iterations)
