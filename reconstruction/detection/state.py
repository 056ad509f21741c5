"""What a move looks at, what it proposes, and the one score that judges it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from reconstruction import constants
from reconstruction.detection.ghosts import Trade, trades_of
from reconstruction.detection.scanner import Peaks, Scan, Scanner
from reconstruction.detection.score import SourcePrior
from reconstruction.detection.twins import Twins
from reconstruction.model.fit import Fit, improved, refine
from reconstruction.model.jitter import Jitter
from reconstruction.model.model import Model
from reconstruction.model.part import Part
from reconstruction.model.response import ResponseErrors
from reconstruction.numerics.evidence import best_size
from telescope_sim.arrays import Floats


class Proposal(NamedTuple):
    """Another model to fit.

    Attributes
    ----------
    change : str
        What differs, in a few words for the trace, with ``{}`` for the names of the `places`.
    promise : float
        The expected fall of the score, over the fit's `dispersion`. It sets the order in which
        additions are fitted, and revisions need not give it.
    incomplete : bool
        Whether it may lack points, which are then sought before it is judged.
    places : ndarray, shape (n, 3)
        Where on the sky the change is.
    """

    model: Model
    change: str
    promise: float = np.inf
    incomplete: bool = False
    places: Floats = np.empty((0, 3))


class Deferred(NamedTuple):
    """The `promise` of a proposal that is slow to draw up, and is seldom the best of its round."""

    promise: float
    make: Callable[[], Proposal | None]


def proposal_of(offer: Proposal | Deferred) -> Proposal | None:
    """Return the proposal that a move has offered. One that was deferred may come to nothing."""
    return offer.make() if isinstance(offer, Deferred) else offer


@dataclass(frozen=True, eq=False)
class State:
    """The best fit so far, with the scan of its residuals and the user's settings.

    Attributes
    ----------
    steady : bool
        Whether the background is held steady.
    systematic : float or None
        The size of the response's errors: None to estimate it, 0 to allow for none.
    """

    fit: Fit
    scanner: Scanner | None = None
    steady: bool = False
    systematic: float | None = None

    @cached_property
    def prior(self) -> SourcePrior:
        """The prior on point sources. Without a scanner none is sought, and none has a price."""
        return self.scanner.prior(self.fit.data) if self.scanner else SourcePrior()

    def score(self, fit: Fit) -> float:
        """Return minus twice the log posterior of a fitted model, which the search makes least."""
        return self._score if fit is self.fit else self.prior.score(fit)

    @cached_property
    def _score(self) -> float:
        """The score of the present fit."""
        return self.prior.score(self.fit)

    @property
    def threshold(self) -> float:
        """The fall of the deviance that the faintest point must bring."""
        return self.prior.threshold

    @property
    def known(self) -> Floats:
        """The directions of the known sources that a row sees."""
        return self.scanner.known if self.scanner else np.empty((0, 3))

    @property
    def peaks(self) -> Peaks:
        """Where the residuals call for a further point."""
        if not self.scanner:
            return Peaks(self.fit.points[[]], np.empty((0, 0)), np.empty(0))
        return self.scan.peaks

    @cached_property
    def scan(self) -> Scan:
        """The search of the present residuals for a further point."""
        assert self.scanner is not None
        return self.scanner.points(self.fit.linear)

    @cached_property
    def twins(self) -> Twins:
        """The other places whose counts are much like those of the points."""
        assert self.scanner is not None
        return Twins.of(self.fit, self.scanner.lattice, self.scan)

    @cached_property
    def trades(self) -> list[Trade]:
        """The readings of the faint points as ghosts, the best first."""
        return trades_of(self.fit, self.twins.crossings, self.prior)

    @cached_property
    def weights(self) -> Floats:
        """The rows' weights over the dispersion, so that sources not yet found act as noise."""
        return self.fit.weights / self.fit.dispersion

    @cached_property
    def as_described(self) -> Fit:
        """The fit without errors of the response."""
        errors = self.fit.model.parts_of(ResponseErrors)
        return refine(self.fit.data, self.fit.model.without_parts(*errors)) if errors else self.fit

    @cached_property
    def without_scatter_or_jitter(self) -> Fit | None:
        """The fit without its scatter and its jitter, if it has any. They excuse many a misfit."""
        fit = self.fit.without_scatter
        if jitter := fit.model.parts_of(Jitter):
            return refine(fit.data, fit.model.without_parts(*jitter), constants.ROUGH_TOLERANCE)
        return fit if self.fit.model.scatter else None

    @property
    def term_penalty(self) -> float:
        """What each term of a proposed part must gain, under `weights`, while points are missing.

        A flexible curve could follow the crossings of those points, and hide them from the scan.
        This only shapes proposals; it is not in the score.
        """
        best = self.peaks.ratios.max(initial=0) / self.fit.dispersion
        return constants.TERM_PENALTY * max(float(best) - self.threshold, 0)

    @property
    def room(self) -> int:
        """How many more points the model may have."""
        most = min(constants.MOST_POINTS, len(self.fit.data) // constants.ROWS_PER_POINT)
        return max(most, 2) - int(np.count_nonzero(~self.fit.points.held))

    def final(self) -> "State":
        """Return the state with its fit good enough to report, and with the same scans."""
        state = replace(self, fit=improved(self.fit, constants.FINAL_TOLERANCE))
        vars(state).update(scan=self.scan, twins=self.twins, trades=self.trades)
        return state

    def is_within_reach(self, model: Model) -> bool:
        """Say whether a model comes within two thresholds of the score in one linear step.

        It may have one further point for that.
        """
        # With the present variances held, the step is exact however far the model starts.
        data = replace(self.fit.data, variance=self.fit.variance)
        fit, present = Fit.of(data, model), self.score(self.fit) - self.fit.deviance
        lack = self.score(fit) - fit.linear.gain - present - self.fit.chi_squared
        if lack < 2 * self.threshold:
            return True
        return bool(lack < self.threshold + replace(self, fit=fit).peaks.ratios.max(initial=0))

    def adding(self, part: Part) -> Proposal:
        """Return the proposal to add `part`, whose values are zeros with independent priors.

        It starts from the size of greatest marginal likelihood, with all else fitted too.
        """
        columns = part.predict(self.fit.data, self.fit.prediction.points)[1]
        matrix, vector, _ = self.fit.linear.probe(columns)
        equations = matrix / self.fit.dispersion, vector / self.fit.dispersion
        best = best_size(*equations, part.sizes, self.term_penalty)
        model = self.fit.model.with_parts(replace(part, size=best.size))
        return Proposal(model, f"add {part.name}", best.gain - part.price)


#: A move looks at the state and yields proposals, which may be none.
Move = Callable[[State], Iterable[Proposal | Deferred]]
