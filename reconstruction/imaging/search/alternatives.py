"""Other readings of the same counts, to lift a greedy search out of a false minimum."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from reconstruction.imaging.likelihood.fit import NARROWEST_CLOUD, Fit
from reconstruction.imaging.likelihood.model import Components
from reconstruction.imaging.search.selection import Prices, probe
from reconstruction.solvers.gauss_seidel import gauss_seidel
from telescope_sim.arrays import Booleans, Floats, Integers
from telescope_sim.modulation.geometry import normalized, separation

# The width, in beams, of the halo that tests a point for extent.
_HALO = 0.8
# Demodulated pixels are this far apart and reach this far from a component, in beams.
_PIXEL, _REACH = 0.2, 0.8
# This many points within a beam or two of each other may be one extended source.
_CROWD = 7


def alternatives(fit: Fit, prices: Prices) -> Iterator[Components]:
    """Yield sets of components that might explain the counts at a lower total cost."""
    yield from _widened(fit, prices)
    sky = fit.components
    compact = sky.width < fit.data.beam
    for i in np.flatnonzero(compact & ~sky.is_point):
        yield replace(sky, width=np.where(np.arange(len(sky)) == i, 0.0, sky.width))
    for members in _groups(sky, compact, fit.data.beam):
        if len(members) > 1 or not sky.is_point[members[0]]:
            peaks = _demodulated_peaks(fit, members, prices)
            if not _same_places(peaks, sky[members], _PIXEL * fit.data.beam):
                yield sky.without(members) + peaks


def _widened(fit: Fit, prices: Prices) -> Iterator[Components]:
    """Yield the components with a point made a cloud, for each point that has a halo."""
    sky = fit.components
    points = np.flatnonzero(sky.is_point)
    if not len(points):
        return
    halos = replace(sky[points], width=np.full(len(points), _HALO * fit.data.beam))
    matrix, vector = probe(fit, halos)
    needed = 0.6 * (prices.of(halos) - prices.threshold)
    for i in points[(vector > 0) & (vector**2 > needed * matrix.diagonal())]:
        width = max(_HALO / 2, NARROWEST_CLOUD) * fit.data.beam
        yield replace(sky, width=np.where(np.arange(len(sky)) == i, width, sky.width))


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
    step, reach = _PIXEL * data.beam, _REACH * data.beam + sky.width
    span = np.ceil((separation(sky.directions, sky.directions[0]) + reach).max() / step)
    offsets = np.mgrid[-span : span + 1, -span : span + 1].reshape(2, -1).T * step
    pixels = normalized(sky.directions[0] + offsets @ sky.tangents[:, 0])
    pixels = pixels[(pixels @ sky.directions.T > np.cos(reach)).any(axis=1)]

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
            peaks += replace(_merged(spots[spot]), width=np.zeros(1))
    return peaks


def _same_places(first: Components, second: Components, tolerance: float) -> bool:
    if len(first) != len(second) or not second.is_point.all():
        return False
    apart = separation(first.directions[:, None], second.directions)
    return bool((apart.min(axis=0) < tolerance).all())


def _merged(sky: Components) -> Components:
    """Return the one Gaussian that has the flux, centroid and spread of `sky`."""
    shares: Floats = sky.total_flux / sky.total_flux.sum()
    center = normalized(shares @ sky.directions)
    spread = shares @ (separation(sky.directions, center) ** 2 / 2 + sky.width**2)
    cloud = Components.dark(center[None], sky.flux.shape[1], np.sqrt(spread))
    return replace(cloud, flux=sky.flux.sum(axis=0, keepdims=True))


def as_extended(sky: Components, beam: float) -> Components | None:
    """Return the components with each crowd made one cloud, or None if there is no crowd.

    A crowd is a group of several that holds a cloud, or a large group of points.
    """
    wide = replace(sky, width=2 * sky.width)
    crowds = [
        members
        for members in _groups(wide, np.ones(len(sky), bool), 1.5 * beam)
        if len(members) >= (_CROWD if sky.is_point[members].all() else 3)
    ]
    if not crowds:
        return None
    result = sky.without(np.concatenate(crowds))
    for members in crowds:
        cloud = _merged(sky[members])
        result += replace(cloud, width=np.maximum(cloud.width, beam))
    return result
