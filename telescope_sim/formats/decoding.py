"""From a path to its bytes, and from bytes to text, whatever program saved them."""

import codecs
import gzip
import os
import zlib
from pathlib import Path

from telescope_sim.errors import InputError

PathLike = str | os.PathLike[str]

MAX_BYTES = 2**30
"""Largest file that is read, after decompression."""

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def read_bytes(path: PathLike, limit: int = MAX_BYTES) -> bytes:
    """The content of a file, decompressed if it is gzipped, refused above `limit` bytes."""
    too_large = InputError(f"{path}: larger than the limit of {limit >> 20} MB; split the file")
    try:
        with Path(path).expanduser().open("rb") as stream:
            if os.fstat(stream.fileno()).st_size > limit:
                raise too_large
            gzipped = stream.peek(2).startswith(b"\x1f\x8b")
            content = (gzip.GzipFile(fileobj=stream) if gzipped else stream).read(limit + 1)
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise InputError(f"{path}: the gzip data are truncated or damaged; copy it again") from None
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror})") from None
    if len(content) > limit:
        raise too_large
    return content


def decode(content: bytes, label: str) -> str:
    """Text with Unix line ends."""
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), "utf-8")
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        text = content.decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")
