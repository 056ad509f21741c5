"""Columns of angles: degrees from any notation."""

import re
from functools import partial

import astropy.units as u
import numpy as np

from telescope_sim.arrays import Floats
from telescope_sim.tables.cells import parse_angle
from telescope_sim.tables.columns import Columns
from telescope_sim.tables.split_angles import total


def degrees(columns: Columns, name: str, assumed: u.UnitBase) -> Floats:
    """A column of angles in degrees. Plain numbers without a unit are in the `assumed` one."""
    column, _ = columns.match(name)
    if column.parts:
        return total(column, lambda part: columns.parsed(part.values, name), columns.label)
    unit, notation = columns.unit(name), columns.notation(name)
    in_hours = unit in (u.h, u.hourangle)
    scale = 15.0 if in_hours else columns.factor(name, u.deg) if unit else assumed.to(u.deg)
    hours = in_hours or notation == "HMS" or (name == "RA" and not unit and not notation)
    parse = partial(parse_angle, scale=scale, sexagesimal_scale=15.0 if hours else 1.0)
    angles = columns.parsed(columns.values(name), name, parse, scale)

    values = columns.values(name)
    if notation and len(values) and values.dtype != object:
        remedy = f"give its unit {columns.wording.for_unit(name)}"
        raise columns.error(0, name, f"is a plain number under a sexagesimal heading; {remedy}")
    sexagesimal = len(values) and re.search(r"\d[: ]+\d", str(values[0]))
    settled = hours or notation or columns.has_chosen_unit(name)
    if name == "RA" and sexagesimal and not settled and np.all(angles < 24):
        remedy = "say which it is " + " or ".join(
            columns.wording.for_unit(name, way) for way in ("hms", "dms")
        )
        raise columns.error(0, name, f"looks like hours under a heading in degrees; {remedy}")
    return angles
