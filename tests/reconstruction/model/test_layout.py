import astropy.units as u
import numpy as np
import pytest

from reconstruction.constants import EXACT_SIGMA, MERGE_FROM, MERGED_MOTION
from reconstruction.model.layout import Layout
from telescope_sim import Schedule
from telescope_sim.modulation.geometry import unit_vectors
from telescope_sim.observation.intervals import Intervals


@pytest.fixture(scope="module")
def long_scan(field):
    pace = {"speed": 0.005 * u.deg / u.s, "spacing": 0.4 * u.deg, "bin_time": 0.25 * u.s}
    schedule = Schedule.scan(field.at(0, 0), size=3 * u.deg, roll=20 * u.deg, **pace)
    observation = field.simulation(schedule=schedule).draw(0)
    assert len(observation) > MERGE_FROM
    return observation


def test_merging_keeps_the_counts_and_errs_as_little_as_stated(field, long_scan):
    layout, source = Layout.of(long_scan), unit_vectors(field.at(0.3, -0.2))
    assert len(layout.response) < len(long_scan) / 5
    assert layout.sum(long_scan.counts).sum() == long_scan.counts.sum()
    error = layout.response.project(source, 1) - layout.sum(long_scan.response.project(source, 1))
    assert np.abs(error / layout.response.weight).max() < MERGED_MOTION / 4


def test_detectors_on_one_schedule_stay_in_step(long_scan):
    assert (np.bincount(Layout.of(long_scan).slot) == 2).all()


def test_no_merged_row_spans_two_intervals(long_scan):
    layout = Layout.of(long_scan, Intervals.lasting(long_scan, 33.0).of_row)
    middle = (long_scan.time + long_scan.exposure / 2).value
    np.testing.assert_array_equal(layout.period[layout.place], middle // 33)


def test_a_short_observation_is_only_sorted(field):
    observation = field.simulation().draw(0)
    shuffled = observation.select(np.random.default_rng(0).permutation(len(observation)))
    layout = Layout.of(shuffled)
    by_channel = np.argsort(observation.channel_index, kind="stable")
    np.testing.assert_array_equal(layout.sum(shuffled.counts), observation.counts[by_channel])
    np.testing.assert_array_equal(layout.sum(shuffled.counts)[layout.place], shuffled.counts)


def test_the_usual_steps_of_exact_motion_suit_the_brightest_source_that_keeps_them(field):
    pace = {"speed": 0.1 * u.deg / u.s, "spacing": 0.4 * u.deg, "bin_time": 2 * u.s}
    schedule = Schedule.scan(field.at(0, 0), size=4 * u.deg, roll=20 * u.deg, **pace)
    observation = field.simulation(schedule=schedule).draw(0)
    source = unit_vectors(field.at(0.3, 0))
    usual, finest = Layout.of(observation), Layout.of(observation, finer=16)
    assert (usual.fineness_for(EXACT_SIGMA**2), usual.fineness_for(2 * EXACT_SIGMA**2)) == (1, 2)
    counts, true = (each.response.project(source, 1) for each in (usual, finest))
    assert 0 < EXACT_SIGMA**2 * np.sum((counts - true) ** 2) / np.sum(true**2) < 1
