"""The part of the sky on which a design is judged."""

from dataclasses import dataclass
from typing import Self

import astropy.units as u
import numpy as np
from scipy.spatial import ConvexHull, KDTree

from reconstruction.constants import PIXELS_PER_BEAM
from reconstruction.detection.lattice import distinct_boresights
from reconstruction.imaging.field import grid_around
from reconstruction.targets import targets_of
from telescope_sim import Grid, Observation
from telescope_sim.arrays import Booleans, Floats, Integers
from telescope_sim.modulation.geometry import separation, sky_coordinates
from telescope_sim.modulation.response import Response

# Steps of the plastic number's sequence, which covers a square evenly and shares no period with
# a raster.
_LOW_DISCREPANCY = np.array([0.7548776662466927, 0.5698402909980532])
_CORNERS = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])


@dataclass(frozen=True, eq=False)
class Region:
    """A grid, and which of its pixels count, in C order."""

    grid: Grid
    inside: Booleans
    #: The unit vectors of the targets, if the region is just those of a pointed observation.
    targets: Floats | None = None

    @classmethod
    def to_judge(cls, observation: Observation, grid: Grid | None) -> Self:
        """The region of a forecast: as for `of`, but only the targets of a pointed observation."""
        if grid is not None or not len(targets := targets_of(observation)):
            return cls.of(observation, grid)
        response = observation.response
        reach = separation(targets, targets[0]).max() + min(response.widest, np.pi / 4)
        center, pixel = sky_coordinates(targets[0], observation.frame), response.narrowest
        grid = Grid.covering(center, 2 * reach * u.rad, pixel / PIXELS_PER_BEAM * u.rad)
        x, y = np.rint(grid.to_pixels(targets)).astype(int)
        return cls(grid, np.isin(np.arange(grid.size), y * grid.shape[1] + x), targets)

    @classmethod
    def of(cls, observation: Observation, grid: Grid | None) -> Self:
        """All of `grid`, or without one the area that the observation pointed at."""
        if grid is None:
            return cls._pointed_at(observation.response, observation.frame)
        return cls._filling(grid)

    @classmethod
    def _filling(cls, grid: Grid) -> Self:
        return cls(grid, np.isfinite(grid.directions[..., 0]).ravel())

    @classmethod
    def _pointed_at(cls, response: Response, frame: str) -> Self:
        """The convex hull of the boresights, less what is half a field of view from all of them.

        Past a hemisphere, the hull is the whole sky.
        """
        beam = response.narrowest
        boresights = distinct_boresights(response, beam / 20)
        around = grid_around(boresights, frame, beam, None)
        box = cls._filling(around) if around.is_all_sky else cls._hull(boresights, around, beam)
        inside, reach = box.inside.copy(), max(response.widest / 2, 1.5 * beam)
        inside[inside] = KDTree(boresights).query(box.directions)[0] <= reach
        return cls(box.grid, inside)

    @classmethod
    def _hull(cls, boresights: Floats, around: Grid, beam: float) -> Self:
        offsets = np.transpose(Grid(around.center, (1, 1), around.pixel).to_pixels(boresights))
        # A square of two beams gives some area to a single pointing or a single line.
        offsets = np.vstack([offsets, _CORNERS * beam / around.step])
        half = np.abs(offsets).max(axis=0).round().astype(int)
        box = cls._filling(Grid(around.center, tuple(2 * half[::-1] + 1), around.pixel))
        y, x = np.indices(box.grid.shape).reshape(2, -1) - half[::-1, np.newaxis]
        inside = box.inside.copy()
        for across, up, distance in ConvexHull(offsets).equations:
            inside &= across * x + up * y + distance <= 0.51
        return cls(box.grid, inside)

    @property
    def directions(self) -> Floats:
        """Unit vectors of the pixels that count, shape (n, 3)."""
        return self.grid.directions.reshape(-1, 3)[self.inside]

    def holds(self, directions: Floats) -> Booleans:
        """Return whether each of the unit vectors lies in a pixel that counts."""
        (ny, nx), (x, y) = self.grid.shape, np.rint(self.grid.to_pixels(directions))
        on_grid = (x >= 0) & (x < nx) & (y >= 0) & (y < ny)
        return on_grid & self.inside[np.where(on_grid, y * nx + x, 0).astype(int)]

    def probes(self, count: int) -> Floats:
        """Return up to `count` directions spread over the region, off the centres of its pixels.

        Centres may lie on the ridges of the response, where it is not typical.
        """
        if self.targets is not None:
            return self.targets
        ny, nx = self.grid.shape
        tries = min(2 * count * self.grid.size // self.inside.sum(), self.grid.size)
        shares = (0.5 + np.arange(1, tries + 1)[:, np.newaxis] * _LOW_DISCREPANCY) % 1
        x, y = (shares * [nx - 1, ny - 1]).T
        pixels: Integers = np.rint(y).astype(int) * nx + np.rint(x).astype(int)
        directions = self.grid.to_directions(x, y)[self.inside[pixels]]
        return directions[np.isfinite(directions[:, 0])][:count]
