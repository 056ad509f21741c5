"""Tables in text: CSV, TSV and plain columns, as people and spreadsheets save them."""

import csv
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from telescope_sim.arrays import Integers
from telescope_sim.errors import InputError
from telescope_sim.files.notices import note
from telescope_sim.tables.headings import TEXT_COLUMNS, is_unit, key, parse_heading
from telescope_sim.tables.keywords import in_standard_units
from telescope_sim.tables.layout import (
    SPACES,
    WIDE_GAPS,
    TextLayout,
    find_headers,
    find_layout,
    holds_data,
    split,
)
from telescope_sim.tables.raw import RawColumn, RawTable

_PLAIN_NUMBER = re.compile(r"\s*[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?\s*")
_DECIMAL = re.compile(r"\s*[+-]?[\d. ]*?(\d*)([.,])(\d+)(?:[eE][+-]?\d+)?\s*")
_TOTALS = re.compile(r"""[\s,;|"]*((?:grand )?totals?|sum):?"?(?:[,;|\t]|\s+[-+\d])""", re.I)
# Words may follow the value only after an equals sign; after a colon they make the line prose.
_KEYWORD = re.compile(
    r"""[#\\\s]*(?P<name>RADEC?SYS|COORDSYS|FRAME|EQUINOX|EPOCH|M?JDREF[IF]?|DATEREF|TREFPOS
        |DEADC|DTCOR|ONTIME|LIVETIME|E?XPOSURE|(?:DEAD|BACK|VIGN)APP|HDUCLAS2|ALIGNMEN|TELESCOP
        |E_?MIN|E_?MAX|EUNIT|PHOTON_INDEX|TSTART|TSTOP|TIME(?:SYS|UNIT|ZERO|OFFS|DEL|PIXR|REF))
    \s*(?:(?P<equals>=)|:)\s*['"]?(?P<value>[\w.:+-]+(?:,\d+|\ \d\d:[\d:.]+)?)['"]?
    (?(equals)\s*(?P<words>[^/\#,;]*).*|[\s,;]*(?:[/\#].*)?)""",
    re.IGNORECASE | re.VERBOSE,
)
_VIZIER_COLUMN = re.compile(r"#Column\t([^\t]+)\t\([^\t]*\t([^\t]*)")  # name, format, description
_SCALED_UNIT = re.compile(r"(?:10[-+^*⁻]|1[eE][-+]?\d|1/)")
_VALUE = re.compile(r"[-+\u2212]?\.?\d")
_UNIT_SIGNS = re.compile(r"[/^]|crab|erg|cgs", re.IGNORECASE)
_GUARDED_FORMULA = re.compile(r"'+[=+\-@]")


def read_delimited(text: str, label: str, mapped: dict[str, str]) -> list[RawTable]:
    """Read the tables of a text whose layout has to be found.

    `mapped` is the user's choice of columns. Keywords above the first table hold for the later
    ones too, unless those have their own.
    """
    lines = text.split("\n")
    chosen = {key(heading) for heading in mapped.values()}

    def meaning(cell: str) -> str | None:
        heading = parse_heading(cell)
        return key(cell) if key(cell) in chosen else heading.name if heading.known else None

    names = {key(heading) for name, heading in mapped.items() if name in TEXT_COLUMNS}
    starts = _table_starts(lines, meaning, names)
    tables = []
    for start, stop in pairwise([*starts, len(lines)]):
        own = [""] * start + lines[start:stop]  # So each line keeps its number.
        tables.append(_read_one(own, find_layout(own, meaning, label), names, label))
    return [replace(table, meta={**tables[0].meta, **table.meta}) for table in tables]


def _table_starts(
    lines: Sequence[str], meaning: Callable[[str], str | None], names: set[str]
) -> list[int]:
    """The index of the first line of each table.

    Files that were joined end to end are one table, if headings, units and keywords agree.
    """
    starts: list[int] = []
    current: set[object] = set()
    for run, layout in find_headers(lines, meaning):
        _, units = _find_units(
            lines, range(layout.start, run.stop), layout, _textual(layout, names)
        )
        keywords = _keywords(lines[run.start : run.stop])
        stated: set[object] = {layout.headings, *units.items(), *keywords.items()}
        if not stated <= current:
            starts.append(run.start)
            current = stated
    return [0, *starts[1:]]


def _textual(layout: TextLayout, names: set[str]) -> list[bool]:
    """Whether each column holds names: by its heading, or as one of the user's `names`."""
    return [
        key(heading) in names or parse_heading(heading).name in TEXT_COLUMNS
        for heading in layout.headings
    ]


def _read_one(lines: Sequence[str], layout: TextLayout, names: set[str], label: str) -> RawTable:
    textual = _textual(layout, names)
    units, rows = _body(lines, layout, textual, label)
    sample = [split(lines[index], layout.separator) for index in rows[:1000]]
    decimal_comma = _has_decimal_commas(sample, layout.separator)
    as_text = [number for number, is_text in enumerate(textual) if is_text or decimal_comma]
    values, line_numbers = _read_rows(lines, rows, layout, as_text, label)
    above = lines[: rows[0] if rows else layout.start]
    descriptions = {match[1]: match[2] for match in map(_VIZIER_COLUMN.match, above) if match}
    columns = (
        RawColumn(
            heading or f"col{number + 1}",
            _unguarded(values[number]) if textual[number] else values[number],
            units.get(number),
            descriptions.get(heading, ""),
        )
        for number, heading in enumerate(layout.headings)
    )
    below = lines[rows[-1] + 1 :] if rows else []
    notes = [line for index, line in enumerate([*above, *below], 1) if index != layout.start]
    meta = _keywords([*below, *above]) | {"COMMENTS": "\n".join(notes)}
    return RawTable(tuple(columns), meta, line_numbers, decimal_comma)


def _keywords(preamble: Sequence[str]) -> dict[str, Any]:
    """The values in lines like ``# TIMEZERO = 3 s`` around the rows of a table."""
    found = {match["name"].upper(): match for match in map(_KEYWORD.fullmatch, preamble) if match}
    values = {name: match["value"] for name, match in found.items()}
    words = {name: (match["words"] or "").strip() for name, match in found.items()}
    units = {name: _unbracketed(text) for name, text in words.items()}
    # Words that are no unit may change the meaning, so they stay in the value.
    whole = {name: f"{values[name]} {words[name]}".strip() for name in found}
    return whole | in_standard_units(values, units)


def _body(
    lines: Sequence[str], layout: TextLayout, textual: list[bool], label: str
) -> tuple[dict[int, str], list[int]]:
    """The units below or above the header, if any, and the indices of the lines that are rows."""
    rows = [index for index in range(layout.start, len(lines)) if holds_data(lines[index])]
    below_header = range(layout.start, rows[0] + 1 if rows else 0)
    place, units = _find_units(lines, below_header, layout, textual)
    if rows and place == rows[0]:
        rows = rows[1:]
    if not units:
        _, over = _find_units(lines, range(layout.start)[-2:-1], layout, textual)
        # A title stands there more often, so these must be several, and all understood.
        filled = list(filter(None, over.values()))
        units = over if len(filled) > 1 and all(map(is_unit, filled)) else {}
    # Files that were joined end to end repeat their heading.
    top = lines[layout.start - 1 : rows[0]] if rows and layout.start else []
    repeated = set(filter(holds_data, top))
    rows = [index for index in rows if lines[index] not in repeated]
    return units, _without_totals(lines, rows, label)


def _read_rows(
    lines: Sequence[str], rows: list[int], layout: TextLayout, as_text: Collection[int], label: str
) -> tuple[list[NDArray[Any]], Integers]:
    """The columns of the lines at indices `rows`, and each row's line number.

    Clean files go through NumPy's compiled reader. Whatever it refuses is read again as text,
    so that an error can wait until the column is wanted, and then name its cell.
    """
    body = [lines[index] for index in rows]
    numbers = np.array(rows, dtype=int) + 1
    if (columns := _read_quickly(body, layout, as_text)) is not None:
        return columns, numbers
    width = len(layout.headings)
    cells: list[str] = []
    starts = []
    for start, record in _records(body, layout, label):
        if len(record) != width and (len(record) < width or "".join(record[width:]).strip()):
            raise _ragged(label, numbers[start], len(record), layout, start == len(body) - 1)
        cells += record[:width]
        starts.append(start)
    return list(np.array(cells, dtype=object).reshape(-1, width).T), numbers[starts]


def _read_quickly(
    body: list[str], layout: TextLayout, as_text: Collection[int]
) -> list[NDArray[Any]] | None:
    first = split(body[0], layout.separator) if body else []
    if len(first) != len(layout.headings) or layout.separator == WIDE_GAPS:
        return None
    kinds = [
        (f"f{number}", float if number not in as_text and _PLAIN_NUMBER.fullmatch(cell) else object)
        for number, cell in enumerate(first)
    ]
    delimiter = None if layout.separator == SPACES else layout.separator
    try:
        table = np.loadtxt(body, kinds, comments=None, delimiter=delimiter, quotechar='"', ndmin=1)
    except ValueError:
        return None
    columns = [table[name] for name, _ in kinds]
    texts = (cell for column in columns if column.dtype == object for cell in set(column))
    if len(table) != len(body) or any(cell.lstrip().startswith(('"', "'")) for cell in texts):
        return None
    return columns


def _records(body: list[str], layout: TextLayout, label: str) -> Iterator[tuple[int, list[str]]]:
    """Each row's cells, after the index of its first line: a quoted cell may span lines."""
    separator, width = layout.separator, len(layout.headings)
    if separator in (SPACES, WIDE_GAPS):
        yield from enumerate(_plain_cells(line, separator, width) for line in body)
        return
    reader = csv.reader((line + "\n" for line in body), delimiter=separator, skipinitialspace=True)
    start = 0
    try:
        for record in reader:
            spans_lines = reader.line_num > start + 1
            if spans_lines and any(cell.count(separator) >= width - 1 for cell in record):
                raise csv.Error  # A stray quotation mark has swallowed whole rows.
            yield start, record
            start = reader.line_num
    except csv.Error:
        raise InputError(f"{label}, row {start + 1}: a quotation mark is never closed") from None


def _plain_cells(line: str, separator: str, width: int) -> list[str]:
    """The cells of plain columns, which may end in a comment or be aligned around names."""
    uncommented = re.split(r"\s#", line)[0]
    readings = ((line, separator), (uncommented, separator), (uncommented, WIDE_GAPS))
    splits = (split(*reading) for reading in readings)
    return next((cells for cells in splits if len(cells) == width), None) or split(line, separator)


def _ragged(label: str, line: int, found: int, layout: TextLayout, is_last: bool) -> InputError:
    width = len(layout.headings)
    if found > width:
        remedy = "put quotes around a value that holds the separator"
    else:
        remedy = "the file looks truncated" if is_last else "fill in the row or delete it"
    return InputError(f"{label}, line {line}: {found} values under {width} headings; {remedy}")


def _find_units(
    lines: Sequence[str], indices: range, layout: TextLayout, textual: list[bool]
) -> tuple[int | None, dict[int, str]]:
    """The first of these lines that is a row of units, even in a comment, and those units."""
    for index in indices:
        if units := _units_row(lines[index].lstrip(" ").lstrip("#"), layout, textual):
            return index, units
    return None, {}


def _units_row(line: str, layout: TextLayout, textual: list[bool]) -> dict[int, str]:
    """Units by column number, if the line holds nothing else."""
    cells = split(line, layout.separator)
    if layout.separator == SPACES and len(cells) > len(textual):
        cells[len(textual) - 1 :] = [" ".join(cells[len(textual) - 1 :])]  # As in "1e-3 Crab".
    numeric = [number for number, is_text in enumerate(textual) if not is_text]
    if layout.separator in (SPACES, WIDE_GAPS) and len(cells) == len(numeric):
        units = dict(zip(numeric, cells, strict=True))  # Plain columns cannot show a blank cell.
    elif len(cells) >= len(textual):
        units = {number: cells[number] for number in numeric}
    else:
        return {}
    units = {number: _unbracketed(cell.strip()) for number, cell in units.items()}
    wanted = [unit for n, unit in units.items() if parse_heading(layout.headings[n]).known]
    filled = [unit for unit in wanted or units.values() if unit.strip("-=")]
    return units if filled and _are_units(filled, layout.separator) else {}


def _are_units(cells: list[str], separator: str) -> bool:
    """Whether cells are meant as units. One that is not understood is then asked for."""
    unknown = [cell for cell in cells if not is_unit(cell)]
    if not unknown:
        return True
    if any(_VALUE.match(cell) and not _SCALED_UNIT.match(cell) for cell in cells):
        return False
    # Between spaces, the words of any comment may happen to be as many as the columns.
    marked = separator != SPACES and any(map(_UNIT_SIGNS.search, unknown))
    return marked or len(unknown) <= len(cells) / 2


def _unbracketed(cell: str) -> str:
    return cell[1:-1] if cell[:1] + cell[-1:] in ("[]", "()") else cell


def _without_totals(lines: Sequence[str], rows: list[int], label: str) -> list[int]:
    """Drop a spreadsheet's last row of sums, unless other rows begin with the same word."""
    if len(rows) > 1 and (totals := _TOTALS.match(lines[rows[-1]])):
        others = (_TOTALS.match(lines[index]) for index in rows[:-1])
        if not any(other and other[1] == totals[1] for other in others):
            note(label, f"line {rows[-1] + 1} is a row of totals, and is left out")
            return rows[:-1]
    return rows


def _has_decimal_commas(sample: list[list[str]], separator: str) -> bool:
    decimals = [match for cells in sample for cell in cells if (match := _DECIMAL.fullmatch(cell))]
    # Three digits after the mark may be thousands, so they are no evidence.
    marks = [m[2] for m in decimals if len(m[3]) != 3 or m[1] in ("", "0") or len(m[1]) > 3]
    if not marks and separator == ";":
        marks = [match[2] for match in decimals]
    return marks.count(",") > marks.count(".")


def _unguarded(cells: NDArray[Any]) -> NDArray[Any]:
    """Remove the apostrophe that keeps a spreadsheet from running a name as a formula."""
    if not any(map(_GUARDED_FORMULA.match, set(cells))):
        return cells
    return np.array([cell[1:] if _GUARDED_FORMULA.match(cell) else cell for cell in cells], object)
