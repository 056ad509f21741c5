"""The search itself: greedy steps that each lower the deviance plus the cost of the model.

In every round the strongest explanation of the residuals is admitted first, be it new sources, a
change of the background or an error of the response. So a flare is not read as sources, nor a
source as a flare.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from reconstruction.imaging.likelihood.data import Data
from reconstruction.imaging.likelihood.fit import Fit, refine
from reconstruction.imaging.likelihood.model import Components
from reconstruction.imaging.nuisance.background import propose_variation, steady_model
from reconstruction.imaging.nuisance.evidence import Proposal
from reconstruction.imaging.nuisance.extended import propose_texture, with_regions
from reconstruction.imaging.nuisance.response_errors import (
    LARGEST_ERROR,
    propose_response_errors,
    with_response_errors,
)
from reconstruction.imaging.nuisance.scatter import propose_scatter
from reconstruction.imaging.nuisance.variability import propose_variability
from reconstruction.imaging.search.alternatives import alternatives, crowds
from reconstruction.imaging.search.scanner import Scanner
from reconstruction.imaging.search.selection import (
    TRIAL_SHARE,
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
# Wider errors excuse any misfit, so they must gain this many times more than new sources would,
# unless the response is already known to be wrong.
_SCATTER_HANDICAP = 4.0
# A point that joins an envelope still shapes it, and keeps this share of its cost.
_ENVELOPE_SHARE = 0.4


class Outcome(NamedTuple):
    """The best model that a search found."""

    fit: Fit
    threshold_sigma: float
    converged: bool


class Search:
    """One search. It keeps the prices of components, which each scan updates.

    `systematic` is the size of response errors: None to estimate it, 0 to allow for none.
    """

    def __init__(
        self, scanner: Scanner, steady: bool, systematic: float | None, on_round: Callable[[], None]
    ) -> None:
        self._scanner, self._steady, self._systematic = scanner, steady, systematic
        self._on_round, self._converged = on_round, True
        self._prices: Prices

    def run(self, data: Data) -> Outcome:
        fit = self._settle(refine(data, steady_model(data)))
        while better := self._with_regions(fit):
            fit = better
        sigma = significance_of(np.array(self._prices.threshold), data.groups)
        return Outcome(refine(fit.data, fit.model, tolerance=1e-3), float(sigma), self._converged)

    def _with_regions(self, fit: Fit) -> Fit | None:
        """Return the best reading of crowds as extended regions, if that is better."""
        sky, readings, tried = fit.components, [fit], 0
        for with_points in (False, True):
            groups = crowds(sky, fit.data.beam, with_points=with_points)
            if (count := sum(map(len, groups))) <= tried:
                continue
            tried, members = count, sky[np.concatenate(groups)]
            cost = self._prices.of(members) @ np.where(members.is_point, _ENVELOPE_SHARE, 1)
            trial = refine(fit.data, with_regions(fit, groups, cost))
            texture = propose_texture(trial)
            if texture and "texture" in texture.model.design.terms:
                trial = refine(fit.data, texture.model)
            elif members.is_point.sum() < 3:
                continue
            readings.append(self._settle(prune(trial, self._prices)))
        best = min(readings, key=self._prices.evidence)
        return None if best is fit else best

    def _settle(self, fit: Fit) -> Fit:
        """Improve `fit` until no step does."""
        for _ in range(_MOST_ROUNDS):
            self._on_round()
            if (better := self._improve(fit)) is None:
                return fit
            fit = better
        self._converged = False
        return fit

    def _improve(self, fit: Fit) -> Fit | None:
        """Return the result of the best next step, or None if there is none."""
        scan = self._scanner.scan(fit, TRIAL_SHARE)
        self._prices = Prices(scan.threshold, fit.data.beam)
        found, ratios = choose_candidates(fit, scan, self._prices)
        room = max(min(MOST_COMPONENTS, len(fit.data) // 6), 1) - len(fit.components)
        if len(found) and room <= 0:
            self._converged = False
        elif len(found):
            promise = (ratios - self._prices.of(found)).clip(0).sum()
            temperature = max(1.0, 0.6 * ratios.max() / scan.threshold)
            if promise > _PROGRESS and (better := self._revise(fit, promise, temperature)):
                return better
            if better := self._attempt(fit, fit.components + found[np.arange(len(found)) < room]):
                return better
        if better := self._revise(fit, _PROGRESS, 1.0):
            return better
        attempts = (self._attempt(fit, sky) for sky in alternatives(fit, self._prices))
        return next((better for better in attempts if better), None)

    def _attempt(self, fit: Fit, components: Components) -> Fit | None:
        """Fit other components, and return the result if it is better."""
        trial = prune(refit(fit, components), self._prices)
        if not self._prices.total(trial) < self._prices.total(fit) - _PROGRESS:
            return None
        if self._systematic:
            return refine(fit.data, with_response_errors(trial, self._systematic))
        return trial

    def _revise(self, fit: Fit, hurdle: float, temperature: float) -> Fit | None:
        """Return the fit with the best change of terms or errors, if it gains over `hurdle`."""
        proposals = [each for each in self._proposals(fit, hurdle, temperature) if each]
        for model, expected, scatter in sorted(proposals, key=lambda proposal: proposal.expected):
            # Sources adapt to new terms, which may so gain more than they seem to.
            slack = 4 * len(fit.components) if hurdle == _PROGRESS else 0
            if expected < fit.objective - hurdle + slack:
                trial = refine(replace(fit.data, scatter=scatter) if scatter else fit.data, model)
                if trial.objective < fit.objective - hurdle:
                    return prune(trial, self._prices)
        return None

    def _proposals(self, fit: Fit, hurdle: float, temperature: float) -> Iterator[Proposal | None]:
        if not self._steady:
            yield propose_variation(fit, temperature)
        yield propose_variability(fit, temperature)
        plausible = hurdle == _PROGRESS or hurdle < (2 * LARGEST_ERROR) ** 2 * fit.brightest
        if self._systematic is None and plausible:
            yield propose_response_errors(fit)
        yield propose_texture(fit)
        suspect = hurdle == _PROGRESS or "response" in fit.model.design.terms
        needed = hurdle if suspect else _SCATTER_HANDICAP * hurdle
        yield propose_scatter(fit, needed, from_sources=self._systematic != 0)
