"""Bursts and transients: light from one place that lasts only for a while."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from reconstruction.model.data import Data
from reconstruction.model.layout import Layout
from reconstruction.model.part import LinearPart
from telescope_sim.arrays import Booleans, Floats, Integers


class Window(NamedTuple):
    """The slots of time from `start` up to `stop`, which is not among them."""

    start: int
    stop: int

    def holds(self, slots: Integers) -> Booleans:
        """Say which of some slots lie within the window."""
        return (slots >= self.start) & (slots < self.stop)

    def rows(self, layout: Layout) -> Integers:
        """Return the rows of a layout that lie within the window."""
        return np.flatnonzero(self.holds(layout.slot))

    def widened(self) -> "Window":
        """Return the window with as much again on each side."""
        return Window(2 * self.start - self.stop, 2 * self.stop - self.start)

    def joined(self, other: "Window") -> "Window":
        """Return the shortest window that holds this and another."""
        return Window(min(self.start, other.start), max(self.stop, other.stop))

    def overlap(self, other: "Window") -> float:
        """Return the share of the time of two windows that is in both."""
        common = min(self.stop, other.stop) - max(self.start, other.start)
        return max(common, 0) / (max(self.stop, other.stop) - min(self.start, other.start))


@dataclass(frozen=True, eq=False, kw_only=True)
class Event(LinearPart):
    """Counts that come from `direction` within `window`, and at no other time.

    It has a place of its own even if a point is there, so that it cannot pull that point.
    """

    name: ClassVar[str] = "an event"
    direction: Floats
    window: Window

    @property
    def counts(self) -> Floats:
        """The counts that the event adds to each row."""
        return self.columns.times(self.values)


def seen_from(data: Data, direction: Floats) -> tuple[Integers, Floats]:
    """Return the rows that see a direction, and their counts per unit flux."""
    column = data.response.columns(direction)
    return column.indices[column.data > 0], column.data[column.data > 0]
