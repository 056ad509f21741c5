import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.wcs import WCS

from telescope_sim.errors import InputError
from telescope_sim.grid import Grid
from telescope_sim.modulation.geometry import unit_vectors

CENTER = SkyCoord(0, 0, unit="deg", frame="galactic")


@pytest.mark.parametrize("frame", ["icrs", "galactic", "fk5"])
@pytest.mark.parametrize(("lon", "lat"), [(0, 0), (359.9, 40), (30, 90), (30, -90), (5, 89.999)])
@pytest.mark.parametrize("shape", [(21, 31), (20, 30)])
def test_pixels_lie_where_a_fits_header_says(frame, lon, lat, shape):
    grid = Grid(SkyCoord(lon, lat, unit="deg", frame=frame), shape, 0.5 * u.deg)
    y, x = np.indices(shape)
    world = WCS(grid.wcs.to_header()).pixel_to_world(x, y)
    np.testing.assert_allclose(grid.directions, unit_vectors(world), atol=1e-9)
    np.testing.assert_allclose(grid.to_pixels(grid.directions), [x, y], atol=1e-8)


def test_east_is_left_and_north_is_up():
    grid = Grid(CENTER, (21, 31), 0.1 * u.deg)
    place = SkyCoord(1, 0.5, unit="deg", frame="galactic")
    np.testing.assert_allclose(grid.to_pixels(unit_vectors(place)), [5, 15], atol=1e-3)


def test_a_grid_can_hold_the_whole_sky():
    grid = Grid(CENTER, (240, 240), 1 * u.deg)
    assert grid.solid_angles.sum() == pytest.approx(4 * np.pi, rel=2e-3)


def test_deposit_keeps_flux_and_centroid():
    grid = Grid(CENTER, (9, 12), 0.1 * u.deg)
    image = grid.deposit(grid.to_directions([3.25, 40], [5.6, 2]), [2.0, 7.0])
    y, x = np.indices(grid.shape)
    np.testing.assert_allclose([image.sum(), (image * x).sum(), (image * y).sum()], [2, 6.5, 11.2])


def test_a_huge_grid_is_refused_with_its_memory():
    with pytest.raises(InputError, match=r"100,001 x 100,001 pixels would need about 3,000\.1 GB"):
        Grid.covering(CENTER, 10 * u.deg, 1e-4 * u.deg)


@pytest.mark.parametrize("pixel", [0.1, -1 * u.deg, np.nan * u.deg, 1 * u.s, "wide"])
def test_a_pixel_must_be_a_positive_angle(pixel):
    with pytest.raises(InputError, match="pixel must be"):
        Grid(CENTER, (3, 3), pixel)


@pytest.mark.parametrize(("frame", "lon"), [("galactic", 0), ("icrs", 180)])
def test_the_whole_sky_lies_where_a_fits_header_says(frame, lon):
    grid = Grid.covering(SkyCoord(lon, 20, unit="deg", frame=frame), 360 * u.deg, 2 * u.deg)
    y, x = np.nonzero(grid.solid_angles)
    world = WCS(grid.wcs.to_header()).pixel_to_world(x, y)
    assert grid.wcs.wcs.ctype[0].endswith("AIT")
    assert grid.solid_angles.sum() == pytest.approx(4 * np.pi, rel=2e-3)
    np.testing.assert_allclose(grid.directions[y, x], unit_vectors(world), atol=1e-9)
    np.testing.assert_allclose(grid.to_pixels(grid.directions[y, x]), [x, y], atol=1e-8)


@pytest.mark.parametrize("grid", [Grid.all_sky(1 * u.deg), Grid(CENTER, (233, 233), 1 * u.deg)])
def test_no_flux_falls_off_the_rim_of_the_sky(grid):
    lon, lat = np.meshgrid([0, 179.9, 180, 180.1], np.linspace(-90, 90, 61))
    places = unit_vectors(SkyCoord(lon.ravel(), lat.ravel(), unit="deg", frame="galactic"))
    image = grid.deposit(places, np.ones(len(places)))
    assert image[grid.solid_angles > 0].sum() == pytest.approx(len(places))


@pytest.mark.parametrize("longitude", [180, np.nan * u.deg])
def test_the_middle_of_the_whole_sky_is_a_finite_angle(longitude):
    with pytest.raises(InputError, match="longitude"):
        Grid.all_sky(1 * u.deg, longitude=longitude)
