"""The slowly varying background under a calibration scan: a cubic spline in time for each band."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.sparse.linalg import splu

from telescope_sim.arrays import Floats
from telescope_sim.observation import Observation

_PIECES = 2 ** np.arange(11)
_LEAST_OF_SOURCE = 0.4  # of its significance, which a spline must leave
_FEWEST_ROWS_A_PIECE = 3
_CHI_SQUARED_A_COEFFICIENT = 2.0  # Akaike's criterion


@dataclass(frozen=True, eq=False)
class Baseline:
    """Background curves (rows, n) of which any mixture may be in the counts, and row weights."""

    curves: sparse.csr_array
    weights: Floats

    @classmethod
    def choose(cls, observation: Observation, source: Floats, weights: Floats) -> "Baseline":
        """A spline one step finer than the counts less `source` call for.

        What a spline just fails to follow is too small to see, yet large enough to bias the fit.
        A spline that can mimic most of the source is never chosen.
        """
        most = len(observation) / len(np.unique(observation.band_index)) / _FEWEST_ROWS_A_PIECE
        candidates = [cls.of(observation, 0, weights)]
        least = _LEAST_OF_SOURCE * np.linalg.norm(candidates[0].residuals(source))
        for pieces in _PIECES[most >= _PIECES]:
            finer = cls.of(observation, pieces, weights)
            if np.linalg.norm(finer.residuals(source)) < least:
                break
            candidates.append(finer)
        best = int(np.argmin([each._cost(observation.counts - source) for each in candidates]))
        return candidates[min(best + 1, len(candidates) - 1)]

    @classmethod
    def of(cls, observation: Observation, pieces: int, weights: Floats) -> "Baseline":
        """A spline of so many pieces; of none, a steady level."""
        return cls(_curves(observation, pieces), weights)

    def fit(self, counts: Floats) -> Floats:
        """The background that fits `counts` best."""
        return self.curves @ self._normal_equations.solve(self.curves.T @ (self.weights * counts))

    def residuals(self, counts: Floats) -> Floats:
        """What no background can explain in `counts`, in units of each row's error."""
        return (counts - self.fit(counts)) * np.sqrt(self.weights)

    @cached_property
    def _normal_equations(self) -> Any:
        normal = self.curves.T @ sparse.diags_array(self.weights) @ self.curves
        # The ridge settles curves that a gap leaves without rows, or that repeat another.
        ridge = 1e-10 * (normal.diagonal() + normal.diagonal().mean())
        return splu((normal + sparse.diags_array(ridge)).tocsc())

    def _cost(self, counts: Floats) -> float:
        residuals = self.residuals(counts)
        return float(residuals @ residuals + _CHI_SQUARED_A_COEFFICIENT * self.curves.shape[1])


def _curves(observation: Observation, pieces: int) -> sparse.csr_array:
    time = (observation.time + observation.exposure / 2).value
    shapes = sparse.csr_array(np.ones((len(time), 1)))
    if pieces and np.ptp(time) > 0:
        # Knots at quantiles put as many rows in each piece, whatever the gaps.
        knots = np.unique(np.quantile(time, np.linspace(0, 1, pieces + 1)))
        shapes = BSpline.design_matrix(time, np.pad(knots, 3, mode="edge"), 3)
    curves = sparse.diags_array(observation.live_time) @ shapes
    if observation.background is not None:
        curves = sparse.hstack([curves, observation.background[:, np.newaxis]])
    bands = (observation.band_index == band for band in np.unique(observation.band_index))
    return sparse.hstack([sparse.diags_array(rows * 1.0) @ curves for rows in bands], format="csr")
