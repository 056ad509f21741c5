"""The table in which an exported event list keeps the craft's place in its orbit."""

from collections.abc import Sequence

import astropy.units as u
import numpy as np
from astropy.table import QTable

from telescope_sim.arrays import Floats
from telescope_sim.missions.ogip.bins import BinnedCounts
from telescope_sim.missions.ogip.timing import times_since
from telescope_sim.schedule.schedule import Schedule
from telescope_sim.schedule.surroundings import columns_of, read_surroundings
from telescope_sim.tables.table import InputTable

_NAME = "SURROUNDINGS"


def housekeeping_tables(schedule: Schedule) -> list[QTable]:
    """Return the table, with the start and the length of each exposure; none outside an orbit."""
    if not (columns := columns_of(schedule)):
        return []
    times = {"TIME": schedule.time, "TIMEDEL": schedule.exposure}
    return [QTable(times | columns, meta={"EXTNAME": _NAME})[np.argsort(schedule.time)]]


def housekeeping_among(tables: Sequence[InputTable]) -> InputTable | None:
    """Return that table, if a file has it."""
    return next((each for each in tables if each.meta.get("EXTNAME") == _NAME and len(each)), None)


def with_housekeeping(bins: BinnedCounts, table: InputTable) -> BinnedCounts:
    """Return the bins, each with the surroundings of the exposure in which its middle lies."""
    start, length = times_since(bins.table.epoch, table), table.numbers("TIMEDEL", u.s)
    table.require(length > 0, "TIMEDEL", "must be above 0")
    table.require(np.diff(start, prepend=-np.inf) >= 0, "TIME", "must rise from row to row")
    rows = (np.searchsorted(start, (bins.start + bins.stop) / 2) - 1).clip(0)
    found: dict[str, Floats] = read_surroundings(table, rows)
    if "craft_turn" in found:
        # Events are spread evenly over an exposure, so a shorter bin still has all of its arc.
        found["craft_turn"] *= np.maximum((bins.stop - bins.start) / length[rows], 1)[:, np.newaxis]
    return bins._replace(surroundings=found)
