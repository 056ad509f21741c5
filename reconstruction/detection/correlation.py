"""The residuals of a fit correlated with a template at every place of a lattice.

A further source with the counts p would lower the deviance by ``(p'Wr)**2 / V``, where r are the
residuals, W the weights, and V is the variance of p'Wr. Fitting the model has taken some of the
noise out of r, so V is less than p'Wp, and much less beside a source. Its exact value costs the
square of the number of parameters at each place. Here it is measured instead, from simulated noise
that goes through the same linear fit as the residuals, in the same pass over the matrix.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from reconstruction.model.linearized import Linearized
from reconstruction.numerics.lanes import add_to, at, load, store, total, zeros
from telescope_sim.arrays import Floats, Index, Integers
from telescope_sim.compiled import inline, kernel
from telescope_sim.modulation.block_kernels import Blocks, most_rows
from telescope_sim.modulation.matrix import ModulationMatrix
from telescope_sim.modulation.tiles import TILE, Tiles

#: So many series are correlated at once, in the processor's vectors.
SERIES = 16
# Below this share of p'Wp, what is left of the variance is the rounding of single precision.
_LEAST_SHARE = 1e-6


class Correlation(NamedTuple):
    """What a further source would bring at each place of a lattice."""

    score: Floats  #: (places, groups), p'Wr
    plain: Floats  #: (places, groups), p'Wp: the information on its flux if all else were known
    share: Floats  #: (places,), V over p'Wp
    ratio: Floats  #: (places,), the fall of the deviance at the best place of each tile, else 0
    sure_ratio: Floats  #: the same if V is as large as it can be, which is less noisy
    refund: Floats  #: (places,), what of the ratio is refunded for the assumed spectrum
    spectrum_price: float  #: the most that can be refunded, as in `SourcePrior`

    def places_above(self, least: float) -> Integers:
        """Return the places whose ratio may be above the `least`, the surest first."""
        price, doubt = self.spectrum_price, noise_margin(self.score.shape[1])
        places = np.flatnonzero(self.ratio - price > (least - price) / doubt)
        return places[np.argsort(-self.sure_ratio[places], kind="stable")]

    def flux_at(self, places: Integers) -> Floats:
        """Return the best fluxes of a source at some of the places, (places, groups)."""
        information = self.plain[places] * self.share[places, None]
        return self.score[places] / np.where(information > 0, information, np.inf)


def noise_margin(bands: int) -> float:
    """Return the factor by which the simulated noise overstates V once in a hundred times.

    Its fifteen series give V to 36% in each band, and the bands are averaged.
    """
    return 1 + 1 / math.sqrt(bands)


def residuals_and_noise(linear: Linearized) -> Floats:
    """Return W r, and the same for simulated noise, times each row's exposure: (rows, SERIES)."""
    rows, count = len(linear.data), len(linear.weights)
    series = _signs(count.bit_length())[:count] * linear.weights[:, None] ** -0.5
    series[:, 0] = linear.residuals
    series = linear.unexplained(series)[:rows]
    series *= (linear.weights[:rows] * linear.data.weight)[:, None]
    return series.astype(np.float32)


def correlate(
    matrix: ModulationMatrix, linear: Linearized, series: Floats, spectrum_price: float = 0.0
) -> Correlation:
    """Return the correlation of the templates of `matrix` with the `residuals_and_noise`."""
    data, places = linear.data, matrix.shape[1]
    of_groups, of_places = np.zeros((2, places, data.groups)), np.zeros((4, places))
    found = Correlation._make([*of_groups, *of_places, float(spectrum_price)])
    precision = (linear.weights[: len(data)] * data.weight**2).astype(np.float32)
    arrays = series, precision, data.group, noise_margin(data.groups), data.layout.spectrum, found
    matrix.for_each(lambda blocks: _correlate(blocks, *arrays))
    return found


def correlate_at(
    directions: Floats, linear: Linearized, series: Floats, spectrum_price: float
) -> Correlation:
    """Return the same for a few scattered `directions`, with a ratio for each."""
    data, shape = linear.data, (len(directions), linear.data.groups)
    seen = data.response.with_weight(np.ones(len(data))).columns(directions).tocoo()
    places = seen.col * data.groups + data.group[seen.row], seen.row
    through = sparse.csr_array((seen.data, places), (math.prod(shape), len(data)))
    sums = (through @ series).reshape(*shape, SERIES)
    plain = (through.power(2) @ (linear.weights[: len(data)] * data.weight**2)).reshape(shape)
    scaled = sums / np.sqrt(np.where(plain > 0, plain, np.inf))[..., None]
    share = (scaled[..., 1:] ** 2).mean(axis=2).sum(axis=1) / (plain > 0).sum(axis=1).clip(1)
    share = share.clip(_LEAST_SHARE, 1)
    free, spectrum = (scaled[..., 0] ** 2).sum(axis=1), data.layout.spectrum
    matched = (sums[..., 0] @ spectrum).clip(0) ** 2 / (plain @ spectrum**2 + np.finfo(float).tiny)
    refund = (spectrum_price - (free - matched) / share).clip(0)
    shares = np.array([share, np.minimum(noise_margin(data.groups) * share, 1)])
    ratio, surely = (free / shares + refund) * (scaled[..., 0].sum(axis=1) > 0)
    return Correlation(sums[..., 0], plain, share, ratio, surely, refund, spectrum_price)


def correlate_near(
    matrix: ModulationMatrix, tiles: Tiles, series: Floats, centers: Floats, reach: float
) -> tuple[Integers, Floats]:
    """Return the places within `reach` of some `centers`, rad, and their sums of each series."""
    wanted = tiles.near(centers, reach)
    places, number = tiles.pixels_of(wanted), np.full(matrix.shape[1] + 1, -1)
    number[places], sums = np.arange(len(places)), np.zeros((len(places), SERIES), np.float32)
    matrix.for_each(lambda blocks: _sum_series(blocks, series, number, sums), wanted)
    return places, sums


@cache
def _signs(bits: int) -> Floats:
    """Return random signs for ``2**bits`` rows. They are fixed, so that a search repeats."""
    return 2 * np.random.default_rng(0).integers(0, 2, (2**bits, SERIES), np.int8) - 1


@kernel
def _sum_series(blocks: Blocks, series: Floats, number: Integers, out: Floats) -> None:
    """Set row ``number[place]`` of `out` to the sums of each place whose number is not negative."""
    sums = np.empty((TILE, SERIES), np.float32)
    for tile, pixels in enumerate(blocks.pixels):
        is_wanted = False
        for pixel, place in enumerate(pixels):
            store(sums, pixel, zeros(SERIES))
            is_wanted |= number[place] >= 0
        if is_wanted:
            count = blocks.starts[tile + 1] - blocks.starts[tile]
            _add_sums(blocks, tile, np.int64(0), count, series, sums)
            for pixel, place in enumerate(pixels):
                if place >= 0:
                    store(out, number[place], load(sums, pixel, SERIES))


@inline
def _add_sums(
    blocks: Blocks, tile: int, first: Index, last: Index, series: Floats, sums: Floats
) -> None:
    """Add to `sums`, (TILE, SERIES), a tile's transmissions times the `series` of some of its rows.

    Those are the entries of the tile from `first` to `last`.
    """
    start, rows, values = blocks.starts[tile], blocks.rows, blocks.values
    count = blocks.starts[tile + 1] - start
    for pixel in range(0, TILE, 4):  # Four sums at a time fill the processor's registers.
        line = TILE * start + pixel * count
        a = b = c = d = zeros(SERIES)
        for j in range(first, last):
            each = load(series, at(rows, start + j), SERIES)
            a += each * at(values, line + j)
            b += each * at(values, line + count + j)
            c += each * at(values, line + 2 * count + j)
            d += each * at(values, line + 3 * count + j)
        add_to(sums, pixel, a)
        add_to(sums, pixel + 1, b)
        add_to(sums, pixel + 2, c)
        add_to(sums, pixel + 3, d)


@kernel
def _correlate(
    blocks: Blocks,
    series: Floats,
    precision: Floats,
    group: Integers,
    margin: float,
    spectrum: Floats,
    found: Correlation,
) -> None:
    """Fill the `Correlation` of some blocks. `precision` is W times the squared exposure."""
    score, plain, share, ratios, sure_ratios, refunds, spectrum_price = found
    groups = score.shape[1]
    sums = np.empty((groups, TILE, SERIES), np.float32)
    gathered = np.empty(most_rows(blocks), np.float32)
    for tile, pixels in enumerate(blocks.pixels):
        start, count = blocks.starts[tile], blocks.starts[tile + 1] - blocks.starts[tile]
        for each in range(groups * TILE):
            store(sums, each, zeros(SERIES))
        first = last = np.int64(0)
        while first < count:
            own = group[at(blocks.rows, start + first)]
            while last < count and at(group, at(blocks.rows, start + last)) == own:
                gathered[np.uint64(last)] = at(precision, at(blocks.rows, start + last))
                last += 1
            _add_sums(blocks, tile, first, last, series, sums[own])
            for pixel in range(TILE):
                line, squares = TILE * start + pixel * count, np.float32(0)
                for j in range(first, last):
                    value = at(blocks.values, line + j)
                    squares += value * value * at(gathered, j)
                if pixels[pixel] >= 0:
                    plain[pixels[pixel], own] += squares
            first = last

        best, highest, of_best = -1, 0.0, 0.0
        for pixel, place in enumerate(pixels):
            ratio = sign = noise = pull = information = 0.0
            samples = 0
            for own in range(groups if place >= 0 else 0):
                if plain[place, own] > 0:
                    score[place, own], scale = sums[own, pixel, 0], 1 / plain[place, own]
                    ratio += score[place, own] ** 2 * scale
                    sign += score[place, own] * (math.sqrt(scale) if groups > 1 else 1.0)
                    pull += spectrum[own] * score[place, own]
                    information += spectrum[own] ** 2 * plain[place, own]
                    sums[own, pixel, 0] = 0
                    each = load(sums, own * TILE + pixel, SERIES)
                    noise += total(each * each) * scale
                    samples += SERIES - 1
            if noise > _LEAST_SHARE * samples:
                share[place] = min(noise / samples, 1.0)
                misfit = ratio - max(pull, 0.0) ** 2 / (information + 1e-300)
                refunds[place] = refund = max(spectrum_price - misfit / share[place], 0.0)
                surely = ratio / min(margin * share[place], 1.0) + refund
                if sign > 0 and surely > highest:
                    best, highest, of_best = place, surely, ratio / share[place] + refund
        if best >= 0:
            ratios[best], sure_ratios[best] = of_best, highest
