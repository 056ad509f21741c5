"""Subtraction of apparent discrete sources, after CLEAN (section 4)."""

import math

import numpy as np
import scipy

from telescope_sim.arrays import Floats, Integers

from .correlation import Correlator

# By default f_m is this many times the error of the excess at each place.
_LEAST_SIGNIFICANCE = 3.0
# Peaks lower than this, in errors of c*, are not worth measuring.
_LEAST_PROMINENCE = 1.0
_MOST_PEAKS = 60


def find_sources(
    correlator: Correlator,
    counts: Floats,
    shape: tuple[int, ...],
    resolution: float,
    least_flux: float | None = None,
) -> Floats:
    """Return the flux, by pixel, that successive subtraction finds in discrete sources.

    The paper takes the highest point of c*, and stops once its excess is below `least_flux`
    (f_m). But that point may be the top of a slope, with real sources on its side. So peaks are
    ranked by their height over their surroundings, and one that fails does not end the search.
    """
    correlation, sources = correlator.correlate(counts), np.zeros(math.prod(shape))
    untried = np.ones(len(sources), bool)
    for _ in range(_MOST_PEAKS):
        prominence = _prominence(correlation, correlator.information, shape, resolution) * untried
        pixel = int(np.argmax(prominence))
        if prominence[pixel] <= (_LEAST_PROMINENCE if least_flux is None else 0):
            break
        profile = correlator.resolution_function(pixel)
        inside, outside = _surroundings(pixel, shape, resolution)
        estimator = excess_estimator(profile, inside, outside, correlator.information, shape)
        excess = estimator @ correlation
        if excess > (least_flux or _LEAST_SIGNIFICANCE * correlator.error_of(estimator)):
            sources[pixel] += excess
            correlation -= excess * profile
            untried[pixel] = False
        else:
            untried[inside] = False
    return sources


def excess_estimator(
    profile: Floats, inside: Integers, outside: Integers, weights: Floats, shape: tuple[int, ...]
) -> Floats:
    """Return the map whose product with c* is the excess f_s of a source over its surroundings.

    The excess minimises ``sum((c_b - (c* - f_s c_s))**2)`` over the pixels `inside`, where c_s is
    `profile` and c_b is the plane through the pixels `outside`. The source's own wings are taken
    from those too, so that one subtraction removes all of it.
    """
    plane_inside, plane_outside = (
        np.column_stack([np.ones(len(pixels)), *np.unravel_index(pixels, shape)])
        for pixels in (inside, outside)
    )
    roots = np.sqrt(weights[outside])
    to_plane = np.linalg.pinv(plane_outside * roots[:, None]) * roots
    bulge = profile[inside] - plane_inside @ (to_plane @ profile[outside])
    estimator = np.zeros(len(profile))
    estimator[inside] = weights[inside] * bulge
    estimator[outside] = -(estimator[inside] @ plane_inside) @ to_plane
    return estimator / (estimator @ profile or np.inf)


def _prominence(
    correlation: Floats, weights: Floats, shape: tuple[int, ...], width: float
) -> Floats:
    """Return c* less its local weighted mean, in units of its error."""
    weighted, total = (
        scipy.ndimage.uniform_filter(values.reshape(shape), 2 * math.ceil(width) + 1).ravel()
        for values in (weights * correlation, weights)
    )
    return (correlation - weighted / np.where(total > 0, total, np.inf)) * np.sqrt(weights)


def _surroundings(pixel: int, shape: tuple[int, ...], width: float) -> tuple[Integers, Integers]:
    """Return the pixels within the resolution function's `width`, and a ring around them."""
    offsets = zip(np.indices(shape, sparse=True), np.unravel_index(pixel, shape), strict=True)
    distance = np.sqrt(sum((axis - center) ** 2 for axis, center in offsets)).ravel()
    inside = distance <= 0.75 * width
    return np.flatnonzero(inside), np.flatnonzero(~inside & (distance <= 1.5 * width + 1))
