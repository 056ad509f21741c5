"""A grid of pixels on the sky."""

from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from astropy import units as u
from astropy.coordinates import SkyCoord
from numpy.typing import ArrayLike

from telescope_sim.arrays import Floats, Integers
from telescope_sim.errors import InputError
from telescope_sim.modulation.geometry import FRAMES, attitude_axes
from telescope_sim.modulation.tiles import Tiles, tile_grid
from telescope_sim.projections import PROJECTIONS
from telescope_sim.values import quantity

if TYPE_CHECKING:
    from astropy.wcs import WCS

#: The largest grid. Imaging keeps some 300 bytes for each pixel.
MOST_PIXELS = 9_000_000
_BYTES_PER_PIXEL = 300
# The width and the height, in degrees, of the ellipse that has the area of the sphere.
_AITOFF_SIZE = np.degrees([4, 2]) * np.sqrt(2)


@dataclass(frozen=True, eq=False, repr=False)
class Grid:
    """Square pixels in an equal-area projection, north up and east to the left.

    All pixels have the same solid angle. Those whose centres are off the sky hold nothing.

    Parameters
    ----------
    center : SkyCoord
        The middle of the grid. Its frame, Galactic or else ICRS, is that of the axes.
    shape : (int, int)
        Pixels along latitude and along longitude.
    pixel : Quantity
        The side of a pixel at the centre.
    projection : {"ZEA", "AIT"}
        Zenithal, for a field; or Hammer-Aitoff, for the whole sky, as `all_sky` makes it.

    Examples
    --------
    >>> Grid.covering(SkyCoord(0, 0, unit="deg", frame="galactic"), 6 * u.deg, 0.1 * u.deg).shape
    (61, 61)
    """

    center: SkyCoord
    shape: tuple[int, int]
    pixel: u.Quantity
    _: KW_ONLY
    projection: str = "ZEA"

    def __post_init__(self) -> None:
        if not isinstance(self.center, SkyCoord) or not self.center.isscalar:
            raise InputError("the center of a grid must be one SkyCoord")
        if self.center.frame.name not in FRAMES:
            object.__setattr__(self, "center", self.center.icrs)
        if self.projection not in PROJECTIONS:
            raise InputError(f"projection must be 'ZEA' or 'AIT', not {self.projection!r}")
        if self.is_all_sky and self._origin[1]:
            raise InputError("the center of an AIT grid must have latitude 0; use Grid.all_sky")
        object.__setattr__(self, "pixel", _positive_angle(self.pixel, "pixel")[()] * u.deg)
        if np.shape(self.shape) != (2,) or min(self.shape) < 1:
            raise InputError(f"the shape of a grid must be two positive numbers, not {self.shape}")
        object.__setattr__(self, "shape", (int(self.shape[0]), int(self.shape[1])))
        if self.size > MOST_PIXELS:
            raise InputError(
                f"a grid of {self.shape[1]:,} x {self.shape[0]:,} pixels would need about "
                f"{self.size * _BYTES_PER_PIXEL / 1e9:,.1f} GB, and the limit is {MOST_PIXELS:,} "
                "pixels; choose larger pixels or a smaller field"
            )

    @classmethod
    def covering(cls, center: SkyCoord, size: u.Quantity, pixel: u.Quantity) -> "Grid":
        """Return the grid with a pixel on `center` whose pixel centres span `size`.

        `size` is one angle, or two: width and height. From 360 x 180 deg on, it is the whole sky in
        the frame of `center`, with that longitude in the middle.
        """
        size = _positive_angle(size, "size")
        if np.all(size >= [360, 180]):
            field = cls(center, (1, 1), pixel)
            return cls.all_sky(pixel, field.frame, longitude=field.center.spherical.lon)
        return cls(center, _shape_spanning(size, pixel), pixel)

    @classmethod
    def all_sky(
        cls, pixel: u.Quantity, frame: str = "galactic", *, longitude: u.Quantity = 0 * u.deg
    ) -> "Grid":
        """Return the whole sky in the Hammer-Aitoff projection.

        Parameters
        ----------
        pixel : Quantity
            The side of a pixel at the centre.
        frame : {"galactic", "icrs"}
        longitude : Quantity
            The longitude in the middle of the map.
        """
        if frame not in FRAMES:
            raise InputError(f"frame must be 'icrs' or 'galactic', not {frame!r}")
        center = SkyCoord(quantity(longitude, "longitude", u.deg), 0 * u.deg, frame=frame)
        return cls(center, _shape_spanning(_AITOFF_SIZE, pixel), pixel, projection="AIT")

    def __repr__(self) -> str:
        lon, lat = np.degrees(self._origin)
        return (
            f"<Grid of {self.shape[1]} x {self.shape[0]} pixels of {self.pixel:.4g}"
            f"{', all the sky' * self.is_all_sky} around {self.frame} ({lon:.4f}, {lat:.4f})>"
        )

    @property
    def is_all_sky(self) -> bool:
        """Whether the projection is that for the whole sky."""
        return self.projection == "AIT"

    @cached_property
    def frame(self) -> str:
        """``"icrs"`` or ``"galactic"``."""
        return self.center.frame.name

    @property
    def size(self) -> int:
        """The number of pixels."""
        return self.shape[0] * self.shape[1]

    @cached_property
    def step(self) -> float:
        """The side of a pixel, rad."""
        return float(self.pixel.to_value(u.rad))

    @cached_property
    def wcs(self) -> "WCS":
        """The world coordinate system of an image on this grid."""
        from astropy.wcs import WCS

        wcs = WCS(naxis=2)
        galactic = self.frame == "galactic"
        axes = ("GLON", "GLAT") if galactic else ("RA--", "DEC-")
        wcs.wcs.ctype = [f"{axis}-{self.projection}" for axis in axes]
        wcs.wcs.radesys = "" if galactic else "ICRS"
        wcs.wcs.cunit = ["deg", "deg"]
        wcs.wcs.crval = np.degrees(self._origin)
        wcs.wcs.crpix = self._middle + 1
        wcs.wcs.cdelt = [-self.pixel.value, self.pixel.value]
        # The default of this keyword turns a field upside down at exactly the north pole.
        wcs.wcs.lonpole = 0.0 if self.is_all_sky else 180.0
        wcs.array_shape = self.shape
        return wcs

    @cached_property
    def directions(self) -> Floats:
        """ICRS unit vectors of the pixel centres, shape (ny, nx, 3); NaN off the sky."""
        y, x = np.indices(self.shape)
        return self.to_directions(x, y)

    @cached_property
    def solid_angles(self) -> Floats:
        """The solid angle of each pixel, sr, shape (ny, nx); 0 off the sky."""
        return np.isfinite(self.directions[..., 0]) * self.step**2

    @cached_property
    def tiles(self) -> Tiles:
        """The pixels gathered for the modulation matrix.

        :meta private:
        """
        return tile_grid(self.directions)

    def to_directions(self, x: ArrayLike, y: ArrayLike) -> Floats:
        """Return the ICRS unit vectors of pixel coordinates counted from 0."""
        east = (self._middle[0] - np.asarray(x)) * self.step
        north = (np.asarray(y) - self._middle[1]) * self.step
        return PROJECTIONS[self.projection].to_sphere(east, north) @ self._axes

    def to_pixels(self, directions: ArrayLike) -> tuple[Floats, Floats]:
        """Return the pixel coordinates x and y, counted from 0, of ICRS unit vectors."""
        local = np.asarray(directions, float) @ self._axes.T
        east, north = PROJECTIONS[self.projection].to_plane(local)
        return self._middle[0] - east / self.step, self._middle[1] + north / self.step

    def surrounding_pixels(self, directions: ArrayLike) -> tuple[Integers, Floats]:
        """Return the four pixels around each direction and their bilinear weights, (n, 4) each.

        Pixels are flat indices; one beyond the edge is -1. At the rim of the sky, those that are
        off it pass their weights to the others.

        :meta private:
        """
        x, y = self.to_pixels(np.reshape(directions, (-1, 3)))
        column = np.floor(x).astype(int)[:, None] + [0, 1, 0, 1]
        row = np.floor(y).astype(int)[:, None] + [0, 0, 1, 1]
        inside = (column >= 0) & (column < self.shape[1]) & (row >= 0) & (row < self.shape[0])
        weights = (1 - np.abs(x[:, None] - column)) * (1 - np.abs(y[:, None] - row))
        pixels = np.where(inside, row * self.shape[1] + column, -1)
        weights[inside & (self.solid_angles.ravel()[pixels] == 0)] = 0
        return pixels, weights / weights.sum(axis=1, keepdims=True).clip(np.finfo(float).tiny)

    def deposit(self, directions: ArrayLike, flux: ArrayLike) -> Floats:
        """Return the image of points, each shared among four pixels so as to keep its centroid.

        :meta private:
        """
        pixels, weights = self.surrounding_pixels(directions)
        shares = weights * np.reshape(flux, (-1, 1))
        image = np.bincount(pixels[pixels >= 0], shares[pixels >= 0], self.size)
        return image.astype(float).reshape(self.shape)

    @property
    def _middle(self) -> Floats:
        return (np.array(self.shape[::-1]) - 1) / 2

    @cached_property
    def _origin(self) -> tuple[float, float]:
        return self.center.spherical.lon.radian, self.center.spherical.lat.radian

    @cached_property
    def _axes(self) -> Floats:
        """North, east and outward at the centre."""
        return attitude_axes(*self._origin, 0.0, self.frame)


def spans_over_a_hemisphere(directions: Floats) -> bool:
    """Whether some of the unit vectors (n, 3) are 90 deg or more from their mean."""
    # The margin is for rounding, by which a great circle has a mean of its own.
    return bool(len(directions) and (directions @ directions.mean(axis=0)).min() < 1e-9)


def _shape_spanning(size: Floats, pixel: u.Quantity) -> tuple[int, int]:
    """Return the odd shape whose pixel centres span a width and a height in degrees."""
    half = size / 2 / _positive_angle(pixel, "pixel")
    nx, ny = (2 * int(np.ceil(each - 1e-6)) + 1 for each in np.broadcast_to(half, 2))
    return ny, nx


def _positive_angle(value: u.Quantity, name: str) -> Floats:
    """Return `value` in degrees, or say what is wrong with it."""
    try:
        degrees = np.asarray(u.Quantity(value).to_value(u.deg))
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an angle such as 0.1 deg, not {value!r}") from None
    if not (np.isfinite(degrees) & (degrees > 0)).all():
        raise InputError(f"{name} must be a positive angle, not {value}")
    return degrees
