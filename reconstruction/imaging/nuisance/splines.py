"""Smooth light curves: cubic B-splines whose coefficients have a Gaussian prior."""

import math

import numpy as np
from scipy import sparse

from telescope_sim.arrays import Floats, Integers
from telescope_sim.compiled import inline, kernel


@inline
def _basis(time: float, intervals: int) -> tuple[int, tuple[float, float, float, float]]:
    """Return the first of the four splines that are not zero at `time`, and their values."""
    first = min(int(time * intervals), intervals - 1)
    t = time * intervals - first
    s = 1 - t
    return first, (s**3 / 6, 2 / 3 - t * t * (1 - t / 2), 2 / 3 - s * s * (1 - s / 2), t**3 / 6)


@kernel
def _basis_values(clock: Floats, intervals: int) -> tuple[Floats, Integers]:
    values, columns = np.empty((len(clock), 4)), np.empty((len(clock), 4), np.int32)
    for i in range(len(clock)):
        first, four = _basis(clock[i], intervals)
        for j in range(4):
            values[i, j], columns[i, j] = four[j], first + j
    return values, columns


def spline_basis(clock: Floats, intervals: int) -> sparse.csr_array:
    """Return the splines, shape (times, intervals + 3), on even intervals from 0 to 1."""
    values, columns = _basis_values(clock, intervals)
    starts = np.arange(0, values.size + 1, 4)
    return sparse.csr_array((values.ravel(), columns.ravel(), starts), (len(clock), intervals + 3))


@kernel
def spline_evidence(
    clock: Floats, values: Floats, weights: Floats, intervals: int, sizes: Floats
) -> tuple[Floats, Floats]:
    """Return, for each prior standard deviation, the fall of chi2 plus prior, and the Occam term.

    Their difference is twice the log of the marginal likelihood, relative to a curve of zeros.
    """
    count = intervals + 3
    bands, right = np.zeros((count, 4)), np.zeros(count)
    for i in range(len(clock)):
        first, four = _basis(clock[i], intervals)
        for j in range(4):
            right[first + j] += weights[i] * four[j] * values[i]
            for k in range(j + 1):
                bands[first + j, j - k] += weights[i] * four[j] * four[k]

    fall, occam = np.zeros(len(sizes)), np.zeros(len(sizes))
    factor, solved = np.zeros((count, 4)), np.zeros(count)
    for trial, size in enumerate(sizes):
        # A banded Cholesky factor of 1 + size**2 B'WB, with the forward substitution alongside.
        for i in range(count):
            reach, rest, pivot = min(i, 3), size * right[i], 1 + size * size * bands[i, 0]
            for lag in range(reach, 0, -1):
                entry = size * size * bands[i, lag]
                for further in range(lag + 1, reach + 1):
                    entry -= factor[i, further] * factor[i - lag, further - lag]
                factor[i, lag] = entry / factor[i - lag, 0]
                pivot -= factor[i, lag] ** 2
                rest -= factor[i, lag] * solved[i - lag]
            factor[i, 0] = math.sqrt(max(pivot, 1.0))
            solved[i] = rest / factor[i, 0]
            fall[trial] += solved[i] ** 2
            occam[trial] += 2 * math.log(factor[i, 0])
    return fall, occam
