"""Quick looks at a schedule, a sky and an observation."""

from typing import Any

import astropy.units as u
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

from telescope_sim.arrays import Floats
from telescope_sim.instrument.instrument import channel_name
from telescope_sim.modulation.geometry import normalized, sky_coordinates
from telescope_sim.observation import Observation
from telescope_sim.schedule.schedule import Schedule
from telescope_sim.sky.axes import mark, sky_axes
from telescope_sim.sky.grid import Grid
from telescope_sim.sky.sky import Sky
from telescope_sim.sky.sources import PointSource, Source
from telescope_sim.sky.spectra import FLUX_UNITS

_FLUX_NAMES = ("photons cm⁻² s⁻¹", "erg cm⁻² s⁻¹", "Crab")
_PIXELS = 100
_SMALLEST_HALF_FIELD = 0.5  # deg
_MOST_ROLL_MARKS = 2000
_DOTS_PER_SHAPE = 3000


def axes_or_new(ax: Axes | None) -> Axes:
    """The given axes, or those of a new figure."""
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def plain_legend(ax: Axes, handles: list[Any], labels: list[str]) -> None:
    """A legend that shows users' names as they are, dollar signs and underscores included."""
    legend = ax.legend(handles, ["x"] * len(handles), fontsize="small", ncols=1 + len(handles) // 9)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False)


def plot_schedule(schedule: Schedule, ax: Axes | None = None) -> Axes:
    """Draw the pointings coloured by time; if they are few, with a mark along each u axis."""
    along, boresight = schedule.axes[:, 0], schedule.axes[:, 2]
    grid = _grid_around(boresight, schedule.frame)
    ax, few = sky_axes(grid, ax), len(schedule) <= _MOST_ROLL_MARKS
    if few:
        half = 0.03 * min(grid.step * _PIXELS, 1)
        ends = normalized(np.array([boresight - half * along, boresight + half * along]))
        ax.plot(*grid.to_pixels(ends), color="0.65", linewidth=0.6, zorder=1)
    hours = (schedule.time - schedule.time.min()).to_value(u.h)
    dots = ax.scatter(*grid.to_pixels(boresight), c=hours, s=24 if few else 2, zorder=2)
    ax.figure.colorbar(dots, ax=ax, label="Time since the start (h)")
    return ax


def plot_sky(sky: Sky, ax: Axes | None = None) -> Axes:
    """Draw each source's position coloured by its flux, and extended shapes as clouds of dots."""
    sources = sorted(sky.sources, key=lambda source: -source.flux.value)
    centers = np.reshape([source.direction for source in sources], (-1, 3))
    clouds = [_cloud(source) for source in sources if not isinstance(source, PointSource)]
    frame = sky.sources[0].position.frame.name if sources else "icrs"
    grid = _grid_around(np.concatenate([centers, *clouds]), frame)
    ax = sky_axes(grid, ax)
    for cloud in clouds:
        ax.scatter(*grid.to_pixels(cloud), s=2, color="0.5", alpha=0.4, linewidths=0)
    if len({source.flux.unit for source in sources}) == 1 and sources[-1].flux > 0:
        fluxes = [source.flux.value for source in sources]
        dots = ax.scatter(*grid.to_pixels(centers), c=fluxes, s=50, norm=LogNorm())
        unit = _FLUX_NAMES[FLUX_UNITS.index(sources[0].flux.unit)]
        ax.figure.colorbar(dots, ax=ax, label=f"Flux ({unit})")
    mark(ax, grid, centers, [source.name for source in sources], color="black", markersize=7.5)
    return ax


def plot_observation(observation: Observation, ax: Axes | None = None) -> Axes:
    """Draw the count rate of each detector and band against time."""
    ax = axes_or_new(ax)
    middle = observation.time + observation.exposure / 2
    hours = (middle - observation.time.min()).to_value(u.h)
    rate = observation.counts / observation.live_time
    size = 3 if len(observation) < 2000 else 1
    handles, labels = [], []
    for place in np.unique(observation.channel_index):
        rows = observation.channel_index == place
        (dots,) = ax.plot(hours[rows], rate[rows], ".", markersize=size)
        handles.append(plt.Line2D([], [], color=dots.get_color(), marker="o", linestyle=""))
        labels.append(channel_name(observation.instrument, place))
    plain_legend(ax, handles, labels)
    ax.set(xlabel="Time since the start (h)", ylabel="Rate (counts/s)")
    return ax


def _cloud(source: Source) -> Floats:
    points, shares = source.points(np.inf)
    return np.random.default_rng(0).choice(points, _DOTS_PER_SHAPE, p=shares)


def _grid_around(directions: Floats, frame: str) -> Grid:
    """A square field that holds all `directions`, with a margin."""
    total = directions.sum(axis=0).round(9)  # At the pole, rounding errors would set "up".
    center = sky_coordinates(total if total.any() else [1, 0, 0], frame)
    unit = Grid(center, (1, 1), 1 * u.deg)
    half = np.abs(unit.to_pixels(directions)).max(initial=_SMALLEST_HALF_FIELD)
    return Grid(center, (_PIXELS, _PIXELS), 2.4 * half / _PIXELS * u.deg)
