"""Where the pixels of a map lie on the sky, and how much of it each covers."""

import numpy as np
from astropy.coordinates import BaseCoordinateFrame, SkyCoord
from astropy.wcs import WCS
from astropy.wcs.utils import proj_plane_pixel_scales
from numpy.typing import ArrayLike

from telescope_sim.arrays import Floats, Integers
from telescope_sim.errors import InputError
from telescope_sim.modulation.geometry import to_vectors, unit_vectors
from telescope_sim.tables.frames import frame_of

_SYSTEMS = {"GLON": "galactic", "SLON": "supergalactic", "ELON": "ecliptic", "RA": ""}
_CYLINDRICAL = ("CAR", "CEA", "CYP", "MER")
# Over this width, in degrees, the area at the middle is right to 3 parts in a million.
_WIDEST_SAMPLE = 0.5
_STEP = 1e-3  # of a pixel, for the derivatives of a direction
_SAMPLES_AT_ONCE = 500_000


def map_frame(wcs: WCS) -> BaseCoordinateFrame:
    """The frame of a celestial WCS. Astropy would take ecliptic axes for equatorial ones."""
    wcs.wcs.set()
    if (system := _SYSTEMS.get(wcs.wcs.lngtyp)) is None:
        raise InputError(f"the axis {wcs.wcs.lngtyp} is in no known frame; reproject to RA and DEC")
    if system.endswith("galactic"):
        return frame_of(system)
    equinox = "" if np.isnan(wcs.wcs.equinox) else wcs.wcs.equinox
    return frame_of(f"{system} {wcs.wcs.radesys} {equinox}")


def is_cylindrical(wcs: WCS) -> bool:
    """Whether the projection repeats itself every 360 deg along one axis."""
    return wcs.wcs.ctype[0][5:8] in _CYLINDRICAL


def pixel_directions(wcs: WCS, x: ArrayLike, y: ArrayLike) -> Floats:
    """The ICRS unit vectors (..., 3) of pixel coordinates counted from 0; NaN off the sky."""
    frame = map_frame(wcs)
    return unit_vectors(SkyCoord(*_angles(wcs, x, y), unit="rad", frame=frame))


def solid_angles(wcs: WCS, x: Integers, y: Integers) -> Floats:
    """The solid angle, in sr, of those parts of pixels (n,) that lie on the sky."""
    cuts = int(np.ceil(proj_plane_pixel_scales(wcs).max() / _WIDEST_SAMPLE))
    dy, dx = ((np.indices((cuts, cuts)) + 0.5) / cuts - 0.5).reshape(2, -1, 1)
    areas = np.empty(len(x))
    for part in np.array_split(np.arange(len(x)), 1 + len(x) * cuts**2 // _SAMPLES_AT_ONCE):
        here, east, north = (
            to_vectors(*_angles(wcs, x[part] + dx + along, y[part] + dy + up))
            for along, up in ((0, 0), (_STEP, 0), (0, _STEP))
        )
        spanned = np.linalg.norm(np.cross(east - here, north - here), axis=-1) / _STEP**2
        areas[part] = np.nan_to_num(spanned).mean(axis=0)
    return areas


def _angles(wcs: WCS, x: ArrayLike, y: ArrayLike) -> Floats:
    """Longitude and latitude in the map's own frame, in radians."""
    if is_cylindrical(wcs):
        # WCSLIB rejects what lies over 180 deg from the reference pixel, though maps go there.
        wcs = wcs.deepcopy()
        wcs.wcs.bounds_check(pix2world=False, world2pix=True)
    world = np.array(wcs.all_pix2world(x, y, 0))[[wcs.wcs.lng, wcs.wcs.lat]]
    return np.radians(np.where(np.abs(world[1]) <= 90, world, np.nan))
