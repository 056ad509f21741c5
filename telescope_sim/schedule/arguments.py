"""Between a schedule's quantities and the plain arrays of its patterns."""

from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord

from telescope_sim.arrays import Floats
from telescope_sim.environment.orbit import Orbit
from telescope_sim.errors import InputError
from telescope_sim.modulation.geometry import FRAMES, attitude_angles, attitude_axes
from telescope_sim.schedule.limits import check_rows
from telescope_sim.values import one_position, quantity

# At this eccentricity, the zenith turns up to 4% faster or slower than on average.
_ROUND_ENOUGH = 0.02


def checked_pointing(pointing: Any) -> SkyCoord:
    """Return `pointing` if it is finite, and in a frame that a roll can refer to."""
    if not isinstance(pointing, SkyCoord) or pointing.frame.name not in FRAMES:
        raise InputError("pointing must be a SkyCoord in ICRS or Galactic, the frames of the roll")
    if not all(np.isfinite(getattr(pointing.data, c)).all() for c in pointing.data.components):
        raise InputError("pointing must be finite")
    return pointing


def for_each_exposure(values: Any, name: str, shape: tuple[int, ...]) -> Any:
    """Return `values` in `shape`, repeating a single one."""
    if values.shape == shape:
        return values
    try:
        return np.broadcast_to(values, shape, subok=True)
    except ValueError:
        raise InputError(f"{name} must have the shape {shape}, not {values.shape}") from None


def radians(angle: u.Quantity, name: str, **bounds: float) -> float:
    """Return one angle in radians. `bounds` are in degrees."""
    return float(quantity(angle, name, u.deg, shape=(), **bounds).to_value(u.rad))


def spin_period(mode: str, period: u.Quantity | None, orbit: Orbit | None) -> float:
    """Return the seconds in one turn of a survey, or say which arguments do not go together."""
    if not isinstance(orbit, Orbit | None):
        raise InputError("orbit must be an Orbit; in a scenario, make it the table [orbit]")
    if mode == "sun":
        if period is None:
            raise InputError('give the period of the spin, such as "30 min"')
        return float(quantity(period, "period", u.s, above=0).value)
    if mode != "zenith":
        raise InputError(f"mode must be 'sun' or 'zenith', not {mode!r:.40}")
    if orbit is None or period is not None:
        raise InputError("mode 'zenith' turns once in each orbit; give an orbit, and no period")
    if orbit.eccentricity > _ROUND_ENOUGH:
        raise InputError(
            f"mode 'zenith' turns steadily, so it needs an eccentricity below {_ROUND_ENOUGH}, not "
            f"{orbit.eccentricity:.3g}; use mode 'sun', or a table of pointings"
        )
    return float(orbit.period.value)


def time_bins(duration: u.Quantity, length: u.Quantity, name: str) -> tuple[u.Quantity, u.Quantity]:
    """Return the starts and lengths of exposures that fill a `duration`; the last may be short."""
    whole, step = quantity(duration, "duration", u.s, above=0), quantity(length, name, u.s, above=0)
    # Rounding must not leave a last exposure of no length.
    count = np.ceil(float(whole / step) * (1 - 1e-12))
    check_rows(count, "exposures", f"use a longer {name}")
    start = np.arange(count) * step
    return start, np.minimum(step, whole - start)


def extent(size: u.Quantity) -> Floats:
    """Return the two sides, in radians, of a size given as one angle or two."""
    size = quantity(size, "size", u.deg, shape=None, at_least=0, at_most=360)
    return for_each_exposure(size, "size", (2,)).to_value(u.rad)


def axes_at(center: SkyCoord, roll: float) -> tuple[Floats, str]:
    """Return the attitude (3, 3) at `center` and `roll` (rad), and the name of its frame."""
    center = one_position(center, "center")
    lon, lat, frame = center.spherical.lon.rad, center.spherical.lat.rad, center.frame.name
    return attitude_axes(np.array([lon]), np.array([lat]), np.array([roll]), frame)[0], frame


def pointing_and_roll(axes: Floats, frame: str) -> tuple[SkyCoord, u.Quantity]:
    """Return the boresights and rolls of attitudes (n, 3, 3) in `frame`."""
    # Rounding to well below any real precision keeps 359.99999999999994 out of saved tables.
    lon, lat, roll = np.degrees(attitude_angles(axes, frame)).round(11) + 0.0
    return SkyCoord(lon, lat, unit="deg", frame=frame), roll * u.deg
