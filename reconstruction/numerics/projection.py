"""How well a further source could be measured at each pixel, when other things are fitted too."""

from typing import NamedTuple, Protocol

import numpy as np

from reconstruction.numerics.information import Restricted
from reconstruction.numerics.lanes import add_to, gather, store, widen, zeros
from reconstruction.numerics.sparse import Rows
from telescope_sim.arrays import Booleans, Floats, Integers
from telescope_sim.compiled import kernel
from telescope_sim.modulation.block_kernels import Blocks
from telescope_sim.modulation.matrix import ModulationMatrix
from telescope_sim.modulation.tiles import TILE

#: Sensitivity is the flux of this many sigma.
SENSITIVITY_SIGMA = 5.0
# Below this share of the plain information, what is left is rounding error.
_LEAST_SHARE = 1e-6


class Projection(NamedTuple):
    """Sums over the rows for each pixel, whose column is p. Information is in (cm2 s)**2."""

    score: Floats  #: p'Wr, for the residuals r
    plain: Floats  #: p'Wp, the information on the flux if all else is known
    marginal: Floats  #: p'Wp - (J'Wp)' inverse(H) (J'Wp), if all else is fitted; 0 if none is left


class Fitted(Protocol):
    """The parameters that are fitted: an `Information`, or a linearised model."""

    @property
    def jacobian(self) -> Rows: ...
    @property
    def weights(self) -> Floats: ...
    def restricted(self, touched: Booleans) -> Restricted: ...


def project(
    matrix: ModulationMatrix,
    fitted: Fitted,
    residuals: Floats | None = None,
    rows: Integers | None = None,
) -> Projection:
    """Return all three sums from one pass over `matrix`. J, W and H are those of what is `fitted`.

    If the matrix has only some of the rows of J and of the `residuals`, `rows` says which.
    """
    out, jacobian, weights = np.zeros((3, matrix.shape[1] + 1)), fitted.jacobian, fitted.weights
    rows = np.arange(matrix.shape[0]) if rows is None else rows
    residuals = np.zeros(len(weights)) if residuals is None else residuals
    arrays = rows, np.array(matrix.weight, float), weights, residuals, jacobian

    def add(blocks: Blocks) -> None:
        inverse = fitted.restricted(jacobian.columns_in(rows[blocks.rows]))
        places, count = np.empty(jacobian.width, np.uint32), len(inverse.parameters)
        places[inverse.parameters] = np.arange(count)
        sums, overlaps = np.zeros((2, blocks.pixels.size)), np.zeros((count, blocks.pixels.size))
        _sum(blocks, *arrays, places, sums, overlaps)
        left = sums[1] - inverse.variances(overlaps)
        out[:, blocks.pixels.ravel()] = *sums, np.where(left > _LEAST_SHARE * sums[1], left, 0)

    matrix.for_each(add)
    return Projection(*out[:, :-1])


def sensitivity(marginal: Floats, exposure: Floats) -> Floats:
    """Return the flux of `SENSITIVITY_SIGMA` at each place, photons/cm2/s; infinite if unseen.

    It is that many times the least error of the flux of one spectrum, at a known position.
    `marginal` is the `Projection.marginal` of a unit of that flux, and `exposure` its counts.
    """
    with np.errstate(divide="ignore"):
        # However low the background, five sigma takes 25 photons.
        return np.maximum(SENSITIVITY_SIGMA / np.sqrt(marginal), SENSITIVITY_SIGMA**2 / exposure)


@kernel
def _sum(
    blocks: Blocks,
    rows: Integers,
    exposure: Floats,
    weights: Floats,
    residuals: Floats,
    jacobian: Rows,
    places: Integers,
    sums: Floats,
    overlaps: Floats,
) -> None:
    """Fill `sums` with p'Wr and p'Wp, and `overlaps` with J'Wp, a tile's pixels at a time."""
    tiles, (starts, columns, values, _) = len(blocks.pixels), jacobian
    for tile in range(tiles):
        first, count = blocks.starts[tile], blocks.starts[tile + 1] - blocks.starts[tile]
        score = plain = widen(zeros(TILE))
        for j in range(count):
            own = np.uint32(blocks.rows[first + j])
            row = np.uint32(rows[own])
            weight = weights[row] * exposure[own]
            if weight == 0:
                continue
            column = widen(gather(blocks.values, TILE * first + j, count, TILE))
            score += column * (weight * residuals[row])
            plain += column * column * (weight * exposure[own])
            for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
                place = places[np.uint32(columns[entry])] * tiles + tile
                overlap = column * (weight * values[entry])
                add_to(overlaps, place, overlap)
        store(sums, tile, score)
        store(sums, tiles + tile, plain)
