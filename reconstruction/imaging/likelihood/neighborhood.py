"""A small part of a large fit, in which a change can be tried at a cost that does not grow."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from reconstruction.imaging.likelihood.data import Data, Scatter
from reconstruction.imaging.likelihood.fit import Fit, refine
from reconstruction.imaging.likelihood.model import Design, Model, Terms
from telescope_sim.arrays import Integers

# A fit with fewer rows times components than this is quick as it is.
_LARGE = 100_000
# Components within this many beams of the members are refitted with them.
_REACH = 2.0


def neighborhood(fit: Fit, members: Integers) -> tuple[Fit, Integers]:
    """Return the fit of some components and their neighbours alone, and their places in it.

    It has only the rows that see them. All else is frozen, but for one common factor. A small fit
    is its own neighbourhood.
    """
    sky = fit.components
    if len(fit.data) * len(sky) < _LARGE:
        return fit, members
    reach = _REACH * fit.data.beam + sky.width[members, None]
    near = np.union1d(members, np.flatnonzero((sky.separations[members] < reach).any(axis=0)))
    rows = np.unique(np.concatenate([fit.footprint(i)[0] for i in near]))
    fluxes = np.zeros(fit.size)
    fluxes[fit.flux_index[near]] = sky.flux[near]
    rest = fit.mean[rows] - fit.jacobian.times(fluxes, rows)
    design = Design({"level": Terms(sparse.csr_array(rest[:, None]), np.zeros(1))})
    local = refine(_select(fit.data, rows), Model(sky[near], design, np.ones(1)))
    return local, np.searchsorted(near, members)


def _select(data: Data, rows: Integers) -> Data:
    """Return what a fit needs of some rows; they have no time axis of their own."""
    return replace(
        data,
        layout=replace(data.layout, response=data.layout.response.select(rows)),
        weight=data.weight[rows],
        counts=data.counts[rows],
        variance=None if data.variance is None else data.variance[rows],
        scatter=Scatter(data.scatter.inflation[rows]),
        group=data.group[rows],
    )
