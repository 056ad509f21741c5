"""Laying exposures out in the time that the orbit and the slews leave."""

from dataclasses import dataclass, replace
from typing import Any, Self

import astropy.units as u
import numpy as np

from scenarios.scenario import Scenario, programme_of
from scenarios.studies.optimizer.slews import Slews
from telescope_sim import InputError, Schedule
from telescope_sim.arrays import Floats
from telescope_sim.modulation.geometry import attitude_angles, sky_coordinates
from telescope_sim.schedule.turns import turn
from telescope_sim.values import quantity

# The end of one bin of a scan is the start of the next to well within this angle, rad.
_NO_TURN = 1e-4


@dataclass(frozen=True, eq=False)
class Timetable:
    """A `duration` in s, and the parts of it in which the orbit lets the scenario observe.

    Those parts are the exposures of the schedule `open`.
    """

    scenario: Scenario
    duration: float
    open: Schedule

    @classmethod
    def of(cls, scenario: Scenario, duration: Any) -> Self:
        """Return the timetable of a `duration`, by default the scenario's planned exposure."""
        planned, orbit, flown = programme_of(scenario)
        if planned is None:
            if duration is not None:
                raise InputError("a survey in an orbit has its own duration; set schedule.duration")
            return cls(scenario, float(np.ptp((flown.time + flown.exposure).value)), flown)
        whole = planned.exposure.sum() if duration is None else duration
        seconds = float(quantity(whole, "duration", u.s, above=0).value)
        unbroken = _retimed(planned, seconds, np.zeros(len(planned) - 1))
        return cls(scenario, seconds, unbroken.in_orbit(orbit) if orbit else unbroken)

    @property
    def usable(self) -> float:
        """The seconds that are left for exposures and slews."""
        return float(self.open.exposure.value.sum())

    def own(self, slews: Slews) -> tuple[Scenario, bool]:
        """Return the scenario with its own attitudes in this time, and whether they fit into it.

        Its exposures shrink to pay for its slews, but by no more than the slews' `overhead`.
        """
        if (planned := programme_of(self.scenario).planned) is None:
            return self.scenario, True
        sweep = 0 * u.deg if planned.sweep is None else planned.sweep
        half = sweep.to_value(u.rad) / 2 + np.zeros((len(planned), 3))
        starts, ends = turn(-half) @ planned.axes, turn(half) @ planned.axes
        moves = np.abs(starts[1:] - ends[:-1]).max(axis=(1, 2)) > _NO_TURN
        gaps = slews.between(ends[:-1], starts[1:]) * moves
        exposure = self.duration - min(gaps.sum(), slews.overhead * self.duration)
        own = self.scenario.with_settings({"schedule": _retimed(planned, exposure, gaps)})
        return own, bool(gaps.sum() <= slews.overhead * self.duration)

    def filled(self, axes: Floats, rolls: int, slews: Slews) -> Schedule:
        """Return exposures at some attitudes, of which the orbit leaves equal lengths.

        An exposure runs on through any interruption, which `Schedule.in_orbit` then cuts out.
        """
        gaps = slews.times(axes)
        exposure = (self.usable - gaps.sum()) / len(axes)
        start = np.append(0, np.cumsum(exposure + gaps))
        start, stop = self._clock(start, "right"), self._clock(start + exposure, "left")
        frame = self.open.frame
        pointing = sky_coordinates(np.repeat(axes[::rolls, 2], rolls, axis=0), frame)
        roll = attitude_angles(axes, frame)[2] * u.rad
        return Schedule(start * u.s, (stop - start) * u.s, pointing, roll, mjdref=self.open.mjdref)

    def _clock(self, used: Floats, side: Any) -> Floats:
        """Return the times by which so many usable seconds have passed, on one `side` of a gap."""
        order = np.argsort(self.open.time.value)
        start, length = self.open.time.value[order], self.open.exposure.value[order]
        before = np.cumsum(length) - length
        part = (np.searchsorted(before, used, side) - 1).clip(0)
        # The exposures of a folded survey may seem to overlap, and must not run backwards.
        return np.maximum.accumulate(start - before)[part] + used


def _retimed(schedule: Schedule, seconds: float, gaps: Floats) -> Schedule:
    """Return the same attitudes in a row, with so many `seconds` of exposure and these `gaps`."""
    exposure = schedule.exposure.value * seconds / schedule.exposure.value.sum()
    start = schedule.time.value.min() + np.append(0, np.cumsum(exposure[:-1] + gaps))
    return replace(schedule, time=start * u.s, exposure=exposure * u.s)
