"""Writing files so that an interruption or a mistake never costs an earlier result."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from telescope_sim.errors import InputError
from telescope_sim.formats.decoding import PathLike

if TYPE_CHECKING:
    from astropy.table import Table


def check_writable(path: PathLike, *, overwrite: bool = False) -> None:
    """Refuse, before any long work, a file or a non-empty directory that is in the way."""
    path = Path(path)
    if not overwrite and path.exists() and (not path.is_dir() or any(path.iterdir())):
        raise InputError(f"{path} already exists; choose another name or use --overwrite")


@contextmanager
def atomic_file(path: PathLike, *, overwrite: bool = False) -> Iterator[Path]:
    """Yield a path to write to, and move that file to `path` if the block succeeds."""
    path = Path(path)
    check_writable(path, overwrite=overwrite)
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".staging-") as stage:
        yield Path(stage, path.name)
        Path(stage, path.name).replace(path)


@contextmanager
def atomic_directory(path: PathLike, *, overwrite: bool = False) -> Iterator[Path]:
    """Yield a directory to fill, and move its files into `path` if the block succeeds."""
    path = Path(path)
    check_writable(path, overwrite=overwrite)
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".staging-") as stage:
        yield Path(stage)
        path.mkdir(exist_ok=True)
        for item in Path(stage).iterdir():
            shutil.move(item, path / item.name)


def header_text(text: str) -> str:
    """Text in the printable ASCII that FITS allows, other characters as backslash escapes."""
    return "".join(c if " " <= c <= "~" else c.encode("unicode_escape").decode() for c in text)


def write_table(table: "Table", path: PathLike, *, overwrite: bool = False) -> None:
    """Write a table as FITS, ECSV or CSV, by the extension of `path`."""
    formats = {".fits": "fits", ".fit": "fits", ".ecsv": "ascii.ecsv", ".csv": "ascii.csv"}
    suffix = Path(path).suffix.lower()
    if suffix not in formats:
        raise InputError(f"{path}: end the name in .fits, .ecsv or .csv")
    with atomic_file(path, overwrite=overwrite) as staged:
        table.write(staged, format=formats[suffix])
