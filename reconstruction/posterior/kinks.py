"""What the kinks of the response, at its ridges and edges, add to the scatter of a fitted point.

The Fisher information takes the counts to change in proportion to a shift. They do not if many rows
have the point near a ridge or an edge, as when it lies just on a pointing of a raster. Noise then
moves it further, and to whichever side, its flux comes out too high. A faint point is also drawn by
the noise of each band in which its flux is free.
"""

import numpy as np

from reconstruction import constants
from reconstruction.detection.significance import mean_fluxes, point_gradient
from reconstruction.model.fit import Fit
from reconstruction.model.points import Points
from reconstruction.posterior.misses import equations_of_cells
from telescope_sim.arrays import Floats

# A point is tried at the places of a square lattice out to so many errors, which are so many apart.
# It holds four times the scatter on a pointing, and its steps add an eighth to a variance.
_REACH, _STEP = 6.25, 1.25
_LATTICE = _STEP * np.argwhere(np.ones([round(2 * _REACH / _STEP) + 1] * 2)) - _REACH
_LATTICE = _LATTICE[np.hypot(*_LATTICE.T) <= _REACH]
# A smaller ratio of mean squares may be due to those steps and to the draws, and counts as one.
_RESOLVED = 1.1


def widening_by_kinks(fit: Fit, i: int, bias: Floats) -> Floats:
    """Return the factors on the mean square miss of a point's flux, and of its position.

    The fit has noise-free counts, and misses the truth by `bias` in the flux and two offsets. For
    each draw of the noise the point is put at the best place of a lattice, with all else fitted.
    The same is done as if its counts were linear in the shift, and the two are compared.
    """
    point = Points.at(fit.points.directions[i], mean_fluxes(fit)[i])
    covariance, flux = fit.linear.products(point_gradient(fit, i).T), point.total_flux[0]
    variances, axes = np.linalg.eigh(covariance[-2:, -2:])
    offsets = _LATTICE * np.minimum(variances**0.5, fit.data.beam / _REACH) @ axes.T
    gram, scores, slopes = equations_of_cells(fit, i, point[[0] * len(offsets)].shifted(offsets))
    # Only the change from the fitted place counts, whatever parts the point may own.
    change = np.eye(len(offsets)) - (np.hypot(*_LATTICE.T) == 0)
    gram, scores, slopes = change @ gram @ change.T, change @ scores, change @ slopes

    rng, own = np.random.default_rng(0), np.append(point.flux, [0, 0])
    linear_noise, precision = _noise(rng, covariance), np.linalg.inv(covariance)

    def mean_squares(
        slopes: Floats, left: Floats, scores: Floats, noise: Floats, bands: int
    ) -> Floats:
        """Return the two mean squares, if each place shifts a linear fit by its `slopes`.

        `left` is the information on each place that such a fit leaves, with the `scores` of it and
        their `noise`. The flux is free in so many `bands`.
        """
        weighted = (own + slopes) @ precision
        roots = np.sqrt(left + np.vecdot(weighted, own + slopes))
        noise = (noise + linear_noise @ weighted.T) / roots
        sigma = (scores + weighted @ own) / roots + noise
        # Each further band is one more map of noise alone, whose peaks draw a faint point too.
        others = sum(np.roll(noise, band, axis=0) ** 2 for band in range(1, bands))
        best = (sigma * np.abs(sigma) + others).argmax(axis=1)
        factors = sigma[np.arange(len(best)), best] / roots[best]
        misses = bias + np.column_stack([flux * (factors - 1), offsets[best]])
        squares = (misses**2).mean(axis=0)
        return np.array([squares[0], squares[1:].sum()])

    none, shifts = np.zeros(len(offsets)), np.pad(offsets, ((0, 0), (fit.data.groups, 0)))
    exact = mean_squares(slopes, gram.diagonal(), scores, _noise(rng, gram), fit.data.groups)
    linear = mean_squares(shifts, none, none, none, 1)
    # The sum over the bands has more noise than a factor on the point's spectrum.
    usual = covariance[:-2, :-2].sum() + bias[0] ** 2, linear[1]
    ratios = 1 + (exact - linear) / usual
    return np.where(ratios > _RESOLVED, ratios, 1.0)


def _noise(rng: np.random.Generator, covariance: Floats) -> Floats:
    """Return Gaussian draws of some `covariance`, which may be singular, and their opposites."""
    scale = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), 1))
    strengths, modes = np.linalg.eigh(covariance / scale / scale[:, None])
    draws = rng.normal(size=(constants.DRAWS, len(scale))) * np.sqrt(strengths.clip(0))
    draws = draws @ modes.T * scale
    return np.vstack([draws, -draws])
