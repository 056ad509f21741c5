"""What passes slats and shield far from the axis, and what the parts weigh."""

from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest

from telescope_sim import Band, Detector, InputError, Instrument, Layer, Slats, trace_photons
from telescope_sim.instrument.mass import masses
from telescope_sim.instrument.materials import attenuation
from telescope_sim.sources.spectra import PowerLaw

BARE = Detector("A", "100 cm2", slats=Slats("100 mm", ["10 mm", "2 mm"], "0.1 mm", material="W"))
SHIELDED = replace(BARE, shield=Layer("W", "1 mm"), crystal=Layer("CZT", "5 mm"))
each_module = pytest.mark.parametrize("detector", [BARE, SHIELDED], ids=["bare", "shielded"])


def at(detector, energy):
    return Instrument(
        detector, bands=Band("line", [energy - 0.01, energy + 0.01] * u.keV)
    ).channels[0]


def test_far_along_the_wide_side_the_slats_act_as_one_sheet():
    # A ray meets h tan(alpha) / p slats, each for t / sin(alpha): in all h t / (p cos(alpha)).
    alpha = np.arctan(np.array([4, 7, 12]) / 10)
    depth = attenuation("W", None, np.array([160.0])) * 0.1 / np.cos(alpha)
    modelled = at(BARE, 160).aperture.transmission(alpha, 0)
    np.testing.assert_allclose(modelled, np.exp(-depth) * np.cos(alpha) / 0.99, rtol=0.01)


@each_module
def test_the_response_is_that_of_traced_photons(detector):
    alpha, beta = [3, 8, 20, 20, 45, 60, 0, 30] * u.deg, [0.5, 0.3, 0, 1, 0, 0, 40, 30] * u.deg
    channel = at(detector, 160)
    traced = trace_photons(detector, alpha, beta, energy=160 * u.keV, photons=200_000).value
    modelled = channel.aperture.transmission(alpha.to_value(u.rad), beta.to_value(u.rad))
    np.testing.assert_allclose(modelled, traced / channel.effective_area, atol=4e-3)


@each_module
def test_an_even_sky_gives_the_counts_of_photons_traced_from_all_over_it(detector):
    # Cells even in asinh(slope / FWHM) are fine along the ridges, and reach to 88 deg.
    fwhm = np.tan(detector.fwhm).value
    steps = np.arcsinh(30 / fwhm) / [60, 80]
    p, q = np.meshgrid((np.arange(60) + 0.5) * steps[0], (np.arange(80) + 0.5) * steps[1])
    x, y = fwhm[0] * np.sinh(p), fwhm[1] * np.sinh(q)
    cells = 4 * np.prod(fwhm * steps) * np.cosh(p) * np.cosh(q) / (1 + x**2 + y**2) ** 1.5
    angles = np.arctan([x, y]) * u.rad
    traced = trace_photons(detector, *angles, energy=160 * u.keV, photons=1500).value
    counted = at(detector, 160).diffuse_rate(PowerLaw(0)) / 0.02
    # Few photons pass the shield, so their count is good to about 2%.
    assert counted == pytest.approx((traced * cells).sum(), rel=0.06 if detector.shield else 0.02)
    assert counted > 1.5 * at(detector, 30).diffuse_rate(PowerLaw(0)) / 0.02


def test_leakage_beyond_the_table_is_named():
    foil = Detector(
        "A", "1 cm2", slats=Slats("100 mm", ["10 mm", "10 mm"], "0.01 mm", material="Al")
    )
    with pytest.warns(UserWarning, match=r"followed to 76 deg along u.*up to 2\d\.\d%"):
        solid_angle = at(foil, 160).solid_angle_by_energy[0]
    # Next to nothing is stopped, so an even sky lights it as it does a bare plate.
    assert solid_angle == pytest.approx(np.pi, rel=0.03)


def test_the_masses_are_volumes_times_densities():
    detector = replace(SHIELDED, window=Layer("Be", "1 mm"))
    grams = {name: mass.to_value(u.g) for name, mass in masses(detector).items()}
    slats = (10 + 50) * 10 * 0.01 * 10 - 500 * 0.01**2 * 10  # sheets, less their crossings
    expected = [slats * 19.3, 50 * 5.78, 10 * 1.85, (10.2**2 - 100) * 10.5 * 19.3]
    np.testing.assert_allclose(list(grams.values()), expected, rtol=0.005)
    pair = Instrument([detector, replace(detector, name="B")], bands=Band("b", [20, 50] * u.keV))
    assert pair.mass.to_value(u.g) == pytest.approx(2 * sum(grams.values()))


def test_a_shield_needs_slats_that_leak():
    with pytest.raises(InputError, match="a shield needs 'slats' with a material"):
        Detector("A", "1 cm2", ["1 deg", "1 deg"], shield=Layer("W", "1 mm"))
