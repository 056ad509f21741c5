"""Setting a source list beside the true sky."""

import astropy.units as u
import numpy as np
from astropy.table import QTable

from telescope_sim.arrays import Floats, Integers
from telescope_sim.modulation.geometry import separation, to_vectors


def match_sources(true: Floats, found: Floats, errors: Floats, narrowest: float) -> Integers:
    """Pair true sources with detections, one to one and the closest first.

    A detection can stand for a source within four times its position error. A quarter of the
    narrowest field of view is always near enough, as attitude errors are not in that error.

    Parameters
    ----------
    true, found : array, shape (n, 3) and (m, 3)
        Unit vectors.
    errors : array, shape (m,)
        The 68% error radius of each detection, rad.
    narrowest : float
        The instrument's narrowest FWHM, rad.

    Returns
    -------
    array of int, shape (n,)
        The detection of each true source, or -1.
    """
    distance = separation(np.reshape(true, (-1, 1, 3)), np.reshape(found, (1, -1, 3)))
    sources, detections = np.nonzero(distance <= np.fmax(4 * errors, narrowest / 4))
    match, taken = np.full(len(true), -1), np.zeros(len(found), dtype=bool)
    for pair in np.argsort(distance[sources, detections], kind="stable"):
        source, detection = sources[pair], detections[pair]
        if match[source] < 0 and not taken[detection]:
            match[source], taken[detection] = detection, True
    return match


def directions_of(table: QTable) -> Floats:
    """Return the unit vectors, shape (n, 3), of a table's RA and DEC."""
    return to_vectors(table["RA"].to_value(u.rad), table["DEC"].to_value(u.rad))
