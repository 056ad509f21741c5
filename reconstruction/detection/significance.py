"""The flux of each point, and how much the likelihood needs it."""

from dataclasses import replace

import numpy as np

from reconstruction.constants import (
    LARGE_FIT,
    MOST_OVERESTIMATE,
    NEIGHBORS,
    SIDE_LOBES,
    TOLERANCE,
)
from reconstruction.model.background import frozen
from reconstruction.model.fit import Fit, poisson_deviance, refine
from reconstruction.model.model import Model
from reconstruction.model.response import ResponseErrors
from reconstruction.numerics.information import Information, invert
from reconstruction.numerics.sparse import sums_by
from telescope_sim.arrays import Floats, Index, Integers


def mean_fluxes(fit: Fit, information: Information) -> tuple[Floats, Floats]:
    """Return the flux of each point, (n, groups), and its covariance, (n, groups, groups).

    That of a variable point is the mean over the rows, weighted by how well each saw it.
    """
    flux, covariance = fit.points.flux.copy(), information.covariance(fit.points.index[:, :-2])
    seen = fit.prediction.points
    for i in fit.model.variable:
        own, gradient = seen.entries_of(i), flux_gradient(fit, i)
        group = fit.data.group[seen.rows[own]]
        extra = seen.per_flux[0, own] * (seen.flux[own] - flux[i, group])
        flux[i] += sums_by(group, extra, fit.data.groups) / _exposures(fit, i)
        covariance[i] = gradient @ information.solve(gradient.T)
    return flux, covariance


def flux_gradient(fit: Fit, i: int) -> Floats:
    """Return the derivatives of a point's mean fluxes by all parameters, (groups, parameters)."""
    model, gradient = fit.model, np.zeros((fit.data.groups, fit.model.size))
    for part, place, own in zip(model.parts, model.places, fit.prediction.jacobians, strict=True):
        if part.owner == i:
            np.add.at(gradient[:, place], (fit.data.group[own.rows], own.columns), own.values)
    seen, entries = fit.prediction.points, fit.prediction.points.entries_of(i)
    clipped = seen.per_flux[0, entries] - seen.by_flux[entries]
    lost = sums_by(fit.data.group[seen.rows[entries]], clipped, fit.data.groups)
    gradient[:, fit.points.index[i, :-2]] = -np.diag(lost)
    gradient /= _exposures(fit, i)[:, None]
    gradient[:, fit.points.index[i, :-2]] += np.eye(fit.data.groups)
    return gradient


def _exposures(fit: Fit, i: int) -> Floats:
    """Return a point's counts per unit flux in each group; infinite where it has none."""
    seen, own = fit.prediction.points, fit.prediction.points.entries_of(i)
    total = sums_by(fit.data.group[seen.rows[own]], seen.per_flux[0, own], fit.data.groups)
    return np.where(total > 0, total, np.inf)


def likelihood_ratios(fit: Fit, exact_below: float = np.inf, refits: int = 12) -> Floats:
    """Return the rise of the deviance when each point is removed and the rest refitted.

    A point of negative flux gets 0. The others' response is taken as linear, except for the
    weakest `refits` of the blended ones. Values well above `exact_below` may be rough.
    """
    points, variable = fit.points, fit.model.variable
    flux, of_flux = mean_fluxes(fit, fit.information)
    # The position of a source that is gone does not matter, so it may as well be held.
    removal = np.hstack([-flux, np.zeros((len(points), 2))])
    covariance = fit.information.covariance(points.index)
    covariance[variable] = np.eye(points.index.shape[1])
    covariance[:, :-2, :-2] = of_flux
    pulls = np.linalg.solve(covariance, removal[..., None])[..., 0]
    # A flux that no row sees has an arbitrary covariance, but a point is worth only its counts.
    ratios = np.minimum(np.vecdot(removal, pulls), fit.brightness) * (flux.sum(axis=1) > 0)
    doubtful = (ratios > 0) & (ratios < MOST_OVERESTIMATE * exact_below)
    doubtful[variable], near = False, points.separations < fit.data.beam
    if fit.model.parts_of(ResponseErrors) and ratios.any():
        # Those errors scale with the brightest sources, and so cannot make them appear.
        leading = (ratios > 0) & (fit.brightness > SIDE_LOBES * fit.brightness.max())
        leading &= ~(near & (fit.brightness > fit.brightness[:, None])).any(axis=1)
        variances = invert(fit.prediction.points.columns().gram(fit.weights))[0].diagonal()
        ratios[leading], doubtful[leading] = 1 / variances[leading], False
    for i in np.flatnonzero(doubtful & (fit.data.variance is None)):
        ratios[i] = _poisson_ratio(fit, i, pulls[i], ratios[i])
    blended = np.flatnonzero(doubtful & (near & (ratios > ratios[:, None])).any(axis=1))
    for i in blended[np.argsort(ratios[blended])][:refits]:
        local, own = neighborhood(fit, np.array([i]))
        without = refine(local.data, local.model.without_points(own), 2 * TOLERANCE)
        ratios[i] = min(ratios[i], max(without.cost - local.cost, 0.0))
    return ratios


def _poisson_ratio(fit: Fit, i: Index, pull: Floats, gaussian: float) -> float:
    """Return the `gaussian` ratio of point `i`, corrected in its own rows for Poisson counts."""
    force, (rows, own) = np.zeros(fit.model.size), fit.prediction.points.of(i)
    force[fit.points.index[i]] = pull
    change = fit.prediction.jacobian.times(fit.information.solve(force, local=True), rows)
    counts, inflation = fit.data.counts[rows], fit.inflation[rows]
    means = (fit.mean[rows] + each for each in (0, change, -own))
    before, adapted, alone = (poisson_deviance(counts, mean, inflation) for mean in means)
    parabola = float(fit.weights[rows] @ (change * (change - 2 * fit.residuals[rows])))
    # Each of these is a model without the point, so the better one is the nearer.
    return max(min(gaussian + adapted - parabola, alone) - before, 0.0)


def flux_covariance(fit: Fit, members: Integers) -> Floats:
    """Return the covariance of the total fluxes of some points, (n, n)."""
    index = fit.points.index[members, :-2]
    return fit.information.covariance(index.ravel()).reshape(2 * index.shape).sum(axis=(1, 3))


def flux_correlations(fit: Fit) -> Floats:
    """Return the squared correlations of the errors of the points' total fluxes, (n, n)."""
    shared = flux_covariance(fit, np.arange(len(fit.points)))
    return shared**2 / np.outer(shared.diagonal(), shared.diagonal())


def prune(fit: Fit, threshold: float) -> Fit:
    """Drop the free points that miss the threshold, the weakest first where they share counts."""
    while True:
        ratios = likelihood_ratios(fit, threshold, refits=3)
        if not (weak := (ratios < threshold) & ~fit.points.held).any():
            return fit
        # Dropping one changes the ratio of another by about their squared correlation: here by 1%.
        tangled = (flux_correlations(fit) > 0.01) & weak
        rank = np.argsort(np.argsort(ratios))
        dropped = weak & ~(tangled & (rank < rank[:, None])).any(axis=1)
        data, model = fit.data, fit.model.without_points(np.flatnonzero(dropped))
        del fit  # That of a large survey takes much memory.
        fit = refine(data, model)


def neighborhood(fit: Fit, members: Integers) -> tuple[Fit, Integers]:
    """Return the fit of some points and their neighbours alone, and the members' places in it.

    A change can be tried there at a cost that does not grow. All else is frozen, but for one common
    factor, and so are the errors. A small fit is its own neighbourhood.
    """
    if len(fit.data) * fit.model.size < LARGE_FIT:
        return fit, members
    close = fit.points.separations[members] < NEIGHBORS * fit.data.beam
    near = np.union1d(members, np.flatnonzero(close.any(axis=0)))
    rows = np.unique(np.concatenate([fit.prediction.points.of(i)[0] for i in near]))
    data = replace(fit.data.select(rows), variance=1 / fit.weights[rows])
    rest = fit.mean[rows] - fit.points[near].seen_in(data).total
    return refine(data, Model(fit.points[near], (frozen(rest),))), np.searchsorted(near, members)
