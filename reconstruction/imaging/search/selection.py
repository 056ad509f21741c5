"""Which candidates are worth fitting, and which components to drop."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from reconstruction.imaging.likelihood.fit import Fit, refine
from reconstruction.imaging.likelihood.model import Components
from reconstruction.imaging.likelihood.ratios import likelihood_ratios
from reconstruction.imaging.search.prices import Prices
from reconstruction.imaging.search.scanner import Scan
from telescope_sim.arrays import Floats, Integers

#: A peak on the lattice is tried from this share of its cost; the true peak may lie between nodes.
TRIAL_SHARE = 0.7
# Candidates this much weaker than the best may be its side lobes, and wait for the next round.
_RANGE = 10.0
# A group of points looks like a cloud until the first of them is fitted.
_CLOUD_HANDICAP = 0.7
_LARGEST_CORRELATION = 0.35
_MOST_PROBED = 400


class Candidates(NamedTuple):
    components: Components
    ratios: Floats


def choose_candidates(
    fit: Fit, scan: Scan, prices: Prices, share: float = TRIAL_SHARE
) -> Candidates:
    """Return the peaks that can be added at once, each needed even when the others are there."""
    peaks = scan.peaks[_distinct_peaks(scan, prices, share)]
    if not len(peaks):
        return Candidates(peaks, np.empty(0))
    matrix, vector = probe(fit, peaks)
    first = matrix.diagonal().copy()
    handicap, least = np.where(peaks.is_point, 1, _CLOUD_HANDICAP), share * prices.of(peaks)
    chosen: list[int] = []
    gains: list[float] = []
    while True:
        information = matrix.diagonal()
        usable = (information > (1 - _LARGEST_CORRELATION**2) * first) & (vector > 0) & (first > 0)
        ratios = np.divide(vector**2, information, out=np.zeros(len(peaks)), where=usable)
        merits = np.where(ratios > least, ratios * handicap, 0)
        best = int(merits.argmax())
        if not merits[best] > max(gains, default=0) / _RANGE:
            break
        chosen.append(best)
        gains.append(ratios[best])
        slope = matrix[best] / matrix[best, best]
        matrix, vector = matrix - np.outer(slope, matrix[best]), vector - slope * vector[best]
    dark = replace(peaks, flux=np.zeros_like(peaks.flux))
    return Candidates(dark[chosen], np.array(gains))


def probe(fit: Fit, trials: Components) -> tuple[Floats, Floats]:
    """Return the normal equations of factors on the fluxes of `trials`, all of `fit` being free."""
    dark = Components.dark(trials.directions, fit.data.groups, trials.width, pinned=True)
    extended = Fit.of(fit.data, fit.model.with_components(fit.components + dark))
    matrix, vector = extended.normal_equations
    old, new = slice(fit.size), slice(fit.size, None)
    regression = matrix[new, old] @ fit.covariance
    matrix = matrix[new, new] - regression @ matrix[old, new]
    vector = vector[new] - regression @ vector[old]
    flux = trials.flux
    return (
        np.einsum("ig,igjh,jh->ij", flux, matrix.reshape(*flux.shape, *flux.shape), flux),
        np.vecdot(flux, vector.reshape(flux.shape)),
    )


def _distinct_peaks(scan: Scan, prices: Prices, share: float) -> Integers:
    """Return the strong peaks that have no better one close by."""
    peaks = scan.peaks
    merits = scan.ratios * np.where(peaks.is_point, 1, _CLOUD_HANDICAP)
    merits[scan.ratios < share * prices.of(peaks)] = 0
    order = np.argsort(-merits)[: 4 * _MOST_PROBED]
    order = order[merits[order] > merits.max(initial=0) / _RANGE]
    directions, width = peaks.directions[order], peaks.width[order]
    reach = 2.5 * prices.beam + width + width[:, None]
    shadowed = np.tril(directions @ directions.T > np.cos(np.minimum(reach, np.pi)), -1).any(axis=1)
    return order[~shadowed][: _MOST_PROBED // peaks.flux.shape[1]]


def prune(fit: Fit, prices: Prices) -> Fit:
    """Drop the components that do not earn their cost, the weakest of each tangle first."""
    while len(sky := fit.components):
        costs = prices.within(fit)
        margins = likelihood_ratios(fit, exact_below=costs, refits=3) - costs
        if margins.min() >= 0:
            break
        index = fit.flux_index
        covariance = (
            fit.covariance[index.ravel()][:, index.ravel()]
            .reshape(*index.shape, *index.shape)
            .sum(axis=(1, 3))
        )
        tangled = covariance**2 > 0.1**2 * np.outer(covariance.diagonal(), covariance.diagonal())
        rank = np.argsort(np.argsort(margins))
        spared = (tangled & (rank < rank[:, None])).any(axis=1)
        fit = refit(fit, sky[(margins >= 0) | spared])
    return fit


def refit(fit: Fit, components: Components) -> Fit:
    """Return the fit of the same terms with other components."""
    return refine(fit.data, fit.model.with_components(components))
