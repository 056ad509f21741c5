"""The columns in which schedules and observations keep their times and attitudes."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord

from telescope_sim.arrays import Booleans, Floats
from telescope_sim.errors import InputError
from telescope_sim.formats.tables import InputTable
from telescope_sim.schedule.limits import check_rows

if TYPE_CHECKING:
    from telescope_sim.schedule.schedule import Schedule

FORMAT_VERSION = 1
VERSION_KEY = "SLATVERS"

_SWEEP = ("SWEEP_U", "SWEEP_V", "SWEEP_ROLL")
_POSITION = {"icrs": ("RA", "DEC"), "galactic": ("GLON", "GLAT")}


def check_table(table: InputTable) -> None:
    """Refuse a table that is too large, or from a later version of the format."""
    version = table.meta.get(VERSION_KEY, FORMAT_VERSION)
    if version != FORMAT_VERSION:
        raise InputError(f"{table.label}: format version {version!r} needs a newer slatscope")
    check_rows(len(table), f"rows of {table.label}", "split or rebin it")


def read_exposures(table: InputTable) -> Floats:
    """The EXPOSURE column, in seconds. Some rows may be zero, but not all."""
    exposure = table.numbers("EXPOSURE", u.s)
    table.require(exposure >= 0, "EXPOSURE", "is negative; give its length in seconds")
    if not exposure.any():
        raise InputError(f"{table.label}: there is no row with any exposure")
    return exposure


def read_columns(table: InputTable, rows: Booleans) -> dict[str, Any]:
    """The arguments of a `Schedule`, from the chosen rows of a table."""
    sweep = None
    if any(map(table.has, _SWEEP)):
        sweep = np.transpose([table.numbers(name, u.deg) for name in _SWEEP])[rows] * u.deg
    return {
        "time": table.times("TIME")[rows] * u.s,
        "exposure": table.numbers("EXPOSURE", u.s)[rows] * u.s,
        "pointing": table.positions()[rows],
        "roll": table.numbers("ROLL", u.deg)[rows] * u.deg,
        "sweep": sweep,
    }


def columns_of(schedule: "Schedule") -> dict[str, u.Quantity]:
    """The columns that `read_columns` reads."""
    lon, lat = _POSITION[schedule.frame]
    spherical = schedule.pointing.spherical
    columns = {
        "TIME": schedule.time,
        "EXPOSURE": schedule.exposure,
        lon: spherical.lon.deg * u.deg,
        lat: spherical.lat.deg * u.deg,
        "ROLL": schedule.roll,
    }
    if schedule.sweep is not None:
        columns |= dict(zip(_SWEEP, schedule.sweep.T, strict=True))
    return columns


def stacked(schedules: Sequence["Schedule"]) -> dict[str, Any]:
    """The arguments of one `Schedule` with the rows of all, in the frame of the first."""
    if not schedules:
        raise InputError("there is nothing to join")
    check_rows(sum(map(len, schedules)), "rows", "join fewer")
    frame = schedules[0].frame
    parts = [schedule.in_frame(frame) for schedule in schedules]
    places = [part.pointing.spherical for part in parts]
    lon, lat = np.concatenate([[place.lon.deg, place.lat.deg] for place in places], axis=1)
    columns = {"pointing": SkyCoord(lon, lat, unit="deg", frame=frame)}
    for name in ("time", "exposure", "roll"):
        columns[name] = np.concatenate([getattr(part, name) for part in parts])
    if any(part.sweep is not None for part in parts):
        columns["sweep"] = np.concatenate(
            [np.zeros((len(p), 3)) * u.deg if p.sweep is None else p.sweep for p in parts]
        )
    if any(part.background_factor is not None for part in parts):
        columns["background_factor"] = np.concatenate(
            [np.ones(len(p)) if p.background_factor is None else p.background_factor for p in parts]
        )
    return columns
