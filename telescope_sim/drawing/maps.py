"""Drawing on the sky: labelled axes, maps with a colour bar, and marked positions."""

from collections.abc import Sequence
from typing import Any

import astropy.units as u
import numpy as np
from astropy.visualization.wcsaxes import WCSAxes
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import AsinhNorm, Normalize, PowerNorm
from matplotlib.image import AxesImage
from matplotlib.patches import Ellipse
from matplotlib.ticker import MaxNLocator

from telescope_sim.arrays import Floats
from telescope_sim.drawing.axes import checked_axes
from telescope_sim.drawing.graticule import draw_graticule
from telescope_sim.drawing.names import place_names
from telescope_sim.grid import Grid, spans_over_a_hemisphere
from telescope_sim.modulation.geometry import sky_coordinates, to_vectors

_AXIS_NAMES = {
    "galactic": ("Galactic longitude", "Galactic latitude"),
    "icrs": ("Right ascension", "Declination"),
}
_UNSEEN, _LIGHT_BLUE, _DARK_BLUE = "0.35", "#7fdbff", "#0057a8"
_RING, _ALL_SKY_RING = 11, 6  # points; the whole sky has many more sources to a page
_LEAST_RING = 5.5  # Any smaller ring would hide the pixels that it marks.
_FEW = 10  # So many rings hide little, even where they overlap.
_PIXELS = 100
_SMALLEST_HALF_FIELD = 0.5  # deg


def sky_axes(grid: Grid, ax: Axes | None = None, *, zoomed: bool = False) -> WCSAxes:
    """Return axes in the pixels of `grid`, labelled in degrees on the sky.

    They are `ax` itself, or else fill a new figure. The whole sky gets its outline, unless the
    view will be `zoomed` in on a part of it.
    """
    outlined = grid.is_all_sky and not zoomed
    if ax is None:
        from matplotlib import pyplot

        size = (11, 5.5) if outlined else (6.4, 5)
        ax = pyplot.figure(figsize=size, layout="constrained").add_subplot(projection=grid.wcs)
    elif not (isinstance(ax, WCSAxes) and ax.wcs.wcs.compare(grid.wcs.wcs)):
        _put_on_sky(checked_axes(ax), grid)
    return _labelled(ax, grid, outlined)


def _put_on_sky(ax: Any, grid: Grid) -> None:
    """Make ordinary axes into sky axes, in their place and under their title.

    Matplotlib cannot change a projection, so the same object is built again as the other class.
    The caller's name for it then still leads to the map.
    """
    figure, place, box = ax.figure, ax.get_subplotspec(), ax.get_position(original=True)
    title, locator = ax.get_title(), ax.get_axes_locator()
    ax.remove()
    vars(ax).clear()
    ax.__class__ = WCSAxes
    WCSAxes.__init__(ax, figure, box.bounds if place is None else place, wcs=grid.wcs)
    figure.add_axes(ax).set_axes_locator(locator)
    if title:
        ax.set_title(title)


def field_around(directions: Floats, frame: str) -> Grid:
    """A square field that holds all `directions`, with a margin; or else the whole sky."""
    if spans_over_a_hemisphere(directions):
        return Grid.all_sky(1 * u.deg)
    total = directions.sum(axis=0).round(9)  # At the pole, rounding errors would set "up".
    center = sky_coordinates(total if total.any() else [1, 0, 0], frame)
    unit = Grid(center, (1, 1), 1 * u.deg)
    half = np.abs(unit.to_pixels(directions)).max(initial=_SMALLEST_HALF_FIELD)
    return Grid(center, (_PIXELS, _PIXELS), 2.4 * half / _PIXELS * u.deg)


def show_map(ax: WCSAxes, image: Floats, *, label: str | None, **style: Any) -> AxesImage:
    """Draw an image on its grid's axes, with a colour bar unless `label` is None."""
    colors = colormaps.get_cmap(style.pop("cmap", "inferno")).with_extremes(bad=_UNSEEN)
    # Colouring the image's pixels is quicker than colouring the page's, and looks the same.
    style.setdefault("interpolation_stage", "rgba")
    shown = ax.imshow(image, origin="lower", interpolation="nearest", cmap=colors, **style)
    for patch in ax.patches:
        if isinstance(patch, Ellipse):  # Beyond the outline of the whole sky, the page stays blank.
            shown.set(clip_path=patch, data=_spread_beyond(patch, image))
    if label is not None:
        # Beside a long strip the bar keeps its usual thickness, and a length that can be read.
        aspect = np.ptp(ax.get_ylim()) / np.ptp(ax.get_xlim())
        width, height = 0.04 * np.clip(aspect, 0.35, 1), max(1, 0.22 / aspect)
        place = ax.inset_axes((1 + 0.75 * width, (1 - height) / 2, width, height))
        bar = ax.figure.colorbar(shown, cax=place)
        bar.set_label(label)
        if isinstance(shown.norm, AsinhNorm):
            low, high = shown.get_clim()
            ticks = [tick for tick in _flux_ticks(shown.norm.linear_width, high) if tick >= low]
            is_plain = all(tick == 0 or 0.1 <= tick <= 1e4 for tick in ticks)
            bar.set_ticks(ticks, labels=[f"{t:g}" if is_plain else _power_of_ten(t) for t in ticks])
            bar.minorticks_off()
        elif isinstance(shown.norm, PowerNorm):
            # Round values at even steps would crowd at the top of the bar.
            low, high = shown.get_clim()
            ticks = [float(f"{each:.1g}") for each in shown.norm.inverse(np.linspace(0.2, 0.9, 4))]
            bar.set_ticks(sorted({tick for tick in ticks if low <= tick <= high}))
    return shown


def flux_scale(image: Floats) -> Normalize:
    """Return a colour scale on which one bright pixel and a faint cloud both show.

    It is linear up to about the brightness of the clouds, if there are any, and logarithmic above.
    """
    seen = image[np.isfinite(image)]
    if not len(seen) or seen.max() <= 0:
        return Normalize(0, 1e-3)
    # Point sources light only a few pixels, so the brightest 3% reach down to the clouds.
    peak, cloud = seen.max(), np.quantile(seen, 0.97)
    knee = cloud / 8 if cloud > 2e-5 * peak else peak / 500
    return AsinhNorm(float(knee), vmin=0, vmax=peak)


def mark(
    ax: WCSAxes,
    grid: Grid,
    directions: Floats,
    names: Sequence[str] = (),
    *,
    sparingly: bool = True,
    **style: Any,
) -> None:
    """Ring the places of unit vectors, and name the first of them as far as there is room.

    The rings shrink where they would run into each other. If `sparingly`, the names stop before
    they hide the map.
    """
    x, y = grid.to_pixels(np.reshape(directions, (-1, 3)))
    size = _ring_size(ax, np.column_stack([x, y]), _ALL_SKY_RING if grid.is_all_sky else _RING)
    style = {"marker": "o", "color": _ink(ax), "markersize": size, "markeredgewidth": 0.7, **style}
    ax.plot(x, y, linestyle="", fillstyle="none", scalex=False, scaley=False, **style)
    if len(names):
        pixels, ring = np.column_stack([x, y]), style["markersize"]
        place_names(ax, grid, pixels, names, style["color"], ring, sparingly=sparingly)


def _ink(ax: WCSAxes) -> str:
    """Return the blue that shows against most of the map."""
    if not (ax.images and (values := np.ma.compressed(ax.images[-1].get_array())).size):
        return _LIGHT_BLUE
    usual = ax.images[-1].to_rgba(np.median(values, keepdims=True))[0, :3]
    return _DARK_BLUE if usual.mean() > 0.5 else _LIGHT_BLUE


def _ring_size(ax: WCSAxes, pixels: Floats, largest: float) -> float:
    """Return the diameter, in points, at which three quarters of the rings in view stand free."""
    from scipy.spatial import KDTree

    ax.apply_aspect()
    places = ax.transData.transform(pixels)
    places = places[[ax.bbox.contains(*each) for each in places]] * 72 / ax.figure.dpi
    if len(places) <= _FEW:
        return largest
    nearest = KDTree(places).query(places, [2])[0]
    return float(np.clip(np.quantile(nearest, 0.25), _LEAST_RING, largest))


def _spread_beyond(outline: Ellipse, image: Floats) -> Floats:
    """Give pixels off the sky the nearest value on it, as their corners reach into the outline."""
    from scipy import ndimage

    (y, x), (middle_x, middle_y) = np.indices(image.shape), np.asarray(outline.center)
    off_sky = np.hypot((x - middle_x) / outline.width, (y - middle_y) / outline.height) > 0.5
    nearest = ndimage.distance_transform_edt(off_sky, return_distances=False, return_indices=True)
    return image[tuple(nearest)]


def _labelled(ax: WCSAxes, grid: Grid, outlined: bool) -> WCSAxes:
    ny, nx = grid.shape
    ax.set(xlim=(-0.5, nx - 0.5), ylim=(-0.5, ny - 0.5), aspect="equal")
    if outlined:
        lon, lat = _AXIS_NAMES[grid.frame]
        if ax.patch.get_visible():  # Axes that come here again have their graticule.
            draw_graticule(ax, grid, f"{lon} and {lat.removeprefix('Galactic ').lower()}")
        return ax
    is_small = nx * grid.pixel.value < 5  # Its longitudes then have decimals, and need more room.
    for coordinate, name, side in zip(ax.coords, _AXIS_NAMES[grid.frame], "bl", strict=True):
        coordinate.set_format_unit(u.deg, decimal=True, show_decimal_unit=False)
        coordinate.set_axislabel(f"{name} (deg)", minpad=0.8)
        coordinate.set_ticks(number=5 if side == "b" and is_small else 7)
        coordinate.set_ticklabel(exclude_overlapping=True)
        coordinate.set_ticks_position(side)
        coordinate.set_ticklabel_position(side)
        coordinate.set_axislabel_position(side)
        coordinate.set_axislabel_visibility_rule("always")
    x, y = grid.to_pixels(to_vectors(0, [-np.pi / 2, np.pi / 2], grid.frame))
    if not grid.is_all_sky and np.any((x > 0) & (x < nx) & (y > 0) & (y < ny)):
        # Around a pole every longitude is in view, and only a few of them reach the lower edge.
        ax.coords[0].set_ticks(spacing=30 * u.deg)
    ax.coords.grid(color="0.6", alpha=0.25, linewidth=0.4)
    return ax


def _flux_ticks(knee: float, peak: float) -> list[float]:
    low, high = np.log10([knee, peak])
    decades = 10.0 ** np.arange(np.ceil(low), np.floor(high) + 1)
    if len(decades) > 1:
        return [0, *decades]
    return [tick for tick in MaxNLocator(3).tick_values(0, peak) if tick <= peak]


def _power_of_ten(value: float) -> str:
    """Write a tick without mathtext, whose parser takes longer to start than the map to draw."""
    if value == 0:
        return "0"
    digits, exponent = f"{value:.1e}".split("e")
    power = "10" + str(int(exponent)).translate(str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"))
    return power if digits == "1.0" else f"{float(digits):g}\N{MULTIPLICATION SIGN}{power}"
