"""The search itself: greedy steps that each lower the deviance plus the cost of the model.

In every round the strongest explanation of the residuals is admitted first, be it new sources, a
change of the background or an error of the response. So a flare is not read as sources, nor a
source as a flare.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from reconstruction.imaging.likelihood.data import Data
from reconstruction.imaging.likelihood.fit import Fit, refine
from reconstruction.imaging.likelihood.model import Components
from reconstruction.imaging.nuisance.background import flare_like, propose_variation, steady_model
from reconstruction.imaging.nuisance.evidence import Proposal
from reconstruction.imaging.nuisance.extended import propose_texture, with_region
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
from telescope_sim.arrays import Floats

#: The most components in a model; also at most one for every six rows.
MOST_COMPONENTS = 1000
_MOST_ROUNDS = 60
# The least fall of the total cost that counts as an improvement.
_PROGRESS = 1.0
# The same for a change of terms, which costs more time than it is worth below this.
_REVISION = 4.0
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
        while better := self._with_region(fit):
            fit = better
        sigma = significance_of(np.array(self._prices.threshold), data.groups)
        return Outcome(refine(fit.data, fit.model, tolerance=1e-3), float(sigma), self._converged)

    def _with_region(self, fit: Fit) -> Fit | None:
        """Return the first reading of a crowd as an extended region that is better, if any."""
        sky = fit.components
        for crowd in sorted(crowds(sky, fit.data.beam), key=len, reverse=True):
            members = sky[crowd]
            cost = self._prices.of(members) @ np.where(members.is_point, _ENVELOPE_SHARE, 1)
            trial = refine(fit.data, with_region(fit, crowd, cost))
            texture = propose_texture(trial)
            if texture and "texture" in texture.model.design.terms:
                # Settling is dear, and does not rescue a few clouds that fit better as they are.
                if not members.is_point.any() and texture.expected > fit.objective + cost:
                    continue
                trial = refine(fit.data, texture.model)
            elif not members.is_point.any():
                continue
            trial = self._settle(prune(trial, self._prices))
            if self._prices.evidence(trial) < self._prices.evidence(fit) - _PROGRESS:
                return trial
        return None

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
            if better := self._instead_of(fit, found, ratios):
                return better
            if better := self._attempt(fit, fit.components + found[np.arange(len(found)) < room]):
                return better
        # Sources adapt to new terms, which may so gain more than they seem to.
        slack = 4 * len(fit.components) + self._prices.threshold
        if better := self._best_of(fit, self._proposals(fit, 1.0, response=True), _REVISION, slack):
            return better
        for sky in alternatives(fit, self._prices):
            if better := self._attempt(fit, sky):
                return better
        return self._best_of(fit, [self._scatter(fit, _PROGRESS)], _PROGRESS)

    def _attempt(self, fit: Fit, components: Components) -> Fit | None:
        """Fit other components, and return the result if it is better."""
        trial = prune(refit(fit, components), self._prices)
        if not self._prices.total(trial) < self._prices.total(fit) - _PROGRESS:
            return None
        if self._systematic:
            return refine(fit.data, with_response_errors(trial, self._systematic))
        return trial

    def _instead_of(self, fit: Fit, found: Components, ratios: Floats) -> Fit | None:
        """Return a change of terms or errors that explains more than the candidates would."""
        promise, threshold = (ratios - self._prices.of(found)).clip(0).sum(), self._prices.threshold
        if not _PROGRESS < promise < 0.5 * fit.excess + fit.chi_squared_noise:
            return None
        temperature = max(1.0, 0.6 * ratios.max() / threshold)
        plausible = promise < (2 * LARGEST_ERROR) ** 2 * fit.brightest
        proposals = self._proposals(fit, temperature, response=plausible)
        # Wider errors excuse any misfit. They compete on equal terms only if the response is known
        # to be wrong, and not at all while a candidate stands far above the scatter.
        if "response" in fit.model.design.terms:
            proposals.append(self._scatter(fit, promise))
        elif plausible or ratios.max() < 2 * threshold * fit.chi_squared / fit.freedom:
            scatter = self._scatter(fit, 4 * promise)
            if (
                scatter
                and scatter.scatter
                and ratios.max() < 3 * threshold * scatter.scatter.inflation.mean()
            ):
                proposals.append(scatter)
        return self._best_of(fit, proposals, promise)

    def _best_of(
        self, fit: Fit, proposals: list[Proposal | None], hurdle: float, slack: float = 0.0
    ) -> Fit | None:
        """Return the fit of the most promising proposal that gains more than `hurdle`."""
        for model, expected, scatter in sorted(filter(None, proposals), key=lambda p: p.expected):
            if expected < fit.objective - hurdle + slack:
                trial = refine(replace(fit.data, scatter=scatter) if scatter else fit.data, model)
                if self._prices.total(trial) < self._prices.total(fit) - hurdle:
                    return prune(trial, self._prices)
        return None

    def _proposals(self, fit: Fit, temperature: float, *, response: bool) -> list[Proposal | None]:
        suspects = [] if self._steady else [None, *flare_like(fit)]
        return [
            *(propose_variation(fit, temperature, instead_of) for instead_of in suspects),
            propose_variability(fit, temperature),
            propose_response_errors(fit) if response and self._systematic is None else None,
            propose_texture(fit),
        ]

    def _scatter(self, fit: Fit, needed: float) -> Proposal | None:
        return propose_scatter(fit, needed, from_sources=self._systematic != 0)
