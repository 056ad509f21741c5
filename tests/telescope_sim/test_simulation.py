"""Expected counts against independent computations, and the statistics of the draws."""

import pickle
from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from scipy import stats

from telescope_sim import (
    Band,
    Burst,
    Detector,
    Flare,
    Grid,
    InputError,
    Instrument,
    PointSource,
    PowerLaw,
    Schedule,
    Simulation,
    Sky,
    Wave,
    simulate,
)

FLUX = u.Unit("1/(cm2 s)")
CENTER = SkyCoord(0, 0, unit="deg", frame="galactic")
LI_WU = Instrument.load("li-wu")
SLAT = Detector("A", "100 cm2", ["5 deg", "0.5 deg"])


def stare(exposures=1, *, roll=0, exposure=1):
    return Schedule(np.arange(exposures) * exposure * u.s, exposure * u.s, CENTER, roll * u.deg)


def one_source(position=CENTER, flux=1, **more):
    return Sky([PointSource("a", position, flux * FLUX, **more)])


def by_spherical_trigonometry(detector, schedule, sky):
    """Counts from astropy's separations and position angles, with no vectors involved."""
    tan_a, tan_b = np.tan(detector.fwhm)
    rate = detector.background
    for source in sky.sources:
        theta = schedule.pointing.separation(source.position)
        psi = schedule.pointing.position_angle(source.position)
        angle = psi - schedule.roll - detector.orientation
        along = np.maximum(0, 1 - np.abs(np.tan(theta) * np.cos(angle)) / tan_a)
        across = np.maximum(0, 1 - np.abs(np.tan(theta) * np.sin(angle)) / tan_b)
        rate = rate + source.flux * along * across * np.maximum(np.cos(theta), 0)
    return (rate * detector.area * schedule.exposure).to_value(u.one)


@pytest.mark.parametrize("frame", ["icrs", "galactic"])
@pytest.mark.parametrize("place", [(0, 0), (359.9, -31), (12, 90), (250, -90), (180, 89.999)])
def test_counts_agree_with_spherical_trigonometry(frame, place):
    rng, center = np.random.default_rng(1), SkyCoord(*place, unit="deg", frame=frame)
    places = center.directional_offset_by(rng.uniform(0, 7, 6) * u.rad, rng.random(6) * 4 * u.deg)
    behind = center.directional_offset_by(0 * u.deg, 179.9 * u.deg)
    sky = Sky([PointSource("s", each, rng.random() * FLUX) for each in [*places, behind]])
    detectors = [*LI_WU.detectors, Detector("C", "90 cm2", ["30 deg", "2 deg"], "37 deg")]
    schedule = Schedule.raster(center, size=4 * u.deg, step=1 * u.deg, rolls=3, duration=1 * u.h)

    counts = Simulation(Instrument(detectors), schedule, sky).expected.reshape(-1, 3)

    for column, detector in zip(counts.T, detectors, strict=True):
        expected = by_spherical_trigonometry(detector, schedule, sky)
        assert np.ptp(expected) > 0.3 * expected.max()
        np.testing.assert_allclose(column, expected, rtol=1e-7, atol=1e-7)


def test_longitude_wraps():
    def counts(lon):
        sky = one_source(SkyCoord(lon, 0, unit="deg", frame="galactic"))
        pointing = SkyCoord(0.2, 0, unit="deg", frame="galactic")
        return Simulation(Instrument(SLAT), Schedule(0, 1 * u.s, pointing), sky).expected

    assert counts(359.9) == pytest.approx(counts(-0.1))
    assert counts(0.1) == pytest.approx(2 * counts(-0.1), rel=1e-4)


def test_roll_turns_from_north_to_east():
    def counts(angle):
        sky = one_source(CENTER.directional_offset_by(angle * u.deg, 2 * u.deg))
        return Simulation(Instrument(SLAT), stare(roll=30), sky).expected[0]

    assert counts(30) == pytest.approx(60, rel=0.01)
    assert counts(-30) == 0


def test_a_schedule_gives_the_same_counts_in_either_frame():
    galactic = Schedule.raster(CENTER, size=2 * u.deg, step=1 * u.deg, duration=1 * u.h)
    ahead = galactic.pointing.directional_offset_by(galactic.roll, 1 * u.deg)
    roll = galactic.pointing.icrs.position_angle(ahead.icrs)
    equatorial = Schedule(galactic.time, galactic.exposure, galactic.pointing.icrs, roll)
    sky = one_source(CENTER.directional_offset_by(1 * u.rad, 0.7 * u.deg))

    expected = Simulation(LI_WU, galactic, sky).expected

    for schedule in (equatorial, galactic.in_frame("icrs")):
        np.testing.assert_allclose(Simulation(LI_WU, schedule, sky).expected, expected, rtol=1e-8)


@pytest.mark.parametrize("mean", [0.4, 6, 900])
def test_counts_are_poisson(mean):
    instrument = Instrument(replace(SLAT, background=mean / 200 * FLUX))
    counts = simulate(instrument, stare(20_000), one_source(flux=mean / 200), seed=3).counts

    # Spreading each count over its step of the distribution makes Poisson counts uniform.
    law, spread = stats.poisson(mean), np.random.default_rng(4).random(len(counts))
    assert stats.kstest(law.cdf(counts) - spread * law.pmf(counts), "uniform").pvalue > 1e-3


def test_like_detectors_and_trials_have_their_own_noise_and_seeds_replay_it():
    simulation = Simulation(LI_WU, stare(50), Sky())
    seeds = np.random.SeedSequence(0).spawn(8)
    trials = [simulation.draw(seed).counts for seed in seeds]

    assert len({tuple(trial[first::2]) for trial in trials for first in (0, 1)}) == 16
    assert np.array_equal(pickle.loads(pickle.dumps(simulation)).draw(seeds[5]).counts, trials[5])
    for observation in (simulation.draw(0), simulation.draw()):
        assert np.array_equal(simulation.draw(observation.seed).counts, observation.counts)


def test_nothing_gives_no_counts():
    instrument = Instrument(replace(SLAT, dead_time="1 ms"))
    assert not simulate(instrument, stare(3), Sky(), seed=0).counts.any()


def test_background_follows_any_function_of_time():
    steady = Simulation(LI_WU, stare(4, exposure=10), Sky()).expected
    ramp = Simulation(LI_WU, stare(4, exposure=10), Sky(), background=lambda time: time / 10)
    np.testing.assert_allclose(ramp.expected / steady, np.repeat([0.5, 1.5, 2.5, 3.5], 2))


def test_a_flare_leaves_sources_alone_and_is_not_revealed():
    flare = Flare(start=0 * u.s, duration=1 * u.s, factor=3)
    simulation = Simulation(LI_WU, stare(), one_source(), background=flare)
    np.testing.assert_allclose(simulation.expected, 700 * (1 + 2 * 0.089))
    assert simulation.draw(0).background is None


def test_a_burst_within_an_exposure_adds_its_fluence():
    burst = Burst(start=130 * u.s, decay=2 * u.s, factor=11)
    simulation = Simulation(Instrument(SLAT), stare(2, exposure=100), one_source(variability=burst))
    np.testing.assert_allclose(simulation.expected, [100 * 100, 100 * (100 + 10 * 2)])
    assert simulation.true_fluxes.value == pytest.approx([1.1])


def test_the_true_flux_of_a_variable_source_is_its_counts_over_its_exposure():
    schedule = Schedule.scan(CENTER, size="3 deg", speed="0.1 deg/s", spacing="0.3 deg")
    wave = Wave(period=200 * u.s, amplitude=0.8)
    bands = [Band("soft", [2, 5] * u.keV), Band("hard", [5, 9] * u.keV)]
    detectors = [replace(SLAT, bands=["soft"]), replace(SLAT, name="B", orientation="90 deg")]
    instrument = Instrument(detectors, bands=bands)
    simulation = Simulation(instrument, schedule, one_source(variability=wave))
    rows = simulation.draw(0)
    exposure = rows.matrix(CENTER).toarray()[:, 0]
    expected = np.bincount(rows.band_index, simulation.expected) / np.bincount(
        rows.band_index, exposure
    )
    found = [flux.value[0] for flux in simulation.true_band_fluxes.values()]
    np.testing.assert_allclose(found, expected, rtol=2e-3)
    assert simulation.true_fluxes.value == pytest.approx([sum(found)])


@pytest.mark.parametrize("pixel", [0.1, 0.05])
def test_a_glow_gives_the_same_counts_on_any_grid(pixel):
    sky = Sky(diffuse=1 * FLUX / u.deg**2)
    simulation = Simulation(Instrument(SLAT), stare(roll=20), sky)
    grid = Grid.covering(CENTER, 11 * u.deg, pixel * u.deg)

    from_pixels = simulation.draw(0).matrix(grid) @ sky.render(grid).value.ravel()

    assert simulation.expected == pytest.approx(100 * 5 * 0.5, rel=1e-3)
    assert from_pixels == pytest.approx(simulation.expected, rel=1e-3)


def test_motion_within_a_bin_is_integrated():
    """Crossing the whole triangle in one bin gives half the peak, whatever the binning."""

    def total(bins):
        speed, size = bins * u.deg / u.s, [1, 0] * u.deg
        scan = Schedule.scan(
            CENTER, size=size, speed=speed, spacing=1 * u.deg, bin_time=u.s / bins**2
        )
        assert len(scan) == bins
        return Simulation(Instrument(SLAT), scan, one_source()).expected.sum() * bins

    assert [total(1), total(3), total(20)] == pytest.approx([50] * 3, rel=1e-4)


def test_misalignment_moves_the_peak_and_imaging_knows_it():
    detector = replace(SLAT, orientation="90 deg", misalignment=[0.3, 0, 0] * u.deg)
    sky = one_source(CENTER.directional_offset_by(90 * u.deg, 0.3 * u.deg))
    simulation = Simulation(Instrument(detector), stare(), sky)
    assert simulation.expected == pytest.approx(100)
    assert simulation.draw(0).response.project(sky.sources[0].direction, 1) == pytest.approx(100)


def test_a_twist_is_a_change_of_orientation():
    sky = one_source(CENTER.directional_offset_by(10 * u.deg, 2 * u.deg))
    twisted = Instrument(replace(SLAT, misalignment=[0, 0, 10] * u.deg))
    turned = Instrument(replace(SLAT, orientation=10 * u.deg))
    expected = Simulation(turned, stare(), sky).expected
    assert Simulation(twisted, stare(), sky).expected == pytest.approx(expected)


def test_bias_moves_the_telescope_but_imaging_does_not_know():
    sky = one_source(CENTER.directional_offset_by(90 * u.deg, 0.25 * u.deg))
    simulation = Simulation(Instrument(SLAT), stare(), sky, bias=[0, 0.25, 0] * u.deg)
    modelled = simulation.draw(0).response.project(sky.sources[0].direction, 1)
    assert simulation.expected == pytest.approx(100)
    assert modelled == pytest.approx(50, rel=1e-4)


def test_jitter_lowers_the_peak_by_its_mean_offset():
    sky, exposures = one_source(flux=1e7), 4000
    observation = simulate(Instrument(SLAT), stare(exposures), sky, jitter=3 * u.arcmin, seed=2)
    shares, offset = observation.counts / 1e9, 0.05 * np.sqrt(2 / np.pi)
    expected = (1 - offset / 5) * (1 - offset / 0.5)
    assert abs(shares.mean() - expected) < 4 * shares.std() / np.sqrt(exposures)


def test_a_blind_detector_counts_only_background():
    blind = Detector("dark", "10 cm2", background=2 * FLUX, blind=True)
    sky = replace(one_source(), diffuse=5 * FLUX / u.sr)
    assert Simulation(Instrument([blind, SLAT]), stare(), sky).expected[0] == pytest.approx(20)


def test_bands_share_the_flux_as_the_spectrum_says():
    bands = [Band("soft", [10, 20] * u.keV), Band("hard", [20, 40] * u.keV)]
    instrument = Instrument(replace(SLAT, efficiency=0.5), bands=bands)
    simulation = Simulation(instrument, stare(), one_source(flux=3, spectrum=PowerLaw(2)))

    np.testing.assert_allclose(simulation.expected, [100, 50], rtol=1e-6)
    assert simulation.true_band_fluxes["hard"].value == pytest.approx([1])
    assert list(simulation.draw(0).to_table()["BAND"]) == ["soft", "hard"]


def test_the_response_gives_the_simulated_counts_with_all_known_effects_on():
    detectors = [
        replace(each, misalignment=[0.1, -0.05, 0.2] * u.deg, correction=[0, -0.01, 0.02, 0.95])
        for each in Instrument.load("hxmt-me").detectors
    ]
    instrument = Instrument(
        detectors, bands=[Band("a", [7, 15] * u.keV), Band("b", [15, 40] * u.keV)]
    )
    schedule = Schedule.scan(CENTER, size="4 deg", speed="0.06 deg/s", spacing="1 deg")
    sky = one_source(CENTER.directional_offset_by(1 * u.rad, 0.3 * u.deg), flux=50)
    simulation = Simulation(instrument, schedule, sky)
    observation = simulation.draw(0).with_counts(simulation.expected)

    fluxes = np.ravel([flux.value for flux in simulation.true_band_fluxes.values()])
    modelled = observation.response.project(sky.sources[0].direction, 1)
    modelled = modelled * fluxes[observation.band_index] + observation.nominal_background

    assert observation.live_time.min() < 0.9
    assert np.abs(modelled - simulation.expected).max() < 0.02 * simulation.expected.max()
    assert modelled.sum() == pytest.approx(simulation.expected.sum(), rel=1e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"background": lambda time: 0.2 - time}, "background: is -0.3 at 0 s"),
        ({"background": lambda time: 0.1 * FLUX}, "plain factor"),
        ({"background": lambda time: 1 + (time > 1 * u.h)}, "plain seconds"),
        ({"background": 2}, "must be a function of time"),
        ({"jitter": 0.1}, "jitter needs a unit"),
        ({"bias": 1 * u.deg}, "bias must be a list of 3"),
        ({"seed": -1}, "seed must be a whole number"),
        ({"sky": "sources.csv"}, "sky must be of type Sky"),
        ({"sky": one_source(flux=1e30)}, "check the units"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        simulate(LI_WU, stare(), **{"sky": Sky()} | arguments)


def test_the_schedule_of_an_observation_gives_its_rows_again():
    schedule = Schedule.raster(CENTER, size=2 * u.deg, step=1 * u.deg, duration=1 * u.h)
    first = simulate(LI_WU, schedule, one_source(), seed=1)
    again = simulate(first.instrument, first.schedule, one_source(), seed=1)
    np.testing.assert_array_equal(again.counts, first.counts)
    # Other attitudes at one time, as a folded survey may have, are no repeats.
    at_once = replace(schedule, time=0 * schedule.time)
    assert len(simulate(LI_WU, at_once, one_source(), seed=1)) == len(first)
