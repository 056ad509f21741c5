"""Files that other programs wrote, if their folder is there; see docs/files.md."""

import os
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal

from telescope_sim import Band, Detector, InputError, Instrument, Observation, Sky, SpectralResponse
from telescope_sim.missions.ogip.attitude_files import attitude_tables, read_attitude
from telescope_sim.missions.ogip.lightcurves import read_light_curve
from telescope_sim.modulation.geometry import attitude_angles, to_angles
from telescope_sim.tables.reading import read_table, read_tables

SAMPLES = Path(os.environ.get("SLATSCOPE_SAMPLES") or "samples")
pytestmark = pytest.mark.skipif(not SAMPLES.is_dir(), reason="the sample files are not there")


def read_light_curves(path):
    curve, *good_times = read_tables(path)
    return read_light_curve(curve, good_times)


def test_a_point_source_with_spectrum_and_light_curve():
    path = SAMPLES / "simput_ref_webexample_test.fits"
    (source,) = Sky.read(path).sources
    assert_allclose([source.position.ra.deg, source.position.dec.deg], [40.2, 12.8], rtol=1e-7)
    (energy, density, _), curve = fits.getdata(path, "SPECTRUM")[0], fits.getdata(path, "TIMING")
    fine = np.linspace(0.5, 10, 10001)
    mean_energy = np.average(fine, weights=np.interp(fine, energy, density))
    assert source.photon_flux() == pytest.approx(2.3e-12 * u.erg.to(u.keV) / mean_energy, rel=2e-3)
    assert_allclose(source.variability(curve["TIME"]), curve["FLUX"], rtol=1e-4)


def test_the_smallest_catalogue():
    (source,) = Sky.read(SAMPLES / "sixte_dummy.simput").sources
    assert source.photon_flux() == pytest.approx(1e-13 * u.erg.to(u.keV) / 6, rel=1e-5)


def test_a_square_across_ra_zero():
    (source,) = Sky.read(SAMPLES / "sixte_uniform_1deg_RA0_Dec0.simput").sources
    directions, shares = source.points(np.inf)
    ra, dec = np.degrees(to_angles(directions))
    for offsets in ((ra + 180) % 360 - 180, dec):
        assert_allclose([shares @ offsets, shares @ offsets**2], [0, 1 / 12], atol=1e-4)


def test_a_sixte_attitude():
    attitude, table = read_attitude(attitude_tables(SAMPLES / "sixte_dummy_e2e.att"), None)
    assert table.epoch.mjd == 55000
    axes, _, _ = attitude.motion(np.array([0.0]), np.array([2000.0]))
    assert_allclose(np.degrees(attitude_angles(axes)).ravel(), [359, 0, 0], atol=1e-9)


def test_a_swift_attitude_with_three_cadences_and_slews_is_read_whole():
    path = SAMPLES / "nitrates_swift_attitude.fits"
    attitude, _ = read_attitude(attitude_tables(path), None)
    steps = np.diff(fits.getdata(path)["TIME"])
    assert np.diff(attitude.intervals).sum() == pytest.approx(steps[steps < 6].sum())


def test_a_curve_with_header_times_in_days():
    (bins,) = read_light_curves(SAMPLES / "stingray_lcurveA.fits")
    assert len(bins.rows) == 1025
    assert bins.counts.sum() == 1000  # AVRGE_1 is 1000 / 1025.
    assert bins.errors is None
    assert_allclose(bins.start, 16122.9266919444471569 * 86400 + np.arange(1025), atol=1e-3, rtol=0)
    assert_allclose(bins.exposure, 1, rtol=1e-6)


def test_a_curve_with_good_times_and_no_bin_length():
    with pytest.warns(UserWarning, match="GTI"):
        (bins,) = read_light_curves(SAMPLES / "stingray_lcurve_new.fits")
    assert_allclose(bins.start, 8e7 + 100 * np.arange(11), atol=1e-3, rtol=0)
    assert_allclose([bins.exposure[-1], bins.counts[-1]], [25, 17], rtol=1e-5)
    assert bins.counts[:3].tolist() == [91, 105, 102]


def test_a_curve_with_three_bands_in_each_cell():
    path = SAMPLES / "stingray_LightCurve_bexvar.fits"
    data, curves = fits.getdata(path, "RATE"), read_light_curves(path)
    assert len(curves) == 3
    for band, bins in enumerate(curves):
        seen = data[data["FRACEXP"][:, band] > 0]
        assert_array_equal(bins.counts, seen["COUNTS"][:, band])
        assert_allclose(bins.exposure, seen["TIMEDEL"] * seen["FRACEXP"][:, band])
        assert bins.errors is None


def test_a_catalogue_without_fluxes():
    path = SAMPLES / "survey6b_2.cat"
    table = read_table(path)
    assert table.text("NAME")[1] == "MRK 0335"
    assert_allclose(table.positions().dec.deg, fits.getdata(path)["DEC_OBJ"])
    with pytest.raises(InputError, match="no FLUX column"):
        Sky.read(path)


def test_an_event_list_with_two_tables_of_good_times_and_a_response_file(write):
    path, response = SAMPLES / "pint_B1509_RXTE_short.fits", SAMPLES / "elisa_HXMT_HE_RSP.fits"
    events, header = fits.getdata(path, 1, header=True)
    clock = {key: header[key] for key in ("MJDREFI", "MJDREFF")}
    stare = {"TIME": [5.377e8, 5.378e8], "RA": [228.5] * 2, "DEC": [-59.1] * 2, "ROLL": [0, 0]}
    # The channels of another mission, for the layout of the file alone: 0 to 19 span this band.
    band = Band("low", [15, fits.getdata(response, "EBOUNDS")["E_MAX"][19]] * u.keV)
    counter = Instrument([Detector("PCA", "1300 cm2", ["1 deg", "1 deg"])], bands=[band])
    options = {"bin_time": 100 * u.s, "channels": response, "detectors": {"PCA": "2"}}
    options["columns"] = {"CHANNEL": "PHA"}  # That response is for PI.
    with pytest.warns(UserWarning, match="GTI|no band"):
        found = Observation.read_ogip(path, write("att.fits", stare, **clock), counter, **options)
    edges = 537721726 + 100 * np.arange(36)
    assert_array_equal(found.counts, np.histogram(events["TIME"][events["PHA"] < 20], edges)[0])
    assert_allclose(found.time.value, edges[:-1] + header["TIMEZERO"], rtol=0, atol=1e-5)


def test_the_response_matrix_of_hxmt():
    path = SAMPLES / "elisa_HXMT_HE_RSP.fits"
    detector = Detector(
        "HE", "4820 cm2", [5.7, 1.1] * u.deg, spectral_response=SpectralResponse.read(path)
    )
    instrument = Instrument(detector, bands=Band("all", [15, 385] * u.keV))
    rows = fits.getdata(path, "MATRIX")
    crab = 9.7 / 1.1 * (rows["ENERG_LO"] ** -1.1 - rows["ENERG_HI"] ** -1.1)
    rate = instrument.to_table()["CRAB_RATE"][0].value
    assert rate == pytest.approx(crab @ rows["MATRIX"].sum(axis=1), rel=0.005)
