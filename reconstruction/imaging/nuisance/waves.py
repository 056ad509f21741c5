"""Periodic light curves, such as an orbit leaves in the background."""

import numpy as np

from telescope_sim.arrays import Floats

_TRIALS_PER_CYCLE = 4
_MOST_POINTS = 1500


def strongest_frequency(clock: Floats, values: Floats, weights: Floats, most: float) -> float:
    """Return the cycles per unit of `clock`, from 1 to `most`, of the strongest sinusoid."""
    starts = np.arange(0, len(clock), len(clock) // _MOST_POINTS + 1)
    times = np.add.reduceat(weights * clock, starts) / np.add.reduceat(weights, starts)
    trials = np.arange(1, max(most, 2), 1 / _TRIALS_PER_CYCLE)
    sums = np.exp(2j * np.pi * np.outer(trials, times)) @ np.add.reduceat(weights * values, starts)
    return float(trials[np.argmax(np.abs(sums))])


def wave_basis(
    clock: Floats, values: Floats, weights: Floats, frequency: float, harmonics: int
) -> Floats:
    """Return the columns of the best wave near `frequency`, shape (times, 2 * harmonics + 2).

    They are a constant, the harmonics, and the change of the fitted wave with its frequency.
    """
    orders, roots = np.arange(1, harmonics + 1), np.sqrt(weights)
    slope = np.zeros(len(clock))
    for _ in range(5):
        phases = 2 * np.pi * frequency * np.outer(clock - 0.5, orders)
        cos, sin = np.cos(phases), np.sin(phases)
        basis = np.column_stack([np.ones(len(clock)), cos, sin, slope])
        fitted = np.linalg.lstsq(basis * roots[:, None], values * roots)[0]
        even, odd = fitted[1:-1].reshape(2, -1) * orders
        slope = 2 * np.pi * (clock - 0.5) * (cos @ odd - sin @ even)
        frequency += float(np.clip(fitted[-1], -0.2, 0.2))
    return np.column_stack([basis[:, :-1], slope])
