"""Richardson-Lucy kernels on a matrix cut into panels: the columns of a few adjacent pixels.

A panel lists the rows that touch it, each with all the panel's values, so that no pixel needs an
index. An iteration takes the panels in turn. It correlates the ratios of counts to model with
one, updates its pixels, and projects them for the next iteration while the panel is still in the
first-level cache: the matrix is read from memory once, not twice.

Columns are scaled to sum to one, so a pixel holds the counts that it contributes.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from telescope_sim.arrays import Floats, Integers
from telescope_sim.compiled import kernel, subroutine

from .lanes import add_to, at, clip, fold, load, store, total, zeros

# For one trial, a vector holds the pixels of a panel. For a batch, it holds one pixel's trials.
SINGLE_WIDTH = 16
BATCH_WIDTH = 4
BATCH_TRIALS = 16
# One trial's projection keeps this many sums a row, which are added once an iteration.
PARTIAL_SUMS = SINGLE_WIDTH // 2
# Every panel has a multiple of this many entries, to keep as many sums in flight.
_UNROLL = 4
_LEAST_MODEL = np.float32(1e-30)
_CACHE_LINE = 64
# Scattered elements leave panels mostly zeros; plain sparse products are then quicker.
_LEAST_FILL = 0.15

Csr = tuple[Integers, Integers, Floats]


class Panels(NamedTuple):
    """Panel ``p`` has the entries ``starts[p]`` to ``starts[p + 1]`` of `rows` and `values`."""

    starts: Integers
    rows: Integers
    values: Floats


class Arrays(NamedTuple):
    """The state of an iteration: by pixel or by row, and in a batch then by trial."""

    image: Floats
    lower: Floats
    upper: Floats
    counts: Floats
    background: Floats
    ratio: Floats
    projection: Floats


def tile_slots(shape: tuple[int, ...], width: int) -> Integers:
    """Return each pixel's place when the image is cut into panels of `width` pixels.

    In a picture the panels are squares, which a response fills better than it does strips.
    """
    if len(shape) != 2:
        return np.arange(math.prod(shape), dtype=np.uint32)
    side, (y, x) = math.isqrt(width), np.indices(shape)
    panel = y // side * -(-shape[1] // side) + x // side
    return (panel * width + y % side * side + x % side).astype(np.uint32).ravel()


def cut_panels(
    matrix: sparse.csr_array, column_scale: Floats, slots: Integers, width: int
) -> Panels | None:
    """Return the panels of a CSR matrix times `column_scale`, or None if they are too empty."""
    csr = (
        matrix.indptr.astype(np.uint64),
        np.require(matrix.indices, np.int32, ["C", "A", "W"]),
        np.require(matrix.data, float, ["C", "A", "W"]),
    )
    panel, lane = np.divmod(slots, np.uint32(width))
    sizes = np.zeros(panel.max() + 1, np.int64)
    _count(csr, panel, np.full(len(sizes), -1), sizes)
    starts = np.append(0, np.cumsum(sizes + -sizes % _UNROLL))
    if sizes.sum() * width * _LEAST_FILL > matrix.nnz:
        return None
    panels = Panels(starts, np.zeros(starts[-1], np.uint32), aligned_zeros(starts[-1], width))
    _fill(csr, column_scale, panel, lane, np.full(len(sizes), -1), starts - 1, panels)
    return panels


def aligned_zeros(rows: int, columns: int) -> Floats:
    """Return single-precision zeros in which no vector straddles two cache lines."""
    memory = np.zeros(rows * columns + _CACHE_LINE, np.float32)
    skip = -memory.ctypes.data % _CACHE_LINE // memory.itemsize
    return memory[skip : skip + rows * columns].reshape(rows, columns)


@kernel
def _count(csr: Csr, panel: Integers, last_row: Integers, sizes: Integers) -> None:
    indptr, indices, _ = csr
    for row in range(len(indptr) - 1):
        for element in range(indptr[row], indptr[row + 1]):
            tile = at(panel, indices[element])
            if last_row[tile] != row:
                last_row[tile] = row
                sizes[tile] += 1


@kernel
def _fill(
    csr: Csr,
    column_scale: Floats,
    panel: Integers,
    lane: Integers,
    last_row: Integers,
    last_entry: Integers,
    panels: Panels,
) -> None:
    (indptr, indices, data), (_, rows, values) = csr, panels
    for row in range(len(indptr) - 1):
        for element in range(indptr[row], indptr[row + 1]):
            pixel = np.uint32(indices[element])
            tile, value = panel[pixel], data[element] * column_scale[pixel]
            if last_row[tile] != row:
                last_row[tile] = row
                last_entry[tile] += 1
                rows[last_entry[tile]] = row
            # Products of tiny values would be subnormal, which many processors handle slowly.
            values[np.uint64(last_entry[tile]), lane[pixel]] = value if value > 1e-18 else 0


@kernel
def iterate_single(panels: Panels, arrays: Arrays, steps: int) -> None:
    """Apply equations 14 and 13 `steps` times to one trial, after a pass that only projects."""
    starts, rows, values = panels
    image, lower, upper, counts, background, ratio, projection = arrays
    for step in range(steps + 1):
        for row in range(len(counts)):
            model = background[row] + total(load(projection, row, PARTIAL_SUMS))
            store(projection, row, zeros(PARTIAL_SUMS))
            ratio[row] = counts[row] / max(model, _LEAST_MODEL)
        for panel in range(len(starts) - 1):
            first, end = starts[panel], starts[panel + 1]
            pixels = load(image, panel, SINGLE_WIDTH)
            if step:
                a = b = c = d = zeros(SINGLE_WIDTH)
                for entry in range(first, end, _UNROLL):
                    a += load(values, entry, SINGLE_WIDTH) * at(ratio, at(rows, entry))
                    b += load(values, entry + 1, SINGLE_WIDTH) * at(ratio, at(rows, entry + 1))
                    c += load(values, entry + 2, SINGLE_WIDTH) * at(ratio, at(rows, entry + 2))
                    d += load(values, entry + 3, SINGLE_WIDTH) * at(ratio, at(rows, entry + 3))
                low, high = load(lower, panel, SINGLE_WIDTH), load(upper, panel, SINGLE_WIDTH)
                pixels = clip(pixels * (a + b + c + d), low, high)
                store(image, panel, pixels)
            for block in range(first, end, _UNROLL):
                for entry, row in enumerate(_four(rows, block), block):
                    share = fold(load(values, entry, SINGLE_WIDTH) * pixels)
                    add_to(projection, row, share)


@kernel
def iterate_batch(panels: Panels, arrays: Arrays, steps: int) -> None:
    """Do as `iterate_single` for `BATCH_TRIALS` trials, with a panel's pixels in registers."""
    starts, rows, values = panels
    image, lower, upper, counts, background, ratio, projection = arrays
    for step in range(steps + 1):
        for cell in range(len(counts)):
            ratio[cell] = counts[cell] / max(background[cell] + projection[cell], _LEAST_MODEL)
            projection[cell] = 0
        for panel in range(len(starts) - 1):
            first, end, pixel = starts[panel], starts[panel + 1], panel * BATCH_WIDTH
            if step:
                a = b = c = d = zeros(BATCH_TRIALS)
                for entry in range(first, end):
                    ratios, place = load(ratio, at(rows, entry), BATCH_TRIALS), entry * BATCH_WIDTH
                    a += ratios * at(values, place)
                    b += ratios * at(values, place + 1)
                    c += ratios * at(values, place + 2)
                    d += ratios * at(values, place + 3)
                for index, factor in enumerate((a, b, c, d), pixel):
                    low, high = load(lower, index, BATCH_TRIALS), load(upper, index, BATCH_TRIALS)
                    store(image, index, clip(load(image, index, BATCH_TRIALS) * factor, low, high))
            a, b = load(image, pixel, BATCH_TRIALS), load(image, pixel + 1, BATCH_TRIALS)
            c, d = load(image, pixel + 2, BATCH_TRIALS), load(image, pixel + 3, BATCH_TRIALS)
            for block in range(first, end, _UNROLL):
                for entry, row in enumerate(_four(rows, block), block):
                    model, place = load(projection, row, BATCH_TRIALS), entry * BATCH_WIDTH
                    model += a * at(values, place)
                    model += b * at(values, place + 1)
                    model += c * at(values, place + 2)
                    model += d * at(values, place + 3)
                    store(projection, row, model)


@subroutine
def _four(rows: Integers, first: int) -> tuple[int, int, int, int]:
    """Read four row numbers ahead: a processor may hold back loads behind an unplaced store."""
    return at(rows, first), at(rows, first + 1), at(rows, first + 2), at(rows, first + 3)
