"""The best division of a light curve into level and sloping segments."""

import numpy as np

from telescope_sim.arrays import Floats, Integers
from telescope_sim.compiled import kernel

_MOST_EDGES = 512


def best_segments(
    clock: Floats, values: Floats, weights: Floats, segment_cost: float, slope_cost: float
) -> tuple[Integers, Integers]:
    """Return the edges (segments + 1,) and degrees (segments,) that make chi2 plus costs least.

    This is optimal partitioning by dynamic programming. In a long curve, edges are tried only on
    an even comb and at the sharpest jumps.
    """
    moments = weights * np.array([np.ones(len(clock)), clock, clock**2, values, values * clock])
    sums = np.concatenate([np.zeros((5, 1)), np.cumsum(moments, axis=1)], axis=1)
    edges = _possible_edges(sums[0], sums[3])
    previous, degree = _partition(sums[:, edges].T.copy(), edges, segment_cost, slope_cost)
    path = [len(edges) - 1]
    while path[-1] > 0:
        path.append(previous[path[-1]])
    path.reverse()
    return edges[path], degree[path[1:]]


def _possible_edges(weight_sums: Floats, value_sums: Floats) -> Integers:
    count = len(weight_sums) - 1
    if count <= _MOST_EDGES:
        return np.arange(count + 1)
    place, chosen = np.arange(count + 1), [np.linspace(0, count, _MOST_EDGES // 2, dtype=np.int64)]
    for span in (1, 4, 16, 64):
        low, high = np.maximum(place - span, 0), np.minimum(place + span, count)
        before, after = weight_sums - weight_sums[low], weight_sums[high] - weight_sums
        step = (value_sums[high] - value_sums) * before - (value_sums - value_sums[low]) * after
        jump = step**2 / np.maximum(before * after * (before + after), np.finfo(float).tiny)
        peak = (jump >= np.roll(jump, 1)) & (jump >= np.roll(jump, -1))
        chosen.append(np.argsort(jump * peak)[-_MOST_EDGES // 8 :])
    return np.unique(np.concatenate(chosen))


@kernel
def _partition(
    sums: Floats, edges: Integers, segment_cost: float, slope_cost: float
) -> tuple[Integers, Integers]:
    """Return for each edge the one before it, and the degree between them, on the best path."""
    count = len(edges)
    best, previous, degree = np.zeros(count), np.zeros(count, np.int64), np.zeros(count, np.int64)
    for end in range(1, count):
        best[end] = np.inf
        for start in range(end):
            weight = sums[end, 0] - sums[start, 0]
            gain, sloping = 0.0, False
            if weight > 0:
                time, value = sums[end, 1] - sums[start, 1], sums[end, 3] - sums[start, 3]
                spread = sums[end, 2] - sums[start, 2] - time * time / weight
                trend = sums[end, 4] - sums[start, 4] - time * value / weight
                gain = value * value / weight
                if edges[end] - edges[start] > 1 and spread > 1e-14 * sums[end, 2]:
                    sloping = trend * trend / spread > slope_cost
                    gain += (trend * trend / spread - slope_cost) * sloping
            total = best[start] + segment_cost - gain
            if total < best[end]:
                best[end], previous[end], degree[end] = total, start, sloping
    return previous, degree


@kernel
def strongest_box(sums: Floats, weights: Floats) -> tuple[float, int, int]:
    """Return chi2, first and last index of nearly the strongest stretch of a light curve.

    `sums` are its values times their weights.
    """
    sums, weights, best, length = np.cumsum(sums), np.cumsum(weights), (0.0, 0, 0), 1
    while length <= len(sums):
        for last in range(length - 1, len(sums)):
            total, weight = sums[last], weights[last]
            if last >= length:
                total, weight = total - sums[last - length], weight - weights[last - length]
            if weight > 0 and total * total / weight > best[0]:
                best = total * total / weight, last - length + 1, last
        length += length // 16 + 1
    return best
