"""Scans, and intervals of one length."""

from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord

from telescope_sim import InputError, Instrument, Observation, Orbit, Schedule
from telescope_sim.observation.intervals import Intervals

INSTRUMENT, PLACE = Instrument.load("li-wu"), SkyCoord(40, 0, unit="deg")


def stare(*stretches, detector=0):
    """Rows of 10 s from each start to its stop."""
    time = np.concatenate([np.arange(*each, 10) for each in stretches])
    return Observation(INSTRUMENT, Schedule(time * u.s, 10 * u.s, PLACE), detector, 1)


def limits(intervals, observation):
    middle = observation.time.value + 5
    assert (intervals.start[intervals.of_row] <= middle).all()
    assert (middle < intervals.stop[intervals.of_row]).all()
    return list(zip(intervals.start, intervals.stop, strict=True))


def test_a_scan_ends_at_a_long_gap_whatever_the_order_of_the_rows():
    observation = stare((9000, 9500), (100, 600), (2800, 3000))
    assert limits(Intervals.scans(observation), observation) == [(100, 3000), (9000, 9500)]


@pytest.mark.parametrize("inclination", [5, 43, 98])
def test_the_gaps_of_a_low_orbit_do_not_end_a_scan(inclination):
    schedule = stare((0, 3 * 86400)).schedule.in_orbit(Orbit(inclination=inclination * u.deg))
    assert len(Intervals.scans(Observation(INSTRUMENT, schedule, 0, 1)).start) == 1


def test_joined_observations_are_scans_unless_they_are_simultaneous():
    first = Observation.join([stare((0, 100)), stare((50, 120), detector=1), stare((120, 200))])
    joined = Observation.join([first, stare((200, 300))]).select(slice(1, None))
    assert limits(Intervals.scans(joined), joined) == [(10, 120), (120, 200), (200, 300)]


def test_lengths_start_anew_only_after_a_longer_gap():
    observation = stare((5, 145), (175, 255), (1234, 1334))
    expected = [(5, 105), (105, 205), (205, 255), (1234, 1334)]
    assert limits(Intervals.lasting(observation, 100), observation) == expected


def test_a_schedule_repeats_its_attitudes_later():
    once = Schedule.scan(PLACE, size="2 deg", speed="0.1 deg/s", spacing="1 deg")
    once = replace(once, time=once.time + 7 * u.s)
    last = once.repeat(3, every=2 * u.h).select(slice(2 * len(once), None))
    np.testing.assert_array_equal(last.time, once.time + 4 * u.h)
    np.testing.assert_array_equal(last.axes, once.axes)
    np.testing.assert_array_equal(last.sweep, once.sweep)
    with pytest.raises(InputError, match="every must be at least 60"):
        once.repeat(2, every=59 * u.s)
