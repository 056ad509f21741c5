"""Statistical uncertainty of any method by the bootstrap (section 6)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from reconstruction.numerics.checks import real_array, require, require_whole, spread
from telescope_sim.arrays import Floats
from telescope_sim.errors import InputError

#: So many samples give the errors to 0.7%; more would only fill the memory with images.
MAX_SAMPLES = 10_000


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """The images of resampled counts.

    Attributes
    ----------
    images : ndarray, shape (samples, ...)
        Neighbouring pixels trade flux, so take the error of a source from the scatter of its sum
        in these rather than from `error`.
    converged : bool
        Whether the method converged on every sample.
    """

    images: Floats
    converged: bool

    @property
    def error(self) -> Floats:
        """The standard deviation of each pixel."""
        return self.images.std(axis=0, ddof=1)


def bootstrap(
    method: Callable[..., Any],
    matrix: Any,
    counts: ArrayLike,
    *,
    samples: int = 100,
    seed: int | np.random.SeedSequence = 0,
    progress: Callable[[int, int], None] | None = None,
    **options: Any,
) -> Bootstrap:
    """Repeat ``method(matrix, counts, **options)`` on resampled counts.

    What is resampled is the photons, with their number free to vary, which makes each row a
    Poisson draw about its counts. Resampling rows would be wrong: they are not alike, but fixed
    by the design. If `options` has a `variance`, the draws are Gaussian instead.

    Parameters
    ----------
    method : callable
        A solver, or any function that returns a `Solution` or an image.
    matrix, counts
        As for the method, for one trial.
    samples : int
        At most 10,000. The errors are themselves uncertain by ``1 / sqrt(2 samples)``.
    seed : int or SeedSequence
    progress : callable, optional
        Called with the samples done and their total.
    **options
        For the method.

    Returns
    -------
    Bootstrap
        With the `images` of all samples, each pixel's `error`, and whether all `converged`.
    """
    require_whole(samples, "samples", 2)
    check_samples(samples)
    random, images, converged = np.random.default_rng(seed), [], True
    for done in range(samples):
        outcome = method(matrix, resample(counts, random, options.get("variance")), **options)
        images.append(getattr(outcome, "image", outcome))
        converged &= getattr(outcome, "converged", True)
        if progress:
            progress(done + 1, samples)
    return Bootstrap(np.array(images), converged)


def check_samples(samples: int) -> None:
    """Refuse more than `MAX_SAMPLES`."""
    if samples > MAX_SAMPLES:
        raise InputError(
            f"the bootstrap takes at most {MAX_SAMPLES:,} samples, not {samples:,}; 200 give the "
            "errors to 5%"
        )


def resample(
    counts: ArrayLike, random: np.random.Generator, variance: ArrayLike | None = None
) -> Floats:
    """Return one draw about `counts`: Poisson, or Gaussian if they have a `variance`."""
    counts = real_array(counts, "counts")
    require(np.isfinite(counts.ravel()), "counts", "is not finite; leave that row out")
    if variance is None:
        require(counts.ravel() >= 0, "counts", "is negative; give raw counts, or a variance")
        return random.poisson(counts).astype(float)
    variance = spread(variance, "variance", (1, counts.size)).reshape(counts.shape)
    require(variance.ravel() > 0, "variance", "must be positive; inf leaves a row out")
    return random.normal(counts, np.sqrt(np.where(variance < np.inf, variance, 0)))
