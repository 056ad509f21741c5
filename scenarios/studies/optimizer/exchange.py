"""The search: change one pointing or roll at a time, and keep what lowers the cost."""

from collections.abc import Callable

import numpy as np

from scenarios.progress import Report
from scenarios.studies.optimizer.goals import Goal
from scenarios.studies.optimizer.plan import Plan
from scenarios.studies.optimizer.slews import short_route
from scenarios.studies.optimizer.widths import Widths
from telescope_sim import Instrument
from telescope_sim.arrays import Floats
from telescope_sim.modulation.geometry import (
    attitude_axes,
    normalized,
    rotate,
    separation,
    to_angles,
)
from telescope_sim.schedule.turns import turn

# The worst variance is approached through means of ever higher powers. Early on, every target
# then has a say, where a plain maximum would be moved by few changes.
_POWERS = (6.0, 200.0)
_SHARE_OF_JUMPS = 0.1
_ROUNDS_BETWEEN_ROUTES = 10


class Exchange:
    """A schedule under improvement. `goal_for` gives the goal as an instrument would meet it.

    Attributes
    ----------
    instrument : Instrument
    axes : ndarray, shape (exposures, 3, 3)
        The attitudes in order of time, with all rolls of a pointing in a row.
    """

    def __init__(
        self, plan: Plan, instrument: Instrument, goal_for: Callable[[Instrument], Goal], seed: int
    ) -> None:
        self._plan, self._goal_for = plan, goal_for
        self._rng, self._power = np.random.default_rng(seed), _POWERS[0]
        self._designs = plan.widths and Widths(instrument, plan.widths)
        if self._designs:
            self._widths = self._designs.initial
            instrument = self._designs.instrument(self._widths)
        self.instrument, self._goal = instrument, goal_for(instrument)
        self.axes = self._scattered()
        self._shares = self._goal.shares(self.axes)
        kept = self._rng.permutation(plan.pointings) < int(self._goal.kept * plan.pointings)
        self._free = np.repeat(~kept, plan.rolls)

    def run(self, progress: Report | None = None) -> None:
        """Do all the rounds of the plan."""
        plan = self._plan
        for done, self._power in enumerate(np.geomspace(*_POWERS, plan.rounds).tolist()):
            if done % _ROUNDS_BETWEEN_ROUTES == 0 and np.isfinite(plan.slews.speed):
                self._reroute()
            if self._designs:
                self._try_widths(self._designs)
            if done % 3 == 2:
                self._try(self._rolled(), 1)
            else:
                self._try(self._moved(), plan.rolls)
            if progress:
                progress(done + 1, plan.rounds)
        self._reroute()

    def _scattered(self) -> Floats:
        """Return pointings spread over the targets, each with evenly spaced rolls.

        If the slews would take too long, first the rolls and then the pointings draw together.
        """
        plan, targets = self._plan, self._goal.targets
        chosen = np.resize(self._rng.permutation(len(targets)), plan.pointings)
        places = np.repeat(self._near(targets[chosen]), plan.rolls, axis=0)
        steps = (self._rng.random((plan.pointings, 1)) + np.arange(plan.rolls)) / plan.rolls - 0.5
        middle = normalized(places.mean(axis=0))
        facing = attitude_axes(*to_angles(middle), 0.0)
        for spread in [*np.geomspace(1, 1e-4, 27), 0]:
            tilts = _carrying(middle, places)[:, np.newaxis] * min(30 * spread, 1)
            axes = turn(np.outer(np.pi * spread * steps, [0, 0, 1])) @ rotate(facing, tilts)
            axes = axes[short_route(axes, plan.rolls)]
            if self._overhead(axes) <= plan.slews.overhead:
                break
        return axes

    def _moved(self) -> Floats:
        """Return each pointing moved by a step of any size, or to near a target that is behind."""
        count, response = self._plan.pointings, self._goal.exposures.response
        now = self.axes[:: self._plan.rolls, 2]
        size = response.narrowest * self._log_uniform(0.05, 2, count)
        new = normalized(now + size[:, np.newaxis] * self._rng.normal(size=(count, 3)))
        jumps = self._rng.random(count) < _SHARE_OF_JUMPS
        need = self._goal.variances(self._total())
        need = (need / need.max()) ** self._power
        new[jumps] = self._near(
            self._rng.choice(self._goal.targets, jumps.sum(), p=need / need.sum())
        )
        return rotate(
            self.axes, np.repeat(_carrying(now, new), self._plan.rolls, axis=0)[:, np.newaxis]
        )

    def _rolled(self) -> Floats:
        count = len(self.axes)
        twists = self._log_uniform(0.03, 1.5, count) * self._rng.normal(size=count)
        return turn(np.outer(twists, [0, 0, 1])) @ self.axes

    def _try(self, proposed: Floats, together: int) -> None:
        """Take up each run of `together` of the proposed attitudes if it lowers the cost."""
        shares, slews = self._goal.shares(proposed), self._plan.slews
        total, overhead = self._total(), self._overhead(self.axes)
        cost = self._cost(self._goal, total, overhead)
        for start in self._rng.permutation(np.flatnonzero(self._free)[::together]):
            run = slice(start, start + together)
            new_total, new_overhead = (
                total + (shares[run] - self._shares[run]).sum(axis=0),
                overhead,
            )
            if np.isfinite(slews.speed):
                before, after = self.axes[:start][-1:], self.axes[run.stop :][:1]
                old, new = (np.vstack([before, each[run], after]) for each in (self.axes, proposed))
                new_overhead += (slews.times(new) - slews.times(old)).sum() / self._plan.duration
            if (new_cost := self._cost(self._goal, new_total, new_overhead)) < cost:
                self.axes[run], self._shares[run] = proposed[run], shares[run]
                total, overhead, cost = new_total, new_overhead, new_cost

    def _try_widths(self, designs: Widths) -> None:
        widths = designs.varied(self._widths, self._rng)
        instrument = designs.instrument(widths)
        goal, overhead = self._goal_for(instrument), self._overhead(self.axes)
        shares = goal.shares(self.axes)
        cost = self._cost(goal, shares.sum(axis=0, dtype=float), overhead)
        if cost < self._cost(self._goal, self._total(), overhead):
            self._widths, self.instrument = widths, instrument
            self._goal, self._shares = goal, shares

    def _cost(self, goal: Goal, total: Floats, overhead: float) -> float:
        """Return the logarithm of the worst variance, softened, for the time that slews leave."""
        if overhead > self._plan.slews.overhead:
            return np.inf
        logs = np.log(goal.variances(total))
        worst = logs.max()
        soft = worst + np.log(np.exp(self._power * (logs - worst)).mean()) / self._power
        return soft - np.log1p(-overhead)

    def _reroute(self) -> None:
        order = short_route(self.axes, self._plan.rolls)
        self.axes, self._shares, self._free = (
            self.axes[order],
            self._shares[order],
            self._free[order],
        )

    def _total(self) -> Floats:
        return self._shares.sum(axis=0, dtype=float)

    def _overhead(self, axes: Floats) -> float:
        return float(self._plan.slews.times(axes).sum() / self._plan.duration)

    def _near(self, directions: Floats) -> Floats:
        spread = self._goal.exposures.response.narrowest / 2
        return normalized(directions + spread * self._rng.normal(size=directions.shape))

    def _log_uniform(self, low: float, high: float, count: int) -> Floats:
        return low * (high / low) ** self._rng.random(count)


def _carrying(start: Floats, end: Floats) -> Floats:
    """Return the rotation vectors that carry unit vectors from `start` to `end` the short way."""
    return np.cross(start, end) / np.sinc(separation(start, end) / np.pi)[:, np.newaxis]
