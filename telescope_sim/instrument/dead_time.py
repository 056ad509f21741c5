"""Counting with a non-paralysable dead time. Times are in seconds."""

import numpy as np

from telescope_sim.arrays import Booleans, Floats, Integers
from telescope_sim.compiled import kernel


def live_fraction(rate: Floats, dead_time: Floats) -> Floats:
    """The mean share of time, and so of events, that a counter is open to at a true `rate`."""
    return 1 / (1 + rate * dead_time)


@kernel
def mark_recorded(
    time: Floats, detector: Integers, dead_time: Floats, busy_until: Floats, recorded: Booleans
) -> None:
    """Set `recorded` for each event, in the order of `time`, that finds its detector free.

    `busy_until` has the end of each detector's last dead time, and is kept up to date.
    """
    for event in range(len(time)):
        own = detector[event]
        recorded[event] = time[event] >= busy_until[own]
        if recorded[event]:
            busy_until[own] = time[event] + dead_time[own]


def draw_events(
    rng: np.random.Generator, rate: Floats, exposure: Floats, dead_time: Floats
) -> Integers:
    """Draw the number of events that a counter records, from its exact distribution.

    The counter has run for long, so it may still be dead when the exposure starts. After that it
    records n events or more if the n-th arrives within the exposure less n - 1 dead times, which
    is a gamma probability. Bisection inverts that distribution.
    """
    from scipy.special import gammainc

    starts_dead = rng.random(rate.shape) > live_fraction(rate, dead_time)
    available = exposure - starts_dead * rng.random(rate.shape) * dead_time
    chance = rng.random(rate.shape)

    mean = rate * exposure * live_fraction(rate, dead_time)
    margin = 10 * np.sqrt(mean) + 20  # Ten sigma, and room for the long tail of a small mean.
    reached, missed = np.floor(np.maximum(mean - margin, 0)), np.ceil(mean + margin)
    while np.any(missed - reached > 1):
        events = np.ceil((reached + missed) / 2)
        arrivals = rate * np.maximum(available - (events - 1) * dead_time, 0)
        reaches = gammainc(events, arrivals) > chance
        reached, missed = np.where(reaches, events, reached), np.where(reaches, missed, events)
    return reached.astype(np.int64)
