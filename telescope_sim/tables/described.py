"""Text tables that describe their own columns: ECSV, IPAC and CDS."""

import re

from astropy.table import Table

from telescope_sim.errors import InputError
from telescope_sim.tables.delimited import read_rows
from telescope_sim.tables.layout import Layout, split
from telescope_sim.tables.notices import parsing
from telescope_sim.tables.raw import RawColumn, RawTable


def read_described(text: str, label: str) -> RawTable | None:
    """Read a table in one of these formats; None if the text is in none of them."""
    start = text[:20_000].lstrip()
    if start.startswith("# %ECSV"):
        return _read_ecsv(text, label)
    if "Byte-by-byte Description" in start:
        return _read_with_astropy(text, "cds", label)
    if re.search(r"^\|(?:\s*(?:char|double|float|real|int|long|date)\s*\|)+\s*$", start, re.M):
        return _read_with_astropy(text, "ipac", label)
    return None


def _read_with_astropy(text: str, kind: str, label: str) -> RawTable:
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
    layout = Layout(header.get("delimiter", " "), names, rows[0] + 1)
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
