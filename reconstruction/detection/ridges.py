"""Whether points that lie on a line are better read as a ridge of diffuse emission."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from reconstruction import constants
from reconstruction.detection.lumps import halos_of, packed_among
from reconstruction.detection.significance import flux_covariance
from reconstruction.model.fit import Fit
from reconstruction.model.points import Points
from reconstruction.numerics.selection import eliminate_backward
from telescope_sim.arrays import Integers
from telescope_sim.modulation.geometry import normalized


class Ridge(NamedTuple):
    """An even line of `emission` in place of some `lumps`, and the `gain` that it promises."""

    gain: float
    emission: Points
    lumps: Integers


def ridge_through(fit: Fit, members: Integers, threshold: float) -> Ridge | None:
    """Return the best long ridge through some of the points, if it promises more than a point."""
    ridges = filter(None, (_ridge_along(fit, line, threshold) for line in _lines(fit, members)))
    return max(ridges, key=lambda each: each.gain, default=None)


def _ridge_along(fit: Fit, line: Integers, threshold: float) -> Ridge | None:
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
    whole = _in_place_of(fit, sky, steady, threshold)
    if whole.gain < threshold:
        return None
    between = (angles > own.min() - beam) & (angles < own.max() + beam)
    ends = _in_place_of(fit, sky[between], steady, threshold).gain > whole.gain + threshold
    if ends and np.ptp(own) < long:
        return None
    # The lumps of a bright ridge fit it better than an even line, but are told by their packing.
    packed = packed_among(fit, steady)
    lumps = np.union1d(whole.lumps, packed) if len(packed) >= constants.LUMPS else whole.lumps
    return whole._replace(lumps=lumps)


def _in_place_of(fit: Fit, sky: Points, members: Integers, threshold: float) -> Ridge:
    """Return the halos of `sky` as fitted, in place of the members that are then needless.

    Lumps hide the light between them, so their prices are much of the gain. All is linearised.
    """
    halos, exposures = halos_of(fit, sky)
    information, score, shared = fit.probe(halos)
    if not information.item() > 0:
        return Ridge(0.0, sky, members)
    index, factor = fit.points.index[members, :-2], (score / information).item()
    # The total fluxes of the members, and last the factor on the halos.
    slopes = np.append(-fit.information.solve(shared[:, 0])[index].sum(axis=1), 1)
    values = np.append(fit.points.total_flux[members], 0) + factor * slopes
    covariance = np.pad(flux_covariance(fit, members), (0, 1))
    covariance = fit.dispersion * (covariance + np.outer(slopes, slopes) / information.item())
    left, values, saved = eliminate_backward(values, covariance, len(members), threshold)
    gain = factor * score.item() / fit.dispersion + saved
    seen = sky[exposures > constants.FAINTEST_PIXEL * exposures.max()]
    emission = replace(seen, flux=values[-1] * seen.flux)
    return Ridge(gain * (values[-1] > 0), emission, np.delete(members, left))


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
