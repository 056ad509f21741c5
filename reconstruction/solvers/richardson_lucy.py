"""The constrained solution of the modulation equations by Richardson-Lucy iteration."""

from collections.abc import Callable
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from reconstruction.numerics.checks import Shape, finite_sums, require, require_stopping_rule
from reconstruction.numerics.matrices import ROUNDING, Matrix
from telescope_sim.arrays import Floats
from telescope_sim.compiled import WORK_PER_THREAD, in_threads

from .normalization import normalize_flux
from .problem import Problem, Trial, TrialImage
from .single_precision import PackedProblem
from .solution import Solution

_ITERATIONS_PER_CHECK = 50


def richardson_lucy(
    matrix: Any,
    counts: ArrayLike,
    *,
    background: ArrayLike = 0,
    lower: ArrayLike = 0,
    upper: ArrayLike = np.inf,
    shape: Shape = None,
    start: ArrayLike | None = None,
    normalize: bool = False,
    iterations: int = 10_000,
    tolerance: float = 1e-6,
) -> Solution:
    """Raise the Poisson likelihood by equation 14, within the bounds of equation 13.

    Large stored matrices are iterated in single precision, which agrees with double precision
    to about 1e-5 of the peak after 1,000 iterations. A batch is several times faster per trial.

    Parameters
    ----------
    matrix : array, sparse array or linear operator, shape (M, N)
        Counts in each row per unit of each pixel. No element may be negative.
    counts : array_like, shape (M,) or (trials, M)
    background : array_like, scalar or like `counts`
        Counts expected from anything but the object.
    lower, upper : array_like, scalar or one per pixel
        Bounds on the image. Where `lower` is negative, the iteration is on the excess over it.
    shape : tuple of int, optional
        Shape of the image, whose pixels are the columns in C order. Flat by default.
    start : array_like, scalar or one per pixel, optional
        By default, the flat image that accounts for the counts above the background.
        A pixel that starts at zero stays there.
    normalize : bool
        Scale the result so that it predicts the total of the counts (section 3.3).
    iterations : int
        The most iterations.
    tolerance : float
        Stop when an iteration moves less than this fraction of the object's counts.
        Zero runs every iteration.

    Returns
    -------
    Solution

    Examples
    --------
    >>> richardson_lucy([[2, 1], [1, 2], [1, 1]], [50, 40, 30]).image.round(2)
    array([20., 10.])
    """
    problem = Problem.checked(
        matrix, counts, background=background, lower=lower, upper=upper, shape=shape
    )
    require_stopping_rule(iterations, tolerance)
    require(problem.background >= 0, "background", "is negative")
    require(problem.lower > -np.inf, "lower", "must be finite; gauss_seidel needs no bound")
    problem = replace(problem, matrix=problem.matrix.with_elements())
    sensitivity = column_sums(problem.matrix)
    offset = np.minimum(problem.lower, 0)
    shifted = _shift(problem, offset)
    images = shifted.starts(
        _flat_start(shifted, sensitivity) if start is None else problem.starts(start) - offset
    )
    estimates = _iterate(shifted, sensitivity, images, iterations, tolerance)
    for index, trial in enumerate(problem.trials()):
        image = np.clip(estimates[index].image + offset[index], trial.lower, trial.upper)
        if normalize:
            equations = problem.equations(trial)
            image = normalize_flux(equations, image, trial.lower, trial.upper)
        estimates[index] = estimates[index]._replace(image=image)
    return problem.solution(estimates, sensitivity == 0)


def richardson_lucy_step(
    matrix: Matrix, counts: Floats, background: Floats, sensitivity: Floats, image: Floats
) -> Floats:
    """Return the next image by equation 14. Rows and pixels that predict nothing are passed by."""
    model = matrix.forward(image) + background
    ratio = np.divide(counts, model, out=np.zeros(len(model)), where=model > 1e-200 * counts)
    return image * matrix.adjoint(ratio) / np.where(sensitivity > 0, sensitivity, np.inf)


def column_sums(matrix: Matrix) -> Floats:
    """Return the counts that a unit of each pixel gives in all, refusing negative elements."""
    sums = finite_sums(matrix.adjoint(np.ones(matrix.shape[0])))
    elements = matrix.source.data if sparse.issparse(matrix.source) else matrix.source
    if (elements if matrix.stored else sums).min(initial=0) < -ROUNDING * sums.max():
        raise ValueError("matrix has negative elements, which counts cannot; use gauss_seidel")
    return np.where(sums > (0 if matrix.stored else ROUNDING * sums.max()), sums, 0)


def _shift(problem: Problem, offset: Floats) -> Problem:
    """Return the problem for the excess over `offset`, with the counts this adds."""
    if not offset.any():
        return problem
    counts = problem.counts - np.array([problem.matrix.forward(image) for image in offset])
    return replace(
        problem, counts=counts, lower=problem.lower - offset, upper=problem.upper - offset
    )


def _flat_start(problem: Problem, sensitivity: Floats) -> Floats:
    total = problem.counts.sum(axis=1)
    # A faint source can hide in a total below the background, and zero would never grow.
    net = np.maximum(total - problem.background.sum(axis=1), np.minimum(np.sqrt(total), total))
    return np.broadcast_to(net[:, None] / (sensitivity.sum() or 1), problem.lower.shape)


def _iterate(
    problem: Problem, sensitivity: Floats, starts: Floats, iterations: int, tolerance: float
) -> list[TrialImage]:
    matrix, packed = problem.matrix, PackedProblem.of(problem, sensitivity)
    if packed is None:
        return [
            _converge(
                _stepper(matrix, trial, sensitivity, start),
                start,
                sensitivity,
                iterations,
                tolerance,
            )
            for trial, start in zip(problem.trials(), starts, strict=True)
        ]

    def solve(trials: slice) -> TrialImage:
        advance = packed.stepper(trials, starts[trials])
        return _converge(advance, starts[trials], sensitivity, iterations, tolerance)

    def solve_share(part: int, parts: int) -> list[TrialImage]:
        return list(
            map(solve, groups[part * len(groups) // parts : (part + 1) * len(groups) // parts])
        )

    groups = packed.groups()
    solved = chain.from_iterable(in_threads(solve_share, len(groups) * WORK_PER_THREAD))
    return [group._replace(image=image) for group in solved for image in group.image]


def _stepper(
    matrix: Matrix, trial: Trial, sensitivity: Floats, image: Floats
) -> Callable[[int], Floats]:
    def advance(steps: int) -> Floats:
        nonlocal image
        for _ in range(steps):
            image = richardson_lucy_step(matrix, trial.counts, trial.background, sensitivity, image)
            image = image.clip(trial.lower, trial.upper)
        return image

    return advance


def _converge(
    advance: Callable[[int], Floats],
    image: Floats,
    sensitivity: Floats,
    iterations: int,
    tolerance: float,
) -> TrialImage:
    # Even with nothing to check, coming back from the kernel lets an interrupt through.
    stride = _ITERATIONS_PER_CHECK * (1 if tolerance else 5)
    for done in range(0, iterations, stride):
        steps = min(stride, iterations - done)
        before, image = image, advance(steps)
        moved = np.abs(image - before) @ sensitivity
        if tolerance and np.all(moved <= steps * tolerance * (image @ sensitivity)):
            return TrialImage(image, True, done + steps)
    return TrialImage(image, False, iterations)
