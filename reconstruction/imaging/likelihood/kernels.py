"""The compiled parts of the fit: expected counts, their derivatives, and the normal equations."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from telescope_sim.arrays import Floats, Integers
from telescope_sim.compiled import inline, kernel
from telescope_sim.modulation.looks import (
    ROWS_PER_CONE,
    Looks,
    components,
    cone_may_see,
    may_see,
    slope_along,
)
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
# Unsigned indices spare the test for negative ones.
_ONE = np.uint64(1)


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
    rows, groups, near = len(weight), flux.shape[1], np.empty(len(width), np.uint32)
    # Room for every component near a row; the pages that stay unused cost nothing.
    room = len(terms.values)
    for cone in range(len(looks.cones)):
        room += 4 * ROWS_PER_CONE * _near_cone(looks.cones, cone, directions, width, near)
    starts, columns, values = np.zeros(rows + 1, np.int32), np.empty(room, np.int32), np.empty(room)
    mean, workspace, tangents = np.empty(rows), blur_workspace(profiles), tangents_of(directions)
    across = tangents[0], tangents[1]

    end, count = np.uint64(0), 0
    for row in range(rows):
        total = 0.0
        for entry in range(np.uint64(terms.starts[row]), np.uint64(terms.starts[row + 1])):
            columns[end], values[end] = terms.columns[entry], terms.values[entry]
            total += terms.values[entry] * coefficients[np.uint32(terms.columns[entry])]
            end += _ONE
        if row % ROWS_PER_CONE == 0:
            count = _near_cone(looks.cones, row // ROWS_PER_CONE, directions, width, near)
        for j in range(count if weight[row] != 0 else 0):
            i = near[j]
            if not may_see(looks.middle, looks.bounds, row, directions, i, BLUR_REACH * width[i]):
                continue
            seen = _transmitted(looks, profiles, row, directions, across, i, width[i], workspace)
            fluence = weight[row] * flux[i, group[row]]
            total += fluence * seen[0]
            columns[end], values[end] = index[i, group[row]], weight[row] * seen[0]
            end += _ONE
            for parameter, slope in enumerate(seen[1:]):
                if index[i, groups + parameter] >= 0:
                    columns[end], values[end] = index[i, groups + parameter], fluence * slope
                    end += _ONE
        mean[row], starts[row + 1] = total, end
    return mean, Rows(starts, columns[:end], values[:end])


@inline
def _near_cone(cones: Floats, cone: int, directions: Floats, width: Floats, out: Integers) -> int:
    """Write to `out` the components that the rows of a cone may see; return how many."""
    count = 0
    for i in range(len(width)):
        out[count] = i
        count += cone_may_see(cones, cone, directions, i, BLUR_REACH * width[i])
    return count


@inline
def _transmitted(
    looks: Looks,
    profiles: Profiles,
    row: int,
    directions: Floats,
    tangents: tuple[Floats, Floats],
    i: int,
    width: float,
    workspace: tuple[Floats, Floats],
) -> tuple[float, float, float, float]:
    """Return a row's transmission of one component, and its slopes by two offsets and width."""
    aperture, value, by_first, by_second, by_width = (
        np.uint32(looks.aperture[row]),
        0.0,
        0.0,
        0.0,
        0.0,
    )
    for look in range(np.uint64(looks.first[row]), np.uint64(looks.first[row + 1])):
        along_u, along_v, cos_theta = components(looks.axes, look, directions, i)
        if cos_theta <= 0:
            continue
        x, y = along_u / cos_theta, along_v / cos_theta
        if width > 0:
            blurred = blurred_profile(profiles, aperture, x, y, width / cos_theta, workspace)
            here, by_width = blurred[:3], by_width + blurred[3]
        else:
            here = profile(profiles, aperture, x, y)
        value += here[0] * cos_theta
        by_first += slope_along(looks.axes, look, tangents[0], i, x, y, here)
        by_second += slope_along(looks.axes, look, tangents[1], i, x, y, here)
    share = 1 / (looks.first[row + 1] - looks.first[row])
    return share * value, share * by_first, share * by_second, share * by_width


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


@kernel
def leashed(information: Floats, index: Integers, leash: Floats) -> Floats:
    """Return `information` with each component's offsets and width known to within its leash."""
    matrix = information.copy()
    for i in range(len(index)):
        for parameter in index[i, -3:]:
            if parameter >= 0:
                matrix[parameter, parameter] += 1 / leash[i] ** 2
    return matrix


@kernel
def equilibrated(matrix: Floats, ridge: float) -> tuple[Floats, Floats]:
    """Return a symmetric matrix scaled to a diagonal of ``1 + ridge``, and the scale."""
    scaled, scale = np.empty((len(matrix), len(matrix))), np.ones(len(matrix))
    for i in range(len(matrix)):
        if matrix[i, i] > 0:
            scale[i] = 1 / math.sqrt(matrix[i, i])
    for i in range(len(matrix)):
        for j in range(len(matrix)):
            scaled[i, j] = matrix[i, j] * scale[i] * scale[j]
        scaled[i, i] = 1 + ridge
    return scaled, scale
