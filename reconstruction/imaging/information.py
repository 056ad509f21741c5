"""How well a further source could be measured at each pixel, when other things are fitted too."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from reconstruction.imaging.likelihood.kernels import Rows
from reconstruction.solvers.lanes import gather, load, store, widen, zeros
from telescope_sim.arrays import Floats
from telescope_sim.compiled import kernel
from telescope_sim.modulation.block_kernels import Blocks
from telescope_sim.modulation.matrix import ModulationMatrix
from telescope_sim.modulation.tiles import TILE

# Below this share of the plain information, what is left is rounding error.
_LEAST_SHARE = 1e-6


def marginal_information(
    matrix: ModulationMatrix,
    row_weights: Floats,
    design: sparse.sparray,
    covariance: Floats,
) -> Floats:
    """Return the Fisher information on the flux of a new source at each pixel.

    For a pixel's column p it is p'Wp - (J'Wp)' C (J'Wp).

    Parameters
    ----------
    matrix : ModulationMatrix, shape (rows, pixels)
    row_weights : ndarray, shape (rows,)
        W, one over the variance of each row.
    design : sparse array, shape (rows, K)
        J, the derivatives of the expected counts by the other parameters.
    covariance : ndarray, shape (K, K)
        C, the covariance of those parameters without the new source.

    Returns
    -------
    ndarray, shape (pixels,)
        In (cm2 s)**2; 0 where nothing can be measured.
    """
    packed = Rows.of(sparse.csr_array(design, dtype=float))
    exposure, weights = np.array(matrix.weight, float), np.array(row_weights, float)
    covariance = np.array(covariance, float, order="C")
    return project(matrix, exposure, weights, np.zeros(len(weights)), packed, covariance).marginal


class Projection(NamedTuple):
    """Sums over the rows for each pixel, whose column is p."""

    score: Floats  #: p'Wr
    plain: Floats  #: p'Wp
    marginal: Floats  #: as from `marginal_information`


def project(
    matrix: ModulationMatrix,
    exposure: Floats,
    weights: Floats,
    residuals: Floats,
    design: Rows,
    covariance: Floats,
) -> Projection:
    """Return all three sums from one pass over `matrix`, with `exposure` as its row weights."""
    out = np.zeros((3, matrix.shape[1]))
    matrix.for_each(
        lambda blocks: _project(blocks, exposure, weights, residuals, design, covariance, out)
    )
    return Projection(*out)


@kernel
def _project(
    blocks: Blocks,
    exposure: Floats,
    weights: Floats,
    residuals: Floats,
    design: Rows,
    covariance: Floats,
    out: Floats,
) -> None:
    """Fill `out` with the `Projection` of some tiles, the pixels of each side by side.

    A tile is seen by few rows, which touch few parameters; only those enter its sums.
    """
    starts, columns, values = design
    place, touched = np.full(len(covariance), -1), np.empty(len(covariance), np.int64)
    overlaps, sums = np.empty(len(covariance) * TILE), np.empty(3 * TILE)
    for tile in range(len(blocks.pixels)):
        first, count, used = blocks.starts[tile], blocks.starts[tile + 1] - blocks.starts[tile], 0
        score = plain = nothing = widen(zeros(TILE))
        for j in range(count):
            row = np.uint32(blocks.rows[first + j])
            weight = weights[row] * exposure[row]
            if weight == 0:
                continue
            column = widen(gather(blocks.values, TILE * first + j, count, TILE))
            score += column * (weight * residuals[row])
            plain += column * column * (weight * exposure[row])
            for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
                parameter = np.uint32(columns[entry])
                if place[parameter] < 0:
                    place[parameter], touched[used] = used, parameter
                    store(overlaps, used, nothing)
                    used += 1
                overlap = load(overlaps, place[parameter], TILE)
                store(overlaps, place[parameter], overlap + column * (weight * values[entry]))
        marginal = plain
        for a in range(used):
            place[touched[a]] = -1
            own = load(overlaps, a, TILE)
            inner = own * (covariance[touched[a], touched[a]] / 2)
            for b in range(a):
                inner += load(overlaps, b, TILE) * covariance[touched[a], touched[b]]
            marginal += inner * own * -2.0
        store(sums, 0, score)
        store(sums, 1, plain)
        store(sums, 2, marginal)
        for lane in range(TILE):
            pixel = blocks.pixels[tile, lane]
            if pixel >= 0:
                out[0, pixel], out[1, pixel] = sums[lane], sums[TILE + lane]
                left = sums[2 * TILE + lane]
                out[2, pixel] = left if left > _LEAST_SHARE * out[1, pixel] else 0.0
