"""Attitude files: angles, quaternions, and the check of one against the other."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import astropy.units as u
import numpy as np
from scipy.ndimage import median_filter
from scipy.spatial.transform import Rotation, Slerp

from telescope_sim.arrays import Floats
from telescope_sim.errors import InputError
from telescope_sim.files.decoding import PathLike
from telescope_sim.files.notices import listing, note_unused, warn, warn_left_out
from telescope_sim.missions.ogip.attitudes import STILL, Attitude, to_axes, to_rotations
from telescope_sim.missions.ogip.timing import TIME_TOLERANCE, interval_edges, times_since, union
from telescope_sim.modulation.geometry import attitude_angles, attitude_axes, separation
from telescope_sim.tables.clocks import Epoch
from telescope_sim.tables.columns import NO_COLUMN
from telescope_sim.tables.frames import frame_of
from telescope_sim.tables.keywords import header_number
from telescope_sim.tables.positions import table_frame
from telescope_sim.tables.reading import read_tables
from telescope_sim.tables.table import InputTable
from telescope_sim.values import located
from telescope_sim.wording import spelled

_GAP_IN_STEPS = 3  # So two missing samples in a row are bridged, and more are a gap.
_AGREEMENT = np.radians(0.05)  # A twentieth of the narrowest collimators, and above any rounding.
_CADENCE_WINDOW = 9  # steps; so five long steps in a row are a slower cadence, and fewer are gaps
_LAG = 1.0  # s by which angles may trail their quaternions in a slew; on Swift it is up to 0.2 s
_VECTOR = ("Q1", "Q2", "Q3")
_POSITIONS = ("RA", "GLON", "ELON", "SGL")
# HEASARC keeps several values in each cell of these columns.
_CELLS = {
    "QPARAM": (*_VECTOR, "Q4"),
    "QUATERNION": (*_VECTOR, "Q4"),
    "POINTING": ("RA", "DEC", "ROLL"),
}
_BORESIGHT = "boresight"  # The user's choice. In lower case, it is no keyword of any file.
_BORESIGHT_ON_X = ("HXMT", "SWIFT", "XTE")


def attitude_tables(
    path: PathLike, columns: Mapping[str, str] | None = None, boresight: str | None = None
) -> list[InputTable]:
    """The tables of an attitude file, with one value in each cell: see `read_tables`.

    `boresight` is the body axis that looks out, which the tables then carry as a keyword.
    """
    tables = read_tables(path, columns)
    if boresight is not None:
        if not re.fullmatch("[-+]?[XYZ]", axis := str(boresight).upper()):
            raise InputError(f"the boresight must be X, Y, Z, -X, -Y or -Z, not {boresight!r}")
        raws = (replace(each.raw, meta={**each.raw.meta, _BORESIGHT: axis}) for each in tables)
        tables = [replace(table, raw=raw) for table, raw in zip(tables, raws, strict=True)]
    return [*map(_with_plain_columns, tables), *filter(None, map(_second_pointing, tables))]


def read_attitude(
    tables: Sequence[InputTable],
    epoch: Epoch | None,
    max_gap: float | None = None,
    *,
    needs_roll: bool = True,
) -> tuple[Attitude, InputTable]:
    """The attitude in the tables of a file, with its times since `epoch`; and the table used.

    By default `max_gap` is the file's MAXGAP keyword, or else three times its usual step there.
    Unless the instrument `needs_roll`, a missing roll is taken as 0.
    """
    tables = [_in_good_times(table, tables, epoch) for table in tables]
    angles = next((table for table in tables if table.has_positions), None)
    turns = next((table for table in tables if all(map(table.has, _VECTOR))), None)
    has_angles = angles is not None
    if angles is not None and turns is not None:
        if any(map(angles.is_chosen, _POSITIONS)) and not turns.is_chosen("Q1"):
            turns = None
        elif turns.is_chosen("Q1") and not any(map(angles.is_chosen, _POSITIONS)):
            angles = None
    used = angles if turns is None else turns
    if used is None:
        first, wording = tables[0], tables[0].choices.wording
        raise InputError(
            f"{first.label}: an attitude needs TIME with RA, DEC, ROLL or with Q1, Q2, Q3, but "
            f"it has {listing([each.heading for each in first.raw.columns])}; name each of yours, "
            f"as {wording.for_column('RA')}"
        )
    if turns is None and _BORESIGHT in used.meta:
        option = spelled("--boresight", "boresight")
        raise InputError(f"{used.label}: {option} is for quaternions, not angles; leave it out")
    attitude = _track(used, epoch, max_gap, quaternions=turns is not None)
    if angles is not None and turns is not None:
        stated = _track(angles, epoch, max_gap, quaternions=False)
        if not _quaternions_hold(attitude, stated, turns, angles):
            attitude, used = stated, angles
    elif turns is None and needs_roll:
        _require_roll(used)
    elif turns is not None and not has_angles:
        _require_boresight(turns)
    if used is turns and turns is not angles and _has_roll(used) and not used.is_chosen("Q1"):
        _check_roll(used)
    spare = [table for table in tables if table not in (angles, turns)]
    _check_spare(spare, attitude, used.label, epoch)
    used.refuse_unapplied_flags()
    used.report_unused("POINTING")
    return attitude, used


def _in_good_times(
    table: InputTable, tables: Sequence[InputTable], epoch: Epoch | None
) -> InputTable:
    """A table of attitudes without its rows outside the good times of the file's `tables`."""
    lists = [each for each in tables if each.holds_good_times and each.has("STOP")]
    if not (lists and table.has("TIME") and (table.has_positions or table.has("Q1"))):
        return table
    time, good = times_since(epoch, table), np.ones(len(table), bool)
    for each in lists:
        edges = union(*interval_edges(epoch, each)).ravel()
        good &= (np.searchsorted(edges, time) % 2 == 1) | np.isin(time, edges)
    if good.sum() < min(len(good), 2):
        problem = "its rows lie outside the file's good times"
        raise InputError(f"{table.label}: {problem}; correct the GTI table, or delete it")
    warn_left_out(table.label, ~good, "rows", "lie outside the good times (GTI)")
    return table.select(good)


def _with_plain_columns(table: InputTable) -> InputTable:
    for name, headings in _CELLS.items():
        if table.has(name) and table.cell_size(name) > 1 and not table.has(headings[0]):
            table = table.spread(name, headings)
    return table


def _second_pointing(table: InputTable) -> InputTable | None:
    """The cells of POINTING as a table of their own, if RA and DEC stand beside them."""
    if not (table.has("POINTING") and table.has("RA") and table.has("TIME")):
        return None
    kept = [table.heading(name) for name in ("TIME", "POINTING")]
    columns = tuple(column for column in table.raw.columns if column.heading in kept)
    alone = InputTable(replace(table.raw, columns=columns), f"{table.label} (POINTING)")
    return _with_plain_columns(alone)


def _check_spare(
    tables: Sequence[InputTable], attitude: Attitude, label: str, epoch: Epoch | None
) -> None:
    """Name the tables that are not used, with a warning if they contradict the attitude."""
    for table in tables:
        if table.has("TIME") and table.has_positions and len(table) > 1:
            try:
                other = _track(table, epoch, None, quaternions=False)
            except InputError:
                continue  # What is not used must not stand in the way.
            _, apart, allowed = _differences(attitude, other)
            if np.any(apart > allowed):
                problem = f"it is left out, but points up to {np.degrees(apart.max()):.2f} deg"
                warn(table.label, f"{problem} from the attitude that is used; keep the right one")
    note_unused(label, "table", [table.label for table in tables if not table.holds_good_times])


def _differences(ours: Attitude, theirs: Attitude) -> tuple[Rotation | None, Floats, Floats]:
    """How two attitudes differ at those times of `theirs` that `ours` spans.

    That is the turn from one to the other (None without such times), the angle between their
    boresights, and the angle that rounding, interpolation and a lag could explain.
    """
    shared = (theirs.time >= ours.time[0]) & (theirs.time <= ours.time[-1])
    if not shared.any():
        return None, np.zeros(0), np.zeros(0)
    time, stated = theirs.time[shared], theirs.rotations[shared]
    between = Slerp(ours.time, ours.rotations)(time)
    nearest = np.rint(np.interp(time, ours.time, np.arange(len(ours.time)))).astype(int)
    allowed = _AGREEMENT + (between * ours.rotations[nearest].inv()).magnitude()
    allowed += _LAG * ours.turn_rates[nearest]
    apart = separation(to_axes(between)[:, 2], to_axes(stated)[:, 2])
    return between.inv() * stated, apart, allowed


def _track(
    table: InputTable, epoch: Epoch | None, max_gap: float | None, *, quaternions: bool
) -> Attitude:
    time = times_since(epoch, table)
    times, first, index = np.unique(time, return_index=True, return_inverse=True)
    if len(times) < 2:
        raise InputError(f"{table.label}: an attitude needs at least two different times")
    rotations = _quaternions(table) if quaternions else _pointings(table, first, index)
    if len(times) < len(time):
        differences = (rotations * rotations[first[index]].inv()).magnitude()
        table.require(differences < 1e-4, "TIME", "comes twice with different attitudes")
    stated = max_gap or header_number(table.meta, "MAXGAP", table.label)
    return Attitude(times, rotations[first], stated or _longest_steps(times))


def _longest_steps(times: Floats) -> Floats:
    """How long each step may be without being a gap. Missions sample slews faster than stares."""
    steps = np.diff(times)
    local = median_filter(steps, _CADENCE_WINDOW, mode="constant")
    usual = np.maximum(local, np.sort(steps)[len(steps) // 2])
    return _GAP_IN_STEPS * usual * (1 + TIME_TOLERANCE)


def _quaternions(table: InputTable) -> Rotation:
    with located(table.label):
        if frame_of(table_frame(table.meta, table.label)).name != "icrs":
            raise InputError("RADESYS or EQUINOX is not J2000; convert the quaternions to ICRS")
    vector = np.column_stack([table.numbers(name) for name in _VECTOR])
    rest = 1 - np.sum(vector**2, axis=1)
    scalar = np.sqrt(np.maximum(rest, 0))  # HXMT leaves out the scalar part, which is positive.
    for name in filter(table.has, ("Q0", "Q4")):
        scalar = table.numbers(name)
    _require_scalar(table)
    table.require(np.abs(rest - scalar**2) < 1e-3, "Q1", "is not part of a unit quaternion")
    return Rotation.from_quat(np.column_stack([vector, scalar])) * _mounting(table)


def _require_scalar(table: InputTable) -> None:
    """Ask about a column that may be the scalar part, whose sign the other parts cannot tell."""
    if table.has("Q0") or table.has("Q4") or table.is_chosen("Q4"):
        return
    vector = list(map(table.heading, _VECTOR))
    for heading in (column.heading for column in table.raw.columns):
        if heading not in vector and re.match("Q(?!UAL)", heading, re.IGNORECASE):
            choice = partial(table.choices.wording.for_column, "Q4")
            raise InputError(
                f"{table.label}: {heading} may be the scalar part of the quaternions; choose it "
                f"{choice(heading)}, or say that there is none {choice(NO_COLUMN)}"
            )


def _mounting(table: InputTable) -> Rotation:
    """The turn from our body axes, with the boresight on X and u on Y, to those of the mission."""
    axis = table.meta.get(_BORESIGHT, "X")
    boresight, u_axis, third = np.roll(np.eye(3), -"XYZ".index(axis[-1]), axis=0)
    if "SWIFT" in str(table.meta.get("TELESCOP")).upper():
        u_axis = third  # Swift's roll is the position angle of body Z.
    if axis.startswith("-"):
        boresight = -boresight
    return Rotation.from_matrix(np.column_stack([boresight, u_axis, np.cross(boresight, u_axis)]))


def _require_boresight(table: InputTable) -> None:
    """Quaternions alone do not say which axis looks out, and missions differ in that."""
    mission = str(table.meta.get("TELESCOP") or "").upper()
    as_on_hxmt = table.heading("Q1").upper() == "Q1" and not (
        mission or table.has("Q0") or table.has("Q4")
    )
    stated = table.meta.keys() & {_BORESIGHT, "INSTRUMENT"}
    if not (as_on_hxmt or stated or any(name in mission for name in _BORESIGHT_ON_X)):
        option = spelled("--boresight Z", 'boresight="Z"')
        raise InputError(
            f"{table.label}: the quaternions do not say which body axis looks out; give X, Y or Z, "
            f"as in {option}"
        )


def _require_roll(table: InputTable) -> None:
    """Ask for a missing roll. SIXTE defines it as 0, in a file with no column that could be it."""
    if not (_has_roll(table) or (table.meta.get("ALIGNMEN") and len(table.raw.columns) == 3)):
        raise InputError(
            f"{table.label}: the counts depend on the roll, but there is no ROLL among "
            f"{listing([each.heading for each in table.raw.columns])}; name yours "
            f"{table.choices.wording.for_column('ROLL')}, or add that column"
        )


def _check_roll(table: InputTable) -> None:
    """Compare quaternions with a roll that stands beside them without a position."""
    turned = attitude_angles(to_axes(_quaternions(table)))[2]
    stated = np.radians(_roll(table, from_sixte=bool(table.meta.get("ALIGNMEN"))))
    apart = np.abs((stated - turned + np.pi) % (2 * np.pi) - np.pi).max()
    if apart > _AGREEMENT:
        problem = f"the roll is left out, but differs by up to {np.degrees(apart):.2f} deg"
        choice = table.choices.wording.for_column("Q1", table.heading("Q1"))
        remedy = f"add RA and DEC to use it, or confirm the quaternions {choice}"
        warn(table.label, f"{problem} from that of the quaternions; {remedy}")


def _quaternions_hold(
    turned: Attitude, stated: Attitude, turns: InputTable, angles: InputTable
) -> bool:
    """Whether quaternions agree with the stated angles; False if those replace them.

    They do so if the two differ by a fixed turn, which is another choice of the body's axes.
    """
    mounting, apart, allowed = _differences(turned, stated)
    if mounting is None:
        warn(angles.label, "its angles are for other times than the quaternions, and are left out")
        return True
    has_roll = _has_roll(angles)
    if np.all((mounting.magnitude() if has_roll else apart) <= allowed):
        return True
    problem = (
        f"the quaternions, read with the boresight on body {turns.meta.get(_BORESIGHT, 'X')}, "
        f"differ from the stated angles by up to {np.degrees(apart.max()):.2f} deg in pointing"
    )
    if has_roll:
        problem += f" and {np.degrees(mounting.magnitude().max()):.2f} deg with the roll"
    position = next(filter(angles.has, _POSITIONS))
    to_turns = turns.choices.wording.for_column("Q1", turns.heading("Q1"))
    to_angles = angles.choices.wording.for_column(position, angles.heading(position))
    if has_roll and np.all((mounting * mounting.mean().inv()).magnitude() <= allowed):
        warn(turns.label, f"{problem}; the angles are used, or else the quaternions {to_turns}")
        return False
    raise InputError(
        f"{turns.label}: {problem}; choose the angles {to_angles} or the quaternions {to_turns}"
    )


def _has_roll(table: InputTable) -> bool:
    return table.has("ROLL") or table.has("ROLLANG")


def _pointings(table: InputTable, first: np.ndarray, index: np.ndarray) -> Rotation:
    """Rotations from positions and rolls. ``first[index]`` is the first row at each row's time."""
    pointing = table.positions()
    place = pointing.spherical.lon.rad, pointing.spherical.lat.rad
    frame, alignment = pointing.frame.name, str(table.meta.get("ALIGNMEN") or "").upper()
    if alignment not in ("", "NORTH", "MOTION"):
        raise InputError(f"{table.label}: ALIGNMEN is {alignment!r}; it must be NORTH or MOTION")
    roll = _roll(table, from_sixte=bool(alignment))
    if alignment == "MOTION":
        roll = np.radians(roll) + _headings(attitude_axes(*place, 0.0, frame)[first])[index]
    else:
        roll = np.radians(table.position_angles(roll) if _has_roll(table) else roll)
    return to_rotations(attitude_axes(*place, roll, frame))


def _roll(table: InputTable, *, from_sixte: bool) -> Floats:
    """Degrees from north to east. SIXTE turns to the west: in ROLLANG, and in its files' ROLL."""
    names = [name for name in ("ROLL", "ROLLANG") if table.has(name)]
    names = [name for name in names if table.is_chosen(name)] or names
    rolls = [table.numbers(n, u.deg) * (-1 if from_sixte or n == "ROLLANG" else 1) for n in names]
    if len(rolls) == 2:
        agree = np.abs((rolls[0] - rolls[1] + 180) % 360 - 180) <= np.degrees(_AGREEMENT)
        ways = (table.choices.wording.for_column(name, table.heading(name)) for name in names)
        problem = f"contradicts {table.heading('ROLL')}; choose one {' or '.join(ways)}"
        table.require(agree, "ROLLANG", problem)
    return rolls[0] if rolls else np.zeros(len(table))


def _headings(unrolled: Floats) -> Floats:
    """The position angle in which the boresight moves at each sample; 0 where it rests."""
    north, east, boresight = np.moveaxis(unrolled, 1, 0)
    steps = np.diff(boresight, axis=0)
    steps = np.concatenate([steps[:1], steps])
    moving = np.linalg.norm(steps, axis=1) > STILL
    return np.where(moving, np.arctan2(np.vecdot(steps, east), np.vecdot(steps, north)), 0.0)
