"""Kernels on a CSR matrix whose rows are read as runs of adjacent pixels.

The values stay where SciPy keeps them. Row ``k`` owns the runs ``rows[k]`` to ``rows[k + 1]``;
run ``r`` begins at pixel ``pixels[r]`` and holds ``values[offsets[r]:offsets[r + 1]]``.
Indices are unsigned, which spares the test for negative ones that stops loops vectorising.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from .compiled import Floats, Indices, kernel


class Runs(NamedTuple):
    """The arrays described above."""

    rows: Indices
    pixels: Indices
    offsets: Indices
    values: Floats


def find_runs(matrix: sparse.csr_array) -> Runs:
    """Return the runs of a CSR matrix of native doubles that has no duplicate entries."""
    indices = matrix.indices[: matrix.nnz]
    begins = np.empty(len(indices) + 1, bool)
    np.not_equal(indices[1:], indices[:-1] + 1, out=begins[1:-1])
    begins[matrix.indptr] = True
    offsets = np.flatnonzero(begins)
    return Runs(
        np.searchsorted(offsets, matrix.indptr).view(np.uint64),
        indices[offsets[:-1]].astype(np.uint64),
        offsets.view(np.uint64),
        np.require(matrix.data, float, ["C", "A", "W"]),
    )


@kernel
def add_rows(runs: Runs, weights: Floats, squared: bool, total: Floats) -> None:
    """Add to `total` the weighted sum of the rows, or of their squares."""
    rows, pixels, offsets, values = runs
    for row, weight in enumerate(weights):
        for run in range(rows[row], rows[row + 1]):
            pixel, offset = pixels[run], offsets[run]
            for step in range(offsets[run + 1] - offset):
                value = values[offset + step]
                total[pixel + step] += weight * (value * value if squared else value)


@kernel
def take_columns(
    runs: Runs, chosen: Indices, rank: Indices, indptr: Indices, indices: Indices, data: Floats
) -> None:
    """Fill a CSR matrix with the sorted columns `chosen`, of which ``rank[i]`` precede pixel i."""
    rows, pixels, offsets, values = runs
    filled = 0
    for row in range(len(rows) - 1):
        for run in range(rows[row], rows[row + 1]):
            pixel, offset = pixels[run], offsets[run]
            for column in range(rank[pixel], rank[pixel + offsets[run + 1] - offset]):
                indices[filled] = column
                data[filled] = values[offset + chosen[column] - pixel]
                filled += 1
        indptr[row + 1] = filled


@kernel
def add_outer_products(
    indptr: Indices, indices: Indices, data: Floats, weights: Floats, gram: Floats
) -> None:
    """Add each weighted CSR row times itself to one triangle of `gram`."""
    for row, weight in enumerate(weights):
        end = indptr[row + 1]
        for first in range(indptr[row], end):
            column, factor = indices[first], weight * data[first]
            for second in range(first, end):
                gram[column, indices[second]] += factor * data[second]
