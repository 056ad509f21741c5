"""How much the likelihood needs each component: twice the log ratio with it and without it."""

import numpy as np

from reconstruction.imaging.likelihood import kernels
from reconstruction.imaging.likelihood.fit import Fit, refine, solve
from telescope_sim.arrays import Floats, Integers

# For two equal sources the linearised ratio is four times too large; never more than this.
_LARGEST_OVERESTIMATE = 5.0


def likelihood_ratios(fit: Fit, exact_below: Floats | float = np.inf, refits: int = 12) -> Floats:
    """Return the rise of the deviance when each component is removed and the rest refitted.

    A component of negative flux gets 0. The others' response is taken as linear, except for the
    weakest `refits` of the blended ones. Values well above `exact_below` may be rough.
    """
    sky = fit.components
    limit = _LARGEST_OVERESTIMATE * (np.zeros(len(sky)) + exact_below)
    ratios = np.zeros(len(sky))
    for i in np.flatnonzero(sky.total_flux > 0):
        ratios[i] = linearized_ratio(fit, fit.covariance, i, limit[i])
    reach = fit.data.beam + sky.width + sky.width[:, None]
    has_stronger_neighbor = ((sky.separations < reach) & (ratios > ratios[:, None])).any(axis=1)
    doubtful = np.flatnonzero(has_stronger_neighbor & (ratios > 0) & (ratios < limit))
    for i in doubtful[np.argsort(ratios[doubtful])][:refits]:
        ratios[i] = min(ratios[i], max(_refitted(fit, i) - fit.objective, 0.0))
    return ratios


def linearized_ratio(fit: Fit, covariance: Floats, i: int, limit: float = np.inf) -> float:
    """Return the ratio of component `i` if the others respond linearly to its removal."""
    own: Integers = fit.index[i][fit.index[i] >= 0]
    removal = np.zeros(len(own))
    removal[: fit.data.groups] = -fit.components.flux[i]
    pull = solve(covariance[own][:, own], removal)
    gaussian = float(removal @ pull)
    if gaussian > limit or fit.data.variance is not None:
        return gaussian
    # Each of these is a model without the component, so the better one is the nearer.
    change = covariance[:, own] @ pull
    before, precision = fit.model.coefficients, fit.model.design.precision
    prior = precision @ ((before + change[: len(before)]) ** 2 - before**2)
    adapted = fit.deviance_of(fit.mean + kernels.multiply(fit.jacobian, change)) + prior
    return max(min(adapted, fit.deviance_of(_merely_without(fit, i))) - fit.deviance, 0.0)


def _merely_without(fit: Fit, i: int) -> Floats:
    """Return the expected counts less a component's, and less its share of their corrections."""
    own = fit.counts_of(np.array([i]))
    if not fit.model.design.terms.keys() & {"response", "variability"}:
        return fit.mean - own
    share = np.divide(own, fit.counts_of(), out=np.zeros_like(own), where=own > 0).clip(0, 1)
    return fit.mean - own - share * fit.model.counts_of("response", "variability")


def _refitted(fit: Fit, i: int) -> float:
    """Return the objective of the best fit without component `i`."""
    return refine(fit.data, fit.model.with_components(fit.components.without(i)), 0.2).objective
