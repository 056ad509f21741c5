"""How much the likelihood needs each component: twice the log ratio with it and without it."""

import numpy as np

from reconstruction.imaging.likelihood import kernels
from reconstruction.imaging.likelihood.fit import Fit, refine, solve
from reconstruction.imaging.likelihood.neighborhood import neighborhood
from telescope_sim.arrays import Booleans, Floats, Index, Integers

# For two equal sources the linearised ratio is four times too large; never more than this.
_LARGEST_OVERESTIMATE = 5.0
_LEADING = 0.1


def likelihood_ratios(fit: Fit, exact_below: Floats | float = np.inf, refits: int = 12) -> Floats:
    """Return the rise of the deviance when each component is removed and the rest refitted.

    A component of negative flux gets 0. The others' response is taken as linear, except for the
    weakest `refits` of the blended ones. Values well above `exact_below` may be rough.
    """
    sky = fit.components
    limit = _LARGEST_OVERESTIMATE * (np.zeros(len(sky)) + exact_below)
    ratios = np.zeros(len(sky))
    exempt = leading(fit) if "response" in fit.model.design.terms else np.zeros(len(sky), bool)
    held = _with_response_held(fit) if exempt.any() else fit.covariance
    for i in np.flatnonzero(sky.total_flux > 0):
        ratios[i] = _linearized_ratio(fit, held if exempt[i] else fit.covariance, i, limit[i])
    reach = fit.data.beam + sky.width + sky.width[:, None]
    has_stronger_neighbor = ((sky.separations < reach) & (ratios > ratios[:, None])).any(axis=1)
    doubtful = np.flatnonzero(has_stronger_neighbor & ~exempt & (ratios > 0) & (ratios < limit))
    for i in doubtful[np.argsort(ratios[doubtful])][:refits]:
        ratios[i] = min(ratios[i], _refitted_ratio(fit, i))
    return ratios


def leading(fit: Fit) -> Booleans:
    """Return the brightest points. Response errors scale with them, so cannot make them appear."""
    return (fit.brightness > _LEADING * fit.brightest) & ~companions(fit).any(axis=1)


def companions(fit: Fit) -> Booleans:
    """Return whether component i lies within a beam of a brighter point j, shape (n, n)."""
    sky = fit.components
    brighter = sky.is_point & (sky.total_flux > sky.total_flux[:, None])
    return brighter & (sky.separations < fit.data.beam)


def _with_response_held(fit: Fit) -> Floats:
    """Return the covariance when the response errors are known."""
    uncertain = np.flatnonzero(fit.model.in_parts("response"))
    cross = fit.covariance[uncertain]
    return fit.covariance - cross.T @ solve(cross[:, uncertain], cross)


def _linearized_ratio(fit: Fit, covariance: Floats, i: Index, limit: float) -> float:
    """Return the ratio of component `i` if the others respond linearly to its removal."""
    own: Integers = fit.index[i][fit.index[i] >= 0]
    removal = np.zeros(len(own))
    removal[: fit.data.groups] = -fit.components.flux[i]
    pull = solve(covariance[own][:, own], removal)
    gaussian = float(removal @ pull)
    if gaussian > limit or fit.data.variance is not None:
        return gaussian
    # Only the rows that see the component change enough for Poisson statistics to matter.
    rows, counts = fit.footprint(i)
    change, weights = fit.jacobian.times(covariance[:, own] @ pull, rows), fit.weights[rows]
    parabola = float(weights @ (change * (change - 2 * fit.residuals[rows])))
    adapted = gaussian + _rise(fit, rows, change) - parabola
    # Each of these is a model without the component, so the better one is the nearer.
    return max(min(adapted, _rise(fit, rows, -_with_corrections(fit, rows, counts))), 0.0)


def _rise(fit: Fit, rows: Integers, change: Floats) -> float:
    """Return the rise of the deviance when the expected counts of some rows change."""
    counts, mean, inflation = (
        fit.data.counts[rows],
        fit.mean[rows],
        fit.data.scatter.inflation[rows],
    )
    before = kernels.poisson_deviance(counts, mean, inflation)
    return kernels.poisson_deviance(counts, mean + change, inflation) - before


def _with_corrections(fit: Fit, rows: Integers, counts: Floats) -> Floats:
    """Return a component's counts with its share of the terms that correct those of sources."""
    if not fit.model.design.terms.keys() & {"response", "variability"}:
        return counts
    share = np.divide(counts, fit.sky_counts[rows], out=np.zeros_like(counts), where=counts > 0)
    corrections = fit.model.coefficients * fit.model.in_parts("response", "variability")
    return counts + share.clip(0, 1) * fit.model.design.rows.times(corrections, rows)


def _refitted_ratio(fit: Fit, i: Index) -> float:
    """Return the ratio of component `i` from a new fit without it."""
    local, own = neighborhood(fit, np.array([i]))
    without = refine(local.data, local.model.with_components(local.components.without(own)), 0.2)
    return max(without.objective - local.objective, 0.0)
