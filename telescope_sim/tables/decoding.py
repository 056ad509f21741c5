"""From a path to its bytes, and from bytes to text, whatever program saved them."""

import codecs
import gzip
import os
import re
import unicodedata
import zlib
from pathlib import Path

from telescope_sim.errors import InputError
from telescope_sim.tables.notices import warn_of

PathLike = str | os.PathLike[str]

MAX_BYTES = 2**30
"""The largest file that is read, after decompression."""

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_OTHER_FORMATS = {
    b"PK\x03\x04": "a spreadsheet or a zip archive; save the table as CSV, or unpack it",
    b"\xd0\xcf\x11\xe0": "a spreadsheet; save the table as CSV",
    b"BZh9": "compressed with bzip2; unpack it",
    b"\xfd7zXZ": "compressed with xz; unpack it",
    b"\x89HDF": "an HDF5 file; save the table as FITS or CSV",
    b"PAR1": "a Parquet file; save the table as FITS or CSV",
}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "gb18030", "big5", "cp932", "cp949"]
_LAST_HANGUL, _LAST_COMMON_HANZI = 0xC8, 0xD7  # first bytes, in cp949 and in GB 2312
_WESTERN = re.compile(
    r"(?:[À-ÿŒœŠšŽž]{1,2}|[°±µ²³·«»©\xa0\u2013\u2014\u2018\u2019\u201c\u201d\u2026]{1,3})"
)
_NOT_ASCII = re.compile(r"[^\x00-\x7f]+")
_STRAY_BYTE = re.compile(r"[\udc80-\udcff]")
_CONTROL = re.compile(r"[\x01-\x08\x0e-\x19]")
_STRAY_CONTROLS = 2  # So few are a fault in some cell, which is named when it is read.
_CODE_FENCE = re.compile(r"\A\s*```\w*[ \t]*(\n.*\n)```\s*\Z", re.DOTALL)


def read_bytes(path: PathLike, limit: int = MAX_BYTES) -> bytes:
    """The content of a file, decompressed if it is gzipped, and refused above `limit` bytes."""
    too_large = InputError(f"{path}: larger than the limit of {limit >> 20} MB; split the file")
    try:
        with Path(path).expanduser().open("rb") as stream:
            if os.fstat(stream.fileno()).st_size > limit:
                raise too_large
            gzipped = stream.peek(2).startswith(b"\x1f\x8b")
            content = gzip.GzipFile(fileobj=stream).read(limit + 1) if gzipped else stream.read()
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
    """The text of a file, with Unix line ends, composed accents and ordinary spaces.

    Unicode is recognised for certain. A legacy code page is not marked in a file, so unless the
    text is plainly Western European a warning says which one was assumed.
    """
    for signature, advice in _OTHER_FORMATS.items():
        if content.startswith(signature):
            raise InputError(f"{label}: this is {advice}")
    if encoding := _wide_encoding(content):
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            raise InputError(f"{label}: the {encoding} text is truncated or damaged") from None
    elif len(_CONTROL.findall(content[:4096].decode("latin-1"))) > _STRAY_CONTROLS:
        raise InputError(f"{label}: neither text nor FITS; check that it is the right file")
    else:
        text = _decode_bytes(content, label)
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\0", "").rstrip("\x1a")
    if not text.isascii():
        text = unicodedata.normalize("NFC", re.sub("[\ufeff\u200b]", "", text))
        text = re.sub("[\xa0\u2007\u2009\u202f\u3000]", " ", text)
    if not text or text.isspace():
        raise InputError(f"{label}: the file is empty")
    fenced = _CODE_FENCE.match(text)
    return fenced[1] if fenced else text


def _wide_encoding(content: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows itself by the zero byte of each ASCII character.
    for encoding, zeros, letters in (("utf-16-le", 1, 0), ("utf-16-be", 0, 1)):
        if len(content) >= 8 and not any(content[zeros:8:2]) and all(content[letters:8:2]):
            return encoding
    return None


def _decode_bytes(content: bytes, label: str) -> str:
    try:
        return content.decode("utf-8")
    except UnicodeDecodeError:
        pass
    # Reading only the invalid bytes as cp1252 also mends a UTF-8 file with a stray one.
    text = content.decode("utf-8", errors="surrogateescape")
    damaged = {run for run in _NOT_ASCII.findall(text) if _STRAY_BYTE.search(run)}
    if all(_WESTERN.fullmatch(_mend(run)) for run in damaged):
        return _mend(text)
    encoding = _guess_code_page(content)
    warn_of(
        f"{label} is not UTF-8 and was read as {encoding}; if names look wrong, save it as UTF-8"
    )
    return content.decode(encoding, errors="replace")


def _mend(text: str) -> str:
    return _STRAY_BYTE.sub(
        lambda byte: bytes([ord(byte[0]) - 0xDC00]).decode("cp1252", errors="replace"), text
    )


def _guess_code_page(content: bytes) -> str:
    # Numbers say nothing about the code page, and would drown the few words that do.
    words = [word for word in re.split(rb"[\n,;\t]", content[: 2**20]) if not word.isascii()]
    sample = b" ".join(words)
    if _is_common_chinese(sample):
        return "gb18030"

    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"


def _is_common_chinese(sample: bytes) -> bool:
    """Whether text is in the usual characters of GB 2312; a few names defeat a statistical test."""
    try:
        sample.decode("gb2312")
    except UnicodeDecodeError:
        return False
    leads = [byte for byte in sample if byte > 0x7F][::2]
    common = sum(lead <= _LAST_COMMON_HANZI for lead in leads)
    # Korean syllables have the same form, but fill only the first rows.
    return common >= 0.75 * len(leads) and max(leads) > _LAST_HANGUL
