"""Whether points that lie on a line are better read as a ridge of diffuse emission."""

from collections.abc import Iterator

import numpy as np

from reconstruction import constants
from reconstruction.detection.lumps import Emission, in_place_of, packed_among
from reconstruction.model.fit import Fit
from reconstruction.model.points import Points
from telescope_sim.arrays import Integers
from telescope_sim.modulation.geometry import normalized


def ridge_through(fit: Fit, members: Integers, threshold: float) -> Emission | None:
    """Return the best long ridge through some of the points, if it promises more than a point."""
    ridges = filter(None, (_ridge_along(fit, line, threshold) for line in _lines(fit, members)))
    return max(ridges, key=lambda each: each.gain, default=None)


def _ridge_along(fit: Fit, line: Integers, threshold: float) -> Emission | None:
    """Return the ridge through a line of points, which may be only its brightest stretch."""
    places, beam = fit.points.directions[line], fit.data.beam
    middle, along = np.linalg.svd(places)[2][:2]
    middle *= np.sign(places[0] @ middle)
    own, long = np.arctan2(places @ along, places @ middle), constants.LONG_RIDGE * beam
    if np.ptp(own) < long / 2:
        return None
    angles = np.arange(max(own.min() - long, -np.pi), min(own.max() + long, np.pi), beam / 2)
    circle = np.outer(np.cos(angles), middle) + np.outer(np.sin(angles), along)
    sky = Points.at(circle, fit.points.flux[line].clip(0).sum(axis=0) / len(circle))
    steady = np.setdiff1d(line, fit.model.variable)
    whole = in_place_of(fit, sky, beam / 2, steady, threshold)
    if whole.gain < threshold:
        return None
    between = (angles > own.min() - beam) & (angles < own.max() + beam)
    ends = in_place_of(fit, sky[between], beam / 2, steady, threshold).gain > whole.gain + threshold
    if ends and np.ptp(own) < long:
        return None
    # The lumps of a bright ridge fit it better than an even line, but are told by their packing.
    packed = packed_among(fit, steady)
    lumps = np.union1d(whole.lumps, packed) if len(packed) >= constants.LUMPS else whole.lumps
    return whole._replace(lumps=lumps)


def _lines(fit: Fit, members: Integers) -> Iterator[Integers]:
    """Yield the points within half a beam of each of the great circles that pass the most."""
    places = fit.points.directions[members]
    pairs = np.array(np.triu_indices(len(members), 1))
    first, second = pairs[:, :: 1 + pairs.shape[1] // constants.MOST_LINES]
    poles = normalized(np.cross(places[first], places[second]))
    offsets = (poles @ places.T / (fit.data.beam / 2)) ** 2
    near, votes = offsets < 1, np.exp(-offsets / 2).sum(axis=1)
    votes[near.sum(axis=1) < constants.LUMPS - 1] = 0
    for _ in range(constants.RIDGE_TRIALS):
        if not votes.any():
            return
        yield members[on_it := near[votes.argmax()]]
        votes[near[:, on_it].sum(axis=1) > on_it.sum() * 2 / 3] = 0
