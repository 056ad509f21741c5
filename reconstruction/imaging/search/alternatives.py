"""Other readings of the same counts, to lift a greedy search out of a false minimum."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from reconstruction.imaging.likelihood.fit import NARROWEST_CLOUD, Fit
from reconstruction.imaging.likelihood.model import Components
from reconstruction.imaging.likelihood.neighborhood import neighborhood
from reconstruction.imaging.search.crowds import crowds
from reconstruction.imaging.search.prices import PROGRESS, Prices
from reconstruction.imaging.search.selection import probe, prune, refit
from reconstruction.solvers.gauss_seidel import gauss_seidel
from telescope_sim.arrays import Integers
from telescope_sim.modulation.geometry import normalized, separation

# The width, in beams, of the halo that tests a point for extent.
_HALO = 0.8
# A blend narrower than this may be one small cloud.
_SMALL_CLOUD = 0.6
# Demodulated pixels are this far apart and reach this far from a component, in beams.
_PIXEL, _REACH = 0.2, 0.8
# A crowd larger than this is left to be read as extended emission.
_THRONG = 10
# A point that few rows see is also tried so many beams along its valley.
_VALLEY_STEPS = (0.5, -0.5, 1, -1, 2, -2, 4, -4)
# Squared signal-to-noise ratios.
_BRIGHT, _DAZZLING = 15.0**2, 200.0**2


class Swap(NamedTuple):
    """Some components of a fit, and what might take their place."""

    members: Integers
    others: Components


def alternatives(fit: Fit, peaks: Components, prices: Prices) -> Iterator[Components]:
    """Yield sets of components that might explain the counts at a lower total cost.

    In a large fit each swap is first tried in its neighbourhood, and all that gain are joined.
    `peaks` are those of the residuals.
    """
    sky, gaining = fit.components, Swap(np.empty(0, int), fit.components[[]])
    for members, others in chain(_halves(fit, peaks), _swaps(fit, prices)):
        local, places = neighborhood(fit, members)
        if local is fit:
            yield sky.without(members) + others
        elif not np.isin(members, gaining.members).any():
            trial = prune(refit(local, local.components.without(places) + others), prices)
            if prices.total(trial) < prices.total(local) - PROGRESS:
                gaining = Swap(np.append(gaining.members, members), gaining.others + others)
    if len(gaining.members):
        yield sky.without(gaining.members) + gaining.others


def _halves(fit: Fit, peaks: Components) -> Iterator[Swap]:
    """Yield two equal points for each that has a much fainter one, or a peak, close by.

    A pair is first found as one source and a faint companion, and the fit can stall there.
    """
    sky, beam = fit.components, fit.data.beam
    both = sky + peaks
    near = separation(sky.directions[:, None], both.directions) < beam
    faint = both.is_point & (both.total_flux < sky.total_flux[:, None] / 3)
    for i in np.flatnonzero(sky.is_point & (near & faint).any(axis=1)):
        j = np.flatnonzero(near[i] & faint[i])[0]
        members = np.array([i, j] if j < len(sky) else [i])
        whole = sky[members].merged()
        half = _PIXEL * beam * normalized(both.directions[j] - sky.directions[i])
        pair = Components.dark(
            normalized(whole.directions + np.outer([1, -1], half)), fit.data.groups
        )
        yield Swap(members, replace(pair, flux=np.repeat(whole.flux / 2, 2, axis=0)))


def _swaps(fit: Fit, prices: Prices) -> Iterator[Swap]:
    """Yield points made clouds, clouds made points, and blends as demodulated peaks or clouds."""
    sky, beam, simple = fit.components, fit.data.beam, np.ones(len(fit.components), bool)
    for members in crowds(sky, beam) if len(sky) > _THRONG else []:
        simple[members] = len(members) <= _THRONG
    for one in _with_halos(fit, np.flatnonzero(simple & sky.is_point), prices)[:, None]:
        yield Swap(one, replace(sky[one], width=np.array([_HALO / 2 * beam])))
    yield from _along_valleys(fit, np.flatnonzero(simple & sky.is_point))
    compact = simple & (sky.width < beam)
    for one in np.flatnonzero(compact & ~sky.is_point)[:, None]:
        yield Swap(one, replace(sky[one], width=np.zeros(1)))
    for members in sky.clusters(beam, compact):
        if len(members) > 1 or not sky.is_point[members[0]]:
            peaks = _demodulated_peaks(*neighborhood(fit, members), prices)
            if not _same_places(peaks, sky[members], _PIXEL * beam):
                yield Swap(members, peaks)
        if len(members) > 1 and (cloud := sky[members].merged()).width[0] < _SMALL_CLOUD * beam:
            yield Swap(members, replace(cloud, width=cloud.width.clip(NARROWEST_CLOUD * beam)))


def _along_valleys(fit: Fit, points: Integers) -> Iterator[Swap]:
    """Yield other places for each bright point that few rows see, without those that share them.

    Far outside the scanned field the likelihood is a long narrow valley with several hollows.
    """
    sky, information = fit.components, fit.normal_equations[0]
    overlap = information[fit.flux_index[points, 0]][:, fit.flux_index[points, 0]]
    shared = overlap**2 > 0.3**2 * np.outer(overlap.diagonal(), overlap.diagonal())
    for i, members in zip(points, (points[each] for each in shared), strict=True):
        strongest = fit.brightness[i] >= fit.brightness[members].max(initial=_BRIGHT)
        if not (strongest and fit.is_seen_briefly(i)):
            continue
        offsets = fit.index[i, -3:-1]
        along = np.linalg.eigh(fit.covariance[offsets][:, offsets])[1][:, -1] @ sky.tangents[:, i]
        for step in _VALLEY_STEPS:
            place = normalized(sky.directions[[i]] + step * fit.data.beam * along)
            yield Swap(members, Components.dark(place, fit.data.groups))


def collapsed(fit: Fit) -> Components | None:
    """Return the components with each tight, very bright knot made one point, if there is any.

    A response whose ridges are rounded makes a single source look like such a knot.
    """
    sky, beam = fit.components, fit.data.beam
    strength = (sky.flux**2 * fit.normal_equations[0].diagonal()[fit.flux_index]).sum(axis=1)
    knots = [
        members
        for members in sky.clusters(beam / 2, sky.width < beam / 2)
        if strength[members].max() > _DAZZLING and (len(members) > 1 or sky.width[members[0]] > 0)
    ]
    if not knots:
        return None
    points = (replace(sky[each].merged(), width=np.zeros(1)) for each in knots)
    return sum(points, sky.without(np.concatenate(knots)))


def _with_halos(fit: Fit, points: Integers, prices: Prices) -> Integers:
    """Return those of `points` whose residuals suggest that they are extended."""
    if not len(points):
        return points
    halos = replace(fit.components[points], width=np.full(len(points), _HALO * fit.data.beam))
    matrix, vector = probe(fit, halos)
    needed = 0.6 * (prices.of(halos) - prices.threshold)
    return points[(vector > 0) & (vector**2 > needed * matrix.diagonal())]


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
    for spot in spots.clusters(1.5 * step, spots.is_point):
        if strength[spot].sum() ** 2 > prices.threshold:
            peaks += replace(spots[spot].merged(), width=np.zeros(1))
    return peaks


def _same_places(first: Components, second: Components, tolerance: float) -> bool:
    if len(first) != len(second) or not second.is_point.all():
        return False
    apart = separation(first.directions[:, None], second.directions)
    return bool((apart.min(axis=0) < tolerance).all())
