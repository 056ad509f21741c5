"""Random variability, and how a simulation draws it."""

from dataclasses import dataclass, replace

import astropy.units as u
import numpy as np

from telescope_sim.arrays import Floats
from telescope_sim.errors import InputError
from telescope_sim.sources.variation import Product, TimeFunction, Variation
from telescope_sim.values import number, quantity, store, whole_number

# The curve is level within each of so many steps in a timescale, which follows all but 2% of its
# variance. It forgets its start to 1e-7 within `_MEMORY` steps.
_STEPS = 16
_MEMORY = 16 * _STEPS
# Each block of steps has its own random numbers, so any stretch of time can be drawn alone.
_BLOCK = 4096
_MOST_STEPS = 20_000_000


@dataclass(frozen=True, eq=False, kw_only=True)
class RedNoise(Variation):
    """A log-normal factor of mean 1, whose logarithm is a damped random walk.

    Its power spectrum is flat at low frequencies, and falls as the square of the frequency above
    ``1 / (2 pi timescale)``.

    Parameters
    ----------
    rms : float
        The fractional rms: the standard deviation of the factor.
    timescale : Quantity
        The time in which the correlation of the logarithm falls by e.
    seed : int, optional
        It fixes one curve. Without it, each draw of a simulation has a new one, and the factor
        itself is the mean of them all: 1.
    """

    rms: float
    timescale: u.Quantity
    seed: int | None = None

    def __post_init__(self) -> None:
        store(self, rms=number(self.rms, "rms", at_least=0))
        store(self, timescale=quantity(self.timescale, "timescale", u.s, above=0))
        if self.seed is not None:
            store(self, seed=whole_number(self.seed, "seed", at_least=0))

    def mean(self, start: Floats, stop: Floats) -> Floats:
        """The mean factor from `start` to `stop`, both in seconds."""
        if self.seed is None:
            return np.ones(np.shape(start))
        start, stop = (_STEPS * np.asarray(time) / self.timescale.value for time in (start, stop))
        first, last = int(np.floor(start.min())), int(np.ceil(stop.max()))
        if last - first > _MOST_STEPS:
            raise InputError(
                f"red noise can be followed for {_MOST_STEPS // _STEPS:,} timescales, not "
                f"{(last - first) // _STEPS:,}; give a longer timescale"
            )
        variance = np.log1p(self.rms**2)
        excess = np.expm1(np.sqrt(variance) * _walk(self.seed, first, last) - variance / 2)
        steps, integral = np.arange(first, last + 1), np.append(0, np.cumsum(excess))
        total = np.interp(stop, steps, integral) - np.interp(start, steps, integral)
        return np.maximum(1 + total / (stop - start), 0)


def _walk(seed: int, first: int, last: int) -> Floats:
    """A stationary first-order autoregression of unit variance, from step `first` to `last`."""
    from scipy.signal import lfilter

    blocks = range((first - _MEMORY) // _BLOCK, last // _BLOCK + 1)
    noise = [np.random.default_rng([seed, n % 2**64]).normal(size=_BLOCK) for n in blocks]
    kept = np.exp(-1 / _STEPS)
    walk = lfilter([np.sqrt(1 - kept**2)], [1, -kept], np.concatenate(noise))
    return walk[first - blocks[0] * _BLOCK :][: last - first]


def is_random(function: TimeFunction | None) -> bool:
    """Whether a factor in time is yet to be drawn."""
    if isinstance(function, Product):
        return any(map(is_random, function.factors))
    return isinstance(function, RedNoise) and function.seed is None


def drawn(function: TimeFunction | None, rng: np.random.Generator) -> TimeFunction | None:
    """The factor, with one curve chosen for any red noise in it."""
    if not is_random(function):
        return function
    if isinstance(function, Product):
        return Product(tuple(drawn(factor, rng) or factor for factor in function.factors))
    assert isinstance(function, RedNoise)
    return replace(function, seed=int(rng.integers(2**63)))


def without_random(function: TimeFunction | None) -> TimeFunction | None:
    """The factor without the red noise that is yet to be drawn; None if nothing else is left."""
    if not is_random(function):
        return function
    factors = function.factors if isinstance(function, Product) else ()
    kept = tuple(filter(None, map(without_random, factors)))
    return Product(kept) if len(kept) > 1 else next(iter(kept), None)
