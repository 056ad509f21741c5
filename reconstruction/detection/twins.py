"""Other places on the sky whose counts are much like those of the fitted points.

Slats see a source as a ridge. Any place on that ridge gives some of its counts, and a place where
the ridges of two sources cross gives some of the counts of both.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from reconstruction import constants
from reconstruction.detection.correlation import SERIES, correlate_near
from reconstruction.detection.lattice import field_radius
from reconstruction.detection.scanner import Lattice, Scan
from reconstruction.detection.significance import mean_fluxes
from reconstruction.model.fit import Fit
from reconstruction.model.points import Points
from telescope_sim.arrays import Floats, Integers
from telescope_sim.modulation.geometry import normalized


class Twins(NamedTuple):
    """The places that resemble the points of a fit."""

    far_places: dict[int, Floats]  #: those that may give the counts of each point, the best first
    crossings: Points  #: the places that resemble two points, and are at none

    @classmethod
    def of(cls, fit: Fit, lattice: Lattice, scan: Scan) -> "Twins":
        """Correlate the counts of each point, with its residuals, with the search's templates."""
        sky = Points.at(fit.points.directions, mean_fluxes(fit))
        members = np.flatnonzero((sky.total_flux > 0) & (fit.snr_squared > 0))
        if len(members) > SERIES:  # Neighbours go in one batch, as they need the same templates.
            members = members[KDTree(sky.directions[members], leafsize=1).indices]
        far_places, crossings = {}, sky[:0]
        for first in range(0, len(members), SERIES):
            batch = members[first : first + SERIES]
            directions, ratios, own = _ratios(fit, sky, batch, lattice, scan)
            least = constants.TRIAL_SHARE * (own - constants.CHANCE_SIGMA**2).clip(0)
            for k, i in enumerate(batch.tolist()):
                chosen = np.flatnonzero(ratios[:, k] > least[k])
                found = directions[chosen[np.argsort(-ratios[chosen, k])]]
                far_places[i] = found[found @ sky.directions[i] < np.cos(fit.data.beam)]
            likeness = np.sqrt(ratios / fit.snr_squared[batch])
            for place, pair in _crossings(fit, batch, directions, likeness):
                crossings += Points.at(place, sky.flux[pair].clip(0).mean(axis=0))
        return cls(far_places, crossings)


def _ratios(
    fit: Fit, sky: Points, batch: Integers, lattice: Lattice, scan: Scan
) -> tuple[Floats, Floats, Floats]:
    """Return places near some points, and the likelihood ratios of each point there and at its own.

    The ratios at those places have the shape (places, points).
    """
    data, own = fit.data, np.empty(len(batch))
    series = np.zeros((len(data), SERIES), np.float32)
    for k, i in enumerate(batch):
        rows, counts = fit.prediction.points.of(i)
        pull = fit.weights[rows] * (counts + fit.residuals[rows])
        series[rows, k] = pull * sky.flux[i, data.group[rows]] * data.weight[rows]
        own[k] = (pull @ counts) ** 2 / fit.snr_squared[i]
    centers, reach = sky.directions[batch], 2 * field_radius(lattice.response)
    places, scores = correlate_near(lattice.matrix, lattice.tiles, series, centers, reach)
    information = scan.found.plain[places] @ sky.flux[batch].T ** 2 + np.finfo(float).tiny
    return lattice.tiles.directions[places], scores[:, : len(batch)].clip(0) ** 2 / information, own


def _crossings(
    fit: Fit, batch: Integers, directions: Floats, likeness: Floats
) -> Iterator[tuple[Floats, Integers]]:
    """Yield each place that resembles two of some points, and those two.

    The `likeness`, (directions, points), is the correlation of their counts with those of a source
    at each direction.
    """
    twice = np.flatnonzero((likeness > constants.CROSSING).sum(axis=1) > 1)
    is_apart = directions[twice] @ fit.points.directions.T < np.cos(fit.data.beam)
    if not len(chosen := twice[is_apart.all(axis=1)]):
        return
    pairs = np.argsort(likeness[chosen], axis=1)[:, -2:]
    a, b = np.take_along_axis(likeness[chosen], pairs, axis=1).T
    # Only what each has beyond the other counts, lest a ridge that both lie on be all crossings.
    shared = fit.count_correlations[batch[pairs[:, 0]], batch[pairs[:, 1]]]
    both = (a - shared * b) * (b - shared * a) / (1 - shared**2)
    order = np.argsort(-both)[: np.count_nonzero(both > constants.CROSSING**2)]
    while len(order):
        pair, cosines = pairs[order[0]], directions @ directions[chosen[order[0]]]
        # The peak lies between the places of the lattice, and is the centroid of the nine nearest.
        # The fourth power narrows it from a beam to about one step, so that those nine hold it.
        around = np.flatnonzero(cosines > np.cos(1.5 * constants.LATTICE_STEP * fit.data.beam))
        heights = likeness[np.ix_(around, pair)].prod(axis=1) ** 4
        yield normalized(heights @ directions[around]), batch[pair]
        order = order[cosines[chosen[order]] < np.cos(fit.data.beam)]
