"""Text tables that describe their own columns, in the formats that astropy reads."""

import re

from astropy.table import Table

from telescope_sim.errors import InputError
from telescope_sim.tables.delimited import read_rows
from telescope_sim.tables.layout import TextLayout, split
from telescope_sim.tables.notices import parsing
from telescope_sim.tables.raw import RawColumn, RawTable

# What shows each of astropy's formats near the start of a file.
_SIGNATURES = {
    "tdat": r"(?i)^\s*<HEADER>\s*$(?s:.*)^\s*field\[",
    "cds": r"Byte-by-byte Description",
    "ipac": r"^\|(?:\s*(?:char|double|float|real|int|long|date)\s*\|)+\s*$",
    "rdb": r"^\d*[NS](?:\t\d*[NS])+$",
    "sextractor": r"\A(?:# +\d+ +[A-Z].*\n){2,} *[-+\d][^,;|\t\n]*$",
    "aastex": r"^\s*\\begin\{deluxetable",
    "latex": r"^\s*\\begin\{tabular",
}


def read_described(text: str, label: str) -> RawTable | None:
    """Read a table in one of these formats; None if the text is in none of them."""
    start = text[:20_000].lstrip()
    if start.startswith("# %ECSV"):
        return _read_ecsv(text, label)
    if "<VOTABLE" in start:
        return None  # Its descriptions may quote any of the others.
    for kind, signature in _SIGNATURES.items():
        if re.search(signature, start, re.MULTILINE):
            return _read_with_astropy(text, kind, label)
    return None


def _read_with_astropy(text: str, kind: str, label: str) -> RawTable:
    if kind == "tdat":
        if "<END>" not in text.upper():
            raise InputError(
                f"{label}: the TDAT file has no <END>, so it is truncated; copy it again"
            )
        # Either mark begins a field's description, but astropy takes "//" for part of the unit.
        text = re.sub(r"(?m)^( *field\[.*?)//", r"\1#", text)
    with parsing(label, kind.upper()):
        lines = [line for line in text.split("\n") if line.strip()]
        return RawTable.from_astropy(Table.read(lines, format=f"ascii.{kind}"))


def _read_ecsv(text: str, label: str) -> RawTable:
    """Take the header with astropy, and plain rows with the much quicker delimited reader."""
    from astropy.table.meta import get_header_from_yaml

    lines = text.split("\n")
    rows = [index for index, line in enumerate(lines) if line.strip() and line.lstrip()[0] != "#"]
    if not rows:
        raise InputError(f"{label}: the ECSV file is truncated within its header")
    with parsing(label, "ECSV header"):
        comments = [line.strip() for line in lines[: rows[0]] if line.strip()]
        header = get_header_from_yaml([line[2:] for line in comments[1:] if line[:2] != "##"])
        specs, meta = header["datatype"], dict(header.get("meta") or {})
        names = tuple(str(spec["name"]) for spec in specs)
        classes = [spec["__class__"] for spec in meta.pop("__serialized_columns__", {}).values()]
        as_text = [number for number, spec in enumerate(specs) if spec["datatype"] == "string"]
    layout = TextLayout(header.get("delimiter", " "), names, rows[0] + 1)
    if (
        any("subtype" in spec for spec in specs)
        or not all(name.endswith(".Quantity") for name in classes)
        or tuple(split(lines[rows[0]], layout.separator)) != names
        or '\\"' in text
        or re.search(r'""\S|\S""', text)
    ):
        return _read_with_astropy(text, "ecsv", label)
    values, line_numbers = read_rows(lines, rows[1:], layout, as_text, label)
    columns = (
        RawColumn(name, cells, spec.get("unit"), str(spec.get("description") or ""))
        for name, cells, spec in zip(names, values, specs, strict=True)
    )
    meta = {str(keyword).upper(): value for keyword, value in meta.items()}
    return RawTable(tuple(columns), meta, line_numbers)
