"""Blurring by a point-spread function, as an operator that is never written out."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft, sparse
from scipy.sparse.linalg import LinearOperator

from reconstruction.numerics.checks import real_array, require
from reconstruction.numerics.matrices import ROUNDING
from telescope_sim.arrays import Floats


def convolution_matrix(psf: ArrayLike, shape: int | Sequence[int]) -> LinearOperator:
    """Return the modulation matrix of a detector that blurs a line or a picture.

    Parameters
    ----------
    psf : array_like
        The counts from a unit of flux in its middle pixel, ``psf[ny // 2, nx // 2]``. It is not
        normalised.
    shape : int or tuple of int
        Of the object, and of the counts. What is spread beyond the edges is lost.

    Returns
    -------
    LinearOperator, shape (pixels, pixels)
        Pixels are in C order. It works by Fourier transform, and any solver takes it.
    """
    values, sides = real_array(psf, "psf"), np.atleast_1d(shape)
    if sides.ndim != 1 or sides.dtype.kind not in "iu" or (sides < 1).any():
        raise ValueError(f"shape must be the sides of the picture, such as (64, 64), not {shape!r}")
    if values.ndim != len(sides):
        raise ValueError(f"psf has shape {values.shape}; give one with {len(sides)} axes, as shape")
    require(np.isfinite(values.ravel()), "psf", "is not finite")
    if not values.any():
        raise ValueError("psf is zero everywhere; give the counts from a unit of flux")
    return _Convolution(values.copy(), tuple(sides.tolist()))


class _Convolution(LinearOperator):
    """It also gives columns and their norms, which the exact solvers need to be quick."""

    def __init__(self, psf: Floats, sides: tuple[int, ...]) -> None:
        super().__init__(np.dtype(float), (math.prod(sides),) * 2)
        self._sides, self._values = sides, psf[psf != 0]
        self._offsets = np.argwhere(psf) - np.array(psf.shape) // 2
        # With so much padding, nothing wraps round into the picture.
        self._padded = [fft.next_fast_len(int(n), real=True) for n in np.add(sides, psf.shape)]
        self._transfer = self._transform(self._values)

    def columns(self, pixels: ArrayLike) -> sparse.csc_array:
        """Return the columns of some pixels."""
        centers = np.transpose(np.unravel_index(np.asarray(pixels, int), self._sides))
        places = centers[:, None] + self._offsets
        inside = ((places >= 0) & (places < self._sides)).all(axis=2)
        column, entry = np.nonzero(inside)
        rows = np.ravel_multi_index(tuple(places[inside].T), self._sides)
        shape = self.shape[0], len(centers)
        return sparse.csc_array((self._values[entry], (rows, column)), shape=shape)

    def squared_norms(self, weights: Floats) -> Floats:
        """Return the sum over rows of `weights` times the squared entries, for each pixel."""
        return self._filtered(weights, self._transform(self._values**2).conj())

    def _matvec(self, image: Floats) -> Floats:
        return self._filtered(image, self._transfer)

    def _rmatvec(self, counts: Floats) -> Floats:
        return self._filtered(counts, self._transfer.conj())

    def _transform(self, values: Floats) -> np.ndarray:
        kernel = np.zeros(self._padded)
        kernel[tuple(self._offsets.T)] = values
        return fft.rfftn(kernel)

    def _filtered(self, values: Floats, transfer: np.ndarray) -> Floats:
        spectrum = fft.rfftn(np.asarray(values, float).reshape(self._sides), self._padded)
        whole = fft.irfftn(spectrum * transfer, self._padded)
        out = whole[tuple(map(slice, self._sides))].ravel()
        # Where nothing arrives there must be no counts, least of all negative ones.
        return np.where(np.abs(out) < ROUNDING * np.abs(whole).max(), 0, out)
