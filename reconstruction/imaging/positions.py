"""Reading positions back from the tables of a result."""

import astropy.units as u
from astropy.table import QTable

from telescope_sim.arrays import Floats
from telescope_sim.modulation.geometry import to_vectors


def directions_of(table: QTable) -> Floats:
    """Return the unit vectors, shape (n, 3), of a table's RA and DEC."""
    return to_vectors(table["RA"].to_value(u.rad), table["DEC"].to_value(u.rad))
