"""Finding the header row and the separator of a table in text."""

import csv
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby, islice

from telescope_sim.errors import InputError

SPACES = " "
WIDE_GAPS = "  "
"""Two or more spaces, which let the cells of aligned columns hold single ones."""

_SEPARATORS = (",", ";", "\t", "|", SPACES, WIDE_GAPS)
_LINES_SEARCHED = 100
_WORD = re.compile(r"""(?:"([^"]*)"(?!\S)|'([^']*)'(?!\S)|(\S+))""")
# A spreadsheet's #N/A or #REF! in the first column must not hide its row as a comment.
_COMMENT = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?])")
# A row begins with a digit, or has two cells that begin like numbers and are not energies.
_ROW = re.compile(
    r"""\d|(?!\s*#)(?:.*?(?<![^\s,;|"])[-+\u2212]?\.?\d(?![\d.]* ?(?:- ?[\d.]+ ?)?[kMG]?eV)){2}"""
)
_NOTHING = re.compile(r"""[-=+:|,;"\s]*$""")


@dataclass(frozen=True)
class TextLayout:
    """How cells are separated, their headings, and the index of the first line after those."""

    separator: str
    headings: tuple[str, ...]
    start: int


def holds_data(line: str) -> bool:
    """Whether a line is more than a comment, a rule or bare separators."""
    return line[:1].isalnum() or not (_NOTHING.match(line) or _COMMENT.match(line))


def split(line: str, separator: str) -> list[str]:
    """The cells of one line."""
    if separator == SPACES:
        return ["".join(groups) for groups in _WORD.findall(line)]
    if separator == WIDE_GAPS:
        return re.split(r"\s{2,}", line.strip())
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return [line]


def find_layout(lines: Sequence[str], known: Callable[[str], str | None], label: str) -> TextLayout:
    """Choose the line and separator that give the most `known` headings and fit the rows below.

    `known` gives what a heading stands for, or None. A table that begins with numbers has no
    header; its columns are named col1, col2, ...
    """
    data = list(islice((i for i, line in enumerate(lines) if holds_data(line)), _LINES_SEARCHED))
    if not data:
        raise InputError(f"{label}: the file holds only comments, and no table")
    candidates = _candidates(lines, data, known)
    _, layout = max(candidates, key=lambda candidate: candidate[0])
    if not any(map(known, layout.headings)) and sum(map(_is_number, layout.headings)) >= 2:
        numbered = tuple(f"col{number + 1}" for number in range(len(layout.headings)))
        return TextLayout(layout.separator, numbered, layout.start - 1)
    return layout


def find_headers(
    lines: Sequence[str], known: Callable[[str], str | None]
) -> Iterator[tuple[range, TextLayout]]:
    """Yield each run of lines that holds a header for the row of numbers below it.

    With the indices of the run, which may hold titles and units too, comes the header's layout.
    """
    stop = 0
    for are_rows, run in groupby(map(bool, map(_ROW.match, lines))):
        start, stop = stop, stop + sum(1 for _ in run)
        if are_rows or stop == len(lines):
            continue
        layouts = (
            TextLayout(separator, _headings(lines[index], separator), index + 1)
            for index in range(start, stop)[-_LINES_SEARCHED:]
            if lines[index].strip()
            for separator in _SEPARATORS
        )
        for layout in layouts:
            width = len(layout.headings)
            # A comment may be prose about two of the columns.
            needed = 2 if holds_data(lines[layout.start - 1]) else max(2, min(3, width))
            fits = _fits(split(lines[stop], layout.separator), width)
            if fits and len(set(map(known, layout.headings)) - {None}) >= needed:
                yield range(start, stop), layout
                break


def _candidates(
    lines: Sequence[str], data: list[int], known: Callable[[str], str | None]
) -> Iterator[tuple[tuple[float, ...], TextLayout]]:
    comments = [i for i in range(data[0]) if _COMMENT.match(lines[i])][-_LINES_SEARCHED:]
    for separator in _SEPARATORS:
        rows = {index: split(lines[index], separator) for index in data}
        for index in [*comments, *data]:
            headings = _headings(lines[index], separator)
            numeric = sum(map(_is_number, headings)) >= 2
            score = 0 if numeric else len(set(map(known, headings)) - {None})
            if index in comments and score < 2:
                continue
            below = [cells for later, cells in rows.items() if later > index][:10]
            fitting = sum(_fits(cells, len(headings)) for cells in below)
            fit = fitting / len(below) if below else len(data) == 1
            # One known word may be chance, as in a title; two are not. A comment may be prose
            # about the columns, so it must also fit the rows.
            sure = score >= 2 and (fit > 0.5 or index not in comments)
            table_like = len(headings) > 1 and fit > 0.5
            # Spaces come last, since they also occur within headings and names.
            marked = score >= 2 and separator not in (SPACES, WIDE_GAPS)
            merit = (sure, table_like, marked, score, index not in comments, -index, -len(headings))
            yield merit, TextLayout(separator, headings, index + 1)


def _headings(line: str, separator: str) -> tuple[str, ...]:
    names: list[str] = []
    for cell in split(line.lstrip(" ").lstrip("#"), separator):
        if separator == SPACES and names and (cell.startswith(("(", "[")) or _open(names[-1])):
            names[-1] += " " + cell
        else:
            names.append(cell.strip())
    while names and not names[-1]:
        names.pop()
    return tuple(names)


def _open(text: str) -> bool:
    return text.count("(") + text.count("[") > text.count(")") + text.count("]")


def _fits(cells: list[str], width: int) -> bool:
    return len(cells) >= width and not "".join(cells[width:]).strip()


def _is_number(cell: str) -> bool:
    return re.fullmatch(r"[-+]?[\d.,]*\d(?:[-+eE:. T\d]*)", cell) is not None
