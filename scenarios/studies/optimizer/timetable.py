"""Laying exposures out in the time that the orbit and the slews leave."""

from dataclasses import dataclass, replace
from typing import Any, Self

import astropy.units as u
import numpy as np

from scenarios.scenario import Scenario, programme_of
from scenarios.studies.optimizer.slews import Slews
from telescope_sim import InputError, Schedule
from telescope_sim.arrays import Floats, Integers
from telescope_sim.modulation.geometry import attitude_angles, rotate, sky_coordinates
from telescope_sim.schedule.schedule import without_repeats
from telescope_sim.schedule.surroundings import columns_of
from telescope_sim.schedule.turns import turn
from telescope_sim.values import quantity

# The end of one bin of a scan is the start of the next to well within this angle, rad.
_NO_TURN = 1e-4
# Sums of many exposures are rounded by less than this share of the whole.
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Timetable:
    """A `duration` in s, and the parts of it in which the orbit lets the scenario observe.

    Those parts are the exposures of the schedule `open`. The scenario's own schedule is `planned`,
    which is None for a survey in an orbit.
    """

    scenario: Scenario
    duration: float
    planned: Schedule | None
    open: Schedule

    @classmethod
    def of(cls, scenario: Scenario, duration: Any) -> Self:
        """Return the timetable of a `duration`, by default the scenario's planned exposure."""
        planned, orbit, flown = programme_of(scenario)
        if planned is None:
            if duration is not None:
                raise InputError("a survey in an orbit has its own duration; set schedule.duration")
            return cls(scenario, float(np.ptp((flown.time + flown.exposure).value)), None, flown)
        planned = without_repeats(planned)
        whole = planned.exposure.sum() if duration is None else duration
        seconds = float(quantity(whole, "duration", u.s, above=0).value)
        if not _was_flown(planned):
            unbroken = _in_a_row(planned, _scaled(planned, seconds), np.zeros(len(planned)))
            return cls(scenario, seconds, planned, unbroken.in_orbit(orbit) if orbit else unbroken)
        if duration is not None:
            raise InputError(
                "the schedule was flown already, and its orbit is known only during its exposures; "
                "leave out duration, or give the planned schedule and an [orbit]"
            )
        return cls(scenario, seconds, planned, planned.select(np.argsort(planned.time.value)))

    @property
    def usable(self) -> float:
        """The seconds that are left for exposures and slews."""
        return float(self.open.exposure.value.sum())

    def own_overhead(self, slews: Slews) -> float:
        """Return the share of the time that the slews of the scenario's own schedule would take."""
        return 0.0 if self.planned is None else _slews_in(self.planned, slews).sum() / self.duration

    def own(self, slews: Slews) -> Scenario:
        """Return the scenario with its own attitudes in this time.

        Its exposures shrink to pay for all its slews. If those would leave nothing, the exposures
        keep their length, and the schedule stops when the time is up.
        """
        if (planned := self.planned) is None:
            return self.scenario
        gaps = _slews_in(planned, slews)
        left = self.duration - gaps.sum()
        exposure = _scaled(planned, left if left > 0 else self.duration)
        if _was_flown(planned):
            own = replace(planned, exposure=exposure * u.s)
        else:
            own = _in_a_row(planned, exposure, gaps)
        if left <= 0:
            own = own.select(np.cumsum(gaps + exposure) <= self.duration)
        return self.scenario.with_settings({"schedule": own})

    def filled(self, axes: Floats, rolls: int, slews: Slews) -> Schedule:
        """Return exposures at some attitudes, of which the orbit leaves equal lengths.

        An exposure runs on through any interruption, which `Schedule.in_orbit` then cuts out. If
        the scenario's schedule was flown already, it is cut to the exposures of that one.
        """
        gaps = slews.times(axes)
        exposure = (self.usable - gaps.sum()) / len(axes)
        start = np.append(0, np.cumsum(exposure + gaps))
        frame = self.open.frame
        pointing = sky_coordinates(np.repeat(axes[::rolls, 2], rolls, axis=0), frame)
        roll = attitude_angles(axes, frame)[2] * u.rad
        if self.planned is not None and _was_flown(self.planned):
            parts, owner = _parts_within(self.open, start, start + exposure)
            return replace(parts, pointing=pointing[owner], roll=roll[owner], sweep=None)
        start, stop = self._clock(start, "right"), self._clock(start + exposure, "left")
        return Schedule(start * u.s, (stop - start) * u.s, pointing, roll, mjdref=self.open.mjdref)

    def _clock(self, used: Floats, side: Any) -> Floats:
        """Return the times by which so many usable seconds have passed, on one `side` of a gap."""
        order = np.argsort(self.open.time.value)
        start, length = self.open.time.value[order], self.open.exposure.value[order]
        before = np.cumsum(length) - length
        part = (np.searchsorted(before, used, side) - 1).clip(0)
        # The exposures of a folded survey may seem to overlap, and must not run backwards.
        return np.maximum.accumulate(start - before)[part] + used


def _was_flown(schedule: Schedule) -> bool:
    """Say whether a schedule has a background or a place in an orbit that belongs to its times."""
    has_levels = schedule.background_factor is not None or bool(schedule.irradiation)
    return has_levels or bool(columns_of(schedule))


def _slews_in(schedule: Schedule, slews: Slews) -> Floats:
    """Return the seconds of slewing before each exposure. A scan that goes on needs none."""
    sweep = 0 * u.deg if schedule.sweep is None else schedule.sweep
    half = sweep.to_value(u.rad) / 2 + np.zeros((len(schedule), 3))
    starts, ends = turn(-half) @ schedule.axes, turn(half) @ schedule.axes
    moves = np.abs(starts[1:] - ends[:-1]).max(axis=(1, 2)) > _NO_TURN
    return np.append(0, slews.between(ends[:-1], starts[1:]) * moves)


def _scaled(schedule: Schedule, seconds: float) -> Floats:
    """Return the lengths of the exposures if they add up to so many `seconds`."""
    return schedule.exposure.value * seconds / schedule.exposure.value.sum()


def _in_a_row(schedule: Schedule, exposure: Floats, gaps: Floats) -> Schedule:
    """Return the same attitudes one after another, each with its gap and then its exposure."""
    start = schedule.time.value.min() + np.cumsum(gaps + exposure) - exposure
    return replace(schedule, time=start * u.s, exposure=exposure * u.s)


def _parts_within(flown: Schedule, start: Floats, stop: Floats) -> tuple[Schedule, Integers]:
    """Return the parts of a schedule that lie in some intervals, and the interval of each part.

    The intervals are in seconds of its exposure. A part keeps the background of its exposure, and
    has its own stretch of the craft's path.
    """
    length = flown.exposure.value
    ends = np.append(0, np.cumsum(length))
    cuts = np.sort(np.concatenate([ends, start, stop]))
    seconds, middle = np.diff(cuts), (cuts[:-1] + cuts[1:]) / 2
    interval = np.searchsorted(start, middle) - 1
    kept = (middle < stop[interval]) & (seconds > _ROUNDING * ends[-1])
    seconds, middle = seconds[kept], middle[kept]
    row = np.searchsorted(ends, middle) - 1
    whole, elapsed = flown.select(row), middle - ends[row]
    changes = {"time": whole.time + (elapsed - seconds / 2) * u.s, "exposure": seconds * u.s}
    if whole.craft_position is not None and whole.craft_turn is not None:
        rate = np.nan_to_num(whole.craft_turn.to_value(u.rad)) / length[row, np.newaxis]
        since_middle = (elapsed - length[row] / 2)[:, np.newaxis]
        changes["craft_position"] = rotate(whole.craft_position.value, rate * since_middle) * u.km
        changes["craft_turn"] = rate * seconds[:, np.newaxis] * u.rad
    return replace(whole, **changes), interval[kept]
