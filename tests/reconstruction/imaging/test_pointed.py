"""Staring and rocking: the errors of on-off measurements, in closed form."""

from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord

from reconstruction import reconstruct
from reconstruction.model.background import steady_model
from reconstruction.model.data import Data
from reconstruction.model.fit import Fit, refine
from reconstruction.model.layout import Layout
from reconstruction.model.points import Points
from reconstruction.targets import targets_of
from telescope_sim import (
    Band,
    Detector,
    InputError,
    Instrument,
    PointSource,
    PowerLaw,
    Schedule,
    Simulation,
    Sky,
    Step,
)
from telescope_sim.modulation.geometry import unit_vectors
from telescope_sim.simulation import mean_observation

HERE = SkyCoord(80, 20, unit="deg")
AREA, RATE, SECONDS = 1000.0, 0.02, 3200.0
OPEN = Detector("open", AREA * u.cm**2, "1 deg", background=f"{RATE} 1/(cm2 s)", shape="round")
BLIND = Detector("blind", "250 cm2", background=f"{RATE / 2} 1/(cm2 s)", blind=True)
STARE = Schedule.stare(HERE, duration=SECONDS * u.s)
ROCKING = Schedule.rocking(HERE, offset=2 * u.deg, dwell=16 * u.s, duration=SECONDS * u.s)
SCAN = Schedule.scan(HERE, size=4 * u.deg, speed="0.02 deg/s", spacing="0.5 deg", bin_time="5 s")


def expected(schedule, flux, detectors=(OPEN,), model=None, **effects):
    """The mean counts of a source on the target, with a `model` times the nominal background."""
    sky = Sky([PointSource("target", HERE, f"{flux} 1/(cm2 s)")])
    counts = mean_observation(Simulation(Instrument(detectors), schedule, sky, **effects))
    return replace(counts, background=model and model * counts.nominal_background)


def only_source(observation, **settings):
    result = reconstruct(observation, method="model", **settings)
    (source,) = result.sources
    return source["FLUX"].value, source["FLUX_ERR"].value, result.warnings


@pytest.mark.parametrize(("flux", "accuracy"), [(64 * RATE, 0.02), (0.2 * RATE, 0.005)])
def test_a_stare_has_the_error_of_its_counts_and_of_the_background_model(flux, accuracy):
    found, error, warnings = only_source(
        expected(STARE, flux, model=1), background_accuracy=accuracy
    )
    # The doubt of the level is a share of it, and so does not shrink with time.
    variance = (flux + RATE) / (AREA * SECONDS) + (accuracy * RATE) ** 2
    assert error == pytest.approx(variance**0.5, rel=0.01)
    assert found == pytest.approx(flux, abs=0.1 * error)
    assert not warnings


def test_a_blind_detector_adds_its_own_noise_and_the_doubt_of_its_ratio():
    found, error, _ = only_source(expected(STARE, RATE, (OPEN, BLIND)), background_accuracy=0.01)
    of_blind = RATE**2 / (250 * RATE / 2 * SECONDS)
    variance = 2 * RATE / (AREA * SECONDS) + of_blind + (0.01 * RATE) ** 2
    assert error == pytest.approx(variance**0.5, rel=0.01)
    assert found == pytest.approx(RATE, abs=0.1 * error)


def test_the_cosmic_background_that_a_blind_detector_lacks_is_no_source():
    wide = replace(OPEN, fwhm="10 deg")
    instrument = Instrument([wide, BLIND], bands=[Band("all", [5, 20] * u.keV)])
    glowing = mean_observation(Simulation(instrument, STARE, Sky(cosmic_background=True)))
    assert glowing.counts[0] > 1.5 * glowing.nominal_background[0]
    result = reconstruct(glowing, method="model", spectrum=PowerLaw(2))
    assert not len(result.sources)
    assert not result.warnings


def test_a_stare_with_nothing_to_measure_the_background_says_how_to_supply_it():
    (warning,) = reconstruct(expected(STARE, 64 * RATE), method="model").warnings
    assert all(word in warning for word in ("BACKGROUND", "blind", "rock"))


def test_a_step_of_the_background_leaves_the_quiet_time_to_measure_the_source():
    step = Step(start=0.8 * SECONDS * u.s, factor=0.5)
    found, error, _ = only_source(expected(STARE, 0.4 * RATE, model=1, background=step))
    assert found == pytest.approx(0.4 * RATE, abs=error)


def test_a_background_model_that_is_too_high_is_doubted():
    result = reconstruct(expected(STARE, 0, model=1.25), method="model")
    assert not len(result.sources)
    assert "miss the measured background" in result.warnings[0]
    # The widened error no longer pulls the level away from the counts.
    np.testing.assert_allclose(result.rows["BACKGROUND"], result.rows["COUNTS"], rtol=1e-3)


@pytest.mark.parametrize("factor", [0.5, 2])
def test_a_scan_measures_its_own_background_whatever_the_model(factor):
    right, error, _ = only_source(expected(SCAN, RATE))
    found = only_source(expected(SCAN, RATE, model=factor))
    assert found[:2] == pytest.approx((right, error), abs=0.1 * error)


def test_rocking_has_the_error_of_on_less_off():
    found, error, warnings = only_source(expected(ROCKING, 0.2 * RATE))
    assert error == pytest.approx(np.sqrt(2.2 * RATE / (AREA * SECONDS / 2)), rel=0.01)
    assert found == pytest.approx(0.2 * RATE, abs=0.1 * error)
    assert not warnings


def test_only_a_pointed_observation_has_a_target():
    raster = Schedule.raster(HERE, size=[2, 0] * u.deg, step="1 deg", duration="1 h", rolls=1)
    for schedule, count in ((STARE, 1), (ROCKING, 1), (SCAN, 0), (raster, 0)):
        targets = targets_of(expected(schedule, 0))
        np.testing.assert_allclose(targets, np.tile(HERE.cartesian.xyz, (count, 1)), atol=1e-12)


def test_rocking_goes_on_off_on_and_off_the_other_way():
    schedule = Schedule.rocking(HERE, offset="3 deg", dwell="10 s", duration="45 s", roll="30 deg")
    np.testing.assert_allclose(schedule.exposure.value, [10, 10, 10, 10, 5])
    np.testing.assert_allclose(HERE.separation(schedule.pointing).deg, [0, 3, 0, 3, 0], atol=1e-9)
    np.testing.assert_allclose(HERE.position_angle(schedule.pointing[1::2]).deg, [30, 210])
    with pytest.raises(InputError, match="dwell must be shorter"):
        Schedule.rocking(HERE, offset="3 deg", dwell="10 s", duration="10 s")


def test_a_flux_that_trades_with_its_position_still_has_a_spectral_misfit():
    bands = [Band(name, edges * u.keV) for name, edges in [("soft", [20, 40]), ("hard", [40, 80])]]
    source = PointSource("hard", HERE, f"{RATE} 1/(cm2 s)", spectrum=PowerLaw(0))
    observation = mean_observation(
        Simulation(Instrument(OPEN, bands=bands), ROCKING, Sky([source]))
    )
    data = Data.of(observation, Layout.of(observation))
    place, model = (
        unit_vectors(HERE.directional_offset_by(0 * u.deg, 0.3 * u.deg)),
        steady_model(data),
    )
    held = refine(data, model.with_points(Points.at(place, np.full(2, RATE), held=True)))
    free = Fit.of(data, replace(held.model, points=replace(held.points, held=np.array([False]))))
    assert held.spectral_misfits > 100
    assert free.spectral_misfits == pytest.approx(held.spectral_misfits, rel=0.01)


def test_a_target_stays_in_place_when_one_level_is_off():
    slats = [
        Detector(f"at {angle}", "300 cm2", ["3 deg", "1 deg"], angle * u.deg, f"{RATE} 1/(cm2 s)")
        for angle in (0, 60, 120)
    ]
    observation = expected(STARE, 0.4 * RATE, slats, model=1)
    # Another place fits this miss of one level better, by enough to free a catalogue's source.
    extra = -0.11 * observation.nominal_background * (observation.channel_index == 0)
    counts = observation.with_counts(observation.counts + extra)
    (source,) = reconstruct(counts, method="model").sources
    assert SkyCoord(source["RA"], source["DEC"]).separation(HERE).deg < 1e-6
