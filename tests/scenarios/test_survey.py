"""The whole sky, from a scenario to the files that other programs open."""

import re
from pathlib import Path

import astropy.units as u
import healpy
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import QTable
from astropy.wcs import WCS
from matplotlib.patches import Ellipse

from reconstruction import Imager, constants, reconstruct
from reconstruction.imaging.windows import split_sky
from reconstruction.products.healpix import Resampler
from scenarios import Scenario, forecast
from telescope_sim import Grid, InputError, Observation
from telescope_sim.modulation import matrix
from telescope_sim.modulation.geometry import separation, unit_vectors

BEAM = 10  # deg; wide, so that the sky has few pixels
FLUX = 0.05
# Where a projection has its edges, and where it has none.
PLACES = {"rim": (180, 0), "high rim": (180.3, -55), "pole": (0, 90), "zero": (359.9, 20)}
PLACES["$plain"] = (290, -25)
TRUE = SkyCoord(list(PLACES.values()), unit="deg", frame="galactic")
SETTINGS = {
    "instrument": {
        "detector": [{"name": f"at {a}", "orientation": f"{a} deg"} for a in (-40, 40)],
        "detector_defaults": {
            "area": "30 cm2",
            "fwhm": ["25 deg", f"{BEAM} deg"],
            "background": "0.05 1/(cm2 s)",
        },
    },
    "schedule": {
        "kind": "survey",
        "start": "2030-01-31",
        "duration": "183 d",
        "period": "30 min",
        "bin_time": "20 s",
        "fold": "12.2 d",
    },
    "sky": {
        "source": [
            {"name": name, "position": {"glon": lon, "glat": lat}, "flux": f"{FLUX} 1/(cm2 s)"}
            for name, (lon, lat) in PLACES.items()
        ]
    },
}


@pytest.fixture(scope="module")
def run():
    return Scenario(SETTINGS).run()


@pytest.fixture(scope="module")
def written(run, tmp_path_factory):
    directory = tmp_path_factory.mktemp("survey")
    run.write(directory)
    return directory


def assert_sources_are_in_place(flux, places):
    """Half a beam around each source holds its flux, with the centroid within half a pixel."""
    for true in unit_vectors(TRUE):
        near = np.degrees(separation(places, true)) < BEAM / 2
        centroid = flux[near] @ places[near]
        assert flux[near].sum() == pytest.approx(FLUX, rel=0.03)
        assert np.degrees(separation(centroid / np.linalg.norm(centroid), true)) < BEAM / 10


def test_astropy_finds_the_sources_in_the_image(written):
    image, header = fits.getdata(written / "image.fits", header=True)
    y, x = np.nonzero(image)
    assert (header["CTYPE1"], header["CRVAL1"], header["CDELT2"]) == ("GLON-AIT", 0, BEAM / 5)
    assert_sources_are_in_place(image[y, x], unit_vectors(WCS(header).pixel_to_world(x, y)))


def test_the_manuals_healpy_example_reads_the_sensitivity(run, written):
    manual = (Path(__file__).parents[2] / "docs/survey.md").read_text("utf-8")
    (call,) = re.findall(r"healpy\.read_map\(.*\)", manual)
    found = eval(call.replace("results/heao1-a4", written.as_posix()))
    np.testing.assert_array_equal(
        found, QTable.read(written / "healpix.fits")["SENSITIVITY"].value.ravel()
    )


def test_healpy_finds_the_sources_and_the_maps(run, written):
    names = ["IMAGE", "EXPOSURE", "SENSITIVITY", "SIGNIFICANCE"]
    maps, header = healpy.read_map(written / "healpix.fits", field=names, h=True)
    (image, exposure, sensitivity, significance), header = maps, dict(header)
    lon, lat = healpy.pix2ang(header["NSIDE"], np.arange(len(image)), lonlat=True)
    places = unit_vectors(SkyCoord(lon, lat, unit="deg", frame="galactic"))
    assert header["COORDSYS"] == "G"
    assert_sources_are_in_place(image, places)
    assert image.sum() == pytest.approx(run.result.image.value.sum(), rel=1e-5)
    direct = run.result.observation.response.columns(places[::97]).sum(axis=0)
    assert np.median(np.abs(exposure[::97] / direct - 1)) < 0.01
    at = run.result.grid.wcs.world_to_array_index(SkyCoord(lon, lat, unit="deg", frame="galactic"))
    on_grid = run.result.maps["SENSITIVITY"].value[at]
    on_sky = np.isfinite(on_grid)
    np.testing.assert_allclose(sensitivity[on_sky], on_grid[on_sky], rtol=0.05)
    assert np.isfinite(sensitivity).all()
    for row in run.result.sources:
        pixel = healpy.ang2pix(header["NSIDE"], row["GLON"].value, row["GLAT"].value, lonlat=True)
        assert significance[pixel] == pytest.approx(row["SIGNIFICANCE"], rel=1e-5)
    assert QTable.read(written / "healpix.fits")["IMAGE"].unit == run.result.image.unit


def test_an_even_sky_stays_even_on_healpix():
    grid = Grid.all_sky(2 * u.deg, "icrs")
    shared = Resampler(grid).share(grid.solid_angles)
    assert np.median(np.abs(shared * len(shared) / (4 * np.pi) - 1)) < 0.02


def test_windows_have_no_edge_at_the_rim_or_the_poles():
    grid = Grid.all_sky(3 * u.deg)
    places = grid.directions[grid.solid_angles > 0]
    windows, whole = split_sky(places, 300, 0.1), np.zeros(len(places), bool)
    near = places @ places.T > np.cos(0.1)
    for window in windows:
        whole |= near[:, window].sum(axis=1) == near.sum(axis=1)
    assert whole.all()
    assert max(map(len, windows)) < 3 * 300


def test_the_sky_solved_in_windows_has_no_seams(run, monkeypatch):
    observation, grid = run.result.observation, run.result.grid
    images = []
    for beams in (1000, 6):  # One window, and twelve.
        monkeypatch.setattr(constants, "WINDOW", beams)
        images.append(reconstruct(observation).image.value[grid.solid_angles > 0])
    places = grid.directions[grid.solid_angles > 0]
    assert_sources_are_in_place(images[1], places)
    apertures = places[::7] @ places.T > np.cos(np.radians(BEAM / 2))
    noise = np.median(run.result.maps["SENSITIVITY"].value[grid.solid_angles > 0]) / 5
    assert 0 < np.abs(apertures @ (images[1] - images[0])).max() < 3 * noise


def test_maps_made_in_pieces_are_those_made_whole(run, monkeypatch):
    monkeypatch.setattr(matrix, "_PIECE_BYTES", 3e6)
    observation = run.result.observation
    pieces = Imager(observation, memory=0, method="model").reconstruct(observation)
    for name in ("SIGNIFICANCE", "SENSITIVITY", "EXPOSURE", "CORRELATION"):
        np.testing.assert_allclose(pieces.maps[name], run.result.maps[name], rtol=1e-5, atol=1e-7)
    unstored = matrix.ModulationMatrix(observation.response, pieces.grid, memory=0)
    assert len(list(unstored.pieces())) > 1


def test_intervals_in_a_folded_survey_get_a_warning(run):
    known = {"catalog": run.result.sources["NAME", "RA", "DEC"][:1], "interval": 100 * u.d}
    result = reconstruct(run.result.observation, **known, method="model")
    assert any("folded" in warning for warning in result.warnings)
    assert not run.result.warnings


def test_the_map_is_galactic_whatever_the_frame_of_the_pointings(run):
    rows = run.result.observation
    turned = Observation(
        rows.instrument, rows.schedule.in_frame("icrs"), rows.detector_index, rows.counts
    )
    assert repr(reconstruct(turned, method="model").grid) == repr(run.result.grid)


def test_the_figure_labels_its_grid_and_keeps_names_on_the_sky(run):
    ax = run.figure().axes[0]
    ax.figure.draw_without_rendering()
    texts = {text.get_text(): text for text in ax.texts}
    assert {*PLACES, "Galactic longitude and latitude", "+60°", "330°"} <= texts.keys()
    label = ax.wcs.pixel_to_world(*texts["330°"].xy)
    assert label.l.deg == pytest.approx(330)
    (outline,) = ax.findobj(Ellipse)
    for name in PLACES:
        assert outline.contains_points(texts[name].get_window_extent().corners()).all()


def test_a_part_of_the_whole_sky_is_drawn_in_a_plain_frame(run):
    ax = run.result.plot(center=SkyCoord(30, 10, unit="deg", frame="galactic"), size=60 * u.deg)
    ax.figure.draw_without_rendering()
    assert not ax.findobj(Ellipse)
    assert ax.coords[0].get_axislabel() == "Galactic longitude (deg)"


def test_a_zenithal_grid_is_drawn_with_a_source_opposite_its_centre(run):
    grid = {"center": {"glon": 0, "glat": 0}, "size": "240 deg", "pixel": "4 deg"}
    run.scenario.with_settings({"imaging.grid": grid, "imaging.method": "model"}).run().figure()


def test_the_forecast_has_the_same_grid_and_the_share_of_the_sky(run, tmp_path):
    expected = forecast(run.scenario.with_settings({"schedule.duration": "61 d"}))
    expected.write(tmp_path)
    sensitivity = healpy.read_map(tmp_path / "healpix.fits")
    coverage = QTable.read(tmp_path / "coverage.ecsv")
    assert repr(expected.grid) == repr(run.result.grid)
    shares = [np.mean(sensitivity <= flux) for flux in coverage["FLUX"].value]
    np.testing.assert_allclose(coverage["SKY_SHARE"], shares, atol=0.01)
    # Great circles about an axis that moves 60 deg sweep a third of the sky; the fans add to it.
    assert 1 / 3 < coverage["SKY_SHARE"][-1] < 0.9
    assert (tmp_path / "coverage.png").exists()


def test_a_scenario_gives_its_orbit_to_a_survey_once():
    short = SETTINGS["schedule"] | {"duration": "1 d", "fold": "1 d"}
    schedule = Scenario(SETTINGS | {"schedule": short, "orbit": {"latitude_effect": 1}}).schedule
    assert 0.4 * u.d < schedule.exposure.sum() < 0.7 * u.d
    assert 1 < schedule.background_factor.min() < schedule.background_factor.max() < 2
    with pytest.raises(InputError, match="simulate them apart"):
        Scenario(SETTINGS | {"schedule": [short, {"kind": "raster"}], "orbit": {}})
