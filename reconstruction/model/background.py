"""The detector background: a level for each channel, and its changes in time.

A change belongs to one channel or, if that is None, is common to all, blind ones included.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy import special

from reconstruction.constants import LEAST_DRIFT
from reconstruction.model.curves import Curve
from reconstruction.model.data import Data
from reconstruction.model.model import Model
from reconstruction.model.part import LinearPart
from reconstruction.model.points import PointCounts, Points
from reconstruction.model.segments import Division
from reconstruction.numerics.sparse import Entries
from telescope_sim.arrays import Floats, Integers


@dataclass(frozen=True, eq=False, kw_only=True)
class Levels(LinearPart):
    """The steady background of each channel, with any uniform glow of the sky."""

    is_background: ClassVar[bool] = True
    name: ClassVar[str] = "steady"


@dataclass(frozen=True, eq=False, kw_only=True)
class Frozen(LinearPart):
    """Fixed counts that stand for some of a model, times one free factor."""

    name: ClassVar[str] = "the rest of the sky"

    @classmethod
    def of(cls, counts: Floats) -> "Frozen":
        """Return the part that gives some `counts`."""
        return cls(values=np.ones(1), columns=Entries.of(counts[:, None]), price=0)


@dataclass(frozen=True, eq=False, kw_only=True)
class Drift(Curve):
    """A smooth factor, such as an orbit brings, on the steady counts `level` of some `rows`.

    The factor is one plus the curve, but stays positive. An exponential would be slow to fit, since
    its mean trades with the steady level along a bent valley.
    """

    is_background: ClassVar[bool] = True
    channel: int | None
    rows: Integers
    level: Floats

    @property
    def name(self) -> str:
        return f"a spline of {len(self.values)} terms{_where(self.channel)}"

    def predict(self, data: Data, points: PointCounts) -> tuple[Floats, Entries]:
        """Return ``level * (f - 1)``, where f is one plus the curve, rounded off above zero."""
        factor, counts = (1 + self.height(data, self.rows)) / LEAST_DRIFT, np.zeros(len(data))
        counts[self.rows] = self.level * (LEAST_DRIFT * np.logaddexp(0, factor) - 1)
        return counts, self.derivatives(data, self.rows, self.level * special.expit(factor))


@dataclass(frozen=True, eq=False, kw_only=True)
class Segments(LinearPart):
    """Steps and flares: `count` level or sloping segments between change points."""

    is_background: ClassVar[bool] = True
    channel: int | None
    count: int

    @classmethod
    def of(cls, data: Data, division: Division, channel: int | None, level: Floats) -> "Segments":
        """Return a `division` as a factor on the steady counts `level`.

        The longest segment has the steady level itself, which a measurement of that then holds.
        """
        rows = data.layout.rows_of(channel)
        columns = division.columns(data, rows, level[rows])
        heights = division.basis.columns[division.basis.starts[:-1]]
        longest, values = np.bincount(heights).argmax(), division.values.copy()
        values[heights] -= values[longest]
        columns = columns._replace(values=columns.values * (columns.columns != longest))
        return cls(
            values=values,
            columns=columns,
            price=division.price,
            channel=channel,
            count=division.count,
        )

    @property
    def name(self) -> str:
        return f"{self.count} segments{_where(self.channel)}"


@dataclass(frozen=True, eq=False, kw_only=True)
class Shares(LinearPart):
    """How much more or less of the common changes each channel has than its level implies."""

    is_background: ClassVar[bool] = True
    name: ClassVar[str] = "shares of the channels"


def _where(channel: int | None) -> str:
    """Return the words for a part of one channel, or none for a common one."""
    return "" if channel is None else " in one channel"


def steady_model(data: Data) -> Model:
    """Return the model of an empty sky and a steady background."""
    columns = by_channel(data, data.template)
    levels = data.channel_sums(data.counts) / data.channel_sums(data.template)
    if data.modelled.any():
        # A background model may lack a constant part, such as the diffuse glow of the sky.
        constants = by_channel(data, data.exposure * data.modelled[data.layout.channel])
        columns, levels = columns.beside(constants), np.append(levels, 0 * levels)
    nothing = Points.at(np.empty((0, 3)), np.zeros(data.groups))
    return Model(nothing, (Levels(values=levels, columns=columns, price=0),))


def with_levels_raised(data: Data, model: Model, counts: Floats) -> Model:
    """Return the model with levels that add at least some `counts` to each row."""
    (levels, *others), rise = model.parts, np.zeros(len(model.parts[0].values))
    ratios = np.divide(counts, data.template, out=np.zeros(len(data)), where=data.template > 0)
    np.maximum.at(rise, data.layout.channel, ratios * data.live)
    return replace(model, parts=(levels.stepped(rise), *others))


def by_channel(data: Data, values: Floats) -> Entries:
    """Return one column for each channel, holding its rows of `values`."""
    shape = len(data), data.layout.channels
    return Entries.at(np.arange(len(data)), data.layout.channel, values, shape)
