"""Warnings and notes on the error stream, each as one line and only once."""

import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import typer

from scenarios.cli.common import print_warning

_MISSING_GLYPH = re.compile(r"Glyph \d+ .*missing from")
# This one warning stands for matplotlib's about each glyph.
_NO_FONT = (
    "the font lacks characters of some names, so pictures show boxes for them; tables keep them. "
    "Add a font that has them to matplotlibrc, as in 'font.family: DejaVu Sans, Noto Sans CJK SC'"
)


class _Notes(logging.Handler):
    """Prints the readers' notes. A scenario is read anew for each change, and would repeat them."""

    def __init__(self) -> None:
        super().__init__()
        self._print = cache(lambda text: typer.echo(f"note: {text}", err=True))

    def emit(self, record: logging.LogRecord) -> None:
        self._print(record.getMessage())


@contextmanager
def printed_notices() -> Iterator[None]:
    """Print the warnings and the notes that arise inside."""
    log, notes = logging.getLogger("slatscope"), _Notes()
    print_warning.cache_clear()

    def show(message: Warning | str, *where: Any, **more: Any) -> None:
        print_warning(_NO_FONT if _MISSING_GLYPH.match(str(message)) else str(message))

    log.addHandler(notes)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = show
            yield
    finally:
        log.removeHandler(notes)
