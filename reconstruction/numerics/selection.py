"""Which terms of a linear fit to keep: by adding the best in turn, or by dropping the weakest."""

import math

import numpy as np

from telescope_sim.arrays import Floats
from telescope_sim.compiled import kernel


@kernel
def select_forward(
    matrix: Floats, vector: Floats, floors: Floats, most_correlation: float
) -> Floats:
    """Take in turn the positive term of some normal equations that lowers chi-squared most.

    Each must gain its floor, and not pass the `most_correlation` with those before it. Returns the
    gain of each term, which is zero if it was not taken.
    """
    size = len(vector)
    factor, (gains, left, pull) = np.empty((size, size)), np.empty((3, size))
    for i in range(size):
        gains[i], left[i], pull[i] = 0.0, matrix[i, i], vector[i]
    for count in range(size):
        best, highest = -1, 0.0
        for i in range(size):
            if pull[i] > 0 and left[i] > max((1 - most_correlation**2) * matrix[i, i], 0.0):
                gain = pull[i] ** 2 / left[i]
                if gain > max(floors[i], highest):
                    best, highest = i, gain
        if best < 0:
            break
        # This is one more row of a Cholesky factor.
        gains[best], root, own = highest, math.sqrt(left[best]), pull[best]
        for i in range(size):
            factor[count, i] = matrix[best, i] / root
        for before in range(count):
            for i in range(size):
                factor[count, i] -= factor[before, best] * factor[before, i] / root
        for i in range(size):
            left[i] -= factor[count, i] ** 2
            pull[i] -= factor[count, i] * own / root
    return gains


def eliminate_backward(
    values: Floats, covariance: Floats, count: int, price: float
) -> tuple[list[int], Floats, float]:
    """Drop those of the first `count` fitted values that are not worth their `price` in chi2.

    Returns which of them are left, all values as refitted, and the prices saved less the chi2 lost.
    """
    left, saved = list(range(count)), 0.0
    while left and (ratios := values[left] ** 2 / covariance[left, left]).min() < price:
        i = left.pop(ratios.argmin())
        saved, tie = saved + price - ratios.min(), covariance[i] / covariance[i, i]
        values, covariance = values - tie * values[i], covariance - np.outer(tie, covariance[i])
    return left, values, saved


def sample_of(values: Floats, count: int) -> Floats:
    """Return so many of some `values`, at golden-ratio steps that follow no period of theirs."""
    return values[(np.arange(count) * (np.sqrt(5) - 1) / 2 % 1 * len(values)).astype(int)]
