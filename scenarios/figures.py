"""The overview of a run."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from reconstruction.products import plots
from reconstruction.products.map_plots import draw_flux, draw_map, map_title, scale_of
from reconstruction.products.residual_plots import draw_background
from scenarios.compare import true_directions
from telescope_sim.display import counted
from telescope_sim.drawing.maps import flux_scale, mark

if TYPE_CHECKING:
    from scenarios.run import Run

_MOST_MARKS = 100

# In inches: the room for the background under each case, and the height of its axes.
_STRIP, _STRIP_HEIGHT = 2.1, 1.45


def truth_figure(run: "Run") -> Figure:
    """Return the true sky, the correlation map and the image, as in Li & Wu's figure 5."""
    result, simulation = run.result, run.scenario.simulation()
    titles = ["True sky", "Cross-correlation", map_title(result, "IMAGE")]
    figure, (left, middle, right) = plots.panels([_view(run)] * 3, titles)
    scale = _scale(run)
    draw_flux(left, run.truth.value, norm=scale)
    order = np.argsort(-simulation.true_fluxes.value, kind="stable")
    order = order[run.comparison["IN_VIEW"][order]][:_MOST_MARKS]
    names = run.comparison["NAME"][order].tolist()
    mark(left, result.grid, true_directions(simulation)[order], names)
    draw_map(middle, result, "CORRELATION", marks=False)
    draw_map(right, result, "IMAGE", norm=scale, names=False)
    return figure


def cases_figure(run: "Run") -> Figure:
    """Return the image of each case, with the true sources marked, above its background."""
    views = [_view(case) for case in run.cases.values()]
    figure, axes = plots.panels(views, list(run.cases), room_below=_STRIP)
    scale, height = _scale(run), figure.get_figheight()
    strip = None
    for ax, case in zip(axes, run.cases.values(), strict=True):
        box = ax.get_position(original=True)
        mark(ax, case.result.grid, true_directions(case.scenario.simulation()), color="0.45")
        draw_map(ax, case.result, "IMAGE", norm=scale, names=False)
        ax.text(0.02, 0.02, _score(case), transform=ax.transAxes, color="0.85", size=8)
        below = (box.x0, box.y0 - _STRIP / height, box.width, _STRIP_HEIGHT / height)
        strip = figure.add_axes(below, sharey=strip)
        draw_background(strip, case.result)
    return figure


def _score(run: "Run") -> str:
    numbers, fit = run.summary["comparison"], run.summary["fit"]
    events = f"; {counted(len(run.result.transients), 'transient')}" * bool(run.result.transients)
    return (
        f"{map_title(run.result, 'IMAGE')}\n"
        f"Found (blue): {numbers['found']} of {numbers['in_view']} true sources (grey), "
        f"{numbers['false_sources']} false{events}\n"
        f"χ² per degree of freedom: {fit['reduced_chi_squared']:.2f}"
    )


def _view(run: "Run") -> plots.Viewport:
    """Show the pointings, what was found, and the true sky as far as it stands out."""
    truth = run.truth.value
    bright = truth > np.median(truth) + 0.02 * np.ptp(np.minimum(truth, np.quantile(truth, 0.995)))
    return plots.view_of(run.result, run.result.grid.directions[bright])


def _scale(run: "Run") -> Normalize:
    """Return the one scale of all images: that of the truth, unless that is empty."""
    return flux_scale(run.truth.value) if run.truth.value.any() else scale_of(run.result)
