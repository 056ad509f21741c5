"""The constrained solution of the modulation equations by Gauss-Seidel iteration (section 3)."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from reconstruction.numerics.checks import Shape, require_stopping_rule, require_whole
from telescope_sim.arrays import Floats

from .blocks import minimize_chi_squared
from .equations import WeightedSystem, correlate_repeatedly
from .normalization import normalize_flux
from .problem import Problem, TrialImage
from .reweighting import solve_reweighted
from .solution import Solution
from .sweeps import Sweeper

# The default stopping rule, which reaches the limit to far within the noise of any counts.
_ITERATIONS = 10_000
_TOLERANCE = 1e-9


def gauss_seidel(
    matrix: Any,
    counts: ArrayLike,
    *,
    background: ArrayLike = 0,
    lower: ArrayLike = 0,
    upper: ArrayLike = np.inf,
    variance: ArrayLike | None = None,
    shape: Shape = None,
    start: ArrayLike = 0,
    order: int = 1,
    relaxation: float | None = None,
    divide_by_diagonal: bool = True,
    normalize: bool = False,
    iterations: int = _ITERATIONS,
    tolerance: float = _TOLERANCE,
) -> Solution:
    """Solve the correlated modulation equations within bounds (equations 9 to 13).

    By default this returns the limit of the iteration on the first-order equations: the image
    of least chi-squared within the bounds. It gets there by solving for blocks of pixels at
    once. The paper's sweeps, pixel by pixel, are made instead when the path matters: with a
    `relaxation`, ``tolerance=0``, ``order=0`` or ``divide_by_diagonal=False``.

    Parameters
    ----------
    matrix : array, sparse array or linear operator, shape (M, N)
        Counts in each row per unit of each pixel.
    counts : array_like, shape (M,) or (trials, M)
    background : array_like, scalar or like `counts`
        Counts expected from anything but the object.
    lower, upper : array_like, scalar or one per pixel
        Bounds on the image. They may be negative or infinite.
    variance : array_like, scalar or like `counts`, optional
        Variance of the counts, which may then be negative. By default the counts are Poisson,
        and their variance is the model, but at least one count or their mean if that is less.
        The equations are then solved repeatedly, each time with the variance that the last
        solution predicts, until it settles. Sweeps are made once, with the settled variance.
    shape : tuple of int, optional
        Shape of the image, whose pixels are the columns in C order. Flat by default.
    start : array_like, scalar or one per pixel
    order : int
        The number L of correlation transforms (equation 12). Zero needs a square matrix.
    relaxation : float, optional
        The factor alpha on each step, between 0 and 2. Sweeps use 1 by default.
    divide_by_diagonal : bool
        True for equation 10. False for equation 9, which diverges unless `relaxation` is less
        than two over the largest diagonal element.
    normalize : bool
        Scale the result so that it predicts the total of the counts (section 3.3).
    iterations : int
        The most blocks or sweeps on one set of weights.
    tolerance : float
        Relative precision at which to stop. Zero runs every iteration.

    Returns
    -------
    Solution

    Examples
    --------
    >>> gauss_seidel([[2, 1], [1, 2], [1, 1]], [50, 40, 30]).image.round(6)
    array([20., 10.])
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
    require_stopping_rule(iterations, tolerance)
    _check_method(problem.matrix.shape, order, relaxation)
    by_sweeps = relaxation is not None or tolerance == 0 or order == 0 or not divide_by_diagonal
    # Sweeps need the limit only for its weights, so their stopping rule does not apply to it.
    most, precision = (_ITERATIONS, _TOLERANCE) if by_sweeps else (iterations, tolerance)

    def limit(bounds: tuple[Floats, Floats], system: WeightedSystem, image: Floats) -> TrialImage:
        # Minimising the chi-squared of the equations of order L - 1 solves those of order L.
        equations = correlate_repeatedly(system, order - 1)
        return minimize_chi_squared(equations, image, bounds, iterations=most, tolerance=precision)

    estimates, seen = [], np.zeros(problem.matrix.shape[1], bool)
    for trial, image in zip(problem.trials(), problem.starts(start), strict=True):
        original, bounds = problem.equations(trial), (trial.lower, trial.upper)
        # Sweeps of order zero solve each row for one pixel, whatever its weight.
        if not by_sweeps or (problem.poisson and order > 0):
            estimate, original = solve_reweighted(
                problem, trial, partial(limit, bounds), start=image, iterations=most
            )
        seen |= original.norms > 0
        if by_sweeps:
            estimate = Sweeper(
                correlate_repeatedly(original, order - 1),
                correlated=order > 0,
                relaxation=relaxation or 1.0,
                divide_by_diagonal=divide_by_diagonal,
            ).run(image, bounds, iterations=iterations, tolerance=tolerance)
        if normalize:
            estimate = estimate._replace(image=normalize_flux(original, estimate.image, *bounds))
        estimates.append(estimate)
    return problem.solution(estimates, ~seen)


def _check_method(shape: tuple[int, int], order: int, relaxation: float | None) -> None:
    require_whole(order, "order", 0)
    if order == 0 and shape[0] != shape[1]:
        raise ValueError(f"order=0 needs a square matrix, not {shape}; use order=1")
    if relaxation is not None and not 0 < relaxation < 2:
        raise ValueError(f"relaxation must lie between 0 and 2, not {relaxation!r}")
