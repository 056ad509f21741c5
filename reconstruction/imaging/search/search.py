"""The search itself: greedy steps that each lower the deviance plus the cost of the model.

In every round the strongest explanation of the residuals is admitted first, be it new sources, a
change of the background or an error of the response. So a flare is not read as sources, nor a
source as a flare.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from reconstruction.imaging.likelihood.data import Data
from reconstruction.imaging.likelihood.fit import Fit, refine
from reconstruction.imaging.likelihood.model import Components
from reconstruction.imaging.nuisance.background import propose_variation, steady_model
from reconstruction.imaging.nuisance.evidence import Proposal
from reconstruction.imaging.nuisance.response_errors import (
    LARGEST_ERROR,
    brightest_ratio,
    propose_response_errors,
    with_response_errors,
)
from reconstruction.imaging.nuisance.scatter import Scatter, estimate_scatter
from reconstruction.imaging.nuisance.texture import propose_texture
from reconstruction.imaging.search.alternatives import alternatives, as_extended
from reconstruction.imaging.search.scanner import Scanner
from reconstruction.imaging.search.selection import (
    TRIAL_SHARE,
    Candidates,
    Prices,
    choose_candidates,
    prune,
    refit,
)
from reconstruction.imaging.search.threshold import significance_of

#: The most components in a model; also at most one for every six rows.
MOST_COMPONENTS = 1000
_MOST_ROUNDS = 60
# The least fall of the total cost that counts as an improvement.
_PROGRESS = 1.0
# The search goes on until candidates are this many times the scatter short of the threshold.
_PATIENCE = 1.6


class Outcome(NamedTuple):
    """The best model that a search found."""

    fit: Fit
    threshold_sigma: float
    scatter: Scatter
    converged: bool


@dataclass
class Search:
    """One search. It keeps the threshold, which each scan updates, and counts its rounds.

    `systematic` is the size of response errors: None to estimate it, 0 to allow for none.
    """

    scanner: Scanner
    steady: bool
    systematic: float | None
    on_round: Callable[[], None]
    prices: Prices = Prices(np.nan, np.nan)
    converged: bool = True

    def run(self, data: Data) -> Outcome:
        fit = self._settle(refine(data, steady_model(data)), textured=False)
        fit = self._with_texture(fit)
        scatter = Scatter()
        for _ in range(4):
            estimate = estimate_scatter(fit, flicker=self.systematic != 0)
            if np.allclose(estimate, scatter, rtol=0.05, atol=0):
                break
            scatter = estimate
            fit = refine(replace(data, inflation=scatter.inflation(fit)), fit.model)
            fit = self._settle(prune(fit, self.prices), textured=True)
        fit = refine(fit.data, fit.model, tolerance=1e-3)
        sigma = significance_of(np.array(self.prices.threshold), data.groups)
        return Outcome(fit, float(sigma), scatter, self.converged)

    def _with_texture(self, fit: Fit) -> Fit:
        """Return the better of `fit` and a reading of its crowds as textured clouds."""
        sky = fit.components
        smooth = as_extended(sky, fit.data.beam)
        if not sky.is_point.all() and self._revise(fit, _PROGRESS, 1.0, textured=True):
            fit = self._settle(fit, textured=True)
        if smooth is None:
            return fit
        other = self._settle(refit(fit, smooth), textured=True)
        return min(fit, other, key=self.prices.total)

    def _settle(self, fit: Fit, *, textured: bool) -> Fit:
        """Improve `fit` until no step does."""
        for _ in range(_MOST_ROUNDS):
            self.on_round()
            if (better := self._improve(fit, textured)) is None:
                return fit
            fit = better
        self.converged = False
        return fit

    def _improve(self, fit: Fit, textured: bool) -> Fit | None:
        """Return the result of the best next step, or None if there is none."""
        scan = self.scanner.scan(fit, TRIAL_SHARE)
        self.prices = Prices(scan.threshold, fit.data.beam)
        found = self._credible(fit, choose_candidates(fit, scan, self.prices))
        if len(found.ratios):
            promise = (found.ratios - self.prices.of(found.components)).clip(0).sum()
            temperature = max(1.0, 0.6 * found.ratios.max() / scan.threshold)
            if promise > _PROGRESS and (
                better := self._revise(fit, promise, temperature, textured)
            ):
                return better
            if better := self._attempt(fit, fit.components + found.components):
                return better
        if better := self._revise(fit, _PROGRESS, 1.0, textured):
            return better
        attempts = (self._attempt(fit, sky) for sky in alternatives(fit, self.prices))
        return next((better for better in attempts if better), None)

    def _credible(self, fit: Fit, found: Candidates) -> Candidates:
        """Drop candidates that there is no room for, or that a gross misfit would produce."""
        scatter = (fit.chi_squared - found.ratios.sum()) / fit.freedom
        least = self.prices.threshold * scatter / _PATIENCE
        room = max(min(MOST_COMPONENTS, len(fit.data) // 6), 1) - len(fit.components)
        keep = np.flatnonzero(found.ratios > least)
        self.converged &= len(keep) == 0 or room > 0
        return Candidates(found.components[keep[:room]], found.ratios[keep[:room]])

    def _attempt(self, fit: Fit, components: Components) -> Fit | None:
        """Fit other components, and return the result if it is better."""
        trial = prune(refit(fit, components), self.prices)
        if self.prices.total(trial) > self.prices.total(fit) - _PROGRESS:
            return None
        if self.systematic:
            trial = refine(fit.data, with_response_errors(trial, self.systematic))
        return trial

    def _revise(self, fit: Fit, hurdle: float, temperature: float, textured: bool) -> Fit | None:
        """Return the fit with the best change of its terms, if that gains more than `hurdle`."""
        proposals = [each for each in self._proposals(fit, hurdle, temperature, textured) if each]
        for model, expected in sorted(proposals, key=lambda proposal: proposal.expected):
            # Sources adapt to a new background, so it may gain more than it seems to.
            slack = 4 * len(fit.components) if hurdle == _PROGRESS else 0
            changed = model.design.terms.keys() | fit.model.design.terms.keys() != {"level"}
            if changed and expected < fit.objective - hurdle + slack:
                trial = refine(fit.data, model)
                if trial.objective < fit.objective - hurdle:
                    return prune(trial, self.prices)
        return None

    def _proposals(
        self, fit: Fit, hurdle: float, temperature: float, textured: bool
    ) -> Iterator[Proposal | None]:
        if not self.steady:
            yield propose_variation(fit, temperature)
        if self.systematic is None and (
            hurdle == _PROGRESS or hurdle < (2 * LARGEST_ERROR) ** 2 * brightest_ratio(fit)
        ):
            yield propose_response_errors(fit)
        if textured:
            yield propose_texture(fit)
