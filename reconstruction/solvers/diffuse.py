"""The diffuse background of section 4: iteration under a smoothing or a continuity rule."""

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np
import scipy

from telescope_sim.arrays import Floats

from .blobs import FWHM_PER_SIGMA
from .equations import WeightedSystem

# Iterating on gains smaller than this fraction of the misfit would only fit the noise.
_LEAST_GAIN = 0.005
_MOST_STEPS = 200


def solve_diffuse(
    equations: WeightedSystem, start: Floats, rule: Callable[[Floats], Floats]
) -> Floats:
    """Iterate on ``P f_b = d_b`` from `start`, with `rule` imposed on each flat iterate.

    All pixels step at once, since a sweep would favour the direction that it runs in.
    """
    image = rule(start)
    residual = equations.residual(image)
    for _ in range(_MOST_STEPS):
        direction = equations.matrix.adjoint(equations.weights * residual)
        curvature = equations.length(equations.matrix.forward(direction)) ** 2
        if curvature == 0:
            break
        following = rule(image + direction * (direction @ direction / curvature))
        remainder = equations.residual(following)
        if equations.length(remainder) > (1 - _LEAST_GAIN) * equations.length(residual):
            break
        image, residual = following, remainder
    return image


def smooth(image: Floats, size: float) -> Floats:
    """Return `image` convolved with a Gaussian whose full width at half maximum is `size`."""
    return scipy.ndimage.gaussian_filter(image, size / FWHM_PER_SIGMA)


def make_continuous(image: Floats, step: float) -> Floats:
    """Return `image` with no pixel further than `step` from its neighbours (equation 16).

    Bounding each pixel by the one before it would smear features in the direction of the scan.
    This is the mean of the closest images above and below that obey the rule, so it treats all
    directions alike, and leaves alone an image that obeys it already.
    """
    return (_envelope(image, step) - _envelope(-image, step)) / 2


def steepest_step(image: Floats) -> float:
    """Return the least `step` for which `make_continuous` leaves `image` as it is."""
    return max(
        np.abs(image[here] - image[there]).max(initial=0) / distance
        for here, there, distance in _pairs(image.shape, 1)
    )


def _envelope(image: Floats, step: float) -> Floats:
    """Return the least image above `image` that obeys the rule, by hops of doubling length."""
    envelope = image.copy()
    for power in range(max(image.shape).bit_length()):
        for here, there, distance in _pairs(image.shape, 2**power):
            envelope[here] = np.maximum(envelope[here], envelope[there] - step * distance)
    return envelope


def _pairs(
    shape: tuple[int, ...], hop: int
) -> Iterator[tuple[tuple[slice, ...], tuple[slice, ...], float]]:
    """Yield the pixels, those `hop` steps away, and their distance, along axes and diagonals."""
    part = {-1: slice(hop, None), 0: slice(None), 1: slice(None, -hop)}
    for direction in itertools.product(part, repeat=len(shape)):
        if any(direction):
            here, there = (tuple(part[sign * way] for way in direction) for sign in (1, -1))
            yield here, there, hop * math.hypot(*direction)
