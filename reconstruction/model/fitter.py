"""The compiled fit of point sources, with every other part of the model linearised.

Let r be the residuals of a model and W the weights of its rows. Its parts have the Jacobian B, the
information H = B'WB + (priors) = U'U, and the gradient g = B'Wr - (pull of the priors). If the
counts of the points change by d, and the parts adjust as well as they can, chi-squared changes by

    d'Wd - 2 d'Wr - |u|**2 + |u0|**2,    where U'u0 = g and U'u = g - B'Wd.

`fit_points` makes that least by Gauss-Newton steps in the fluxes and positions. The parts are
factored once, however many steps the points take (variable projection: Golub & Pereyra 1973). Only
rows that see the fitted points are visited, so a few points of a wide survey are quick to fit.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import boolean

from reconstruction.constants import MOST_STEPS, STEP_SHARES
from reconstruction.model.points import moved, tangents_of
from reconstruction.numerics.factor import Factor, substitute, subtract_gram, upper_root
from reconstruction.numerics.lanes import add_to, vector
from reconstruction.numerics.lapack import divide_in_place, subtract_product
from reconstruction.numerics.sparse import Rows
from telescope_sim.arrays import Booleans, Floats, Index, Integers
from telescope_sim.compiled import inline, kernel, subroutine
from telescope_sim.modulation.looks import Looks
from telescope_sim.modulation.point_kernels import transmissions
from telescope_sim.modulation.transmission import Profiles

# A vector holds the three derivatives of a point's counts in one row, and a zero.
_LANES = 4


class Linearization(NamedTuple):
    """The rows and the parts of a model, as they stand when its points start to move."""

    group: Integers  #: (rows,), which of a point's fluxes each row sees
    weights: Floats  #: (rows,), W
    jacobian: Rows  #: B
    factor: Factor  #: U


class Sightings(NamedTuple):
    """An entry for each point and row that sees it. Point i has ``starts[i]:starts[i + 1]``."""

    starts: Integers
    rows: Integers
    flux: Floats  #: of the point at the time of the row, photons/cm2/s
    by_flux: Floats  #: the change of the counts per unit of its flux parameter
    per_flux: Floats  #: (3, entries), counts per unit flux, and their slopes along its tangents


class Equations(NamedTuple):
    """The normal equations of the points, whose Jacobian is J, once the parts are eliminated."""

    plain: Floats  #: J'WJ: the information if the parts were known; its upper triangle
    coupling: Floats  #: Z, where U'Z = B'WJ
    root: Floats  #: the upper Cholesky factor of J'WJ - Z'Z, with a damping of the positions
    step: Floats  #: (parameters, 1), the Gauss-Newton step
    gain: float  #: the fall of chi-squared that it promises


@kernel
def normal_equations(
    model: Linearization,
    seen: Sightings,
    held: Booleans,
    groups: int,
    residuals: Floats,
    pull: Floats,
    stride: float,
) -> Equations:
    """Return the equations for points with some `residuals`, where the parts have the `pull` u.

    Each point has `groups` fluxes and two offsets. The offsets are damped as if they were known to
    within a `stride`, rad, and are left out if the position is `held`.
    """
    starts, rows, flux, by_flux, per_flux = seen
    group, weights, (of_row, columns, values, parts), factor = model
    size = len(held) * (groups + 2)
    plain, coupling, gradient = _zeros(size, size), _zeros(parts, size), _zeros(1, size)
    # The entries of a row are chained, each to the one before it.
    latest, slopes = np.empty(len(weights), np.int32), np.empty((len(rows), 3))
    links = np.empty((len(rows), 3), np.int32)  # its flux, its first offset, and that other entry
    for row in rows:
        latest[np.uint32(row)] = -1
    # The products of one flux and its two offsets with the parts, the points and the residuals are
    # gathered as vectors, which stay in the cache.
    of_parts, of_points, of_residuals = (
        _zeros(parts, _LANES),
        _zeros(size, _LANES),
        _zeros(1, _LANES),
    )
    for i in range(len(held)):
        x = np.uint32(i * (groups + 2) + groups)
        is_free = 0.0 if held[i] else 1.0
        for entry in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            row = np.uint32(rows[entry])
            f = np.uint32(x - groups + group[row])
            by_f, own = by_flux[entry], is_free * flux[entry]
            by_x, by_y = own * per_flux[1, entry], own * per_flux[2, entry]
            slopes[entry, 0], slopes[entry, 1], slopes[entry, 2] = by_f, by_x, by_y
            links[entry, 0], links[entry, 1], links[entry, 2] = f, x, latest[row]
            link = latest[row] = np.int32(entry)
            three = vector(by_f, by_x, by_y, 0.0) * weights[row]
            add_to(of_residuals, 0, three * residuals[row])
            while link >= 0:
                other = np.uint32(link)
                add_to(of_points, links[other, 0], three * slopes[other, 0])
                add_to(of_points, links[other, 1], three * slopes[other, 1])
                add_to(of_points, links[other, 1] + 1, three * slopes[other, 2])
                link = links[other, 2]
            for part in range(np.uint64(of_row[row]), np.uint64(of_row[row + 1])):
                add_to(of_parts, columns[part], three * values[part])
            if entry + 1 == starts[i + 1] or group[rows[entry + np.uint64(1)]] != group[row]:
                _hand_over(of_parts, parts, coupling, f, x)
                _hand_over(of_points, x + 2, plain, f, x)
                _hand_over(of_residuals, 1, gradient, f, x)

    substitute(factor, coupling, boolean(True))
    step = gradient.reshape(size, 1)
    left, scale = np.empty((size, size)), np.empty(size)
    for i in range(size):
        for j in range(size):
            left[i, j] = plain[i, j]
        left[i, i] += stride**-2 if i % (groups + 2) >= groups else 0.0
        scale[i] = left[i, i]
    subtract_gram(left, factor, coupling)
    subtract_product(step, coupling, pull, boolean(True))
    root = upper_root(left, scale)
    divide_in_place(root, step, boolean(True))
    gain = _squared_length(step)
    divide_in_place(root, step, boolean(False))
    return Equations(plain, coupling, root, step, gain)


@inline
def _hand_over(sums: Floats, count: Index, matrix: Floats, flux: Index, offset: Index) -> None:
    """Move the first `count` vectors of `sums` to a matrix's columns for a flux and two offsets."""
    for line in range(count):
        if (sums[line, 0] != 0) | (sums[line, 1] != 0) | (sums[line, 2] != 0):
            matrix[line, flux] += sums[line, 0]
            matrix[line, offset] += sums[line, 1]
            matrix[line, offset + 1] += sums[line, 2]
            sums[line, 0] = sums[line, 1] = sums[line, 2] = 0.0


class Geometry(NamedTuple):
    """What turns a direction into counts per unit flux."""

    looks: Looks
    profiles: Profiles
    weight: Floats  #: (rows,), effective area times live time


class Start(NamedTuple):
    """The points of a model from which a fit starts."""

    seen: Sightings
    flux: Floats  #: (points, groups)
    varies: Booleans  #: (points,), whether a part adds to the flux or changes the response
    gain: Floats  #: (entries,), the factor that parts have put on the response
    residuals: Floats  #: (rows,), r
    pull: Floats  #: (parts' values, 1), u0


@kernel
def fit_points(
    model: Linearization,
    geometry: Geometry,
    start: Start,
    old: Integers,
    directions: Floats,
    flux: Floats,
    held: Booleans,
    origin: Integers,
    step: Floats,
    stride: float,
    tolerance: float,
) -> tuple[Floats, Floats, Floats, float, int]:
    """Fit some points in place of the `old` ones of the start, whose others stay as they are.

    Parameters
    ----------
    directions, flux, held : ndarray
        The points to fit, as for `Points`.
    origin : ndarray of int
        The point of the start that each continues, and whose light curve it keeps; -1 for none.
    step : ndarray, shape (parameters, 1)
        The first step if it is known, as when the points are the old ones; else zeros.
    stride : float
        The furthest that one step may move a point, rad.
    tolerance : float
        The fit ends when a step gains less chi-squared than this.

    Returns
    -------
    directions, flux : ndarray
        As fitted.
    pull : ndarray
        The vector u of the parts. Their best step solves ``U step = u``.
    change : float
        Of chi-squared, from the start.
    steps : int
        The number of times that the equations were formed.
    """
    # This holds the residuals of the latest trial, but only in the rows that see its points.
    residuals = np.empty(len(start.residuals))
    best = 0.0 if _squared_length(step) > 0 else np.inf
    pull, steps, share, groups = start.pull, 0, 0, flux.shape[1]
    while share < len(STEP_SHARES) and steps < MOST_STEPS:
        new_directions, new_flux = moved(directions, flux, step.ravel(), STEP_SHARES[share], stride)
        seen = _sightings(geometry, model.group, start, new_directions, new_flux, origin)
        change, new_pull = _chi_squared_change(model, start, old, seen, residuals)
        if not change < best:
            share += 1
            continue
        gain, best, share = best - change, change, 0
        directions, flux, pull = new_directions, new_flux, new_pull
        if gain < tolerance / 2:
            break
        equations = normal_equations(model, seen, held, groups, residuals, pull, stride)
        step, steps = equations.step, steps + 1
        if equations.gain < tolerance:
            break
    return directions, flux, pull, best, steps


@subroutine
def _sightings(
    geometry: Geometry,
    group: Integers,
    start: Start,
    directions: Floats,
    flux: Floats,
    origin: Integers,
) -> Sightings:
    """Return the rows that see some points. A point keeps its course in time, and its `gain`."""
    (looks, profiles, weight), axes, was = geometry, tangents_of(directions), start.seen
    per_flux, rows, starts = transmissions(
        looks, profiles, directions, axes[0], axes[1], boolean(True)
    )
    own, by_flux = np.empty(len(rows)), np.empty(len(rows))
    for i in range(len(directions)):
        varies = origin[i] >= 0 and start.varies[origin[i]]
        twin, end = (was.starts[origin[i]], was.starts[origin[i] + 1]) if varies else (0, 0)
        for entry in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            row = np.uint32(rows[entry])
            for k in range(3):
                per_flux[k, entry] *= weight[row]
            own[entry], by_flux[entry] = flux[i, np.uint32(group[row])], per_flux[0, entry]
            while twin < end and was.rows[twin] < row:
                twin += 1
            if twin < end and was.rows[twin] == row and was.per_flux[0, twin] != 0:
                for k in range(3):
                    per_flux[k, entry] *= start.gain[twin]
                follows = was.by_flux[twin] / was.per_flux[0, twin]
                rise = own[entry] - start.flux[origin[i], group[row]]
                own[entry], by_flux[entry] = (
                    was.flux[twin] + follows * rise,
                    follows * per_flux[0, entry],
                )
    return Sightings(starts, rows, own, by_flux, per_flux)


@subroutine
def _chi_squared_change(
    model: Linearization, start: Start, old: Integers, seen: Sightings, residuals: Floats
) -> tuple[float, Floats]:
    """Return the change of the module's equation, and u; set the `residuals` of the rows seen."""
    was, (starts, columns, values, _), original = start.seen, model.jacobian, start.residuals
    count = len(seen.rows)
    for i in old:
        count += was.starts[i + 1] - was.starts[i]
    rows, added, count = np.empty(count, np.uint32), np.empty(count), 0
    for i in old:
        for entry in range(np.uint64(was.starts[i]), np.uint64(was.starts[i + 1])):
            rows[count], added[count] = was.rows[entry], -was.flux[entry] * was.per_flux[0, entry]
            count += 1
    for entry in range(len(seen.rows)):
        rows[count], added[count] = seen.rows[entry], seen.flux[entry] * seen.per_flux[0, entry]
        count += 1
    is_new = np.empty(len(residuals), np.bool_)
    for row in rows:
        residuals[row], is_new[row] = original[row], True
    for entry in range(count):
        residuals[rows[entry]] -= added[entry]

    change, pull = 0.0, _zeros(len(start.pull), 1)
    for row in rows:
        if is_new[row]:
            weighted, is_new[row] = model.weights[row] * (residuals[row] - original[row]), False
            change += weighted * (residuals[row] + original[row])
            for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
                pull[np.uint32(columns[entry]), 0] += weighted * values[entry]
    substitute(model.factor, pull, boolean(True))
    for i in range(len(pull)):
        change -= pull[i, 0] * (pull[i, 0] + 2 * start.pull[i, 0])
        pull[i, 0] += start.pull[i, 0]
    return change if math.isfinite(change) else np.inf, pull


@subroutine
def _zeros(rows: int, columns: int) -> Floats:
    """Return ``np.zeros``, which takes longer to compile than this does."""
    out = np.empty((rows, columns))
    for i in range(rows):
        for j in range(columns):
            out[i, j] = 0.0
    return out


@subroutine
def _squared_length(column: Floats) -> float:
    """Return the sum of the squares of a matrix of one column."""
    total = 0.0
    for i in range(len(column)):
        total += column[i, 0] ** 2
    return total
