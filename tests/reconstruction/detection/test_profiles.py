"""The course in time of an event, and of segments."""

import astropy.units as u
import numpy as np
import pytest

from reconstruction import reconstruct
from reconstruction.detection.profiles import EventCandidate
from reconstruction.model.curves import Series
from reconstruction.model.data import Data
from reconstruction.model.events import Window
from reconstruction.model.layout import Layout
from reconstruction.model.segments import Division
from telescope_sim import Burst, Instrument, PointSource, Schedule
from telescope_sim.modulation.geometry import separation, to_vectors
from telescope_sim.values import PHOTON_FLUX

START = 410  # s, near the end of a line of the scan, so that the next line sees the tail


def bursting(field, decay, flux, **given):
    """Return a burst half a degree from where the scan then points, and its place."""
    path = {"speed": 0.1 * u.deg / u.s, "spacing": 0.5 * u.deg, "bin_time": 2 * u.s}
    schedule = Schedule.scan(field.at(0, 0), size=6 * u.deg, **path)
    axis = schedule.pointing[np.searchsorted(schedule.time.value, START)].galactic
    place = axis.l.deg + 0.3, axis.b.deg + 0.3
    burst = Burst(start=START * u.s, decay=decay * u.s, factor=1e9)
    source = PointSource("burst", field.at(*place), flux / 1e9 * PHOTON_FLUX, variability=burst)
    return field.simulation(source, schedule=schedule, **given), place


def test_a_fading_burst_is_followed_beyond_its_window_and_to_its_true_place(field):
    simulation, place = bursting(field, 15, 20)
    observation = simulation.draw(0)
    data = Data.of(observation, layout := Layout.of(observation))
    excess = layout.sum(simulation.expected - observation.nominal_background)
    weights, first = 1 / layout.sum(simulation.expected), int(np.searchsorted(layout.times, START))
    near, true = to_vectors(*np.radians([np.add(place, 0.1), place]).T, "galactic")
    event = EventCandidate(data, near, Window(first, first + 4), excess, weights).best_event()
    assert weights @ (excess * (layout.slot >= first + 4)) ** 2 > 1000
    assert weights @ (excess - event.counts) ** 2 < 5
    assert np.degrees(separation(event.direction, true)) < 0.01


@pytest.mark.parametrize("flux", [1, 30])
def test_a_burst_behind_one_round_field_is_one_ambiguous_event_and_no_source(field, flux):
    simulation, _ = bursting(field, 5, flux, instrument=Instrument.load("rxte-pca"))
    result = reconstruct(simulation.draw(0).with_counts(simulation.expected), method="model")
    assert (len(result.sources), list(result.transients["FLAGS"])) == (0, ["ambiguous"])


def test_a_parabola_is_one_segment(field):
    layout = Layout.of(bursting(field, 5, 1)[0].draw(0))
    slots, values = np.arange(len(layout.clock)), (layout.clock - 0.3) ** 2 * (layout.clock > 0.6)
    division = Division.of(Series(layout, slots, values, np.full(len(slots), 1e8)), 0)
    assert (division.count, len(division.values)) == (2, 4)
    assert division.basis.times(division.values) == pytest.approx(values, abs=1e-6)
