"""Reading and writing the TOML files that describe instruments and scenarios."""

import difflib
import tomllib
from collections.abc import Iterable, Mapping
from typing import Any

import tomli_w

from telescope_sim.errors import InputError
from telescope_sim.formats.decoding import PathLike, decode, read_bytes
from telescope_sim.formats.writing import atomic_file

MAX_TOML_BYTES = 16 * 2**20


def read_toml(path: PathLike) -> dict[str, Any]:
    """The mapping in a TOML file of any usual encoding."""
    text = decode(read_bytes(path, MAX_TOML_BYTES), str(path))
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: not valid TOML: {error}") from None


def write_toml(mapping: Mapping[str, Any], path: PathLike, *, overwrite: bool = False) -> None:
    """Write a mapping as a TOML file, atomically."""
    with atomic_file(path, overwrite=overwrite) as staged:
        staged.write_text(tomli_w.dumps(mapping), encoding="utf-8")


def suggest(word: str, choices: Iterable[str]) -> str:
    """The end of a message about an unknown word: the nearest choice, or else all of them."""
    known = {choice.casefold(): choice for choice in choices}
    nearest = difflib.get_close_matches(word.casefold(), known, n=1)
    if nearest:
        return f"did you mean {known[nearest[0]]!r}?"
    return "choose from " + ", ".join(known.values())
