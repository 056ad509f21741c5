"""Pictures of a result on the sky."""

import io
from typing import TYPE_CHECKING, NamedTuple

import astropy.units as u
import numpy as np
from astropy.visualization.wcsaxes import WCSAxes
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from reconstruction.imaging.positions import directions_of
from telescope_sim.arrays import Floats
from telescope_sim.sky.axes import FLUX_LABEL, flux_scale, mark, show_map, sky_axes
from telescope_sim.sky.grid import Grid

if TYPE_CHECKING:
    from reconstruction.imaging.result import Result

METHOD_TITLES = {
    "paper": "Direct demodulation as in Li & Wu",
    "direct-demodulation": "Direct demodulation",
    "gauss-seidel": "Gauss-Seidel",
    "richardson-lucy": "Richardson-Lucy",
    "correlation": "Cross-correlation",
    "maximum-entropy": "Maximum entropy",
}

# In inches. Laying the panels out by hand takes a third of the time of a layout engine.
_PANEL, _LEFT, _RIGHT, _BELOW, _ABOVE = 3.5, 0.75, 1.05, 0.6, 0.35
_MOST_PIXELS_ACROSS = 130


class View(NamedTuple):
    """The part of a grid to show, as ranges of pixel coordinates."""

    grid: Grid
    x: tuple[float, float]
    y: tuple[float, float]

    @property
    def aspect(self) -> float:
        """Height over width."""
        return (self.y[1] - self.y[0]) / (self.x[1] - self.x[0])


class _Figure(Figure):
    """A figure that shows itself in a notebook even if pyplot has never been used there."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


def plot_image(result: "Result", ax: Axes | None = None) -> WCSAxes:
    """Draw the whole image with its sources marked, on `ax` or in a new figure."""
    ax = sky_axes(result.grid, ax)
    draw_image(ax, result)
    ax.set_title(method_title(result))
    return ax


def overview(result: "Result") -> Figure:
    """Return the correlation map, the image and the significance map side by side."""
    titles = ["Cross-correlation", method_title(result), "Significance"]
    figure, (left, middle, right) = panels([view_of(result)] * 3, titles)
    draw_correlation(left, result)
    draw_image(middle, result)
    draw_significance(right, result)
    return figure


def method_title(result: "Result") -> str:
    """Return the name of the result's method, as a title."""
    method = result.summary["settings"]["method"]
    return METHOD_TITLES.get(method, method)


def view_of(result: "Result", also: Floats | None = None) -> View:
    """Return the part of the grid that holds the pointings, all that was found, and `also`."""
    grid, response = result.grid, result.observation.response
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
    size = np.array(grid.shape[::-1])
    # A view is no narrower than the collimators' own, and no more than twice as long as wide.
    extent = np.maximum(high - low, max(response.widest / grid.step, (high - low).max() / 2))
    extent = np.minimum(extent, size)
    start = np.clip((low + high - extent) / 2, -0.5, size - 0.5 - extent)
    return View(grid, *zip(start, start + extent, strict=True))


def panels(
    views: list[View], titles: list[str], *, room_below: float = 0.0
) -> tuple[Figure, list[WCSAxes]]:
    """Return a figure with a row of lettered sky axes, above `room_below` inches left free."""
    height = _PANEL * float(np.clip(views[0].aspect, 0.6, 1.3))
    column = _LEFT + _PANEL + _RIGHT
    size = np.array([column * len(titles), room_below + _BELOW + height + _ABOVE])
    figure, axes = _Figure(figsize=tuple(size)), []
    for number, (view, title) in enumerate(zip(views, titles, strict=True)):
        box = np.array([[number * column + _LEFT, room_below + _BELOW], [_PANEL, height]]) / size
        ax = sky_axes(view.grid, figure.add_axes(tuple(box.ravel()), projection=view.grid.wcs))
        ax.set(xlim=view.x, ylim=view.y)
        # A stated height spares matplotlib a trial drawing of the axes to place the title.
        ax.set_title(f"({chr(ord('a') + number)}) {title}", y=1, size=11, parse_math=False)
        axes.append(ax)
    return figure, axes


def draw_flux(ax: WCSAxes, image: Floats, norm: Normalize | None = None) -> None:
    """Draw a flux map. Where pixels are too small to see, each takes its brightest neighbour."""
    across = max(np.ptp(ax.get_xlim()), np.ptp(ax.get_ylim()))
    norm = norm or flux_scale(image)
    if across > _MOST_PIXELS_ACROSS:
        from scipy import ndimage

        reach = int(np.ceil(across / _MOST_PIXELS_ACROSS / 2))
        widened = ndimage.maximum_filter(np.nan_to_num(image), 2 * reach + 1)
        image = np.where(np.isnan(image), np.nan, widened)
    show_map(ax, image, label=FLUX_LABEL, norm=norm)


def draw_image(
    ax: WCSAxes, result: "Result", norm: Normalize | None = None, *, names: bool = True
) -> None:
    """Draw the image, with rings on detections and squares on known positions that have none."""
    draw_flux(ax, _where_seen(result, result.image), norm)
    sources, known = result.sources, result.photometry
    mark(ax, result.grid, directions_of(sources), sources["NAME"].tolist() if names else ())
    if known is not None:
        missed = known[~known["DETECTED"]]
        mark(ax, result.grid, np.unique(directions_of(missed), axis=0), marker="s", color="0.7")


def draw_correlation(ax: WCSAxes, result: "Result") -> None:
    """Draw the cross-correlation map, whose blur shows the intrinsic resolution."""
    image = _where_seen(result, result.maps["CORRELATION"])
    y, x = (slice(int(low + 0.5), int(high) + 1) for low, high in (ax.get_ylim(), ax.get_xlim()))
    low, high = np.nanmin(image[y, x], initial=0), np.nanmax(image[y, x], initial=0)
    label = "Correlated flux (photons cm⁻² s⁻¹)"
    show_map(ax, image, label=label, vmin=low, vmax=high if high > low else 1e-3)


def draw_significance(ax: WCSAxes, result: "Result") -> None:
    """Draw the significance map up to twice the threshold of detection."""
    top = 2 * result.summary["fit"]["threshold_sigma"]
    image = _where_seen(result, result.maps["SIGNIFICANCE"])
    show_map(ax, image, label="Significance (sigma)", cmap="viridis", vmin=-3, vmax=top)


def _where_seen(result: "Result", values: u.Quantity) -> Floats:
    return np.where(result.maps["EXPOSURE"].value > 0, values.value, np.nan)
