"""Files that format version 1 wrote must open, with the same meaning, for good."""

from pathlib import Path

import astropy.units as u
import numpy as np
import pytest

from telescope_sim import InputError, Instrument, Layer, Observation, Schedule

HERE = Path(__file__).parent


def test_an_instrument_opens():
    plain, slatted, measured, blind = Instrument.load(HERE / "instrument.toml").detectors
    assert (plain.orientation, plain.dead_time) == (30 * u.deg, 1000 * u.us)
    assert (slatted.slats.material, slatted.crystal) == ("Ta", Layer("NaI", "3 mm"))
    assert list(measured.fwhm.value) == [2, 1]
    assert blind.blind


def test_a_schedule_opens():
    schedule = Schedule.read(HERE / "schedule.ecsv")
    assert list(schedule.pointing.b.deg) == [-3, -4]
    assert list(schedule.sweep[1].value) == [0, 0.1, 0]
    assert list(schedule.background_factor) == [1, 1.5]


@pytest.mark.filterwarnings("ignore:.*leakage is followed")  # Its slats have no shield.
@pytest.mark.parametrize("suffix", ["fits", "ecsv", "csv"])
def test_an_observation_opens(suffix):
    bare = suffix == "csv"
    instrument = HERE / "instrument.toml" if bare else None
    observation = Observation.read(HERE / f"observation.{suffix}", instrument)

    assert observation.seed == (None if bare else 7)
    assert (observation.frame, observation.band_names) == ("galactic", ("soft", "hard"))
    assert list(observation.counts) == [700, 300, 40, 60]
    assert list(observation.background) == [10, 20, 15, 30]
    np.testing.assert_allclose(observation.response.weight, 40 * np.array([9, 9, 9.9, 9.9]))


def test_a_later_version_is_refused():
    table = Observation.read(HERE / "observation.ecsv").to_table()
    table.meta["SLATVERS"] = 2
    with pytest.raises(InputError, match="newer slatscope"):
        Observation.from_table(table)
