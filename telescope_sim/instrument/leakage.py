"""The response of slats that let hard photons through, and of the shield around them.

Photons that come straight down to the window are counted in closed form, which follows the sharp
ridges of the response. All others are followed by the Monte Carlo.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache, partial

import numpy as np

from telescope_sim.arrays import Booleans, Floats, Integers
from telescope_sim.instrument.collimator import ResponseTable, mirrored
from telescope_sim.instrument.detector import Detector, above_threshold, is_transported, module_of
from telescope_sim.instrument.passage import sharp_share, smooth_nodes, smooth_share
from telescope_sim.instrument.recording import recorded_share
from telescope_sim.instrument.resolution import EnergyResolution, energies_reaching, recorded_in
from telescope_sim.instrument.slant import slant_factor, within_sides
from telescope_sim.sources.spectra import EnergyRange, centers
from telescope_sim.transport.module import Module
from telescope_sim.transport.scatter import DirectionTable, scatter_of, sky_nodes

#: A table ends where less than this share of the peak gets through. A few thousandths reach any
#: crystal from the whole sky, as the Compton tails of hard photons, and place no source.
NEGLIGIBLE = 5e-3
# Within so many FWHM it goes down to this share. There the photons that the slats scatter form a
# halo, which a deep observation of a bright source would take for faint sources around it.
_HALO_WIDTHS, _FAINTEST_HALO = 3, 5e-4
# A table has up to so many nodes on each side of the axis, and loses detail before it loses
# reach. The fewest nodes still follow the ripple of the leak, whose period is one FWHM.
_MOST_NODES, _NODES_PER_FWHM, _FEWEST_PER_FWHM = 384, 24, 6
# Beyond this slope, 76 deg, nodes that are even in it are spent on almost no sky.
_STEEPEST = 4.0
# Photons are taken together while their attenuations agree to this share. The leak through three
# mean free paths is then right to 3%.
_ALIKE = 0.28
# Edges of the cells over which the sky is summed, in FWHM: even at first, then growing by a tenth.
_SKY_EDGES = np.append(np.arange(32) / 16, 2 * 1.1 ** np.arange(120))
# They end at this slope, 88.9 deg, beyond which lies 0.04% of what even a bare plate sees.
_HORIZON = 50.0
# The spectrum of partial deposits is about flat across this share of an energy.
_NARROWEST = 0.1


@dataclass(frozen=True, eq=False)
class Leakage:
    """What a module passes of photons with the optical properties of each row of `matter`.

    Attributes
    ----------
    module : Module
    matter : ndarray, shape (groups, 4)
        The slats' attenuation (1/cm), and the optical depths of shield, window and crystal.
    group : ndarray of int
        The group of each bin of true energy.
    scatter : DirectionTable
        The transmission for photons that do not come straight down to the window.
    """

    module: Module
    matter: Floats
    group: Integers
    scatter: DirectionTable

    def solid_angles(self, *, open_cells: bool) -> Floats:
        """The integral of the transmission, sr, in each bin of true energy.

        It is over the whole sky, or only over the directions that see into the `open_cells`.
        """
        nx, ny = (
            np.searchsorted(centers(edges), width) if open_cells else None
            for edges, width in zip(self._sky_edges, self._widths, strict=True)
        )
        return 4 * self._in_cells[:, :ny, :nx].sum(axis=(1, 2))[self.group]

    def whole_sky(self) -> tuple[Floats, Floats, Floats]:
        """The slopes of cells over the sky, and each group's transmission times their size, sr."""
        x, y = map(centers, self._sky_edges)
        whole = np.pad(self._in_cells, [(0, 0), (len(y), 0), (len(x), 0)], "symmetric")
        return np.append(-x[::-1], x), np.append(-y[::-1], y), whole

    def table(self, counts: Floats) -> tuple[ResponseTable, float]:
        """The response to `counts` in each bin, and the highest transmission that it leaves out."""
        return _shared_table(self, self._weights(counts).tobytes())

    def is_alike(self, first: Floats, second: Floats) -> bool:
        """Whether the responses to two sets of counts differ by less than a table leaves out."""
        difference = self._weights(first) - self._weights(second)
        return bool((np.abs(np.tensordot(difference, self._over_the_sky, 1)) < self._least).all())

    def _weights(self, counts: Floats) -> Floats:
        return np.bincount(self.group, counts) / counts.sum()

    def _table(self, weights: Floats) -> tuple[ResponseTable, float]:
        coarse = np.tensordot(weights, self._over_the_sky, 1)
        x, y = map(_nodes, self._reach(coarse > self._least), self._widths)
        quadrant = self._smooth.at(weights, x, y) + self.scatter.at(weights, x, y)
        for group, (weight, sky) in enumerate(zip(weights, self._tops, strict=True)):
            # Soft photons stay near the axis, and need no work far from it.
            ends = self._reach(weight * sky > self._least / 5 / len(weights))
            nx, ny = (np.searchsorted(*pair) + 1 for pair in zip((x, y), ends, strict=True))
            quadrant[:ny, :nx] += weight * self._top(group, x[:nx], y[:ny])
        along_x, along_y = map(centers, self._sky_edges)
        outside = (along_x > x[-1]) | (along_y > y[-1])[:, np.newaxis]
        return mirrored(x, y, quadrant), float(coarse[outside].max(initial=0))

    def _reach(self, wanted: Booleans) -> list[float]:
        """The slopes along u and v that hold the open cells, and the `wanted` cells of the sky."""
        return [
            edges[1:][wanted.any(axis=axis)].max(initial=self._widths[axis])
            for axis, edges in enumerate(self._sky_edges)
        ]

    @cached_property
    def _sky_edges(self) -> list[Floats]:
        return [width * _SKY_EDGES[width * _SKY_EDGES < _HORIZON] for width in self._widths]

    @cached_property
    def _widths(self) -> Floats:
        return self.module.widths

    @cached_property
    def _over_the_sky(self) -> Floats:
        """The transmission of each group in the cells of the sky."""
        (x, y), each = map(centers, self._sky_edges), np.eye(len(self.matter))
        return self._tops + self._smooth.at(each, x, y) + self.scatter.at(each, x, y)

    @cached_property
    def _least(self) -> Floats:
        """The transmission below which a table may leave out each cell of the sky."""
        x, y = (
            centers(each) / width for each, width in zip(self._sky_edges, self._widths, strict=True)
        )
        return np.where(np.maximum.outer(y, x) < _HALO_WIDTHS, _FAINTEST_HALO, NEGLIGIBLE)

    @property
    def _in_cells(self) -> Floats:
        """That times the solid angles of the cells, which fill one quadrant."""
        (x, y), (dx, dy) = map(centers, self._sky_edges), map(np.diff, self._sky_edges)
        return self._over_the_sky * (np.outer(dy, dx) / _secant(x, y) ** 3)

    @cached_property
    def _tops(self) -> Floats:
        """The part of that which comes from the `sharp_share`."""
        x, y = map(centers, self._sky_edges)
        return np.array([self._top(group, x, y) for group in range(len(self.matter))])

    @cached_property
    def _smooth(self) -> DirectionTable:
        """The part that comes from the `smooth_share`."""
        x, y = nodes = smooth_nodes(self.module)
        values = [
            smooth_share(self.module, loss, shield) * self._counts_per_share(group, x, y)
            for group, (loss, shield, _, _) in enumerate(self.matter)
        ]
        return DirectionTable(nodes, np.array(values))

    def _top(self, group: int, x: Floats, y: Floats) -> Floats:
        share = sharp_share(self.module, x, y, self.matter[group, 0])
        # Steeper rays cannot come from the top, and they are most of the sky.
        ny, nx = (1 + each.max(initial=0) for each in share.nonzero())
        share[:ny, :nx] *= self._counts_per_share(group, x[:nx], y[:ny])
        return share

    def _counts_per_share(self, group: int, x: Floats, y: Floats) -> Floats:
        """The transmission at slopes `x` and `y`, if all rays toward the window reached it."""
        (loss, _, window, crystal), secant = self.matter[group], _secant(x, y)
        open_fraction, height = self.module.open_fraction, self.module.slats.thickness
        on_axis = open_fraction + (1 - open_fraction) * np.exp(-loss * height)
        uncollided = max(1 - self.scatter.values[group, 0, 0], 0)
        slant = slant_factor(secant, window, crystal) * within_sides(
            self.module, x, y, crystal * secant
        )
        return uncollided / on_axis * slant / secant


@lru_cache(maxsize=16)  # Like detectors share it. It may take 5 MB.
def _shared_table(leakage: Leakage, weights: bytes) -> tuple[ResponseTable, float]:
    return leakage._table(np.frombuffer(weights))


def leakage_of(detector: Detector, band: EnergyRange, edges: Floats) -> Leakage:
    """The leakage of real slats in a `band`, in the bins of true energy between `edges` (keV)."""
    followed = above_threshold(detector, band) if is_transported(detector) else None
    return _shared(module_of(detector), detector.resolution, followed, edges.tobytes())


@lru_cache(maxsize=32)  # Like modules of one instrument, and the variants of a sweep, share it.
def _shared(
    module: Module, resolution: EnergyResolution | None, band: EnergyRange | None, bins: bytes
) -> Leakage:
    edges = np.frombuffer(bins)
    energy, layers = centers(edges), (module.shield, module.window, module.crystal)
    attenuation = module.slats.optical_depth(energy) / module.slats.thickness
    matter = np.column_stack([attenuation, *(each.optical_depth(energy) for each in layers)])
    # Slats and shield decide the leak. A run of like energies ends at any absorption edge.
    steps = np.floor(np.log(matter[:, : 2 if module.shield.thickness else 1]) / _ALIKE)
    if band:  # Photons too hard for their photopeak to be counted leak in another way.
        steps = np.column_stack([steps, energy > energies_reaching(resolution, band)[1]])
    group = np.append(0, np.cumsum((steps[1:] != steps[:-1]).any(axis=1)))
    means = np.transpose([np.bincount(group, each) / np.bincount(group) for each in matter.T])
    if band is None:  # A measured response does not tell what scattered photons would deposit.
        nothing = DirectionTable(sky_nodes(module.widths, 2), np.zeros((len(means), 2, 2)))
        return Leakage(module, means, group, nothing)
    efficiency = recorded_share(module, resolution, np.array(band), energy)[0]
    scatter = scatter_of(module, edges, efficiency, group, partial(_counted, resolution, band))
    return Leakage(module, means, group, scatter)


def _counted(
    resolution: EnergyResolution | None, band: EnergyRange, energy: Floats, deposit: Floats
) -> Floats:
    """The counts in `band` for photons of each `energy` that have left each `deposit`, keV."""
    edges = np.array(band)
    # Few partial deposits hit a narrow band, so their density is measured in a wider one.
    widening = max(_NARROWEST * edges.mean() / np.ptp(edges), 1)
    wider = edges.mean() + widening * (edges - edges.mean())
    whole, partly = (recorded_in(resolution, each, deposit)[0] for each in (edges, wider))
    return np.where(np.isclose(deposit, energy), whole, partly / widening)


def _nodes(reach: float, width: float) -> Floats:
    """Even slopes from the axis toward `reach`, with a node at each multiple of `width`."""
    widths = min(reach, max(_STEEPEST, width)) / width
    per_width = int(np.clip(_MOST_NODES // widths, _FEWEST_PER_FWHM, _NODES_PER_FWHM))
    return np.arange(min(np.ceil(widths * per_width), _MOST_NODES) + 1) * width / per_width


def _secant(x: Floats, y: Floats) -> Floats:
    return np.sqrt(1 + x**2 + y[:, np.newaxis] ** 2)
