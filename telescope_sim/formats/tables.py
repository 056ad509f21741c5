"""The one reader of catalogues, pointings and observations."""

import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table
from numpy.typing import NDArray

from telescope_sim.arrays import Booleans, Floats
from telescope_sim.errors import InputError
from telescope_sim.formats import cells, clocks, fitsfiles
from telescope_sim.formats.columns import Columns
from telescope_sim.formats.decoding import PathLike, decode, read_bytes
from telescope_sim.formats.delimited import read_delimited
from telescope_sim.formats.described import read_described
from telescope_sim.formats.headings import parse_heading
from telescope_sim.formats.raw import RawTable, check_length
from telescope_sim.formats.units import parse_unit


def read_table(
    path: PathLike,
    *,
    columns: Mapping[str, str] | None = None,
    units: Mapping[str, Any] | None = None,
) -> "InputTable":
    """Read a table in any usual format, which is told from the content and not from the name.

    Parameters
    ----------
    path
        FITS, ECSV, VOTable, IPAC, CDS, CSV, TSV or plain columns, gzipped or not.
        ``file.fits[NAME]`` chooses an extension.
    columns
        The file's heading for a standard name, as in ``{"COUNTS": "n_events"}``.
    units
        Units by standard name. They override the file's.
    """
    label = str(path)
    file, extension = split_extension(path)
    content = read_bytes(file)
    if fitsfiles.is_fits(content):
        hdus = fitsfiles.open_fits(content, label)
        raw = fitsfiles.read_extension(hdus, fitsfiles.choose_table(hdus, extension, label), label)
    else:
        text = decode(content, label)
        check_length(text.count("<TR>") or text.count("\n") - 1, label)
        mapped = {parse_heading(name).name: heading for name, heading in (columns or {}).items()}
        described = read_described(text, label)
        raw = read_delimited(text, label, mapped) if described is None else described
    return InputTable(raw, label, columns or {}, units or {})


def split_extension(path: PathLike) -> tuple[PathLike, str | None]:
    """The file and the extension of ``file.fits[NAME]``."""
    match = re.fullmatch(r"(.+)\[([^\[\]]+)\]", str(path))
    return (match[1], match[2].strip()) if match and not Path(path).exists() else (path, None)


@dataclass(frozen=True, eq=False)
class InputTable:
    """A user's table, whose columns are asked for by their standard names.

    A column is checked when it is asked for, so nothing in the others can stand in the way.
    """

    raw: RawTable
    label: str
    columns: Mapping[str, str] = field(default_factory=dict)
    units: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def from_table(
        cls,
        table: Table,
        label: str = "table",
        *,
        columns: Mapping[str, str] | None = None,
        units: Mapping[str, Any] | None = None,
    ) -> "InputTable":
        """Wrap a table that is already in memory."""
        return cls(
            RawTable.from_astropy(Table(table, copy=False)), label, columns or {}, units or {}
        )

    def __len__(self) -> int:
        return len(self.raw)

    @property
    def meta(self) -> Mapping[str, Any]:
        """Header keywords, in upper case."""
        return self.raw.meta

    def has(self, name: str) -> bool:
        """Whether the table has this column."""
        return name in self._columns

    def unit(self, name: str) -> u.UnitBase | None:
        """The unit that the user or the file gives a column, without counts or photons."""
        return self._columns.unit(name)

    def numbers(self, name: str, unit: Any = None, *, blank: float | None = None) -> Floats:
        """A column in `unit`, which is also assumed if the column has none.

        A blank or NaN is an error that names its row, unless `blank` says what it stands for.
        """
        wanted = parse_unit(unit)
        if wanted is not None and wanted.is_equivalent(u.deg):
            values = self._degrees(name, wanted) * u.deg.to(wanted)
        else:
            values = self._plain(name) * self._columns.factor(name, wanted)
        if blank is not None:
            values = np.where(np.isnan(values), blank, values)
        else:
            self._refuse(np.isnan(values), name, "is blank or NaN; give a number or delete the row")
        self._refuse(np.isinf(values), name, "is infinite; give a number or delete the row")
        return values

    def text(self, name: str) -> NDArray[np.str_]:
        """A column as trimmed text; blanks are empty."""
        values = self._columns.values(name)
        if values.dtype != object:
            distinct, index = np.unique(values, return_inverse=True)
            names = ["" if np.isnan(value) else f"{value:.15g}" for value in distinct.tolist()]
            return np.array(names, dtype=str)[index]
        tidy = {cell: cells.tidy_text(cell) for cell in set(values)}
        return np.array([tidy[cell] for cell in values], dtype=str)

    def positions(self) -> SkyCoord:
        """RA and DEC (ICRS), or else GLON and GLAT."""
        frame, longitude, latitude = self._position_columns()
        lon, lat = self.numbers(longitude, u.deg), self.numbers(latitude, u.deg)
        self.require(np.abs(lon) <= 720, longitude, "is no longitude in degrees; check its unit")
        self.require(np.abs(lat) <= 90 + 1e-5, latitude, "is beyond 90 deg; check column and unit")
        return SkyCoord(lon, np.clip(lat, -90, 90), unit="deg", frame=frame)

    def times(self, name: str = "TIME") -> Floats:
        """A column of times, in seconds.

        Dates (ISO, MJD or JD; UTC unless the file says otherwise) count from the table's MJDREF,
        or else from 2000-01-01T00:00 TT.
        """
        values, notation = self._columns.values(name), self._columns.notation(name)
        if values.dtype == object and clocks.holds_dates(values):
            return self._from_dates(name, values)
        if notation in ("MJD", "JD") or self._only_days_fit(name):
            days = self.numbers(name)
            days = np.where(days > clocks.JD_MINUS_MJD, days - clocks.JD_MINUS_MJD, days)
            return self._epoch.from_mjd(days, self._time_system(name))
        if self.unit(name) is None and (unit := self.meta.get("TIMEUNIT")):
            return self.numbers(name) * clocks.seconds_in(unit, self.label)
        return self.numbers(name, u.s)

    def error(self, row: int, column: str, problem: str) -> InputError:
        """The error for one cell. `row` counts from 0, and `problem` follows the column's name."""
        line = "" if self.raw.lines is None else f" (line {self.raw.lines[row]})"
        return InputError(f"{self.label}, row {row + 1}{line}: {column} {problem}")

    def require(self, valid: Booleans, column: str, problem: str) -> None:
        """Raise the error for the first row that is not `valid`, quoting its value."""
        if not np.all(valid):
            row = int(np.argmin(valid))
            value = self._columns.values(column)[row]
            shown = repr(value.strip()) if isinstance(value, str) else f"{value:.10g}"
            raise self.error(row, column, f"= {shown} {problem}")

    @cached_property
    def _columns(self) -> Columns:
        return Columns(self.raw, self.label, self.columns, self.units)

    @property
    def _epoch(self) -> clocks.Epoch:
        return clocks.Epoch.from_header(self.meta, self.label) or clocks.Epoch()

    def _refuse(self, invalid: Booleans, name: str, problem: str) -> None:
        if invalid.any():
            raise self.error(int(invalid.argmax()), name, problem)

    def _plain(self, name: str, parse: Any = cells.parse_number, scale: float = 1.0) -> Floats:
        """Ordinary numbers times `scale`, or else what `parse` makes of each cell."""
        values, comma = self._columns.values(name), self.raw.decimal_comma
        numbers = cells.plain_numbers(values, comma) if values.dtype == object else values
        if numbers is not None:
            return scale * numbers.astype(float)
        try:
            return cells.each(partial(parse, decimal_comma=comma), values)
        except cells.CellError as error:
            raise self.error(error.row, name, str(error)) from None

    def _degrees(self, name: str, assumed: u.UnitBase) -> Floats:
        unit, notation = self.unit(name), self._columns.notation(name)
        if unit in (u.h, u.hourangle):
            scale = 15.0
        else:
            scale = self._columns.factor(name, u.deg) if unit else assumed.to(u.deg)
        hours = notation == "HMS" or scale == 15 or (name == "RA" and not unit and not notation)
        parse = partial(cells.parse_angle, scale=scale, sexagesimal_scale=15.0 if hours else 1.0)
        degrees = self._plain(name, parse, scale)
        self._check_sexagesimal(name, degrees, hours)
        return degrees

    def _check_sexagesimal(self, name: str, degrees: Floats, hours: bool) -> None:
        """Refuse where the heading and the look of the cells disagree about hours."""
        values = self._columns.values(name)
        if not len(values) or self._columns.has_chosen_unit(name):
            return
        sexagesimal = re.search(r"\d[: ]+\d", str(values[0])) is not None
        if name == "RA" and sexagesimal and not hours and np.all(degrees < 24):
            remedy = "say which it is with --unit RA=hms or --unit RA=dms"
            raise self.error(0, name, f"looks like hours under a heading in degrees; {remedy}")
        if self._columns.notation(name) and values.dtype != object:
            raise self.error(0, name, "is a plain number under a sexagesimal heading; use --unit")

    def _position_columns(self) -> tuple[str, str, str]:
        equatorial = self.has("RA") and self.has("DEC")
        galactic = self.has("GLON") and self.has("GLAT")
        chosen = self._columns.is_chosen
        if galactic and (not equatorial or (chosen("GLON") and not chosen("RA"))):
            return "galactic", "GLON", "GLAT"
        if not equatorial:
            pair = ("GLON", "GLAT") if self.has("GLON") else ("RA", "DEC")
            missing = next(name for name in pair if not self.has(name))
            raise self._columns.missing(missing, "positions are RA and DEC, or GLON and GLAT")
        if galactic and self.has("ROLL") and not chosen("RA"):
            warnings.warn(
                f"{self.label} has both RA and GLON; ROLL is counted from equatorial north",
                stacklevel=3,
            )
        frame = str(self.meta.get("RADESYS") or self.meta.get("RADECSYS") or "").upper()
        equinox = str(self.meta.get("EQUINOX") or 2000)
        if frame.startswith("FK4") or (
            frame != "ICRS" and not re.match(r"J?2000(\.0*)?$", equinox)
        ):
            raise InputError(f"{self.label}: RADESYS or EQUINOX is not J2000; convert to ICRS")
        return "icrs", "RA", "DEC"

    def _time_system(self, name: str) -> str:
        notation = self._columns.notation(name)
        if notation in ("UTC", "TT", "TAI"):
            return notation
        return clocks.time_system(self.meta, "UTC", self.label)

    def _from_dates(self, name: str, dates: cells.Cells) -> Floats:
        try:
            return self._epoch.from_dates(dates, self._time_system(name))
        except cells.CellError as error:
            raise self.error(error.row, name, str(error)) from None

    def _only_days_fit(self, name: str) -> bool:
        """Whether bare numbers are Julian dates: as seconds, they could not hold the exposures."""
        if self.unit(name) or self.meta.get("TIMEUNIT") or not self.has("EXPOSURE"):
            return False
        times = self.numbers(name)
        if not len(times) or not 3e4 < times.min() % 2.4e6 < 1e5 or times.max() > 2.5e6:
            return False
        detectors = len(set(self.text("DETECTOR"))) if self.has("DETECTOR") else 1
        exposure = np.median(self.numbers("EXPOSURE", u.s))
        return bool((len(np.unique(times)) / detectors - 1) * exposure > 4 * np.ptp(times)) or bool(
            0 < np.ptp(times) < exposure / 100
        )
