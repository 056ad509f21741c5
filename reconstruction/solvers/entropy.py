"""The maximum-entropy solution (section 2.2)."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from reconstruction.numerics.checks import Shape, require, require_whole
from telescope_sim.arrays import Floats

from .blocks import minimize_chi_squared
from .equations import WeightedSystem
from .problem import Problem, Trial, TrialImage
from .reweighting import solve_reweighted
from .solution import Solution

# No pixel may grow beyond this power of e times the flat level, so that trial steps stay finite.
_MOST_GROWTH = 40.0
_MATCH = 1e-3


def maximum_entropy(
    matrix: Any,
    counts: ArrayLike,
    *,
    background: ArrayLike = 0,
    lower: ArrayLike = 0,
    upper: ArrayLike = np.inf,
    variance: ArrayLike | None = None,
    shape: Shape = None,
    iterations: int = 10_000,
) -> Solution:
    """Return the image of greatest entropy among those with chi-squared equal to M.

    The entropy is ``sum(f - f log(f / m))`` of the excess f over `lower`, where m is the flat
    level that fits the counts best. Up to a constant factor and the unit of f, that is the
    paper's. If the flat image has a chi-squared below M, it is the answer. If no image within
    the bounds gets down to M, `converged` is false and the image is the one of greatest entropy
    at ``sqrt(2 M)`` above the least chi-squared.

    Parameters
    ----------
    matrix, counts, background, lower, upper, variance, shape, iterations
        As for `gauss_seidel`, but `lower` must be finite.

    Returns
    -------
    Solution
    """
    problem = Problem.checked(
        matrix,
        counts,
        background=background,
        variance=variance,
        lower=lower,
        upper=upper,
        shape=shape,
    )
    require_whole(iterations, "iterations", 1)
    require(problem.lower > -np.inf, "lower", "must be finite")
    unseen = problem.unseen()

    def solve(trial: Trial, equations: WeightedSystem, _: Floats) -> TrialImage:
        excess = replace(equations, data=equations.residual(trial.lower))
        estimate = _maximize(excess, trial.upper - trial.lower, iterations)
        return estimate._replace(image=estimate.image + trial.lower)

    estimates = [
        solve_reweighted(problem, trial, partial(solve, trial), iterations=iterations)[0]
        for trial in problem.trials()
    ]
    return problem.solution(estimates, unseen)


def _maximize(equations: WeightedSystem, upper: Floats, iterations: int) -> TrialImage:
    chi_squared, rows, zero = equations.chi_squared, equations.rows, np.zeros(len(upper))
    level = _flat_level(equations)
    flat = np.minimum(level, upper)
    if level == 0 or chi_squared(flat) <= rows:
        return TrialImage(flat, chi_squared(flat) <= rows, 0)
    best = minimize_chi_squared(
        equations, zero, (zero, upper), iterations=iterations, tolerance=1e-6
    )
    least = chi_squared(best.image)
    target = rows if least < rows else least + np.sqrt(2 * rows)
    image, done = _solve_dual(equations, level, upper, target, iterations)
    return TrialImage(image, bool(abs(chi_squared(image) / rows - 1) < _MATCH), done)


def _flat_level(equations: WeightedSystem) -> float:
    """Return the best flat image, or its error if that is larger: the level must be positive."""
    counts = equations.matrix.forward(np.ones(equations.matrix.shape[1]))
    length, overlap = equations.length(counts), float(counts @ (equations.weights * equations.data))
    return max(overlap / length, 1) / length if length else 0


def _solve_dual(
    equations: WeightedSystem, level: float, upper: Floats, target: float, iterations: int
) -> tuple[Floats, int]:
    """Find the Lagrange multipliers y of the rows, for which the image is ``m exp(P' y)``.

    They minimise a convex function with no constraint, whose last term holds chi-squared at
    `target` without a search for the weight between entropy and misfit.
    """
    from scipy.optimize import minimize

    matrix, roots = equations.matrix, np.sqrt(equations.weights)
    data, radius = equations.data * roots, np.sqrt(target)
    # In this unit a multiplier of one changes no pixel by more than a factor of e.
    unit = 1 / equations.norms.max()
    with np.errstate(divide="ignore"):
        ceiling = np.minimum(np.log(upper / level), _MOST_GROWTH).clip(-700)

    def exponent(multipliers: Floats) -> Floats:
        return unit * matrix.adjoint(roots * multipliers)

    def dual(multipliers: Floats) -> tuple[float, Floats]:
        free = exponent(multipliers)
        held = np.minimum(free, ceiling)
        image, size = level * np.exp(held), np.linalg.norm(multipliers)
        value = image @ (1 + free - held) / unit - multipliers @ data + radius * size
        return value, roots * matrix.forward(image) - data + radius * multipliers / size

    misfit = equations.residual(np.minimum(level, upper)) * roots
    options = {"maxiter": iterations, "maxfun": np.inf, "ftol": 0, "gtol": 1e-4, "maxcor": 20}
    first = 1e-3 * misfit / np.linalg.norm(misfit)
    found = minimize(dual, first, method="L-BFGS-B", jac=True, options=options)
    return level * np.exp(np.minimum(exponent(found.x), ceiling)), found.nit
