"""The time that passes between exposures, and the order that shortens it."""

from dataclasses import dataclass

import numpy as np

from telescope_sim.arrays import Floats, Integers


@dataclass(frozen=True)
class Slews:
    """A telescope that turns about one axis at `speed` (rad/s) and then settles for `settle` (s).

    Both together may take the share `overhead` of the time.
    """

    speed: float
    settle: float
    overhead: float

    def times(self, axes: Floats) -> Floats:
        """Return the seconds from each of the attitudes (n, 3, 3) to the next, shape (n - 1,)."""
        return self.between(axes[:-1], axes[1:])

    def between(self, old: Floats, new: Floats) -> Floats:
        """Return the seconds from each of some attitudes (n, 3, 3) to its own new one."""
        return self.settle + _angle(np.sum(old * new, axis=(1, 2))) / self.speed


def short_route(axes: Floats, rolls: int) -> Integers:
    """Return an order of the attitudes with little turning, in which runs of `rolls` stay together.

    Stretches of the route are reversed for as long as that shortens it (2-opt).
    """
    count, flat = len(axes), axes.reshape(-1, 9)
    # A last stop that is no distance from any other lets the route start and end anywhere.
    distance = np.pad(_angle(flat @ flat.T), (0, 1))
    route, shortened = np.array([count, *range(count), count]), True
    while shortened:
        shortened = False
        for start in range(count - 1):
            # Reverse whole pointings, or rolls within one.
            within = np.arange(start + 2, (start // rolls + 1) * rolls + 1)
            stops = (
                within
                if start % rolls
                else np.append(within, np.arange(start, count, rolls) + rolls)
            )
            if not len(stops):
                continue
            before, first, last, after = (
                route[start],
                route[start + 1],
                route[stops],
                route[stops + 1],
            )
            saved = distance[before, first] + distance[last, after]
            saved -= distance[before, last] + distance[first, after]
            if saved.max() > 1e-9:
                stretch = slice(start + 1, stops[saved.argmax()] + 1)
                route[stretch], shortened = route[stretch][::-1], True
    return route[1:-1]


def _angle(trace: Floats) -> Floats:
    """Return the angle of rotations from the traces of their matrices."""
    return np.arccos(np.clip((trace - 1) / 2, -1, 1))
