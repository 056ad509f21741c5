"""The search for the model of lowest score: moves propose other models, and each is fitted.

The search is greedy, so the order of its changes matters. Additions therefore compete, lest a flare
be read as sources or a close pair as a wrong response. Revisions, which read the same counts in
another way, are tried in turn when no addition is left. The score alone decides what is taken.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from reconstruction.constants import (
    BUDGET,
    BUDGET_PER_ROW,
    MATCH,
    MOST_CHANGES,
    PROGRESS,
    RIVAL_SHARE,
)
from reconstruction.detection.moves.points import add_points, decisive_gain
from reconstruction.detection.significance import pruned
from reconstruction.detection.state import Deferred, Move, Proposal, State, proposal_of
from reconstruction.detection.vicinity import Vicinity
from reconstruction.model.fit import Fit
from telescope_sim.arrays import Floats
from telescope_sim.modulation.geometry import separation


@dataclass
class TraceLine:
    """A line of the trace: a proposal that was fitted."""

    move: str
    change: str  #: as for `Proposal`, and so are the `places`
    places: Floats
    gain: float  #: the fall of the score
    points: int  #: in the proposed model, as fitted
    taken: bool = False


class _Trial(NamedTuple):
    """A proposal as fitted, with its line of the trace."""

    fit: Fit
    step: TraceLine


@dataclass(eq=False)
class Search:
    """One search, which keeps its `trace` and calls `on_step` as it goes."""

    additions: Sequence[Move]
    revisions: Sequence[Move]
    on_step: Callable[[], None] = lambda: None
    most_changes: int = MOST_CHANGES
    trace: list[TraceLine] = field(default_factory=list)

    def run(self, state: State) -> tuple[State, bool]:
        """Return the state that no move improves, and whether the search ended for that reason.

        It also ends at a limit on its changes, on its work or on the number of points.
        """
        meter = state.fit.data.meter
        most_work = meter.work + BUDGET + BUDGET_PER_ROW * len(state.fit.data)
        for _ in range(self.most_changes):
            self.on_step()
            for rivals in self._contests(state):
                if rivals:
                    break
                if meter.work > most_work:
                    return state, False
            else:
                return state, state.room > 0
            best = max(rivals, key=lambda each: each.step.gain)
            best.step.taken, state = True, replace(state, fit=best.fit)
        return state, False

    def _contests(self, state: State) -> Iterator[list[_Trial]]:
        """Fit proposals in the order in which to try them, and yield the rivals that succeed."""
        yield []
        fit, waiting = state.fit, []
        decisive = decisive_gain(fit, fit.misfit) / fit.dispersion
        for move in self.additions:
            for proposal in move(state):
                if move is add_points and proposal.promise > decisive:
                    yield self._successes(state, [(move, proposal)])
                elif proposal.promise > RIVAL_SHARE * (_least_gain(fit) - PROGRESS):
                    waiting.append((move, proposal))
        while waiting:
            least = RIVAL_SHARE * max(proposal.promise for _, proposal in waiting)
            yield self._successes(state, [each for each in waiting if each[1].promise >= least])
            waiting = [each for each in waiting if each[1].promise < least]
        for move in self.revisions:
            yield from (self._successes(state, [(move, each)]) for each in move(state))

    def _successes(
        self, state: State, offers: Iterable[tuple[Move, Proposal | Deferred]]
    ) -> list[_Trial]:
        """Fit some proposals, and return those that lower the score."""
        proposals = ((move, proposal_of(offer)) for move, offer in offers)
        return list(filter(None, (self._success(state, *each) for each in proposals)))

    def _success(self, state: State, move: Move, proposal: Proposal | None) -> _Trial | None:
        """Fit a proposal, first within its vicinity, and return it if it lowers the score."""
        if not proposal or self._failed_lately(state, proposal):
            return None
        line = move.__name__, proposal.change, proposal.places
        if near := Vicinity.of(state, proposal):
            local = _fitted(near.state, near.proposal)
            if (gain := near.state.score(near.state.fit) - near.state.score(local)) < 0:
                self.trace.append(TraceLine(*line, gain, len(local.points) + len(near.far.points)))
                return None
            proposal = proposal._replace(model=near.joined(local.model))
            del near, local  # The fits of a large survey take much memory.
        fit = _fitted(state, proposal)
        step = TraceLine(*line, state.score(state.fit) - state.score(fit), len(fit.points))
        self.trace.append(step)
        return _Trial(fit, step) if step.gain > _least_gain(fit) else None

    def _failed_lately(self, state: State, proposal: Proposal) -> bool:
        """Say whether the same change has failed before, and is not yet worth another fit.

        It is worth one when the score has since fallen by what the change lost, and by the price
        of two points more.
        """
        gained, near = 0.0, MATCH * state.fit.data.beam
        for step in reversed(self.trace):
            is_like = step.change == proposal.change and len(step.places) == len(proposal.places)
            if (
                is_like
                and step.gain <= _least_gain(state.fit)
                and not step.taken
                and (separation(step.places, proposal.places) < near).all()
            ):
                return gained < 2 * state.threshold - step.gain
            gained += step.gain * step.taken
        return False


def _least_gain(fit: Fit) -> float:
    """Return the gain of the score that may be only further convergence of a fit."""
    return float(PROGRESS * fit.model.coarseness**0.5)


def _fitted(state: State, proposal: Proposal) -> Fit:
    """Return the fit of a proposal, less its needless points and plus those that it lacks."""
    trial = pruned(state.fit.data, proposal.model, state.prior)
    goal = state.score(state.fit) - PROGRESS
    while proposal.incomplete and (score := state.score(trial)) > goal:
        # Further points are fitted only if they promise a good share of the way to the goal.
        least = RIVAL_SHARE**2 * (score - goal)
        more = next(add_points(replace(state, fit=trial)), None)
        fuller = _fitted(state, more) if more and more.promise > least else trial
        if state.score(fuller) > score - PROGRESS:
            break
        trial = fuller
    return trial
