"""The search itself: greedy steps that each lower the deviance plus the cost of the model.

In every round the strongest explanation of the residuals is admitted first, be it new sources, a
change of the background or an error of the response. So a flare is not read as sources, nor a
source as a flare.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from reconstruction.imaging.likelihood.data import Data, Scatter
from reconstruction.imaging.likelihood.fit import Fit, refine
from reconstruction.imaging.likelihood.model import Components
from reconstruction.imaging.nuisance.background import propose_variation, steady_model
from reconstruction.imaging.nuisance.evidence import Proposal, repriced
from reconstruction.imaging.nuisance.extended import blurred, oval_of, propose_texture, with_region
from reconstruction.imaging.nuisance.flares import flare_like, propose_flare
from reconstruction.imaging.nuisance.response_errors import (
    LARGEST_ERROR,
    propose_response_errors,
    with_response_errors,
)
from reconstruction.imaging.nuisance.scatter import propose_scatter
from reconstruction.imaging.nuisance.variability import propose_variability
from reconstruction.imaging.search.alternatives import alternatives, collapsed, crowds
from reconstruction.imaging.search.faint import FAINT_SHARE, with_faint_sources
from reconstruction.imaging.search.prices import Prices
from reconstruction.imaging.search.scanner import Scan, Scanner
from reconstruction.imaging.search.selection import (
    choose_candidates,
    prune,
    refit,
)
from reconstruction.imaging.search.threshold import significance_of
from telescope_sim.arrays import Floats, Integers

#: The most components in a model; also at most one for every six rows.
MOST_COMPONENTS = 1000
_MOST_ROUNDS = 60
# The least fall of the total cost that counts as an improvement.
_PROGRESS = 1.0
# The same for a change of terms, which costs more time than it is worth below this.
_REVISION = 4.0
# A point that joins an envelope still shapes it, and keeps this share of its cost.
_ENVELOPE_SHARE = 0.4
# An oval has two more parameters than a round cloud, and costs this many points.
_OVAL_PRICE = 2.0


class Outcome(NamedTuple):
    """The best model that a search found, and the same with unlisted faint sources added."""

    fit: Fit
    fuller: Fit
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
        state = self._settle(refine(data, steady_model(data)))
        while better := self._with_region(state[0]):
            state = better
        fit, scan = refine(state[0].data, state[0].model, tolerance=1e-3), state[1]
        sigma = float(significance_of(np.array(scan.threshold), data.groups))
        return Outcome(fit, with_faint_sources(fit, scan, self._prices), sigma, self._converged)

    def _with_region(self, fit: Fit) -> tuple[Fit, Scan] | None:
        """Return the best reading of one crowd as an extended region, if any is better."""
        for crowd in sorted(crowds(fit.components, fit.data.beam), key=len, reverse=True):
            starts = (self._region_start(fit, crowd, oval) for oval in (False, True))
            start = min(filter(None, starts), key=self._prices.evidence, default=None)
            trial = start and self._settle(start)
            if trial and self._prices.evidence(trial[0]) < self._prices.evidence(fit) - _PROGRESS:
                return trial
        return None

    def _region_start(self, fit: Fit, crowd: Integers, oval: bool) -> Fit | None:
        """Return the fit with a crowd made a region, unless that is hopeless."""
        members, beam = fit.components[crowd], fit.data.beam
        if oval:
            envelope, cost = oval_of(members, beam), _OVAL_PRICE * self._prices.threshold
        else:
            envelope = blurred(members, beam)
            cost = self._prices.of(members) @ np.where(members.is_point, _ENVELOPE_SHARE, 1)
        trial = refine(fit.data, with_region(fit, crowd, envelope, cost))
        if texture := propose_texture(trial):
            trial = refine(fit.data, texture.model)
        trial = prune(trial, self._prices)
        # Settling is dear, and can rescue only a reading that swallowed real points.
        gain = self._prices.evidence(fit) - self._prices.evidence(trial)
        return trial if gain > _PROGRESS or members.is_point.any() else None

    def _settle(self, fit: Fit) -> tuple[Fit, Scan]:
        """Improve `fit` until no step does; return it and the last scan of its residuals."""
        for _ in range(_MOST_ROUNDS):
            self._on_round()
            scan = self._scanner.scan(fit, FAINT_SHARE)
            self._prices = Prices(scan.threshold, fit.data.beam)
            if (better := self._improve(fit, scan)) is None:
                return fit, scan
            fit = better
        self._converged = False
        return fit, scan

    def _improve(self, fit: Fit, scan: Scan) -> Fit | None:
        """Return the result of the best next step, or None if there is none."""
        found, ratios = choose_candidates(fit, scan, self._prices)
        room = max(min(MOST_COMPONENTS, len(fit.data) // 6), 1) - len(fit.components)
        if len(found) and room <= 0:
            self._converged = False
        elif len(found):
            if better := self._instead_of(fit, found, ratios):
                return better
            if better := self._attempt(fit, fit.components + found[np.arange(len(found)) < room]):
                return better
        # Terms that only soak up scatter give way to it, and scatter to other readings of the sky.
        scatter = self._scatter(fit, _PROGRESS)
        proposals = [
            each
            for each in self._proposals(fit, 1.0)
            if each and not (scatter and scatter.expected < each.expected)
        ]
        # Sources adapt to new terms, which may so gain more than they seem to.
        slack = 4 * len(fit.components) + self._prices.threshold
        if better := self._best_of(fit, proposals, _REVISION, slack):
            return better
        for sky in alternatives(fit, self._prices):
            if better := self._attempt(fit, sky):
                return better
        return (
            self._with_knots_collapsed(fit)
            or self._best_of(fit, [scatter], _PROGRESS)
            or self._with_less_scatter(fit)
        )

    def _with_knots_collapsed(self, fit: Fit) -> Fit | None:
        """Try a wrong response in place of the companions of very bright sources."""
        if self._systematic is not None or (sky := collapsed(fit)) is None:
            return None
        model = fit.model.with_terms("variability", None).with_terms("response", None)
        return self._rebuilt(refine(fit.data, model.with_components(sky)), fit)

    def _with_less_scatter(self, fit: Fit) -> Fit | None:
        """Try terms for what the widened errors hide."""
        return self._rebuilt(fit, fit) if fit.data.scatter.cost else None

    def _rebuilt(self, start: Fit, rival: Fit) -> Fit | None:
        """Choose terms for `start` under the stated errors, then scatter; return it if it wins."""
        plain = replace(start.data, scatter=Scatter.none(len(start.data)))
        trial: Fit | None = repriced(refine(plain, start.model), start)
        for _ in range(3):
            trial = trial and self._best_of(trial, self._proposals(trial, 1.0), _REVISION)
            if trial is None:
                break
            widened = self._best_of(trial, [self._scatter(trial, _PROGRESS)], _PROGRESS) or trial
            if self._prices.evidence(widened) < self._prices.evidence(rival) - _REVISION:
                return widened
        return None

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
        self, fit: Fit, proposals: Iterable[Proposal | None], hurdle: float, slack: float = 0.0
    ) -> Fit | None:
        """Return the fit of the most promising proposal that gains more than `hurdle`."""
        for model, expected, scatter in sorted(filter(None, proposals), key=lambda p: p.expected):
            if expected < fit.objective - hurdle + slack:
                trial = refine(replace(fit.data, scatter=scatter) if scatter else fit.data, model)
                trial = prune(trial, self._prices)
                if self._prices.total(trial) < self._prices.total(fit) - hurdle:
                    return trial
        return None

    def _proposals(
        self, fit: Fit, temperature: float, *, response: bool = True
    ) -> list[Proposal | None]:
        flares = [] if self._steady else flare_like(fit)
        return [
            None if self._steady else propose_variation(fit, temperature),
            *(propose_flare(fit, counts) for counts in flares),
            propose_variability(fit, temperature),
            propose_response_errors(fit) if response and self._systematic is None else None,
            propose_texture(fit),
        ]

    def _scatter(self, fit: Fit, needed: float) -> Proposal | None:
        return propose_scatter(fit, needed, from_sources=self._systematic != 0)
