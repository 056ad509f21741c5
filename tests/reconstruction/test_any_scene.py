"""Kinds of scene that a simpler model gets wrong, one by one and then mixed at random."""

from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table
from scipy import stats

import telescope_sim as sim
from reconstruction import Imager, reconstruct
from reconstruction.model.layout import Layout
from telescope_sim.simulation import mean_observation
from telescope_sim.values import PHOTON_FLUX
from tests.random_scenes import faults_in

CENTER = SkyCoord(0, 0, unit="deg", frame="galactic")
SOFT, HARD = sim.BlackBody(4 * u.keV), sim.PowerLaw(1.0)
NAI, SILICON = {"material": "NaI", "thickness": "3 mm"}, {"material": "Si", "thickness": "0.5 mm"}


def telescope(edges=(10, 50), crystals=(NAI,) * 3, **cells):
    cells = cells or {"fwhm": ["3 deg", "1 deg"]}
    common = {"area": "400 cm2", "background": "0.05 1/(cm2 s)", **cells}
    return sim.Instrument.from_dict(
        {
            "band": [
                {"name": f"E{k}", "energy": [f"{each} keV" for each in edges[k : k + 2]]}
                for k in range(len(edges) - 1)
            ],
            "detector": [
                {"name": f"D{k}", "orientation": f"{60 * k} deg", "crystal": each, **common}
                for k, each in enumerate(crystals)
            ],
        }
    )


def scan(size=5):
    pace = {"speed": 0.08 * u.deg / u.s, "spacing": 0.6 * u.deg, "bin_time": 3 * u.s}
    return sim.Schedule.scan(CENTER, size=size * u.deg, **pace)


def source(field, lon, lat, flux, **more):
    return sim.PointSource(f"{lon} {lat}", field.at(lon, lat), flux * PHOTON_FLUX, **more)


def image(observation, **settings):
    return reconstruct(observation, method="model", false_alarm=1e-4, **settings)


def noiseless(instrument, *sources):
    return mean_observation(sim.Simulation(instrument, scan(), sim.Sky(sources)))


@pytest.mark.parametrize("shape", ["rectangular", "hexagonal"])
def test_the_fitted_rows_agree_with_the_simulation_at_20000_sigma(field, shape):
    cells = {"shape": shape, "fwhm": "1 deg"} if shape == "hexagonal" else {}
    detector = sim.Detector("A", "1000 cm2", **({"fwhm": ["3 deg", "1 deg"]} | cells))
    pace = {"speed": 0.05 * u.deg / u.s, "spacing": 0.6 * u.deg, "bin_time": 0.015 * u.s}
    schedule = sim.Schedule.scan(CENTER, size=4 * u.deg, roll=20 * u.deg, **pace)
    star = source(field, 0.23, 0.11, 1)
    setup = sim.Instrument([detector]), schedule
    blank = sim.Simulation(*setup, sim.Sky([]))
    counts = sim.Simulation(*setup, sim.Sky([star])).expected - blank.expected
    observation, ratio = mean_observation(blank), 2e4**2
    layout = Layout.of(observation, finer=Layout.of(observation).fineness_for(ratio))
    assert Layout.of(observation).is_merged

    def chi_squared(model, true):
        noise = true + true.max() / 100
        return ratio * np.sum((model - true) ** 2 / noise) / np.sum(true**2 / noise)

    assert chi_squared(layout.response.project(star.direction, 1), layout.sum(counts)) < 4
    assert chi_squared(observation.matrix(star.position) @ [1.0], counts) < 1e-3


@pytest.mark.parametrize("spectrum", [SOFT, HARD, sim.AbsorbedPowerLaw(1.7, "2e24 cm-2")])
def test_bands_give_each_source_its_own_spectrum(field, spectrum):
    star = source(field, 0.4, 0.3, 1, spectrum=spectrum)
    observation = noiseless(instrument := telescope((10, 18, 30, 50)), star)
    (found,) = image(observation).sources
    assert abs(found["FLUX"].value - 1) < 2 * found["FLUX_ERR"].value < 0.05
    photons = star.flux.value / sum(spectrum.photon_integral(e.edges) for e in instrument.bands)
    rates = photons * np.array([each.count_rate(spectrum) for each in instrument.channels])
    is_soft = np.array([each.band.name == "E0" for each in instrument.channels])
    assert found["RATE"].value == pytest.approx(rates.sum(), rel=1e-3)
    assert found["HARDNESS"] == pytest.approx(1 - 2 * rates[is_soft].sum() / rates.sum(), abs=1e-3)
    if spectrum is HARD:
        assert found["PHOTON_INDEX"] == pytest.approx(HARD.index, abs=0.02)


def test_the_errors_of_the_rate_and_the_shape_match_their_scatter(field):

    simulation = field.simulation(
        source(field, 0.4, 0.3, 0.08), instrument=telescope((10, 20, 50)), schedule=scan(3)
    )
    imager, draws = Imager(simulation.draw(0), method="model", false_alarm=1e-4), 40
    rows = [imager.reconstruct(simulation.draw(seed)).sources[0] for seed in range(draws)]
    low, high = stats.chi2.interval(0.999, draws - 1)
    for name in ("RATE", "PHOTON_INDEX", "HARDNESS"):
        values, errors = (u.Quantity([row[name + e] for row in rows]) for e in ("", "_ERR"))
        assert low < draws * values.var() / np.median(errors) ** 2 < high


def test_one_band_leaves_a_doubt_unless_the_spectrum_is_stated(field):
    observation = noiseless(telescope((20, 200)), source(field, 0.4, 0.3, 1, spectrum=SOFT))
    (open_,) = image(observation).sources
    assert (
        10 * open_["FLUX_ERR_STAT"] < abs(open_["FLUX"] - 1 * PHOTON_FLUX) < 3 * open_["FLUX_ERR"]
    )
    catalog = Table({"GLON": [0.4], "GLAT": [0.3], "SPECTRUM": [SOFT]})
    for settings in {"catalog": catalog}, {"spectrum": SOFT}:
        (stated,) = image(observation, **settings).sources
        assert stated["FLUX"].value == pytest.approx(1, rel=1e-3)
        assert stated["FLUX_ERR"] < 1.5 * stated["FLUX_ERR_STAT"]
        assert stated["RATE"].value == pytest.approx(open_["RATE"].value, rel=1e-3)


def test_a_catalogue_states_power_laws_by_their_indices(field):
    observation = noiseless(telescope((20, 200)), source(field, 0.4, 0.3, 1, spectrum=HARD))
    catalog = Table({"GLON": [0.4, -1], "GLAT": [0.3, 1], "PHOTON_INDEX": [1.0, np.nan]})
    found = image(observation, catalog=catalog).photometry[0]
    assert found["FLUX"].value == pytest.approx(1, rel=1e-3)
    assert found["FLUX_ERR"].value < 0.01


def test_unlike_detectors_see_each_spectrum_in_their_own_way(field):
    sky = source(field, 1, 0.6, 5, spectrum=SOFT), source(field, -1, -0.5, 5, spectrum=HARD)
    instrument = telescope(crystals=(SILICON, NAI, NAI))
    result = image(field.simulation(*sky, instrument=instrument, schedule=scan()).draw(0))
    field.assert_lists(result, (1, 0.6, 5), (-1, -0.5, 5))
    assert result.summary["fit"]["good"]
    assert not any("variable" in each for each in result.sources["FLAGS"])


def test_a_change_of_state_is_one_variable_source(field):
    def changing(spectrum, factor):
        step = sim.Step(start=1 * u.d, factor=factor)
        return sim.Component(0.5 * PHOTON_FLUX, spectrum=spectrum, variability=step)

    parts = [changing(HARD, 0.1), changing(SOFT, 5)]
    star = sim.PointSource("black hole", field.at(0.4, 0.3), components=parts)
    setup = {
        "instrument": telescope((10, 18, 30, 50)),
        "schedule": scan(4).repeat(2, every=2 * u.d),
    }
    simulation = field.simulation(star, **setup)
    result = image(simulation.draw(0), interval="scan")
    field.assert_lists(result, (0.4, 0.3, simulation.true_fluxes[0].value))
    assert (result.summary["fit"]["background"], len(result.transients)) == ("steady", 0)
    before, after = result.photometry
    assert before["HARDNESS"] - after["HARDNESS"] > 10 * before["HARDNESS_ERR"]
    for row, true in (before, 1.0), (after, 2.55):
        assert abs(row["FLUX"].value - true) < 4.5 * row["FLUX_ERR"].value + 0.01 * true
        assert row["FLUX_E2"] < row["UPPER_LIMIT_E2"] < row["FLUX_E2"] + 2 * row["FLUX_ERR_E2"]


@pytest.mark.parametrize("is_known", [True, False])
def test_entries_that_are_off_neither_hide_a_source_nor_take_its_name(field, is_known):
    angles = np.arange(12) * 2.4
    lon, lat = np.linspace(0.15, 0.5, 12) * [np.cos(angles), np.sin(angles)] + [[1.2], [0.7]]
    catalog = Table({"NAME": [f"off {k}" for k in range(12)], "GLON": lon, "GLAT": lat})
    if is_known:
        catalog.add_row(("on", 1.2, 0.7))
    result = image(field.simulation((1.2, 0.7, 0.006)).draw(0), catalog=catalog)
    field.assert_lists(result, (1.2, 0.7, 0.006))
    (found,), detected = result.sources, result.photometry[result.photometry["DETECTED"]]
    assert found["NAME"].startswith("on" if is_known else "J")
    assert list(detected["NAME"]) == ["on"] * is_known
    for name in ("FLUX", "FLUX_ERR", "RATE"):
        assert u.allclose(detected[name], found[name])


def test_a_burst_that_is_seen_again_is_one_event(field):
    burst = sim.Burst(start=130 * u.s, decay=40 * u.s, factor=2e7)
    schedule = scan()
    place = schedule.pointing[44].directional_offset_by(0 * u.deg, 0.3 * u.deg)
    star = sim.PointSource("burst", place, 1e-6 * PHOTON_FLUX, variability=burst)
    result = image(field.simulation(star, instrument=telescope(), schedule=schedule).draw(0))
    (event,) = result.transients
    assert not len(result.sources)
    assert event["TSTOP"] - event["TSTART"] > 3 * burst.decay
    assert place.separation(SkyCoord(event["RA"], event["DEC"])) < 4.5 * event["POS_ERR"]


@pytest.mark.filterwarnings("ignore:.*leakage is followed")
def test_a_source_behind_the_slats_is_fitted_and_listed_only_if_it_is_known(field):
    slats = {"height": "100 mm", "pitch": ["7 mm", "3 mm"], "thickness": "0.05 mm", "material": "W"}
    instrument = telescope((60, 200), (NAI, NAI), slats=slats)
    schedule = sim.Schedule.raster(
        CENTER, size=6 * u.deg, step=1 * u.deg, rolls=2, duration=1 * u.d
    )
    sky = (0.5, 0.5, 0.005), (25, 1, 0.1)
    observation = field.simulation(*sky, instrument=instrument, schedule=schedule).draw(0)
    result = image(observation)
    field.assert_lists(result, sky[0])
    assert result.summary["fit"]["good"]
    assert any("leaks through the slats" in each for each in result.warnings)
    field.assert_lists(image(observation, catalog=field.at(25, 1)), *sky)


def test_the_beam_of_a_grid_is_that_of_its_fringes(field):
    alpha, beta = np.linspace(-4, 4, 321), np.linspace(-4, 4, 9)
    fringes = np.abs(2 * ((alpha / 0.8 + 0.25) % 1) - 1) / 2
    table = np.outer(1 - np.abs(beta) / 4, (1 - np.abs(alpha) / 4) * fringes)
    response = sim.ResponseTable(alpha * u.deg, beta * u.deg, table)
    grid = sim.Detector("A", "300 cm2", response=response, background="0.05 1/(cm2 s)")
    turning = sim.Schedule.rotation(CENTER, period=600 * u.s, duration=600 * u.s, bin_time=1 * u.s)
    sky = (1.2, 0.7, 3), (-0.5, 1.5, 0.6)
    observation = field.simulation(*sky, instrument=sim.Instrument([grid]), schedule=turning).draw(
        0
    )
    assert np.degrees(observation.response.narrowest) == pytest.approx(0.4, rel=0.15)
    field.assert_lists(image(observation), *sky)


@pytest.mark.parametrize("fold", [None, 2 * u.d])
def test_the_orbit_s_background_is_no_source(fold):
    wide = sim.Detector("A", "200 cm2", ["20 deg", "8 deg"], background="0.05 1/(cm2 s)")
    instrument = sim.Instrument([wide, replace(wide, name="B", orientation=60 * u.deg)])
    times = {"duration": 2 * u.d if fold is None else 20 * u.d, "bin_time": 60 * u.s, "fold": fold}
    schedule = sim.Schedule.survey(
        "2030-01-01", mode="zenith", orbit=sim.Orbit(inclination=50 * u.deg), **times
    )
    result = image(sim.simulate(instrument, schedule, sim.Sky([]), seed=0))
    assert len(result.sources) + len(result.extended) + len(result.transients) == 0
    assert result.summary["fit"]["good"]
    assert "spline" not in result.summary["fit"]["background"]


def test_each_passage_through_the_anomaly_has_its_own_dose(field):
    own = {"half_life": "25 min", "rate": "0.01 1/(cm2 s)"}
    instrument = telescope(crystals=(NAI,), fwhm=["2 deg", "2 deg"], activation=own)
    plan = sim.Schedule.raster(field.at(30, 0), size=6 * u.deg, step=0.6 * u.deg, duration=16 * u.h)
    flown = plan.in_orbit(sim.Orbit(half_lives=instrument.half_lives))
    result = image(
        field.simulation((30.4, 0.3, 0.1), instrument=instrument, schedule=flown).draw(0)
    )
    field.assert_lists(result, (30.4, 0.3, 0.1))
    assert "dose" in result.summary["fit"]["background"]
    assert result.summary["fit"]["good"]


def test_random_scenes_are_listed_rightly():
    """One in twenty may be faulty, so three of four would be that once in 2,000 draws."""
    faults = [faults_in(seed, ["slats", "scan", "orbit", "RedNoise", "burst"]) for seed in range(4)]
    assert sum(map(bool, faults)) < 3, faults
