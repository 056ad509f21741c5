"""Where the Sun and the Moon are, from the ephemerides that ERFA computes without any file."""

from collections.abc import Callable

import astropy.units as u
import erfa
import numpy as np

from telescope_sim.arrays import Floats
from telescope_sim.errors import InputError
from telescope_sim.tables.clocks import DAY, JD_MINUS_MJD

#: The north pole of the ecliptic of J2000, as an ICRS vector.
ECLIPTIC_POLE = erfa.ecm06(erfa.DJ00, 0)[2]

#: A function from times (n,) in seconds to geocentric ICRS positions (n, 3) in km.
Path = Callable[[Floats], Floats]


def sun_path(mjdref: float, start: float, stop: float) -> Path:
    """Return the Sun's path from `start` to `stop`, in seconds since the MJD `mjdref` in TT.

    Its direction is good to half an arcminute, which is the aberration of light.
    """
    return _path(lambda mjd: -erfa.epv00(JD_MINUS_MJD, mjd)[0]["p"], mjdref, start, stop)


def moon_path(mjdref: float, start: float, stop: float) -> Path:
    """Return the same for the Moon, whose direction is also good to half an arcminute."""
    return _path(lambda mjd: erfa.moon98(JD_MINUS_MJD, mjd)["p"], mjdref, start, stop)


def _path(ephemeris: Callable[[Floats], Floats], mjdref: float, start: float, stop: float) -> Path:
    """Return a cubic spline through one position a day, since the ephemerides are slow."""
    from scipy.interpolate import make_interp_spline

    # ERFA's ephemerides hold for a century to each side of J2000.
    first, last = start // DAY - 2, stop // DAY + 3
    if np.abs(mjdref + np.array([first, last]) - erfa.DJM00).max() > erfa.DJC:
        raise InputError(
            "the places of the Sun and the Moon are known from 1900 to 2099; change start or "
            "duration"
        )
    days = np.arange(first, last + 1)
    return make_interp_spline(days * DAY, ephemeris(mjdref + days) * u.au.to(u.km))
