"""The arguments that solvers share, checked once and brought to one layout."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from reconstruction.numerics.checks import (
    Shape,
    finite_sums,
    image_shape,
    real_array,
    require,
    spread,
)
from reconstruction.numerics.matrices import Matrix, as_matrix
from telescope_sim.arrays import Booleans, Floats

from .equations import WeightedSystem
from .solution import Solution


class Trial(NamedTuple):
    """One set of counts with all that goes with it, each a flat array."""

    counts: Floats
    background: Floats
    weights: Floats
    lower: Floats
    upper: Floats


class TrialImage(NamedTuple):
    """The flat image of one trial, and how its iteration ended."""

    image: Floats
    converged: bool
    iterations: int


@dataclass(frozen=True)
class Problem:
    """The modulation equations 3 with their bounds, for one or more trials.

    `counts`, `background` and `weights` (inverse variances) have shape (trials, M); `lower` and
    `upper` have shape (trials, N). `shape` is that of one image as the caller wants it. If
    `poisson`, the caller gave no variance, and `weights` are a first guess from the counts.
    """

    matrix: Matrix
    counts: Floats
    background: Floats
    weights: Floats
    lower: Floats
    upper: Floats
    shape: tuple[int, ...]
    batch: bool
    poisson: bool

    @classmethod
    def checked(
        cls,
        matrix: Any,
        counts: ArrayLike,
        *,
        background: ArrayLike = 0,
        variance: ArrayLike | None = None,
        lower: ArrayLike = 0,
        upper: ArrayLike = np.inf,
        shape: Shape = None,
    ) -> Self:
        """Return the problem, or raise a ValueError that names the argument at fault."""
        matrix = as_matrix(matrix)
        rows, pixels = matrix.shape
        counts = real_array(counts, "counts")
        batch = counts.ndim == 2 and counts.shape[1] == rows and len(counts) > 0
        if not batch and counts.size != rows:
            raise ValueError(
                f"counts has shape {counts.shape} but the matrix has {rows} rows; "
                f"give shape ({rows},), or (trials, {rows}) for a batch"
            )
        counts = counts.reshape(-1, rows)
        require(np.isfinite(counts), "counts", "is not finite; leave that row out")
        background = spread(background, "background", counts.shape)
        require(np.isfinite(background), "background", "is not finite")
        lower = spread(lower, "lower", (len(counts), pixels))
        upper = spread(upper, "upper", (len(counts), pixels))
        require(lower < np.inf, "lower", "must be a number or -inf")
        require(upper > -np.inf, "upper", "must be a number or inf")
        require(lower <= upper, "lower", "is above upper")
        weights, shape = _weights(counts, variance), image_shape(shape, pixels)
        poisson = variance is None
        return cls(matrix, counts, background, weights, lower, upper, shape, batch, poisson)

    def trials(self) -> Iterator[Trial]:
        """Yield each trial."""
        return map(Trial, self.counts, self.background, self.weights, self.lower, self.upper)

    def equations(self, trial: Trial) -> WeightedSystem:
        """Return the equations of `trial`, with its background subtracted."""
        return WeightedSystem(self.matrix, trial.counts - trial.background, trial.weights)

    def starts(self, start: ArrayLike) -> Floats:
        """Return the starting image of each trial, moved within the bounds."""
        images = spread(start, "start", self.lower.shape)
        require(np.isfinite(images), "start", "is not finite")
        return np.clip(images, self.lower, self.upper)

    def unseen(self) -> Booleans:
        """Return the pixels that no row responds to, having checked that the matrix is finite."""
        return finite_sums(self.matrix.rough_squared_norms(self.weights.max(axis=0))) == 0

    def solution(self, estimates: Sequence[TrialImage], unseen: Booleans) -> Solution:
        """Gather the estimate of each trial into what the caller gets."""
        images = np.array([estimate.image for estimate in estimates])
        images[:, unseen] = np.clip(0, self.lower[:, unseen], self.upper[:, unseen])
        models = np.array([self.matrix.forward(image) for image in images]) + self.background
        return Solution(
            image=self.unstack(images.reshape(-1, *self.shape)),
            converged=all(estimate.converged for estimate in estimates),
            iterations=max(estimate.iterations for estimate in estimates),
            model=self.unstack(models),
            background=self.unstack(self.background.copy()),
            unseen=unseen.reshape(self.shape),
        )

    def unstack(self, values: Floats) -> Floats:
        """Drop the axis of trials unless the caller gave one."""
        return values if self.batch else values[0]


def _weights(counts: Floats, variance: ArrayLike | None) -> Floats:
    if variance is None:
        require(counts >= 0, "counts", "is negative; give raw counts, or net ones with a variance")
        # An empty row is taken to be as uncertain as one count.
        return 1 / np.maximum(counts, 1)
    variance = spread(variance, "variance", counts.shape)
    require(variance > 0, "variance", "must be positive; inf leaves a row out")
    return 1 / variance
