"""The modulation matrix of Li & Wu's equation 3, as a linear operator."""

import copy
import operator
from collections.abc import Callable, Iterator
from functools import reduce
from typing import Protocol, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csc_array, csr_array, get_index_dtype
from scipy.sparse.linalg import LinearOperator

from telescope_sim.arrays import Booleans, Floats, Integers
from telescope_sim.compiled import in_threads
from telescope_sim.modulation import block_kernels
from telescope_sim.modulation.block_kernels import Blocks
from telescope_sim.modulation.looks import Looks
from telescope_sim.modulation.point_kernels import rows_in_view
from telescope_sim.modulation.tiles import TILE, Tiles
from telescope_sim.modulation.transmission import Profiles

Value = TypeVar("Value")

#: Bytes that a matrix may store unless told otherwise.
DEFAULT_MEMORY = 1_000_000_000
_ENTRY_BYTES = 4 * TILE + 4
# A slab is built and used in one go, so it should fit in the processor's cache.
_SLAB_BYTES = 2_000_000
# Slabs that are kept are larger. The system then maps them in large pages, ten times as quickly.
_STORED_SLAB_BYTES = 64_000_000
# Each piece costs a task some passes over all rows and pixels, which smaller ones would not repay.
_PIECE_BYTES = 200_000_000
# Nanoseconds of work for each byte of the matrix.
_BUILD_IDEAL, _BUILD_GENERAL, _APPLY = 0.6, 3.0, 0.05


class Responding(Protocol):
    """What the matrix takes from a `Response`, which itself projects through the matrix."""

    @property
    def looks(self) -> Looks: ...
    @property
    def profiles(self) -> Profiles: ...
    @property
    def weight(self) -> Floats: ...
    def with_weight(self, weight: Floats) -> "Responding": ...
    def columns(self, directions: ArrayLike) -> csc_array: ...
    def __len__(self) -> int: ...


class Tiled(Protocol):
    """What the matrix takes from a `Grid`."""

    @property
    def tiles(self) -> Tiles: ...


class ModulationMatrix(LinearOperator):
    """Counts in each row per photon/cm2/s in each pixel: a SciPy ``LinearOperator``.

    Get one from `Observation.matrix`. Pixels are in C order and count as points at their centres.
    Transmissions are computed in double precision and kept in single; sums are in double.

    Parameters
    ----------
    response : Response
    grid : Grid
    memory : float, optional
        Bytes that the matrix may take, 1 GB by default. A larger one is computed anew, piece by
        piece, whenever it is applied; the results are the same.
    """

    def __init__(
        self,
        response: Responding,
        grid: Tiled | Tiles,
        *,
        memory: float | None = None,
    ) -> None:
        tiles = grid if isinstance(grid, Tiles) else grid.tiles
        super().__init__(np.dtype(float), (len(response), len(tiles.directions)))
        self._response, self._tiles = response, tiles
        used = np.flatnonzero(tiles.pixels.max(axis=1) >= 0)
        size = self._estimated_entries(used) * _ENTRY_BYTES
        self._work = size * (_BUILD_IDEAL if self._is_ideal else _BUILD_GENERAL)
        fits = size <= (DEFAULT_MEMORY if memory is None else memory)
        # Slabs come in pairs, so that two threads share them evenly.
        pairs = round(size / (2 * _SLAB_BYTES))
        if fits:
            pairs = min(pairs, 1 + round(size / (2 * _STORED_SLAB_BYTES)))
        self._slabs = _slabs_of(used, max(2 * pairs, 1))
        self._blocks: list[Blocks] = []
        self._size = size
        if fits:
            self._store()

    @property
    def stored(self) -> bool:
        """Whether the entries are kept, or computed anew for each product."""
        return bool(self._blocks)

    @property
    def nbytes(self) -> int:
        """The memory that the stored entries take."""
        return sum(array.nbytes for blocks in self._blocks for array in blocks)

    @property
    def weight(self) -> Floats:
        """Effective area times live time of each row, cm2 s. It multiplies the transmissions.

        :meta private:
        """
        return self._response.weight

    def with_weight(self, weight: Floats) -> "ModulationMatrix":
        """Return the matrix with other row weights, sharing the stored transmissions.

        :meta private:
        """
        other = copy.copy(self)
        other._response = self._response.with_weight(weight)
        return other

    def squared_norms(self, row_weights: ArrayLike) -> Floats:
        """Return the sum over rows of `row_weights` times the squared entries, for each pixel.

        :meta private:
        """
        return self._sum_rows((self.weight**2 * np.asarray(row_weights))[None], squared=True)[0]

    def columns(self, pixels: ArrayLike) -> csc_array:
        """Return the columns of some pixels."""
        pixels = np.asarray(pixels, int)
        if not self.stored:
            return self._response.columns(self._tiles.directions[pixels])
        slab, place, lengths = self._places[:, pixels]
        starts, weight = np.append(0, np.cumsum(lengths)), np.asarray(self.weight, float).copy()
        rows, values = np.empty(starts[-1], np.int32), np.empty(starts[-1])
        for each in np.unique(slab[lengths > 0]).tolist():
            own = np.flatnonzero((slab == each) & (lengths > 0))
            block_kernels.copy_columns(
                self._blocks[each], place[own], weight, starts[own], rows, values
            )
        index = get_index_dtype(maxval=len(rows))
        return csc_array((values, rows, starts.astype(index)), shape=(self.shape[0], len(pixels)))

    @property
    def _places(self) -> Integers:
        """For each pixel its slab, its place within that slab, and its number of entries."""
        if not self._index:
            index = np.zeros((3, self.shape[1] + 1), np.int64)
            for slab, blocks in enumerate(self._blocks):
                pixels = blocks.pixels.ravel()
                index[0, pixels], index[1, pixels] = slab, np.arange(len(pixels))
                block_kernels.count_entries(blocks, index[2])
            self._index.append(index[:, :-1])
        return self._index[0]

    def to_sparse(self) -> csr_array:
        """Return the whole matrix as a SciPy sparse array."""
        every = np.arange(self.shape[1])
        matrix = reduce(operator.add, (each.columns(every) for each in self.pieces())).tocsr()
        matrix.eliminate_zeros()
        return matrix

    def pieces(self) -> Iterator["ModulationMatrix"]:
        """Yield stored matrices that add up to this one, each with some of its columns.

        Many products with each in turn compute an entry only once, in about 200 MB.

        :meta private:
        """
        if self.stored:
            yield self
            return
        count = min(int(self._size / _PIECE_BYTES) + 1, len(self._slabs))
        for first in range(count):
            piece = copy.copy(self)
            # Slabs from all over the sky make pieces of like size, however uneven the exposure.
            piece._slabs, piece._size = self._slabs[first::count], self._size / count
            piece._store()
            yield piece

    def in_pieces(self, task: Callable[["ModulationMatrix"], Floats]) -> Floats:
        """Return ``task(self)``, shape (..., pixels), from its results for the `pieces`.

        What `task` gives for a pixel must depend on that pixel's column alone.

        :meta private:
        """
        pieces = self.pieces()
        result = np.array(task(next(pieces)))
        for piece in pieces:
            pixels = self._tiles.pixels[np.concatenate(piece._slabs)]
            result[..., pixels[pixels >= 0]] = task(piece)[..., pixels[pixels >= 0]]
        return result

    def _store(self) -> None:
        self._index: list[Integers] = []  # It is made once, and shared by `with_weight`.
        self._blocks = [blocks for part in self._visit(list) for blocks in part]
        self._work = self._size * _APPLY

    def _visit(
        self, task: Callable[[Iterator[Blocks]], Value], tiles: Booleans | None = None
    ) -> list[Value]:
        """Share the blocks among threads, and return ``task(share)`` of each.

        `tiles` marks those that matter; the others may be left out.
        """

        def share(part: int, parts: int) -> Iterator[Blocks]:
            if self.stored:
                return iter(self._blocks[part::parts])
            slabs = self._slabs[part::parts]
            return (self._build(slab if tiles is None else slab[tiles[slab]]) for slab in slabs)

        work = self._work if len(self._slabs) > 1 else 0
        return in_threads(lambda part, parts: task(share(part, parts)), work)

    def for_each(self, task: Callable[[Blocks], None], tiles: Booleans | None = None) -> None:
        """Call `task` on all blocks, in threads. It may write to the blocks' own pixels.

        `tiles` marks those that matter; the others may be left out.

        :meta private:
        """
        self._visit(lambda share: list(map(task, share)), tiles)

    def _matvec(self, image: Floats) -> Floats:
        return self._matmat(np.reshape(image, (-1, 1)))

    def _rmatvec(self, data: Floats) -> Floats:
        return self._rmatmat(np.reshape(data, (-1, 1)))

    def _matmat(self, images: Floats) -> Floats:
        """Each slab serves all the images while it is in the cache."""
        images = np.array(images.T, float, order="C")

        def forward(share: Iterator[Blocks]) -> Floats:
            out = np.zeros((len(images), self.shape[0]))
            for blocks in share:
                for image, counts in zip(images, out, strict=True):
                    block_kernels.add_forward(blocks, image, counts)
            return out

        lit = None
        if not self.stored:
            lit = np.append(images.any(axis=0), False)[self._tiles.pixels].max(axis=1)
        return (self.weight * reduce(np.add, self._visit(forward, lit))).T

    def _rmatmat(self, data: Floats) -> Floats:
        return self._sum_rows(np.multiply(self.weight, data.T, order="C"), squared=False).T

    def _sum_rows(self, data: Floats, *, squared: bool) -> Floats:
        out = np.zeros((len(data), self.shape[1]))

        def adjoint(blocks: Blocks) -> None:
            for values, image in zip(data, out, strict=True):
                block_kernels.set_adjoint(blocks, values, squared, image)

        self.for_each(adjoint)
        return out

    @property
    def _is_ideal(self) -> bool:
        looks, profiles = self._response.looks, self._response.profiles
        return not (
            profiles.nodes.any() or looks.axes.size > looks.middle.size or looks.motion.size
        )

    def _build(self, chosen: Integers) -> Blocks:
        looks, directions = self._response.looks, self._tiles.directions
        profiles = self._response.profiles
        starts, rows = block_kernels.find_rows(looks, self._tiles, chosen)
        values = np.empty(TILE * len(rows), np.float32)
        blocks = Blocks(self._tiles.pixels[chosen], starts, rows.copy(), values)
        if self._is_ideal:
            block_kernels.fill_ideal(looks, directions, blocks)
        elif profiles.nodes.all() and looks.axes.size == looks.middle.size:
            block_kernels.fill_tabulated(looks, profiles, directions, blocks)
        else:
            block_kernels.fill_general(looks, profiles, directions, blocks)
        if len(looks.earth):
            block_kernels.hide(looks.earth, directions, self._tiles.cones[chosen], blocks)
        return blocks

    def _estimated_entries(self, used: Integers) -> float:
        """Estimate the number of (tile, row) pairs from a sample of the tiles."""
        # An odd step meets every place within a patch.
        sample, cones = used[:: min(len(used) // 12 | 1, 51)].tolist(), self._tiles.cones
        looks, rows = self._response.looks, np.empty(self.shape[0], np.int32)
        entries = sum(rows_in_view(looks, cones, tile, cones[tile, 3], rows) for tile in sample)
        return entries * len(used) / max(len(sample), 1)


def _slabs_of(tiles: Integers, count: int) -> list[Integers]:
    """Cut tiles into about `count` runs, and between patches if the runs are so long.

    The rows near a patch are sought once for each slab that has a part of it.
    """
    count = min(count, len(tiles))
    unit = min(2 ** round(np.log2(len(tiles) / count)), TILE) if count else 1
    cuts = np.searchsorted(tiles, tiles[np.arange(count) * len(tiles) // count] // unit * unit)
    return np.split(tiles, np.unique(cuts)[1:])
