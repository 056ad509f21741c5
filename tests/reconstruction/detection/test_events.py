"""Brief events: bursts and transients are listed, and flares and flicker are not."""

from dataclasses import replace
from functools import cache

import astropy.units as u
import numpy as np
import pytest
from astropy.table import QTable

from reconstruction import Imager, reconstruct
from reconstruction.detection.excess import Episode, Excess
from reconstruction.model.background import steady_model
from reconstruction.model.data import Data
from reconstruction.model.events import Window
from reconstruction.model.fit import refine
from reconstruction.model.layout import Layout
from telescope_sim import (
    Band,
    Burst,
    Detector,
    Flare,
    Instrument,
    Observation,
    PointSource,
    RedNoise,
    Schedule,
    Step,
)
from telescope_sim.simulation import mean_observation
from telescope_sim.values import PHOTON_FLUX

SLATS = [
    Detector(f"at {angle}", "200 cm2", ["3 deg", "1 deg"], angle * u.deg, "0.05 1/(cm2 s)")
    for angle in (0, 60, 120)
]
# These are all but aligned, so that only the blind one can tell a source from the background.
ALIGNED = [
    replace(SLATS[0], name="open"),
    replace(SLATS[0], name="blind", blind=True, area=1000 * u.cm**2),
]
PLACE, FLUX, OTHER = (0.4, 0.3), 0.05, (-1.5, -1.2, 0.08)


@cache
def scan(field):
    path = {"speed": 0.05 * u.deg / u.s, "spacing": 0.5 * u.deg, "bin_time": 1 * u.s}
    center, turns = field.at(0, 0), [0, 90] * u.deg
    legs = [Schedule.scan(center, size=6 * u.deg, direction=way, roll=way, **path) for way in turns]
    return Schedule.join(legs)


def event(field, schedule, rng, factor):
    """Return a burst that starts with the source in view, and off the axis that all share."""
    near = abs(schedule.pointing.separation(field.at(*PLACE)).deg - 0.7) < 0.1
    return Burst(start=rng.choice(schedule.time.value[near]) * u.s, decay=6 * u.s, factor=factor)


def assert_holds(field, found, place, fluence):
    """Both are within 4.5 errors: one chance in 100,000."""
    assert (
        field.at(found["GLON"], found["GLAT"]).separation(field.at(*place)) < 4.5 * found["POS_ERR"]
    )
    assert abs(found["FLUENCE"].value - fluence) < 4.5 * found["FLUENCE_ERR"].value


def passing(field, place, flux, start, duration):
    """Return a source that shines only for a while."""
    step = Step(start=start * u.s, duration=duration * u.s, factor=1e9)
    return PointSource("new", field.at(*place), flux / 1e9 * PHOTON_FLUX, variability=step)


def when_nearest(field, schedule, place):
    return schedule.time.value[schedule.pointing.separation(field.at(*place)).argmin()]


def repeated(field):
    """Return three rasters of an hour, a day apart."""
    raster = Schedule.raster(field.at(0, 0), size=4 * u.deg, step=1 * u.deg, duration=1 * u.h)
    return raster.repeat(3, every=1 * u.day)


def entry(field, result):
    places = field.at(result.sources["GLON"], result.sources["GLAT"])
    return result.sources[places.separation(field.at(*PLACE)).argmin()]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("detectors", [SLATS, ALIGNED], ids=["crossed", "blind"])
def test_a_burst_is_credited_to_its_source(field, detectors, seed):
    setup = {"instrument": Instrument(detectors), "schedule": scan(field)}
    burst = event(field, setup["schedule"], np.random.default_rng(seed), factor=30)
    source = PointSource("burster", field.at(*PLACE), FLUX * PHOTON_FLUX, variability=burst)
    result = reconstruct(field.simulation(source, OTHER, **setup).draw(seed), false_alarm=1e-4)
    field.assert_lists(result, (*PLACE, FLUX), OTHER)
    steady, (found,) = entry(field, result), result.transients
    assert abs(steady["FLUX"].value - FLUX) < 4.5 * steady["FLUX_ERR_STAT"].value
    assert found["SOURCE"] == steady["NAME"]
    assert abs(found["TSTART"] - burst.start) <= 1 * u.s
    faded = np.exp((burst.start - found["TSTOP"]) / burst.decay)
    assert_holds(field, found, PLACE, 29 * FLUX * 6 * (1 - faded))
    assert "variable" in entry(field, result)["FLAGS"]
    assert result.summary["fit"]["background"] == "steady"


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("detectors", [SLATS, ALIGNED], ids=["crossed", "blind"])
def test_a_flare_is_not_credited_to_the_source_in_view(field, detectors, seed):
    setup = {"instrument": Instrument(detectors), "schedule": scan(field)}
    flare = event(field, setup["schedule"], np.random.default_rng(seed), factor=15)
    observation = field.simulation((*PLACE, FLUX), OTHER, background=flare, **setup).draw(seed)
    result = reconstruct(observation, false_alarm=1e-4)
    field.assert_lists(result, (*PLACE, FLUX), OTHER)
    assert "variable" not in entry(field, result)["FLAGS"]
    assert not len(result.transients)


@pytest.mark.long
def test_a_brief_burst_on_almost_no_background_does_not_vanish_into_it(field):
    instrument = Instrument([replace(each, background=5e-4 / u.cm**2 / u.s) for each in SLATS])
    source = passing(field, (2, -1), 3, when_nearest(field, scan(field), (1.8, -0.9)), 1)
    simulation = field.simulation(source, OTHER, instrument=instrument, schedule=scan(field))
    imager = Imager(simulation.draw(0), method="model", false_alarm=1e-4)
    assert [len(imager.reconstruct(simulation.draw(seed)).transients) for seed in range(8)] == [
        1
    ] * 8


@pytest.mark.parametrize("kind", ["counts", "bands", "net", "few counts"])
@pytest.mark.parametrize("duration", [1, 10])
def test_a_burst_from_nowhere_is_listed_and_leaves_no_source(field, kind, duration):
    bands = [Band("soft", [2, 6] * u.keV), Band("hard", [6, 20] * u.keV)] * (kind == "bands")
    rate = (5e-4 if kind == "few counts" else 0.05) / u.cm**2 / u.s
    instrument = Instrument([replace(each, background=rate) for each in SLATS], bands=bands)
    start = when_nearest(field, scan(field), (1.8, -0.9))
    source = passing(field, (2, -1), 3 / duration, start, duration)
    simulation = field.simulation(source, OTHER, instrument=instrument, schedule=scan(field))
    observation = simulation.draw(duration)
    if kind == "net":
        table = observation.to_table()
        table["ERROR"], table["COUNTS"] = np.sqrt(simulation.expected), table["COUNTS"] - 10.0
        observation = Observation.from_table(table, instrument)
    result = reconstruct(observation, method="model", false_alarm=1e-4)
    field.assert_lists(result, OTHER)
    (found,) = result.transients
    assert (found["TSTART"].value, found["SOURCE"]) == (start, "")
    assert found["TSTOP"].value - start - duration in (0, 1, 2)
    assert_holds(field, found, (2, -1), 3)
    assert result.summary["fit"]["background"] == "steady"


def test_the_error_of_a_burst_in_one_bin_covers_its_mirror_image(field):
    start = when_nearest(field, scan(field), (0, 0))
    source = passing(field, (0.5, 0.2), 10, start, 1)
    setup = {"instrument": Instrument(SLATS), "schedule": scan(field)}
    (found,) = reconstruct(field.simulation(source, **setup).draw(0), method="model").transients
    assert found["FLAGS"] == "ambiguous"
    assert found["POS_ERR"] > 0.5 * u.deg
    assert_holds(field, found, (0.5, 0.2), 10)


def test_one_detector_cannot_tell_a_burst_from_a_flare_and_says_so(field):
    source = passing(field, PLACE, 5, when_nearest(field, scan(field), PLACE), 1)
    setup = {"instrument": Instrument(SLATS[:1]), "schedule": scan(field)}
    result = reconstruct(field.simulation(source, **setup).draw(0), method="model")
    (found,) = result.transients
    assert found["FLAGS"] == "ambiguous"
    assert found["FLUENCE_ERR"] >= found["FLUENCE"]
    assert any("background flaring" in each for each in result.warnings)


def test_a_source_that_is_on_for_one_scan_is_not_given_to_its_neighbour(field, tmp_path):
    source = passing(field, (1.0, 0.3), 0.04, 86400, 3600)
    observation = field.simulation(source, (*PLACE, FLUX), schedule=repeated(field)).draw(0)
    result = reconstruct(observation, interval="scan", false_alarm=1e-4)
    field.assert_lists(result, (*PLACE, FLUX))
    (found,) = result.transients
    assert 86400 <= found["TSTART"].value < found["TSTOP"].value <= 90001
    assert_holds(field, found, (1.0, 0.3), 0.04 * (found["TSTOP"] - found["TSTART"]).value)
    curves, true = result.photometry, [FLUX, FLUX, FLUX, 0, 0.04, 0]
    assert (abs(curves["FLUX"].value - true) < 4.5 * curves["FLUX_ERR_STAT"].value).all()
    assert curves["NAME"][-1] == found["NAME"]

    result.write(tmp_path)
    assert (tmp_path / "transient-1.png").exists()
    assert QTable.read(tmp_path / "transients.ecsv")["FLUENCE"] == found["FLUENCE"]
    reconstruct(field.simulation().draw(0), false_alarm=1e-4).write(tmp_path, overwrite=True)
    assert not (tmp_path / "transient-1.png").exists()
    assert QTable.read(tmp_path / "transients.ecsv").colnames == result.transients.colnames


def test_an_outburst_of_a_source_is_an_event_and_shows_in_its_light_curve(field):
    outburst = passing(field, PLACE, 0.5, 86400, 3600)
    observation = field.simulation(outburst, (*PLACE, FLUX), schedule=repeated(field)).draw(0)
    result = reconstruct(observation, interval="scan", method="model", false_alarm=1e-4)
    assert list(result.transients["SOURCE"]) == list(result.sources["NAME"])
    miss = result.photometry["FLUX"].value - (FLUX + np.array([0, 0.5, 0]))
    assert (abs(miss) < 4.5 * result.photometry["FLUX_ERR"].value).all()


def test_a_source_that_is_on_for_two_scans_of_three_is_a_variable_source(field):
    source = passing(field, PLACE, 0.09, 0, 100_000)
    result = reconstruct(field.simulation(source, schedule=repeated(field)).draw(0), method="model")
    assert not len(result.transients)
    # The scan in which it was off counts towards its mean.
    field.assert_lists(result, (*PLACE, 0.06))


@pytest.mark.parametrize("timescale", [3, 30, 300])
def test_flicker_is_no_event(field, timescale):
    noise = RedNoise(rms=0.4, timescale=timescale * u.s, seed=timescale)
    source = PointSource("flickering", field.at(*PLACE), 1 * PHOTON_FLUX, variability=noise)
    setup = {"instrument": Instrument(SLATS), "schedule": scan(field)}
    result = reconstruct(field.simulation(source, OTHER, **setup).draw(0), method="model")
    assert "variable" in entry(field, result)["FLAGS"]
    assert not len(result.transients)


@pytest.mark.parametrize(("errors", "is_credited"), [(6, True), (60, False)])
def test_a_burst_is_credited_to_a_source_that_confusion_has_displaced(field, errors, is_credited):
    setup, steady = {"instrument": Instrument(SLATS), "schedule": scan(field)}, (*PLACE, FLUX)
    alone = reconstruct(field.simulation(steady, **setup).draw(0), method="model")
    place = PLACE[0] + errors * entry(field, alone)["POS_ERR_STAT"].to_value("deg"), PLACE[1]
    burst = passing(field, place, 10, when_nearest(field, setup["schedule"], place), 20)
    result = reconstruct(field.simulation(burst, steady, **setup).draw(0), method="model")
    (found,) = result.transients
    assert found["SOURCE"] == (entry(field, result)["NAME"] if is_credited else "")


def episode_of(field, variability):
    """Return the excess that a change of the background makes in one minute of a scan."""
    setup = {"instrument": Instrument(SLATS[:2]), "schedule": scan(field)}
    observation = mean_observation(field.simulation(background=variability, **setup))
    data = Data.of(observation, layout := Layout.of(observation))
    fit = refine(data, steady_model(data))
    return Episode(Excess(fit, fit.residuals), Window(*np.searchsorted(layout.times, [500, 560])))


@pytest.mark.parametrize(
    ("variability", "seconds"),
    [
        (Burst(start=500 * u.s, decay=15 * u.s, factor=30), 1),
        (Flare(start=500 * u.s, duration=60 * u.s, factor=30), 23),
    ],
)
def test_the_rise_time_of_an_excess_does_not_count_its_tail(field, variability, seconds):
    assert episode_of(field, variability)._rise_time == pytest.approx(seconds, abs=1)
