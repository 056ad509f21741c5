"""Which points of a fit may be lumps of diffuse emission, told cheaply from how they lie."""

from collections.abc import Iterator

import numpy as np
from scipy.sparse.csgraph import connected_components

from reconstruction import constants
from reconstruction.model.diffuse import Diffuse, Gaussians
from reconstruction.model.fit import Fit
from reconstruction.model.points import Points
from reconstruction.numerics.sparse import Entries, sums_by
from telescope_sim.arrays import Integers
from telescope_sim.modulation.geometry import normalized, separation


def touching(
    fit: Fit, cloud: Gaussians | None = None, apart: float = constants.NEIGHBORS
) -> list[tuple[Integers, list[Diffuse]]]:
    """Return the points and patches in groups that touch, the largest first; or a cloud's group.

    Points touch if they are under so many beams `apart`.
    """
    patches, count, beam = fit.model.parts_of(Diffuse), len(fit.points), fit.data.beam
    # The pixels of a patch reach well beyond its emission.
    bright = [each.spread @ (each.cells > each.knee * constants.KNEE) for each in patches]
    lit = [each.directions[pixels > 0] for each, pixels in zip(patches, bright, strict=True)]
    places, extents = [*fit.points.directions[:, None], *lit], [(each, beam) for each in lit]
    if cloud:
        places.append(cloud.points.directions)
        extents.append((places[-1], beam + cloud.width[0]))
    near = np.zeros((len(places), len(places)), bool)
    near[:count, :count] = fit.points.separations < apart * beam
    for i, (directions, reach) in enumerate(extents, count):
        near[i] = [(each @ directions.T).max(initial=-1) > np.cos(reach) for each in places]
    label = connected_components(near, directed=False)[1] if near.any() else np.arange(len(near))
    ranked = label[-1:] if cloud else np.argsort(-np.bincount(label), kind="stable")
    groups = (np.flatnonzero(label[: count + len(patches)] == each) for each in ranked)
    free = np.flatnonzero(~fit.points.held)
    return [(np.intersect1d(i, free), [patches[j] for j in i[i >= count] - count]) for i in groups]


def likely_lumps(fit: Fit, members: Integers) -> Integers:
    """Return the points but for those that are likely real: the bright, and those apart."""
    packed = _packed(fit, faint := fainter_of(fit, members))
    return packed if len(packed) >= constants.LUMPS else faint


def fainter_of(fit: Fit, members: Integers) -> Integers:
    """Return the points that are not twice as bright as most."""
    flux = fit.points.total_flux[members]
    return members[flux <= 2 * np.median(flux)] if len(members) else members


def ridge_through(fit: Fit, members: Integers) -> tuple[Integers, Points] | None:
    """Return some points that lie on a long ridge, and places of unit flux all along that.

    A ridge is a great circle that has light between its points.
    """
    beam, found = fit.data.beam, []
    angles = np.arange(0, 2 * np.pi, beam / 2)
    for line in _lines(fit, members):
        places = fit.points.directions[line]
        if separation(places[:, None], places).max() < constants.LONG_RIDGE * beam:
            continue
        circle = np.column_stack([np.cos(angles), np.sin(angles)]) @ np.linalg.svd(places)[2][:2]
        along = Points.at(circle, np.ones(fit.data.groups))
        exposures = along.seen_in(fit.data).exposures
        along = along[exposures > constants.FAINTEST_PIXEL * exposures.max()]
        if (glow := _glow(fit, along)) > constants.CHANCE_SIGMA:
            found.append((glow, line, along))
    return max(found, key=lambda each: each[0])[1:] if found else None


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


def _packed(fit: Fit, members: Integers) -> Integers:
    """Return the points that have two others like them close by."""
    sky = fit.points[members]
    fainter = sky.total_flux < constants.LUMP_CONTRAST * sky.total_flux[:, None]
    close = fainter & fainter.T & (sky.separations < constants.LUMP_SPACING * fit.data.beam)
    return members[close.sum(axis=1) >= 2]


def may_be_diffuse(fit: Fit, members: Integers, threshold: float) -> bool:
    """Say cheaply whether points are packed as lumps of diffuse emission are, or leave a halo."""
    sky = fit.points[members]
    if len(_packed(fit, members)) >= max(constants.LUMPS, len(sky) / 2):
        return True
    return _glow(fit, sky) > np.sqrt(constants.FAINT_SHARE * threshold)


def _glow(fit: Fit, sky: Points) -> float:
    """Return the sigma with which the residuals call for some points, blurred by half a beam."""
    data = fit.data
    halos = data.layout.blurred(data.beam / 2).with_weight(data.weight).columns(sky.directions)
    rows, seen = Entries.of(halos).compact()
    counts = seen.values * sky.flux[seen.columns, data.group[rows][seen.rows]]
    sigma = fit.amplitude_of(sums_by(seen.rows, counts), rows)[1]
    return float(sigma / np.sqrt(fit.dispersion))
