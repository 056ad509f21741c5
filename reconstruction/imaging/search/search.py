"""The search itself: greedy steps that each lower the deviance plus the cost of the model.

In every round the strongest explanation of the residuals is admitted first, be it new sources, a
change of the background or an error of the response. So a flare is not read as sources, nor a
source as a flare.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from reconstruction.imaging.likelihood.data import Data
from reconstruction.imaging.likelihood.fit import FINAL_TOLERANCE, Fit, refine
from reconstruction.imaging.likelihood.model import Components
from reconstruction.imaging.nuisance.background import steady_model
from reconstruction.imaging.nuisance.response_errors import with_response_errors
from reconstruction.imaging.search.alternatives import alternatives
from reconstruction.imaging.search.crowds import region_starts
from reconstruction.imaging.search.faint import FAINT_SHARE, with_faint_sources
from reconstruction.imaging.search.prices import PROGRESS, Prices
from reconstruction.imaging.search.revision import Reviser
from reconstruction.imaging.search.scanner import Scan, Scanner
from reconstruction.imaging.search.selection import choose_candidates, prune, refit
from reconstruction.imaging.search.threshold import significance_of

#: The most components in a model; also at most one for every six rows.
MOST_COMPONENTS = 1000
_MOST_ROUNDS = 60


class Outcome(NamedTuple):
    """The best model that a search found, and the same with unlisted faint sources added."""

    fit: Fit
    fuller: Fit
    threshold_sigma: float
    converged: bool


class _Settled(NamedTuple):
    """A fit that no step improves, with the last scan of its residuals."""

    fit: Fit
    scan: Scan
    prices: Prices
    converged: bool


@dataclass(frozen=True)
class Search:
    """The search, with its settings as for `Reviser`. It calls `on_round` as it goes."""

    scanner: Scanner
    steady: bool
    systematic: float | None
    on_round: Callable[[], None]

    def run(self, data: Data) -> Outcome:
        best = self._settle(refine(data, steady_model(data)))
        while better := self._with_region(best):
            best = better
        fit = refine(best.fit.data, best.fit.model, tolerance=FINAL_TOLERANCE)
        sigma = float(significance_of(np.array(best.prices.threshold), data.groups))
        return Outcome(fit, with_faint_sources(fit, best.scan, best.prices), sigma, best.converged)

    def _with_region(self, best: _Settled) -> _Settled | None:
        """Return the first reading of a crowd as an extended region that is better, if any."""
        evidence = best.prices.evidence
        trials = map(self._settle, map(self._as_told, region_starts(best.fit, best.prices)))
        return next((t for t in trials if evidence(t.fit) < evidence(best.fit) - PROGRESS), None)

    def _settle(self, fit: Fit) -> _Settled:
        """Improve `fit` until no step does."""
        for _ in range(_MOST_ROUNDS):
            self.on_round()
            scan = self.scanner.scan(fit, FAINT_SHARE)
            prices = Prices(scan.threshold, fit.data.beam)
            if (better := self._improve(fit, scan, prices)) is None:
                return _Settled(fit, scan, prices, converged=_room(fit) > 0)
            fit = better
        return _Settled(fit, scan, prices, converged=False)

    def _improve(self, fit: Fit, scan: Scan, prices: Prices) -> Fit | None:
        """Return the result of the best next step, or None if there is none."""
        reviser = Reviser(prices, self.steady, self.systematic)
        found = choose_candidates(fit, scan, prices)
        new = found.components[np.arange(len(found.ratios)) < _room(fit)]
        if len(new):
            steps = reviser.instead_of(fit, found), self._attempt(fit, fit.components + new, prices)
            if better := min(filter(None, steps), key=prices.total, default=None):
                return better
        # Terms that only soak up scatter give way to it, and scatter to other readings of the sky.
        scatter = reviser.scatter(fit)
        readings = (
            self._attempt(fit, sky, prices) for sky in alternatives(fit, scan.peaks, prices)
        )
        return (
            reviser.change_terms(fit, rival=scatter)
            or reviser.blame_background(fit)
            or next(filter(None, readings), None)
            or reviser.collapse_knots(fit)
            or reviser.best_of(fit, [scatter])
            or reviser.narrow_errors(fit)
        )

    def _attempt(self, fit: Fit, components: Components, prices: Prices) -> Fit | None:
        """Fit other components, and return the result if it is better."""
        trial = prune(refit(fit, components), prices)
        # With as many components as before, a small gain is only further convergence.
        needed = PROGRESS * (
            max(1, len(components) / 8) if len(trial.components) == len(fit.components) else 1
        )
        return self._as_told(trial) if prices.total(trial) < prices.total(fit) - needed else None

    def _as_told(self, fit: Fit) -> Fit:
        """Return the fit with the user's response errors, if given, around its present sources."""
        if not self.systematic:
            return fit
        return refine(fit.data, with_response_errors(fit, self.systematic))


def _room(fit: Fit) -> int:
    """Return how many more components the model may have."""
    return max(min(MOST_COMPONENTS, len(fit.data) // 6), 2) - len(fit.components)
