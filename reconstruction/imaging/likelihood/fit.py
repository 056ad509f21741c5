"""A model confronted with the data, and its refinement by Fisher scoring."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from reconstruction.imaging.likelihood import kernels
from reconstruction.imaging.likelihood.data import Data
from reconstruction.imaging.likelihood.model import Components, Model
from telescope_sim.arrays import Floats, Index, Integers
from telescope_sim.modulation.point_kernels import rows_in_view
from telescope_sim.modulation.transmission import BLUR_REACH

#: The narrowest cloud, in beams. Anything narrower is a point.
NARROWEST_CLOUD = 0.25
#: The tolerance of a fit that is reported: no parameter is off by a tenth of its error.
FINAL_TOLERANCE = 0.005
_MOST_STEPS = 40
_FEW_ROWS = 12
_ROUGH_SHARE = 0.005
_STEP_FRACTIONS = (1.0, 0.35, 0.08)
# Keeps a matrix with exactly dependent columns positive definite.
_RIDGES = (1e-11, 1e-8, 1e-5, 1e-2)


@dataclass(frozen=True, eq=False)
class Fit:
    """The expected counts of a model, with the likelihood and its derivatives there."""

    data: Data
    model: Model
    index: Integers
    mean: Floats
    jacobian: kernels.Rows

    @classmethod
    def of(cls, data: Data, model: Model, index: Integers | None = None) -> "Fit":
        """Evaluate `model` as it stands. `index` is its `parameter_index`, if that is at hand."""
        response, sky = data.layout.response, model.components
        index = model.parameter_index() if index is None else index
        mean, jacobian = kernels.expect(
            response.looks,
            response.profiles,
            data.weight,
            data.group,
            model.design.rows,
            model.coefficients,
            sky.directions,
            sky.flux,
            sky.width,
            index,
        )
        return cls(data, model, index, mean, jacobian)

    @property
    def components(self) -> Components:
        return self.model.components

    @cached_property
    def size(self) -> int:
        """The number of parameters."""
        return len(self.model.coefficients) + int(np.count_nonzero(self.index >= 0))

    @property
    def flux_index(self) -> Integers:
        """The places of the fluxes among the parameters, shape (components, groups)."""
        return self.index[:, :-3]

    @cached_property
    def residuals(self) -> Floats:
        return self.data.counts - self.mean

    @cached_property
    def variance(self) -> Floats:
        """The statistical variance of each row."""
        if self.data.variance is not None:
            return self.data.variance
        return np.maximum(self.mean, kernels.LEAST_MEAN * self.data.counts) + kernels.PEDESTAL

    @cached_property
    def weights(self) -> Floats:
        return 1 / (self.variance * self.data.scatter.inflation)

    @cached_property
    def chi_squared(self) -> float:
        return float(self.weights @ self.residuals**2)

    @property
    def excess(self) -> float:
        """Roughly how much of the deviance a better model could remove."""
        return min(self.chi_squared, self.deviance) - (len(self.data) - self.size)

    @property
    def chi_squared_noise(self) -> float:
        """The standard deviation of chi2 for a right model and many counts."""
        return (2 * len(self.data)) ** 0.5

    @cached_property
    def deviance(self) -> float:
        if self.data.variance is not None:
            return self.chi_squared
        return kernels.poisson_deviance(self.data.counts, self.mean, self.data.scatter.inflation)

    @cached_property
    def objective(self) -> float:
        """The deviance plus priors and the costs of terms and scatter: what a fit makes least."""
        design = self.model.design
        costs = self.data.scatter.cost + sum(terms.cost for terms in design.terms.values())
        return self.deviance + float(design.precision @ self.model.coefficients**2) + costs

    @cached_property
    def normal_equations(self) -> tuple[Floats, Floats]:
        """The Fisher information and the gradient of the log likelihood, priors included."""
        matrix, vector = kernels.normal_equations(
            self.jacobian, self.weights, self.residuals, self.size
        )
        precision = self.model.design.precision
        matrix.ravel()[:: self.size + 1][: len(precision)] += precision
        vector[: len(precision)] -= precision * self.model.coefficients
        return matrix, vector

    def information(self, leash: Floats | float | None = None) -> Floats:
        """Return the Fisher information, with positions and widths known to within `leash`.

        The default, the widest field of view, only tames what the data say nothing about.
        """
        leash = self.data.layout.response.widest if leash is None else leash
        return kernels.leashed(
            self.normal_equations[0], self.index, leash + np.zeros(len(self.index))
        )

    @cached_property
    def covariance(self) -> Floats:
        return solve(self.information(), np.eye(self.size))

    @cached_property
    def unexplained(self) -> Floats:
        """The residuals after one more linear step; a fit on a ridge never quite converges."""
        step = self.covariance @ self.normal_equations[1]
        return self.residuals - self.jacobian.times(step)

    @cached_property
    def freedom(self) -> float:
        """Degrees of freedom. A coefficient that its prior holds counts for less than one."""
        precision = self.model.design.precision
        held = precision @ self.covariance.diagonal()[: len(precision)] if precision.any() else 0
        return max(len(self.data) - self.size + float(held), 1.0)

    @cached_property
    def brightness(self) -> Floats:
        """The squared signal-to-noise ratio of each point source, were it alone; 0 for clouds."""
        sky, information = self.components, self.normal_equations[0].diagonal()
        return (sky.flux**2 * information[self.flux_index]).sum(axis=1) * sky.is_point

    @property
    def brightest(self) -> float:
        return float(self.brightness.max(initial=0))

    @cached_property
    def sky_counts(self) -> Floats:
        """The counts of all components."""
        return self.counts_of(np.arange(len(self.components)))

    def counts_of(self, chosen: Integers) -> Floats:
        """Return the counts that some components contribute."""
        fluxes = np.zeros(self.size)
        fluxes[self.flux_index[chosen]] = self.components.flux[chosen]
        return self.jacobian.times(fluxes)

    def footprint(self, i: Index) -> tuple[Integers, Floats]:
        """Return the rows that see one component, and its counts in them."""
        sky, looks = self.components, self.data.layout.response.looks
        rows, fluxes = np.empty(len(self.data), np.int32), np.zeros(self.size)
        rows = rows[: rows_in_view(looks, sky.directions, int(i), BLUR_REACH * sky.width[i], rows)]
        fluxes[self.flux_index[i]] = sky.flux[i]
        return rows, self.jacobian.times(fluxes, rows)

    def is_seen_briefly(self, i: Index) -> bool:
        """Say whether the signal of a component comes from only a few rows."""
        rows, counts = self.footprint(i)
        signal = self.weights[rows] * counts**2
        return bool(signal.sum() ** 2 < _FEW_ROWS * (signal @ signal))

    def sparse_jacobian(self) -> sparse.csr_array:
        starts, columns, values = self.jacobian
        return sparse.csr_array((values, columns, starts), shape=(len(self.data), self.size))

    def marginal_equations(self, chosen: Integers) -> tuple[Floats, Floats, float]:
        """Return the normal equations of some parameters when all the others are fitted too.

        The third value is the objective after fitting only the others.
        """
        matrix, vector = self.information(), self.normal_equations[1]
        others = np.delete(np.arange(self.size), chosen)
        of_others = matrix[others]
        cross = of_others[:, chosen]
        solved = solve(of_others[:, others], np.column_stack([cross, vector[others]]))
        return (
            matrix[chosen][:, chosen] - cross.T @ solved[:, :-1],
            vector[chosen] - cross.T @ solved[:, -1],
            self.objective - float(vector[others] @ solved[:, -1]),
        )


def solve(matrix: Floats, right: Floats) -> Floats:
    """Solve symmetric equations that are positive definite, or nearly so, at any scale."""
    for ridge in _RIDGES:
        scaled, scale = kernels.equilibrated(np.ascontiguousarray(matrix), ridge)
        by_row = scale if right.ndim == 1 else scale[:, None]
        _, solution, failed = lapack.dposv(scaled.T, right * by_row, overwrite_a=True)
        if not failed:
            return solution * by_row
    raise FloatingPointError("the Fisher information is not positive definite")


def refine(data: Data, model: Model, tolerance: float = 0.1) -> Fit:
    """Return the fit of all free parameters, to within about `tolerance` in the deviance.

    With many components, that is the tolerance for each eight of them.
    """
    fit, tolerance = Fit.of(data, model), tolerance * max(1.0, len(model.components) / 8)
    for _ in range(_MOST_STEPS):
        # The response is straight over only a fraction of a beam, so steps stay within one.
        stride = data.beam / 2 + fit.components.width
        gradient = fit.normal_equations[1]
        step = solve(fit.information(stride), gradient)
        # A model that lacks much is soon changed, and not worth polishing.
        enough = max(tolerance, _ROUGH_SHARE * (fit.excess - 4 * fit.chi_squared_noise))
        if step @ gradient < enough:
            break
        trials = (_stepped(fit, step * part, stride) for part in _STEP_FRACTIONS)
        better = next((trial for trial in trials if trial.objective < fit.objective), None)
        if better is None:
            break
        fit, before = better, fit
        if before.objective - fit.objective < enough / 2:
            break
    return fit


def _stepped(fit: Fit, step: Floats, stride: Floats) -> Fit:
    model, sky, response = fit.model, fit.components, fit.data.layout.response
    widths = NARROWEST_CLOUD * response.narrowest, 1.5 * response.widest
    moved = kernels.advance(sky.directions, sky.flux, sky.width, fit.index, step, stride, widths)
    coefficients = model.coefficients + step[: len(model.coefficients)]
    return Fit.of(
        fit.data, Model(Components(*moved, sky.pinned), model.design, coefficients), fit.index
    )
