"""Sharing the counts among discrete sources, diffuse emission and the detector background.

Successive subtraction alone takes the top of a cloud for a source, and leaves its errors in a
crowded field to pass for diffuse emission. So it only proposes sources here. They are then fitted
together with smooth shapes, each of which must earn its place, and the search is repeated on what
remains.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from reconstruction.numerics.matrices import Matrix
from telescope_sim.arrays import Booleans, Floats, Integers

from .blobs import Blobs
from .clean import find_sources
from .correlation import Correlator
from .lasso import Lasso, LassoFit
from .problem import Trial
from .reweighting import poisson_variance

# How many standard deviations the data must pull on a component for it to be kept.
_PULL = 3.0
# The fall in chi-squared at which the data overrule the given background level.
_LEVEL_EVIDENCE = 16.0
_MOST_ROUNDS = 12
_MOST_CANDIDATES = 1500


class Parts(NamedTuple):
    """Two flat images, the background counts, and the weights that their sum implies."""

    sources: Floats
    diffuse: Floats
    background: Floats
    weights: Floats


@dataclass(frozen=True, eq=False)
class _Components:
    """Pixels and the counts of the `blobs`. Their products are kept from round to round."""

    matrix: Matrix
    blobs: Floats
    weights: Floats
    _with_blobs: dict[int, Floats] = field(default_factory=dict)

    def lasso(self, pixels: Integers, *, signed: bool) -> Lasso:
        """Return the choice among some pixels and all blobs, which may be `signed`."""
        blobs, weights, count = self.blobs, self.weights, len(pixels)
        nothing = sparse.csr_array((len(weights), 0)), np.empty((0, 0))
        points, of_points = self.matrix.block(pixels, weights) if count else nothing
        new = np.flatnonzero([pixel not in self._with_blobs for pixel in pixels])
        self._with_blobs.update(zip(pixels[new], (points[:, new].T * weights) @ blobs, strict=True))
        shared = np.reshape([self._with_blobs[pixel] for pixel in pixels], (count, blobs.shape[1]))
        design = LinearOperator(
            (len(weights), count + blobs.shape[1]),
            lambda amplitudes: points @ amplitudes[:count] + blobs @ amplitudes[count:],
            lambda counts: np.append(counts @ points, counts @ blobs),
            dtype=float,
        )
        gram = np.block([[of_points, shared], [shared.T, self._of_blobs]])
        return Lasso(design, weights, gram, _PULL, (np.arange(len(gram)) >= count) & signed)

    @cached_property
    def _of_blobs(self) -> Floats:
        weighted = self.blobs * np.sqrt(self.weights)[:, None]
        return weighted.T @ weighted


@dataclass(frozen=True)
class Separator:
    """What separating takes besides the counts, and so is shared by a batch.

    Attributes
    ----------
    resolution : float
        The intrinsic resolution in pixels.
    fit_background : bool or None
        Whether the background level is free; None frees it only if the data demand it.
    poisson : bool
        Whether the variance follows the fitted counts.
    """

    matrix: Matrix
    shape: tuple[int, ...]
    resolution: float
    blobs: Blobs
    least_flux: float | None
    fit_background: bool | None
    poisson: bool

    def separate(self, trial: Trial, pattern: Floats) -> Parts:
        """Return the parts of `trial`, whose background may differ by a multiple of `pattern`."""
        base = np.clip(0, trial.lower, trial.upper)
        counts = trial.counts - self.matrix.forward(base)
        residual, weights = counts - trial.background, trial.weights
        correlator = Correlator(self.matrix, weights, pattern, exact=False)
        components = _Components(self.matrix, self.blobs.counts, weights)
        proposed = self._apparent_sources(correlator, residual)
        candidates = np.zeros(len(base), bool)
        for done in range(_MOST_ROUNDS):
            # Few sources sit on the centre of a pixel, so the neighbours come too.
            candidates |= scipy.ndimage.maximum_filter(proposed.reshape(self.shape), size=3).ravel()
            pixels = np.flatnonzero(candidates)
            lasso = components.lasso(pixels, signed=bool((trial.lower < 0).any()))
            fit, background = self._fit(lasso, counts, trial.background, pattern)
            residual = counts - background - lasso.design @ fit.amplitudes
            proposed = self._apparent_sources(correlator, residual)
            if self.least_flux is None:
                pulled = residual + lasso.design @ (fit.amplitudes - fit.shrunk)
                proposed |= self._hidden_sources(correlator, pulled)
            proposed &= ~candidates
            if self.poisson:
                # Variances from fitted counts are fair, unlike those from observed ones.
                weights = 1 / poisson_variance(trial.counts - residual, trial.counts)
                correlator = Correlator(self.matrix, weights, pattern, exact=False)
                components = _Components(self.matrix, self.blobs.counts, weights)
            if done and not (proposed.any() and len(pixels) < _MOST_CANDIDATES):
                break
        sources = np.bincount(pixels, fit.amplitudes[: len(pixels)], len(base)).astype(float)
        diffuse = base + self.blobs.image(fit.amplitudes[len(pixels) :])
        return Parts(sources, diffuse.clip(trial.lower, trial.upper), background, weights)

    def _apparent_sources(self, correlator: Correlator, residual: Floats) -> Booleans:
        return find_sources(correlator, residual, self.shape, self.resolution, self.least_flux) > 0

    def _hidden_sources(self, correlator: Correlator, residual: Floats) -> Booleans:
        """Return peaks that the lasso would take if offered: in a crowd, none stands out."""
        pull = correlator.correlate(residual) * np.sqrt(correlator.information)
        highest = scipy.ndimage.maximum_filter(pull.reshape(self.shape), size=3).ravel()
        return (pull == highest) & (pull > _PULL)

    def _fit(
        self, lasso: Lasso, counts: Floats, background: Floats, pattern: Floats
    ) -> tuple[LassoFit, Floats]:
        """Return the fit and its background, whose level is the given one or a fitted one."""
        data = counts - background
        if self.fit_background is False or not pattern.any():
            return lasso.fit(data), background
        free = lasso.fit(data, pattern)
        fitted = background + free.level * pattern
        if self.poisson and fitted.sum() < 0:
            free, fitted = lasso.fit(counts), np.zeros(len(counts))
        if self.fit_background:
            return free, fitted
        fixed = lasso.fit(data)
        overruled = fixed.chi_squared - free.chi_squared > _LEVEL_EVIDENCE
        return (free, fitted) if overruled else (fixed, background)
