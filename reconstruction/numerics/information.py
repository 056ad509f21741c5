"""The Fisher information ``J' W J`` of many parameters, factored for all that is asked of it.

Most parameters of a long observation matter only for a while: the knots of a background or of a
light curve. Time is cut into stretches. The parameters within each are eliminated first, in a dense
block that holds only what is in play there, and then those that span a cut (nested dissection,
George 1973). So the cost is linear in their number. The lasting parameters make the last block,
which without the others is plain Cholesky.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from reconstruction.numerics.blas import blas_threads_for
from reconstruction.numerics.factor import (
    RIDGE,
    Factor,
    Front,
    cholesky,
    fronts_reached,
    substitute,
    triangular_solve,
)
from reconstruction.numerics.sparse import Rows, mirrored, sums_by
from telescope_sim.arrays import Booleans, Floats, Integers
from telescope_sim.compiled import kernel

# A front eliminates about as many parameters as it is tied to, but within these bounds: enough for
# BLAS to outweigh the interpreter, and few enough to stay in the cache.
_SMALLEST_FRONT, _LARGEST_FRONT = 32, 96
# A front joins two to the power of this many smaller ones, as each cut leaves few parameters.
_JOIN = 3
# Leverages are summed from so many solutions. A prior sized by them loses 1/32 in the score.
_PROBES = 32


def invert(information: Floats) -> tuple[Floats, Booleans]:
    """Return a finite covariance, and which parameters the information leaves undetermined.

    A parameter with no effect on the counts at all gets a variance of zero.
    """
    diagonal = information.diagonal().copy()
    covariance = inverse_of(cholesky(np.array(information, float, order="C"), diagonal))
    covariance *= np.outer(diagonal > 0, diagonal > 0)
    return covariance, covariance.diagonal() * diagonal > 1e-4 / RIDGE


def inverse_of(upper: Floats) -> Floats:
    """Return the inverse of ``U'U``."""
    if not upper.size:
        return upper
    with blas_threads_for(len(upper)):
        return mirrored(lapack.dpotri(upper.T, lower=True)[0].T)


class Restricted(NamedTuple):
    """The inverse of an information H, for a matrix G of gradients by only some `parameters`.

    One place on the sky has to do with few of the parameters of a long or wide survey.
    """

    parameters: Integers
    #: Gives pairs A, B whose products A'B add up to ``G' inverse(H) G``. It overwrites G.
    halves: Callable[[Floats], list[tuple[Floats, Floats]]]

    def products(self, gradients: Floats) -> Floats:
        """Return ``G' inverse(H) G``. The `gradients` are overwritten."""
        return reduce(np.add, (left.T @ right for left, right in self.halves(gradients)))

    def variances(self, gradients: Floats) -> Floats:
        """Return the diagonal of the `products`."""
        return reduce(np.add, (np.einsum("ij,ij->j", *each) for each in self.halves(gradients)))


class Information:
    """The matrix ``H = J' W J + diag(damping)``.

    Parameters
    ----------
    jacobian : Rows
    weights : ndarray, shape (rows,)
    damping : ndarray, shape (parameters,), optional
    spans : ndarray, shape (parameters, 2), optional
        From when until when each parameter matters; infinite, as by default, for a lasting one.

    Attributes
    ----------
    diagonal : ndarray
        That of ``J' W J``.
    factor : Factor
        The Cholesky factor of H.
    work : int
        The number of entries in J and in the fronts, to which the time is about proportional.
    """

    def __init__(
        self,
        jacobian: Rows,
        weights: Floats,
        damping: Floats | None = None,
        spans: Floats | None = None,
    ) -> None:
        self.jacobian, self.weights, size = jacobian, weights, jacobian.width
        self.diagonal, self.work = jacobian.squared_norms(weights), len(jacobian.values)
        places, fronts = np.empty(size, np.int64), []
        scale = self.diagonal if damping is None else self.diagonal + damping
        updates: dict[int, list[tuple[Integers, Floats]]] = defaultdict(list)
        for i, (own, later, rows, parent) in enumerate(_fronts(jacobian, spans)):
            count = len(own)
            places[own], places[later] = np.arange(count), np.arange(count, count + len(later))
            block = jacobian.partial_gram(weights, rows, places, count + len(later))
            if damping is not None:
                block.ravel()[:: len(block) + 1][:count] += damping[own]
            for tied, update in updates.pop(i, []):
                _add_at(block, places[tied], update)
            diagonal = cholesky(np.ascontiguousarray(block[:count, :count]), scale[own])
            coupling = triangular_solve(diagonal, block[:count, count:].copy(), True)
            if parent is not None:
                updates[parent].append((later, block[count:, count:] - coupling.T @ coupling))
            fronts.append(Front(own, later, diagonal, coupling))
            self.work += block.size
        self.factor, self._lasting = Factor.of(fronts), own
        self._pivots = np.concatenate([each.diagonal.diagonal() for each in fronts])

    @cached_property
    def log_determinant(self) -> float:
        """That of H."""
        return 2 * float(np.log(self._pivots).sum())

    def whitened(self, right: Floats) -> Floats:
        """Return the matrix Z for which Z'Z is ``G' inverse(H) G``, for a `right` matrix G."""
        return substitute(self.factor, np.array(right, float, order="C"), True)

    def solve(self, right: Floats) -> Floats:
        """Return the inverse of H times a vector, or times the columns of a matrix."""
        columns = right if right.ndim == 2 else right[:, None]
        return substitute(self.factor, self.whitened(columns), False).reshape(right.shape)

    def covariance(self, lasting: Integers) -> Floats:
        """Return the covariance of lasting parameters: (..., n, n) for indices (..., n)."""
        places = np.searchsorted(self._lasting, lasting)
        return self._covariance[places[..., None], places[..., None, :]]

    def restricted(self, touched: Booleans) -> "Restricted":
        """Return the inverse of H for gradients that are zero but in the `touched` parameters."""
        touched = touched.copy()
        reached = fronts_reached(self.factor, touched)
        # If few of the lasting parameters matter, their covariance is quicker than their front.
        direct = self._lasting[touched[self._lasting]]
        if len(direct) > len(self._lasting) / 2:
            reached[-1], touched[self._lasting], direct = True, True, direct[:0]
        place, (plan, parameters, values) = np.cumsum(touched) - 1, self.factor
        factor = Factor(plan[reached], place[parameters], values)
        covariance = self.covariance(direct) if len(direct) else np.empty((0, 0))

        def halves(gradients: Floats) -> list[tuple[Floats, Floats]]:
            left = substitute(factor, gradients, True)[place[direct]]
            gradients[place[direct]] = 0
            return [(gradients, gradients), (left, covariance @ left)]

        return Restricted(np.flatnonzero(touched), halves)

    def leverages(self, first: int) -> Floats:
        """Return the diagonal of the hat matrix ``J inverse(H) J' W`` from row `first` on.

        Beyond `_PROBES` rows it is an unbiased estimate (Bekas, Kokiopoulou & Saad 2007), meant to
        be summed. Rows that share a probe have random signs, so that their cross terms cancel.
        """
        starts, columns, values = self.jacobian[:3]
        count, own = len(self.weights) - first, slice(starts[first], starts[-1])
        row = np.repeat(np.arange(count), np.diff(starts[first:]))
        signs = np.random.default_rng(0).choice([-1, 1], count)
        values = values[own] * (signs * np.sqrt(self.weights[first:]))[row]
        places = columns[own] * _PROBES + row % _PROBES
        probes = sums_by(places, values, self.jacobian.width * _PROBES).reshape(-1, _PROBES)
        return sums_by(row, values * self.solve(probes).take(places), count)

    @cached_property
    def _covariance(self) -> Floats:
        """The covariance of the lasting parameters, from the last front."""
        size, values = len(self._lasting), self.factor.values
        return inverse_of(values[len(values) - size**2 :].reshape(size, size))


def _fronts(
    jacobian: Rows, spans: Floats | None
) -> Iterator[tuple[Integers, Integers, Integers, int | None]]:
    """Yield the plan of each `Front`, after those that it joins.

    The items are `own`, `later`, the rows of J that it takes in, and the front that holds `later`.
    The last has the lasting parameters, and no such front.
    """
    if spans is None or np.count_nonzero(passing := np.isfinite(spans[:, 0])) < _LARGEST_FRONT:
        yield np.arange(jacobian.width), np.empty(0, int), np.arange(len(jacobian.starts) - 1), None
        return
    middles = np.sort(spans[passing].mean(axis=1))
    size = np.clip(len(spans) - len(middles), _SMALLEST_FRONT, _LARGEST_FRONT)
    first, final = np.searchsorted(middles[size::size], spans).T
    # A parameter belongs to the smallest group of stretches that holds all its span.
    shift = -(-np.frexp(first ^ final)[1] // _JOIN) * _JOIN
    ends = np.where(np.isinf(spans[:, 0]), np.inf, ((final >> shift) + 1 << shift) + shift / 64)
    block = np.unique(np.append(ends, np.inf), return_inverse=True)[1]
    block, last = block[:-1], int(block[-1])
    of_rows = _first_blocks(jacobian.starts, jacobian.columns, block, last)
    owns, rows = (_indices_of_each(each, last + 1) for each in (block, of_rows))
    tied: dict[int, list[Integers]] = defaultdict(list)
    for i in range(last + 1):
        used = jacobian.columns_in(rows[i])
        for each in tied.pop(i, []):
            used[each] = True
        later = np.flatnonzero(used & (block > i))
        tied[parent := int(block[later].min(initial=last))].append(later)
        yield owns[i], later, rows[i], parent if i < last else None


def _indices_of_each(labels: Integers, count: int) -> list[Integers]:
    """Return for each of `count` labels the indices at which it occurs."""
    ends = np.cumsum(np.bincount(labels, minlength=count))
    return np.split(np.argsort(labels, kind="stable"), ends[:-1])


@kernel
def _first_blocks(starts: Integers, columns: Integers, block: Integers, last: int) -> Integers:
    """Return the first block that needs each row."""
    of_rows = np.empty(len(starts) - 1, np.int64)
    for row in range(len(of_rows)):
        first = last
        for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            first = min(first, block[np.uint32(columns[entry])])
        of_rows[row] = first
    return of_rows


@kernel
def _add_at(matrix: Floats, places: Integers, update: Floats) -> None:
    """Add `update` to ``matrix[np.ix_(places, places)]``."""
    for i, row in enumerate(places):
        for j, column in enumerate(places):
            matrix[row, np.uint32(column)] += update[i, j]
