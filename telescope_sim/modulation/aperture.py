"""What a collimator lets through, as the forward model needs it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from telescope_sim.arrays import Floats, Integers
from telescope_sim.modulation.transmission import Profiles, blurred_values, profile_values

#: The core of an aperture ends this many FWHM off the axis, where even a Gaussian is down to 0.2%.
CORE = 1.5
_TRIANGLES = np.outer([0.0, 1.0, 0.0], [0.0, 1.0, 0.0])
_COARSE_NODES_PER_FWHM = 6
_MOST_COARSE_NODES = 49
# A table that reaches further than so many FWHM, as leakage does, gets more nodes in proportion.
_USUAL_REACH = 8
# A blurred table has this many nodes a side, and reaches so many standard deviations further.
_BLURRED_NODES, _BLURRED_REACH = 49, 3.0
# A triangle's correlation with itself falls to the first number at a shift of the second, in FWHM.
_LIKENESS, _TRIANGLE_SHIFT = 0.8, 0.41
# That of a profile without fringes falls at most twice as fast, as for a flat top with sharp edges.
_LEAST_FRINGE_RATIO = 2.5


@dataclass(frozen=True, eq=False)
class Aperture:
    """The transmission of one collimator: two ideal triangles, or a table.

    Parameters
    ----------
    fwhm : (float, float)
        Full widths at half maximum along alpha and beta, rad. With a table they only set scales,
        such as the size of a pixel.
    table : ndarray, shape (n_beta, n_alpha), optional
        Transmission without the factor cos(theta), on nodes evenly spaced in tan(alpha) and
        tan(beta). It is bilinear between nodes and zero outside them.
    reach : (float, float), optional
        Alpha and beta of the outermost nodes, rad. The default is `fwhm`.
    """

    fwhm: tuple[float, float]
    table: Floats | None = None
    reach: tuple[float, float] | None = None

    def transmission(self, alpha: ArrayLike, beta: ArrayLike) -> Floats:
        """Return the transmission, cos(theta) included, at angles in radians."""
        tan_alpha, tan_beta = np.broadcast_arrays(np.tan(alpha), np.tan(beta))
        x, y = tan_alpha.ravel() / np.tan(self.fwhm[0]), tan_beta.ravel() / np.tan(self.fwhm[1])
        values = profile_values(pack([self]), 0, x, y).reshape(tan_alpha.shape)
        in_front = (np.abs(alpha) < np.pi / 2) & (np.abs(beta) < np.pi / 2)
        return in_front * values / np.sqrt(1 + tan_alpha**2 + tan_beta**2)

    @cached_property
    def core(self) -> "Aperture":
        """The aperture without what leaks in from beyond `CORE` FWHM along either axis."""
        if self.table is None or (self.relative_reach <= CORE).all():
            return self
        nodes = np.array(self.table.shape[::-1])
        # The cut often falls on a node, and rounding must not decide whether that is kept.
        cut = ((nodes - 1) / 2 * (1 - CORE / self.relative_reach).clip(0) + 1e-6).astype(int)
        table = self.table[cut[1] : nodes[1] - cut[1], cut[0] : nodes[0] - cut[0]]
        tangents = self.relative_reach * np.tan(self.fwhm) * (1 - 2 * cut / (nodes - 1))
        return Aperture(self.fwhm, table, tuple(np.arctan(tangents))) if cut.any() else self

    @cached_property
    def fringe_ratio(self) -> Floats:
        """How many times narrower than the FWHM its fringes are along each axis; 1 without any.

        Their width is that of a triangle which loses its likeness to itself at the same shift.
        """
        if (table := self.core.table) is None or not table.any():
            return np.ones(2)
        shifts = 2 * self.core.relative_reach * [_shift_to_differ(e) for e in (table, table.T)]
        return np.where(shifts * _LEAST_FRINGE_RATIO < _TRIANGLE_SHIFT, _TRIANGLE_SHIFT / shifts, 1)

    def blurred(self, width: float) -> "Aperture":
        """Return the aperture as a Gaussian of standard deviation `width`, rad, sees it, to 1%."""
        tangents = self.relative_reach * np.tan(self.fwhm) + _BLURRED_REACH * width
        ends, nodes = tangents / np.tan(self.fwhm), self._nodes(_BLURRED_NODES)
        x, y = (end * np.linspace(-1, 1, count) for end, count in zip(ends, nodes, strict=True))
        reach = np.arctan(tangents)
        return Aperture(self.fwhm, blurred_values(pack([self]), 0, x, y, width), tuple(reach))

    @property
    def relative_reach(self) -> Floats:
        """The largest tan(alpha) / tan(a) and tan(beta) / tan(b) that transmit."""
        if self.table is None or self.reach is None:
            return np.ones(2)
        return np.tan(self.reach) / np.tan(self.fwhm)

    @cached_property
    def coarse_table(self) -> Floats:
        """The table on few nodes and with the same integral: enough for extended sources."""
        if self.table is None:
            return _TRIANGLES
        half = np.round(_COARSE_NODES_PER_FWHM * self.relative_reach * self.fringe_ratio).astype(
            int
        )
        nx, ny = np.clip(2 * half + 1, 3, self._nodes(_MOST_COARSE_NODES))
        coarse = np.pad(_resample(_resample(self.table, nx).T, ny).T[1:-1, 1:-1], 1)
        return coarse * _mean(self.table) / max(_mean(coarse), np.finfo(float).tiny)

    def _nodes(self, usual: int) -> Integers:
        """Return the `usual` number of nodes, or more for a table that is wide for its detail."""
        spans = np.ceil(self.relative_reach * self.fringe_ratio / _USUAL_REACH)
        return (usual - 1) * spans.astype(int) + 1


def _shift_to_differ(table: Floats) -> float:
    """Return the share of a row by which a table must move to have only `_LIKENESS` to itself."""
    nodes = table.shape[1]
    power = (np.abs(np.fft.rfft(table, 2 * nodes)) ** 2).sum(axis=0)
    likeness = np.fft.irfft(power)
    last = np.argmax(likeness < _LIKENESS * likeness[0])
    shift = np.interp(_LIKENESS * likeness[0], likeness[[last, last - 1]], [last, last - 1])
    return float(shift / (nodes - 1))


def _resample(table: Floats, nodes: int) -> Floats:
    """Interpolate each row of `table` on to `nodes` nodes."""
    old, new = np.linspace(0, 1, table.shape[1]), np.linspace(0, 1, nodes)
    return np.array([np.interp(new, old, row) for row in table])


def _mean(table: Floats) -> float:
    """Return the mean of a bilinear table over its area."""
    ny, nx = table.shape
    return float(np.trapezoid(np.trapezoid(table))) / ((nx - 1) * (ny - 1))


def _stack(tables: Sequence[Floats]) -> tuple[Integers, Floats]:
    """Return the sizes (alpha, beta) of `tables`, and the tables padded into one array."""
    nodes = np.array([table.shape[::-1] for table in tables], np.int64)
    stacked = np.zeros((len(tables), *nodes.max(axis=0)[::-1]))
    for padded, table in zip(stacked, tables, strict=True):
        padded[: table.shape[0], : table.shape[1]] = table
    return nodes, stacked


def pack(apertures: Sequence[Aperture]) -> Profiles:
    """Return `apertures` in the form that the kernels read."""
    tan_fwhm = np.tan(np.array([aperture.fwhm for aperture in apertures], float))
    reach = np.array([aperture.relative_reach for aperture in apertures])
    nodes, tables = _stack(
        [np.empty((0, 0)) if each.table is None else each.table for each in apertures]
    )
    coarse = _stack([aperture.coarse_table for aperture in apertures])
    return Profiles(tan_fwhm, reach, nodes, (nodes - 1) / (2 * reach), tables, *coarse)
