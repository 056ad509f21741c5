"""Which of a table's columns a standard name stands for, and in what unit."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import astropy.units as u
import numpy as np
from numpy.typing import NDArray

from telescope_sim.arrays import Floats
from telescope_sim.errors import InputError
from telescope_sim.files.notices import listing
from telescope_sim.tables.cells import CellError, each, parse_number, plain_numbers
from telescope_sim.tables.choices import NO_CHOICES, Choices
from telescope_sim.tables.energy_ranges import energy_band, unit_alone
from telescope_sim.tables.headings import (
    Heading,
    key,
    notation,
    parse_heading,
    unit_described,
    unit_in,
)
from telescope_sim.tables.raw import DATES, RawColumn, RawTable
from telescope_sim.tables.split_angles import joined
from telescope_sim.units import parse_unit
from telescope_sim.wording import Wording, spelled

# An angle that is split over columns comes after every whole one in the same frame.
_SPLIT = 50
_MEASURED = ("RATE", "COUNTS", "CHANNEL", "ENERGY")
# Alone, TIME_MIN may be in minutes. Together, these are the edges of a bin.
_EDGES = {"TIMEMIN": "TIME", "TIMEMAX": "STOP"}

#: In place of a heading, this says that no column of the file is the standard one.
NO_COLUMN = "none"


@dataclass(frozen=True, eq=False)
class Columns:
    """The columns of a raw table by standard name. The user's choices outrank the headings."""

    raw: RawTable
    label: str
    choices: Choices = NO_CHOICES
    _used: set[str] = field(default_factory=set, init=False, repr=False)

    @property
    def wording(self) -> Wording:
        """How messages tell the user to choose a column or a unit."""
        return self.choices.wording

    def has(self, name: str) -> bool:
        """Whether the table has this column."""
        return bool(self._matches(name))

    def check_choices(self) -> None:
        """Refuse a choice of a column that the table does not have."""
        _ = self._chosen, self._units

    @cached_property
    def _all(self) -> list[tuple[RawColumn, Heading]]:
        edges = _EDGES.keys() <= {parse_heading(column.heading).name for column in self.raw.columns}
        return [(column, _heading_of(column, edges)) for column in joined(self.raw.columns)]

    @cached_property
    def _chosen(self) -> dict[str, list[tuple[RawColumn, Heading]]]:
        pairs = ((_standard(name), heading) for name, heading in self.choices.columns.items())
        return {name: self._choose(name, heading) for name, heading in pairs}

    @cached_property
    def _units(self) -> dict[str, Any]:
        units, columns = {}, self.choices.columns
        for name, unit in self.choices.units.items():
            renamed = [new for new, heading in columns.items() if key(heading) == key(name)]
            if not renamed and not self.has(name):
                raise self.missing(name, f"it was given the unit {unit}")
            units[_standard(renamed[0] if renamed and not self.is_chosen(name) else name)] = unit
        return units

    @property
    def unused(self) -> list[RawColumn]:
        """The columns that nothing has asked for."""
        return [column for column, _ in self._all if column.heading not in self._used]

    def has_heading(self, heading: str) -> bool:
        """Whether a user could choose a column by this heading."""
        return heading == NO_COLUMN or bool(self._find(heading))

    def is_chosen(self, name: str) -> bool:
        """Whether the user named this column."""
        return _standard(name) in self._chosen

    def has_chosen_unit(self, name: str) -> bool:
        """Whether the user gave this column's unit."""
        return _standard(name) in self._units

    def values(self, name: str) -> NDArray[Any]:
        """The cells of a column, one a row."""
        column, _ = self.match(name)
        if column.values.ndim > 1 and column.values.shape[1:] != (1,):
            raise InputError(f"{self.label}: each cell of {name} is an array; one value is needed")
        return column.values.reshape(-1)

    def cells(self, name: str) -> NDArray[Any]:
        """The cells of a column, whatever their shape."""
        return self.match(name)[0].values

    def parsed(
        self, values: NDArray[Any], name: str, parse: Any = parse_number, scale: float = 1.0
    ) -> Floats:
        """Ordinary numbers times `scale`, or else what `parse` makes of each cell of `name`."""
        comma = self.raw.decimal_comma
        numbers = plain_numbers(values, comma) if values.dtype == object else values
        if numbers is not None:
            return scale * numbers.astype(float)
        try:
            return each(partial(parse, decimal_comma=comma), values)
        except CellError as error:
            raise self.error(error.row, name, str(error)) from None

    def notation(self, name: str) -> str | None:
        """How a time or an angle is written, if that is stated in place of a unit."""
        return notation(str(self.stated_unit(name) or ""))

    def unit(self, name: str) -> u.UnitBase | None:
        """The stated unit of a column."""
        stated = self.stated_unit(name)
        if stated is DATES:
            return u.s
        try:
            unit = unit_alone(stated) if isinstance(stated, str) else stated
            return None if self.notation(name) else parse_unit(unit)
        except ValueError:
            raise InputError(
                f"{self.label}: the unit {str(stated)!r} of {name} is not understood; "
                f"give it {self.wording.for_unit(name)}"
            ) from None

    def band(self, name: str) -> tuple[float, float] | None:
        """The energies, in keV, that the unit, the heading or the description of a column names."""
        column, _ = self.match(name)
        try:
            return (
                energy_band(str(self._units.get(_standard(name), "")))
                or energy_band(column.heading, is_heading=True)
                or energy_band(column.unit if isinstance(column.unit, str) else "")
                or energy_band(column.description)
            )
        except ValueError as words:
            raise self.unclear_band(name, str(words)) from None

    def unclear_band(self, name: str, words: str) -> InputError:
        """The error for `words` that may or may not give the energies of a column."""
        example = spelled("'UNIT in 2-10 keV'", "UNIT in 2-10 keV")
        return InputError(
            f"{self.label}: the band of {name} is not plain from {words!r}; add the columns "
            f"E_MIN and E_MAX, or give it {self.wording.for_unit(name, example)}"
        )

    def factor(self, name: str, wanted: u.UnitBase | None) -> float:
        """What turns a column's numbers into the wanted unit; 1 if either unit is unknown."""
        if wanted is None or (unit := self.unit(name)) is None:
            return 1.0
        if not unit.is_equivalent(wanted):
            raise InputError(
                f"{self.label}: {name} is in {self.stated_unit(name)}, which cannot be converted "
                f"to {str(wanted) or 'a plain number'}; if that unit is wrong, "
                f"give the right one {self.wording.for_unit(name)}"
            )
        return float(unit.to(wanted))

    def error(self, row: int, name: str, problem: str) -> InputError:
        """The error for one cell, with its row counted from 1 and, in a text file, its line."""
        line = "" if self.raw.lines is None else f" (line {self.raw.lines[row]})"
        return InputError(f"{self.label}, row {self.raw.row_number(row)}{line}: {name} {problem}")

    def missing(self, name: str, note: str = "") -> InputError:
        """The error for a column that is needed and not there."""
        timed_counts = self.has("TIME") and any(map(self.has, _MEASURED))
        if timed_counts and not any(map(self.has, ("RA", "DEC", "GLON", "ROLL"))):
            note = "a light curve or an event list needs its attitude: see slatscope import"
        return InputError(
            f"{self.label}: no {name} column among {self._listing()}{note and f' ({note})'}; "
            f"add one, or name yours {self.wording.for_column(name)}"
        )

    def _listing(self) -> str:
        return listing([column.heading for column in self.raw.columns])

    def _find(self, wanted: str) -> list[tuple[RawColumn, Heading]]:
        """The columns under a heading. One part of a split angle stands for the whole."""
        for simplify in (str.strip, key, lambda text: key(text.split("(")[0].split("[")[0])):
            found = [
                (column, heading)
                for column, heading in self._all
                if simplify(wanted) in (simplify(each.heading) for each in (column, *column.parts))
            ]
            if found:
                return found
        return []

    def _choose(self, name: str, wanted: str) -> list[tuple[RawColumn, Heading]]:
        if not (found := self._find(wanted)) and wanted != NO_COLUMN:
            problem = f"no column is called {wanted!r}; it has {self._listing()}"
            raise InputError(f"{self.label}: {problem}")
        return [
            (column, replace(heading, unit=heading.unit or unit_in(column.heading, name)))
            for column, heading in found
        ]

    def _matches(self, name: str) -> list[tuple[RawColumn, Heading]]:
        name = _standard(name)
        if name in self._chosen:
            return self._chosen[name]
        if name == "ERROR" and self.has("RATE") and not self.has("COUNTS") and self.has("RATE_ERR"):
            name = "RATEERR"  # Beside COUNTS, the error of a rate would be mistaken for theirs.
        taken = [column for pairs in self._chosen.values() for column, _ in pairs]
        found = [pair for pair in self._all if pair[1].name == name and pair[0] not in taken]
        if name == "TIME" and self.has("STOP"):  # A TIME between a start and a stop adds nothing.
            found = [pair for pair in found if is_start(pair[0].heading)] or found
        best = min((heading.rank for _, heading in found), default=0)
        return [pair for pair in found if pair[1].rank == best]

    def match(self, name: str) -> tuple[RawColumn, Heading]:
        """The one column that `name` stands for, and what its heading says."""
        matches = self._matches(name)
        if not matches:
            raise self.missing(name)
        first, *others = (column for column, _ in matches)
        for other in others:
            if not np.array_equal(first.values, other.values):
                raise InputError(
                    f"{self.label}: both {first.heading!r} and {other.heading!r} could be {name}; "
                    f"choose one {self.wording.for_column(name)}"
                )
        self._used.update(column.heading for column, _ in matches)
        return matches[0]

    def keywords(self, name: str) -> Mapping[str, Any]:
        """What the format says of one column's clock; nothing if there is no such column."""
        return next((column.keywords for column, _ in self._matches(name)), {})

    def stated_unit(self, name: str) -> Any:
        """The unit or notation as the user or the file writes it."""
        if self.has_chosen_unit(name):
            return self._units[_standard(name)]
        column, heading = self.match(name)
        if not str(column.unit or "").strip("- "):
            described = unit_described(column.description, _standard(name))
            own = heading.unit or self._unit_column(name, column) or described
            if not own and _standard(name) == "STOP" and self.has("TIME"):
                return None if (shared := self.stated_unit("TIME")) is DATES else shared
            return own or None
        return heading.unit if notation(heading.unit) and column.unit is not DATES else column.unit

    def constant(self, name: str, remedy: str) -> str:
        """The one value of a column that stands for a keyword; blank if there is no such column."""
        if not self.has(name) or not len(values := self.values(name)):
            return ""
        if np.any(values != values[0]):
            raise self.error(int(np.argmax(values != values[0])), name, f"changes; {remedy}")
        return str(values[0]).strip()

    def _unit_column(self, name: str, column: RawColumn) -> str:
        """The unit in a column like FLUX_UNIT. A plain UNIT can only be that of a flux."""
        stems = [column.heading, ""] if _standard(name) == "FLUX" else [column.heading]
        names = (f"{stem} {word}" for stem in stems for word in ("UNIT", "UNITS"))
        held = next((each.strip() for each in names if self.has(each)), None)
        return self.constant(held, "convert the rows to one unit") if held else ""


def is_start(heading: str) -> bool:
    """Whether the heading of a column of times says that they begin their rows."""
    return "START" in key(heading) or _standard(heading) == "TIMEMIN"


def _standard(name: str) -> str:
    return parse_heading(name).name


def _heading_of(column: RawColumn, has_edges: bool) -> Heading:
    heading = parse_heading(column.heading)
    if has_edges and heading.name in _EDGES:
        return replace(heading, name=_EDGES[heading.name])
    return replace(heading, rank=heading.rank + _SPLIT) if column.parts else heading
