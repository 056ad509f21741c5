"""The maps that accompany an image."""

import numpy as np
from astropy import units as u

from reconstruction.imaging.information import marginal_information
from reconstruction.imaging.likelihood.fit import Fit, solve
from reconstruction.imaging.likelihood.model import BACKGROUND_PARTS
from reconstruction.imaging.methods import METHODS, Canvas
from reconstruction.imaging.search.scanner import ratio_map
from reconstruction.imaging.search.threshold import significance_of
from telescope_sim.arrays import Floats
from telescope_sim.values import PHOTON_FLUX

#: The SENSITIVITY map is the flux of this many sigma.
SENSITIVITY_SIGMA = 5.0


def standard_maps(fit: Fit, canvas: Canvas, significance: Floats) -> dict[str, u.Quantity]:
    """Return the maps by name. `significance` is that of each component of the fit."""
    maps = {
        "SIGNIFICANCE": _significance(fit, canvas, significance) * u.one,
        "SENSITIVITY": _sensitivity(fit, canvas) * PHOTON_FLUX,
        "EXPOSURE": _exposure(fit, canvas) * u.cm**2 * u.s,
        "CORRELATION": METHODS["correlation"](fit, canvas).flux.sum(axis=0) * PHOTON_FLUX,
    }
    return {name: values.reshape(canvas.grid.shape) for name, values in maps.items()}


def _significance(fit: Fit, canvas: Canvas, of_components: Floats) -> Floats:
    """Return the significance of a further source, with each detection's own put back."""
    ratio = ratio_map(canvas.matrix, fit).ratio
    values = np.copysign(significance_of(np.abs(ratio), fit.data.groups), ratio)
    points = fit.components.is_point
    pixels, shares = canvas.grid.surrounding_pixels(fit.components.directions[points])
    peaks = of_components[points, None] * shares / shares.max(axis=1, keepdims=True)
    np.maximum.at(values, pixels[pixels >= 0], peaks[pixels >= 0])
    return values


def _sensitivity(fit: Fit, canvas: Canvas) -> Floats:
    """Return the least flux error at a known position, times five, with the background free."""
    free = np.flatnonzero(fit.model.in_parts(*BACKGROUND_PARTS))
    covariance = solve(fit.information()[free][:, free], np.eye(len(free)))
    design, matrix = fit.model.design.columns[:, free], canvas.matrix.with_weight(fit.data.weight)
    information = np.array(
        [
            marginal_information(matrix, fit.weights * (fit.data.group == band), design, covariance)
            for band in range(fit.data.groups)
        ]
    )
    variance = np.divide(1, information, out=np.zeros_like(information), where=information > 0)
    return np.where(variance.any(axis=0), SENSITIVITY_SIGMA * np.sqrt(variance.sum(axis=0)), np.nan)


def _exposure(fit: Fit, canvas: Canvas) -> Floats:
    """Return the counts per unit flux, averaged over the bands."""
    matrix = canvas.matrix.with_weight(fit.data.weight)
    return matrix.rmatvec(np.full(len(fit.data), 1 / fit.data.groups))
