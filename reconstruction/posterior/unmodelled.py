"""How far the sources of a forecast are moved by errors that the imaging does not know of."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from reconstruction.detection.moves.jitter import jitter_in
from reconstruction.detection.significance import point_gradient
from reconstruction.model.fit import Fit, refine
from reconstruction.model.jitter import Jitter, fitted_jitter
from reconstruction.model.linearized import Linearized
from reconstruction.model.model import Model
from reconstruction.numerics.sparse import Rows
from telescope_sim.arrays import Floats, Integers

# The influence of the rows is found for so many points at once, which bounds its memory.
_AT_ONCE = 16
# So many draws tell the share of trials that show a jitter to an eighth or better.
_DRAWS = 16


class UnmodelledCounts(NamedTuple):
    """What errors of attitude, gain, response and background add to the counts of each row."""

    fixed: Floats | float = 0.0  #: the mean over all trials, apart from that of the jitter
    drawn: Iterable[Floats] = ()  #: their outer products add up to the covariance between trials
    jitter: float = 0.0  #: the rms of the tilt that each exposure draws anew, rad


class Case(NamedTuple):
    """A `share` of the trials, whose `fit` is right but for some changes of its rows' counts."""

    share: float
    fit: Fit
    fixed: Floats
    drawn: Sequence[sparse.sparray]  #: each row of these is an independent random change


def cases_of(fit: Fit, unmodelled: UnmodelledCounts, *, fits_jitter: bool) -> list[Case]:
    """Return the cases that trials fall into, given a `fit` of noise-free counts with no errors.

    The imaging allows for jitter in the trials that show it. In the others it is one more error.
    """
    layout = fit.data.layout
    fixed = layout.sum(unmodelled.fixed + np.zeros(len(layout.place)))
    drawn = [sparse.csr_array(layout.sum(each)[None]) for each in unmodelled.drawn]
    if not unmodelled.jitter:
        return [Case(1.0, fit, fixed, drawn)]
    jitter = fitted_jitter(fit, unmodelled.jitter).part
    shaken = Fit.of(fit.data, fit.model.with_parts(jitter))
    blur, tilts = shaken.mean - fit.mean, Rows.of(jitter.columns).to_scipy().T
    shaken = replace(shaken, data=replace(fit.data, counts=fit.data.counts + blur))
    shown = _share_showing(fit.model, shaken, jitter) if fits_jitter else 0.0
    cases = Case(shown, shaken, fixed, drawn), Case(1 - shown, fit, fixed + blur, [*drawn, tilts])
    return [each for each in cases if each.share]


def _share_showing(steady: Model, shaken: Fit, jitter: Jitter) -> float:
    """Return the share of trials in which the fit of a `steady` model would show some jitter."""
    rng, data, shown = np.random.default_rng(0), shaken.data, 0
    for _ in range(_DRAWS):
        mean = data.counts + jitter.columns.times(rng.normal(size=len(jitter.values)))
        counts = rng.normal(mean, np.sqrt(shaken.variance))
        trial = refine(replace(data, counts=counts, variance=shaken.variance), steady)
        shown += jitter_in(trial) is not None
    return shown / _DRAWS


def added_covariance(fit: Fit, linear: Linearized, drawn: Sequence[sparse.sparray]) -> Floats:
    """Return what random errors add to the covariance (n, 3, 3) of each flux and position.

    Each row of the `drawn` matrices is an independent change r of the fitted rows' counts. It moves
    the parameters by ``inverse(H) J'W r``.
    """
    added = np.zeros((len(fit.points), 3, 3))
    changes = sparse.vstack([sparse.csr_array((0, len(fit.data))), *drawn])
    for own, influence in _influences(fit, linear) if changes.shape[0] else ():
        moves = (changes @ influence).reshape(changes.shape[0], -1, 3)
        added[own] = np.einsum("kia,kib->iab", moves, moves)
    return added


def _influences(fit: Fit, linear: Linearized) -> Iterator[tuple[Integers, Floats]]:
    """Yield some points, and how a count in each row moves their fluxes and offsets (rows, 3 n)."""
    jacobian = linear.jacobian.to_scipy()[: len(fit.data)]
    for first in range(0, len(fit.points), _AT_ONCE):
        own = np.arange(first, min(first + _AT_ONCE, len(fit.points)))
        gradients = (point_gradient(fit, i) for i in own.tolist())
        of_totals = np.vstack([(each[:-2].sum(axis=0), *each[-2:]) for each in gradients])
        steps = linear.solve(of_totals.T)
        yield own, fit.weights[:, None] * (jacobian @ steps)
