"""How far faults that the imaging does not know of move the sources of a forecast."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from reconstruction.detection.significance import flux_gradient
from reconstruction.model.fit import Fit
from reconstruction.model.linearized import Linearized
from reconstruction.model.scatter import Scatter
from telescope_sim.arrays import Floats, Integers

# The influence of the rows is found for so many points at once, which bounds its memory.
_AT_ONCE = 16


class Faults(NamedTuple):
    """Changes of the mean counts in each row of a simulated observation."""

    fixed: Floats | float = 0.0
    drawn: Iterable[Floats] = ()  #: their outer products add up to the covariance between trials
    jitter: Sequence[Floats] = ()  #: the same for faults that each exposure draws anew


def with_jitter(fit: Fit, jitter: Sequence[Floats]) -> Fit:
    """Return a fit of noise-free counts with the wider errors that some jitter would call for."""
    excess = np.sum([fit.data.layout.sum(each**2) for each in jitter], axis=0)
    causes = Scatter.possible(fit.prediction.points, fit.variance, of_sources=True)
    residuals = np.sqrt(fit.variance + excess)
    scatter = causes.refitted(fit.data, residuals, fit.variance, fit.data.live_rows)
    return replace(fit, model=replace(fit.model, scatter=scatter))


def scatter_from(fit: Fit, linear: Linearized, faults: Faults) -> Floats:
    """Return what the random faults add to the covariance (n, 3, 3) of each flux and position.

    A change r of the counts moves the parameters by ``inverse(H) J'W r``.
    """
    layout, added = fit.data.layout, np.zeros((len(fit.points), 3, 3))
    changes = [sparse.csr_array(layout.sum(each)[None]) for each in faults.drawn]
    if len(faults.jitter):
        # The rows of one exposure share its attitude. They follow one another, channel by channel.
        exposure = np.arange(len(layout.place)) // len(layout.instrument.channels)
        shape = exposure[-1] + 1, len(fit.data) + 1
        for each in faults.jitter:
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
