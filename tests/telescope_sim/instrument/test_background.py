"""Backgrounds that follow from a design: the cosmic one, a glow, and a table against energy."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from scipy.integrate import quad

import telescope_sim as sim
from telescope_sim.instrument.compounds import load_xraydb
from telescope_sim.sources.cosmic import COSMIC_BACKGROUND

EDGES = [(20, 40), (40, 120), (120, 200)]
BANDS = [sim.Band(f"from {low}", [low, high] * u.keV) for low, high in EDGES]
STARE = sim.Schedule(0 * u.s, 1000 * u.s, SkyCoord(10, 20, unit="deg"))
FILE = """
[[band]]
name = "all"
energy = ["20 keV", "200 keV"]
[[detector]]
name = "A"
area = "100 cm2"
fwhm = ["4 deg", "1 deg"]
crystal = { material = "CZT", thickness = "5 mm" }
background = { file = "rates.csv" }
"""


def counts(sky, bands=BANDS):
    detector = sim.Detector("A", "100 cm2", ["4 deg", "1 deg"])
    return sim.Simulation(sim.Instrument(detector, bands=bands), STARE, sky).expected


def test_aperture_counts_are_area_times_solid_angle_times_spectrum():
    # An independent measurement: the fit of Ajello et al. (2008) lies about a tenth above.
    later = quad(lambda e: 0.1015 / ((e / 30) ** 1.32 + (e / 30) ** 2.88), 20, 200)[0]
    photons = np.array([COSMIC_BACKGROUND.photon_integral(band) for band in EDGES])
    assert 1.0 < later / photons.sum() < 1.15
    soft = quad(lambda e: 7.877 * e**-1.29 * np.exp(-e / 41.13), 20, 40)[0]
    assert photons[0] == pytest.approx(soft, rel=1e-5)
    expected = 100 * 1000 * np.radians(4) * np.radians(1) * photons
    np.testing.assert_allclose(counts(sim.Sky(cosmic_background=True)), expected, rtol=0.003)


def test_a_glow_is_shared_among_the_bands_by_its_spectrum():
    sky = sim.Sky(diffuse="2 1/(cm2 s sr)", diffuse_spectrum=sim.PowerLaw(0))
    expected = 2 * 100 * 1000 * np.radians(4) * np.radians(1) * np.array([20, 80, 80]) / 180
    np.testing.assert_allclose(counts(sky), expected, rtol=0.003)


def test_the_cosmic_background_needs_energies():
    with pytest.raises(sim.InputError, match=r"give the instrument a \[\[band"):
        counts(sim.Sky(cosmic_background=True), bands=[])


@pytest.mark.parametrize(("unit", "depth"), [("counts/cm2/s/keV", 1), ("counts/cm3/s/keV", 0.5)])
def test_a_table_is_integrated_over_the_band(tmp_path, unit, depth):
    (tmp_path / "rates.csv").write_text(f"ENERGY,RATE [{unit}]\n10,1e-3\n1000,1e-5\n")
    (tmp_path / "one.toml").write_text(FILE)
    instrument = sim.Instrument.load(tmp_path / "one.toml")
    assert instrument.channels[0].background == pytest.approx(depth * 0.01 * np.log(10), rel=1e-5)
    assert sim.Instrument.from_dict(instrument.to_dict()) == instrument


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ENERGY,RATE\n10,1\n300,1", "RATE has no unit; in its heading or as 'unit'"),
        ("ENERGY,RATE [counts/s/keV]\n10,1\n300,1", "RATE is in"),
        ("ENERGY,RATE [1/(cm2 s keV)]\n30,1\n300,1", "given from 30 to 300 keV.*extend the table"),
        ("ENERGY,RATE [1/(cm2 s keV)]\n10,1\n300,-1", "rates.csv.*negative"),
    ],
)
def test_a_table_that_cannot_serve_is_refused(tmp_path, text, message):
    (tmp_path / "rates.csv").write_text(text)
    (tmp_path / "one.toml").write_text(FILE)
    with pytest.raises(sim.InputError, match=message):
        sim.Instrument.load(tmp_path / "one.toml")


def test_a_unit_may_be_given_beside_the_table(tmp_path):
    (path := tmp_path / "rates.csv").write_text("ENERGY,RATE\n10,1\n300,1")
    rate = sim.BackgroundSpectrum.read(path, unit="1/(m2 s keV)").rate
    assert u.allclose(rate, 1e-4 / (u.cm**2 * u.s * u.keV))
    with pytest.raises(sim.InputError, match="the unit 'odd' is not understood"):
        sim.BackgroundSpectrum.read(path, unit="odd")


def test_interstellar_absorption_is_that_of_the_elements():
    # Solar abundances, as logarithms on the scale where hydrogen has 12.
    gas = {"H": 12, "He": 11, "C": 8.65, "N": 7.96, "O": 8.87, "Ne": 8.14, "Mg": 7.6}
    gas |= {"Al": 6.49, "Si": 7.57, "S": 7.28, "Ar": 6.58, "Ca": 6.35, "Fe": 7.52, "Ni": 6.26}
    xraydb, edges = load_xraydb(), np.linspace(1, 6, 6)
    ev = 1e3 * (edges[:-1] + 0.5)
    per_atom = sum(
        10 ** (log - 12) * xraydb.mu_elam(name, ev, "photo") * xraydb.atomic_mass(name) / 6.022e23
        for name, log in gas.items()
    )
    passed = sim.AbsorbedPowerLaw(2, "1e22 cm-2").photons(edges) / sim.PowerLaw(2).photons(edges)
    np.testing.assert_allclose(-np.log(passed), 1e22 * per_atom, rtol=0.08)
