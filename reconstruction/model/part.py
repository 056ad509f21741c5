"""What a part of the model is: its counts, their derivatives, and a prior of one size."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np
from scipy import sparse

from reconstruction.constants import PART_PRICE
from reconstruction.model.data import Data
from reconstruction.model.points import PointCounts
from reconstruction.numerics.sparse import Entries
from telescope_sim.arrays import Floats, Integers
from telescope_sim.modulation.looks import Looks


class Prior(NamedTuple):
    """A Gaussian prior, under which ``rows @ values`` scatters about `center` by a part's size."""

    rows: Entries
    rank: int  #: of `rows`
    log_determinant: float  #: of ``rows' rows``, within that rank
    center: Floats | float = 0.0

    def deviations(self, values: Floats) -> Floats:
        """Return by how much each of its rows misses, for some `values` of the part."""
        return self.rows.times(values) - self.center

    @classmethod
    def independent(cls, count: int) -> "Prior":
        """Return the prior of values that each scatter by the size."""
        each = np.arange(count)
        return cls(Entries.at(each, each, np.ones(count), (count, count)), count, 0.0)

    @classmethod
    def alike(cls, sets: int, count: int, correlation: float) -> "Prior":
        """Return the same for several `sets` of values in turn, whose twins are correlated."""
        root = np.linalg.inv(np.linalg.cholesky(correlation + (1 - correlation) * np.eye(sets)))
        rows = Entries.of(sparse.kron(root, sparse.eye_array(count), "coo"))
        return cls(rows, sets * count, 2 * count * float(np.log(root.diagonal()).sum()))


@dataclass(frozen=True, eq=False, kw_only=True)
class Part(ABC):
    """Counts that add to those of the point sources. A subclass needs `name` and `predict`.

    Attributes
    ----------
    values : ndarray
        The parameters.
    prior : Prior or None
        None leaves the parameters free.
    size : float
        The standard deviation of the prior. A fit sets it by the marginal likelihood, within
        the bounds `sizes`.
    price : float
        Minus twice the log of the prior odds of such a part, which the score has beside the Occam
        term of its values. A part whose price is zero is never dropped.
    owner : int or None
        The point source that the part belongs to, and leaves the model with.
    least_flux : float
        The bound on the flux of that point.
    """

    #: Whether its counts are detector background, as opposed to coming from the sky.
    is_background: ClassVar[bool] = False
    #: Whether it only changes the response, so that its counts are a share of those of points.
    is_relative: ClassVar[bool] = False
    #: Whether it makes its owner, if it has one, change in time.
    varies: ClassVar[bool] = True

    values: Floats
    prior: Prior | None = None
    size: float = 1.0
    sizes: tuple[float, float] = (0.0, np.inf)
    price: float = PART_PRICE
    owner: int | None = None
    least_flux: float = 0.0

    @property
    def is_sized(self) -> bool:
        """Whether it has a prior whose size a fit sets."""
        return self.prior is not None and self.sizes[0] < self.sizes[1]

    @property
    @abstractmethod
    def name(self) -> str:
        """A few words on it, for the trace and the summary."""

    @abstractmethod
    def predict(self, data: Data, points: PointCounts) -> tuple[Floats, Entries]:
        """Return its counts (rows,) and their derivatives by its values (rows, values)."""

    def distort(self, data: Data, looks: Looks) -> Looks:
        """Return the looks by which the points are seen, if it changes those."""
        return looks

    def extra_flux(self, data: Data, rows: Integers) -> Floats | float:
        """Return what it adds to its owner's flux, in some rows."""
        return 0.0

    def gain(self, data: Data, direction: Floats, rows: Integers) -> Floats | float:
        """Return its factor on the response to its owner, at a `direction`, in some rows."""
        return 1.0

    @property
    def spans(self) -> Floats:
        """From when until when on the layout's clock each value matters; infinite if always.

        Values that have a span cost in proportion to their number, and others to its cube.
        """
        return np.full((len(self.values), 2), np.inf)

    def stepped(self, step: Floats) -> Self:
        """Return the part after a step of the fit, which takes the counts to be linear in it."""
        return replace(self, values=self.values + step)


@dataclass(frozen=True, eq=False, kw_only=True)
class LinearPart(Part):
    """A part whose counts are fixed `columns` times its values."""

    columns: Entries

    def predict(self, data: Data, points: PointCounts) -> tuple[Floats, Entries]:
        """Return the columns times the values, and the columns."""
        return self.columns.times(self.values), self.columns
