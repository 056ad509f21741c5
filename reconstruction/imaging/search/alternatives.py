"""Other readings of the same counts, to lift a greedy search out of a false minimum."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from reconstruction.imaging.likelihood.fit import Fit
from reconstruction.imaging.likelihood.model import Components
from reconstruction.imaging.likelihood.neighborhood import neighborhood
from reconstruction.imaging.search.selection import Prices, probe, prune, refit
from reconstruction.solvers.gauss_seidel import gauss_seidel
from telescope_sim.arrays import Booleans, Integers
from telescope_sim.modulation.geometry import separation

# The width, in beams, of the halo that tests a point for extent.
_HALO = 0.8
# Demodulated pixels are this far apart and reach this far from a component, in beams.
_PIXEL, _REACH = 0.2, 0.8
# This many points, each within so many beams of the next, may be one extended source.
_CROWD, _CHAIN = 7, 1.6
_OUTSHINING = 3.0
_THRONG = 10


class Swap(NamedTuple):
    """Some components of a fit, and what might take their place."""

    members: Integers
    others: Components


def alternatives(fit: Fit, prices: Prices) -> Iterator[Components]:
    """Yield sets of components that might explain the counts at a lower total cost.

    In a large fit each swap is first tried in its neighbourhood, and all that gain are joined.
    """
    sky, gaining = fit.components, Swap(np.empty(0, int), fit.components[[]])
    for members, others in _swaps(fit, prices):
        local, places = neighborhood(fit, members)
        if local is fit:
            yield sky.without(members) + others
        elif not np.isin(members, gaining.members).any():
            trial = prune(refit(local, local.components.without(places) + others), prices)
            if prices.total(trial) < prices.total(local) - 1:
                gaining = Swap(np.append(gaining.members, members), gaining.others + others)
    if len(gaining.members):
        yield sky.without(gaining.members) + gaining.others


def _swaps(fit: Fit, prices: Prices) -> Iterator[Swap]:
    """Yield points made clouds, clouds made points, and blends replaced by demodulated peaks."""
    sky, beam, simple = fit.components, fit.data.beam, np.ones(len(fit.components), bool)
    # A large crowd has countless readings, and is more likely to be extended emission.
    for members in crowds(sky, beam) if len(sky) > _THRONG else []:
        simple[members] = len(members) <= _THRONG
    for one in _with_halos(fit, np.flatnonzero(simple & sky.is_point), prices)[:, None]:
        yield Swap(one, replace(sky[one], width=np.array([_HALO / 2 * beam])))
    compact = simple & (sky.width < beam)
    for one in np.flatnonzero(compact & ~sky.is_point)[:, None]:
        yield Swap(one, replace(sky[one], width=np.zeros(1)))
    for members in _groups(sky, compact, beam):
        if len(members) > 1 or not sky.is_point[members[0]]:
            peaks = _demodulated_peaks(*neighborhood(fit, members), prices)
            if not _same_places(peaks, sky[members], _PIXEL * beam):
                yield Swap(members, peaks)


def _with_halos(fit: Fit, points: Integers, prices: Prices) -> Integers:
    """Return those of `points` whose residuals suggest that they are extended."""
    if not len(points):
        return points
    halos = replace(fit.components[points], width=np.full(len(points), _HALO * fit.data.beam))
    matrix, vector = probe(fit, halos)
    needed = 0.6 * (prices.of(halos) - prices.threshold)
    return points[(vector > 0) & (vector**2 > needed * matrix.diagonal())]


def _groups(sky: Components, eligible: Booleans, link: float) -> list[Integers]:
    """Return the eligible components in groups, linked where two are within `link` of touching."""
    members = np.flatnonzero(eligible)
    near = sky[members].separations < link + sky.width[members] + sky.width[members, None]
    if not near.any():
        return list(members[:, None])
    count, label = connected_components(near, directed=False)
    return [members[label == each] for each in range(count)]


def _demodulated_peaks(fit: Fit, members: Integers, prices: Prices) -> Components:
    """Demodulate the sky around some components, in their place, and return the image's peaks."""
    data, sky = fit.data, fit.components[members]
    step = _PIXEL * data.beam
    pixels = sky.lattice(_REACH * data.beam + sky.width, step)
    spectrum = np.maximum(sky.flux.sum(axis=0), 0)
    columns = data.response.with_weight(data.weight * spectrum[data.group]).columns(pixels)
    excess = fit.residuals + fit.counts_of(members)
    image = gauss_seidel(columns, excess, variance=1 / fit.weights).image
    lit = np.flatnonzero(image > 0)
    spots = replace(Components.dark(pixels[lit], data.groups), flux=np.outer(image[lit], spectrum))
    strength = image[lit] * np.sqrt(fit.weights @ columns[:, lit].power(2))

    peaks = spots[[]]
    for spot in _groups(spots, np.ones(len(spots), bool), 1.5 * step):
        if strength[spot].sum() ** 2 > prices.threshold:
            peaks += replace(spots[spot].merged(), width=np.zeros(1))
    return peaks


def _same_places(first: Components, second: Components, tolerance: float) -> bool:
    if len(first) != len(second) or not second.is_point.all():
        return False
    apart = separation(first.directions[:, None], second.directions)
    return bool((apart.min(axis=0) < tolerance).all())


def crowds(sky: Components, beam: float) -> list[Integers]:
    """Return the groups of components that may each be one extended source.

    Such a group holds a cloud, or many points in a chain. Points that outshine the rest stay out.
    """
    wide, found = replace(sky, width=2 * sky.width), []
    for members in _groups(wide, np.ones(len(sky), bool), _CHAIN * beam):
        points = sky.is_point[members]
        if points.any():
            usual = np.median(sky.total_flux[members[points]]) if points.sum() > 2 else 0
            members = members[~points | (sky.total_flux[members] < _OUTSHINING * usual)]
        if len(members) >= _CROWD or not sky.is_point[members].all():
            found.append(members)
    return found
