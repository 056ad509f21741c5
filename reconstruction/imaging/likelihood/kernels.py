"""The compiled parts of the fit: expected counts, their derivatives, and the normal equations."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from telescope_sim.arrays import Floats, Integers
from telescope_sim.compiled import kernel
from telescope_sim.modulation.looks import Looks, components, slope_along
from telescope_sim.modulation.point_kernels import rows_in_view
from telescope_sim.modulation.transmission import (
    BLUR_REACH,
    Profiles,
    blur_workspace,
    blurred_profile,
    profile,
)

#: Counts added to data and model alike, so that the likelihood is finite where both are zero.
PEDESTAL = 1e-5
#: Expected counts below this share of the observed ones are as good as impossible.
LEAST_MEAN = 1e-6


class Rows(NamedTuple):
    """A sparse matrix by rows, with rising columns in each."""

    starts: Integers
    columns: Integers
    values: Floats

    @classmethod
    def of(cls, matrix: sparse.csr_array) -> "Rows":
        matrix.sort_indices()
        starts, columns = (np.asarray(each, np.int32) for each in (matrix.indptr, matrix.indices))
        return cls(starts, columns, matrix.data)

    def times(self, vector: Floats, rows: Integers | None = None) -> Floats:
        """Return the product with a vector, or some rows of it."""
        rows = np.arange(len(self.starts) - 1, dtype=np.int32) if rows is None else rows
        return _multiply(self, vector, rows)


@kernel
def tangents_of(directions: Floats) -> Floats:
    """Return two unit vectors at right angles to each direction and each other, (2, n, 3)."""
    tangents = np.empty((2, len(directions), 3))
    for i in range(len(directions)):
        x, y, z = directions[i, 0], directions[i, 1], directions[i, 2]
        # These are the x and y axes, turned as the nearer pole is turned on to the direction.
        bend, pole = 1 / (1 + abs(z)), math.copysign(1.0, z)
        first = 1 - x * x * bend, -x * y * bend, -pole * x
        second = -x * y * bend, 1 - y * y * bend, -pole * y
        for axis in range(3):
            tangents[0, i, axis], tangents[1, i, axis] = first[axis], second[axis]
    return tangents


@kernel
def advance(
    directions: Floats,
    flux: Floats,
    width: Floats,
    index: Integers,
    step: Floats,
    stride: Floats,
    widths: tuple[float, float],
) -> tuple[Floats, Floats, Floats]:
    """Return directions, fluxes and widths after a `step`, moving none by more than its stride."""
    tangents, groups = tangents_of(directions), flux.shape[1]
    directions, flux, width = directions.copy(), flux.copy(), width.copy()
    for i in range(len(width)):
        for group in range(groups):
            flux[i, group] += step[index[i, group]]
        if index[i, groups] < 0:
            continue
        first, second = step[index[i, groups]], step[index[i, groups + 1]]
        wider = step[index[i, groups + 2]] if width[i] > 0 else 0.0
        share = stride[i] / max(math.sqrt(first**2 + second**2 + wider**2), stride[i])
        length = math.sqrt(1 + share**2 * (first**2 + second**2))
        for axis in range(3):
            offset = first * tangents[0, i, axis] + second * tangents[1, i, axis]
            directions[i, axis] = (directions[i, axis] + share * offset) / length
        if width[i] > 0:
            width[i] = min(max(width[i] + share * wider, widths[0]), widths[1])
    return directions, flux, width


@kernel
def expect(
    looks: Looks,
    profiles: Profiles,
    weight: Floats,
    group: Integers,
    terms: Rows,
    coefficients: Floats,
    directions: Floats,
    flux: Floats,
    width: Floats,
    index: Integers,
) -> tuple[Floats, Rows]:
    """Return the expected counts, and their derivatives by the parameters that `index` places."""
    axes, first, aperture = looks.axes, looks.first, looks.aperture
    rows, groups = len(weight), flux.shape[1]
    seen, starts = np.empty(rows, np.int32), np.zeros(rows + 1, np.int32)
    for i in range(len(width)):
        entries = 1 + 2 * (index[i, groups] >= 0) + (index[i, groups + 2] >= 0)
        for j in range(rows_in_view(looks, directions, i, BLUR_REACH * width[i], seen)):
            starts[seen[j] + 1] += entries * (weight[seen[j]] != 0)
    for row in range(rows):
        starts[row + 1] += starts[row] + terms.starts[row + 1] - terms.starts[row]

    columns, values = np.empty(starts[rows], np.int32), np.empty(starts[rows])
    mean, ends = np.zeros(rows), np.empty(rows, np.int32)
    for row in range(rows):
        end = starts[row]
        for entry in range(terms.starts[row], terms.starts[row + 1]):
            columns[end], values[end] = terms.columns[entry], terms.values[entry]
            mean[row] += values[end] * coefficients[columns[end]]
            end += 1
        ends[row] = end

    workspace, tangents = blur_workspace(profiles), tangents_of(directions)
    first_tangent, second_tangent = tangents[0], tangents[1]
    for i in range(len(width)):
        for j in range(rows_in_view(looks, directions, i, BLUR_REACH * width[i], seen)):
            row = seen[j]
            if weight[row] == 0:
                continue
            value = by_first = by_second = by_width = 0.0
            for look in range(first[row], first[row + 1]):
                along_u, along_v, cos_theta = components(axes, look, directions, i)
                if cos_theta <= 0:
                    continue
                x, y = along_u / cos_theta, along_v / cos_theta
                if width[i] > 0:
                    blur = width[i] / cos_theta
                    blurred = blurred_profile(profiles, aperture[row], x, y, blur, workspace)
                    here = blurred[0], blurred[1], blurred[2]
                    by_width += blurred[3]
                else:
                    here = profile(profiles, aperture[row], x, y)
                value += here[0] * cos_theta
                by_first += slope_along(axes, look, first_tangent, i, x, y, here)
                by_second += slope_along(axes, look, second_tangent, i, x, y, here)
            exposure, end = weight[row] / (first[row + 1] - first[row]), ends[row]
            fluence = exposure * flux[i, group[row]]
            mean[row] += fluence * value
            columns[end], values[end] = index[i, group[row]], exposure * value
            end += 1
            for parameter, slope in enumerate((by_first, by_second, by_width)):
                if index[i, groups + parameter] >= 0:
                    columns[end], values[end] = index[i, groups + parameter], fluence * slope
                    end += 1
            ends[row] = end
    return mean, Rows(starts, columns, values)


@kernel
def poisson_deviance(counts: Floats, mean: Floats, inflation: Floats) -> float:
    """Return twice the log likelihood ratio of a perfect model to this one.

    Below the `LEAST_MEAN` it goes on as a parabola, so that a fit can recover from a bad start.
    """
    total = 0.0
    for row in range(len(counts)):
        bounded = max(mean[row], LEAST_MEAN * counts[row])
        seen, expected, below = counts[row] + PEDESTAL, bounded + PEDESTAL, bounded - mean[row]
        half = expected - seen + seen * math.log(seen / expected)
        total += (half + below * (seen - expected + below / 2) / expected) / inflation[row]
    return 2 * total


@kernel
def normal_equations(
    jacobian: Rows, weights: Floats, residuals: Floats, size: int
) -> tuple[Floats, Floats]:
    """Return J' W J and J' W r."""
    starts, columns, values = jacobian
    matrix, vector = np.zeros((size, size)), np.zeros(size)
    for row in range(len(weights)):
        start, end = np.uint64(starts[row]), np.uint64(starts[row + 1])
        for a in range(start, end):
            column, weighted = np.uint32(columns[a]), weights[row] * values[a]
            vector[column] += weighted * residuals[row]
            for b in range(a, end):
                matrix[column, np.uint32(columns[b])] += weighted * values[b]
    for i in range(size):
        for j in range(i):
            matrix[i, j] = matrix[j, i]
    return matrix, vector


@kernel
def _multiply(matrix: Rows, vector: Floats, rows: Integers) -> Floats:
    starts, columns, values = matrix
    product = np.zeros(len(rows))
    for i, row in enumerate(rows):
        for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            product[i] += values[entry] * vector[np.uint32(columns[entry])]
    return product
