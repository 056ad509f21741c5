"""Writing tables atomically, with their text kept as text."""

import gzip
import re
from collections.abc import Callable
from functools import partial
from io import BufferedIOBase, StringIO
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import Column, Table
from astropy.units import Quantity

from telescope_sim.errors import InputError
from telescope_sim.files.decoding import PathLike
from telescope_sim.files.staging import atomic_file
from telescope_sim.tables.fitsfiles import table_to_hdu

_FORMATS = {".fits": "fits", ".fit": "fits", ".fts": "fits", ".ecsv": "ecsv", ".csv": "csv"}
_FORMULA = re.compile(r"'*[=+\-@]")
_SIGNED_NUMBER = re.compile(r"[+-]\d+\.?\d*")
_ROWS_AT_ONCE = 50_000


def table_format(path: PathLike) -> str:
    """``"fits"``, ``"ecsv"`` or ``"csv"``, by the extension, which ``.gz`` may follow."""
    suffix = Path(Path(path).name.lower().removesuffix(".gz")).suffix
    if suffix not in _FORMATS:
        raise InputError(f"{path}: the name must end in .fits, .ecsv or .csv")
    return _FORMATS[suffix]


def write_table(table: Table, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a table as FITS, ECSV or CSV, by the extension of `path`.

    FITS and ECSV keep the units and any metadata that JSON can hold; CSV keeps neither.
    """
    write = {"fits": _write_fits, "ecsv": _write_ecsv, "csv": _write_csv}[table_format(path)]
    is_packed = Path(path).suffix.lower() == ".gz"
    with (
        atomic_file(path, overwrite=overwrite) as staged,
        gzip.open(staged, "wb", compresslevel=6) if is_packed else staged.open("wb") as stream,
    ):
        write(table, stream)


def _write_fits(table: Table, stream: BufferedIOBase) -> None:
    fits.HDUList([fits.PrimaryHDU(), table_to_hdu(table)]).writeto(stream)


def _write_ecsv(table: Table, stream: BufferedIOBase) -> None:
    plain = all(type(column) in (Column, Quantity) for column in table.itercols())
    plain = plain and all(column.ndim == 1 for column in table.itercols())
    # Astropy's writer takes a minute over a million rows, so it is given only the header.
    text = StringIO()
    (table[:0] if plain else table).write(text, format="ascii.ecsv")
    stream.write(text.getvalue().encode())
    if plain:
        _write_rows(table, stream, " ", partial(_quoted, special=r'^$|^#|["\s]'))


def _write_csv(table: Table, stream: BufferedIOBase) -> None:
    stream.write((",".join(map(_spreadsheet_cell, table.colnames)) + "\n").encode())
    _write_rows(table, stream, ",", _spreadsheet_cell)


def _write_rows(
    table: Table, stream: BufferedIOBase, separator: str, quote: Callable[[str], str]
) -> None:
    for start in range(0, len(table), _ROWS_AT_ONCE):
        part = slice(start, start + _ROWS_AT_ONCE)
        columns = [_cells(column[part], quote) for column in table.itercols()]
        stream.write(("\n".join(map(separator.join, zip(*columns, strict=True))) + "\n").encode())


def _cells(column: Any, quote: Callable[[str], str]) -> list[str]:
    values = np.asarray(getattr(column, "unmasked", column))
    distinct, index = np.unique(values, return_inverse=True)
    if values.dtype.kind in "biuf":
        texts = list(map(repr, distinct.tolist()))
    else:
        texts = list(map(quote, distinct.astype(str).tolist()))
    cells = np.array(texts, dtype=object)[index]
    return np.where(getattr(column, "mask", False), "", cells).tolist()


def _spreadsheet_cell(text: str) -> str:
    if _FORMULA.match(text) and not _SIGNED_NUMBER.fullmatch(text):
        text = "'" + text
    return _quoted(text, special=r'^#|^\s|[",\r\n]')


def _quoted(text: str, special: str) -> str:
    return '"' + text.replace('"', '""') + '"' if re.search(special, text) else text
