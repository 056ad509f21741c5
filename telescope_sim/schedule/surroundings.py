"""The cut-off rigidity and the time since the anomaly, on which a background depends.

Schedules, observations and light curves all keep them under the same headings.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np

from telescope_sim.arrays import Floats
from telescope_sim.tables.reading import InputTable
from telescope_sim.values import quantity


class Column(NamedTuple):
    """How one of these is kept in a table."""

    heading: str
    unit: u.UnitBase


#: By their names in a `Schedule`. The headings are those of missions' housekeeping files.
SURROUNDINGS = {"rigidity": Column("COR", u.GV), "since_anomaly": Column("T_SAA", u.s)}


def checked(values: Any, name: str) -> u.Quantity:
    """Return one of the `SURROUNDINGS` in its unit. It is 0 or more, or NaN where it is unknown."""
    unit = SURROUNDINGS[name].unit
    unknown = np.isnan(values) if isinstance(values, u.Quantity) else False
    known = quantity(
        np.where(unknown, 0, values) if np.any(unknown) else values,
        name,
        unit,
        shape=None,
        at_least=0,
    )
    result = np.where(unknown, np.nan, known)
    result.flags.writeable = False
    return result


def with_units(levels: Mapping[str, Floats]) -> dict[str, Any]:
    """Return plain arrays as the arguments of a `Schedule`, with units where those have any."""
    return {
        name: values * SURROUNDINGS[name].unit if name in SURROUNDINGS else values
        for name, values in levels.items()
    }


def columns_of(schedule: Any) -> dict[str, u.Quantity]:
    """Return those of the `SURROUNDINGS` that a schedule has, by their headings."""
    columns = {column.heading: getattr(schedule, name) for name, column in SURROUNDINGS.items()}
    return {heading: values for heading, values in columns.items() if values is not None}


def read_surroundings(table: InputTable, rows: Any) -> dict[str, Floats]:
    """Return those of the `SURROUNDINGS` that a table has, for some of its rows."""
    found = {}
    for name, (heading, unit) in SURROUNDINGS.items():
        if table.has(heading):
            values = table.numbers(heading, unit, blank=np.nan)
            table.require(~(values < 0), heading, "is negative; leave it blank if it is unknown")
            found[name] = values[rows]
    return found
