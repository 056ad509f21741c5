"""OGIP response matrices and ARFs (calibration memo CAL/GEN/92-002) as plain arrays."""

from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np

from telescope_sim.arrays import Floats, Integers
from telescope_sim.errors import InputError
from telescope_sim.files.decoding import read_bytes
from telescope_sim.files.notices import note, note_unused, parsing, warn, warn_left_out
from telescope_sim.tables.fitsfiles import is_fits, open_fits, table_extensions
from telescope_sim.tables.keywords import header_number
from telescope_sim.units import parse_unit

MOST_CHANCE = 1.05
"""The rows of a matrix without the area are probabilities, and sum to no more than this."""
# Bins of two files, or the ends of neighbouring bins, agree to this share.
_SAME_ENERGY = 1e-4
_RUNS = ("N_GRP", "F_CHAN", "N_CHAN", "MATRIX")


def read_response(
    rmf: str | Path | None, arf: str | Path | None
) -> tuple[Floats, Floats, Floats | None]:
    """Edges of true energy (keV), the area (cm2), and edges of the channels if there are any."""
    if rmf is None:
        if arf is None:
            raise InputError("give 'rmf', 'arf' or both")
        return *_ancillary(arf), None
    energy, matrix, channels, factor, said_full = _matrix(rmf)
    peak = matrix.sum(axis=0).max()
    if arf is None:
        if not (factor * peak > MOST_CHANCE or said_full):
            raise InputError(f"{rmf}: the matrix holds no effective area; give its 'arf' too")
        return energy, factor * matrix, channels
    if peak > MOST_CHANCE:
        raise InputError(f"{rmf}: the matrix includes the effective area; leave 'arf' out")
    if said_full:
        raise InputError(
            f"{rmf}: HDUCLAS3 = FULL or the unit of MATRIX says that it includes the effective "
            "area; leave 'arf' out, or, if it holds only probabilities, set HDUCLAS3 = REDIST "
            "and delete that unit"
        )
    edges, area = _ancillary(arf)
    if len(edges) != len(energy) or not np.allclose(edges, energy, rtol=_SAME_ENERGY):
        raise InputError(f"{arf}: its energies are not those of {rmf}; use the ARF made for it")
    return energy, factor * matrix * area, channels


def _ancillary(path: str | Path) -> tuple[Floats, Floats]:
    (table,) = _tables(path, "an ARF", ("ENERG_LO", "ENERG_HI", "SPECRESP"))
    area = _column(table, "SPECRESP", u.cm**2, path)
    if area.ndim > 1:
        raise InputError(f"{path}: it holds {len(area)} ARFs; write the one to use to its own file")
    warn_left_out(path, area < 0, "bins", "have a negative area")
    edges, rows = _grid(table, "ENERG_LO", "ENERG_HI", path)
    return edges, np.maximum(area[rows], 0)


def _matrix(path: str | Path) -> tuple[Floats, Floats, Floats, float, bool]:
    """Edges of true energy, the matrix (channels, energies), and edges of the channels.

    Then come EFFAREA, which is a factor on the whole matrix, and whether the file says that the
    matrix includes the area.
    """
    columns = ("ENERG_LO", "ENERG_HI", *_RUNS)
    table, bounds = _tables(path, "a response matrix", columns, ("E_MIN", "E_MAX"))
    first = _first_channel(table, bounds, path)
    with parsing(str(path), "response matrix"):
        matrix = _expanded(table, first, len(bounds.data), path)
    if not np.isfinite(matrix).all():
        raise InputError(f"{path}: MATRIX has values that are not finite; make the file again")
    if (factor := header_number(table.header, "EFFAREA", str(path)) or 1.0) < 0:
        raise InputError(f"{path}: EFFAREA = {factor:g} is no factor on an area; delete it")
    unit = _unit(table, "MATRIX", path) or u.one
    if unit == u.au:  # Chandra's "arbitrary units".
        unit = u.one
    if not unit.is_equivalent((u.one, u.cm**2)):
        raise InputError(f"{path}: MATRIX is in {unit}, but must be an area or have no unit")
    is_area = unit.is_equivalent(u.cm**2)
    energy, rows = _grid(table, "ENERG_LO", "ENERG_HI", path)
    channels, _ = _grid(bounds, "E_MIN", "E_MAX", path)
    # What a channel without width records goes to the channel that holds its energy.
    middles = sum(_column(bounds, name, u.keV, path) for name in ("E_MIN", "E_MAX")) / 2
    merged = np.zeros((len(channels) - 1, len(rows)))
    for place, values in zip(np.searchsorted(channels[1:-1], middles), matrix, strict=True):
        merged[place] += values[rows]
    return (
        energy,
        merged * unit.to(u.cm**2 if is_area else u.one),
        channels,
        factor,
        is_area or str(table.header.get("HDUCLAS3")).upper() == "FULL",
    )


def _expanded(table: Any, first: int, channels: int, path: str | Path) -> Floats:
    """The matrix (channels, energies), of which each row of the table holds some runs."""
    matrix = np.zeros((channels, len(table.data)))
    rows = zip(*(table.data[name] for name in _RUNS), strict=True)
    for row, (groups, starts, sizes, values) in enumerate(rows):
        starts, sizes = (np.ravel(each)[: int(groups)].astype(int) for each in (starts, sizes))
        if (
            not len(starts) == len(sizes) == groups
            or np.any(sizes < 0)
            or sizes.sum() > np.size(values)
        ):
            problem = "N_GRP and N_CHAN do not fit the cells of F_CHAN and MATRIX"
            raise InputError(f"{path}, row {row + 1}: {problem}; make the file again")
        places = np.repeat(starts - first - np.cumsum(sizes) + sizes, sizes) + np.arange(
            sizes.sum()
        )
        if np.any((places < 0) | (places >= channels)):
            raise InputError(
                f"{path}, row {row + 1}: F_CHAN and N_CHAN do not fit {channels} channels "
                f"counted from {first}; check the TLMIN keyword of F_CHAN"
            )
        matrix[places, row] = np.ravel(values)[: len(places)]
    return matrix


def _first_channel(table: Any, bounds: Any, path: str | Path) -> int:
    """The F_CHAN of the first row of EBOUNDS: its TLMIN, or else that row's CHANNEL, or else 1.

    Without TLMIN, the memo counts F_CHAN from 1, so a CHANNEL of 0 is taken only if F_CHAN has it.
    """
    stated = header_number(table.header, f"TLMIN{_names(table).index('F_CHAN') + 1}", str(path))
    if "CHANNEL" not in _names(bounds):
        return 1 if stated is None else int(stated)
    listed = bounds.data["CHANNEL"].astype(int)
    if np.any(np.diff(listed) != 1):
        raise InputError(f"{path}: CHANNEL must rise by 1 from row to row; sort and fill EBOUNDS")
    if stated is None and listed[0] == 0 and not _uses_channel_zero(table, path):
        note(path, "F_CHAN has no TLMIN and is never 0, so it is counted from 1")
        return 1
    first = int(listed[0] if stated is None else stated)
    if first != listed[0]:
        problem = f"F_CHAN is counted from {first} (TLMIN), but CHANNEL from {listed[0]}"
        warn(path, f"{problem}; if a number is one channel in both, delete that TLMIN")
    return first


def _uses_channel_zero(table: Any, path: str | Path) -> bool:
    """Whether any run of channels begins at 0. The zeros that pad a cell are no runs."""
    rows = zip(*(table.data[name] for name in _RUNS[:3]), strict=True)
    with parsing(str(path), "response matrix"):
        return any(
            np.any((np.ravel(starts)[: int(groups)] == 0) & (np.ravel(sizes)[: int(groups)] > 0))
            for groups, starts, sizes in rows
        )


def _names(table: Any) -> list[str]:
    return [name.upper() for name in table.columns.names]


def _tables(path: str | Path, kind: str, *wanted: tuple[str, ...]) -> list[Any]:
    """The one extension that has each set of columns."""
    content = read_bytes(path)
    tables = table_extensions(open_fits(content, str(path))) if is_fits(content) else []
    found = []
    for columns in wanted:
        having = [each for each in tables if set(columns) <= set(_names(each))]
        if len(having) != 1:
            remedy = "keep one" if having else "check which file is 'rmf' and which 'arf'"
            raise InputError(
                f"{path}: {kind} is a FITS file with one table of {', '.join(columns)}, and this "
                f"has {len(having)}; {remedy}"
            )
        if not len(having[0].data):
            raise InputError(f"{path}: the table of {columns[-1]} has no rows; make the file again")
        found += having
    note_unused(path, "table", [each.name for each in tables if each not in found])
    return found


def _unit(table: Any, name: str, path: str | Path) -> u.UnitBase | None:
    stated = table.columns[name].unit
    try:
        return parse_unit(stated)
    except ValueError:
        problem = f"the unit {stated!r} of {name} is not understood"
        raise InputError(f"{path}: {problem}; correct its TUNIT") from None


def _column(table: Any, name: str, unit: u.UnitBase, path: str | Path) -> Floats:
    stated = _unit(table, name, path) or unit
    with parsing(str(path), f"column {name}"):
        values = np.array(table.data[name], float).squeeze()  # A file of type II may hold one ARF.
    if not (stated.is_equivalent(unit) and np.isfinite(values).all()):
        raise InputError(f"{path}: {name} must hold finite values in a unit like {unit}")
    return np.atleast_1d(values * stated.to(unit))


def _grid(table: Any, low: str, high: str, path: str | Path) -> tuple[Floats, Integers]:
    """The rising edges (keV) of the bins that have a width, and the row of each such bin."""
    starts, ends = (_column(table, name, u.keV, path) for name in (low, high))
    rows = np.flatnonzero(starts != ends)
    if not len(rows):
        raise InputError(f"{path}: {low} equals {high} in every row; make the file again")
    rows = rows[np.argsort(starts[rows])]
    starts, ends = starts[rows], ends[rows]
    joined = np.append(True, np.isclose(starts[1:], ends[:-1], rtol=_SAME_ENERGY))
    if not (good := joined & (ends > starts)).all():
        raise InputError(
            f"{path}, row {rows[good.argmin()] + 1}: the bins from {low} to {high} must adjoin, "
            "with no gap or overlap; correct that row"
        )
    return np.append(starts, ends[-1]), rows
