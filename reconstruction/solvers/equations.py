"""The modulation equations of one trial, and their correlated forms."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse.linalg import LinearOperator

from reconstruction.numerics.checks import finite_sums
from reconstruction.numerics.matrices import DenseMatrix, Matrix
from telescope_sim.arrays import Floats

# Up to this many pixels the N x N correlated matrix is worth writing out: 200 MB.
_MOST_DENSE_PIXELS = 5000


@dataclass(frozen=True)
class WeightedSystem:
    """``P f = data``, each row with a weight: the inverse of its variance."""

    matrix: Matrix
    data: Floats
    weights: Floats

    @cached_property
    def norms(self) -> Floats:
        """The weighted length of each column, or a rough one for an operator."""
        return np.sqrt(finite_sums(self.matrix.rough_squared_norms(self.weights)))

    @property
    def rows(self) -> int:
        """The number of rows that have weight: M."""
        return int(np.count_nonzero(self.weights))

    def chi_squared(self, image: Floats) -> float:
        """Return the weighted sum of the squares of what `image` leaves unexplained."""
        return self.length(self.residual(image)) ** 2

    def residual(self, image: Floats) -> Floats:
        """Return the data that `image` leaves unexplained."""
        return self.data - self.matrix.forward(image) if image.any() else self.data.copy()

    def length(self, residual: Floats) -> float:
        """Return the square root of the chi-squared of `residual`."""
        return float(np.sqrt(residual @ (self.weights * residual)))


def correlate(equations: WeightedSystem, *, store: bool = True) -> WeightedSystem:
    """Return the correlated equations 11, ``P' W P f = P' W d``, up to a common factor.

    The factor keeps the elements near one however often the transform is repeated. Without
    `store`, the N x N matrix is left as an operator even if it is small.
    """
    matrix, pixels = equations.matrix, equations.matrix.shape[1]
    weights = equations.weights / (equations.norms.max() ** 2 or 1)

    def product(image: Floats) -> Floats:
        return matrix.adjoint(weights * matrix.forward(image))

    if store and matrix.has_columns and pixels <= _MOST_DENSE_PIXELS:
        correlated: Matrix = DenseMatrix(matrix.block(np.arange(pixels), weights)[1])
    else:
        correlated = Matrix(LinearOperator((pixels, pixels), product, product, dtype=float))
    return WeightedSystem(correlated, matrix.adjoint(weights * equations.data), np.ones(pixels))


def correlate_repeatedly(equations: WeightedSystem, order: int) -> WeightedSystem:
    """Return the correlated equations 12 of order L, which for L = 0 are `equations`."""
    for _ in range(order):
        equations = correlate(equations)
    return equations
