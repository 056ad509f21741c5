"""The maps that accompany an image."""

from dataclasses import replace
from functools import partial

import numpy as np
from astropy import units as u

from reconstruction.detection.threshold import significance_of
from reconstruction.imaging.canvas import Drawing
from reconstruction.imaging.methods import solve_band
from reconstruction.model.fit import Fit
from reconstruction.model.model import Model
from reconstruction.numerics.projection import project, sensitivity
from reconstruction.solvers.correlation import cross_correlation
from telescope_sim.arrays import Floats, Integers
from telescope_sim.modulation.matrix import ModulationMatrix
from telescope_sim.values import PHOTON_FLUX


def standard_maps(drawing: Drawing, significance: Floats) -> dict[str, u.Quantity]:
    """Return the maps by name, as flat arrays. `significance` is that of each point of the fit."""
    fit, data = drawing.fit, drawing.fit.data
    # The sensitivity is with the background free, under the errors of the whole fit.
    parts = tuple(part for part in fit.model.parts if part.is_background)
    alone = Fit.of(replace(data, variance=1 / fit.weights), Model(fit.points[[]], parts))

    def of_columns(rows: Integers, matrix: ModulationMatrix) -> Floats:
        matrix = matrix.with_weight(data.weight[rows])
        score, _, marginal = project(matrix, fit.linear, fit.unexplained, rows)
        return np.array(
            [
                score / np.sqrt(np.where(marginal > 0, marginal, np.inf)),
                project(matrix, alone.linear.parts, rows=rows).marginal,
                matrix.rmatvec(np.ones(len(rows))),
                solve_band(cross_correlation, drawing, rows, matrix).image.ravel(),
            ]
        )

    bands = np.zeros((4, data.groups, drawing.canvas.grid.size))
    for view in drawing.canvas.views:
        bands[:, view.band] = view.matrix.in_pieces(partial(of_columns, view.rows))
    sigmas, marginal, exposure, correlation = bands
    ratio = np.copysign((sigmas**2).sum(axis=0), sigmas.sum(axis=0))
    least = sensitivity(marginal, exposure)
    return {
        "SIGNIFICANCE": _significance(drawing, ratio, significance) * u.one,
        "SENSITIVITY": np.where(np.isfinite(least), least, np.nan) * PHOTON_FLUX,
        "EXPOSURE": exposure.mean(axis=0) * u.cm**2 * u.s,
        "CORRELATION": correlation.sum(axis=0) * PHOTON_FLUX,
    }


def _significance(drawing: Drawing, ratio: Floats, of_points: Floats) -> Floats:
    """Return the significance of a further source, with each detection's own put back."""
    fit, canvas = drawing.fit, drawing.canvas
    values = np.copysign(significance_of(np.abs(ratio), fit.data.groups), ratio)
    pixels, shares = canvas.grid.surrounding_pixels(fit.points.directions)
    peaks = of_points[:, None] * shares / shares.max(axis=1, keepdims=True)
    np.maximum.at(values, pixels[pixels >= 0], peaks[pixels >= 0])
    return values
