"""Drawing an optimum, and writing it as a scenario that can be run."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from scenarios.objects import object_keys
from scenarios.scenario import Scenario
from scenarios.studies.forecasting.forecast import Forecast
from scenarios.studies.forecasting.plots import color_limits, plot_sensitivity, two_panels
from scenarios.studies.options import region_table
from telescope_sim import Grid, Instrument, Schedule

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


def comparison_figure(designs: Mapping[str, tuple[Forecast, Schedule]], title: str) -> Figure:
    """Return two named designs side by side, on one colour scale."""
    figure, panels = two_panels(next(iter(designs.values()))[0].grid)
    limits = color_limits(np.array([each.sensitivity.value for each, _ in designs.values()]))
    for ax, (name, design) in zip(panels, designs.items(), strict=True):
        plot_design(*design, ax, limits).set_title(name)
    figure.suptitle(title, parse_math=False)
    return figure


def save_scenario(
    scenario: Scenario,
    schedule: Schedule,
    instrument: Instrument,
    region: Grid,
    goal: str,
    stage: Path,
) -> None:
    """Write `scenario` with the schedule and the instrument that were chosen for a goal."""
    schedule.write(stage / "schedule.ecsv")
    changes: dict[str, Any] = {
        **dict.fromkeys(["sweep", "case"]),
        "description": f"{scenario.name}, optimised for {goal}",
        "schedule": {"kind": "table", "file": stage / "schedule.ecsv"},
        # The new pointings span another box, which must not become the region.
        "study.region": region_table(region),
    }
    if instrument != scenario.instrument:
        instrument.write(stage / _INSTRUMENT_FILE)
        changes["instrument"] = stage / _INSTRUMENT_FILE
    write_design(scenario.with_settings(changes), stage)


def write_design(scenario: Scenario, stage: Path) -> None:
    """Write scenario.toml, unless the scenario holds Python objects, which no file can."""
    if not [*object_keys(scenario.settings)]:
        scenario.write(stage / "scenario.toml")
