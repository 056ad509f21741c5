"""How far the sources of a forecast are moved by errors that the imaging does not know of."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from reconstruction import constants
from reconstruction.detection.significance import flux_gradient
from reconstruction.model.fit import Fit
from reconstruction.model.layout import Layout
from reconstruction.model.linearized import Linearized
from reconstruction.model.scatter import Scatter
from telescope_sim.arrays import Floats, Integers

# The influence of the rows is found for so many points at once, which bounds its memory.
_AT_ONCE = 16
# Draws of the jitter. Eight times as many change a usual rms miss by 1 to 3%.
_DRAWS = 64


class UnmodelledCounts(NamedTuple):
    """What errors of attitude, gain, response and background add to the counts of each row."""

    fixed: Floats | float = 0.0  #: the mean over all trials
    drawn: Iterable[Floats] = ()  #: their outer products add up to the covariance between trials
    jitter: Sequence[Floats] = ()  #: the same for the tilts that each exposure draws anew


def with_jitter(fit: Fit, jitter: Sequence[Floats]) -> Fit:
    """Return a fit of noise-free counts with the wider errors that some jitter would call for."""
    excess = np.sum([fit.data.layout.sum(each**2) for each in jitter], axis=0)
    causes = Scatter.possible(fit.prediction.points, fit.variance, of_sources=True)
    residuals = np.sqrt(fit.variance + excess)
    scatter = causes.refitted(fit.data, residuals, fit.variance, fit.data.live_rows)
    return replace(fit, model=replace(fit.model, scatter=scatter))


def added_misses(
    fit: Fit, linear: Linearized, bias: Floats, unmodelled: UnmodelledCounts
) -> tuple[Floats, Floats]:
    """Return what the errors add to the mean square miss of each flux (n,) and position (n, 2, 2).

    The flux and the two offsets of the noise-free fit already miss by `bias`, shape (n, 3).
    """
    misses = bias[:, :, None] * bias[:, None] + _scatter(fit, linear, unmodelled)
    if len(unmodelled.jitter):
        misses += _beyond_linear(fit, bias, unmodelled.jitter)
    # The terms of jitter are differences, whose noise must not make a variance negative.
    sizes, axes = np.linalg.eigh(misses[:, 1:, 1:])
    return misses[:, 0, 0].clip(0), axes * sizes.clip(0)[:, None] @ axes.mT


def _scatter(fit: Fit, linear: Linearized, unmodelled: UnmodelledCounts) -> Floats:
    """Return what the random errors add to the covariance (n, 3, 3) of each flux and position.

    A change r of the counts moves the parameters by ``inverse(H) J'W r``.
    """
    layout, added = fit.data.layout, np.zeros((len(fit.points), 3, 3))
    changes = [sparse.csr_array(layout.sum(each)[None]) for each in unmodelled.drawn]
    if len(unmodelled.jitter):
        exposure = _exposure_of_rows(layout)  # Its rows share one attitude.
        shape = exposure[-1] + 1, len(fit.data) + 1
        for each in unmodelled.jitter:
            changes.append(sparse.csr_array((each, (exposure, layout.place + 1)), shape)[:, 1:])
    if not changes:
        return added
    stacked = sparse.vstack(changes)
    for own, influence in _influences(fit, linear):
        moves = (stacked @ influence).reshape(stacked.shape[0], -1, 3)
        added[own] = np.einsum("kia,kib->iab", moves, moves)
        # Wider errors already hold a part of the jitter, as if each row had its own.
        rows = influence.reshape(len(fit.data), -1, 3)
        added[own] -= np.einsum("k,kia,kib->iab", 1 / fit.weights - fit.variance, rows, rows)
    return added


def _beyond_linear(fit: Fit, bias: Floats, jitter: Sequence[Floats]) -> Floats:
    """Return what jitter adds to the mean square miss (n, 3, 3) beyond `_scatter`.

    Jitter rounds off the ridges and edges of the response, which the model keeps sharp. That
    flattens the peak of the likelihood, or splits it if the source lies on a ridge, and slopes at
    one place cannot tell. So the points are refitted to draws of the jitter and the noise, and
    their misses are compared with those of a linear step. The same comparison without the jitter
    is taken off.
    """
    layout, rng = fit.data.layout, np.random.default_rng(0)
    exposure, rows = _exposure_of_rows(layout), np.arange(len(layout.place))
    tilted, excess = np.array(jitter) * np.sqrt(len(jitter)), np.zeros((len(fit.points), 3, 3))
    for _ in range(_DRAWS):
        tilt = rng.integers(len(jitter), size=exposure[-1] + 1)[exposure]
        shaken = fit.residuals + layout.sum(tilted[tilt, rows])
        noise = rng.normal(0, np.sqrt(fit.variance))
        # With both signs of the noise, its product with a small jitter cancels.
        for each in (noise, -noise):
            excess += _excess_of_refit(fit, bias, shaken + each) - _excess_of_refit(fit, 0, each)
    return excess / (2 * _DRAWS)


def _excess_of_refit(fit: Fit, bias: Floats | float, residuals: Floats) -> Floats:
    """Return the squared misses of a fit to some residuals, less those of one linear step."""
    points, of_priors = fit.points, fit.linear.residuals[len(residuals) :]
    drawn = Linearized(
        fit.data, fit.prediction, fit.linear.weights, np.append(residuals, of_priors)
    )
    step = drawn.equations.step[points.index, 0]
    linear = bias + np.column_stack([step[:, :-2].sum(axis=1), step[:, -2:]])
    refitted = drawn.descend(constants.TOLERANCE).points
    moved = np.vecdot(points.tangents, refitted.directions - points.directions)
    miss = bias + np.column_stack([refitted.total_flux - points.total_flux, *moved])
    return miss[:, :, None] * miss[:, None] - linear[:, :, None] * linear[:, None]


def _exposure_of_rows(layout: Layout) -> Integers:
    """Return the exposure of each simulated row. An exposure has a row for each channel in turn."""
    return np.arange(len(layout.place)) // len(layout.instrument.channels)


def _influences(fit: Fit, linear: Linearized) -> Iterator[tuple[Integers, Floats]]:
    """Yield some points, and how a count in each row moves their fluxes and offsets (rows, 3 n)."""
    jacobian, every = linear.jacobian.to_scipy()[: len(fit.data)], np.arange(fit.model.size)
    for first in range(0, len(fit.points), _AT_ONCE):
        own = np.arange(first, min(first + _AT_ONCE, len(fit.points)))
        gradients = [
            (flux_gradient(fit, i).sum(axis=0), *(fit.points.index[i, -2:, None] == every))
            for i in own.tolist()
        ]
        steps = linear.solve(np.reshape(gradients, (-1, len(every))).T)
        yield own, fit.weights[:, None] * (jacobian @ steps)
