"""The arguments that solvers share, checked once and brought to one layout."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from .compiled import Floats, Mask
from .matrices import Matrix, as_matrix, real_array
from .solution import Solution

Shape = int | Sequence[int] | None


class Trial(NamedTuple):
    """One set of counts with all that goes with it, each a flat array."""

    counts: Floats
    background: Floats
    weights: Floats
    lower: Floats
    upper: Floats


class Estimate(NamedTuple):
    """The flat image of one trial, and how its iteration ended."""

    image: Floats
    converged: bool
    iterations: int


@dataclass(frozen=True)
class Problem:
    """The modulation equations 3 with their bounds, for one or more trials.

    `counts`, `background` and `weights` (inverse variances) have shape (trials, M); `lower` and
    `upper` have shape (trials, N). `shape` is that of one image as the caller wants it.
    """

    matrix: Matrix
    counts: Floats
    background: Floats
    weights: Floats
    lower: Floats
    upper: Floats
    shape: tuple[int, ...]
    batch: bool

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
        weights = _weights(counts, variance)
        return cls(
            matrix, counts, background, weights, lower, upper, image_shape(shape, pixels), batch
        )

    def trials(self) -> Iterator[Trial]:
        """Yield each trial."""
        return map(Trial, self.counts, self.background, self.weights, self.lower, self.upper)

    def starts(self, start: ArrayLike) -> Floats:
        """Return the starting image of each trial, moved within the bounds."""
        images = spread(start, "start", self.lower.shape)
        require(np.isfinite(images), "start", "is not finite")
        return np.clip(images, self.lower, self.upper)

    def solution(self, estimates: Sequence[Estimate], unseen: Mask) -> Solution:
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


def poisson_weights(counts: Floats) -> Floats:
    """Return inverse Poisson variances; an empty row is taken to be as uncertain as one count."""
    return 1 / np.maximum(counts, 1)


def finite_sums(sums: Floats) -> Floats:
    """Return sums over the columns of a matrix, in which any bad element shows."""
    require(np.isfinite(sums), "matrix column", "holds a value that is not finite")
    return sums


def require(valid: Mask, name: str, fault: str) -> None:
    """Raise a ValueError that names the first element that is not `valid`."""
    if not valid.all():
        *trial, index = np.argwhere(~valid)[0]
        where = f" of trial {trial[0]}" if trial and len(valid) > 1 else ""
        raise ValueError(f"{name}[{index}]{where} {fault}")


def require_whole(value: int, name: str, least: int) -> None:
    """Raise a ValueError unless `value` is an integer of at least `least`."""
    if not isinstance(value, Integral) or value < least:
        raise ValueError(f"{name} must be a whole number, {least} or more, not {value!r}")


def require_stopping_rule(iterations: int, tolerance: float) -> None:
    """Raise a ValueError unless the two can end an iteration."""
    require_whole(iterations, "iterations", 0)
    if not 0 <= tolerance < np.inf:
        raise ValueError(f"tolerance must be zero or positive, not {tolerance!r}")


def spread(values: ArrayLike, name: str, shape: tuple[int, ...]) -> Floats:
    """Broadcast one value, one set of values, or a set for each trial, to (trials, size)."""
    array, (trials, size) = real_array(values, name), shape
    if array.size in (1, size):
        return np.broadcast_to(array.ravel(), shape)
    if array.size == trials * size and len(array) == trials:
        return array.reshape(shape)
    raise ValueError(f"{name} has shape {array.shape}; give one value or {size}")


def image_shape(shape: Shape, pixels: int) -> tuple[int, ...]:
    """Return `shape` as a tuple that holds `pixels` pixels."""
    sides = np.atleast_1d(pixels if shape is None else shape)
    if sides.dtype.kind not in "iu" or (sides < 1).any() or math.prod(sides) != pixels:
        raise ValueError(f"shape {shape} does not hold the {pixels} pixels of the matrix")
    return tuple(sides.tolist())


def _weights(counts: Floats, variance: ArrayLike | None) -> Floats:
    if variance is None:
        require(counts >= 0, "counts", "is negative; give raw counts, or net ones with a variance")
        return poisson_weights(counts)
    variance = spread(variance, "variance", counts.shape)
    require(variance > 0, "variance", "must be positive; inf leaves a row out")
    return 1 / variance
