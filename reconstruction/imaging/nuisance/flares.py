"""Flares that pose as sources.

A source on the axis of one pointing is lit at every roll, much as by a brief rise of the
background. Once fitted as a source, such a flare no longer shows in the residuals.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from reconstruction.imaging.likelihood.fit import Fit
from reconstruction.imaging.likelihood.layout import sums_by
from reconstruction.imaging.likelihood.model import Terms
from reconstruction.imaging.nuisance.background import steady_level
from reconstruction.imaging.nuisance.curves import SEGMENT_SIZE, segment_cost
from reconstruction.imaging.nuisance.evidence import Proposal
from reconstruction.imaging.nuisance.segments import strongest_box
from telescope_sim.arrays import Floats

# The share of a component's signal that a flare must match to be tried.
_LIKENESS = 0.55


def flare_like(fit: Fit) -> Iterator[Floats]:
    """Yield the counts of each flare that a component resembles."""
    slot, level = fit.data.layout.slot, steady_level(fit, fit.variance)
    weights = sums_by(slot, fit.weights * level**2)
    for i in range(len(fit.components)):
        rows, counts = fit.footprint(i)
        sums = sums_by(slot[rows], fit.weights[rows] * level[rows] * (counts + fit.residuals[rows]))
        lit = np.flatnonzero(sums)
        strength, first, last = strongest_box(sums[lit], weights[lit])
        if strength > _LIKENESS * (fit.weights[rows] @ counts**2):
            yield level * ((lit[first] <= slot) & (slot <= lit[last]))


def propose_flare(fit: Fit, counts: Floats) -> Proposal:
    """Propose one more flare in the background, judged with the sources free to give way."""
    cost = 2 * segment_cost(len(fit.data.layout.clock))
    parts = [Terms(sparse.csr_array(counts[:, None]), np.array([SEGMENT_SIZE**-2]), cost)]
    name = "a flare"
    if (old := fit.model.design.terms.get("variation")) is not None:
        parts, name = [old, *parts], f"{old.details['name']}; {name}"
    start = np.append(fit.model.coefficients[fit.model.in_parts("variation")], 0)
    model = fit.model.with_terms("variation", Terms.joined(parts, name=name), start)
    last = np.array([model.design.places["variation"].stop - 1])
    matrix, vector, without = Fit.of(fit.data, model).marginal_equations(last)
    return Proposal(model, without - float(vector[0] ** 2 / matrix[0, 0]))
