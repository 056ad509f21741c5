"""Which points of a fit may be lumps of diffuse emission, told cheaply from how they lie."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from reconstruction import constants
from reconstruction.model.diffuse import Diffuse, Gaussians
from reconstruction.model.fit import Fit
from reconstruction.model.points import Points
from reconstruction.numerics.selection import eliminate_backward
from reconstruction.numerics.sparse import Entries, sums_by
from telescope_sim.arrays import Booleans, Floats, Integers


class Emission(NamedTuple):
    """Blurred `points` in place of some `lumps`, and the `gain` in score that they promise."""

    gain: float
    points: Points
    lumps: Integers
    sigma: float  #: of the blurred light while all the points remain


def touching(
    fit: Fit, cloud: Gaussians | None = None, apart: float = constants.NEIGHBORS
) -> list[tuple[Integers, list[Diffuse]]]:
    """Return the points and patches in groups that touch, the largest first; or a cloud's group.

    Points touch if they are under so many beams `apart`. Those that are known, or that shine only
    through the slats, are no part of diffuse emission and are left out.
    """
    patches, count, beam = fit.model.parts_of(Diffuse), len(fit.points), fit.data.beam
    lit = [each.lit for each in patches]
    places, extents = [*fit.points.directions[:, None], *lit], [(each, beam) for each in lit]
    if cloud:
        places.append(cloud.points.directions)
        extents.append((places[-1], beam + cloud.width[0]))
    near = np.zeros((len(places), len(places)), bool)
    near[:count, :count] = fit.points.separations < apart * beam
    for i, (directions, reach) in enumerate(extents, count):
        near[i] = [(each @ directions.T).max(initial=-1) > np.cos(reach) for each in places]
    label = _components(near | near.T)
    sizes = np.bincount(label)
    ranked = label[-1:] if cloud else np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
    groups = (np.flatnonzero(label[: count + len(patches)] == each) for each in ranked)
    is_free = np.append(
        ~fit.points.held & (fit.aperture_snr_squared > 0), np.zeros(len(patches), bool)
    )
    return [(i[is_free[i]], [patches[j] for j in i[i >= count] - count]) for i in groups]


def _components(near: Booleans) -> Integers:
    """Return for each node of a graph the first one that is connected with it."""
    label = np.arange(len(near))
    while (
        (least := np.where(near, label, label[:, None]).min(axis=1, initial=len(near))) < label
    ).any():
        label = np.minimum(least, label)
    return label


def likely_lumps(fit: Fit, members: Integers) -> Integers:
    """Return the points but for those that are likely real: the bright, and those apart."""
    flux = fit.points.total_flux[members]
    faint = members[flux <= 2 * np.median(flux)] if len(members) else members
    packed = packed_among(fit, faint)
    return packed if len(packed) >= constants.LUMPS else faint


def packed_among(fit: Fit, members: Integers) -> Integers:
    """Return the points that have two others like them close by."""
    sky = fit.points[members]
    fainter = sky.total_flux < constants.LUMP_CONTRAST * sky.total_flux[:, None]
    close = fainter & fainter.T & (sky.separations < constants.LUMP_SPACING * fit.data.beam)
    return members[close.sum(axis=1) >= 2]


def may_be_diffuse(fit: Fit, members: Integers, threshold: float, least: float) -> bool:
    """Say cheaply whether some points may be lumps of emission that gains at least the `least`.

    A few points must promise the price of a patch when they are blurred until they join. Many cost
    more than a patch anyway, so it is enough that they are packed, or leave light between them.
    """
    if len(packed_among(fit, members)) >= max(constants.LUMPS, len(members) / 2):
        return True
    sky, beam = fit.points[members], fit.data.beam
    width = beam / 4 if np.median(sky.separations.min(axis=1)) < 3 / 4 * beam else beam / 2
    blurred = in_place_of(fit, sky, width, members, threshold)
    if len(members) >= constants.LUMPS and blurred.sigma > max(
        constants.LIGHT_BETWEEN, max(least, 0) ** 0.5
    ):
        return True
    return blurred.gain > max(constants.LEAST_PATCH * threshold, least)


def in_place_of(
    fit: Fit, sky: Points, width: float, members: Integers, threshold: float
) -> Emission:
    """Return `sky`, blurred to a `width` and fitted, in place of the members it makes needless.

    Lumps hide the light between them, so their prices are much of the gain. All is linearised.
    """
    halos, exposures = _halos_of(fit, sky, width)
    information, score, shared = fit.linear.probe(halos)
    if not information.item() > 0:
        return Emission(0.0, sky, members, 0.0)
    index, factor = fit.points.index[members, :-2], (score / information).item()
    # The total fluxes of the members, and last the factor on the halos.
    slopes = np.append(-fit.linear.solve(shared)[index, 0].sum(axis=1), 1)
    values = np.append(fit.points.total_flux[members], 0) + factor * slopes
    covariance = np.pad(fit.total_flux_covariance[np.ix_(members, members)], (0, 1))
    covariance = fit.dispersion * (covariance + np.outer(slopes, slopes) / information.item())
    left, values, saved = eliminate_backward(values, covariance, len(members), threshold)
    gain = factor * score.item() / fit.dispersion + saved
    seen = sky[exposures > constants.FAINTEST_PIXEL * exposures.max()]
    emission = replace(seen, flux=values[-1] * seen.flux)
    sigma = factor * np.sqrt(information.item() / fit.dispersion)
    return Emission(gain * (values[-1] > 0), emission, np.delete(members, left), sigma)


def _halos_of(fit: Fit, sky: Points, width: float) -> tuple[Entries, Floats]:
    """Return the counts of points blurred to a `width`, as one column, and the sum for each."""
    data = fit.data
    halos = sky.counts_in(data, data.layout.blurred(width))
    column = Entries.of(sums_by(halos.rows, halos.values, len(data))[:, None])
    return column, sums_by(halos.columns, halos.values, len(sky))
