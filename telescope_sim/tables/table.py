"""A user's table, whose columns are asked for by their standard names."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table
from numpy.typing import NDArray

from telescope_sim.arrays import Booleans, Floats
from telescope_sim.errors import InputError
from telescope_sim.files.notices import listing, note_unused, warn
from telescope_sim.tables import angles, cells, clocks, frames, positions
from telescope_sim.tables.columns import NO_COLUMN, Columns
from telescope_sim.tables.headings import TIME_SCALES, key, notation
from telescope_sim.tables.raw import DATES, RawColumn, RawTable
from telescope_sim.units import parse_unit

# As an MJD this is in 1995; in a spreadsheet's count of days it is in 2036.
_LAST_SPREADSHEET_DAY = 50_000
# Bare times that span more than this are seconds: as days, they would outlast any mission.
_LONGEST_MISSION = 10_000
# Columns that bear on counts and attitudes, but whose values mean something else in each mission.
_FLAGS = "FLAG|QUAL|STATUS|GRADE|PATTERN|VETO|EVE?N?TTYPE"
_DEAD_TIMES = "DEAD|LIVE"
_QUALIFIERS = {
    f"{_FLAGS}|WEIGHT": "delete the rows that are bad, and then the column",
    _DEAD_TIMES: "give the live share as DEADC, in a keyword or beside COUNTS in a column",
}
_SCALE = re.compile(rf"(?<![A-Z])({'|'.join(TIME_SCALES)})(?![A-Z])")
_ZONE = re.compile(r"(?!GMT)[A-Z]{2,3}T|(UTC?|GMT) ?[-+] ?[1-9][\d:]*|(?i:local.*)")
_SAME_PLACE = 0.1  # deg; above rounding to one decimal, and below the precession from B1950
_COMPARED_ROWS = 1000  # A wrong frame shows in any of them, and converting millions is slow.


class InputTable(Columns):
    """A raw table with the user's choices, which gives values in the units that are asked for.

    A column is checked when it is asked for, so nothing in the others can stand in the way.
    """

    @classmethod
    def from_table(cls, table: Table, label: str = "table") -> "InputTable":
        """Wrap a table that is already in memory."""
        return cls(RawTable.from_astropy(Table(table, copy=False)), label)

    def __len__(self) -> int:
        return len(self.raw)

    @cached_property
    def meta(self) -> Mapping[str, Any]:
        """Header keywords, in upper case. Those of the column of times outrank the table's."""
        return {**self.raw.meta, **self.keywords("TIME")}

    @property
    def holds_good_times(self) -> bool:
        """Whether this is a table of good-time intervals, by its name or its class."""
        return "GTI" in f"{self.meta.get('EXTNAME')} {self.meta.get('HDUCLAS1')}".upper()

    def heading(self, name: str) -> str:
        """The file's own heading of a column."""
        return self.match(name)[0].heading

    def value_count(self, name: str) -> int | None:
        """How many whole numbers a FITS column may hold, by its TLMINn and TLMAXn."""
        return self.match(name)[0].value_count

    def numbers(self, name: str, unit: Any = None, *, blank: float | None = None) -> Floats:
        """A column in `unit`, which is also assumed if the column has none.

        A blank or NaN is an error that names its row, unless `blank` says what it stands for.
        """
        wanted = parse_unit(unit)
        if wanted is not None and wanted.is_equivalent(u.deg):
            values = angles.degrees(self, name, wanted) * u.deg.to(wanted)
        else:
            values = self.parsed(self.values(name), name) * self.factor(name, wanted)
        if blank is not None:
            values = np.where(np.isnan(values), blank, values)
        else:
            self._refuse(np.isnan(values), name, "is blank or NaN; give a number or delete the row")
        self._refuse(np.isinf(values), name, "is infinite; give a number or delete the row")
        return values

    def text(self, name: str) -> NDArray[np.str_]:
        """A column as trimmed text; blanks are empty."""
        values = self.values(name)
        if values.dtype != object:
            distinct, index = np.unique(values, return_inverse=True)
            names = ["" if np.isnan(value) else f"{value:.15g}" for value in distinct.tolist()]
            return np.array(names, dtype=str)[index]
        tidy = {cell: cells.tidy_text(cell) for cell in set(values)}
        if spoilt := [cell for cell, text in tidy.items() if cells.CONTROL.search(text)]:
            self.require(~np.isin(values, spoilt), name, "holds a control character; remove it")
        return np.array([tidy[cell] for cell in values], dtype=str)

    @property
    def has_positions(self) -> bool:
        """Whether the table has a longitude and a latitude in any frame."""
        return bool(positions.position_pairs(self))

    def positions(self) -> SkyCoord:
        """The positions: Galactic if they are given so, and else converted to ICRS."""
        return frames.in_usual_frame(self._own_positions)

    def position_angles(self, angle: Floats) -> Floats:
        """Angles (deg) from the north of the table's own frame, in the frame of `positions`."""
        own = self._own_positions
        positions.check_north(self)
        return frames.in_usual_angle(own, angle)

    @cached_property
    def clock(self) -> clocks.Clock:
        """What the header says of the times. A column MJDREF stands in where CSV has no header."""
        header = dict(self.meta)
        if len(self) and self.has("MJDREF"):
            header["MJDREF"] = (dates := self.numbers("MJDREF"))[0]
            self.require(dates == dates[0], "MJDREF", "changes; split the table there")
        return clocks.Clock.from_header(header, self.label)

    @property
    def epoch(self) -> clocks.Epoch | None:
        """The instant from which `times` count; None if the table does not tell."""
        dated = self.has("TIME") and self.holds_dates("TIME")
        return self.clock.epoch or (clocks.Epoch() if dated else None)

    def times(self, name: str = "TIME") -> Floats:
        """A column of times, in seconds since `epoch`, with any TIMEZERO.

        Dates (ISO, MJD or JD; UTC unless the file says otherwise) count from the table's MJDREF,
        or else from 2000-01-01T00:00 TT.
        """
        for keyword, value in self.keywords(name).items():
            if keyword != "TIMEPIXR" and value != self.meta.get(keyword, value):
                problem = f"the {keyword} of {name} is {value}, unlike that of TIME"
                raise InputError(f"{self.label}: {problem}; put both columns on one clock")
        if self.holds_dates(name):
            return self._from_dates(name)
        # Exposures would have shown days. A reference date, or good times, go with seconds.
        in_seconds = self.has("EXPOSURE") or self.clock.epoch or self.holds_good_times
        if not in_seconds and self._may_be_julian(name):
            raise self._unclear_days(name, "seconds")
        seconds, unit = self.seconds(name, self.clock.unit)
        return self.clock.seconds(seconds, in_days=unit >= clocks.DAY)

    def seconds(
        self, name: str, assumed: float, *, blank: float | None = None
    ) -> tuple[Floats, float]:
        """A column in seconds, and the seconds in its unit: `assumed`, if it states none."""
        unit = assumed if self.unit(name) is None else self.factor(name, u.s)
        return self.numbers(name, blank=blank) * unit, unit

    def holds_dates(self, name: str) -> bool:
        """Whether a column of times has calendar or Julian dates, and not a clock's readings."""
        values, written = self.values(name), self.notation(name)
        in_text = values.dtype == object and clocks.holds_dates(values)
        converted = self.stated_unit(name) is DATES
        return in_text or converted or written in ("MJD", "JD") or self._only_days_fit(name)

    def cell_size(self, name: str) -> int:
        """How many values each cell of a column holds."""
        return math.prod(self.cells(name).shape[1:])

    def select(self, rows: Booleans) -> "InputTable":
        """The table of some rows. Messages still give their numbers in the file."""
        return replace(self, raw=self.raw.select(rows))

    def spread(self, name: str, headings: Sequence[str]) -> "InputTable":
        """The table with the values in each cell of a column as columns under `headings`."""
        column, size = self.match(name)[0], self.cell_size(name)
        if size != len(headings):
            raise InputError(f"{self.label}: each cell of {name} must hold {', '.join(headings)}")
        values = column.values.reshape(-1, size).T
        new = [RawColumn(*pair, column.unit) for pair in zip(headings, values, strict=True)]
        kept = [other for other in self.raw.columns if other is not column]
        return replace(self, raw=replace(self.raw, columns=(*kept, *new)))

    def require(self, valid: Booleans, column: str, problem: str) -> None:
        """Raise the error for the first row that is not `valid`, quoting its value."""
        if not np.all(valid):
            row = int(np.argmin(valid))
            value = self.values(column)[row]
            shown = repr(value.strip()) if isinstance(value, str) else f"{value:.10g}"
            raise self.error(row, column, f"= {shown} {problem}")

    def refuse_unapplied_flags(self) -> None:
        """Ask which rows are good, if unused flags or grades differ between them."""
        if self.has("QUALITY"):
            self.match("QUALITY")  # It has been applied, if only to the uncut table.
        if varying := [each.heading for each in self._unapplied(_FLAGS) if _varies(each)]:
            choice = partial(self.wording.for_column, "QUALITY")
            raise InputError(
                f"{self.label}: the rows differ in {listing(varying)}, which may mark some as bad. "
                f"If all are good, say so {choice(NO_COLUMN)}; if only 0 is good, choose it "
                f"{choice(varying[0])}; or else delete the bad rows and the column"
            )

    def refuse_unapplied_dead_time(self) -> None:
        """Ask what unused columns of dead or live time mean, unless they are all zeros."""
        if found := [each.heading for each in self._unapplied(_DEAD_TIMES) if _is_set(each)]:
            raise InputError(
                f"{self.label}: {listing(found)} may hold seconds, a share or a time for each "
                "event; give the live share as a keyword or a column DEADC, or delete the column"
            )

    def report_unused(self, *implied: str) -> None:
        """Name the columns that nothing has asked for, but for those that others imply."""
        for name in filter(self.has, implied):
            self.match(name)
        unused = self.unused
        for words, remedy in _QUALIFIERS.items():
            if found := list(filter(_is_set, self._unapplied(words))):
                headings = listing([each.heading for each in found])
                warn(self.label, f"all rows are used alike, whatever their {headings}; {remedy}")
                unused = [each for each in unused if each not in found]
        note_unused(self.label, "column", [each.heading for each in unused])

    def _unapplied(self, words: str) -> list[RawColumn]:
        """The unused columns of a table of times whose headings hold one of these `words`."""
        # The live times of an observation are nothing to a reader that wants its pointings alone.
        settled = ["^LIVETIME$", "^DEADC$"] * self.has_positions
        settled += [_FLAGS] * self.is_chosen("QUALITY")
        return [
            each
            for each in self.unused
            if self.has("TIME")
            and re.search(words, key(each.heading))
            and not any(re.search(other, key(each.heading)) for other in settled)
        ]

    @cached_property
    def _own_positions(self) -> SkyCoord:
        longitude, latitude = positions.position_columns(self)
        lon, lat = self.numbers(longitude, u.deg), self.numbers(latitude, u.deg)
        self.require(np.abs(lon) <= 720, longitude, "is no longitude in degrees; check its unit")
        self.require(np.abs(lat) <= 90 + 1e-5, latitude, "is beyond 90 deg; check column and unit")
        frame = positions.frame_of_columns(self, self.meta)
        own = SkyCoord(lon, np.clip(lat, -90, 90), unit="deg", frame=frame)
        if longitude == "RA" and not self.is_chosen("RA") and self.has("GLON") and self.has("GLAT"):
            self._compare_with_galactic(own)
        return own

    def _compare_with_galactic(self, own: SkyCoord) -> None:
        """Positions that are given twice reveal an equinox that nothing states."""
        try:
            lon, lat = (self.numbers(name, u.deg, blank=np.nan) for name in ("GLON", "GLAT"))
        except InputError:
            return  # Under L and B there may be a luminosity and a magnitude.
        rows = np.flatnonzero(np.isfinite(lon) & (np.abs(lat) <= 90))[:_COMPARED_ROWS]
        if not len(rows):
            return
        stated = SkyCoord(lon[rows], lat[rows], unit="deg", frame="galactic")
        if (apart := np.median(own[rows].separation(stated).deg)) > _SAME_PLACE:
            ours, theirs = (
                self.wording.for_column(name, self.heading(name)) for name in ("RA", "GLON")
            )
            raise InputError(
                f"{self.label}: RA and DEC lie {apart:.2f} deg from GLON and GLAT; state their "
                f"EQUINOX, delete the pair that is wrong, or choose one {ours} or {theirs}"
            )

    def _refuse(self, invalid: Booleans, name: str, problem: str) -> None:
        if invalid.any():
            raise self.error(int(invalid.argmax()), name, problem)

    def _from_dates(self, name: str) -> Floats:
        values, stated = self.values(name), self.stated_unit(name)
        if offset := sum(clocks.time_offset(self.meta, self.label)):
            problem = f"the offset of {offset:g} (TIMEZERO or TIMEOFFS) may be in the dates or not"
            remedy = "add it to them if it is due, and delete the keyword"
            raise InputError(f"{self.label}: {problem}; {remedy}")
        if stated is DATES:
            return self.numbers(name)
        column, _ = self.match(name)
        scale = _SCALE.search(f"{column.heading} {stated or ''} {column.description}".upper())
        system = scale[0] if scale else clocks.time_system(self.meta, "UTC", self.label)
        epoch = self.clock.epoch or clocks.Epoch()
        if values.dtype == object and clocks.holds_dates(values):
            if _ZONE.fullmatch(str(stated)) and not notation(stated):
                remedy = "move it from the heading into each date, like 2024-01-31T12:00+08:00"
                raise InputError(f"{self.label}: the time zone {stated} is not read; {remedy}")
            try:
                return epoch.from_dates(values, system)
            except cells.CellError as error:
                raise self.error(error.row, name, str(error)) from None
        days = self.numbers(name)
        if not self.notation(name) and days.min() < _LAST_SPREADSHEET_DAY:
            raise self._unclear_days(name)
        if origin := self.keywords(name).get("JDREF"):
            days = days + (origin - clocks.JD_MINUS_MJD)
        days = np.where(days > clocks.JD_MINUS_MJD, days - clocks.JD_MINUS_MJD, days)
        return epoch.from_mjd(days, system)

    def _unclear_days(self, name: str, *others: str) -> InputError:
        """The error for bare numbers that may count the days from one date or another."""
        kinds = " or ".join(["a Julian date", *others, "a spreadsheet's day number"])
        units = " or ".join(self.wording.for_unit(name, each) for each in ("mjd", *others))
        remedy = f"say which {units}; save a spreadsheet's dates like 2024-01-31T12:00:00"
        return self.error(0, name, f"may be {kinds}; {remedy}")

    def _may_be_julian(self, name: str) -> bool:
        """Whether these are bare numbers of the size of an MJD or JD from 1941 to 2132."""
        if self.unit(name) or self.meta.get("TIMEUNIT") or not len(self):
            return False
        times = self.numbers(name)
        plausible = 3e4 < times.min() % 2.4e6 < 1e5 and times.max() < 2.5e6
        return bool(plausible and np.ptp(times) < _LONGEST_MISSION)

    def _only_days_fit(self, name: str) -> bool:
        """Whether bare numbers are Julian dates: as seconds, they could not hold the exposures."""
        if not (self.has("EXPOSURE") and self._may_be_julian(name)):
            return False
        times = self.numbers(name)
        detectors = self.text("DETECTOR") if self.has("DETECTOR") else np.zeros(len(times))
        steps = np.hstack([np.diff(np.unique(times[detectors == each])) for each in set(detectors)])
        exposure = np.median(self.numbers("EXPOSURE", u.s, blank=0))
        if len(steps):
            return bool(np.median(steps) < exposure / 4)
        return bool(0 < np.ptp(times) < exposure / 1000)  # Each detector has a single row.


def _is_set(column: RawColumn) -> bool:
    """Whether a column holds anything but zeros and blanks."""
    return bool(np.any(column.values != "" if column.is_text else np.nan_to_num(column.values)))


def _varies(column: RawColumn) -> bool:
    """Whether the rows of a column differ, with a blank number taken as zero."""
    values = column.values if column.is_text else np.nan_to_num(column.values)
    return bool(np.any(values != values[:1]))
