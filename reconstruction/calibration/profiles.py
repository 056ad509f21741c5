"""The best values of a detector's parameters, and errors that hold where the scan is sparse.

The response has a ridge. Along a single line of scan, a tilt to either side only loses counts, as
a lower gain does, so chi squared has long curved valleys. Gauss-Newton steps stall in those, and
noise digs narrow minima where the ridge lies on the line. The curvature at such a minimum says
nothing of the valley beside it.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple, Self

import numpy as np
from scipy.optimize import least_squares

from reconstruction.calibration.model import ANGLES
from reconstruction.calibration.part import BOUNDS, PRIOR_ROWS, Calibrator
from reconstruction.constants import CHANCE_SIGMA, FINAL_TOLERANCE, MOST_STEPS, ROUGH_TOLERANCE
from reconstruction.model.fit import Fit
from reconstruction.model.linearized import Linearized
from telescope_sim.arrays import Booleans, Floats


class LocalFit(NamedTuple):
    """Values of the `Calibrator`, with chi squared and its curvature there."""

    values: Floats
    chi_squared: float
    information: Floats

    @property
    def cost(self) -> float:
        """Minus twice the log of the probability around these values, by Laplace's method."""
        return self.chi_squared + float(np.linalg.slogdet(self.information)[1])

    def sigmas(self, free: Booleans | slice = slice(None)) -> Floats:
        """Return the errors that the curvature gives, if only the `free` values are fitted."""
        sigmas = np.zeros(len(self.values))
        sigmas[free] = np.sqrt(np.linalg.inv(self.information[free][:, free]).diagonal())
        return sigmas


@dataclass(frozen=True, eq=False)
class ChiSquared:
    """Chi squared with the priors, as a function of the calibrator's values alone.

    The background and any splines are linear, and are fitted anew at each point.
    """

    part: Calibrator
    others: Linearized
    weights: Floats

    @classmethod
    def of(cls, fit: Fit, excess: float = 1.0) -> Self:
        """Return that of a fit, with its variances multiplied by `excess`."""
        (part,) = fit.model.parts_of(Calibrator)
        others = Fit.of(replace(fit.data, variance=fit.variance), fit.model.without_parts(part))
        return cls(part, others.linear, others.linear.weights / excess)

    def minimum(self, start: Floats, held: int | None = None) -> LocalFit:
        """Return the minimum nearest to `start`, by a trust region, with one value `held`."""
        free = np.arange(len(start)) != held
        tolerance = FINAL_TOLERANCE if held is None else ROUGH_TOLERANCE
        axes = np.eye(len(start))[:, free]
        latest: list[Floats] = []  # The solver ends where it last took the slopes.

        def slopes(step: Floats) -> Floats:
            latest[:] = [self._slopes(start + axes @ step)]
            return latest[0] @ axes

        found = least_squares(
            lambda step: self._residuals(start + axes @ step),
            np.zeros(free.sum()),
            slopes,
            bounds=(BOUNDS - start)[:, free],
            ftol=tolerance / len(self.weights),  # Chi squared is about the number of rows.
            max_nfev=MOST_STEPS,
        )
        values = (start + axes @ found.x).clip(*BOUNDS)
        return LocalFit(values, 2 * found.cost, latest[0].T @ latest[0])

    def errors(self) -> Floats:
        """Return the 1 sigma error of each parameter, at the values of `part`.

        It is a third of the parameter's greatest departure within the region where the cost rises
        by less than 9. That region is the union of the ellipsoids around the best fit and along
        the profile of each angle. For a Gaussian posterior, the first holds all the others.
        """
        best = self.minimum(self.part.values)
        reach = CHANCE_SIGMA * best.sigmas() + abs(best.values - self.part.values)
        for held, sign in product(range(ANGLES.stop), (-1, 1)):
            for each in self._profile(best, held, sign):
                if (room := CHANCE_SIGMA**2 - max(each.cost - best.cost, 0)) > 0:
                    sigmas = each.sigmas(np.arange(len(reach)) != held)
                    away = abs(each.values - self.part.values) + np.sqrt(room) * sigmas
                    reach = np.maximum(reach, away)
        return self.part.ranges * reach / CHANCE_SIGMA

    def _profile(self, best: LocalFit, held: int, sign: int) -> Iterator[LocalFit]:
        """Yield the minima with one value held ever further to one side, up to its bound.

        The distance begins just beyond the best fit's own ellipsoid, and doubles. The profile goes
        on until it is twice as many sigma out as chance allows, so as to cross a rim.
        """
        along = np.linalg.inv(best.information)[held]
        last, step = best, sign * (CHANCE_SIGMA + 1) * along / np.sqrt(along[held])
        while last.cost - best.cost < (2 * CHANCE_SIGMA) ** 2:
            if abs(best.values[held] + step[held]) > BOUNDS[1, held]:
                return
            last = self.minimum((best.values + step).clip(*BOUNDS), held)
            step = last.values - best.values
            step[held] *= 2  # The others stay, since a valley may bend.
            yield last

    def _residuals(self, values: Floats) -> Floats:
        counts = replace(self.part, values=values).counts(self.others.data)
        left = self.others.residuals[:, None] - self._padded(counts[:, None])
        return np.append(self._whitened(left), PRIOR_ROWS @ values)

    def _slopes(self, values: Floats) -> Floats:
        _, slopes = replace(self.part, values=values).linearized(self.others.data)
        return np.vstack([-self._whitened(self._padded(slopes)), PRIOR_ROWS])

    def _padded(self, columns: Floats) -> Floats:
        """Return the columns with zeros in the rows of the other parts' priors."""
        return np.pad(columns, [(0, len(self.weights) - len(columns)), (0, 0)])

    def _whitened(self, columns: Floats) -> Floats:
        """Return what the other parts leave of the columns, in sigma."""
        return np.sqrt(self.weights)[:, None] * self.others.unexplained(columns)
