"""SIMPUT files give the sky that their format prescribes, and a sky survives being written."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from numpy.testing import assert_allclose

from telescope_sim import (
    BlackBody,
    Flare,
    GaussianSource,
    InputError,
    LightCurve,
    PointSource,
    RedNoise,
    Sky,
    Wave,
)
from telescope_sim.modulation.geometry import separation

ERG_IN_KEV = u.erg.to(u.keV)
ENERGY = np.geomspace(1, 20, 9)
SOURCE = {"SRC_ID": 7, "RA": 0.0, "DEC": 60.0, "E_MIN": 2.0, "E_MAX": 10.0, "FLUX": 1 / ERG_IN_KEV}
# With 1 keV/cm2/s from 2 to 10 keV, these are the photons of the spectra E^0 and E^-2.
FLAT, STEEP = 1 / 6, (1 / 2 - 1 / 10) / np.log(5)


def extension(name, columns, **header):
    return fits.BinTableHDU(Table(columns, meta=header), name=name, ver=1)


def spectra():
    columns = {"ENERGY": [ENERGY] * 2, "FLUXDENSITY": [ENERGY**0, 5 * ENERGY**-2]}
    return extension("SPECTRUM", columns | {"NAME": ["flat", "steep"]})


def image():
    """One bright pixel, 0.2 deg east of the reference pixel, and a third of it on that pixel."""
    header = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRPIX1": 3, "CRPIX2": 1, "CRVAL1": 100}
    header |= {"CDELT1": -0.1, "CDELT2": 0.1}
    return fits.ImageHDU([[30.0, 0, 10]], fits.Header(header), name="IMAGE", ver=1)


@pytest.fixture
def read(tmp_path):
    def read_source(*extensions, **columns):
        row = SOURCE | {"SPECTRUM": "[SPECTRUM,1]", "IMAGE": "NULL", "TIMING": " "} | columns
        hdus = [fits.PrimaryHDU(), extension("SRC_CAT", [row]), spectra(), *extensions]
        fits.HDUList(hdus).writeto(tmp_path / "sky.simput")
        fits.HDUList([fits.PrimaryHDU(), spectra()]).writeto(tmp_path / "other.fits")
        (source,) = Sky.read(tmp_path / "sky.simput").sources
        return source

    return read_source


@pytest.mark.parametrize(
    ("reference", "photons"),
    [
        ("[SPECTRUM,1]", FLAT),
        ("[spectrum]", FLAT),
        ("other.fits[SPECTRUM,1][#row==2]", STEEP),
        ("[SPECTRUM,1][NAME=='steep']", STEEP),
    ],
)
def test_a_spectrum_gives_only_the_shape(read, reference, photons):
    source = read(SPECTRUM=reference)
    assert (type(source), source.name, source.variability) == (PointSource, "source 7", None)
    assert source.photon_flux() == pytest.approx(photons, rel=1e-5)


def test_the_points_of_a_spectrum_are_the_middles_of_bins(read):
    binned = extension("BINNED", {"ENERGY": [3.0, 5, 7, 9], "FLUXDENSITY": [1.0, 1, 1, 1]})
    source = read(binned, SPECTRUM="[BINNED,1]")
    assert source.photon_flux(((2, 3),)) == pytest.approx(FLAT / 8, rel=1e-5)


def test_a_light_curve_multiplies(read):
    curve = extension("TIMING", {"TIME": [0, 10], "FLUX": [2, 6]}, TIMEZERO=100.0, FLUXSCAL=2.0)
    assert_allclose(read(curve, TIMING="[TIMING,1]").variability([100, 105]), [1, 2], rtol=1e-4)


def test_a_curve_in_phase_repeats(read):
    curve = extension("TIMING", {"PHASE": [0, 0.5, 1], "FLUX": [0, 2, 0]}, PERIOD=8.0, PHASE0=0.25)
    assert_allclose(read(curve, TIMING="[TIMING,1]").variability([0, 2, 806]), [1, 2, 0], atol=1e-4)


@pytest.mark.parametrize(("turn", "scale", "angle"), [(0, 1, 90), (90, 2, 0)])
def test_an_image_moves_to_the_catalogue_position(read, turn, scale, angle):
    source = read(image(), IMAGE="[IMAGE,1]", IMGROTA=turn, IMGSCAL=scale)
    expected = SkyCoord(0, 60, unit="deg").directional_offset_by(
        angle * u.deg, 0.15 / scale * u.deg
    )
    assert source.position.separation(expected) < 1e-5 * u.deg
    assert source.photon_flux() == pytest.approx(FLAT, rel=1e-5)


@pytest.mark.parametrize(
    ("table", "columns", "message"),
    [
        (None, {"SPECTRUM": "NULL"}, "SPECTRUM is blank"),
        (None, {"SPECTRUM": "[SPECTRUM,2]"}, "no such extension"),
        (None, {"SPECTRUM": "[SPECTRUM,1][#row==3]"}, "only 2 rows"),
        (None, {"SPECTRUM": "gone.fits[1]"}, r"gone\.fits: no such file"),
        (None, {"IMAGE": "[SPECTRUM,1]"}, "is no image"),
        (None, {"FLUX": np.nan}, "FLUX is blank"),
        ({"FREQUENCY": [1], "POWER": [1]}, {"TIMING": "[X,1]"}, "power spectrum"),
        ({"RA": [1], "DEC": [1], "ENERGY": [1]}, {"SPECTRUM": "[X,1]"}, "photon list"),
    ],
)
def test_what_cannot_be_used_is_refused_by_its_row(read, table, columns, message):
    with pytest.raises(InputError, match=rf"sky\.simput, row 1: .*{message}"):
        read(extension("X", table), **columns)


def test_a_sky_survives_writing_and_reading(tmp_path):
    here, flux = SkyCoord(359.9, 1, unit="deg", frame="galactic"), "0.5 1/(cm2 s)"
    variations = [
        Wave(period="70 s", amplitude=0.5, phase="30 deg"),
        Flare(start="100 s", duration="300 s", factor=3),
        LightCurve([5, 15] * u.s, [1, 3], period=30 * u.s),
    ]
    sky = Sky(
        [
            PointSource("天鹅座 X-1", here, "20 mCrab", band=[20, 100] * u.keV),
            GaussianSource("halo", here, flux, sigma="0.3 deg", spectrum=BlackBody(2 * u.keV)),
            *(PointSource("variable", here, flux, variability=each) for each in variations),
        ]
    )
    sky.write(tmp_path / "sky.simput", span=[0, 1000] * u.s)
    back = Sky.read(tmp_path / "sky.simput").sources
    times = np.linspace(0, 1000, 78)
    for found, source in zip(back, sky.sources, strict=True):
        assert found.name == source.name
        assert found.position.separation(source.position) < 1e-4 * u.deg
        assert found.photon_flux() == pytest.approx(source.photon_flux(), rel=1e-4)
        if source.variability:
            assert_allclose(found.variability(times), source.variability(times), rtol=1e-3)
    directions, shares = back[1].points(np.inf)
    radius = np.sqrt(shares @ separation(directions, back[1].direction) ** 2)
    assert np.degrees(radius) == pytest.approx(0.3 * 2**0.5, rel=0.005)
    with pytest.raises(InputError, match="exists"):
        sky.write(tmp_path / "sky.simput", span=[0, 1000] * u.s)


def test_a_phase_may_be_an_angle_and_a_second_period_is_compared(read):
    columns = {"PHASE": [0, 180, 360, 540] * u.deg, "FLUX": [0, 2, 0, 3]}
    with pytest.warns(UserWarning, match="1 of 4 rows differ from the first period"):
        source = read(extension("TIMING", columns, PERIOD=8.0), TIMING="[TIMING,1]")
    assert_allclose(source.variability([2, 4, 12]), [1, 2, 2], atol=1e-3)


@pytest.mark.parametrize(
    ("header", "columns", "message"),
    [
        ({"FLUXSCAL": 0.0}, {"TIMING": "[X,1]"}, "FLUXSCAL must be above 0"),
        ({}, {"TIMING": "[X,1][#row==2]"}, "name the extension alone"),
        ({}, {"SPECTRUM": "[X,1][NAME=='a']"}, "name the extension alone"),
    ],
)
def test_a_scale_or_a_row_that_cannot_apply_is_refused(read, header, columns, message):
    table = extension("X", {"TIME": [0, 1], "ENERGY": [1, 20], "FLUX": [1, 1]}, **header)
    with pytest.raises(InputError, match=message):
        read(table, **columns)


def test_an_image_that_would_lose_by_moving_is_refused(read):
    turned = image()
    turned.header["LONPOLE"] = 0.0
    with pytest.raises(InputError, match="LONPOLE, LATPOLE or distortion of up to 4 pixels"):
        read(turned, IMAGE="[IMAGE,1]")


def test_red_noise_that_is_not_drawn_is_left_out_and_needs_no_span(tmp_path):
    noise, wave = RedNoise(rms=0.3, timescale="1 h"), Wave(period="100 s", amplitude=0.5)
    place = SkyCoord(10, 20, unit="deg")
    sky = Sky(
        [PointSource("X", place, "1 Crab", variability=each) for each in (noise, noise * wave)]
    )
    with pytest.warns(UserWarning, match="red noise are left out"):
        sky.write(tmp_path / "sky.fits")
    steady, periodic = Sky.read(tmp_path / "sky.fits").sources
    assert steady.variability is None
    assert_allclose(periodic.variability([25, 75]), [1.5, 0.5], atol=1e-3)
