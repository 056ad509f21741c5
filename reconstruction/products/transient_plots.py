"""A picture of one event: its counts in each detector, and where it may have come from."""

from typing import TYPE_CHECKING

import astropy.units as u
import numpy as np
from astropy.table import QTable, Row
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.spatial import KDTree

from reconstruction.posterior.transients import Transient
from reconstruction.products.tables import directions_of
from telescope_sim.arrays import Floats
from telescope_sim.drawing.axes import plain_legend
from telescope_sim.drawing.maps import mark, show_map, sky_axes
from telescope_sim.grid import Grid
from telescope_sim.modulation.geometry import separation, sky_coordinates
from telescope_sim.observation import Observation

if TYPE_CHECKING:
    from reconstruction.products.result import Result

_PIXELS = 200
_SHOWN = 0.997  # of the probability, on the map
_LEAST_MARGIN = 10  # bins, before and after the event


def event_figure(result: "Result", n: int) -> Figure:
    """Return the figure of the event in row `n` of a result's transients."""
    event, entry, observation = result._events[n], result.transients[n], result.observation
    figure = Figure(figsize=(11, 4.4), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=[3, 2])
    _draw_counts(left, event, entry, observation)
    _draw_place(right, event, result.sources, observation.frame)
    title = f"{entry['NAME']}: {entry['SIGNIFICANCE']:.0f} sigma"
    title += f", from {entry['SOURCE']}" * bool(entry["SOURCE"])
    title += " (may be a flare of the background)" * event.may_be_flare
    figure.suptitle(title, parse_math=False)
    return figure


def _draw_counts(ax: Axes, event: Transient, entry: Row, observation: Observation) -> None:
    """Draw each detector's rate above that of the steady sky and the background."""
    layout, exposure = event.fit.data.layout, observation.exposure.value
    start, length = entry["TSTART"].value, (entry["TSTOP"] - entry["TSTART"]).value
    time = observation.time.value + exposure / 2 - start
    near = np.abs(time - length / 2) < length / 2 + max(length / 2, _LEAST_MARGIN * layout.step)
    fitted = layout.share(event.event.counts, observation.live_time)
    excess = observation.counts - layout.share(event.fit.mean, observation.live_time) + fitted
    detectors = np.unique(observation.detector_index[near & (layout.place >= 0)])
    lines = []
    for detector in detectors:
        rows = near & (layout.place >= 0) & (observation.detector_index == detector)
        times, first, each = np.unique(time[rows], return_index=True, return_inverse=True)
        seen, model = (
            np.bincount(each, of[rows]) / exposure[rows][first] for of in (excess, fitted)
        )
        lines += ax.plot(times, model, linewidth=1)
        ax.plot(times, seen, ".", color=lines[-1].get_color(), markersize=4)
    ax.axvspan(0, length, color="0.93", zorder=0)
    ax.set(xlabel=f"Seconds from TIME = {start:.10g} s", ylabel="Counts/s above the steady model")
    plain_legend(ax, lines, [observation.instrument.detectors[n].name for n in detectors])


def _draw_place(ax: Axes, event: Transient, sources: QTable, frame: str) -> None:
    places = event.places
    density: Floats = places.probabilities / places.areas
    distances = separation(places.directions, event.direction)
    reach = np.quantile(distances, _SHOWN, weights=places.probabilities, method="inverted_cdf")
    side = 2 * min(max(1.2 * float(reach), 3 * event.radius), 1) * u.rad
    grid = Grid(sky_coordinates(event.direction, frame), (_PIXELS, _PIXELS), side / _PIXELS)
    apart, cell = KDTree(places.directions).query(grid.directions)
    image = density[cell] / density.max() * (apart**2 < places.areas[cell])
    on_sky = sky_axes(grid, ax)
    show_map(on_sky, image, label="Probability of the place, over its peak", vmin=0, vmax=1)
    within = separation(directions_of(sources), event.direction) < side.value / 2
    mark(on_sky, grid, directions_of(sources)[within], list(sources["NAME"][within]))
