"""The smoothness prior of diffuse emission: a thin plate that is stiff along ridges and edges."""

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view

from reconstruction import constants
from reconstruction.model.part import Prior
from reconstruction.numerics.sparse import Entries
from telescope_sim.arrays import Booleans, Floats

# The second differences by y and x, each as weights on the 3 x 3 pixels around one.
_BEND, _SLOPE, _HERE = np.array([[1, -2, 1], [-0.5, 0, 0.5], [0, 1, 0]])
_TWIST = np.outer(_SLOPE, _SLOPE)
_HESSIAN = np.array([[np.outer(_BEND, _HERE), _TWIST], [_TWIST, np.outer(_HERE, _BEND)]])


def thin_plate(inside: Booleans, outline: Floats, spare: int) -> Prior:
    """Return the prior on the bending of the pixels `inside`, with `spare` free values after them.

    The plate bends more easily across the contours of the image `outline` than along them, so that
    a thin ridge does not excuse lumps. Its rim is loosely held at zero, so that it falls off where
    the counts say nothing, and a slight tension ties the pixels that have few neighbours.
    """
    count, index = int(inside.sum()), np.full(inside.shape, -1)
    index[inside] = np.arange(count)
    windows = sliding_window_view(np.pad(index, 1, constant_values=-1), (3, 3))[inside]
    axes, weights = _stiffness(outline)[inside], np.zeros((count, 6, 3, 3))
    bends = np.einsum("pai,pbj,ijyx->pabyx", axes, axes, _HESSIAN)
    weights[:, :3] = np.stack([bends[:, 0, 0], 2**0.5 * bends[:, 0, 1], bends[:, 1, 1]], axis=1)
    weights[:, 3, 1, 1:] = weights[:, 4, 1:, 1] = -constants.TENSION, constants.TENSION
    weights[:, 5, 1, 1] = constants.RIM_WEIGHT * (windows.min(axis=(1, 2)) < 0)
    # A difference that reaches outside is left out.
    used, outside = weights != 0, windows[:, None] < 0
    pixel, kind = np.nonzero(used.any(axis=(2, 3)) & ~(used & outside).any(axis=(2, 3)))
    row, y, x = np.nonzero(weights := weights[pixel, kind])
    shape = len(pixel), count + spare
    rows = Entries.at(row, windows[pixel[row], y, x], weights[row, y, x], shape)
    precision = rows.gram(np.ones(len(pixel)))[:count, :count]
    return Prior(rows, count, float(np.linalg.slogdet(precision)[1]))


def _stiffness(image: Floats) -> Floats:
    """Return for each pixel the axes along and across the image's contours, scaled by stiffness.

    They come from the local mean square of the bending of the logarithm, weighted by brightness.
    """
    logarithm = np.log(image + 1e-9 * image.max())
    bends = [[scipy.ndimage.correlate(logarithm, each) for each in row] for row in _HESSIAN]
    squares = np.einsum("ikyx,kjyx,yx->yxij", bends, bends, image)
    squares = scipy.ndimage.gaussian_filter(squares, constants.CONTOUR_SMOOTHING, axes=(0, 1))
    strengths, axes = np.linalg.eigh(squares)
    weak, strong = np.moveaxis(strengths.clip(np.finfo(float).tiny ** 0.5), -1, 0)
    ratio = np.minimum(np.sqrt(strong / weak), constants.MOST_ANISOTROPY)
    return axes.mT * ratio[..., None, None] ** np.array([[0.25], [-0.25]])
