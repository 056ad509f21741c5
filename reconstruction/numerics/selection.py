"""Which terms of a linear fit to keep: by adding the best in turn, or by dropping the weakest."""

import numpy as np

from telescope_sim.arrays import Floats


def select_forward(
    matrix: Floats, vector: Floats, floors: Floats, most_correlation: float
) -> dict[int, float]:
    """Return the positive terms of some normal equations that in turn gain most, and their gains.

    Each must gain its floor in chi2, and not pass the `most_correlation` with those before it.
    """
    left, factor, gains = matrix.diagonal(), np.empty_like(matrix), dict[int, float]()
    enough = np.where(left > 0, (1 - most_correlation**2) * left, np.inf)
    for count in range(len(vector)):
        ratios = vector.clip(0) ** 2 / np.where(left > enough, left, np.inf)
        if not ratios[best := int(np.argmax(ratios * (ratios > floors)))] > floors[best]:
            break
        root, gains[best] = np.sqrt(left[best]), ratios[best]
        factor[count] = (matrix[best] - factor[:count, best] @ factor[:count]) / root
        left, vector = left - factor[count] ** 2, vector - factor[count] * vector[best] / root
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
