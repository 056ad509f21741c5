"""A Markov chain over the sources that the list lacks.

The sky around a listed source, the *host*, is divided into cells. Each is empty or holds one
unlisted source, whose flux has one of some levels. Cell c has the counts p_c per unit flux. With
every fitted parameter integrated out, sources that add the counts ``sum of a_c p_c`` have the log
likelihood

    a's - a'Ga / 2,

where s and G are the normal equations of the cells. A companion also pushes the true host to the
opposite side of the fitted position. To second order in their separation, that adds counts like
those of a source in the opposite cell. So each source has two terms in a: its flux, and its recoil.
"""

import math
from typing import NamedTuple

import numpy as np

from telescope_sim.arrays import Floats, Integers
from telescope_sim.compiled import inline, kernel

# A birth is proposed this many times as often as the counts alone suggest, as others may favour it.
_EAGERNESS = 2.0
# This share of the proposals follows the prior, so that every level is offered now and then.
_FROM_PRIOR = 0.1
# In each sweep so many sources are offered another cell. Few at a time are held by the residuals.
_RELOCATIONS = 3


class Cells(NamedTuple):
    """The posterior of unlisted sources. Cells 2 k and 2 k + 1 lie opposite each other."""

    gram: Floats  #: (cells, cells), G
    scores: Floats  #: (cells,), s
    flux: Floats  #: (cells, levels)
    recoil: Floats  #: (cells, levels), the term of each source in the opposite cell
    odds: Floats  #: (cells, levels), the prior odds of each source against an empty cell


@kernel
def sample(cells: Cells, draws: int) -> Integers:
    """Return draws from the posterior, one for each sweep of the chain.

    A sweep offers each cell the birth or the death of its source, and moves some sources to other
    cells. Births and moves are proposed from the posterior of a lone source, and accepted by the
    rule of Metropolis and Hastings. The random numbers are always the same, so that equal counts
    give equal errors.

    Returns
    -------
    ndarray of int, shape (draws, cells)
        The level of the source in each cell, or -1 if it is empty.
    """
    gram, first_scores, flux, recoil, odds = cells
    count, levels = flux.shape
    scores, level = np.empty(count), np.empty(count, np.int8)
    # These are the chance of a birth in each cell, and cumulative chances of levels and of cells.
    births, of_levels, of_cells = np.empty(count), np.empty((count, levels)), np.empty((1, count))
    ratios = np.empty((count, levels))  # the prior odds of a source over its chance to be proposed
    for cell in range(count):
        scores[cell], level[cell] = first_scores[cell], -1
    for cell in range(count):
        prior = lone = 0.0
        for k in range(levels):
            gain = _gain(gram, scores, cell, flux[cell, k], recoil[cell, k])
            ratios[cell, k] = odds[cell, k] * math.exp(min(gain, 300.0))
            prior, lone = prior + odds[cell, k], lone + ratios[cell, k]
        births[cell], total = min(_EAGERNESS * lone + _FROM_PRIOR * prior, 1.0), 1e-300
        for k in range(levels):
            ratios[cell, k] = _EAGERNESS * ratios[cell, k] + _FROM_PRIOR * odds[cell, k] + 1e-300
            of_levels[cell, k] = total = total + ratios[cell, k]
        for k in range(levels):
            ratios[cell, k] = odds[cell, k] * total / ratios[cell, k]
        of_cells[0, cell] = lone + (of_cells[0, cell - 1] if cell else 0.0)

    drawn, seed = np.empty((draws, count), np.int8), np.uint64(1)
    for sweep in range(-(draws // 10), draws):  # The first sweeps forget the empty start.
        for turn in range(count + _RELOCATIONS):
            seed, chance = uniform(seed)
            if turn < count:
                if level[turn] < 0 and chance > births[turn]:
                    continue
                old, new = (-1, turn) if level[turn] < 0 else (turn, -1)
                ratio = 1 / births[turn] if level[turn] < 0 else births[turn]
            else:
                seed, second = uniform(seed)
                old, new, ratio = _pick(of_cells, 0, chance), _pick(of_cells, 0, second), 1.0
                if level[old] < 0 or (level[new] >= 0 and new != old):
                    continue
            gain, k = 0.0, -1
            lost = lost_recoil = added = added_recoil = 0.0
            if old >= 0:
                lost, lost_recoil = -flux[old, level[old]], -recoil[old, level[old]]
                gain, ratio = (
                    _gain(gram, scores, old, lost, lost_recoil),
                    ratio / ratios[old, level[old]],
                )
            if new >= 0:
                seed, chance = uniform(seed)
                k = _pick(of_levels, new, chance)
                added, added_recoil, ratio = flux[new, k], recoil[new, k], ratio * ratios[new, k]
                gain += _gain(gram, scores, new, added, added_recoil)
            if old >= 0 and new >= 0:
                gain -= added * (lost * gram[new, old] + lost_recoil * gram[new, old ^ 1])
                gain -= added_recoil * (
                    lost * gram[new ^ 1, old] + lost_recoil * gram[new ^ 1, old ^ 1]
                )
            seed, chance = uniform(seed)
            if chance < ratio * math.exp(min(gain, 300.0)):
                if old >= 0:
                    _take_up(gram, scores, old, lost, lost_recoil)
                    level[old] = -1
                if new >= 0:
                    _take_up(gram, scores, new, added, added_recoil)
                    level[new] = k
        for cell in range(count):
            drawn[max(sweep, 0), cell] = level[cell]
    return drawn


@inline
def _gain(gram: Floats, scores: Floats, cell: int, flux: float, recoil: float) -> float:
    """Return the rise of the log likelihood as a source is added; negative terms remove it."""
    own, opposite = np.uint32(cell), np.uint32(cell ^ 1)
    gain = flux * (scores[own] - flux * gram[own, own] / 2 - recoil * gram[own, opposite])
    return gain + recoil * (scores[opposite] - recoil * gram[opposite, opposite] / 2)


@inline
def _take_up(gram: Floats, scores: Floats, cell: int, flux: float, recoil: float) -> None:
    """Take the counts of a source out of the residuals that the `scores` measure."""
    own, opposite = np.uint32(cell), np.uint32(cell ^ 1)
    for other in range(len(scores)):
        scores[other] -= flux * gram[own, other] + recoil * gram[opposite, other]


@inline
def _pick(cumulative: Floats, row: int, chance: float) -> int:
    """Return the first entry of a row of `cumulative` weights that passes a share of the last."""
    limit, passed = chance * cumulative[row, cumulative.shape[1] - 1], 0
    for k in range(cumulative.shape[1] - 1):
        passed += cumulative[row, k] < limit
    return passed


@inline
def uniform(seed: np.uint64) -> tuple[np.uint64, float]:
    """Return the next state of Knuth's linear congruential generator, and its number in [0, 1)."""
    seed = seed * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
    return seed, np.int64(seed >> np.uint64(11)) * 2.0**-53
