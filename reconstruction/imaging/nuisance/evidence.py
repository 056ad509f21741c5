"""Deciding from the data how large a set of linear terms is, or that it is absent."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from reconstruction.imaging.likelihood.data import Scatter
from reconstruction.imaging.likelihood.fit import Fit
from reconstruction.imaging.likelihood.model import Design, Model, Part, Terms
from telescope_sim.arrays import Floats

#: The gain in twice the log evidence that an optional set of terms must bring. Noise alone
#: brings it in about one trial of 400.
ENTRY_COST = 8.0


class Proposal(NamedTuple):
    """Another model, or other errors, and the objective that they should reach when fitted."""

    model: Model
    expected: float
    scatter: Scatter | None = None


def propose_terms(fit: Fit, part: Part, shape: Terms, sizes: Floats) -> Proposal | None:
    """Propose `shape` as the model's `part`, at the best of `sizes`, or propose to do without.

    All coefficients have the same prior standard deviation, the size. It is chosen by the marginal
    likelihood, with every other parameter of the model free.
    """
    count = shape.columns.shape[1]
    free = replace(shape, precision=np.zeros(count), cost=0.0)
    probe = Fit.of(fit.data, fit.model.with_terms(part, free))
    # Without the old terms the expected counts can be far off, even negative: keep the weights.
    probe = replace(probe, data=replace(fit.data, variance=fit.variance))
    place = probe.model.design.places[part]
    matrix, vector, without = probe.marginal_equations(np.arange(place.start, place.stop))
    without += fit.deviance - fit.chi_squared

    strengths, modes = np.linalg.eigh(matrix)
    spread = 1 + np.outer(sizes**2, np.maximum(strengths, 0))
    occam = np.log(spread).sum(axis=1) + ENTRY_COST
    gain = sizes**2 * ((vector @ modes) ** 2 / spread).sum(axis=1) - occam
    best = int(np.argmax(gain))
    if gain[best] <= 0:
        present = part in fit.model.design.terms
        return Proposal(fit.model.with_terms(part, None), without) if present else None
    size = float(sizes[best])
    terms = Terms(
        shape.columns, np.full(count, size**-2), occam[best], {**shape.details, "size": size}
    )
    start = size**2 * modes @ (vector @ modes / spread[best])
    return Proposal(fit.model.with_terms(part, terms, start), without - gain[best])


def repriced(fit: Fit, before: Fit) -> Fit:
    """Return `fit`, whose errors differ from those `before`, with its terms' costs updated."""
    terms = {
        part: replace(each, cost=each.cost + _occam(fit, part) - _occam(before, part))
        for part, each in fit.model.design.terms.items()
        if each.precision.all()
    }
    design = Design({**fit.model.design.terms, **terms})
    return replace(fit, model=replace(fit.model, design=design))


def _occam(fit: Fit, part: Part) -> float:
    """Return twice the log of the factor by which the data narrow the prior of a part."""
    place = fit.model.design.places[part]
    scale = np.sqrt(fit.model.design.precision[place])
    return -np.linalg.slogdet(fit.covariance[place, place] * scale * scale[:, None])[1]
