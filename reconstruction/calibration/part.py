"""Known sources as a part of the model, whose values are the detector's parameters."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from reconstruction.calibration.model import PARAMETERS, SourceModel
from reconstruction.constants import CALIBRATION_STEP, CHANCE_SIGMA
from reconstruction.model.data import Data
from reconstruction.model.part import Part
from reconstruction.model.points import PointCounts
from reconstruction.numerics.sparse import Entries
from telescope_sim.arrays import Floats

#: The values have unit Gaussian priors, but the gain's is ten times as wide: it starts from what
#: the counts show, which a wrong tilt may have lowered several times.
PRIOR_ROWS = np.diag([1] * (len(PARAMETERS) - 1) + [0.1])
#: The least and the greatest of each value. They keep the widths and the gain positive.
BOUNDS = np.outer([-1, 1], np.full(len(PARAMETERS), CHANCE_SIGMA))
BOUNDS[1, -1] = np.inf


@dataclass(frozen=True, eq=False, kw_only=True)
class Calibrator(Part):
    """Known sources, seen by a detector whose parameters are ``start + ranges * values``."""

    name: ClassVar[str] = "the calibrator"

    source: SourceModel
    start: Floats
    ranges: Floats

    @property
    def parameters(self) -> Floats:
        """The values of `PARAMETERS`."""
        return self.start + self.ranges * self.values

    def counts(self, data: Data) -> Floats:
        """Return the counts of the sources in each row."""
        return data.layout.sum(self.source.counts(self.parameters))

    def linearized(self, data: Data) -> tuple[Floats, Floats]:
        """Return the counts (rows,) and their derivatives by the values (rows, values)."""
        counts, slopes = self.counts(data), np.zeros((len(data), len(self.values)))
        for i in np.flatnonzero(self.ranges):
            moved = self.values + CALIBRATION_STEP * np.eye(len(self.values))[i]
            slopes[:, i] = (replace(self, values=moved).counts(data) - counts) / CALIBRATION_STEP
        return counts, slopes

    def predict(self, data: Data, points: PointCounts) -> tuple[Floats, Entries]:
        counts, slopes = self.linearized(data)
        return counts, Entries.of(slopes)

    def stepped(self, step: Floats) -> Self:
        return replace(self, values=(self.values + step).clip(*BOUNDS))
