"""A grid with its modulation matrix, and what of a fitted model lies on it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from reconstruction import constants
from reconstruction.detection.lattice import least_exposure
from reconstruction.detection.significance import mean_fluxes
from reconstruction.imaging.windows import split_sky
from reconstruction.model.data import Data
from reconstruction.model.diffuse import Diffuse
from reconstruction.model.fit import Fit
from reconstruction.model.layout import Layout
from reconstruction.model.points import Points
from reconstruction.numerics.selection import sample_of
from telescope_sim.arrays import Booleans, Floats, Integers
from telescope_sim.grid import Grid
from telescope_sim.modulation.geometry import normalized, separation
from telescope_sim.modulation.matrix import ModulationMatrix
from telescope_sim.modulation.point_kernels import rows_in_view
from telescope_sim.modulation.response import USUAL_STEP, Response
from telescope_sim.modulation.tiles import tiles_among


@dataclass(frozen=True, eq=False)
class Canvas:
    """A grid, and how the rows of each band see it: through a `response` without its faint leak."""

    grid: Grid
    response: Response
    views: tuple["View", ...]

    @classmethod
    def of(cls, grid: Grid, layout: Layout, memory: float, window_memory: float) -> "Canvas":
        """Share the `memory` for whole matrices among the bands that have rows."""
        trimmed = layout.response.without_leakage_below(constants.FAINTEST_IMAGED)
        # Steps of a twelfth of a FWHM are as fine as the usual pixels. Each takes a fifth of the
        # time of the exact motion, which is the quicker only for rows that move further than five.
        travel = 0.0 if trimmed.sweep is None else np.linalg.norm(trimmed.sweep, axis=1).mean()
        is_far = bool(travel > 5 * USUAL_STEP * trimmed.narrowest)
        views, whole = [], trimmed.in_steps(USUAL_STEP, exact=is_far)
        for band in np.unique(layout.band).tolist():
            rows = np.flatnonzero(layout.band == band)
            response = whole if len(rows) == len(whole) else whole.select(rows)
            views.append(
                View(band, rows, grid, response, memory * len(rows) / len(whole), window_memory)
            )
        return cls(grid, trimmed, tuple(views))


@dataclass(frozen=True, eq=False)
class View:
    """The `rows` of one `band`, and their modulation matrix, which is built when first needed."""

    band: int
    rows: Integers
    grid: Grid
    response: Response
    memory: float  #: bytes that the whole matrix may take
    window_memory: float  #: and that of one window, which is dropped after use

    @cached_property
    def matrix(self) -> ModulationMatrix:
        return ModulationMatrix(self.response, self.grid, memory=self.memory)

    def counts_of(self, image: Floats, data: Data) -> Floats:
        """Return the counts of a flat image in the rows."""
        if not len(lit := np.flatnonzero(image)):
            return np.zeros(len(self.rows))
        response = self.response.with_weight(data.weight[self.rows])
        return response.project(self.grid.directions.reshape(-1, 3)[lit], image[lit])

    def windows(self) -> Iterator[tuple[float, Integers, Integers, ModulationMatrix, Booleans]]:
        """Yield overlapping parts of the grid.

        Each has the share of the parts that came before it, its pixels, the rows that see them,
        their matrix, and which are well measured.
        """
        response, grid, parts = self.response, self.grid, self._parts
        if len(parts) == 1:
            if not (matrix := self.matrix).stored:
                matrix = ModulationMatrix(response, grid, memory=self.window_memory)
            yield 0.0, np.arange(grid.size), np.arange(len(response)), matrix, self._measured
            return
        for number, pixels in enumerate(parts):
            directions, rows = (
                grid.directions.reshape(-1, 3)[pixels],
                np.empty(len(response), np.int32),
            )
            center = normalized(directions.mean(axis=0))[None]
            radius = float(separation(directions, center).max())
            if len(rows := rows[: rows_in_view(response.looks, center, 0, radius, rows)]):
                tiles = tiles_among(grid.tiles, pixels)
                matrix = ModulationMatrix(response.select(rows), tiles, memory=self.window_memory)
                measured = matrix.squared_norms(self._precision[rows]) > self._sampled[0] ** 2
                yield number / len(parts), pixels, rows, matrix, measured

    @cached_property
    def _parts(self) -> list[Integers]:
        """The pixels of each window."""
        grid, side, on_sky = self.grid, self._sampled[1], np.flatnonzero(self.grid.solid_angles)
        directions = grid.directions.reshape(-1, 3)[on_sky]
        overlap = constants.WINDOW_OVERLAP * side * grid.step
        return [on_sky[each] for each in split_sky(directions, side**2, overlap)]

    @cached_property
    def _measured(self) -> Booleans:
        """Which pixels of the whole grid are well measured."""
        return self.matrix.squared_norms(self._precision) > self._sampled[0] ** 2

    @cached_property
    def _precision(self) -> Floats:
        """Background, and so variance, goes roughly with exposure."""
        return 1 / np.where(self.response.weight > 0, self.response.weight, np.inf)

    @cached_property
    def _sampled(self) -> tuple[float, float]:
        """The least norm of a well-measured pixel's column, and the side of a window in pixels."""
        on_sky = self.grid.directions[self.grid.solid_angles > 0]
        columns = self.response.columns(sample_of(on_sky, constants.SAMPLED_PIXELS))
        least = least_exposure(np.sqrt(self._precision @ columns.power(2)))
        fitting = np.sqrt(constants.WINDOW_ENTRIES / max(np.diff(columns.indptr).max(), 1))
        widest = constants.WINDOW * self.response.narrowest / self.grid.step
        return least, max(min(widest, fitting), 1)


@dataclass(frozen=True, eq=False)
class Drawing:
    """The sky of a fit on a canvas. Images are flux per pixel, shape (bands, pixels)."""

    fit: Fit
    canvas: Canvas

    @cached_property
    def diffuse(self) -> Floats:
        """The diffuse emission."""
        grid, image = self.canvas.grid, np.zeros((self.canvas.grid.size, self.fit.data.groups))
        for patch in self.fit.model.parts_of(Diffuse):
            on_sky = grid.solid_angles > 0
            # Pixels of the patch that are finer than the grid's would slip between those.
            blur = constants.PIXEL_BLUR * np.sqrt(max(grid.step**2 - patch.spacing**2, 0))
            image[on_sky.ravel()] += patch.gaussians.brightness(grid.directions[on_sky], blur)
        return image.T * grid.step**2

    @cached_property
    def sky(self) -> Floats:
        """The diffuse emission, and each point shared among the four pixels around it."""
        grid, points = self.canvas.grid, self._points
        return self.diffuse + [grid.deposit(points.directions, f).ravel() for f in points.flux.T]

    @cached_property
    def signal(self) -> Floats:
        """The counts that an image has to explain.

        They are net of the background, of what lies off the grid, of the faint leak, and of what
        the sources' light curves and the response's errors add.
        """
        data = self.fit.data
        of_points = self._points.counts_in(data, self.canvas.response)
        signal = self.fit.residuals + of_points.times(np.ones(len(self._points)))
        for view in self.canvas.views:
            signal[view.rows] += view.counts_of(self.diffuse[view.band], data)
        return signal

    @cached_property
    def _points(self) -> Points:
        """The points within the grid's outer edges, at their mean fluxes."""
        fit, grid = self.fit, self.canvas.grid
        places = np.transpose(grid.to_pixels(fit.points.directions)[::-1])
        inside = ((places > -0.5) & (places < np.array(grid.shape) - 0.5)).all(axis=1)
        return Points.at(fit.points.directions, mean_fluxes(fit))[inside]
