"""What the written results of all studies share."""

import json
import math
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

from astropy.table import QTable

from telescope_sim.formats.writing import write_table
from telescope_sim.schedule.table import VERSION_KEY

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT_VERSION = 1


def save_table(table: QTable, path: Path) -> None:
    """Write a table that carries the version of the format."""
    write_table(QTable(table, meta={VERSION_KEY: FORMAT_VERSION, **table.meta}, copy=False), path)


def save_summary(summary: dict[str, Any], path: Path) -> None:
    """Write strict JSON with the versions. What is infinite or unknown becomes null."""
    content = {"format_version": FORMAT_VERSION, "version": version("slatscope"), **summary}
    text = json.dumps(_finite(content), indent=2, ensure_ascii=False, default=str)
    path.write_text(text + "\n", encoding="utf-8")


def new_figure(width: float, height: float) -> "Figure":
    """Return a figure of this size in inches that pyplot does not know of."""
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), dpi=110, layout="constrained")


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
