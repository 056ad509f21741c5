"""Forecasts against the Fisher information worked out the plain way, and against scaling laws."""

import json
from dataclasses import replace
from itertools import pairwise

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from scipy.optimize import least_squares

from scenarios import Scenario, forecast
from scenarios.studies.forecasting.fisher import Fisher
from scenarios.studies.forecasting.resolution import least_separation
from telescope_sim import Grid, InputError, PointSource, Sky
from telescope_sim.modulation.geometry import normalized, tangent_axes


@pytest.fixture(scope="module")
def paper():
    return Scenario.load("galactic-center")


@pytest.fixture(scope="module")
def visible(small):
    """Without the source that is too faint for its position to be fitted."""
    return small.with_settings({"sky.source.unseen": None})


def plain_covariance(simulation):
    """Invert J' diag(1 / mean) J, with J from finite differences of whole simulations."""
    sources, step, columns = simulation.sky.sources, 1e-6, []
    for place, source in enumerate(sources):
        changes = [{"flux": source.flux + step * source.flux.unit}] + [
            {"position": source.position.directional_offset_by(angle * u.deg, step * u.deg)}
            for angle in (0, 90)
        ]
        for change in changes:
            sky = Sky([*sources[:place], replace(source, **change), *sources[place + 1 :]])
            columns.append((replace(simulation, sky=sky).expected - simulation.expected) / step)
    background = replace(simulation, sky=Sky()).expected
    columns += [background * (np.arange(len(background)) % 2 == each) for each in (0, 1)]
    design = np.transpose(columns)
    return np.linalg.inv(design.T @ (design / simulation.expected[:, None]))


@pytest.mark.usefixtures("without_kinks")
def test_bounds_are_the_inverse_fisher_matrix(visible):
    variance = plain_covariance(visible.simulation()).diagonal()[:-2].reshape(-1, 3)
    bounds = forecast(visible).sources
    np.testing.assert_allclose(bounds["FLUX_ERR"].value, np.sqrt(variance[:, 0]), rtol=1e-3)
    np.testing.assert_allclose(bounds["POS_RMS"].value, variance[:, 1:].sum(1) ** 0.5, rtol=1e-3)


def test_sensitivity_is_five_errors_of_a_flux_fitted_with_the_background(small):
    expected, observation = forecast(small), small.simulate()
    columns, mean = (
        observation.matrix(expected.grid).to_sparse().toarray(),
        small.simulation().expected,
    )
    for pixel in (0, 17, expected.grid.size // 2):
        design = np.column_stack([columns[:, pixel], np.eye(2)[observation.detector_index]])
        error = np.linalg.inv(design.T @ (design / mean[:, None]))[0, 0] ** 0.5
        assert expected.sensitivity.value.flat[pixel] == pytest.approx(5 * error, rel=1e-5)
    assert (expected.crowded_sensitivity >= expected.sensitivity * (1 - 1e-6)).all()


@pytest.mark.usefixtures("without_kinks")
def test_errors_fall_as_the_root_of_the_time(visible):
    short, long = (
        forecast(visible.with_settings({"schedule.duration": t})) for t in ("1 h", "4 h")
    )
    assert u.allclose(short.sensitivity, 2 * long.sensitivity, rtol=1e-6)
    assert u.allclose(short.sources["POS_ERR"], 2 * long.sources["POS_ERR"], rtol=1e-3)


@pytest.mark.parametrize("latitude", [90, -89.999])
def test_a_pole_is_as_sensitive_as_anywhere(small, latitude):
    blank = small.with_settings({"sky": None, "schedule.rolls": 24})
    polar = blank.with_settings({"schedule.center": {"ra": 0, "dec": latitude}})
    assert u.isclose(forecast(polar).median_sensitivity, forecast(blank).median_sensitivity, 0.02)


@pytest.mark.usefixtures("without_kinks")
def test_two_like_bands_are_as_good_as_one(small):
    def banded(*edges):
        pairs = pairwise(edges)
        bands = [{"name": f"{a}", "energy": [f"{a} keV", f"{b} keV"]} for a, b in pairs]
        return forecast(small.with_settings({"instrument.band": bands, "sky.flux_factor": 0.1}))

    one, two = banded(100, 101), banded(100, 100.5, 101)
    assert u.allclose(one.sensitivity, two.sensitivity, rtol=1e-3)
    assert u.isclose(one.resolution, two.resolution, rtol=1e-3)
    for name in ("FLUX_ERR", "POS_ERR"):
        assert u.allclose(one.sources[name], two.sources[name], rtol=1e-3)


def test_the_best_single_source_misses_a_pair_at_the_resolution_by_five_sigma(small):
    fisher, flux = Fisher.of(small.with_settings({"sky": None}).simulation()), 0.03
    place = small.sky.sources[0].direction
    angle, axes = least_separation(fisher, place[None], flux), np.array(tangent_axes(place))
    response, levels = fisher.observation.response, np.eye(2)[fisher.observation.detector_index]

    def chi_squared(direction):
        half = angle / 2 * np.array([np.sin(direction), np.cos(direction)]) @ axes
        pair = response.project(normalized(np.array([place + half, place - half])), [flux] * 2)

        def residuals(x):
            single = response.project(normalized(place + x[:2] @ axes / 100), x[2])
            return (pair - single - levels @ x[3:]) / np.sqrt(fisher.observation.counts + pair)

        return 2 * least_squares(residuals, [0, 0, 2 * flux, 0, 0], x_scale="jac").cost

    assert min(map(chi_squared, np.radians(range(0, 180, 15)))) == pytest.approx(25, rel=0.15)


@pytest.mark.parametrize(
    ("step", "degenerate"), [(11.25, False), (22.5, False), (45, True), (90, True)]
)
def test_rolls_that_repeat_are_warned_of_whatever_the_sky(paper, step, degenerate):
    scenario = paper.with_settings({"schedule.roll_step": step * u.deg, "sky": None})
    assert any("degenerate" in each for each in forecast(scenario).warnings) == degenerate


def test_what_cannot_be_measured_is_infinite(small):
    twin, behind = small.sky.sources[0], SkyCoord(180, 0, unit="deg")
    sources = [twin, twin, PointSource("behind", behind, twin.flux), small.sky.sources[1]]
    expected = forecast(replace(small.simulation(), sky=Sky(sources)))
    assert list(np.isinf(expected.sources["FLUX_ERR"])) == [True, True, True, False]
    assert "blending" in expected.warnings[0]

    elsewhere = forecast(small, region=Grid.covering(behind, 1 * u.deg, 0.5 * u.deg))
    assert np.isinf(elsewhere.worst_sensitivity)
    assert np.isinf(elsewhere.resolution)
    assert "100% of the region" in elsewhere.warnings[0]


def test_without_background_five_sigma_takes_25_photons(small):
    dark = small.with_settings({"sky": None, "instrument.detector.*.background": 0})
    expected = forecast(dark)
    counts = dark.simulate().matrix(expected.grid).to_sparse().sum(axis=0)
    np.testing.assert_allclose(expected.sensitivity.value.ravel() * counts, 25, rtol=1e-5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"study.trails": 3}, "did you mean 'trials'"),
        ({"study.region": {"size": "2 deg"}}, "region: the key 'center' is missing"),
        ({"study.pair_flux": 3}, "pair_flux needs a unit"),
        ({"study": 3}, "study: must be a table"),
    ],
)
def test_faults_in_the_study_table_are_named(small, changes, message):
    with pytest.raises(InputError, match=message):
        forecast(small.with_settings(changes))


def test_the_command_writes_a_map_that_astropy_reads(slatscope, small, small_file, tmp_path):
    region = (
        'study.region={center = {ra = 1, dec = 9}, size = ["2 deg", "1 deg"], pixel = "0.25 deg"}'
    )
    arguments = "forecast", small_file, "--set", region, "--out", "f"
    assert "$faint_" in slatscope(*arguments).out
    image, header = fits.getdata(tmp_path / "f/sensitivity.fits", header=True)
    assert image.shape == (5, 9)
    assert WCS(header).pixel_to_world(4, 2).separation(SkyCoord(1, 9, unit="deg")).deg < 1e-9
    assert (
        json.loads((tmp_path / "f/forecast.json").read_text())["worst_sensitivity"] == image.max()
    )
    assert "--overwrite" in slatscope(*arguments).err
