"""How well a further source could be measured at each pixel, when other things are fitted too."""

import numpy as np
from scipy import sparse

from reconstruction.imaging.likelihood.kernels import Rows
from telescope_sim.arrays import Floats
from telescope_sim.compiled import kernel
from telescope_sim.modulation.block_kernels import Blocks, rows_of
from telescope_sim.modulation.matrix import ModulationMatrix

# Below this share of the plain information, what is left is rounding error.
_LEAST_SHARE = 1e-6


def marginal_information(
    matrix: ModulationMatrix,
    row_weights: Floats,
    design: sparse.sparray | Rows,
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
    return plain_and_marginal_information(matrix, row_weights, design, covariance)[1]


def plain_and_marginal_information(
    matrix: ModulationMatrix,
    row_weights: Floats,
    design: sparse.sparray | Rows,
    covariance: Floats,
) -> tuple[Floats, Floats]:
    """Return the information with all else known, and `marginal_information`."""
    if not isinstance(design, Rows):
        rows = sparse.csr_array(design, dtype=float)
        design = Rows(rows.indptr.astype(np.int32), rows.indices.astype(np.int32), rows.data)
    exposure, weights = np.array(matrix.weight, float), np.array(row_weights, float)
    covariance, both = np.array(covariance, float, order="C"), np.zeros((2, matrix.shape[1]))
    matrix.for_each(lambda blocks: _project(blocks, exposure, weights, design, covariance, both))
    plain, marginal = both[0], both[0] - both[1]
    return plain, np.where(marginal > _LEAST_SHARE * plain, marginal, 0.0)


@kernel
def _project(
    blocks: Blocks, exposure: Floats, weights: Floats, design: Rows, covariance: Floats, out: Floats
) -> None:
    """Set ``out[0]`` to p'Wp and ``out[1]`` to the part of it that the design explains.

    A tile is seen by few rows, which touch few parameters; only those enter its sums.
    """
    starts, columns, values = design
    lanes, size = blocks.pixels.shape[1], len(covariance)
    place, touched = np.full(size, -1), np.empty(size, np.int64)
    overlaps, column, inner = np.empty((size, lanes)), np.empty(lanes), np.empty(lanes)
    plain, explained = np.empty(lanes), np.empty(lanes)
    for tile in range(len(blocks.pixels)):
        rows, used = rows_of(blocks, tile), 0
        block = blocks.values[lanes * blocks.starts[tile] :]
        plain[:], explained[:] = 0.0, 0.0
        for j in range(len(rows)):
            row = np.uint32(rows[j])
            weight, scale = weights[row], exposure[row]
            if weight * scale == 0:
                continue
            for lane in range(lanes):
                column[lane] = block[np.uint64(lane * len(rows) + j)] * scale
            for lane in range(lanes):
                plain[lane] += weight * column[lane] * column[lane]
            for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
                parameter = np.uint32(columns[entry])
                if place[parameter] < 0:
                    place[parameter], touched[used] = used, parameter
                    overlaps[used, :] = 0.0
                    used += 1
                local, factor = np.uint64(place[parameter]), weight * values[entry]
                for lane in range(lanes):
                    overlaps[local, lane] += factor * column[lane]
        for a in range(used):
            place[touched[a]] = -1
            inner[:] = 0.0
            for b in range(a + 1):
                factor = covariance[touched[a], touched[b]] * (1 if a == b else 2)
                for lane in range(lanes):
                    inner[lane] += factor * overlaps[b, lane]
            for lane in range(lanes):
                explained[lane] += inner[lane] * overlaps[a, lane]
        for lane in range(lanes):
            if blocks.pixels[tile, lane] >= 0:
                out[0, blocks.pixels[tile, lane]] = plain[lane]
                out[1, blocks.pixels[tile, lane]] = explained[lane]
