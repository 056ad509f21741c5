"""Ordinary axes and their legends."""

import io
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from telescope_sim.errors import InputError


class ShownFigure(Figure):
    """A figure that shows itself in a notebook even if pyplot has never been used there."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


def checked_axes(ax: Any) -> Axes:
    """Return `ax` if it is the axes of a figure, or say what is wrong."""
    if not isinstance(ax, Axes):
        raise InputError(f"ax must be one matplotlib Axes, not {ax!r:.40}; name any other argument")
    return ax


def axes_or_new(ax: Axes | None) -> Axes:
    """The given axes, or those of a new figure."""
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1] if ax is None else checked_axes(ax)


def plain_legend(ax: Axes, handles: list[Any], labels: list[str]) -> None:
    """A legend that shows users' names as they are, dollar signs and underscores included."""
    legend = ax.legend(handles, ["x"] * len(handles), fontsize="small", ncols=1 + len(handles) // 9)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False)


def log_scale(axis: Any, *, linear_below: float = 0) -> None:
    """Make an axis logarithmic, but around zero if `linear_below` is given, with plain numbers."""
    set_scale = getattr(axis.axes, f"set_{axis.axis_name}scale")
    if linear_below:
        set_scale("symlog", linthresh=10 ** np.floor(np.log10(linear_below)), linscale=0.5)
    else:
        set_scale("log")
        low, high = axis.get_view_interval()
        steps = (1, 1.5, 2, 3, 5, 7) if high < 12 * low else (1, 2, 5) if high < 300 * low else (1,)
        axis.set_major_locator(LogLocator(subs=steps))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())
