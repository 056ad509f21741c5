"""Traced photons against closed forms, and against the tables made from tracing."""

from dataclasses import replace

import astropy.units as u
import numba
import numpy as np
import pytest
from scipy import stats

from telescope_sim import (
    Band,
    Detector,
    InputError,
    Instrument,
    Layer,
    ResponseTable,
    Slats,
    trace_photons,
)
from telescope_sim.instrument.materials import attenuation
from telescope_sim.instrument.tracing_kernels import _path_in_slats

PHOTONS = 40_000
ALPHA, BETA = np.meshgrid(np.linspace(-7, 7, 9), np.linspace(-1.3, 1.3, 7)) * u.deg
COSINE = 1 / np.sqrt(1 + np.tan(ALPHA) ** 2 + np.tan(BETA) ** 2).value


def behind(thickness, **more):
    return Detector("A", "1 cm2", slats=Slats("300 mm", ["30 mm", "6 mm"], thickness, **more))


def assert_within_counting_error(area, expected, cosine=COSINE):
    """Compare effective areas of a detector of 1 cm2, whose photons are binomial."""
    counts, chance = np.rint(area.value / cosine * PHOTONS), expected / cosine
    assert not counts[chance == 0].any()
    counts, chance = counts[chance > 0], chance[chance > 0]
    uncertain = chance < 1
    variance = PHOTONS * chance * (1 - chance)
    chi2 = np.sum((counts - PHOTONS * chance)[uncertain] ** 2 / variance[uncertain])
    assert 1e-3 < stats.chi2.sf(chi2, uncertain.sum()) < 1 - 1e-3


def test_thin_opaque_slats_give_the_analytic_response():
    detector = behind("0 mm")
    aperture = Instrument(detector).channels[0].aperture
    expected = aperture.transmission(ALPHA.to_value(u.rad), BETA.to_value(u.rad))
    assert_within_counting_error(trace_photons(detector, ALPHA, BETA, photons=PHOTONS), expected)


def test_thick_opaque_slats_give_the_closed_form():
    def lit(angle, pitch):
        return np.maximum(pitch - 1.5 - 300 * np.abs(np.tan(angle).value), 0) / pitch

    detector, expected = behind("1.5 mm"), lit(ALPHA, 30) * lit(BETA, 6) * COSINE
    assert_within_counting_error(trace_photons(detector, ALPHA, BETA, photons=PHOTONS), expected)
    (channel,) = Instrument(detector).channels
    modelled = channel.aperture.transmission(ALPHA.to_value(u.rad), BETA.to_value(u.rad))
    np.testing.assert_allclose(channel.effective_area * modelled, expected, atol=1e-12)


def test_paths_in_slats_match_small_steps_along_the_ray():
    # An inlined function has no entry point for Python.
    path_in_slats = numba.njit(lambda *arguments: _path_in_slats(*arguments))
    rng, depth = np.random.default_rng(0), (np.arange(100_000) + 0.5) / 10_000
    for x, y, slope_x, slope_y in rng.random((30, 4)) * [3, 1, 1.5, 0.4]:
        inside = ((x + slope_x * depth) % 3 < 0.3) | ((y + slope_y * depth) % 1 < 0.3)
        expected = 10 * inside.mean() * np.sqrt(1 + slope_x**2 + slope_y**2)
        path = path_in_slats((10.0, 3.0, 1.0, 0.3), x, y, slope_x, slope_y)
        assert path == pytest.approx(expected, abs=2e-3)


def test_window_and_crystal_follow_the_attenuation_law():
    layers = {"crystal": Layer("NaI", "0.1 mm"), "window": Layer("Al", "1 mm"), "efficiency": 1}
    detector, axis = replace(behind("0 mm"), **layers), np.zeros(20) * u.deg
    for energy in [33, 33.3] * u.keV:
        area = trace_photons(detector, axis, axis, energy=energy, photons=PHOTONS)
        assert_within_counting_error(area, np.full(20, detector.efficiency_at(energy)), cosine=1)


def test_a_ray_that_crosses_whole_cells_is_dimmed_by_one_slat_for_each():
    detector, beta = behind("0.1 mm", material="Ta"), np.full(20, np.arctan(2 * 6 / 300))
    mu = attenuation("Ta", None, np.array([300.0]))[0]
    between, along = np.exp(-mu * 2 * 0.01 / np.sin(beta)), np.exp(-mu * 30 / np.cos(beta))
    expected = (between * 29.9 + along * 0.1) / 30 * np.cos(beta)
    area = trace_photons(detector, 0, beta * u.rad, energy=300 * u.keV, photons=PHOTONS)
    assert_within_counting_error(area, expected, np.cos(beta))


@pytest.mark.filterwarnings("ignore:.*leakage is followed")
def test_transparent_slats_reach_the_forward_model_as_a_table():
    detector = behind("0.1 mm", material="Ta")
    bands = Band("soft", [20, 21] * u.keV), Band("hard", [299.9, 300.1] * u.keV)
    soft, hard = Instrument(detector, bands=bands).channels
    angles = ALPHA.to_value(u.rad), BETA.to_value(u.rad)

    traced = trace_photons(detector, ALPHA, BETA, energy=300 * u.keV, photons=PHOTONS).value
    opaque = Instrument(behind("0.1 mm")).channels[0].aperture.transmission(*angles)

    assert (traced - opaque).max() > 0.2
    counting_error = 0.5 / np.sqrt(PHOTONS)
    modelled = hard.effective_area * hard.aperture.transmission(*angles)
    np.testing.assert_allclose(modelled, traced, atol=4 * counting_error)
    np.testing.assert_allclose(soft.aperture.transmission(*angles), opaque, atol=1e-3)


@pytest.mark.parametrize("shape", ["round", "hexagonal"])
def test_tubes_give_the_overlap_of_their_ends(shape):
    detector = Detector("A", "1 cm2", "1.2 deg", shape=shape)
    (channel,) = Instrument(detector).channels
    alpha, beta = ALPHA / 5, BETA
    traced = trace_photons(detector, alpha, beta, photons=PHOTONS).value
    modelled = channel.aperture.transmission(alpha.to_value(u.rad), beta.to_value(u.rad))
    np.testing.assert_allclose(modelled, traced, atol=4 * 0.5 / np.sqrt(PHOTONS))
    assert channel.aperture.transmission(np.radians(0.6), 0) == pytest.approx(0.5, abs=1e-3)

    # A narrow tube sees the solid angle of one end from the other. Circles half overlap at a
    # shift of 0.40397 diameters, and hexagons at 2 - sqrt(2.5) of their width.
    section, half = {"round": (np.pi / 4, 0.40397), "hexagonal": (0.75**0.5, 2 - 2.5**0.5)}[shape]
    assert channel.solid_angle == pytest.approx(section * (np.radians(0.6) / half) ** 2, rel=2e-3)
    assert Detector.from_dict(detector.to_dict()) == detector


def test_tracing_needs_slats_and_an_energy():
    with pytest.raises(InputError, match="no slats"):
        trace_photons(Instrument.load("li-wu").detectors[0], ALPHA, BETA)
    with pytest.raises(InputError, match="depends on energy"):
        trace_photons(behind("0.1 mm", material="Ta"), ALPHA, BETA)


def test_tubes_with_a_table_have_its_width_along_u_and_can_be_copied():
    angles = [-2, 0, 2] * u.deg
    table = ResponseTable(angles, 1.5 * angles, np.outer([0, 1, 0], [0, 1, 0]))
    detector = Detector("A", "10 cm2", shape="hexagonal", response=table)
    assert u.allclose(detector.fwhm, [2, 2] * u.deg)
    assert u.allclose(replace(detector, name="B").fwhm, detector.fwhm)
