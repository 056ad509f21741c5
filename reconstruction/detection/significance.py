"""The flux of each point, and how much the likelihood needs it."""

import numpy as np

from reconstruction.constants import (
    MOST_OVERESTIMATE,
    PROGRESS,
    ROUGH_TOLERANCE,
    SIDE_LOBES,
    TANGLED,
    TOLERANCE,
)
from reconstruction.detection.score import SourcePrior
from reconstruction.detection.threshold import significance_of
from reconstruction.model.data import Data
from reconstruction.model.fit import Fit, improved, poisson_deviance, refine
from reconstruction.model.linearized import Linearized, Refit
from reconstruction.model.model import Model
from reconstruction.model.points import Points
from reconstruction.numerics.sparse import sums_by
from telescope_sim.arrays import Floats, Index, Integers


def mean_fluxes(fit: Fit) -> Floats:
    """Return the flux of each point, (n, groups).

    That of a variable point is its mean over the rows, weighted by the exposure of each.
    """
    flux, seen = fit.points.flux.copy(), fit.prediction.points
    for i in fit.model.variable:
        own = seen.entries_of(i)
        group = fit.data.group[seen.rows[own]]
        extra = seen.per_flux[0, own] * (seen.flux[own] - flux[i, group])
        flux[i] += sums_by(group, extra, fit.data.groups) / _exposures(fit, i)
    return flux


def curve_fluxes(fit: Fit) -> Floats:
    """Return what its light curves add to the mean flux of each point, summed over the groups."""
    return mean_fluxes(fit).sum(axis=1) - fit.points.total_flux


def flux_covariances(fit: Fit, linear: Linearized | None = None) -> Floats:
    """Return the covariance of the `mean_fluxes` of each point, (n, groups, groups).

    It is that of the fit's own linearisation, unless another is given.
    """
    linear = linear or fit.linear
    covariance = linear.covariance_of(fit.points.index[:, :-2])
    for i in fit.model.variable:
        covariance[i] = linear.products(flux_gradient(fit, i).T)
    return covariance


def flux_gradient(fit: Fit, i: int) -> Floats:
    """Return the derivatives of a point's mean fluxes by all parameters, (groups, parameters)."""
    model, gradient = fit.model, np.zeros((fit.data.groups, fit.model.size))
    fluxes, each = fit.points.index[i, :-2], np.arange(fit.data.groups)
    if i in model.variable:
        seen, own = fit.prediction.points, fit.prediction.points.entries_of(i)
        for part, at, by in zip(model.parts, model.places, fit.prediction.jacobians, strict=True):
            if part.owner == i and part.varies:
                np.add.at(gradient[:, at], (fit.data.group[by.rows], by.columns), by.values)
        clipped = seen.per_flux[0, own] - seen.by_flux[own]
        gradient[each, fluxes] = -sums_by(fit.data.group[seen.rows[own]], clipped, len(each))
        gradient /= _exposures(fit, i)[:, None]
    gradient[each, fluxes] += 1
    return gradient


def point_gradient(fit: Fit, i: int) -> Floats:
    """Return the `flux_gradient`, and then that of the point's two offsets, unless it is held."""
    offsets = fit.points.index[i, -2:, None] == np.arange(fit.model.size)
    return np.concatenate([flux_gradient(fit, i), offsets & ~fit.points.held[i]])


def _exposures(fit: Fit, i: int) -> Floats:
    """Return a point's counts per unit flux in each group; infinite where it has none."""
    seen, own = fit.prediction.points, fit.prediction.points.entries_of(i)
    total = sums_by(fit.data.group[seen.rows[own]], seen.per_flux[0, own], fit.data.groups)
    return np.where(total > 0, total, np.inf)


def likelihood_ratios(
    fit: Fit, exact_below: Floats | float = np.inf, *, refit_blends: bool = True
) -> Floats:
    """Return the rise of the deviance when each point is removed and the rest is fitted again.

    It is first taken from the covariance, by Wald's test. That is too high if a neighbour can move
    into the point's place, and wrong for few counts. So the fainter of two points within a beam is
    judged by a refit without it, and the counts are taken as Poisson, unless the ratio is surely
    above `exact_below` or the point has a light curve. A point of negative flux gets 0. Without
    `refit_blends` this is much quicker, and the ratios of blends may be too high.
    """
    points, ratios = fit.points, _wald_ratios(fit)
    doubtful = (ratios > 0) & (ratios < MOST_OVERESTIMATE * exact_below)
    if not doubtful.any():
        return ratios
    near = points.separations < fit.data.beam
    if errors := [each for each in fit.model.parts if each.is_relative]:
        # Those parts scale with the brightest sources, and so cannot make them appear. They are
        # left out for a point that is no side lobe, and has no brighter one within a beam.
        leading = doubtful & (fit.snr_squared > SIDE_LOBES * fit.snr_squared.max())
        leading &= ~(near & (fit.snr_squared > fit.snr_squared[:, None])).any(axis=1)
        if leading.any():
            plain = Fit.of(fit.data, fit.model.without_parts(*errors))
            ratios[leading], doubtful[leading] = _wald_ratios(plain)[leading], False
    doubtful[fit.model.variable] = False
    # A refit only lowers a ratio, so it is needless far below a limit, if there is one.
    hopeless = np.nan_to_num(np.min(exact_below) / MOST_OVERESTIMATE, posinf=0)
    blended = (near & (ratios > ratios[:, None])).any(axis=1) & (ratios > hopeless)
    for i in np.flatnonzero(doubtful):
        if refit_blends and blended[i]:
            loss = -refit_among_neighbors(fit, np.array([i]), points[[]]).gain
            ratios[i] = np.clip(loss, 0, ratios[i])
        ratios[i] *= _poisson_factor(fit, i, ratios[i] / fit.snr_squared[i])
    return ratios


def significances(fit: Fit, ratios: Floats, noise: float = 0.0) -> Floats:
    """Return the sigma of points with these `ratios`: by their own or the assumed spectrum.

    The higher one counts. Some `noise` may be added to the first, for counts that have none.
    """
    own = significance_of(ratios + noise * (ratios > 0), fit.data.groups)
    return np.maximum(own, np.sqrt((ratios - fit.spectral_misfits).clip(0)))


def _wald_ratios(fit: Fit) -> Floats:
    """Return the square of each point's flux over its error, or 0 if the flux is negative."""
    points, variable, flux = fit.points, fit.model.variable, mean_fluxes(fit)
    # The position of a source that is gone does not matter, so it may as well be held.
    covariance = fit.covariance(points.index)
    if variable:
        covariance[variable] = np.eye(points.index.shape[1])
        covariance[:, :-2, :-2] = flux_covariances(fit)
    removal = np.concatenate([flux, np.zeros((len(points), 2))], axis=1)
    ratios = np.vecdot(removal, np.linalg.solve(covariance, removal[..., None])[..., 0])
    # A flux that no row sees has an arbitrary covariance, but a point is worth only its counts.
    return np.minimum(ratios, fit.snr_squared) * (flux.sum(axis=1) > 0)


def _poisson_factor(fit: Fit, i: Index, share: float) -> float:
    """Return the rise of the Poisson deviance over that of chi-squared, as a point is removed.

    The rest of the model makes up for all but a `share` of the point's squared signal.
    """
    if fit.data.variance is not None or not share:
        return 1.0
    rows, own = fit.prediction.points.of(i)
    lost, counts, inflation = share * own, fit.data.counts[rows], fit.inflation[rows]
    before, after = (
        poisson_deviance(counts, fit.mean[rows] - each, inflation) for each in (0, lost)
    )
    parabola = float(fit.weights[rows] @ lost**2)
    # The residuals are at right angles to the point's counts only if its flux has converged.
    slope = 2 * float(fit.weights[rows] @ (lost * fit.residuals[rows]))
    return max(after - before - slope, 0.0) / parabola


def refit_among_neighbors(fit: Fit, old: Integers, new: Points) -> Refit:
    """Fit some `new` points in place of the `old` ones; they are the last of the result.

    The points whose fluxes are tangled with those are fitted too, and the others are held. So the
    cost does not grow with the size of the survey. A lone new point continues the first old one.
    """
    others = np.setdiff1d(np.nonzero(fit.flux_correlations[old] > TANGLED)[1], old)
    origin = np.append(others, np.full(len(new), old[0] if len(new) == 1 else -1))
    return fit.linear.refit(np.append(others, old), fit.points[others] + new, origin, TOLERANCE)


def pruned(data: Data, model: Model, prior: SourcePrior) -> Fit:
    """Return the fit of a model without the points that are not worth their price.

    A rough fit tells which points surely go. Only a finished one is worth the refits of its blends.
    """
    fit = refine(data, model, ROUGH_TOLERANCE)
    while True:
        if not len(dropped := _weakest(fit, prior, refit_blends=False)):
            fit = improved(fit, TOLERANCE)
            if not len(dropped := _weakest(fit, prior, refit_blends=True)):
                return fit
        model = _without(fit, dropped)
        del fit  # That of a large survey takes much memory.
        fit = refine(data, model, ROUGH_TOLERANCE)


def _weakest(fit: Fit, prior: SourcePrior, *, refit_blends: bool) -> Integers:
    """Return points that are not worth their price; of several that share counts, only one."""
    if not len(fit.points):
        return np.empty(0, int)
    prices = prior.prices(fit) - prior.refunds(fit)
    prices += PROGRESS * (prices > 0)  # A price is to be earned by the margin of any other change.
    ratios = likelihood_ratios(fit, prices, refit_blends=refit_blends)
    if not (weak := ratios < prices).any():
        return np.empty(0, int)
    rank = np.argsort(np.argsort(ratios))
    waits = ((fit.flux_correlations > TANGLED) & weak & (rank < rank[:, None])).any(axis=1)
    return np.flatnonzero(weak & ~waits)


def _without(fit: Fit, dropped: Integers) -> Model:
    """Return the model without some points, and with the rest fitted against its linearisation."""
    model = fit.model
    # The linearised light curve of a point would stand in for it.
    if not np.isin(dropped, model.owners).any():
        kept = np.delete(np.arange(len(fit.points)), dropped)
        refit = fit.linear.exchange(dropped, fit.points[:0], fit.precision_for(ROUGH_TOLERANCE))
        points = (refit.points + fit.points[dropped])[np.argsort(np.append(kept, dropped))]
        model = model.adjusted(points, fit.linear.part_step(refit))
    return model.without_points(dropped)
