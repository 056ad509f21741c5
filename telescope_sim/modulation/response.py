"""The forward model: the counts that each row expects from any direction."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csc_array, get_index_dtype

from telescope_sim.arrays import Booleans, Floats, Integers
from telescope_sim.modulation.aperture import Aperture, pack
from telescope_sim.modulation.geometry import tangent_axes
from telescope_sim.modulation.looks import Looks, make_looks, scaled_axes
from telescope_sim.modulation.matrix import ModulationMatrix
from telescope_sim.modulation.occultation import Arcs
from telescope_sim.modulation.point_kernels import point_columns
from telescope_sim.modulation.tiles import TILE, tile_points
from telescope_sim.modulation.transmission import Profiles

#: The usual `Response.tolerance`, and that which leaves no trace in a source of 20,000 sigma.
USUAL_STEP, FINEST_STEP = 1 / 12, 1 / 192


@dataclass(frozen=True, eq=False)
class Response:
    """How the rows of an observation respond to the sky. Directions are ICRS unit vectors.

    Parameters
    ----------
    axes : ndarray, shape (rows, 3, 3)
        The detector's u, v and w (boresight) axes at mid-exposure.
    weight : ndarray, shape (rows,)
        Effective area times live time, cm2 s; 0 for a blind detector.
    apertures : tuple of Aperture
    aperture_index : ndarray of int, shape (rows,)
    sweep : ndarray, shape (rows, 3), optional
        The rotation vector, rad, by which the axes turn evenly from the start of a row to its end.
    tolerance : float
        A tabulated aperture is integrated over the motion in steps of at most this fraction of a
        FWHM, or of a fringe. It is then wrong by at most half of that, and only within one step of
        a kink.
    exact : bool
        Whether ideal apertures are integrated in closed form, to about 1e-4 of their peak by
        default. Otherwise they too are taken in steps.
    earth : Arcs, optional
        Where the Earth is. A direction counts only for the share of a row in which it is clear.
    """

    axes: Floats
    weight: Floats
    apertures: tuple[Aperture, ...]
    aperture_index: Integers
    sweep: Floats | None = None
    tolerance: float = USUAL_STEP
    exact: bool = True
    earth: Arcs | None = None

    def __len__(self) -> int:
        return len(self.weight)

    @cached_property
    def profiles(self) -> Profiles:
        """The apertures, packed for the kernels."""
        return pack(self.apertures)

    @cached_property
    def looks(self) -> Looks:
        """The attitudes, packed for the kernels."""
        index = self.aperture_index.astype(np.int64)
        return self._looks_from(scaled_axes(self.axes, self.profiles.tan_fwhm[index]), index)

    def _looks_from(self, middle: Floats, index: Integers) -> Looks:
        tolerance = self.tolerance / self._fringe_ratios.max(axis=1)[index]
        motion = self.sweep, tolerance, self.exact
        return make_looks(middle, index, self.profiles, *motion, self.earth)

    @cached_property
    def _fringe_ratios(self) -> Floats:
        return np.array([each.fringe_ratio for each in self.apertures])

    @cached_property
    def open_apertures(self) -> Integers | slice:
        """The apertures that see the sky, or all if none does."""
        used = np.unique(self.aperture_index[self.weight > 0])
        return used if len(used) else slice(None)

    @cached_property
    def narrowest(self) -> float:
        """The beam, rad: the smallest FWHM of any detector that sees the sky, or of its fringes."""
        finest = self.profiles.tan_fwhm / self._fringe_ratios
        return float(np.arctan(finest[self.open_apertures].min()))

    @cached_property
    def widest(self) -> float:
        """The largest FWHM of any detector that sees the sky, rad."""
        return float(np.arctan(self.profiles.tan_fwhm[self.open_apertures].max()))

    def select(self, rows: Integers | Booleans | slice) -> "Response":
        """Return the response of some rows."""
        return replace(
            self,
            axes=self.axes[rows],
            weight=self.weight[rows],
            aperture_index=self.aperture_index[rows],
            sweep=None if self.sweep is None else self.sweep[rows],
            earth=self.earth and self.earth.select(rows),
        )

    def with_weight(self, weight: Floats) -> "Response":
        """Return the same geometry with other weights, without packing it again."""
        other = replace(self, weight=weight)
        vars(other).update(profiles=self.profiles, looks=self.looks)
        return other

    def with_apertures(self, apertures: tuple[Aperture, ...]) -> "Response":
        """Return the response through other apertures of the same FWHM."""
        return self if apertures == self.apertures else self._on_same_axes(apertures=apertures)

    def in_steps(self, tolerance: float, *, exact: bool = False) -> "Response":
        """Return the response that follows the motion with another `tolerance`."""
        if self.sweep is None or (tolerance, exact) == (self.tolerance, self.exact):
            return self
        return self._on_same_axes(tolerance=tolerance, exact=exact)

    def _on_same_axes(self, **changes: Any) -> "Response":
        """Return a changed response that shares the packed axes, which are much memory."""
        other = replace(self, **changes)
        vars(other).update(looks=other._looks_from(self.looks.middle, self.looks.aperture))
        return other

    @cached_property
    def core(self) -> "Response":
        """The response without what leaks in from far off the axis; itself if nothing does."""
        return self.with_apertures(tuple(each.core for each in self.apertures))

    def without_leakage_below(self, share: float) -> "Response":
        """Return the `core`, and as much of the leak as has over a `share` of the peak."""
        trimmed = {each: each.without_leakage_below(share) for each in set(self.apertures)}
        return self.with_apertures(tuple(trimmed[each] for each in self.apertures))

    @property
    def leaks(self) -> bool:
        """Whether light from far off the axis gets through the slats."""
        return self.core is not self

    def blurred(self, width: float) -> "Response":
        """Return the approximate response to round Gaussians of standard deviation `width`, rad."""
        # Ideal apertures of one size are the same, though each channel has its own.
        done: dict[object, Aperture] = {}
        for each in self.apertures:
            key = each if each.table is not None else each.fwhm
            done[each] = done[key] = done.get(key) or each.blurred(width)
        blurred = tuple(done[each] for each in self.apertures)
        # A smoother profile needs fewer looks.
        tolerance = max(self.tolerance, width / self.narrowest)
        return self._on_same_axes(apertures=blurred, tolerance=tolerance)

    def project(self, directions: ArrayLike, flux: ArrayLike) -> Floats:
        """Return the counts, shape (rows,), from points (n, 3) of `flux` (n,) in photons/cm2/s."""
        points, flux = _points(directions), np.asarray(flux, float).ravel()
        if len(points) <= TILE * TILE:
            return self.columns(points) @ flux
        # A tile is computed for all rows that see any of it, which only pays if it is compact.
        tiles = tile_points(points)
        apart = np.isin(np.arange(len(points)), tiles.pixels[tiles.cones[:, 3] > self.widest / 2])
        batches = np.array_split(np.flatnonzero(apart), apart.sum() // (TILE * TILE) + 1)
        counts = ModulationMatrix(self, tiles, memory=0) @ np.where(apart, 0, flux)
        return sum((self.columns(points[each]) @ flux[each] for each in batches), counts)

    def sees(self, directions: ArrayLike) -> Booleans:
        """Return whether any row sees each of `directions` (n, 3)."""
        matrix = ModulationMatrix(self, tile_points(_points(directions)), memory=0)
        return matrix.rmatvec(np.ones(len(self))) > 0

    def columns(self, directions: ArrayLike) -> csc_array:
        """Return the counts per unit flux, shape (rows, n), from each of `directions` (n, 3)."""
        return self._columns(_points(directions))[0]

    def derivatives(self, directions: ArrayLike) -> tuple[csc_array, ...]:
        """Return `columns`, and their change per radian towards ICRS east and north."""
        points = _points(directions)
        return self._columns(points, tangent_axes(points))

    def _columns(
        self, points: Floats, tangents: Iterable[Floats] | None = None
    ) -> tuple[csc_array, ...]:
        values, rows, starts = point_columns(self.looks, self.profiles, points, tangents)
        values *= self.weight[rows]
        # SciPy would widen the many rows to the type of the starts.
        shape, starts = (len(self), len(points)), starts.astype(get_index_dtype(maxval=len(rows)))
        return tuple(csc_array((each, rows.copy(), starts.copy()), shape=shape) for each in values)


def _points(directions: ArrayLike) -> Floats:
    return np.array(directions, float, order="C").reshape(-1, 3)
