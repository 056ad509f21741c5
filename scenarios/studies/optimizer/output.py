"""Drawing an optimum, and writing it as a scenario that can be run."""

from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes

from reconstruction.imaging.output import save_figure, write_summary
from scenarios.studies.forecasting.forecast import Forecast
from scenarios.studies.forecasting.plots import color_limits, plot_sensitivity, two_panels
from scenarios.studies.options import region_table
from telescope_sim import Schedule
from telescope_sim.formats.writing import atomic_directory

if TYPE_CHECKING:
    from scenarios.studies.optimizer.optimum import Optimum

_INSTRUMENT_FILE = "instrument.toml"


def plot_design(
    forecast: Forecast,
    schedule: Schedule,
    ax: Axes | None = None,
    limits: tuple[float, float] | None = None,
) -> Axes:
    """Draw a sensitivity map with a dot on each pointing."""
    ax = plot_sensitivity(forecast, ax, limits=limits)
    x, y = forecast.grid.to_pixels(schedule.axes[:, 2])
    ax.plot(x, y, ".", color="black", markersize=2, scalex=False, scaley=False)
    return ax


def write_optimum(optimum: "Optimum", directory: str | PathLike[str], *, overwrite: bool) -> None:
    """Write all the files or none."""
    with atomic_directory(directory, overwrite=overwrite) as stage:
        _save_scenario(optimum, stage)
        write_summary(optimum.summary, stage / "summary.json")
        figure, (left, right) = two_panels()
        maps = optimum.before.sensitivity.value, optimum.after.sensitivity.value
        limits = color_limits(np.array(maps))
        plot_design(optimum.before, optimum.scenario.schedule, left, limits).set_title("Before")
        plot_design(optimum.after, optimum.schedule, right, limits).set_title("After")
        figure.suptitle(repr(optimum)[1:-1], parse_math=False)
        save_figure(figure, stage / "overview.png")


def _save_scenario(optimum: "Optimum", stage: Path) -> None:
    optimum.schedule.write(stage / "schedule.ecsv")
    changes: dict[str, Any] = {
        **dict.fromkeys(["orbit", "sweep", "case"]),
        "description": f"{optimum.scenario.name}, optimised for {optimum.summary['goal']}",
        "schedule": {"kind": "table", "file": stage / "schedule.ecsv"},
        # The new pointings span another box, which must not become the region.
        "study.region": region_table(optimum.after.grid),
    }
    if optimum.instrument != optimum.scenario.instrument:
        optimum.instrument.write(stage / _INSTRUMENT_FILE)
        changes["instrument"] = stage / _INSTRUMENT_FILE
    optimum.scenario.with_settings(changes).write(stage / "scenario.toml")
