"""One face for dense arrays, sparse arrays and operators that are never stored."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from telescope_sim.arrays import Floats, Integers

from .checks import real_array
from .sparse import Rows

# An operator with at most this many elements is cheaper to write out than to call repeatedly.
_SMALL_OPERATOR = 1 << 20
# A sparse array with at most this many is quicker dense.
_SMALL_SPARSE = 1 << 16
_NORM_PROBES = 32
# An operator that works by Fourier transform leaves about this where it should leave zero.
ROUNDING = 1e-14


class Matrix:
    """A matrix known only by its products with vectors.

    Attributes
    ----------
    source
        The array or operator underneath.
    stored : bool
        Whether `source` is an array, dense or sparse.
    has_columns : bool
        Whether a few columns cost much less than one product each.
    has_norms : bool
        Whether `squared_norms` costs about one product, rather than one for each row.
    """

    stored = False

    def __init__(self, source: Any) -> None:
        self.source = source
        self.shape: tuple[int, int] = (int(source.shape[0]), int(source.shape[1]))
        self.has_columns = self.stored or hasattr(source, "columns")
        self.has_norms = self.stored or hasattr(source, "squared_norms")

    def with_elements(self) -> "Matrix":
        """Return the matrix as a sparse array if it is an operator that keeps one, else itself."""
        return as_matrix(self.source.to_sparse()) if getattr(self.source, "stored", False) else self

    def forward(self, image: Floats) -> Floats:
        """Return ``P f``, the left side of equation 3."""
        counts = self.source @ image if self.stored else self.source.matvec(image)
        return np.asarray(counts, float).ravel()

    def forward_many(self, images: Floats) -> Floats:
        """Return ``P f`` for each column of `images`."""
        # A modulation matrix, which has pieces, takes a block at once. To a user's ``matvec``
        # SciPy would hand each column with two axes, which few expect.
        if self.stored or hasattr(self.source, "pieces"):
            return self.source @ images
        return np.column_stack([self.forward(image) for image in np.ascontiguousarray(images.T)])

    def adjoint(self, counts: Floats) -> Floats:
        """Return ``P' d``, the correlation transform of equation 5."""
        return np.asarray(self.source.rmatvec(counts), float).ravel()

    def squared_norms(self, weights: Floats) -> Floats:
        """Return the weighted sum of squares of each column."""
        if hasattr(self.source, "squared_norms"):
            return np.asarray(self.source.squared_norms(weights), float).ravel()
        total = np.zeros(self.shape[1])
        for row in np.flatnonzero(weights).tolist():
            total += weights[row] * self.adjoint(_unit_vector(self.shape[0], row)) ** 2
        return total

    def rough_squared_norms(self, weights: Floats) -> Floats:
        """Return `squared_norms`, to about 25% where the exact ones would take M products."""
        if self.has_norms:
            return self.squared_norms(weights)
        random, roots = np.random.default_rng(0), np.sqrt(weights)
        total = np.zeros(self.shape[1])
        for _ in range(_NORM_PROBES):
            total += self.adjoint(roots * random.standard_normal(len(roots))) ** 2
        return np.where(total < ROUNDING**2 * total.max(), 0, total / _NORM_PROBES)

    def columns(self, pixels: Integers) -> sparse.csc_array:
        """Return the columns of `pixels`."""
        if hasattr(self.source, "columns"):
            found = self.source.columns(pixels)
            is_ready = isinstance(found, sparse.csc_array) and found.dtype == float
            return found if is_ready else sparse.csc_array(found, dtype=float)
        images = (_unit_vector(self.shape[1], pixel) for pixel in pixels)
        return sparse.csc_array(np.column_stack([self.forward(image) for image in images]))

    def block(self, pixels: Integers, weights: Floats) -> tuple[Any, Floats]:
        """Return the columns of the sorted `pixels`, and their part of ``P' W P``."""
        columns = self.columns(pixels)
        return columns, Rows.of(columns).gram(np.array(weights, float))


class DenseMatrix(Matrix):
    """A NumPy array."""

    stored = True

    def adjoint(self, counts: Floats) -> Floats:
        return counts @ self.source

    def squared_norms(self, weights: Floats) -> Floats:
        return np.einsum("k,ki,ki->i", weights, self.source, self.source)

    def columns(self, pixels: Integers) -> sparse.csc_array:
        return sparse.csc_array(self.source[:, pixels])

    def block(self, pixels: Integers, weights: Floats) -> tuple[Any, Floats]:
        columns = self.source[:, pixels]
        weighted = columns * np.sqrt(weights)[:, None]
        return columns, weighted.T @ weighted


class SparseMatrix(Matrix):
    """A SciPy CSR array in canonical form."""

    stored = True

    @cached_property
    def _by_columns(self) -> sparse.csc_array:
        return self.source.tocsc()

    def adjoint(self, counts: Floats) -> Floats:
        return self._by_columns.T @ counts

    def squared_norms(self, weights: Floats) -> Floats:
        return weights @ self._by_columns.power(2)

    def columns(self, pixels: Integers) -> sparse.csc_array:
        return self._by_columns[:, pixels]


def as_matrix(matrix: Any) -> Matrix:
    """Wrap an array, a sparse array or anything with ``matvec`` and ``rmatvec``."""
    if isinstance(matrix, Matrix):
        return matrix
    if not (sparse.issparse(matrix) or hasattr(matrix, "matvec")):
        matrix = real_array(matrix, "matrix")
    if len(matrix.shape) != 2 or 0 in matrix.shape:
        raise ValueError(f"matrix has shape {matrix.shape}; give one of (rows, pixels), not empty")
    if np.dtype(getattr(matrix, "dtype", float)).kind == "c":
        raise ValueError("matrix is complex; give real numbers")
    if isinstance(matrix, np.ndarray):
        return DenseMatrix(matrix)
    if sparse.issparse(matrix):
        if math.prod(matrix.shape) <= _SMALL_SPARSE:
            return DenseMatrix(matrix.astype(float, copy=False).toarray())
        return SparseMatrix(_canonical(matrix))
    operator = Matrix(matrix)
    if operator.has_columns or math.prod(operator.shape) > _SMALL_OPERATOR:
        return operator
    return DenseMatrix(to_dense(operator))


def to_dense(matrix: Matrix) -> Floats:
    """Return every element of `matrix`, by as few products as its shape allows."""
    if matrix.stored:
        return matrix.source.toarray() if sparse.issparse(matrix.source) else matrix.source
    rows, pixels = matrix.shape
    if rows < pixels:
        return np.array([matrix.adjoint(_unit_vector(rows, row)) for row in range(rows)])
    return np.column_stack([matrix.forward(_unit_vector(pixels, i)) for i in range(pixels)])


def _canonical(matrix: Any) -> sparse.csr_array:
    if matrix.format == "csr" and matrix.dtype == float and matrix.has_canonical_format:
        return sparse.csr_array(matrix)
    copy = sparse.csr_array(matrix.astype(float))
    copy.sum_duplicates()
    return copy


def _unit_vector(size: int, index: int) -> Floats:
    vector = np.zeros(size)
    vector[index] = 1
    return vector
