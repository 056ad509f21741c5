"""The move that gives sources light curves."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from reconstruction.constants import BRIGHT, PROGRESS
from reconstruction.detection.state import Proposal, State
from reconstruction.model.curves import Series, better_curve
from reconstruction.model.variability import Variability


def vary_sources(state: State) -> Iterator[Proposal]:
    """Add, redraw or drop the light curve of each point, the brightest first."""
    fit, residuals, gains = state.fit, state.fit.residuals.copy(), {}
    data, seen, flux = fit.data, fit.prediction.points, fit.points.flux.copy()
    model, curves = fit.model, {each.owner: each for each in fit.model.parts_of(Variability)}
    for i in np.argsort(-fit.snr_squared).tolist():
        own, old = seen.entries_of(i), curves.get(i)
        if not old and fit.snr_squared[i] < BRIGHT * fit.dispersion:
            continue
        rows, level = seen.rows[own], old.level if old else flux[i].clip(0)
        counts, weights = seen.per_flux[0, own] * level[data.group[rows]], state.weights[rows]
        whole = seen.counts[own] + residuals[rows]
        series = Series.of(data, rows, weights, counts, whole)
        fields = {"owner": i, "level": level}
        new, gain = better_curve(Variability, series.centered(), old, state.term_penalty, **fields)
        if gain > PROGRESS:
            model, gains[i] = model.without_parts(old).with_parts(*filter(None, [new])), gain
            # The new curve is about the mean, which the old one need not have been.
            flux[i] = (mean := series.mean) * level
            # What this curve explains is not left for its neighbours to explain again.
            residuals[rows] = whole - counts * (mean + (new.height(data, rows) if new else 0))
    if gains:
        model = replace(model, points=replace(fit.points, flux=flux))
        places = fit.points.directions[list(gains)]
        yield Proposal(model, "light curves of {}", sum(gains.values()), places=places)
