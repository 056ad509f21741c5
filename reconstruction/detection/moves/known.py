"""The move that decides which points are at the catalogue's positions.

A known position is no source yet: most transients are off. It is only a place where a point is
cheaper than elsewhere, as there are few such places to try.
"""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np

from reconstruction import constants
from reconstruction.detection.catalog import absent_from, look_alikes
from reconstruction.detection.significance import curve_fluxes, refit_among_neighbors
from reconstruction.detection.state import Proposal, State
from reconstruction.model.points import Points
from telescope_sim.arrays import Integers


class _Reading(NamedTuple):
    """Some `new` points, as fitted in place of the `old` ones, and the fall of the score."""

    old: Integers
    new: Points
    gain: float


def identify_points(state: State) -> Iterator[Proposal]:
    """Put points at known positions, at other ones, or off them: all together, and each alone."""
    fit = state.fit
    if not (len(state.known) and len(fit.points)):
        return
    readings = (each for each in _readings(state) if each.gain > constants.PROGRESS)
    chosen, taken = list[_Reading](), np.zeros(len(fit.points), bool)
    for each in sorted(readings, key=lambda each: -each.gain):
        if not taken[each.old].any():
            chosen.append(each)
            taken |= (fit.flux_correlations[each.old] > constants.MOST_CORRELATION**2).any(axis=0)
    for some in [chosen] * (len(chosen) > 1) + [[each] for each in chosen]:
        model = fit.model
        for old, new, _ in some:
            model = model.with_heirs(old[0], new)
        model = model.without_points(np.concatenate([each.old for each in some]))
        places = np.concatenate([each.new.directions for each in some])
        promise = sum(each.gain for each in some) / fit.dispersion
        yield Proposal(model, "identify {}", promise, places=places)


def _readings(state: State) -> Iterator[_Reading]:
    """Yield other readings of each point, and of each pair that shares much of its counts."""
    fit, points, prices = state.fit, state.fit.points, state.prior.prices(state.fit)
    absent = state.known[absent_from(points, state.known)]
    alike, of_curves = look_alikes(fit, absent), curve_fluxes(fit)

    def reading(old: Integers, new: Points) -> _Reading:
        refit = refit_among_neighbors(fit, old, new)
        new = refit.points[-len(new) :]
        # The new points share the signal of the old ones as they share the flux.
        flux = new.total_flux + of_curves[old[0]]
        shares = flux / ((points.total_flux + of_curves)[old].sum() or 1)
        signal = (shares * np.sqrt(fit.snr_squared[old]).sum()) ** 2
        own = state.prior.lone_prices(signal, new.held)
        gain = (
            refit.gain + prices[old].sum() - own.sum() + state.prior.discount_gained(fit, old, new)
        )
        return _Reading(old, new, gain if (flux > 0).all() else -np.inf)

    def singles(old: Integers) -> list[_Reading]:
        whole = points[old].merged()
        places = absent[np.unique(np.concatenate([alike[i] for i in old]))]
        new = [Points.at(each, whole.flux, held=True) for each in places]
        return [reading(old, each) for each in new + [whole] * bool(points.held[old].any())]

    for i in range(len(points)):
        yield from (found := singles(np.array([i])))
        is_settled = any(each.gain > 0 for each in found) or points.held[i]
        if not (is_settled or i in fit.model.variable):
            for both in combinations(absent[alike[i][: constants.MOST_ALIKE // 2]], 2):
                halves = Points.at(np.array(both), points.flux[i] / 2, held=True)
                yield reading(np.array([i]), halves)
    shared = np.triu(fit.flux_correlations > constants.MOST_CORRELATION**2, 1)
    for pair in np.argwhere(shared & (points.held | points.held[:, None])):
        if points.separations[tuple(pair)] < constants.NEIGHBORS * fit.data.beam:
            # The first leaves its light curve to the new point.
            order = sorted(pair, key=lambda i: (i not in fit.model.variable, -points.total_flux[i]))
            yield from singles(np.array(order))
