"""A model linearised about its present parameters: what a small change of it would gain."""

from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from reconstruction.constants import STRIDE
from reconstruction.model.data import Data
from reconstruction.model.fitter import (
    Equations,
    Geometry,
    Linearization,
    Sightings,
    Start,
    fit_points,
    normal_equations,
)
from reconstruction.model.model import Prediction
from reconstruction.model.points import Points
from reconstruction.numerics.blas import blas_threads_for
from reconstruction.numerics.factor import substitute, triangular_solve
from reconstruction.numerics.information import Information, Restricted, inverse_of
from reconstruction.numerics.sparse import Entries, Rows
from telescope_sim.arrays import Booleans, Floats, Integers


class Refit(NamedTuple):
    """Some points as fitted, with the parts adjusting linearly."""

    points: Points
    pull: Floats  #: the parts' gradient, whitened by their factor; `part_step` makes it a step
    gain: float  #: the fall of chi-squared


class Linearized:
    """The normal equations of all parameters, with the parts eliminated before the points.

    The Fisher information has a block for the points, whose Jacobian is J, and one for the parts,
    whose Jacobian is B. Its Cholesky factor is ``[[U, Z], [0, R]]``, where U is that of the parts
    alone, ``U'Z = B'WJ`` and ``R'R = J'WJ - Z'Z``. U may be large, but serves any set of points.

    Parameters
    ----------
    weights, residuals : ndarray
        Of the rows of the data, followed by those of the priors.
    """

    def __init__(
        self, data: Data, prediction: Prediction, weights: Floats, residuals: Floats
    ) -> None:
        self.data, self.weights, self.residuals = data, weights, residuals
        self.model, self.seen, self._stride = (
            prediction.model,
            prediction.points,
            STRIDE * data.beam,
        )
        self.parts = Information(prediction.part_jacobian, weights, spans=self.model.spans)
        gradient = self.parts.jacobian.transposed_times(weights * residuals)
        self._pull = substitute(self.parts.factor, gradient[:, None], True)
        self._rows = Linearization(data.group, weights, self.parts.jacobian, self.parts.factor)
        data.meter.work += self.parts.work

    def after(self, refit: Refit) -> "Linearized":
        """Return the same parts with the points of a `refit` of all, the new ones last."""
        other = self._with_points(refit.points)
        other.residuals, other._pull = self.residuals.copy(), refit.pull
        other.residuals[: len(self.data)] += self.seen.total - other.seen.total
        return other

    def averaged(self, held: Booleans, blur: Floats) -> "Linearized":
        """Return the same parts, with the slopes of each point averaged over a `blur`, rad.

        Positions that are not `held` are free, with a weak prior as wide as the field of view.
        """
        other = self._with_points(replace(self.points, held=held), blur)
        other._stride, other.weights = self.data.layout.response.widest, self.weights.copy()
        if self.data.variance is None:
            # A row that the blur lights has the noise of those counts, even with no background.
            lit, rows = (other.seen.total - self.seen.total).clip(0), slice(len(self.data))
            other.weights[rows] /= 1 + self.weights[rows] * lit
        other._rows = self._rows._replace(weights=other.weights)
        return other

    def _with_points(self, points: Points, blur: Floats | None = None) -> "Linearized":
        """Return a copy that shares the factor of the parts, but has other points."""
        other = copy(self)
        for name in (
            "_start",
            "equations",
            "step",
            "covariance",
            "_following",
            "_jacobians",
            "jacobian",
        ):
            vars(other).pop(name, None)
        other.model = replace(self.model, points=points)
        other.seen = other.model.counts_of_points(self.data, self.seen.looks, blur)
        return other

    @property
    def points(self) -> Points:
        """The points about which the model is linearised."""
        return self.model.points

    @cached_property
    def _start(self) -> Start:
        """Those points, with the residuals and the pull of the parts, packed for the fitter."""
        seen, varies = self.seen, np.zeros(len(self.points), bool)
        varies[self.model.owners] = True
        sightings = Sightings(seen.starts, seen.rows, seen.flux, seen.by_flux, seen.per_flux)
        return Start(sightings, self.points.flux, varies, seen.gain, self.residuals, self._pull)

    @cached_property
    def _jacobians(self) -> tuple[Rows, Rows]:
        """J and B."""
        return Rows.of(self.seen.jacobian()), self.parts.jacobian

    @cached_property
    def equations(self) -> Equations:
        """Those of the points."""
        start, points = self._start, self.points
        self._count_work(points, 1)
        shape = points.held, self.data.groups
        with blas_threads_for(points.index.size):
            return normal_equations(
                self._rows, start.seen, *shape, self.residuals, self._pull, self._stride
            )

    @property
    def gain_of_parts(self) -> float:
        """The fall of chi-squared that a step of the parts alone promises."""
        return float(np.vdot(self._pull, self._pull))

    @property
    def gain(self) -> float:
        """The fall of chi-squared that the `step` promises."""
        return self.equations.gain + self.gain_of_parts

    @cached_property
    def step(self) -> Floats:
        """The Gauss-Newton step of all parameters."""
        of_points = self.equations.step
        of_parts = self._pull - self.equations.coupling @ of_points
        return np.append(of_points, substitute(self.parts.factor, of_parts, False))

    @cached_property
    def covariance(self) -> Floats:
        """That of the parameters of the points."""
        return inverse_of(self.equations.root)

    def covariance_of(self, index: Integers) -> Floats:
        """Return a part of the `covariance`: (..., n, n) for an `index` of shape (..., n)."""
        return self.covariance[index[..., None], index[..., None, :]]

    def solve(self, right: Floats) -> Floats:
        """Return the inverse of the information times a matrix with a row for each parameter."""
        of_points, of_parts = self._whitened(right)
        triangular_solve(self.equations.root, of_points, False)
        of_parts -= self.equations.coupling @ of_points
        return np.concatenate([of_points, substitute(self.parts.factor, of_parts, False)])

    def products(self, gradients: Floats) -> Floats:
        """Return the covariance of quantities whose derivatives are the columns of `gradients`."""
        of_points, of_parts = self._whitened(gradients)
        return of_points.T @ of_points + of_parts.T @ of_parts

    @cached_property
    def jacobian(self) -> Rows:
        """The derivatives of the rows by all parameters."""
        of_points, of_parts = self.seen.jacobian(), self.parts.jacobian.entries()
        blocks = [(of_points, 0, 0), (of_parts, 0, of_points.shape[1])]
        return Rows.assembled(blocks, (len(self.weights), self.model.size))

    def restricted(self, touched: Booleans) -> Restricted:
        """Return the inverse information for gradients by only the `touched` parameters.

        For a gradient v by the points and b by the parts, the variance is that of b with the points
        held, plus ``(v - K'b)' C (v - K'b)``. C is the `covariance`, and ``K = inverse(U) Z`` says
        how the parts follow the points.
        """
        count = self.points.index.size
        of_parts, (follow, tied) = self.parts.restricted(touched[count:]), self._following
        points, parts = np.flatnonzero(touched[:count]), np.flatnonzero(touched[count:])
        rows = np.searchsorted(of_parts.parameters, parts)
        own, follow, tied = self.covariance[np.ix_(points, points)], follow[parts], tied[parts]

        def halves(gradients: Floats) -> list[tuple[Floats, Floats]]:
            v, rest = gradients[: len(points)], gradients[len(points) :]
            b = rest[rows]
            cross, through = tied[:, points].T @ b, np.linalg.multi_dot([tied, follow.T, b])
            return [(v, own @ v - cross), (cross, -v), (b, through), *of_parts.halves(rest)]

        return Restricted(np.append(points, count + of_parts.parameters), halves)

    @cached_property
    def _following(self) -> tuple[Floats, Floats]:
        """K and K C, as for `restricted`."""
        follow = substitute(self.parts.factor, self.equations.coupling.copy(), False)
        return follow, follow @ self.covariance

    def unexplained(self, residuals: Floats) -> Floats:
        """Return what a linear fit leaves of each column of `residuals`, which are overwritten."""
        jacobians = self._jacobians
        gradients = [each.weighted_sums(self.weights, residuals) for each in jacobians]
        steps = self.solve(np.concatenate(gradients))
        jacobians[0].subtract_from(residuals, steps[: jacobians[0].width])
        jacobians[1].subtract_from(residuals, steps[jacobians[0].width :])
        return residuals

    def probe(self, columns: Entries) -> tuple[Floats, Floats, Floats]:
        """Return the normal equations of factors on further `columns`, all else being fitted.

        The third array is the information that each parameter shares with each column.
        """
        jacobians, weights = self._jacobians, self.weights
        shared = np.concatenate([each.cross(weights, columns) for each in jacobians])
        vector = columns.transposed_times(weights * self.residuals) - self.step @ shared
        return columns.gram(weights) - self.products(shared), vector, shared

    def refit(self, old: Integers, new: Points, origin: Integers, tolerance: float) -> Refit:
        """Fit `new` points in place of the `old` ones, with all other points held as they are.

        `origin` is the old point that each new one continues, or -1.
        """
        return self._fitted(old, new, origin, np.zeros((new.index.size, 1)), tolerance)

    def exchange(self, dropped: Integers, added: Points, tolerance: float) -> Refit:
        """Return all points but the `dropped` ones, and then some `added` ones, as fitted.

        Only those that can be in one field of view with these move, so a survey is quick to fit.
        """
        kept = np.delete(np.arange(len(self.points)), dropped)
        points = self.points[kept] + added
        changed = np.concatenate([self.points.directions[dropped], added.directions])
        reach = min(2 * self.data.layout.response.widest, np.pi)
        is_near = (points.directions @ changed.T >= np.cos(reach)).any(axis=1)
        near, far = np.flatnonzero(is_near), np.flatnonzero(~is_near)
        origin = np.append(kept, np.full(len(added), -1))[near]
        refit = self.refit(np.append(origin[origin >= 0], dropped), points[near], origin, tolerance)
        return refit._replace(points=(refit.points + points[far])[np.argsort(np.append(near, far))])

    def descend(self, tolerance: float) -> Refit:
        """Fit all the points that the model has."""
        every = np.arange(len(self.points))
        if self.equations.gain < tolerance:
            points = self.points.stepped(self.equations.step[:, 0], self._stride)
            pull = self._pull - self.equations.coupling @ self.equations.step
            return Refit(points, pull, self.gain)
        return self._fitted(every, self.points, every, self.equations.step, tolerance)

    def _fitted(
        self, old: Integers, new: Points, origin: Integers, step: Floats, tolerance: float
    ) -> Refit:
        """Run the compiled fitter, whose first `step` may be known."""
        profiles = self.data.layout.response.profiles
        geometry = Geometry(self.seen.looks, profiles, self.data.weight)
        points = new.directions, new.flux, new.held, origin, step
        with blas_threads_for(new.index.size):
            directions, flux, pull, change, steps = fit_points(
                self._rows, geometry, self._start, old, *points, self._stride, tolerance
            )
        self._count_work(new, steps)
        gain = self.gain_of_parts - change
        return Refit(Points(directions, flux, new.held), pull, gain)

    def part_step(self, refit: Refit) -> Floats:
        """Return the change of the values of all parts that goes with a `refit`."""
        return substitute(self.parts.factor, refit.pull.copy(), False)[:, 0]

    def _whitened(self, right: Floats) -> tuple[Floats, Floats]:
        """Return the two blocks of X, where the transposed Cholesky factor times X is `right`."""
        count = self.points.index.size
        of_parts = self.parts.whitened(right[count:])
        of_points = np.ascontiguousarray(right[:count] - self.equations.coupling.T @ of_parts)
        return triangular_solve(self.equations.root, of_points, True), of_parts

    def _count_work(self, points: Points, steps: int) -> None:
        """Add so many formations of the equations of some points to the search's meter."""
        entries = 3 * len(self._start.seen.rows) * len(points) // max(len(self.points), 1)
        self.data.meter.work += steps * (entries + points.index.size**2)
