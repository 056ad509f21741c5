"""Sampling intervals of time, and finding the spans in which a condition holds."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from telescope_sim.arrays import Booleans, Floats, Integers

# An edge is found to 2^-16 of the step between samples, which is a millisecond in a minute.
_BISECTIONS = 16
# A condition is tested at this many samples at a time, so that its arrays stay in the cache.
_BLOCK = 2**15

#: A function of the interval that each sample belongs to, and of its place there.
Condition = Callable[[Integers, Floats], Booleans]


class Spans(NamedTuple):
    """Parts of some intervals, in the order of those."""

    owner: Integers  #: the interval that each is a part of
    start: Floats
    stop: Floats


def numbered(counts: Integers) -> tuple[Integers, Integers]:
    """Return the interval of each sample, and its number there, for `counts` samples in each."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]


def in_blocks(function: Callable[..., np.ndarray], *arrays: np.ndarray) -> np.ndarray:
    """Return ``function(*arrays)``, computed for a block of their first axis at a time."""
    firsts = range(0, max(len(arrays[0]), 1), _BLOCK)
    return np.concatenate([function(*(each[n : n + _BLOCK] for each in arrays)) for n in firsts])


def find_spans(condition: Condition, owner: Integers, place: Floats, holds: Booleans) -> Spans:
    """Return the spans in which a condition holds, with their edges found by bisection.

    Parameters
    ----------
    condition : callable
    owner, place : array, shape (n,)
        The samples, in order of their interval and then of their place in it. They include both
        ends of each interval. A span or a gap that lies between two samples is missed.
    holds : array of bool, shape (n,)
        The condition at the samples.
    """
    edges = []
    for side in (-1, 1):
        has_neighbour = np.roll(owner, -side) == owner
        has_neighbour[0 if side < 0 else -1] = False
        ends = np.flatnonzero(holds & ~(has_neighbour & np.roll(holds, -side)))
        edge, is_cut = place[ends], has_neighbour[ends]
        cut = ends[is_cut]
        edge[is_cut] = in_blocks(
            lambda *each: _bisect(condition, *each), owner[cut], place[cut], place[cut + side]
        )
        edges.append(edge)
    return Spans(owner[ends], *edges)


def _bisect(condition: Condition, owner: Integers, inside: Floats, outside: Floats) -> Floats:
    """Return the last places on the way from `inside` to `outside` at which the condition holds."""
    for _ in range(_BISECTIONS if len(owner) else 0):
        middle = (inside + outside) / 2
        holds = condition(owner, middle)
        inside, outside = np.where(holds, middle, inside), np.where(holds, outside, middle)
    return inside
