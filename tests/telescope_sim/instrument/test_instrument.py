"""Instrument files, presets, collimators and efficiencies."""

import re
from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
import xraydb
from scipy.integrate import quad
from scipy.special import ndtr

from telescope_sim import (
    Band,
    Detector,
    EnergyResolution,
    InputError,
    Instrument,
    Layer,
    PowerLaw,
    ResponseTable,
    Slats,
)
from telescope_sim.instrument.detector import module_of
from telescope_sim.transport.deposits import first_in_crystal

MINIMAL = '[[detector]]\nname = "A"\narea = "700 cm2"\nfwhm = ["5 deg", "0.5 deg"]\n'
PLAIN = Detector("A", "100 cm2", ["5 deg", "0.5 deg"])


@pytest.fixture
def load(tmp_path):
    def load(text):
        (tmp_path / "mine.toml").write_text(text)
        return Instrument.load(tmp_path / "mine.toml")

    return load


def test_the_papers_telescope():
    first, second = Instrument.load("li-wu").detectors
    assert (first.name, second.name) == ("A", "B")
    assert list(first.fwhm.value) == list(second.fwhm.value[::-1]) == [5, 0.5]
    assert first.area == second.area == 700 * u.cm**2
    assert first.background == second.background == 0.089 / u.cm**2 / u.s


def test_without_further_keys_a_detector_is_ideal(load):
    (channel,) = load(MINIMAL).channels
    assert (channel.effective_area, channel.background, channel.aperture.table) == (700, 0, None)


def test_units_are_converted_however_they_are_spelled(load):
    text = MINIMAL.replace("700 cm2", "0.07 m^2").replace("0.5 deg", "30 arcmin")
    (detector,) = load(text + 'background = "0.089 counts/cm2/s"\norientation = 0').detectors
    assert [detector.area.value, detector.fwhm.value[1]] == pytest.approx([700, 0.5])
    assert detector.background.value == 0.089


def test_every_key_survives_a_file(tmp_path):
    table = ResponseTable([-1, 0, 2] * u.deg, [-3, 0, 3] * u.deg, np.outer([0, 1, 0], [0, 1, 0.1]))
    physical = Detector(
        "é $x$",
        1 / 3 * u.m**2,
        background=[0.1, 1e-7] / u.cm**2 / u.s,
        slats=Slats("300 mm", ["30 mm", "6 mm"], "0.15 mm", material="Ta", density="16 g/cm3"),
        correction=[1e-3, 0, 0.1, 0.9],
        misalignment=[1, 2, -3] * u.arcmin,
        open_fraction=0.9,
        efficiency={"energy": [1, 9] * u.keV, "value": [0.2, 0.8]},
        crystal=Layer("NaI", "3.5 mm"),
        window=Layer("Be", "1 mm"),
        resolution=EnergyResolution("9 keV", "60 keV"),
        dead_time="4 us",
    )
    others = Detector("t", "1 cm2", response=table, bands=["b"]), Detector("d", "1 cm2", blind=True)
    bands = Band("a", [20, 50] * u.keV), Band("b", [50, 99] * u.keV)
    instrument = Instrument([physical, *others], name="all", description="Everything", bands=bands)

    instrument.write(tmp_path / "all.toml")
    loaded = Instrument.load(tmp_path / "all.toml")

    assert loaded == instrument != replace(instrument, detectors=others)
    assert u.isclose(loaded.detectors[0].area, physical.area, rtol=1e-14)
    assert np.array_equal(loaded.detectors[1].response.transmission, table.transmission)
    with pytest.raises(InputError, match="exists"):
        instrument.write(tmp_path / "all.toml")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('name = "bare"', "at least one"),
        (MINIMAL.replace("[[detector]]", "[[detectors]]"), "did you mean 'detector'"),
        (MINIMAL + 'backgrund = "1 1/(cm2 s)"', "detector 'A': .*did you mean 'background'"),
        (MINIMAL.replace('"700 cm2"', "700"), "area needs a unit"),
        (MINIMAL.replace("700 cm2", "700 cm"), "area needs a unit"),
        (MINIMAL.replace("700 cm2", "-7 cm2"), "area must be above 0"),
        (MINIMAL.replace('area = "700 cm2"', ""), "'area' is missing"),
        (MINIMAL.replace(', "0.5 deg"', ""), "fwhm must be a list of 2"),
        (MINIMAL.replace('"5 deg"', '"90 deg"'), "fwhm must be below 90"),
        (MINIMAL * 2, "two detectors are named 'A'"),
        (MINIMAL + 'blind = "no"', "true or false"),
        (MINIMAL + "blind = true", "all detectors are blind"),
        (MINIMAL + "efficiency = 80", "efficiency must be at most 1"),
        (MINIMAL + "efficiency = true", "efficiency must be a plain number"),
        (MINIMAL + 'crystal = "NaI"', "crystal: must be a table"),
        (MINIMAL + 'crystal = { material = "NaI", thickness = "1 mm" }', r"needs a \[\[band"),
        (MINIMAL + 'slats = { height = "1 m", pitch = ["1 cm", "1 cm"] }', "leave 'fwhm' out"),
        (MINIMAL + 'background = ["1 1/(cm2 s)", "1 1/(cm2 s)"]', "one for each band"),
        (MINIMAL + 'bands = ["soft"]', "unknown band 'soft'"),
        ("version = 2\n" + MINIMAL, "newer slatscope"),
        ("detector = 3", "must be a table"),
    ],
)
def test_faults_name_the_file_and_the_key(load, text, message):
    with pytest.raises(InputError, match=rf"mine\.toml: .*{message}"):
        load(text)


def test_a_mistyped_preset_gets_a_suggestion():
    with pytest.raises(InputError, match="did you mean 'li-wu'"):
        Instrument.load("liwu")


def test_one_detectors_bands_must_not_overlap():
    with pytest.raises(InputError, match="must not overlap"):
        Instrument(PLAIN, bands=[Band("a", [1, 3] * u.keV), Band("b", [2, 4] * u.keV)])


def test_dimensions_give_widths_and_open_area():
    detector = Detector("A", "100 cm2", slats=Slats("10 mm", ["11 mm", "2 mm"], "1 mm"))
    assert detector.fwhm.value == pytest.approx([45, np.degrees(np.arctan(0.1))])
    assert detector.open_area.value == pytest.approx(100 * 10 / 11 * 1 / 2)


def test_a_measured_response_is_read_beside_the_instrument_file(load, tmp_path):
    def shape(alpha, beta):
        return np.exp(-((alpha - 0.2) ** 2) / 2 - beta**2 / 0.18)

    nodes = [(a, b) for a in np.linspace(-4, 5, 91) for b in np.linspace(1.2, -1.2, 61)]
    rows = "".join(f"{a},{b},{shape(a, b)}\n" for a, b in nodes)
    (tmp_path / "beam.csv").write_text("alpha,beta,transmission\n" + rows)
    (channel,) = load('[[detector]]\nname = "A"\narea = "1 cm2"\nresponse = "beam.csv"').channels

    alpha, beta = np.random.default_rng(0).uniform(-1, 1, (2, 99)) * [[6], [0.6]]
    measured = channel.aperture.transmission(np.radians(alpha), np.radians(beta))
    # Linear interpolation errs by up to step^2 / (8 sigma^2) on each axis.
    np.testing.assert_allclose(measured, shape(alpha, beta), atol=0.004)
    assert channel.detector.fwhm.value == pytest.approx([2.355, 0.3 * 2.355], rel=2e-3)


def test_the_correction_multiplies_the_ideal_response():
    corrected = Instrument(replace(PLAIN, correction=[0.1, -0.01, 0.3, 0.9])).channels[0].aperture
    ideal = Instrument(PLAIN).channels[0].aperture
    a, b = np.random.default_rng(0).uniform(-1.1, 1.1, (2, 99)) * [[5], [0.5]]
    factor, angles = 0.1 * a**2 * b**2 - 0.01 * a**2 + 0.3 * b**2 + 0.9, np.radians([a, b])
    expected = factor * ideal.transmission(*angles)
    np.testing.assert_allclose(corrected.transmission(*angles), expected, atol=1e-4)


def test_a_very_wide_collimator_sees_half_the_sky_foreshortened():
    wide = Instrument(replace(PLAIN, fwhm=[89.9999, 89.9999] * u.deg))
    assert wide.channels[0].solid_angle == pytest.approx(np.pi, rel=1e-3)


def test_sodium_iodide_follows_the_attenuation_law_across_the_k_edge():
    edge = xraydb.xray_edge("I", "K").energy / 1e3
    energy = np.array([20, edge - 0.05, edge + 0.05, 100])
    detector = replace(PLAIN, crystal=Layer("NaI", "0.1 mm"), window=Layer("Be", "1.5 mm"))

    efficiency = detector.efficiency_at(energy * u.keV)

    absorbed = 1 - np.exp(-0.01 * xraydb.material_mu("NaI", 1e3 * energy, density=3.67))
    passed = np.exp(-0.15 * xraydb.material_mu("Be", 1e3 * energy, density=1.848))
    first = first_in_crystal(module_of(detector), energy)
    np.testing.assert_allclose(first, absorbed * passed, rtol=1e-3)
    # Some photons that the crystal scatters leave nothing, and some from the window are added.
    np.testing.assert_allclose(efficiency, first, rtol=0.1)
    assert efficiency[2] > 3 * efficiency[1]


@pytest.mark.parametrize(
    ("material", "message"), [("unobtainium", "unknown material"), ("HgI2", "density")]
)
def test_unknown_materials_are_refused(material, message):
    with pytest.raises(InputError, match=message):
        replace(PLAIN, crystal=Layer(material, "1 mm")).efficiency_at(30 * u.keV)


def test_resolution_moves_photons_across_the_edges_of_a_band():
    detector = replace(PLAIN, resolution=EnergyResolution("12 keV", "60 keV"))
    (channel,) = Instrument(detector, bands=Band("a", [25, 40] * u.keV)).channels

    def recorded(energy):
        sigma = 12 / 2.35482 * np.sqrt(energy / 60)
        return energy**-3.0 * (ndtr((40 - energy) / sigma) - ndtr((25 - energy) / sigma))

    expected = 100 * quad(recorded, 5, 100)[0]
    assert channel.count_rate(PowerLaw(3)) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(("name", "area"), [("hxmt-he", 5103), ("hxmt-me", 952), ("hxmt-le", 336)])
def test_presets_have_the_areas_of_their_units(name, area):
    assert Instrument.load(name).to_table()["AREA"].sum().value == pytest.approx(area, rel=1e-3)


def area_with_table(energy, value, **keys):
    detector = replace(PLAIN, efficiency={"energy": energy * u.keV, "value": value}, **keys)
    return Instrument(detector, bands=Band("a", [20, 40] * u.keV)).channels[0].effective_area


def test_an_efficiency_table_is_not_extrapolated():
    with pytest.raises(InputError, match=r"'A': band 'a': .*10 to 30 keV.* from 20 to 40 keV"):
        area_with_table([10, 30], [0.5, 0.5])
    with pytest.raises(InputError, match="needed from 600 to 600 keV"):
        Instrument.load("heao1-a4").detectors[0].efficiency_at(600 * u.keV)
    assert area_with_table([20, 40], [0.5, 0.5]) == pytest.approx(50)
    below_30 = (20**-1.1 - 30**-1.1) / (20**-1.1 - 40**-1.1)
    assert area_with_table([10, 30, 30.001], [1, 1, 0]) == pytest.approx(100 * below_30, rel=1e-3)


def test_an_efficiency_table_must_hold_the_photons_that_the_resolution_brings_in():
    blurred = {"resolution": EnergyResolution("6 keV", "30 keV")}
    with pytest.raises(InputError, match="add points") as refusal:
        area_with_table([20, 40], [1, 1], **blurred)
    needed = re.search(r"needed from (\S+) to (\S+)", str(refusal.value)).groups()
    found = area_with_table(np.array(needed, float), [1, 1], **blurred)
    assert found == pytest.approx(area_with_table([1, 200], [1, 1], **blurred), rel=1e-3)


def test_the_short_table_that_was_saved_with_heao1_a4_still_gives_its_area():
    preset = Instrument.load("heao1-a4")
    curve = preset.detectors[0].efficiency
    kept = (curve.energy >= 10 * u.keV) & (curve.energy <= 120 * u.keV)
    short = {"energy": curve.energy[kept], "value": curve.value[kept]}
    saved = replace(preset, detectors=replace(preset.detectors[0], efficiency=short))
    area = preset.channels[0].effective_area
    assert saved.channels[0].effective_area == pytest.approx(area, rel=0.005)


@pytest.mark.parametrize(
    ("detectors", "bands", "message"),
    [
        (2049, 0, "2,049 detectors, and the limit is 2,048"),
        (1, 513, "513 bands, and the limit is 512"),
        (9, 512, "4,608 pairs of a detector and a band, and the limit is 4,096"),
    ],
)
def test_too_large_an_instrument_is_refused(load, detectors, bands, message):
    text = "".join(MINIMAL.replace('"A"', f'"{n}"') for n in range(detectors)) + "".join(
        f'[[band]]\nname = "{n}"\nenergy = ["{n + 1} keV", "{n + 2} keV"]\n' for n in range(bands)
    )
    with pytest.raises(InputError, match=rf"mine\.toml: there are {message}; merge"):
        load(text)
