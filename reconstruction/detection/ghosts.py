"""Readings of the faint points as ghosts, and of other places as the sources that they imitate.

Where the ridges of two sources cross, the scan has a peak that may stand above both. Once such a
*ghost* is fitted, further ones make up for the rest of the counts. No single point that is added or
dropped then leads back to the truth, but the true sources lie where the ghosts' ridges cross.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from reconstruction import constants
from reconstruction.detection.score import SourcePrior
from reconstruction.detection.significance import refit_among_neighbors
from reconstruction.model.fit import Fit
from reconstruction.model.points import Points
from reconstruction.numerics.information import invert
from reconstruction.numerics.selection import select_forward
from reconstruction.numerics.sparse import sums_by
from telescope_sim.arrays import Floats, Integers
from telescope_sim.modulation.geometry import separation


class Trade(NamedTuple):
    """Some `new` points, as fitted in place of the `old` ones, and the fall of the score."""

    old: Integers
    new: Points
    gain: float


def trades_of(fit: Fit, places: Points, prior: SourcePrior) -> list[Trade]:
    """Return the other readings of the faint points as points at some `places`, the best first."""
    faint = np.flatnonzero(~fit.points.held & (fit.snr_squared < constants.BRIGHTEST_GHOST))
    faint = np.setdiff1d(faint, fit.model.variable)
    if not (len(faint) and len(places)):
        return []
    prices, found = prior.prices(fit), list[Trade]()
    for old, start in _choices(fit, faint, places, prior.threshold):
        new, gain = _fitted_positive(fit, old, start)
        if len(new) and not _same(new, fit.points[old], fit.data.beam):
            seen = new.seen_in(fit.data)
            signal = sums_by(seen.source, fit.weights[seen.rows] * seen.counts**2, len(new))
            # A point that is not worth its price would be dropped.
            own = np.minimum(prior.lone_prices(signal, new.held), signal)
            gain += prices[old].sum() - own.sum() + prior.discount_gained(fit, old, new)
            found.append(Trade(old, new, float(gain)))
    return _distinct(found, fit.data.beam)


def _fitted_positive(fit: Fit, old: Integers, new: Points) -> tuple[Points, float]:
    """Return `new` points as fitted in place of the `old` ones, and the fall of chi-squared.

    Any whose flux comes out negative only made up for the steps of the lattice, and is left out.
    """
    while len(new):
        refit = refit_among_neighbors(fit, old, new)
        fitted = refit.points[-len(new) :]
        if len(new := fitted[fitted.total_flux > 0]) == len(fitted):
            return new, refit.gain
    return new, -np.inf


def _distinct(trades: list[Trade], beam: float) -> list[Trade]:
    """Return the best trade for each set of new places, the best first."""
    kept = list[Trade]()
    for trade in sorted(trades, key=lambda each: -each.gain):
        if not any(_same(trade.new, each.new, beam) for each in kept):
            kept.append(trade)
    return kept


def _same(one: Points, other: Points, beam: float) -> bool:
    """Say whether two sets of points are at the same places."""
    apart = separation(one.directions[:, None], other.directions).min(axis=1)
    return len(one) == len(other) and bool((apart < constants.MATCH * beam).all())


def _choices(
    fit: Fit, faint: Integers, places: Points, price: float
) -> Iterator[tuple[Integers, Points]]:
    """Yield some of the `faint` points, and points at some of the `places` that may replace them.

    Each place is tried in turn, without the points that share its counts. Those points and the
    other places then compete for what is left, each at the `price`. The places that win have
    ghosts of their own, so it is tried once more without those. All is linearised.
    """
    both, count, tried = fit.points[faint] + places, len(faint), set()
    columns = both.counts_in(fit.data, fit.data.layout.response)
    matrix, vector, shared = fit.linear.probe(columns)
    follow = fit.linear.solve(shared)
    shares = np.abs(columns.correlations(fit.weights)) > constants.CROSSING**2
    values = np.pad(fit.points.flux[faint], ((0, 0), (0, 2)))

    def contest(first: int, old: Integers) -> tuple[Integers, Floats, bool]:
        """Return the winners, the factors on their fluxes, and whether they may beat the `old`."""
        others = count + np.flatnonzero(shares[old, count:].any(axis=0))
        among = np.concatenate([[first], old, others[others != first]])
        # These are the normal equations of the candidates once the old points are gone.
        index, gone = fit.points.index[faint[old]].ravel(), values[old].ravel()
        own, precision = follow[np.ix_(index, among)], invert(fit.covariance(index))[0]
        gram = matrix[np.ix_(among, among)] + own.T @ precision @ own
        factors, gain = _with_first(gram, vector[among] + gone @ precision @ own, price)
        chosen, factors = among[factors > 0], factors[factors > 0]
        loss = constants.TRIAL_SHARE * gone @ precision @ gone
        return chosen, factors, bool(gain - price * len(chosen) > loss - price * len(old))

    for first in (count + np.flatnonzero(shares[count:, :count].any(axis=1))).tolist():
        winners = np.array([first])
        for _ in range(2):
            old = np.flatnonzero(shares[winners, :count].any(axis=0))
            chosen, factors, is_hopeful = contest(first, old)
            losers, winners = np.setdiff1d(old, chosen), chosen[is_new := chosen >= count]
            key = tuple(losers), frozenset(winners)
            if is_hopeful and all(key) and key not in tried:
                tried.add(key)
                new = both[winners]
                yield faint[losers], replace(new, flux=new.flux * factors[is_new, None])
            if len(winners) < 2:
                break


def _with_first(gram: Floats, vector: Floats, price: float) -> tuple[Floats, float]:
    """Fit the first term of some normal equations, and the others that are worth their `price`.

    Returns the values, which are zero for the terms that are left out, and the fall of chi-squared.
    """
    values = np.zeros(len(vector))
    if not (vector[0] > 0 and gram[0, 0] > 0):
        return values, 0.0
    tie = gram[0, 1:] / gram[0, 0]
    rest = gram[1:, 1:] - np.outer(tie, gram[0, 1:]), vector[1:] - tie * vector[0]
    gains = select_forward(*rest, np.full(len(tie), price), constants.SAME_SOURCE**0.5)
    chosen = np.append(0, 1 + np.flatnonzero(gains))
    values[chosen] = np.linalg.solve(gram[np.ix_(chosen, chosen)], vector[chosen])
    return values, float(values @ vector)
