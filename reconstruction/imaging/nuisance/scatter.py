"""Scatter beyond the stated errors, which is allowed for by giving rows less weight.

The variance of a row is taken as ``excess * variance + (flicker * source counts)**2``. The first
covers noisy detectors; the second pointing jitter and variable sources.
"""

from typing import NamedTuple

import numpy as np

from reconstruction.imaging.likelihood.fit import Fit
from telescope_sim.arrays import Floats

# Significances, in sigma, from which each part is believed.
_EXCESS_SIGNIFICANCE, _FLICKER_SIGNIFICANCE = 2.5, 4.0


class Scatter(NamedTuple):
    excess: float = 1.0
    flicker: float = 0.0

    def inflation(self, fit: Fit) -> Floats:
        """Return the factor on the variance of each row."""
        return self.excess + self.flicker**2 * _leverage(fit)


def estimate_scatter(fit: Fit, *, flicker: bool) -> Scatter:
    """Estimate the scatter from the residuals, by the method of moments."""
    squares = fit.residuals**2 / fit.variance * len(fit.data) / fit.freedom
    # The square of a Poisson residual scatters the more, the fewer the counts.
    noise = 2 + (1 / fit.variance if fit.data.variance is None else np.zeros(len(squares)))
    leverage = _leverage(fit) * flicker
    for design in (np.array([np.ones(len(squares)), leverage]), np.ones((1, len(squares)))):
        values, significance = _regress(design, squares, noise)
        if len(design) == 1 or significance[1] > _FLICKER_SIGNIFICANCE:
            break
    excess = 1 + values[0] if significance[0] > _EXCESS_SIGNIFICANCE else 1.0
    return Scatter(float(excess), float(np.sqrt(max(values[1:].sum(), 0))))


def _leverage(fit: Fit) -> Floats:
    return fit.counts_of() ** 2 / fit.variance


def _regress(design: Floats, squares: Floats, noise: Floats) -> tuple[Floats, Floats]:
    """Fit ``squares = 1 + values @ design``; return the values and their first significance."""
    expected, significances = np.ones(len(squares)), []
    for _ in range(6):
        weighted = design / (noise * expected**2)
        covariance = np.linalg.pinv(weighted @ design.T, rcond=1e-14, hermitian=True)
        values = covariance @ (weighted @ (squares - 1))
        errors = np.sqrt(np.maximum(covariance.diagonal(), np.finfo(float).tiny))
        significances.append(
            values / errors / np.append(1, np.full(len(values) - 1, max(1 + values[0], 1)))
        )
        if significances[0].max() < _EXCESS_SIGNIFICANCE:
            break
        expected = 1 + np.maximum(values, 0) @ design
    return values, significances[0]
