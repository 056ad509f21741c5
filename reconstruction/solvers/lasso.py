"""A least-squares fit in which each component must earn its place."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator

from reconstruction.numerics.active_set import solve_block
from telescope_sim.arrays import Booleans, Floats


class LassoFit(NamedTuple):
    """Amplitudes of the components and of the free pattern, with the misfit that they leave.

    `shrunk` are the lasso's own amplitudes, before the fit that removes its bias.
    """

    amplitudes: Floats
    shrunk: Floats
    level: float
    chi_squared: float


@dataclass(frozen=True)
class Lasso:
    """Components to choose among. The lasso prefers one wide shape to many that add up to it.

    Attributes
    ----------
    design : LinearOperator, shape (M, K)
        The counts of each component.
    weights : ndarray, shape (M,)
    gram : ndarray, shape (K, K)
        ``design' W design``.
    pull : float
        How many standard deviations the data must pull on each for it to be kept.
    signed : ndarray of bool, shape (K,)
        Those that may be negative.
    """

    design: LinearOperator
    weights: Floats
    gram: Floats
    pull: float
    signed: Booleans

    def fit(self, data: Floats, pattern: Floats | None = None) -> LassoFit:
        """Fit `data`, together with any multiple of `pattern`."""
        pattern = np.zeros(len(data)) if pattern is None else pattern
        length = float(np.sqrt(self.weights @ pattern**2)) or 1
        unit = self.weights * pattern / length
        overlap = unit @ self.design
        gram = self.gram - np.outer(overlap, overlap)
        gradient = (self.weights * data) @ self.design - overlap * (unit @ data)
        usable = gram.diagonal() > 1e-12 * self.gram.diagonal()
        penalty = self.pull * np.sqrt(np.abs(gram.diagonal()))
        shrunk = _solve(gram, gradient, penalty, usable, usable & self.signed)
        amplitudes = _solve(gram, gradient, 0 * penalty, shrunk > 0, shrunk < 0)
        residual = data - self.design @ amplitudes
        along = float(unit @ residual)
        return LassoFit(
            amplitudes, shrunk, along / length, float(self.weights @ residual**2) - along**2
        )


def _solve(
    gram: Floats, gradient: Floats, penalty: Floats, rising: Booleans, falling: Booleans
) -> Floats:
    """Minimise half of chi-squared plus ``penalty @ abs(amplitudes)``, with the signs allowed."""
    which = np.append(np.flatnonzero(rising), np.flatnonzero(falling))
    sign = np.repeat([1.0, -1.0], [rising.sum(), falling.sum()])
    block, zero = gram[np.ix_(which, which)] * np.outer(sign, sign), np.zeros(len(which))
    slopes = sign * gradient[which] - penalty[which]
    sizes, _ = solve_block(block, slopes, zero, (zero, zero + np.inf), zero > 0, 1e-6)
    return np.bincount(which, sign * sizes, len(gradient)).astype(float)
