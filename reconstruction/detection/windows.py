"""When an event may have happened: the blind search in place and time, and the cheap hints."""

from collections.abc import Iterator

import numpy as np
from numba import boolean, int64

from reconstruction import constants
from reconstruction.detection.flicker import Rise
from reconstruction.model.curves import Series
from reconstruction.model.events import Window
from reconstruction.model.fit import Fit
from reconstruction.model.segments import strongest_box, strongest_of_many
from reconstruction.numerics.lanes import add_to, gather, store, widen, zeros
from reconstruction.numerics.sparse import sums_by
from telescope_sim.arrays import Floats, Integers
from telescope_sim.compiled import kernel
from telescope_sim.modulation.block_kernels import Blocks, rows_of
from telescope_sim.modulation.matrix import ModulationMatrix
from telescope_sim.modulation.tiles import TILE
from telescope_sim.observation.intervals import LONG_GAP

_COARSE, _FINE = constants.BOX_STEPS
_TINY = 1e-300


def blind_windows(
    matrix: ModulationMatrix, fit: Fit, least: float
) -> Iterator[tuple[float, Window]]:
    """Yield the chi2 and the window of the strongest rise of the residuals in each tile of places.

    The strongest come first, and none has under the `least` chi2.
    """
    data, found = fit.data, []
    pulls = data.weight * fit.weights * fit.residuals
    # With a third of the excess in its variance, a chi2 is a little under the Poisson deviance.
    skew = 1 + (data.variance is None) * fit.residuals / (3 * fit.variance)
    arrays = data.layout.slot, len(data.layout.times), pulls, data.weight**2 * fit.weights * skew
    matrix.for_each(lambda blocks: found.append(_best_boxes(blocks, *arrays, float(least))))
    boxes = np.vstack(found)
    for ratio, start, stop in sorted(boxes[boxes[:, 0] > least].tolist(), reverse=True):
        yield ratio, Window(int(start), int(stop))


def misfit_window(fit: Fit) -> Window | None:
    """Return the stretch of time whose excess counts are most of a fit's misfit, if any."""
    slot, least = fit.data.layout.slot, fit.misfit / 2
    squares = sums_by(slot, (fit.weights * fit.residuals**2 - 1) * (fit.residuals > 0))
    _, start, stop = strongest_box(squares, np.ones(len(squares)), _FINE, True)
    return Window(start, stop) if squares[start:stop].sum() > least else None


def flare_windows(fit: Fit, flares: Floats) -> Iterator[tuple[float, Window]]:
    """Yield the chi2 and the window of each rise of some fitted counts."""
    strength = sums_by(fit.data.layout.slot, fit.weights * flares.clip(0) ** 2)
    # A flare lasts while it is above half the noise of a slot.
    edges = np.flatnonzero(np.diff(strength > 0.5**2, prepend=False, append=False))
    for start, stop in edges.reshape(-1, 2).tolist():
        yield strength[start:stop].sum(), Window(start, stop)


def brightest_window(series: Series) -> Window:
    """Return the stretch of a series that stands highest above the rest, with its tails."""
    _, start, stop = strongest_box(series.weights * series.values, series.weights, _FINE, True)
    above = series.centered()
    wider, window = _with_tails(above, *_trimmed(above, start, stop)), None
    # A tail may be below the mean, which the rise itself has lifted.
    while wider != window:
        above = series._replace(values=series.values - Rise(series, window := wider).usual)
        wider = _with_tails(above, *np.searchsorted(series.slots, window))
    return wider


def whole_window(series: Series, near: Window) -> Window:
    """Return the strongest stretch above zero that is near a window, with its tails."""
    first, last = np.searchsorted(series.slots, near.widened())
    sums, weights = (series.weights * series.values)[first:last], series.weights[first:last]
    _, start, stop = strongest_box(sums, weights, _FINE, False)
    return _with_tails(series, *_trimmed(series, first + start, first + stop))


def _trimmed(series: Series, start: int, stop: int) -> tuple[int, int]:
    """Return the likeliest part of a stretch, if each end pays for the unobserved time within.

    So an event reaches across the days between two scans only if both show it.
    """
    times, step = series.layout.times[series.slots], series.layout.step
    sums, weights = (np.append(0, np.cumsum(series.weights * each)) for each in (series.values, 1))

    def likeliest(starts: Integers, stops: Integers) -> tuple[int, int]:
        ratios = (sums[stops] - sums[starts]).clip(0) ** 2 / (
            weights[stops] - weights[starts] + _TINY
        )
        observed = step * (series.slots[stops - 1] - series.slots[starts] + 1)
        best = np.argmax(ratios - 4 * np.log((times[stops - 1] - times[starts] + step) / observed))
        return int(starts[best]), int(stops[best])

    for _ in range(2):
        start, stop = likeliest(np.arange(start, stop), np.full(stop - start, stop))
        start, stop = likeliest(np.full(stop - start, start), np.arange(start, stop) + 1)
    return start, stop


def _with_tails(series: Series, start: int, stop: int) -> Window:
    """Widen a stretch of a series while as long a one beside it holds a further rise.

    A burst does not end because its place leaves the field of view. So a tail may lie beyond a time
    in which nothing saw the place, within the same scan, though it pays for that time.
    """
    slots, times, step = series.slots, series.layout.times[series.slots], series.layout.step
    sums = series.weights * series.values

    def further(outward: Integers) -> int:
        length = times[stop - 1] - times[start] + step
        apart = np.abs(times[outward] - times[outward[0]])
        watched = np.cumsum(series.weights[outward]) - series.weights[outward]
        is_next = (watched <= 2 * series.weights[start:stop].sum()) & (apart < LONG_GAP)
        outward = outward[(apart <= length + step) | is_next][1:]
        ratios = np.cumsum(sums[outward]).clip(0) ** 2 / np.cumsum(series.weights[outward])
        ratios -= 4 * np.log(np.maximum(apart[1 : len(outward) + 1] / (length + step), 1))
        return int(np.argmax(np.append(constants.LENGTH_PRICE, ratios)))

    while any(
        more := (further(np.arange(start, -1, -1)), further(np.arange(stop - 1, len(slots))))
    ):
        start, stop = start - more[0], stop + more[1]
    return Window(int(slots[start]), int(slots[stop - 1]) + 1)


@kernel
def _best_boxes(
    blocks: Blocks, slot: Integers, slots: int, pulls: Floats, information: Floats, least: float
) -> Floats:
    """Return for each tile the highest chi2 of any pixel and window, and that window."""
    best = np.empty((len(blocks.pixels), 3))
    place, used = np.empty(slots, np.int64), np.empty(slots + 1, np.int64)
    for each in range(slots):
        place[each] = used[each] = 0
    for tile in range(len(best)):
        first, rows, count = TILE * blocks.starts[tile], rows_of(blocks, tile), 0
        for row in rows:
            place[slot[row]] = 1
        for each in range(slots):
            if place[each]:
                used[count], place[each], count = each, count + 1, count + 1
        totals = np.empty((2, count + 1, TILE))
        for at in range(2 * (count + 1)):
            store(totals, at, widen(zeros(TILE)))
        for j, row in enumerate(rows):
            values, at = widen(gather(blocks.values, first + j, len(rows), TILE)), place[slot[row]]
            add_to(totals, at, values * pulls[row])
            at += count + 1
            add_to(totals, at, values * values * information[row])
        for row in rows:
            place[slot[row]] = 0
        # Bare constants would be types of their own, for which it would be compiled once more.
        ratio, start, stop = strongest_of_many(totals, int64(_COARSE), boolean(True), least)
        best[tile, 0], best[tile, 1], best[tile, 2] = ratio, used[start], used[stop - 1] + 1
    return best
