"""The limit of constrained Gauss-Seidel iteration, reached without waiting for the sweeps.

On the correlated equations, Gauss-Seidel lowers chi-squared one pixel at a time, and crawls when
neighbouring pixels look alike. Its limit is the least chi-squared within the bounds. Here each
iteration solves exactly for a block: the pixels off their bounds, and those pulled hardest away.
"""

import math
from dataclasses import replace

import numpy as np

from reconstruction.numerics.active_set import solve_block
from reconstruction.numerics.matrices import to_dense
from telescope_sim.arrays import Booleans, Floats, Integers

from .equations import WeightedSystem
from .least_squares import solve_unbounded
from .problem import TrialImage

_NEWCOMERS = 64
# A block costs the cube of its size; past this one, gradient steps are quicker.
_MOST_FREE_PIXELS = 1500
# Rounding leaves a misfit of about this fraction of the data.
_ROUNDING = 1e-15
# In ill-conditioned correlated equations it can leave this much.
_SQUARED_ROUNDING = 1e-6
# NNLS does M N min(M, N) operations; this many take a fraction of a second.
_MOST_NNLS_WORK = 2e8


def minimize_chi_squared(
    equations: WeightedSystem,
    start: Floats,
    bounds: tuple[Floats, Floats],
    *,
    iterations: int,
    tolerance: float,
) -> TrialImage:
    """Return the image of least chi-squared within `bounds`, searching from `start`."""
    if iterations and np.isinf(bounds).all():
        step = solve_unbounded(replace(equations, data=equations.residual(start)), iterations)
        return step._replace(image=start + step.image)
    estimate = TrialImage(start, False, 0)
    if equations.matrix.has_columns:
        estimate = _solve_by_blocks(equations, start, bounds, iterations, tolerance)
    if estimate.converged and np.array_equal(start, bounds[0]):
        return estimate._replace(image=_sharpen(equations, estimate.image, bounds))
    if estimate.converged or estimate.iterations == iterations:
        return estimate
    rest = _descend(equations, estimate.image, bounds, iterations - estimate.iterations, tolerance)
    return rest._replace(iterations=estimate.iterations + rest.iterations)


def _solve_by_blocks(
    equations: WeightedSystem,
    start: Floats,
    bounds: tuple[Floats, Floats],
    iterations: int,
    tolerance: float,
) -> TrialImage:
    matrix, weights, (lower, upper) = equations.matrix, equations.weights, bounds
    image, free = start.copy(), np.zeros(len(start), bool)
    scale = _reciprocal(equations.norms)
    residual = equations.residual(image)
    misfit, floor = equations.length(residual), _ROUNDING * equations.length(equations.data)
    for done in range(iterations):
        gradient = matrix.adjoint(weights * residual)
        pull = np.abs(gradient) * scale * np.where(gradient > 0, image < upper, image > lower)
        threshold = tolerance * misfit
        if pull.max() <= threshold or misfit <= floor:
            return TrialImage(image, True, done + 1)
        if np.count_nonzero(free) > _MOST_FREE_PIXELS:
            return TrialImage(image, False, done)
        block = _choose_block(pull, free, threshold)
        columns, gram = matrix.block(block, weights)
        before = image[block]
        image[block], free[block] = solve_block(
            gram, gradient[block], before, (lower[block], upper[block]), free[block], threshold
        )
        residual -= columns @ (image[block] - before)
        previous, misfit = misfit, equations.length(residual)
        if misfit >= previous:
            # Only rounding can keep an exact solution of the block from being a better one.
            image[block] = before
            return TrialImage(image, True, done + 1)
    return TrialImage(image, False, iterations)


def _sharpen(equations: WeightedSystem, image: Floats, bounds: tuple[Floats, Floats]) -> Floats:
    """Return `image`, or a better one if only rounding kept it from fitting exactly.

    The correlated equations square the condition number, which limits what they recover from
    data without noise. SciPy's NNLS, which also searches from the lower bound, is slower but
    works on the matrix itself.
    """
    matrix, (lower, upper) = equations.matrix, bounds
    if not matrix.stored or math.prod(matrix.shape) * min(matrix.shape) > _MOST_NNLS_WORK:
        return image
    misfit, size = equations.length(equations.residual(image)), equations.length(equations.data)
    if not 100 * _ROUNDING * size < misfit < _SQUARED_ROUNDING * size:
        return image

    from scipy.optimize import nnls

    roots, scale = np.sqrt(equations.weights), _reciprocal(equations.norms)
    design = to_dense(matrix) * roots[:, None] * scale
    try:
        excess, _ = nnls(design, equations.residual(lower) * roots, maxiter=100 * len(image))
    except RuntimeError:  # It ran out of iterations.
        return image
    return min(image, np.minimum(lower + excess * scale, upper), key=equations.chi_squared)


def _choose_block(pull: Floats, free: Booleans, threshold: float) -> Integers:
    """Return the free pixels and the most promising others, in order."""
    pull = np.where(free, 0, pull)
    # Neighbours would mostly do the same work, so the peaks of the pull go first.
    peaks = np.ones(len(pull), bool)
    peaks[1:] &= pull[1:] >= pull[:-1]
    peaks[:-1] &= pull[:-1] > pull[1:]
    pulled = np.flatnonzero(pull > threshold)
    room = max(_NEWCOMERS, int(free.sum()) // 2)
    if len(pulled) > room:
        merit = pull[pulled] + peaks[pulled] * pull.max()
        pulled = pulled[np.argpartition(merit, -room)[-room:]]
    chosen = free.copy()
    chosen[pulled] = True
    return np.flatnonzero(chosen)


def _descend(
    equations: WeightedSystem,
    start: Floats,
    bounds: tuple[Floats, Floats],
    iterations: int,
    tolerance: float,
) -> TrialImage:
    """Reach the same minimum by L-BFGS-B, which needs only products with the matrix."""
    from scipy.optimize import Bounds, minimize

    # L-BFGS-B judges progress against the larger of the objective and one. In this unit, one
    # is a misfit so small that data without noise are still fitted closely.
    unit = 1e-6 * max(equations.length(equations.data), equations.length(equations.residual(start)))
    if unit == 0:
        return TrialImage(start, True, 1)
    scale = unit * _reciprocal(equations.norms)

    def chi_squared(shift: Floats) -> tuple[float, Floats]:
        residual = equations.residual(start + scale * shift)
        weighted = equations.weights * residual / unit**2
        return float(residual @ weighted), -2 * scale * equations.matrix.adjoint(weighted)

    room = Bounds(*((bound - start) / np.where(scale > 0, scale, 1) for bound in bounds))
    shift, done, best = np.zeros(len(start)), 0, np.inf
    # One short step ends a run, however far the minimum is; a fresh run tells whether it was near.
    while done < iterations:
        options = {"maxiter": iterations - done, "maxfun": np.inf, "ftol": tolerance, "gtol": 0}
        run = minimize(
            chi_squared, shift, method="L-BFGS-B", jac=True, bounds=room, options=options
        )
        shift, done = run.x, done + max(run.nit, 1)
        if best - run.fun <= tolerance * max(run.nit, 1) * max(run.fun, 1):
            break
        best = run.fun
    return TrialImage(np.clip(start + scale * shift, *bounds), done < iterations, done)


def _reciprocal(norms: Floats) -> Floats:
    return np.divide(1, norms, out=np.zeros_like(norms), where=norms > 0)
