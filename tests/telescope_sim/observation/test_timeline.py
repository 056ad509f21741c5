"""Joining moves no measured time, and uses no count twice."""

from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from telescope_sim import InputError, Instrument, Observation, Schedule, Simulation, Sky

CENTER = SkyCoord(80, 20, unit="deg")
RASTER = Schedule.raster(CENTER, size="2 deg", step="1 deg", rolls=2, duration="36 s")
BLANK = Simulation(Instrument.load("li-wu"), RASTER, Sky())


def measured(seed=0, start=5e8, mjdref=55927.0):
    """Counts in bins of 2 s on a mission's clock."""
    drawn = BLANK.draw(seed)
    schedule = replace(drawn.schedule, time=drawn.time + start * u.s, mjdref=mjdref)
    return replace(drawn, schedule=schedule, seed=None)


def rows_of(observation):
    return sorted(
        zip(observation.time.value, observation.detector_index, observation.counts, strict=True)
    )


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.lists(st.sets(st.integers(0, 35), min_size=1), min_size=1, max_size=4), st.booleans())
def test_any_excerpts_of_one_observation_join_to_their_union(excerpts, is_simulated):
    whole = BLANK.draw(0) if is_simulated else measured()
    joined = Observation.join(whole.select(sorted(each)) for each in excerpts)
    assert rows_of(joined) == rows_of(whole.select(sorted(set().union(*excerpts))))


def test_a_copy_counts_once_in_another_format_frame_and_clock(tmp_path):
    first = measured()
    schedule = replace(first.schedule, time=first.time - 1 * u.day, mjdref=55928.0)
    replace(first, schedule=schedule.in_frame("galactic")).write(tmp_path / "copy.csv")
    joined = Observation.join([first, Observation.read(tmp_path / "copy.csv", "li-wu")])
    assert rows_of(joined) == rows_of(first)


@pytest.mark.parametrize("start", [5e8, 5e8 + 34, 5e8 + 35])
def test_measurements_that_contradict_each_other_are_refused_by_name(tmp_path, start):
    measured().write(tmp_path / "a.fits")
    measured(seed=1, start=start).write(tmp_path / "b.fits")
    with pytest.raises(InputError, match=rf"a\.fits and .*b\.fits .*'A' at TIME = {start:.0f} s"):
        Observation.join(Observation.read(tmp_path / name) for name in ("a.fits", "b.fits"))


def test_a_date_makes_times_from_zero_measured():
    with pytest.raises(InputError, match="observation 1 and observation 2"):
        Observation.join([measured(0, start=0), measured(1, start=0)])


def test_an_edited_copy_of_a_simulation_is_no_independent_one():
    first = BLANK.draw(0)
    edited = first.with_counts(first.counts + (np.arange(len(first)) == 7), seed=0)
    with pytest.raises(InputError, match="rows that conflict: 1"):
        Observation.join([first, edited])


@pytest.mark.parametrize("suffix", ["fits", "csv"])
def test_independent_simulations_follow_one_another_and_their_copies_count_once(tmp_path, suffix):
    parts = []
    for n, seed in enumerate([0, 1, 1, 2, 0]):
        BLANK.draw(seed).write(path := tmp_path / f"{n}.{suffix}")
        parts.append(Observation.read(path, "li-wu"))
    joined = Observation.join(parts)
    assert_array_equal(joined.counts, np.ravel([BLANK.draw(seed).counts for seed in range(3)]))
    assert_allclose(joined.time.value, np.ravel(parts[0].time.value + np.c_[[0, 36, 72]]))
    assert joined.instrument == BLANK.instrument


def test_simulations_of_two_fields_may_share_a_seed():
    elsewhere = replace(RASTER, pointing=RASTER.pointing.directional_offset_by(0, 30 * u.deg))
    joined = Observation.join([BLANK.draw(0), replace(BLANK, schedule=elsewhere).draw(0)])
    assert joined.time.max() == 70 * u.s


def test_different_detectors_stay_simultaneous():
    first, second = (BLANK.draw(seed).select(slice(seed, None, 2)) for seed in (0, 1))
    assert Observation.join([first, second]).time.max() == 34 * u.s
