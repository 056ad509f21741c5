"""Scatter beyond the stated errors, which is allowed for by giving rows less weight.

The variance of a row is taken as

    excess * variance + (flicker * S)**2 + (jitter * slope of S)**2 + (rounding * bend of S)**2

where S is the counts of the sources. The terms stand for noisy detectors, for sources that change
from row to row, for pointing errors, and for a response whose ridges and edges are not as stated.
"""

from dataclasses import replace

import numpy as np

from reconstruction.imaging.likelihood.data import Scatter
from reconstruction.imaging.likelihood.fit import Fit
from reconstruction.imaging.nuisance.evidence import Proposal, repriced
from telescope_sim.arrays import Floats
from telescope_sim.modulation.geometry import normalized

# For each term: the significance from which it is believed, and its cost.
_SIGNIFICANCES, _COSTS = np.array([2.5, 4.0, 4.0, 4.0]), np.array([2.0, 10.0, 10.0, 10.0])
# Slopes are taken over this many beams, so that rows just beyond an edge have one too.
_SLOPE_STEP = 0.08
_MOST_SOURCES = 30


def propose_scatter(fit: Fit, needed: float, *, from_sources: bool) -> Proposal | None:
    """Propose the scatter that the residuals show, if it lowers the objective by `needed`."""
    squares = fit.residuals**2 / fit.variance
    # No widening can gain more than one that suits each row by itself.
    most = fit.chi_squared - squares.clip(max=1).sum()
    if not fit.data.scatter.cost and most - np.log(squares.clip(1)).sum() < needed:
        return None
    if not fit.data.scatter.cost and not _any_excess(fit, squares):
        return None
    causes = np.ones((1, len(squares)))
    if from_sources and fit.brightest > 0:
        causes = np.array([causes[0], fit.sky_counts**2, *_slopes_and_bends(fit)])
        causes[1:] /= fit.variance
    # The square of a Poisson residual scatters the more, the fewer the counts.
    noise = 2 + (1 / fit.variance if fit.data.variance is None else np.zeros(len(squares)))
    sizes = np.zeros(len(_COSTS))
    sizes[: len(causes)] = _believable_sizes(causes, squares * len(squares) / fit.freedom, noise)
    if not sizes.any() and not fit.data.scatter.cost:
        return None

    inflation = 1 + sizes[: len(causes)] @ causes
    cost = float(np.log(inflation).sum() + _COSTS @ (sizes > 0))
    scatter = Scatter(inflation, cost, float(1 + sizes[0]), *np.sqrt(sizes[1:3]).tolist())
    widened = repriced(replace(fit, data=replace(fit.data, scatter=scatter)), fit)
    gains = widened.objective < fit.objective - needed
    return Proposal(widened.model, widened.objective, scatter) if gains else None


def _any_excess(fit: Fit, squares: Floats) -> bool:
    """Say cheaply whether all rows, or those lit by sources, scatter too much or have outliers."""
    lit = fit.sky_counts**2 / fit.variance
    weights = np.array([np.ones(len(lit)), lit, lit > 1])
    outlier = 2 * np.log(len(squares)) + 7
    excess = weights @ (squares * len(squares) / fit.freedom - 1)
    return bool(
        (excess > 2 * np.sqrt(2 * (weights**2).sum(axis=1))).any() or squares.max() > outlier
    )


def _slopes_and_bends(fit: Fit) -> tuple[Floats, Floats]:
    """Return the squared change of each row's counts per radian, and their second difference."""
    data, step = fit.data, _SLOPE_STEP * fit.data.beam
    slopes, bends = np.zeros((2, len(data)))
    brightest = np.argsort(-fit.brightness)[:_MOST_SOURCES]
    for i in brightest[fit.brightness[brightest] > 0.01 * fit.brightest]:
        tangents = fit.components.tangents[:, i]
        offsets = step * np.concatenate([np.zeros((1, 3)), tangents, -tangents])
        columns = data.response.columns(normalized(fit.components.directions[i] + offsets))
        rows = np.unique(columns.indices)
        counts = columns[rows].toarray() * fit.components.flux[i, data.group[rows], None]
        changes = counts[:, 1:] - counts[:, :1]
        slopes[rows] += (changes**2).sum(axis=1) / (2 * step**2)
        bends[rows] += ((changes[:, :2] + changes[:, 2:]) ** 2).sum(axis=1)
    return slopes, bends


def _believable_sizes(causes: Floats, squares: Floats, noise: Floats) -> Floats:
    """Fit ``squares = 1 + sizes @ causes``, dropping the least significant cause in turn."""
    sizes, kept = np.zeros(len(causes)), np.flatnonzero(causes.any(axis=1))
    while len(kept):
        values, errors = _regress(causes[kept], squares, noise)
        merit = values / errors / _SIGNIFICANCES[kept]
        if merit.min() > 1:
            sizes[kept] = values
            break
        kept = np.delete(kept, merit.argmin())
    return sizes


def _regress(causes: Floats, squares: Floats, noise: Floats) -> tuple[Floats, Floats]:
    """Return the sizes and their errors, by least squares weighted with the fitted variances."""
    scale = causes.max(axis=1)
    causes, expected = causes / scale[:, None], np.full(len(squares), max(squares.mean(), 1))
    for _ in range(5):
        weighted = causes / (noise * expected**2)
        covariance = np.linalg.inv(weighted @ causes.T * (1 + 1e-9 * np.eye(len(causes))))
        values = covariance @ (weighted @ (squares - 1))
        previous, expected = expected, 1 + values.clip(0) @ causes
        if np.allclose(previous, expected, rtol=0.2):
            break
    return values / scale, np.sqrt(covariance.diagonal()) / scale
