"""The one reader of catalogues, pointings and observations."""

import io
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table
from numpy.typing import NDArray

from telescope_sim.arrays import Floats
from telescope_sim.errors import InputError
from telescope_sim.formats.decoding import PathLike, decode, read_bytes


@dataclass(frozen=True)
class InputTable:
    """A user's table, whose columns are asked for by their standard names."""

    table: Table
    label: str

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
        table = Table(table, copy=False)
        table.rename_columns(table.colnames, [name.upper() for name in table.colnames])
        for standard, name in (columns or {}).items():
            table[standard.upper()] = table[name.upper()]
        for standard, unit in (units or {}).items():
            table[standard.upper()].unit = unit
        return cls(table, label)

    def __len__(self) -> int:
        return len(self.table)

    @property
    def meta(self) -> dict[str, Any]:
        """Header keywords, in upper case."""
        return {key.upper(): value for key, value in self.table.meta.items()}

    def has(self, name: str) -> bool:
        """Whether the table has this column."""
        return name.upper() in self.table.colnames

    def unit(self, name: str) -> u.UnitBase | None:
        """The unit that the file or the user gives a column, if any."""
        return self._column(name).unit

    def numbers(self, name: str, unit: Any = None, *, blank: float | None = None) -> Floats:
        """A column in `unit`, also assumed if it has none. Blanks are errors or become `blank`."""
        column = self._column(name)
        values = np.ma.filled(np.ma.asarray(column).astype(float), np.nan).view(np.ndarray)
        if column.unit is not None and unit is not None:
            values = values * column.unit.to(unit)
        missing = ~np.isfinite(values)
        if blank is None and missing.any():
            raise self.error(int(missing.argmax()), name, "is blank; give a number")
        return values if blank is None else np.where(missing, blank, values)

    def text(self, name: str) -> NDArray[np.str_]:
        """A column as trimmed text; blanks are empty."""
        return np.strings.strip(np.asarray(np.ma.filled(self._column(name).astype(str), "")))

    def positions(self) -> SkyCoord:
        """RA and DEC (ICRS) if the table has them, or else GLON and GLAT."""
        galactic = self.has("GLON") and not self.has("RA")
        lon, lat = ("GLON", "GLAT") if galactic else ("RA", "DEC")
        frame = "galactic" if galactic else "icrs"
        return SkyCoord(self.numbers(lon, u.deg), self.numbers(lat, u.deg), unit="deg", frame=frame)

    def times(self, name: str = "TIME") -> Floats:
        """A column of times, in seconds."""
        return self.numbers(name, u.s)

    def error(self, row: int, column: str, problem: str) -> InputError:
        """The error for one cell. `row` counts from 0; `problem` follows the column's name."""
        return InputError(f"{self.label}, row {row + 1}: {column} {problem}")

    def _column(self, name: str) -> Any:
        if not self.has(name):
            raise InputError(f"{self.label}: no {name} column among {self.table.colnames}")
        return self.table[name.upper()]


def read_table(
    path: PathLike,
    *,
    columns: Mapping[str, str] | None = None,
    units: Mapping[str, Any] | None = None,
) -> InputTable:
    """Read a table. `columns` maps standard names to the file's, `units` maps them to units."""
    content = read_bytes(path)
    if content.startswith(b"SIMPLE  ="):
        table = Table.read(io.BytesIO(content), format="fits", hdu=1, unit_parse_strict="silent")
    else:
        text = decode(content, str(path))
        kind = "ascii.ecsv" if text.startswith("# %ECSV") else "ascii.csv"
        table = Table.read(text, format=kind)
    return InputTable.from_table(table, str(path), columns=columns, units=units)
