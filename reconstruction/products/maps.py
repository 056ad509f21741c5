"""The maps that accompany an image."""

from dataclasses import replace
from functools import partial

import numpy as np
from astropy import units as u

from reconstruction.detection.threshold import significance_of
from reconstruction.imaging.canvas import Drawing
from reconstruction.imaging.methods import solve_band
from reconstruction.model.data import Data
from reconstruction.model.fit import Fit
from reconstruction.model.model import Model
from reconstruction.numerics.projection import Fitted, project, sensitivity
from reconstruction.solvers.correlation import cross_correlation
from telescope_sim.arrays import Floats, Integers
from telescope_sim.modulation.matrix import ModulationMatrix
from telescope_sim.values import PHOTON_FLUX


def standard_maps(drawing: Drawing, significance: Floats) -> dict[str, u.Quantity]:
    """Return the maps by name, as flat arrays. `significance` is that of each point of the fit."""
    fit, data = drawing.fit, drawing.fit.data

    def of_columns(rows: Integers, matrix: ModulationMatrix) -> Floats:
        matrix = matrix.with_weight(data.weight[rows])
        score, _, marginal = project(matrix, fit.linear, fit.unexplained, rows)
        return np.array(
            [
                score / np.sqrt(np.where(marginal > 0, marginal, np.inf)),
                matrix.rmatvec(np.ones(len(rows))),
                solve_band(cross_correlation, drawing, rows, matrix).image.ravel(),
            ]
        )

    bands = np.zeros((3, data.groups, drawing.canvas.grid.size))
    for view in drawing.canvas.views:
        bands[:, view.band] = view.matrix.in_pieces(partial(of_columns, view.rows))
    sigmas, exposure, correlation = bands
    ratio = np.copysign((sigmas**2).sum(axis=0), sigmas.sum(axis=0))
    whole = ModulationMatrix(data.response, drawing.canvas.grid, memory=0)
    least = sensitivity_map(data, whole, background_alone(fit).linear.parts)
    return {
        "SIGNIFICANCE": _significance(drawing, ratio, significance) * u.one,
        "SENSITIVITY": np.where(np.isfinite(least), least, np.nan) * PHOTON_FLUX,
        "EXPOSURE": exposure.mean(axis=0) * u.cm**2 * u.s,
        "CORRELATION": correlation.sum(axis=0) * PHOTON_FLUX,
    }


def background_alone(fit: Fit) -> Fit:
    """Return the background of a fit without its sky, but with the errors of the whole fit."""
    parts = tuple(part for part in fit.model.parts if part.is_background)
    return Fit.of(replace(fit.data, variance=1 / fit.weights), Model(fit.points[[]], parts))


def sensitivity_map(data: Data, matrix: ModulationMatrix, fitted: Fitted) -> Floats:
    """Return the flux of five sigma in each pixel, or infinity, when some things are `fitted` too.

    The source has the assumed spectrum, so each band counts for as much as it shows of that.
    """

    def of_piece(piece: ModulationMatrix) -> Floats:
        weighted = piece.with_weight(data.weight * data.layout.spectrum[data.group])
        return sensitivity(project(weighted, fitted).marginal, weighted.rmatvec(np.ones(len(data))))

    return matrix.in_pieces(of_piece)


def _significance(drawing: Drawing, ratio: Floats, of_points: Floats) -> Floats:
    """Return the significance of a further source, with each detection's own put back."""
    fit, canvas = drawing.fit, drawing.canvas
    values = np.copysign(significance_of(np.abs(ratio), fit.data.groups), ratio)
    pixels, shares = canvas.grid.surrounding_pixels(fit.points.directions)
    peaks = of_points[:, None] * shares / shares.max(axis=1, keepdims=True)
    np.maximum.at(values, pixels[pixels >= 0], peaks[pixels >= 0])
    return values
