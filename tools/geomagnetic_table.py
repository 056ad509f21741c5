"""Write the table of magnetic coordinates that `telescope_sim.environment.geomagnetism` reads.

Run ``python -m tools.geomagnetic_table``. It takes a few seconds.
"""

import aep8
import astropy.units as u
import numpy as np
from astropy.coordinates import EarthLocation
from astropy.time import Time

from telescope_sim.arrays import Floats
from telescope_sim.environment.earth import RADIUS
from telescope_sim.environment.geomagnetism import CLOSENESS, LATITUDES, LONGITUDES, TABLE
from telescope_sim.modulation.geometry import normalized, to_vectors

# A field line that starts near a magnetic pole is too long to trace. Such a node takes the mean of
# the places that lie this many radians from it along each axis.
_DETOUR = 0.06
# A dipole gives values up to 2. A failed trace gives negative or enormous ones.
_LARGEST = 3.0

_HEADER = """\
Magnetic coordinates from the package aep8, written by tools/geomagnetic_table.py.
The columns are r/L and (B/B0) (r/L)^3 in the field of 1960, and the same in that of 1970.
The rows run through the longitudes, then the latitudes, then the distances of geomagnetism.py."""


def scaled_coordinates(model: aep8.Model, position: Floats) -> Floats:
    """Return r/L and (B/B0) (r/L)^3, shape (..., 2), at Earth-fixed positions (..., 3) in km."""
    place = EarthLocation.from_geocentric(*np.moveaxis(position, -1, 0), unit=u.km)
    # Each model has a fixed field, so the date has no effect.
    shell, ratio = model.geomagnetic_coordinates(place, Time("2000-01-01"))
    scaled = np.linalg.norm(position, axis=-1) / RADIUS / shell
    values = np.stack([scaled, ratio * scaled**3], axis=-1)
    return np.where(((values > 0) & (values < _LARGEST)).all(-1, keepdims=True), values, np.nan)


def main() -> None:
    """Write the table."""
    closeness, lat, lon = np.meshgrid(CLOSENESS, LATITUDES, LONGITUDES[:-1], indexing="ij")
    distance, up = RADIUS / closeness.reshape(-1, 1), to_vectors(lon.ravel(), lat.ravel())
    columns = []
    for model in (aep8.model("p", "min"), aep8.model("p", "max")):
        values = scaled_coordinates(model, distance * up)
        lost = np.isnan(values[:, 0])
        around = normalized(up[lost] + _DETOUR * np.vstack([np.eye(3), -np.eye(3)])[:, np.newaxis])
        values[lost] = np.nanmean(scaled_coordinates(model, distance[lost] * around), axis=0)
        columns.append(values)
    np.savetxt(TABLE, np.hstack(columns), fmt="%.4f", delimiter=",", header=_HEADER)


if __name__ == "__main__":
    main()
