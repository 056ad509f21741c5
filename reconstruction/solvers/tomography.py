"""Parallel projections of a square picture, and their classical inversion (section 2.1)."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from .checks import real_array, require, require_whole
from .compiled import Floats

# One point per pixel would leave ripples in the projections near the diagonals.
_POINTS_PER_SIDE = 3


def projection_matrix(size: int, angles: ArrayLike) -> sparse.csr_array:
    """Return the Radon transform of a `size` x `size` picture as a modulation matrix.

    Parameters
    ----------
    size : int
        Pixels on a side, and bins in each projection. Only the inscribed circle is seen.
    angles : array_like
        Directions in degrees, as scikit-image measures them: at zero, columns are summed.

    Returns
    -------
    csr_array, shape (len(angles) * size, size * size)
        Path lengths in pixels; the rows of one projection are adjacent.
    """
    require_whole(size, "size", 1)
    y, x = np.indices((size, size)).reshape(2, -1) - size // 2
    pixels = np.flatnonzero(np.hypot(x, y) <= size // 2)
    steps = (np.arange(_POINTS_PER_SIDE) + 0.5) / _POINTS_PER_SIDE - 0.5
    across, down = (np.ravel(offsets)[:, None] for offsets in np.meshgrid(steps, steps))
    projections = []
    for angle in np.radians(_angles(angles)):
        place = (x[pixels] + across) * np.cos(angle) - (y[pixels] + down) * np.sin(angle)
        bins = np.rint(place).astype(int) + size // 2
        seen = (bins >= 0) & (bins < size)
        where = bins[seen], np.broadcast_to(pixels, bins.shape)[seen]
        shares = np.full(seen.sum(), 1 / len(across))
        projections.append(sparse.csr_array((shares, where), shape=(size, size * size)))
    return sparse.vstack(projections, format="csr")


def filtered_back_projection(
    projections: ArrayLike, angles: ArrayLike, *, filter_name: str = "ramp"
) -> Floats:
    """Return the inverse Radon transform, from scikit-image.

    Parameters
    ----------
    projections : array_like, shape (len(angles), size) or flat
        Line integrals, laid out as by `projection_matrix`.
    angles : array_like
        Directions in degrees.
    filter_name : {"ramp", "shepp-logan", "cosine", "hamming", "hann"}
        The later ones suppress more noise, and more detail.

    Returns
    -------
    ndarray, shape (size, size)
    """
    try:
        from skimage.transform import iradon
    except ImportError:
        raise ImportError(
            "filtered back-projection needs scikit-image: pip install 'slatscope[tomography]'"
        ) from None
    angles, values = _angles(angles), real_array(projections, "projections")
    if (
        not values.size
        or values.size % len(angles)
        or (values.ndim > 1 and len(values) != len(angles))
    ):
        raise ValueError(
            f"projections has shape {values.shape}; give one row for each of {len(angles)} angles"
        )
    require(np.isfinite(values.ravel()), "projections", "is not finite")
    return iradon(values.reshape(len(angles), -1).T, angles, filter_name=filter_name)


def _angles(angles: ArrayLike) -> Floats:
    degrees = real_array(angles, "angles").ravel()
    if not len(degrees):
        raise ValueError("angles is empty; give at least one direction in degrees")
    require(np.isfinite(degrees), "angles", "is not finite")
    return degrees
