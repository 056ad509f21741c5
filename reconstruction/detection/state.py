"""What a move looks at, what it proposes, and the one score that judges it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from reconstruction import constants
from reconstruction.detection.catalog import designations
from reconstruction.detection.scanner import Peaks, Scan, Scanner
from reconstruction.model.background import frozen
from reconstruction.model.fit import Fit, improved, refine
from reconstruction.model.model import Model
from reconstruction.model.part import Part
from reconstruction.model.points import PointCounts
from reconstruction.model.response import ResponseErrors
from telescope_sim.arrays import Floats


class Proposal(NamedTuple):
    """Another model to fit.

    Attributes
    ----------
    change : str
        What differs, in a few words for the trace, with ``{}`` for the names of the `places`.
    promise : float
        By how much the score should fall, under `State.weights`. Only additions need to say.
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

    @property
    def description(self) -> str:
        """The change with its first few places by name."""
        more = f" and {len(self.places) - 3} more" * (len(self.places) > 3)
        return self.change.replace("{}", ", ".join(designations(self.places[:3])) + more)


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

    def score(self, fit: Fit) -> float:
        """Return what the search makes least: the cost of a fit, and a price for each point.

        A point costs the threshold. One that is placed more finely than at the threshold costs the
        Occam factor of that as well, as the other parts do.
        """
        finer = np.log(np.maximum(fit.distinctness / self.threshold, 1))
        of_free = 2 * finer @ ~fit.points.held + self.rarities(fit.prediction.points).sum()
        return fit.cost + self.threshold * len(fit.points) + float(of_free)

    def rarities(self, seen: PointCounts) -> Floats:
        """Return the price of each free point for lying beyond the edge of the field.

        With half the exposure it must be twice as bright, and such sources are half as common.
        """
        least = self.scanner.least_exposure if self.scanner else 0
        beyond = least / seen.exposures.clip(np.finfo(float).eps)
        return 2 * np.log(beyond.clip(1)) * ~seen.points.held

    def dispersed_score(self, fit: Fit) -> float:
        """Return the score that a fit would have with errors as wide as its misfit."""
        return self.score(fit) - fit.misfit + fit.data.live.sum() * np.log(fit.dispersion)

    @property
    def threshold(self) -> float:
        """The fall of the deviance that a point must bring."""
        return self.scan.threshold if self.scanner else 0.0

    @property
    def peaks(self) -> Peaks:
        """Where the residuals call for a further point."""
        return self.scan.peaks if self.scanner else Peaks(self.fit.points[[]], np.empty(0), 0.0)

    @cached_property
    def scan(self) -> Scan:
        assert self.scanner is not None
        return self.scanner.points(self.fit)

    @cached_property
    def weights(self) -> Floats:
        """Those of the rows over the dispersion: missing sources are noise, not to be followed."""
        return self.fit.weights / self.fit.dispersion

    @cached_property
    def as_described(self) -> Fit:
        """The fit without errors of the response."""
        errors = self.fit.model.parts_of(ResponseErrors)
        return refine(self.fit.data, self.fit.model.without_parts(*errors)) if errors else self.fit

    @property
    def caution(self) -> float:
        """What each term of a part must gain, under `weights`, while points are still missing."""
        best = self.peaks.ratios.max(initial=0) / self.fit.dispersion
        return constants.CAUTION * max(float(best) - self.threshold, 0)

    @property
    def room(self) -> int:
        """How many more points the model may have."""
        most = min(constants.MOST_POINTS, len(self.fit.data) // constants.ROWS_PER_POINT)
        return max(most, 2) - int(np.count_nonzero(~self.fit.points.held))

    def final(self) -> "State":
        """Return the state with its fit good enough to report, and with the same scan."""
        state = replace(self, fit=improved(self.fit, constants.FINAL_TOLERANCE))
        vars(state).update(scan=self.scan)
        return state

    def is_within_reach(self, model: Model) -> bool:
        """Say cheaply whether a model may fit as well, from one linear step and two more points."""
        # With the present variances held, the step is exact however far the model starts.
        data = replace(self.fit.data, variance=self.fit.variance)
        fit, present = Fit.of(data, model), self.score(self.fit) - self.fit.deviance
        hope = self.score(fit) - float(fit.step @ fit.gradient) - 2 * self.threshold
        return hope < present + self.fit.chi_squared

    def around(self, proposal: Proposal) -> tuple["State", Proposal] | None:
        """Return the state and a proposal with the points frozen that share no row with its change.

        None if the change has no place, or if that would not freeze most of the parameters.
        """
        fit, models = self.fit, (self.fit.model, proposal.model)
        if not len(proposal.places) or len(fit.data) * fit.model.size < constants.LARGE_FIT:
            return None
        both = np.vstack([each.points.directions for each in models])
        places, times = np.unique(both, axis=0, return_counts=True)
        changed = np.vstack([proposal.places, places[times == 1]])
        reach = min(2 * fit.data.layout.response.widest, np.pi)
        cosines = (each.points.directions @ changed.T for each in models)
        far = [np.flatnonzero((each < np.cos(reach)).all(axis=1)) for each in cosines]
        if len(far[0]) * fit.points.index.shape[1] <= fit.model.size / 2:
            return None
        old, new = (model.without_points(each) for model, each in zip(models, far, strict=True))
        rest = frozen(fit.mean - old.predict(fit.data).mean)
        scanner = self.scanner and self.scanner.near(changed, reach)
        near = replace(self, fit=refine(fit.data, old.with_parts(rest)), scanner=scanner)
        vars(near).update(scan=self.scan)
        return near, proposal._replace(model=new.with_parts(rest))

    def adding(self, part: Part) -> Proposal:
        """Return the proposal to add `part`, whose values are zeros with independent priors.

        It starts from the size of greatest marginal likelihood, with all else fitted too.
        """
        columns = part.predict(self.fit.data, self.fit.prediction.points)[1]
        matrix, vector, _ = self.fit.probe(columns)
        strengths, modes = np.linalg.eigh(matrix / self.fit.dispersion)
        pulls, sizes = vector @ modes / self.fit.dispersion, np.geomspace(*part.sizes, 16)
        spread = 1 + np.outer(sizes**2, strengths.clip(0))
        gains = sizes**2 * (pulls**2 / spread).sum(axis=1) - np.log(spread).sum(axis=1)
        model = self.fit.model.with_parts(replace(part, size=float(sizes[gains.argmax()])))
        gains -= self.caution * (1 - 1 / spread).sum(axis=1)
        return Proposal(model, f"add {part.name}", float(gains.max()) - part.price)


#: A move looks at the state and yields proposals, which may be none.
Move = Callable[[State], Iterable[Proposal]]
