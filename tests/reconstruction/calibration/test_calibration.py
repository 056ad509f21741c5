"""Calibration against counts from a formula of the test's own."""

from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from scipy import stats

from reconstruction import calibrate, reconstruct
from telescope_sim import (
    Band,
    Detector,
    InputError,
    Instrument,
    Observation,
    Orbit,
    PointSource,
    PowerLaw,
    Schedule,
    Simulation,
    Sky,
    Wave,
    simulate,
)

FLUX = 1 / u.cm**2 / u.s
CRAB = PointSource("Crab", SkyCoord(83.633, 22.014, unit="deg"), 1.5 * FLUX)
NOMINAL = Instrument(
    [
        Detector(name, "500 cm2", [4, 1] * u.deg, turn * u.deg)
        for name, turn in (("A", 0), ("B", 60))
    ]
)
NAMES = ["TILT_U", "TILT_V", "TWIST", "FWHM_U", "FWHM_V", "A", "B", "C", "D"]
TRUTH = np.array(
    [
        [0.10, -0.08, 0.4, 3.9, 1.05, 0.003, -0.008, 0.10, 0.88],
        [-0.06, -0.12, -0.3, 4.1, 0.96, 0.0, 0.005, -0.05, 0.92],
    ]
)


def transmission(schedule, source, orientation, values):
    """The contract's formula, with the misalignment applied as a turn of the source's direction."""
    tilt_u, tilt_v, twist, a, b = np.radians(values[:5])
    theta = schedule.pointing.separation(source).rad
    angle = (schedule.pointing.position_angle(source) - schedule.roll - orientation).rad
    seen = np.array([np.sin(theta) * np.cos(angle), np.sin(theta) * np.sin(angle), np.cos(theta)])
    x, y, z = seen - np.cross([-tilt_v, tilt_u, twist], seen, axis=0)  # to first order
    alpha2, beta2 = np.degrees(np.arctan([x / z, y / z])) ** 2
    triangles = np.prod(np.maximum(1 - np.abs([x / np.tan(a), y / np.tan(b)]) / z, 0), axis=0)
    return triangles * z * (values[5:] @ [alpha2 * beta2, alpha2, beta2, z**0])


def observe(source, seed, size=10, step=0.45):
    raster = Schedule.raster(
        source.position, size=size * u.deg, step=step * u.deg, rolls=2, duration=10 * u.ks
    )
    background = 0.2 * (1 + 0.3 * np.sin(raster.time.value / 700))
    rates = [
        source.flux.value * transmission(raster, source.position, detector.orientation, values)
        for detector, values in zip(NOMINAL.detectors, TRUTH, strict=True)
    ]
    mean = 500 * raster.exposure.value * (np.array(rates) + background)
    detector, row = np.divmod(np.arange(mean.size), len(raster))
    counts = np.random.default_rng(seed).poisson(mean.ravel())
    return Observation(NOMINAL, raster.select(row), detector, counts)


def pulls(calibration, truth):
    table = calibration.parameters
    values, errors = ([table[name + end].value for name in NAMES] for end in ("", "_ERR"))
    return (np.transpose(values) - truth) / np.transpose(errors)


@pytest.fixture(scope="module")
def scan():
    return observe(CRAB, seed=1)


@pytest.fixture(scope="module")
def calibration(scan):
    return calibrate(scan, CRAB)


def assert_within_errors(found):
    """A correct fit fails this once in a thousand times."""
    assert np.abs(found).max() < stats.norm.isf(0.001 / 2 / found.size)


def test_an_injected_misalignment_is_recovered_within_its_errors(calibration):
    assert_within_errors(pulls(calibration, TRUTH))
    table = calibration.parameters
    assert np.all(10 * table["TILT_V_ERR"].value < np.abs(TRUTH[:, 1]))
    assert np.all(table["CHI2"] < 1 + 4 * np.sqrt(2 / 100))  # Over 100 rows see the source.


def test_one_line_cannot_tell_a_tilt_across_it_from_a_loss_of_gain():
    drawn = Instrument([NOMINAL.detectors[0]])
    flown = Instrument([replace(drawn.detectors[0], misalignment=[0.6, -0.2, 0.3] * u.deg)])
    line = Schedule.scan(CRAB.position, size=[4, 0] * u.deg, speed="0.01 deg/s", spacing="1 deg")
    counts = replace(simulate(flown, line, Sky([CRAB]), seed=0), instrument=drawn)
    with pytest.warns(UserWarning, match=" D hardly measured"):
        found = calibrate(counts, CRAB)
    assert_within_errors(pulls(found, [0.6, -0.2, 0.3, 4, 1, 0, 0, 0, 1]))
    # Tilts of 0.3 FWHM and more fit as well as none, and must lie within three errors.
    assert 3 * found.parameters["TILT_U_ERR"][0].value > 0.3 * 4


def test_the_written_instrument_removes_the_bias_on_another_field(calibration, tmp_path):
    calibration.write(tmp_path / "fitted.toml")
    source = PointSource("x", SkyCoord(250, -45, unit="deg"), 0.1 * FLUX)
    field = observe(source, seed=2, size=3, step=0.5)

    def is_right(instrument):
        found = reconstruct(replace(field, instrument=instrument), systematic=0).sources
        best = found[np.argmax(found["FLUX"])]
        offset = SkyCoord(best["RA"], best["DEC"]).separation(source.position) / best["POS_ERR"]
        pull = abs(best["FLUX"].value - 0.1) / best["FLUX_ERR"].value
        return len(found) == 1 and max(float(offset), pull) < 3.5

    assert not is_right(NOMINAL)
    assert is_right(Instrument.load(tmp_path / "fitted.toml"))


def test_net_counts_and_a_position_alone_give_the_flux(scan):
    net = replace(scan, counts=scan.counts - 900.0, errors=np.sqrt(scan.counts))
    found = calibrate(net, CRAB.position)
    gain = TRUTH[:, -1].mean()
    error = found.parameters["D_ERR"].value.max()
    assert found.flux.value == pytest.approx(1.5 * gain, rel=3.3 * error)
    assert_within_errors(pulls(found, TRUTH / np.where(np.arange(9) < 5, 1, gain)))


def test_bands_motion_slats_and_dead_time_leave_no_bias():
    slats = {"height": "100 mm", "pitch": ["7 mm", "2 mm"], "thickness": "0.2 mm"}
    detector = Detector("A", "500 cm2", None, "30 deg", 0.2 * FLUX, slats=slats, dead_time="100 us")
    bands = [Band("soft", [2, 6] * u.keV), Band("hard", [6, 20] * u.keV)]
    blind = Detector("blind", "50 cm2", blind=True)
    true = Instrument([replace(detector, misalignment=TRUTH[0, :3] * u.deg), blind], bands=bands)
    source = replace(CRAB, spectrum=PowerLaw(1))
    lines = Schedule.scan(CRAB.position, size="9 deg", speed="0.15 deg/s", spacing="0.7 deg")
    wave = Wave(period="500 s", amplitude=0.2)
    simulation = Simulation(true, lines, Sky([source]), background=wave)
    exact = simulation.draw(0).with_counts(simulation.expected)
    found = calibrate(replace(exact, instrument=replace(true, detectors=[detector, blind])), source)
    truth = [*TRUTH[0, :3], *detector.fwhm.value, 0, 0, 0, 1]
    assert np.abs(pulls(found, truth)).max() < 0.3  # Without noise, a small part of the errors.
    assert found.instrument.detectors[0].open_area == detector.open_area
    assert found.instrument.detectors[1] == blind


def test_the_time_in_which_the_earth_hides_the_source_is_no_loss_of_gain():
    wide = Instrument([Detector("A", "500 cm2", [30, 20] * u.deg, background=0.2 * FLUX)])
    raster = Schedule.raster(CRAB.position, size=50 * u.deg, step=4 * u.deg, duration=6 * u.h)
    flown = raster.in_orbit(Orbit(limb_angle=0, latitude_effect=0))
    simulation = Simulation(wide, flown, Sky([CRAB]))
    unhidden = Simulation(wide, replace(flown, craft_position=None, craft_turn=None), Sky([CRAB]))
    assert (simulation.expected < 0.9 * unhidden.expected).sum() > 10
    found = calibrate(simulation.draw(0).with_counts(simulation.expected), CRAB)
    assert np.abs(pulls(found, [0, 0, 0, 30, 20, 0, 0, 0, 1])).max() < 0.3


def test_a_detector_that_misses_the_source_is_left_alone(scan):
    dark = np.where(scan.detector_index == 1, 1000, scan.counts)
    with pytest.warns(UserWarning, match="'B' does not see the source"):
        found = calibrate(scan.with_counts(dark), CRAB)
    assert found.instrument.detectors[1] == NOMINAL.detectors[1]


def test_a_wrong_position_is_refused(scan):
    with pytest.raises(InputError, match="no detector sees the source"):
        calibrate(scan, SkyCoord(22.014, 83.633, unit="deg"))


@pytest.mark.parametrize("shape", ["round", "hexagonal"])
def test_tubes_are_calibrated_with_their_width_held(shape):
    nominal = Detector("tube", "500 cm2", 1 * u.deg, shape=shape)
    actual = Instrument([replace(nominal, misalignment=[0.05, -0.03, 0] * u.deg)])
    raster = Schedule.raster(CRAB.position, size=3 * u.deg, step=0.3 * u.deg, duration=10 * u.ks)
    observation = simulate(actual, raster, Sky([CRAB]), seed=1)
    found = calibrate(replace(observation, instrument=Instrument([nominal])), CRAB)
    (detector,) = found.instrument.detectors
    assert (detector.shape, detector.fwhm[0]) == (shape, 1 * u.deg)
    assert detector.misalignment.value[:2] == pytest.approx([0.05, -0.03], abs=0.005)
