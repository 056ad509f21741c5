"""Figures of a result on the sky: which part is in view, and where each panel stands."""

from typing import TYPE_CHECKING, Any, NamedTuple

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.visualization.wcsaxes import WCSAxes
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from reconstruction.products.map_plots import draw_map, map_named, map_title
from reconstruction.products.tables import directions_of
from telescope_sim.arrays import Floats
from telescope_sim.drawing.axes import ShownFigure
from telescope_sim.drawing.maps import sky_axes
from telescope_sim.errors import InputError
from telescope_sim.grid import Grid
from telescope_sim.modulation.geometry import unit_vectors
from telescope_sim.values import one_position, quantity

if TYPE_CHECKING:
    from reconstruction.products.result import Result

# In inches. Laying the panels out by hand takes a third of the time of a layout engine.
_PANEL_WIDTH, _STRIP_WIDTH, _LEAST_HEIGHT = 3.5, 10.0, 2.2
_LEFT, _RIGHT, _BELOW, _ABOVE = 0.8, 1.2, 0.6, 0.35
_STRIP_ASPECT = 0.45


class Viewport(NamedTuple):
    """The part of a grid to show, as ranges of pixel coordinates."""

    grid: Grid
    x: tuple[float, float]
    y: tuple[float, float]

    @property
    def aspect(self) -> float:
        """Height over width."""
        return (self.y[1] - self.y[0]) / (self.x[1] - self.x[0])


def plot_map(
    result: "Result",
    ax: Axes | None,
    name: str,
    *,
    center: SkyCoord | None,
    size: u.Quantity | None,
    title: str | None,
    **options: Any,
) -> WCSAxes:
    """Draw a map on `ax` or in a new figure; see `Result.plot`."""
    name, view = map_named(result, name), _zoomed(result.grid, center, size)
    ax = sky_axes(result.grid, ax, zoomed=size is not None)
    ax.set(xlim=view.x, ylim=view.y)
    draw_map(ax, result, name, **options)
    if title is not None:
        ax.set_title(title)
    elif not ax.get_title():
        ax.set_title(map_title(result, name), parse_math=False)
    return ax


def overview(result: "Result") -> Figure:
    """Return the correlation map, the image and the significance map side by side."""
    names = "CORRELATION", "IMAGE", "SIGNIFICANCE"
    figure, axes = panels([view_of(result)] * 3, [map_title(result, name) for name in names])
    for ax, name in zip(axes, names, strict=True):
        draw_map(ax, result, name, marks=name == "IMAGE")
    return figure


def view_of(result: "Result", also: Floats | None = None) -> Viewport:
    """Return the part of the grid that holds the pointings, all that was found, and `also`."""
    grid, size = result.grid, np.array(result.grid.shape[::-1])
    if grid.is_all_sky or result.observation is None:
        return _zoomed(grid, None, None)
    response = result.observation.response
    places = [
        (response.axes[:, 2], response.narrowest),
        (directions_of(result.sources), 1.5 * response.narrowest),
        (directions_of(result.extended), 2.5 * result.extended["SIGMA"].to_value(u.rad)),
        (np.empty((0, 3)) if also is None else also, response.narrowest),
    ]
    low, high = np.full(2, np.inf), np.full(2, -np.inf)
    for directions, margin in places:
        pixels = np.array(grid.to_pixels(directions))
        low = np.minimum(low, (pixels - margin / grid.step).min(axis=1, initial=np.inf))
        high = np.maximum(high, (pixels + margin / grid.step).max(axis=1, initial=-np.inf))
    # A view is no narrower than the collimators' own.
    extent = np.minimum(np.maximum(high - low, response.widest / grid.step), size)
    start = np.clip((low + high - extent) / 2, -0.5, size - 0.5 - extent)
    return Viewport(grid, *zip(start, start + extent, strict=True))


def panels(
    views: list[Viewport], titles: list[str], *, room_below: float = 0.0
) -> tuple[Figure, list[WCSAxes]]:
    """Return a figure of lettered sky axes, each above `room_below` inches left free.

    They stand side by side, unless the view is a long strip or the whole sky.
    """
    aspect = views[0].aspect
    stacked = aspect < _STRIP_ASPECT or views[0].grid.is_all_sky
    width = _STRIP_WIDTH if stacked else _PANEL_WIDTH
    panel = np.array([width, np.clip(aspect * width, _LEAST_HEIGHT, 1.3 * width)])
    corner = np.array([_LEFT, _BELOW + room_below])
    cell = corner + panel + [_RIGHT, _ABOVE]
    size = cell * ([1, len(views)] if stacked else [len(views), 1])
    figure, axes = ShownFigure(figsize=tuple(size)), []
    for number, (view, title) in enumerate(zip(views, titles, strict=True)):
        place = [0, len(views) - 1 - number] if stacked else [number, 0]
        box = (*(cell * place + corner) / size, *panel / size)
        ax = sky_axes(view.grid, figure.add_axes(box, projection=view.grid.wcs))
        ax.set(xlim=view.x, ylim=view.y)
        # A stated height spares matplotlib a trial drawing of the axes to place the title.
        ax.set_title(f"({chr(ord('a') + number)}) {title}", y=1, size=11, parse_math=False)
        axes.append(ax)
    return figure, axes


def _zoomed(grid: Grid, center: SkyCoord | None, size: u.Quantity | None) -> Viewport:
    """Return the view of `size` around `center`; by default the middle, and the whole grid."""
    whole = np.array(grid.shape[::-1])
    if size is None and center is not None:
        raise InputError("center needs size, the width of the view")
    middle = (whole - 1) / 2
    if center is not None:
        middle = np.array(grid.to_pixels(unit_vectors(one_position(center, "center"))))
    sides = whole
    if size is not None:
        shape = (2,) if np.shape(size) else ()
        sides = quantity(size, "size", u.deg, shape=shape, above=0).value / grid.pixel.value
    return Viewport(grid, *zip(middle - sides / 2, middle + sides / 2, strict=True))
