"""How far sources that are not in the list may have moved those that are.

An unlisted source of flux S shifts the fitted parameters by ``S inverse(H) J'W p``, where p is its
column. Such sources are drawn from their posterior. The prior is the number counts of the listed
ones, continued downwards. The likelihood is that of the residuals, so a hint of a companion widens
an error, and counts that rule one out do not.
"""

import math
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from reconstruction import constants
from reconstruction.detection.lattice import spiral
from reconstruction.detection.scanner import Scan
from reconstruction.detection.significance import flux_gradient
from reconstruction.model.fit import Fit
from reconstruction.numerics.sparse import Entries, sums_by
from telescope_sim.arrays import Booleans, Floats, Integers
from telescope_sim.compiled import kernel
from telescope_sim.modulation.geometry import separation

_TINY = 1e-30
# In a golden spiral, the neighbours of a cell are a Fibonacci number away. Half the steps stay.
_NEIGHBORS = np.array([0, 0, 0, 0, 0, 0, 5, -5, 8, -8, 13, -13])


@dataclass(frozen=True, eq=False)
class Population:
    """The sources that a search found unaided, as a sample of those that it did not find.

    Attributes
    ----------
    found : ndarray of bool
        Which of the `directions` these are; the others were known.
    spectrum : ndarray, shape (groups,)
        Their mean; the unlisted ones are taken to have it too.
    ratios : ndarray
        The likelihood ratio of each, which had to pass the threshold of the `scan`.
    """

    directions: Floats
    found: Booleans
    spectrum: Floats
    ratios: Floats
    scan: Scan

    @cached_property
    def slope(self) -> float:
        """That of log N against log S (Crawford et al. 1970), with two sources' pull towards 1."""
        excess = np.log(np.maximum(self.ratios[self.found] / self.scan.threshold, 1)) / 2
        return float((len(excess) + 2) / (excess.sum() + 2))

    def density(self, i: int, place: Floats, beam: float) -> float:
        """Return the number above unit flux per steradian, from the other sources around one.

        Near ones count most. Half a source is added to the whole field, as by Jeffreys' prior.
        """
        places, yields = self._yields
        near, close = (_closeness(each @ place, beam) for each in (places, self.directions))
        others = close[self.found & (np.arange(len(close)) != i)].sum()
        return float(others / (near @ yields) + 0.5 / yields.sum()) if len(yields) else 0.0

    @cached_property
    def _yields(self) -> tuple[Floats, Floats]:
        """The places that were searched, and the sources to be found at each per unit density."""
        marginal = self.scan.found.marginal
        information = marginal @ self.spectrum[: marginal.shape[1]] ** 2
        limits = (self.scan.threshold / information[information > 0]) ** 0.5
        return self.scan.tiles.directions[information > 0], self.scan.step**2 * limits**-self.slope

    def shifts(self, fit: Fit, i: int) -> tuple[Floats, Floats]:
        """Return draws of how far the parameters of point `i` are off, (DRAWS, groups + 2).

        Also returns the part of its fluxes that comes from sources within a beam.
        """
        data, place, own = fit.data, fit.points.directions[i], fit.points.index[i]
        reach = data.layout.response.widest + data.beam
        cells, areas = spiral(place, constants.SPLIT * data.beam, reach, constants.CELLS)
        seen = Entries.of(data.response.columns(cells))
        seen.values[:] *= self.spectrum[data.group[seen.rows]]
        gram, scores, shared = fit.probe(seen)
        gradient = np.vstack([flux_gradient(fit, i), own[-2:, None] == np.arange(fit.model.size)])
        slopes = shared.T @ fit.information.solve(gradient.T, local=True)

        # Next to a source the counts rule out nothing, but the hidden one is the fainter of two.
        flux = max(fit.points.total_flux[i], fit.information.covariance(own[:-2]).sum() ** 0.5)
        share = slopes[:, :-2].sum(axis=1).clip(_TINY) / flux
        errors = gram.diagonal().clip(_TINY) ** -0.5
        high = np.minimum(2 * self.scan.threshold**0.5 * errors, 1 / share)
        low = np.minimum(constants.FAINTEST_HIDDEN * errors.min(), high)
        # A companion displaces a free host, which then adds to the residuals as well. So the linear
        # model overstates it by 1 + x, for a share x of the flux.
        share *= ~fit.points.held[i]
        counts = self.density(i, place, data.beam) * areas * self.slope
        log_span = np.log(high / low)
        prior = np.log(counts * log_span + _TINY), self.slope, np.log(low), log_span, share
        fluxes = _sample(gram, scores, *prior, *_random_numbers(), constants.DRAWS)
        real = fluxes / (1 + fluxes @ share)[:, None]
        shifts = np.hstack([real @ slopes[:, :-2], fluxes @ slopes[:, -2:]])

        mistaken, member = _mistaken(fluxes * share)
        shifts[mistaken, -2:] = -cells[member] @ fit.points.tangents[:, i].T
        return shifts, real * (separation(cells, place) < data.beam) @ slopes[:, :-2]


def _closeness(cosines: Floats, beam: float) -> Floats:
    """Return weights that halve in a beam, since real sources cluster, but reach all the field."""
    root = 1 + (1 - cosines) * (2 / (constants.NEIGHBORS * beam) ** 2)
    return 1 / (root * root * root)


def _mistaken(shares: Floats) -> tuple[Booleans, Integers]:
    """Return the draws in which a companion is taken for the source, and its cell in each.

    Any member of a blend may be, the brighter the likelier. `shares` are of the source's flux.
    """
    draws, cells = np.divmod(np.flatnonzero(shares > 0), shares.shape[1])
    odds = shares[draws, cells] ** constants.IDENTITY
    totals = sums_by(draws, odds, len(shares))
    beyond = totals - _random_numbers()[0][: len(shares), 0] * (1 + totals)
    lots = (np.cumsum(totals) - beyond)[beyond > 0]
    return beyond > 0, cells[np.searchsorted(np.cumsum(odds)[:-1], lots)]


@cache
def _random_numbers() -> tuple[Floats, Floats]:
    """Three uniform numbers for each step of a chain, and the log of a fourth.

    They are the same for every source and run, so that equal counts give equal errors.
    """
    uniform = np.random.default_rng(0).random((constants.DRAWS * constants.STEPS_PER_DRAW, 4))
    return uniform[:, :3].copy(), np.log(uniform[:, 3])


@kernel
def _sample(
    gram: Floats,
    scores: Floats,
    log_counts: Floats,
    slope: float,
    log_low: Floats,
    log_span: Floats,
    share: Floats,
    uniform: Floats,
    hurdles: Floats,
    draws: int,
) -> Floats:
    """Return the flux in each cell, (draws, cells), from a chain of births, deaths and moves.

    A cell has at most one source, with prior odds ``counts * S**-slope`` over its span of log S.
    They are higher if it takes a `share` of the host, as faint hosts are commoner and placed
    loosely. Each step offers a new source to a cell. It replaces the cell's own, or that of a cell
    nearby. The `scores` are overwritten.
    """
    cells, steps, power = len(scores), len(uniform) // draws, 2 + 2 * slope
    out, flux, log_odds = np.empty((draws, cells)), np.empty(cells), np.empty(cells)
    for cell in range(cells):
        flux[cell] = log_odds[cell] = 0.0
    for draw in range(draws):
        for step in range(draw * steps, (draw + 1) * steps):
            to = np.uint32(uniform[step, 0] * cells)
            beside = to + _NEIGHBORS[np.uint32(uniform[step, 2] * len(_NEIGHBORS))]
            source, log_flux = (
                np.uint32(min(max(beside, 0), cells - 1)),
                log_low[to] + uniform[step, 1] * log_span[to],
            )
            old, new_odds = flux[source], log_counts[to] - slope * log_flux
            # Most births fail even at the best flux and the largest share, which is cheap to tell.
            lacking = hurdles[step] - new_odds - power * math.log(2)
            can_pay = 2 * gram[to, to] * max(lacking, 0.0) <= max(scores[to], 0.0) ** 2
            is_born = (beside == to) & can_pay
            dies_or_moves = (old > 0) & (source == beside) & ((source == to) | (flux[to] == 0))
            if not (is_born | dies_or_moves):
                continue
            new = 0.0 if source == to and old > 0 else math.exp(log_flux)
            new_odds = new_odds + power * math.log(1 + new * share[to]) if new else 0.0
            gain = new * (scores[to] - new * gram[to, to] / 2 + old * gram[to, source])
            gain -= old * (scores[source] + old * gram[source, source] / 2)
            if hurdles[step] + log_odds[source] < new_odds + gain:
                flux[source], log_odds[source] = 0, 0
                flux[to], log_odds[to] = new, new_odds
                for cell in range(cells):
                    scores[cell] += old * gram[source, cell] - new * gram[to, cell]
        for cell in range(cells):
            out[draw, cell] = flux[cell]
    return out
