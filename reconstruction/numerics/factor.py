"""The Cholesky factor ``H = U'U`` of a Fisher information, in blocks, and substitution with it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from reconstruction.numerics.blas import blas_threads_for
from reconstruction.numerics.lapack import (
    divide_in_place,
    factor_in_place,
    subtract_product,
    upper_gram,
)
from telescope_sim.arrays import Booleans, Floats, Integers
from telescope_sim.compiled import kernel, subroutine

#: This share of the diagonal is added to it, so that parameters with like effects can be factored.
RIDGE = 1e-11
# If rounding defeats that, the share is raised by this factor, at most so many times.
_RIDGE_GROWTH, _RIDGE_TRIALS = 1e3, 4


class Front(NamedTuple):
    """One block of rows of U."""

    own: Integers  #: the parameters that it eliminates
    later: Integers  #: the parameters of later fronts to which those are tied
    diagonal: Floats  #: U[own, own], an upper triangle
    coupling: Floats  #: U[own, later]


class Factor(NamedTuple):
    """Some fronts, packed for the kernels."""

    plan: Integers  #: (fronts, 4), the lengths of `own` and `later`, and where each array starts
    parameters: Integers  #: `own` and `later` of each front in turn
    values: Floats  #: `diagonal` and `coupling` of each front in turn

    @classmethod
    def of(cls, fronts: Sequence[Front]) -> "Factor":
        """Pack some fronts, in the order in which they were eliminated."""
        plan, first, start = np.empty((len(fronts), 4), np.int64), 0, 0
        for line, (own, later, diagonal, coupling) in zip(plan, fronts, strict=True):
            line[:] = len(own), len(later), first, start
            first, start = first + len(own) + len(later), start + diagonal.size + coupling.size
        parameters = np.concatenate([part for each in fronts for part in each[:2]])
        blocks = [part.ravel() for each in fronts for part in each[2:]]
        return cls(plan, parameters, np.concatenate(blocks) if len(fronts) > 1 else blocks[0])


def cholesky(matrix: Floats, scale: Floats) -> Floats:
    """Return U of a symmetric matrix, after adding a `RIDGE` in proportion to `scale`."""
    with blas_threads_for(len(matrix)):
        return upper_root(matrix, scale)


@kernel
def upper_root(matrix: Floats, scale: Floats) -> Floats:
    """Do the work of `cholesky`, from the upper triangle alone. Kernels may call this."""
    size, ridge = len(matrix), RIDGE
    root = np.empty((size, size))
    for _ in range(_RIDGE_TRIALS):
        for i in range(size):
            for j in range(size):
                root[i, j] = matrix[i, j] if j >= i else 0.0
            # A parameter that has no effect at all gets a variance of one.
            root[i, i] += ridge * scale[i] if scale[i] > 0 else 1.0
        if factor_in_place(root):
            return root
        ridge *= _RIDGE_GROWTH
    raise FloatingPointError("the Fisher information is not positive definite")


@kernel
def substitute(factor: Factor, values: Floats, forward: bool) -> Floats:
    """Overwrite the matrix B of `values` with X, and return it.

    Forward, ``U'X = B``: then X'X is ``B' inverse(H) B``, and X is called B *whitened*. Backward,
    ``U X = B``. The two in turn solve ``H X = B``.
    """
    (plan, parameters, entries), used = factor, np.empty(values.shape[1], np.uint32)
    for turn in range(len(plan)):
        front = turn if forward else len(plan) - 1 - turn
        own, later, first, start = plan[front, 0], plan[front, 1], plan[front, 2], plan[front, 3]
        places = parameters[first : first + own + later]
        # Few fronts of a long observation have to do with any one place on the sky.
        count = _columns_in_use(values, places[: own if forward else own + later], used)
        if not count:
            continue
        block = _gathered(values, places, used[:count])
        diagonal = entries[start : start + own * own].reshape(own, own)
        coupling = entries[start + own * own : start + own * (own + later)].reshape(own, later)
        if not forward:
            subtract_product(block[:own], coupling, block[own:], forward)
        divide_in_place(diagonal, block[:own], forward)
        if forward:
            subtract_product(block[own:], coupling, block[:own], forward)
        for i in range(own + later if forward else own):
            line = values[places[i]]
            if count == len(used):
                for j in range(count):
                    line[j] = block[i, j]
            else:
                for j in range(count):
                    line[used[j]] = block[i, j]
    return values


@subroutine
def subtract_gram(out: Floats, factor: Factor, whitened: Floats) -> None:
    """Subtract X'X from the upper triangle of `out`, for a matrix X that was `whitened`."""
    (plan, parameters, _), used = factor, np.empty(whitened.shape[1], np.uint32)
    for front in range(len(plan)):
        own = parameters[plan[front, 2] : plan[front, 2] + plan[front, 0]]
        count = _columns_in_use(whitened, own, used)
        if count:
            gram = upper_gram(_gathered(whitened, own, used[:count]))
            for i in range(count):
                for j in range(i, count):
                    out[used[i], used[np.uint32(j)]] -= gram[i, np.uint32(j)]


@subroutine
def _columns_in_use(values: Floats, rows: Integers, out: Integers) -> int:
    """Write to `out` the columns that are not zero in all of some `rows`; return their number."""
    for j in range(len(out)):
        out[j] = 0
    for row in rows:
        for j in range(len(out)):
            out[j] |= values[np.uint32(row), j] != 0
    count = 0
    for j in range(len(out)):
        if out[j]:
            out[count], count = j, count + 1
    return count


@subroutine
def _gathered(values: Floats, rows: Integers, columns: Integers) -> Floats:
    """Return ``values[np.ix_(rows, columns)]``, for rising `columns`."""
    block = np.empty((len(rows), len(columns)))
    for i, row in enumerate(rows):
        if len(columns) == values.shape[1]:
            for j in range(len(columns)):
                block[i, j] = values[np.uint32(row), j]
        else:
            for j in range(len(columns)):
                block[i, j] = values[np.uint32(row), columns[j]]
    return block


@kernel
def fronts_reached(factor: Factor, touched: Booleans) -> Booleans:
    """Say which fronts before the last have work, if only the `touched` rows of B are not zero.

    The rows that those fronts fill in forward substitution are marked in `touched` as well.
    """
    plan, parameters, _ = factor
    reached = np.empty(len(plan), np.bool_)
    for front in range(len(plan)):
        own, later, first = plan[front, 0], plan[front, 1], plan[front, 2]
        reached[front] = False
        for i in range(first, first + own * (front < len(plan) - 1)):
            reached[front] |= touched[parameters[i]]
        for i in range(first, first + (own + later) * reached[front]):
            touched[parameters[i]] = True
    return reached


@kernel
def triangular_solve(upper: Floats, values: Floats, forward: bool) -> Floats:
    """Do as `substitute` for a factor that is one `upper` triangle."""
    divide_in_place(upper, values, forward)
    return values
