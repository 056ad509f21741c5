"""Calendar dates in UTC, to and from Modified Julian Dates in TT."""

from typing import Any

import numpy as np
from astropy.time import Time

from telescope_sim.errors import InputError
from telescope_sim.tables.cells import CellError
from telescope_sim.tables.clocks import DAY, Epoch, tt_minus


def modified_julian_date(date: Any, name: str) -> float:
    """Return the MJD, in TT, of a Time, or of a date in UTC."""
    if isinstance(date, Time) and date.isscalar:
        return float(date.tt.mjd)
    try:
        return Epoch.day + float(Epoch().from_dates(np.array([str(date)], object), "UTC")[0]) / DAY
    except CellError:
        raise InputError(f'{name} must be a date such as "2030-01-31", not {date!r:.40}') from None


def calendar_date(mjd: float, seconds: float = 0.0) -> str:
    """Return the date in UTC that lies `seconds` after an MJD in TT, rounded up to a second."""
    ahead = float(tt_minus("UTC", np.array(mjd + seconds / DAY)))
    return Epoch.at(mjd).date(seconds - ahead + 0.999).partition(".")[0]
