"""Gauss-Seidel iteration to the letter: equations 9 and 10 under the bounds of equation 13."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from telescope_sim.arrays import Floats, Integers
from telescope_sim.compiled import kernel

from .equations import WeightedSystem
from .problem import TrialImage

_COLUMNS_AT_ONCE = 256
_SWEEPS_PER_CHECK = 25
_DIVERGED = 1e100


class ColumnBlock(NamedTuple):
    """Adjacent columns in CSC form from pixel `first` on, with each pixel's step per residual."""

    first: int
    indptr: Integers
    rows: Integers
    values: Floats
    gain: Floats


class Sweeper:
    """Sweeps over the pixels for one set of equations.

    Parameters
    ----------
    equations : WeightedSystem
    correlated : bool
        Sweep the correlated equations 11 rather than `equations` themselves. Their N x N matrix
        is not formed: the residual of equation i is column i times the residual of the data.
    relaxation : float
        The factor alpha.
    divide_by_diagonal : bool
        True for equation 10, false for equation 9.
    """

    def __init__(
        self,
        equations: WeightedSystem,
        *,
        correlated: bool = True,
        relaxation: float = 1.0,
        divide_by_diagonal: bool = True,
    ) -> None:
        self.equations = equations
        self.correlated = correlated
        self.relaxation = relaxation
        self.divide_by_diagonal = divide_by_diagonal
        self._matrix = equations.matrix.with_elements()
        pixels = np.arange(self._matrix.shape[1])
        self._stored = [self._columns(pixels)] if self._matrix.stored else []

    def run(
        self, start: Floats, bounds: Iterable[Floats], *, iterations: int, tolerance: float
    ) -> TrialImage:
        """Sweep until one moves the predicted counts by less than `tolerance` of the data."""
        image, residual = start.copy(), self.equations.residual(start)
        lower, upper = map(np.array, bounds)
        enough = tolerance * self.equations.length(self.equations.data)
        weights, stride = self.equations.weights, _SWEEPS_PER_CHECK if self._stored else 1
        for done in range(0, iterations, stride):
            before, sweeps = image.copy(), min(stride, iterations - done)
            for columns in self._stored or self._computed():
                _sweep(columns, self.correlated, weights, image, residual, lower, upper, sweeps)
            # The uncorrelated equations, and equation 9, can diverge.
            if not np.abs(residual).max() < _DIVERGED:
                return TrialImage(before, False, done)
            moved = (np.abs(image - before) * self.equations.norms).max()
            if tolerance and moved <= sweeps * enough:
                return TrialImage(image, True, done + sweeps)
        return TrialImage(image, False, iterations)

    def _computed(self) -> Iterator[ColumnBlock]:
        pixels = self._matrix.shape[1]
        for first in range(0, pixels, _COLUMNS_AT_ONCE):
            yield self._columns(np.arange(first, min(first + _COLUMNS_AT_ONCE, pixels)))

    def _columns(self, pixels: Integers) -> ColumnBlock:
        columns, first = self._matrix.columns(pixels), int(pixels[0])
        if not self.divide_by_diagonal:
            diagonal = np.ones(len(pixels))
        elif self.correlated:
            diagonal = self.equations.weights @ columns.power(2)
        else:
            diagonal = columns.diagonal(-first)
        gain = np.divide(self.relaxation, diagonal, out=np.zeros(len(pixels)), where=diagonal != 0)
        indptr, rows = columns.indptr.astype(np.uint64), columns.indices.astype(np.uint32)
        return ColumnBlock(first, indptr, rows, columns.data, gain)


@kernel
def _sweep(
    columns: ColumnBlock,
    correlated: bool,
    weights: Floats,
    image: Floats,
    residual: Floats,
    lower: Floats,
    upper: Floats,
    sweeps: int,
) -> None:
    """Equations 9 and 10, which both add to a pixel a multiple of its equation's residual."""
    first, indptr, rows, values, gain = columns
    for _ in range(sweeps):
        for column in range(len(gain)):
            pixel, misfit = first + column, 0.0
            if correlated:
                for entry in range(indptr[column], indptr[column + 1]):
                    misfit += values[entry] * weights[rows[entry]] * residual[rows[entry]]
            else:
                misfit = residual[pixel]
            value = min(max(image[pixel] + gain[column] * misfit, lower[pixel]), upper[pixel])
            change, image[pixel] = value - image[pixel], value
            if change != 0:
                for entry in range(indptr[column], indptr[column + 1]):
                    residual[rows[entry]] -= change * values[entry]
