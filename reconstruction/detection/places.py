"""Other maxima of the likelihood for a point: at another place, or as a pair."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from reconstruction import constants
from reconstruction.detection.confusion import Population
from reconstruction.detection.moves.points import best_splits
from reconstruction.detection.scanner import Scan
from reconstruction.detection.significance import neighborhood
from reconstruction.model.fit import Fit, refine
from reconstruction.model.points import Points
from telescope_sim.arrays import Floats, Integers
from telescope_sim.modulation.geometry import separation
from telescope_sim.modulation.matrix import ModulationMatrix


def likely_places(fit: Fit, scan: Scan, members: Integers) -> Iterator[tuple[int, Floats]]:
    """Yield each of some points, with the far places that may give its counts, the best first."""
    data, seen = fit.data, fit.prediction.points
    # Neighbours go in one batch, as they share their rows.
    members = members[KDTree(fit.points.directions[members], leafsize=1).indices]
    for first in range(0, len(members), constants.MAPS_AT_ONCE):
        batch = members[first : first + constants.MAPS_AT_ONCE]
        rows = np.unique(np.concatenate([seen.of(i)[0] for i in batch]))
        pulls, least = np.zeros((len(batch), len(rows))), np.zeros(len(batch))
        for k, i in enumerate(batch):
            own, counts = seen.of(i)
            pull = fit.weights[own] * (counts + fit.residuals[own])
            pulls[k, np.searchsorted(rows, own)] = pull * fit.points.flux[i, data.group[own]]
            least[k] = (pull @ counts) ** 2 / fit.brightness[i] - constants.CHANCE_SIGMA**2
        response = replace(data.response.select(rows), tolerance=constants.SCAN_MOTION)
        maps = ModulationMatrix(response, scan.tiles, memory=0).rmatmat(pulls.T).T
        for i, scores, floor in zip(batch, maps, least.clip(0), strict=True):
            lit = np.flatnonzero(scores > 0)
            information = scan.found.plain[lit] @ fit.points.flux[i] ** 2
            ratios = scores[lit] ** 2 / np.where(information > 0, information, np.inf)
            chosen = np.flatnonzero(ratios > constants.TRIAL_SHARE * floor)
            places = scan.tiles.directions[lit[chosen[np.argsort(-ratios[chosen])]]]
            yield i, places[separation(places, fit.points.directions[i]) > data.beam]


def other_places(fit: Fit, i: int, starts: Floats) -> tuple[Points, Floats]:
    """Return other places for point `i`, as a poor schedule leaves, and their log odds."""
    data, here, found = fit.data, fit.points[[i]], fit.points[[]]
    odds: list[float] = []
    if not len(starts):
        return found, np.array(odds)
    local, own = neighborhood(fit, np.array([i]))
    rest = local.model.without_points(own)
    for _ in range(constants.MOST_PLACES):
        there = refine(local.data, rest.with_points(Points.at(starts[0], here.flux)))
        new, known = there.points[-1:], (here + found).directions
        if separation(known, new.directions).min() > data.beam / 2 and new.total_flux[0] > 0:
            found, odds = found + new, [*odds, (local.cost - there.cost) / 2]
        starts = starts[separation(starts, starts[0]) > data.beam]
        if not len(starts):
            break
    return found, np.array(odds)


def possible_pairs(fit: Fit, members: Integers) -> dict[int, Points]:
    """Return two halves for those of some points that may well be pairs."""
    bright = members[
        (fit.brightness > constants.LEAST_BRIGHTNESS)[members] & ~fit.points.held[members]
    ]
    halves, ratios = best_splits(fit, bright)
    likely = np.flatnonzero(ratios > constants.LEAST_SPLIT)
    return {int(bright[k]): halves[2 * k : 2 * k + 2] for k in likely}


def as_a_pair(fit: Fit, population: Population, i: int, halves: Points) -> tuple[Points, Floats]:
    """Return the `halves` of point `i` as fitted, and the log odds that each is the source.

    The counts of a pair of near equals are too far from linear for `Population.shifts`.
    """
    if not len(halves):
        return halves, np.empty(0)
    local, own = neighborhood(fit, np.array([i]))
    split = refine(local.data, local.model.without_points(own).with_points(halves))
    pair, flux = split.points[-2:], split.points.total_flux[-2:]
    if not (flux > 0).all() or pair.separations[0, 1] > fit.data.beam:
        return halves[[]], np.empty(0)
    # Laplace's method: the number of sources to be expected within the errors of the fainter one.
    index = split.points.index[flux.argmin() - 2]
    total = np.eye(3)[[0] * fit.data.groups + [1, 2]]
    volume = np.linalg.det(2 * np.pi * total.T @ split.information.covariance(index) @ total) ** 0.5
    density = population.density(i, fit.points.directions[i], fit.data.beam)
    expected = volume * density * population.slope * flux.min() ** (-1 - population.slope)
    shares = flux**constants.IDENTITY / (flux**constants.IDENTITY).sum()
    return pair, (local.cost - split.cost) / 2 + np.log(expected * shares)
