"""Correlation maps and the resolution they have: equations 5 to 7."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from reconstruction.numerics.checks import Shape, finite_sums, image_shape
from reconstruction.numerics.matrices import Matrix, as_matrix
from telescope_sim.arrays import Floats

from .layout import guess_shape
from .problem import Problem, TrialImage
from .solution import Solution

# An operator with more rows than this has its normalisation estimated from random probes.
_MOST_EXACT_ROWS = 20_000
_SUBPIXELS = 9

Pixel = int | tuple[int, ...]


class Correlator:
    """The correlation c* of equation 6, with weights on the rows.

    The paper takes the mean from both counts and response, which makes c* blind to a constant
    background. Here it is blind to any multiple of `pattern`, a constant unless given.
    """

    def __init__(
        self, matrix: Matrix, weights: Floats, pattern: Floats | None = None, *, exact: bool = True
    ) -> None:
        self.matrix, self.weights, self.exact = matrix, weights, exact
        if pattern is None or not pattern.any():
            pattern = np.ones(len(weights))
        self.pattern = pattern / (np.sqrt(weights @ pattern**2) or 1)

    def center(self, counts: Floats) -> Floats:
        """Return `counts` less the multiple of the pattern that fits them best."""
        return counts - self.pattern * (self.pattern @ (self.weights * counts))

    @cached_property
    def information(self) -> Floats:
        """The inverse variance of c* at each pixel, and 1 / (M A') in the paper's terms."""
        matrix, weights = self.matrix, self.weights
        if not (matrix.has_norms or (self.exact and len(weights) <= _MOST_EXACT_ROWS)):
            centered = LinearOperator(
                matrix.shape,
                lambda image: self.center(matrix.forward(image)),
                lambda counts: matrix.adjoint(
                    counts - weights * self.pattern * (self.pattern @ counts)
                ),
                dtype=float,
            )
            return Matrix(centered).rough_squared_norms(weights)
        squares = finite_sums(matrix.squared_norms(weights))
        spread = squares - matrix.adjoint(weights * self.pattern) ** 2
        return np.where(spread > 1e-12 * squares, spread, 0)

    @cached_property
    def variance(self) -> Floats:
        """The variance of c*, and zero at pixels that the data say nothing about."""
        return 1 / np.where(self.information > 0, self.information, np.inf)

    def correlate(self, counts: Floats) -> Floats:
        """Return c* (equation 6): at each pixel, the flux of a source alone there."""
        return self.matrix.adjoint(self.weights * self.center(counts)) * self.variance

    def resolution_function(self, pixel: int) -> Floats:
        """Return c_s (equation 7): the c* of a unit source at `pixel`."""
        source = np.zeros(self.matrix.shape[1])
        source[pixel] = 1
        return self.correlate(self.matrix.forward(source))

    def error_of(self, coefficients: Floats) -> float:
        """Return the standard deviation of ``coefficients @ c*``."""
        response = self.center(self.matrix.forward(coefficients * self.variance))
        return float(np.sqrt(self.weights @ response**2))

    def resolution(self, shape: tuple[int, ...], pixel: int | None = None) -> float:
        """Return the full width at half maximum of the resolution function, in pixels."""
        if pixel is None:
            pixel = self._typical_pixel(shape)
        if not self.information[pixel]:
            return math.nan
        # Taken as a correlation coefficient, it peaks at the source however the exposure varies.
        likeness = np.sqrt(self.information / self.information[pixel])
        return width_at_half((self.resolution_function(pixel) * likeness).reshape(shape), pixel)

    def _typical_pixel(self, shape: tuple[int, ...]) -> int:
        """Return the well-exposed pixel nearest the middle."""
        offsets = np.indices(shape).reshape(len(shape), -1).T - np.array(shape) // 2
        exposed = self.information >= np.median(self.information) / 2
        exposed &= self.information > 0
        return int(np.argmin(np.where(exposed, (offsets**2).sum(axis=1), np.inf)))


def cross_correlation(
    matrix: Any,
    counts: ArrayLike,
    *,
    background: ArrayLike = 0,
    variance: ArrayLike | None = None,
    shape: Shape = None,
    centered: bool = True,
) -> Solution:
    """Return the correlation map c* (equation 6), or c (equation 5).

    Parameters
    ----------
    matrix, counts, shape
        As for `gauss_seidel`.
    background : array_like, scalar or like `counts`
        It is subtracted; and c* is blind to any multiple of it, rather than to a constant.
    variance : array_like, scalar or like `counts`, optional
        Weight the rows by its inverse. By default they count alike, as in the paper.
    centered : bool
        True for c*, which at an isolated source equals its flux. False for c.

    Returns
    -------
    Solution
    """
    variance = 1 if variance is None else variance
    problem = Problem.checked(
        matrix, counts, background=background, variance=variance, lower=-np.inf, shape=shape
    )
    maps, unseen = [], problem.unseen()
    for trial in problem.trials():
        net = trial.counts - trial.background
        if centered:
            maps.append(Correlator(problem.matrix, trial.weights, trial.background).correlate(net))
        else:
            maps.append(problem.matrix.adjoint(trial.weights * net))
    return problem.solution([TrialImage(image, True, 0) for image in maps], unseen)


def resolution_function(matrix: Any, pixel: Pixel, *, shape: Shape = None) -> Floats:
    """Return the correlation map c* of a unit source at `pixel` (equation 7).

    Parameters
    ----------
    matrix : array, sparse array or linear operator, shape (M, N)
    pixel : int or tuple of int
        A column of the matrix, or an index into `shape`.
    shape : tuple of int, optional
        Shape of the image. Flat by default.

    Returns
    -------
    ndarray, shape (N,) or `shape`
    """
    matrix = as_matrix(matrix)
    shape = image_shape(shape, matrix.shape[1])
    correlator = Correlator(matrix, np.ones(matrix.shape[0]))
    return correlator.resolution_function(_column(pixel, shape)).reshape(shape)


def intrinsic_resolution(matrix: Any, pixel: Pixel | None = None, *, shape: Shape = None) -> float:
    """Return the full width at half maximum of the resolution function, in pixels.

    Parameters
    ----------
    matrix, pixel, shape
        As for `resolution_function`. By default `pixel` is a well-exposed one near the middle,
        and `shape` is guessed from the matrix.

    Returns
    -------
    float
        In two dimensions, the diameter of the circle with the same area. NaN for a pixel that
        the data say nothing about.
    """
    matrix = as_matrix(matrix)
    shape = guess_shape(matrix) if shape is None else image_shape(shape, matrix.shape[1])
    column = None if pixel is None else _column(pixel, shape)
    return Correlator(matrix, np.ones(matrix.shape[0])).resolution(shape, column)


def _column(pixel: Pixel, shape: tuple[int, ...]) -> int:
    try:
        return int(np.arange(math.prod(shape)).reshape(-1 if np.isscalar(pixel) else shape)[pixel])
    except (IndexError, TypeError):
        raise ValueError(f"pixel {pixel} is not one pixel of an image of shape {shape}") from None


def width_at_half(profile: Floats, pixel: int) -> float:
    """Return the diameter of a ball as large as the part above half the value at `pixel`."""
    labels, _ = scipy.ndimage.label(profile >= profile.flat[pixel] / 2)
    peak = labels == labels.flat[pixel]
    box = scipy.ndimage.find_objects(scipy.ndimage.binary_dilation(peak).astype(int))[0]
    crop = np.where(peak, profile, np.minimum(profile, profile.flat[pixel] / 2))[box].squeeze()
    if crop.ndim == 0:
        return 1.0
    fine = scipy.ndimage.zoom(crop, _SUBPIXELS, order=1, mode="nearest", grid_mode=True)
    size = np.count_nonzero(fine > 0.500001 * profile.flat[pixel]) / _SUBPIXELS**crop.ndim
    unit_ball = math.pi ** (crop.ndim / 2) / math.gamma(crop.ndim / 2 + 1)
    return 2 * (size / unit_ball) ** (1 / crop.ndim)
