"""The statistical solutions of sections 2.2 and 3.2: free in every pixel, or of a given form."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator, lsmr

from reconstruction.numerics.checks import Shape, real_array, spread
from reconstruction.numerics.matrices import to_dense
from telescope_sim.arrays import Floats

from .equations import WeightedSystem
from .problem import Problem, Trial, TrialImage
from .reweighting import solve_reweighted
from .solution import Solution

# A singular value decomposition of up to M N min(M, N) operations takes seconds.
_MOST_DIRECT_WORK = 4e9
_MOST_ITERATIONS = 10_000


@dataclass(frozen=True, eq=False, kw_only=True)
class ParametricSolution(Solution):
    """A `Solution` with the `parameters` that describe it, and their `covariance`."""

    parameters: Floats
    covariance: Floats


def least_squares(
    matrix: Any,
    counts: ArrayLike,
    *,
    background: ArrayLike = 0,
    variance: ArrayLike | None = None,
    shape: Shape = None,
) -> Solution:
    """Solve the normal equations 11 without bounds.

    Where many images fit equally well, the one nearest zero is returned.

    Parameters
    ----------
    matrix, counts, background, variance, shape
        As for `gauss_seidel`. ``variance=1`` gives the unweighted equations of the paper.

    Returns
    -------
    Solution
    """
    problem = Problem.checked(
        matrix, counts, background=background, variance=variance, lower=-np.inf, shape=shape
    )
    unseen = problem.unseen()

    def solve(equations: WeightedSystem, _: Floats) -> TrialImage:
        return solve_unbounded(equations)

    estimates = [
        solve_reweighted(problem, trial, solve, iterations=_MOST_ITERATIONS)[0]
        for trial in problem.trials()
    ]
    return problem.solution(estimates, unseen)


def parametric_least_squares(
    matrix: Any,
    counts: ArrayLike,
    model: Callable[[Floats], ArrayLike],
    guess: ArrayLike,
    *,
    background: ArrayLike = 0,
    variance: ArrayLike | None = None,
    shape: Shape = None,
) -> ParametricSolution:
    """Fit an object of known form by minimising chi-squared over its parameters (section 2.2).

    Parameters
    ----------
    matrix, counts, background, variance, shape
        As for `gauss_seidel`.
    model : callable
        Takes an array of parameters and returns the N pixels of the object.
    guess : array_like
        Parameters to start from. They also set the scale of each, so avoid zeros.

    Returns
    -------
    Solution
        With the fitted `parameters` and their `covariance` as further attributes.
    """
    from scipy import optimize

    problem = Problem.checked(
        matrix, counts, background=background, variance=variance, lower=-np.inf, shape=shape
    )
    unseen, first = problem.unseen(), real_array(guess, "guess").ravel()
    scale = np.where(first != 0, np.abs(first), 1)

    def image(scaled: Floats) -> Floats:
        return spread(model(scaled * scale), "the model's image", (1, len(unseen)))[0].copy()

    def deviations(scaled: Floats, equations: WeightedSystem) -> Floats:
        return equations.residual(image(scaled)) * np.sqrt(equations.weights)

    def fit_trial(trial: Trial) -> tuple[TrialImage, optimize.OptimizeResult]:
        fit = optimize.OptimizeResult(x=first / scale)

        def solve(equations: WeightedSystem, _: Floats) -> TrialImage:
            # The search resumes from the last parameters, which an image does not give.
            nonlocal fit
            fit = optimize.least_squares(deviations, fit.x, args=(equations,))
            return TrialImage(image(fit.x), fit.success, fit.njev)

        estimate, _ = solve_reweighted(problem, trial, solve)
        return estimate, fit

    estimates, fits = zip(*map(fit_trial, problem.trials()), strict=True)
    covariances = [np.linalg.pinv(fit.jac.T @ fit.jac) * np.outer(scale, scale) for fit in fits]
    return ParametricSolution(
        **vars(problem.solution(estimates, unseen)),
        parameters=problem.unstack(np.array([fit.x * scale for fit in fits])),
        covariance=problem.unstack(np.array(covariances)),
    )


def solve_unbounded(equations: WeightedSystem, iterations: int = _MOST_ITERATIONS) -> TrialImage:
    """Return the least-squares image, by methods that do not square the condition number."""
    matrix, roots = equations.matrix.with_elements(), np.sqrt(equations.weights)
    if (
        matrix.stored
        and np.prod(matrix.shape, dtype=float) * min(matrix.shape) <= _MOST_DIRECT_WORK
    ):
        design = to_dense(matrix) * roots[:, None]
        return TrialImage(np.linalg.lstsq(design, equations.data * roots)[0], True, 1)
    operator = LinearOperator(
        matrix.shape,
        lambda image: roots * matrix.forward(image),
        lambda counts: matrix.adjoint(roots * counts),
        dtype=float,
    )
    image, _, done, *_ = lsmr(
        operator, equations.data * roots, atol=1e-10, btol=1e-10, conlim=0, maxiter=iterations
    )
    return TrialImage(image, done < iterations, done)
