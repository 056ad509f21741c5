"""What a detector records of the energy in its crystal: threshold, resolution and presets."""

import os
from dataclasses import replace
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from scipy.special import ndtr

from telescope_sim import (
    Backing,
    Band,
    Detector,
    EnergyResolution,
    InputError,
    Instrument,
    Layer,
    PowerLaw,
    SpectralResponse,
    TabulatedSpectrum,
    trace_photons,
)
from telescope_sim.instrument.detector import area_between
from telescope_sim.instrument.resolution import FWHM_PER_SIGMA, energies_reaching
from telescope_sim.instrument.spectral import recorded_area

SAMPLES = Path(os.environ.get("SLATSCOPE_SAMPLES") or "samples")
IDEAL = Detector("A", "100 cm2", ["2 deg", "2 deg"], background="1 1/(cm2 s)")
NAI = replace(IDEAL, crystal=Layer("NaI", "3.5 mm"), window=Layer("Be", "1.5 mm"))


def channels(detector, *edges):
    bands = [Band(str(n), pair * u.keV) for n, pair in enumerate(edges)]
    return Instrument(detector, bands=bands).channels


def test_a_line_is_counted_in_lower_bands_too_and_in_all_as_often_as_it_is_traced():
    line = TabulatedSpectrum([298, 300, 302] * u.keV, [0, 0.5, 0])
    blurred = replace(NAI, resolution=EnergyResolution("9 keV", "60 keV"), threshold="10 keV")
    low, high = (each.count_rate(line) for each in channels(blurred, [5, 200], [200, 400]))
    traced = trace_photons(blurred, 0, 0, energy=300 * u.keV, photons=10**6).value
    assert low > 0.5 * high
    assert low + high == pytest.approx(traced, rel=0.01)
    assert blurred.efficiency_at(300 * u.keV) == pytest.approx(traced / 100, rel=0.01)


def test_the_threshold_cuts_the_recorded_energy_and_the_background():
    cut = replace(IDEAL, resolution=EnergyResolution("6 keV", "30 keV"), threshold="30 keV")
    energy = np.array([27.0, 30, 33])
    passing = ndtr((energy - 30) / (6 / FWHM_PER_SIGMA * np.sqrt(energy / 30)))
    np.testing.assert_allclose(cut.efficiency_at(energy * u.keV), passing)
    below, across, above = channels(cut, [10, 20], [20, 40], [40, 70])
    assert (below.effective_area, below.aperture) == (0, None)
    assert [each.background for each in (below, across, above)] == [0, 0.25, 0.75]


def test_a_threshold_above_the_escape_peak_loses_those_events():
    kept, lost = (
        replace(NAI, threshold=each * u.keV).efficiency_at(40 * u.keV) for each in (5, 15)
    )
    escapes = area_between(NAI, np.array([5.0, 15]), np.array([40.0]))[0, 0] / 100
    assert kept - lost == pytest.approx(escapes, rel=1e-3)
    assert escapes > 0.15


def test_a_table_of_resolutions_is_a_power_law_between_its_points_and_a_root_beyond():
    table = EnergyResolution([2, 8] * u.keV, [10, 40] * u.keV)
    widths = FWHM_PER_SIGMA * table.sigma(np.array([2.5, 10, 20, 40, 160]))
    np.testing.assert_allclose(widths, [1, 2, 4, 8, 16])
    low, high = energies_reaching(table, (15, 20), 3)
    sigmas = table.sigma(np.array([low, high]))
    np.testing.assert_allclose([low + 3 * sigmas[0], high - 3 * sigmas[1]], [15, 20], rtol=1e-5)
    detector = replace(NAI, resolution=table, backing=Backing("CsI", "4 cm", veto="9 keV"))
    assert Detector.from_dict(detector.to_dict()) == detector


def test_a_thin_crystal_behind_a_wide_field_stops_slanting_photons_better():
    wide = replace(IDEAL, fwhm=[60, 60] * u.deg, crystal=Layer("NaI", "1 mm"))
    (channel,) = channels(wide, [195, 205])
    wide, alpha = replace(wide, threshold="195 keV"), [0, 40] * u.deg
    on, off = trace_photons(wide, alpha, 0, energy=200 * u.keV, photons=2 * 10**6).value
    modelled = channel.aperture.transmission(np.radians(40), 0)
    assert modelled == pytest.approx(off / on, rel=0.04)
    assert modelled > 1.2 * channels(replace(wide, crystal=None), [195, 205])[
        0
    ].aperture.transmission(np.radians(40), 0)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"backing": {"material": "CsI", "thickness": "4 cm"}}, "a backing needs a 'crystal'"),
        ({"threshold": "5 mm"}, "threshold"),
        ({"resolution": {"fwhm": ["1 keV", "2 keV"], "energy": "9 keV"}}, "resolution: fwhm"),
        ({"resolution": {"fwhm": ["1 keV"] * 2, "energy": ["9 keV", "8 keV"]}}, "increasing"),
        ({"resolution": {"fwhm": "9 keV", "energy": "8 keV"}}, "below the energy"),
    ],
)
def test_impossible_keys_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        replace(IDEAL, **keys)


def test_a_band_may_reach_the_end_of_the_atomic_data_but_not_pass_it():
    blurred = replace(NAI, resolution=EnergyResolution("9 keV", "60 keV"))
    assert channels(blurred, [1, 800])[0].effective_area > 0
    with pytest.raises(InputError, match=r"'A': band '0': .*800 keV, not at 900"):
        _ = channels(blurred, [100, 900])[0].effective_area


@pytest.mark.parametrize(
    ("name", "kinds", "edges"),
    [
        ("HE", ("narrow", "wide"), [20, 25, 27, 30, 35, 40, 50, 60, 80, 100, 140, 200, 250]),
        ("ME", ("narrow",), [5, 8, 9, 10, 12, 15, 18, 21, 23, 25, 30, 35, 40]),
    ],
)
@pytest.mark.parametrize("index", [1.5, 2.1, 3])
def test_the_presets_count_as_the_missions_matrices_do(name, kinds, edges, index):
    if not (file := SAMPLES / f"elisa_HXMT_{name}_RSP.fits").exists():
        pytest.skip("the sample files are not here")
    mission, spectrum = SpectralResponse.read(file), PowerLaw(index)
    expected = recorded_area(mission, np.array(edges)) @ spectrum.photons(mission.energy.value)
    detectors = [e for e in Instrument.load(f"hxmt-{name}").detectors if e.name.startswith(kinds)]
    pairs = np.column_stack([edges[:-1], edges[1:]])
    counts = np.sum([[e.count_rate(spectrum) for e in channels(d, *pairs)] for d in detectors], 0)
    np.testing.assert_allclose(counts, expected, rtol=0.1)
