"""Draw the pictures of the manual, or those named: ``python -m tools.pictures``."""

import sys
import tempfile
from contextlib import chdir
from pathlib import Path

from matplotlib.figure import Figure

from scenarios import Scenario
from scenarios.cli import main
from tools.png import compact

IMAGES = Path(__file__).parents[1] / "docs" / "images"
_RUNS = (
    "galactic-center",
    "extended-scene",
    "variable-background",
    "hxmt-scan",
    "bulge-monitor",
    "heao1-a4",
    "rotating-grids",
    "line-spectrum",
    "sloped-background",
    "coded-mask",
    "tomography",
)
_STUDIES = ("collimator-study", "roll-study", "method-comparison")
#: For each picture, the command that makes it and the file that it then is.
PICTURES = {
    **{name: (f"run {name}", "overview.png") for name in _RUNS},
    **{name: (f"study {name} --trials 20", "overview.png") for name in _STUDIES},
    "small-satellite": ("forecast small-satellite", "curves.png"),
    "error-budget": ("study error-budget", "overview.png"),
    "hexte-rocking": ("forecast hexte-rocking", "curves.png"),
    "forecast": ("forecast galactic-center", "forecast.png"),
    "background": ("run hxmt-scan", "background.png"),
    "photometry": ("run bulge-monitor", "photometry.png"),
    "transient": ("run bulge-monitor", "transient-1.png"),
    "li-wu": ("instrument li-wu", ""),
    "hxmt-he": ("instrument hxmt-he", ""),
}


def renew(names: list[str]) -> None:
    """Run each command that some pictures need once, and keep those."""
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        for name in names:
            drawn = _schedule() if name == "schedule" else _from_command(name)
            (IMAGES / f"{name}.png").write_bytes(compact(drawn.read_bytes()))


def _schedule() -> Path:
    """Draw the one picture that no command makes."""
    figure = Figure(figsize=(6.5, 5), layout="constrained")
    Scenario.load("hxmt-scan").schedule.plot(figure.subplots())
    figure.savefig("schedule.png")
    return Path("schedule.png")


def _from_command(name: str) -> Path:
    command, file = PICTURES[name]
    out = Path(command.replace(" ", "") + ".png" * (not file))
    if not out.exists() and main([*command.split(), "--out", str(out)]):
        sys.exit(f"slatscope {command} failed")
    return out / file


if __name__ == "__main__":
    renew(sys.argv[1:] or [*PICTURES, "schedule"])
