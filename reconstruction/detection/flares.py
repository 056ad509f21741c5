"""The brief changes of a fitted background, which may belong to an event instead."""

import numpy as np
import scipy

from reconstruction.detection.excess import Excess
from reconstruction.model.background import Levels, Segments
from reconstruction.model.curves import Series
from reconstruction.model.fit import Fit
from reconstruction.model.layout import Layout
from reconstruction.model.model import Model
from reconstruction.model.segments import Division
from reconstruction.model.surroundings import Surroundings
from telescope_sim.arrays import Floats, Integers
from telescope_sim.modulation.geometry import separation


def flares_of(fit: Fit) -> Floats:
    """Return the counts of all brief changes of the background that the orbit does not explain."""
    expected = Levels | Surroundings
    changes = (p for p in fit.model.parts if p.is_background and not isinstance(p, expected))
    return _brief(fit, fit.counts_of(*changes))


def _brief(fit: Fit, counts: Floats) -> Floats:
    """Return what of each channel's counts is over while a source could stay in view.

    That is for two crossings of the field, as where a scan turns.
    """
    layout, out = fit.data.layout, np.zeros(len(counts))
    for rows in map(layout.rows_of, range(layout.channels if counts.any() else 0)):
        level, size = fit.data.template[rows], 4 * _crossing(layout, rows) + 1
        rate = np.divide(counts[rows], level, out=np.zeros(len(rows)), where=level > 0)
        out[rows] = (rate - scipy.ndimage.median_filter(rate, size)) * level
    return out


def _crossing(layout: Layout, rows: Integers) -> int:
    """Return in how many of a channel's rows a source crosses the field: a quarter at most."""
    widest, boresights = layout.response.widest, layout.response.axes[rows, 2]
    travel = separation(boresights[1:], boresights[:-1]).clip(max=widest).sum()
    return int(len(rows) / max(travel / (2 * widest), 4))


def redivided(excess: Excess) -> Model:
    """Return the model with segments that follow `excess` in place of their own brief changes."""
    fit, data, left = excess.fit, excess.fit.data, excess.counts
    old = fit.model.parts_of(Segments)
    model = fit.model.without_parts(*old)
    for part in sorted(old, key=lambda each: each.channel is not None):
        rows, counts = data.layout.rows_of(part.channel), fit.counts_of(part)
        left = left + counts - _brief(fit, counts)
        # The fit's own weights have no bound where an old segment took the background to zero.
        series = Series.of(data, rows, excess.weights[rows], fit.steady_level[rows], left[rows])
        # Points that stand in for a bright burst can leave a channel no background to divide.
        if len(series.slots) and (division := Division.of(series.centered(), 0)).count > 1:
            new = Segments.of(data, division, part.channel, fit.steady_level)
            model = model.with_parts(new)
            left = left - new.columns.times(new.values)
    return model
