"""Changes of a model's terms and errors, as opposed to its components, and which to accept."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from reconstruction.imaging.likelihood.data import Scatter
from reconstruction.imaging.likelihood.fit import Fit, refine
from reconstruction.imaging.nuisance.background import propose_variation
from reconstruction.imaging.nuisance.evidence import Proposal, repriced
from reconstruction.imaging.nuisance.extended import propose_texture
from reconstruction.imaging.nuisance.flares import flare_like, propose_flare
from reconstruction.imaging.nuisance.response_errors import (
    LARGEST_ERROR,
    may_show_response_errors,
    propose_response_errors,
)
from reconstruction.imaging.nuisance.scatter import propose_scatter
from reconstruction.imaging.nuisance.variability import propose_variability, variable_sources
from reconstruction.imaging.search.alternatives import collapsed
from reconstruction.imaging.search.prices import PROGRESS, Prices
from reconstruction.imaging.search.selection import Candidates, prune

# A change of terms costs more time than it is worth if it gains less than this.
_LEAST_GAIN = 4.0
# Wider errors excuse any misfit, so they must gain this many times what candidates promise.
_SCATTER_HANDICAP = 4.0


@dataclass(frozen=True)
class Reviser:
    """Each method returns a better fit, or None.

    `systematic` is the size of response errors: None to estimate it, 0 to allow for none.
    """

    prices: Prices
    steady: bool
    systematic: float | None

    def instead_of(self, fit: Fit, found: Candidates) -> Fit | None:
        """Make the change that explains more than the candidates would."""
        promise = float((found.ratios - self.prices.of(found.components)).clip(0).sum())
        # Nothing else can do better than sources that explain most of the misfit.
        if not PROGRESS < promise < 0.5 * fit.excess + fit.chi_squared_noise:
            return None
        strength = float(found.ratios.max()) / self.prices.threshold
        ghostly = promise < (2 * LARGEST_ERROR) ** 2 * fit.brightest
        # While sources are missing, only features as strong as the best of them are believed.
        proposals = self._terms(fit, temperature=max(1.0, 0.6 * strength), response=ghostly)
        if "response" in fit.model.design.terms:
            proposals.append(self.scatter(fit, promise))
        elif ghostly or strength < 2 * fit.chi_squared / fit.freedom:
            wider = self.scatter(fit, _SCATTER_HANDICAP * promise)
            if wider and wider.scatter and strength < 3 * wider.scatter.inflation.mean():
                proposals.append(wider)
        return self.best_of(fit, proposals, promise)

    def change_terms(self, fit: Fit, rival: Proposal | None) -> Fit | None:
        """Make the best change of terms, leaving out those that promise less than the `rival`."""
        proposals = filter(None, self._terms(fit, response=may_show_response_errors(fit)))
        proposals = filter(lambda each: not rival or each.expected <= rival.expected, proposals)
        # Sources adapt to new terms or give way to them, so these may gain more than they seem to.
        slack = 4 * len(fit.components) + self.prices.threshold
        return self.best_of(fit, proposals, _LEAST_GAIN, slack)

    def blame_background(self, fit: Fit) -> Fit | None:
        """Put changes of the background in place of variable sources, or of briefly seen ones.

        Such a source can take up any part of a flare, which then no longer shows.
        """
        if self.steady or not fit.model.design.terms.keys() & {"variation", "variability"}:
            return None
        sky, constant = fit.components, fit.model.with_terms("variability", None)
        suspects = {*variable_sources(fit), *filter(fit.is_seen_briefly, range(len(sky)))}
        models = [constant.with_components(sky.without(i)) for i in sorted(suspects)]
        for model in [constant, *models] if "variability" in fit.model.design.terms else models:
            trial = Fit.of(fit.data, model)
            for _ in range(2):
                trial = self.best_of(trial, [propose_variation(trial, 1.0)]) or trial
            if self.prices.evidence(trial) < self.prices.evidence(fit) - PROGRESS:
                return trial
        return None

    def collapse_knots(self, fit: Fit) -> Fit | None:
        """Put a wrong response in place of the companions of very bright sources."""
        if self.systematic is not None or (sky := collapsed(fit)) is None:
            return None
        model = fit.model.with_terms("variability", None).with_terms("response", None)
        return self._rebuild(refine(fit.data, model.with_components(sky)), fit)

    def narrow_errors(self, fit: Fit) -> Fit | None:
        """Put terms in place of some of the scatter, which hides what they would gain."""
        return self._rebuild(fit, fit) if fit.data.scatter.cost else None

    def scatter(self, fit: Fit, needed: float = PROGRESS) -> Proposal | None:
        return propose_scatter(fit, needed, from_sources=self.systematic != 0)

    def best_of(
        self,
        fit: Fit,
        proposals: Iterable[Proposal | None],
        hurdle: float = PROGRESS,
        slack: float = 0.0,
    ) -> Fit | None:
        """Take the most promising proposal that gains more than `hurdle` when it is fitted."""
        for model, expected, scatter in sorted(filter(None, proposals), key=lambda p: p.expected):
            if expected < fit.objective - hurdle + slack:
                data = replace(fit.data, scatter=scatter) if scatter else fit.data
                trial = prune(refine(data, model), self.prices)
                if self.prices.total(trial) < self.prices.total(fit) - hurdle:
                    return trial
        return None

    def _terms(
        self, fit: Fit, *, temperature: float = 1.0, response: bool = True
    ) -> list[Proposal | None]:
        flares = [] if self.steady else flare_like(fit)
        return [
            None if self.steady else propose_variation(fit, temperature),
            *(propose_flare(fit, counts) for counts in flares),
            propose_variability(fit, temperature),
            propose_response_errors(fit) if response and self.systematic is None else None,
            propose_texture(fit),
        ]

    def _rebuild(self, start: Fit, rival: Fit) -> Fit | None:
        """Choose terms for `start` under the stated errors, then scatter, to beat `rival`."""
        plain = replace(start.data, scatter=Scatter.none(len(start.data)))
        trial = repriced(refine(plain, start.model), start)
        for _ in range(3):
            if not (better := self.best_of(trial, self._terms(trial), _LEAST_GAIN)):
                break
            trial, widened = better, self.best_of(better, [self.scatter(better)]) or better
            if self.prices.evidence(widened) < self.prices.evidence(rival) - _LEAST_GAIN:
                return widened
        return None
