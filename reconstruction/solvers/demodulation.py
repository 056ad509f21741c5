"""Direct demodulation (section 4): the diffuse background first, then the object above it."""

import math
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from reconstruction.numerics.checks import Shape, require_choice, require_positive, require_whole
from telescope_sim.arrays import Floats

from .blobs import Blobs
from .correlation import Correlator
from .diffuse import make_continuous, smooth, solve_diffuse, steepest_step
from .equations import WeightedSystem, correlate_repeatedly
from .final_stage import solve_above
from .layout import guess_shape
from .normalization import normalize_flux
from .problem import Problem, Trial
from .separation import Parts, Separator
from .solution import Solution


def direct_demodulation(
    matrix: Any,
    counts: ArrayLike,
    *,
    background: ArrayLike | None = None,
    lower: ArrayLike = 0,
    upper: ArrayLike = np.inf,
    variance: ArrayLike | None = None,
    shape: Shape = None,
    fit_background: bool | None = None,
    least_flux: float | None = None,
    diffuse_size: float | None = None,
    diffuse_rule: Literal["continuity", "smoothing"] = "continuity",
    diffuse_order: int = 1,
    solver: Literal["gauss-seidel", "richardson-lucy"] = "gauss-seidel",
    normalize: bool = True,
    **options: Any,
) -> Solution:
    """Reconstruct discrete sources and diffuse emission together (section 4).

    Apparent sources are subtracted from the counts, the rest is solved for a diffuse background,
    and the full equations are then solved with that background as the lower bound (equation 15).
    Every default comes from the data.

    Parameters
    ----------
    matrix, counts, lower, upper, variance
        As for `gauss_seidel`.
    background : array_like, scalar or like `counts`, optional
        Counts expected from anything but the object. By default they are unknown and the same in
        every row. Zero means that there are none.
    shape : tuple of int, optional
        Shape of the image. By default it is returned flat, and the matrix is left to show
        whether its pixels form a line or a picture.
    fit_background : bool, optional
        Whether to fit a factor on `background`. By default it is fitted only where the data rule
        out the given one, so that a uniform level that could be either goes to the object.
        True sends such a level to the background.
    least_flux : float, optional
        The faintest discrete source to subtract, f_m. By default it follows the noise.
    diffuse_size : float, optional
        The smallest diffuse structure in pixels, n_b. By default the intrinsic resolution.
        Narrower emission breaks into points. It is raised to at least a twentieth of the side of
        a square image, or by default a twelfth.
    diffuse_rule : {"continuity", "smoothing"}
        What keeps the diffuse background smooth. Under continuity (equation 16), neighbours
        differ by at most f_m / n_b if `least_flux` is given, and otherwise by at most the
        steepest slope that the data call for.
    diffuse_order : int
        The order L of the correlated equations for the diffuse background.
    solver : {"gauss-seidel", "richardson-lucy"}
        The iteration of the last stage.
    normalize : bool
        Scale image and background by the one factor that predicts the total of the counts. A
        background that is not to be fitted is returned unscaled. Ignored with a `variance`.
    **options
        For the solver, such as `iterations`, `tolerance`, `order` and `relaxation`.

    Returns
    -------
    Solution
        With `diffuse`, and with the fitted `background`.
    """
    problem = Problem.checked(
        matrix,
        counts,
        background=0 if background is None else background,
        variance=variance,
        lower=lower,
        upper=upper,
        shape=shape,
    )
    require_choice(diffuse_rule, "diffuse_rule", ("continuity", "smoothing"))
    require_choice(solver, "solver", ("gauss-seidel", "richardson-lucy"))
    if solver == "richardson-lucy" and variance is not None:
        raise ValueError("solver='richardson-lucy' takes Poisson counts, so leave out variance")
    require_whole(diffuse_order, "diffuse_order", 1)
    require_positive(least_flux, "least_flux")
    require_positive(diffuse_size, "diffuse_size")
    unseen = problem.unseen()
    layout = guess_shape(problem.matrix) if shape is None else problem.shape
    resolution = _resolution(problem, layout)
    blobs = Blobs(problem.matrix, layout, diffuse_size or resolution, insist=bool(diffuse_size))
    separator = Separator(
        problem.matrix, layout, resolution, blobs, least_flux, fit_background, problem.poisson
    )
    estimates, floors, backgrounds = [], [], []
    for trial in problem.trials():
        pattern = np.ones(len(trial.counts)) if background is None else trial.background
        parts = separator.separate(trial, pattern)
        trial = trial._replace(background=parts.background, weights=parts.weights)
        floor = _diffuse_background(separator, trial, parts, diffuse_rule, diffuse_order)
        estimate = solve_above(problem.matrix, trial, floor, parts.sources, solver, options)
        image, scaled = estimate.image, trial.background
        if normalize and problem.poisson:
            image, scaled = _normalize(problem, trial, image)
        estimates.append(estimate._replace(image=image))
        floors.append(floor)
        backgrounds.append(trial.background if fit_background is False else scaled)
    solution = replace(problem, background=np.array(backgrounds)).solution(estimates, unseen)
    diffuse = np.minimum(np.reshape(floors, solution.image.shape), solution.image)
    return replace(solution, diffuse=diffuse)


def _resolution(problem: Problem, shape: tuple[int, ...]) -> float:
    weights = (problem.weights[0] > 0).astype(float)
    width = Correlator(problem.matrix, weights, exact=False).resolution(shape)
    return max(width, 1.0) if math.isfinite(width) else 1.0


def _diffuse_background(
    separator: Separator, trial: Trial, parts: Parts, rule: str, order: int
) -> Floats:
    """Solve for f_b on the counts that the discrete sources leave, d_b."""
    matrix, shape, size = separator.matrix, separator.shape, separator.blobs.size
    remainder = trial.counts - trial.background - matrix.forward(parts.sources)
    equations = correlate_repeatedly(WeightedSystem(matrix, remainder, trial.weights), order - 1)
    first = parts.diffuse.reshape(shape)
    step = separator.least_flux / size if separator.least_flux else steepest_step(first)

    def impose(image: Floats) -> Floats:
        if rule == "continuity":
            image = make_continuous(image.reshape(shape), step)
        else:
            # Smoothing what is smooth already would flatten it further at every step.
            image = first + smooth(image.reshape(shape) - first, size)
        return image.ravel().clip(trial.lower, trial.upper)

    return solve_diffuse(equations, parts.diffuse, impose)


def _normalize(problem: Problem, trial: Trial, image: Floats) -> tuple[Floats, Floats]:
    """Scale image and background alike; the image alone would bear all the background's noise."""
    predicted = trial.background.sum() + problem.matrix.forward(image).sum()
    background = trial.background * (trial.counts.sum() / predicted if predicted > 0 else 1)
    equations = problem.equations(trial._replace(background=background))
    return normalize_flux(equations, image, trial.lower, trial.upper), background
