"""Scanning the residuals of a fit for points and clouds that its model lacks."""

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from reconstruction import constants
from reconstruction.detection.lattice import least_exposure, search_lattice
from reconstruction.detection.threshold import correlation_areas, detection_threshold
from reconstruction.model.fit import Fit
from reconstruction.model.points import Points
from reconstruction.numerics.projection import project
from telescope_sim.arrays import Floats
from telescope_sim.modulation.matrix import ModulationMatrix
from telescope_sim.modulation.response import Response
from telescope_sim.modulation.tiles import Tiles, tile_grid, tiles_among


class RatioMap(NamedTuple):
    """What a further source at each pixel would bring, in the linearised model."""

    ratio: Floats  #: (pixels,), the fall of the deviance; negative for a negative flux
    flux: Floats  #: (pixels, groups)
    plain: Floats  #: (pixels, groups), the information on that flux if all else is known
    marginal: Floats  #: and if all else is fitted
    loss: float  #: the mean factor by which fitting all else raises a flux's variance


def ratio_map(matrix: ModulationMatrix, fit: Fit) -> RatioMap:
    """Return the residual likelihood ratio at the pixels of `matrix`, all of `fit` being free."""
    groups = map(matrix.with_weight, fit.data.weights_by_group())
    sums = [project(each, fit.information, fit.unexplained) for each in groups]
    scores, plain, marginal = np.array(sums).swapaxes(0, 1)
    seen = marginal > 0
    flux = np.divide(scores, marginal, out=np.zeros_like(scores), where=seen)
    ratio = np.copysign((flux * scores).sum(axis=0), (flux * np.sqrt(marginal)).sum(axis=0))
    # Beside a source the factor has no bound, though the number of trials there has.
    loss = np.minimum(plain[seen] / marginal[seen], 3).mean() if seen.any() else 1.0
    return RatioMap(ratio, flux.T, plain.T, marginal.T, float(loss))


class Peaks(NamedTuple):
    """The best template of each tile of a lattice, the highest likelihood ratio first."""

    points: Points
    ratios: Floats
    width: float  #: the standard deviation of the templates, rad


class Scan(NamedTuple):
    """The search for a further point, on `tiles` of places that are `step` apart."""

    peaks: Peaks
    threshold: float  #: the likelihood ratio that it needs
    found: RatioMap
    tiles: Tiles
    step: float


@dataclass(frozen=True, eq=False)
class _Layer:
    """Templates of one width on a lattice."""

    width: float
    step: float
    response: Response
    tiles: Tiles
    matrix: ModulationMatrix

    @classmethod
    def build(cls, response: Response, width: float, memory: float) -> "_Layer":
        # A template as wide as a beam loses as much at this step as a point does at its own.
        step = constants.LATTICE_STEP * np.hypot(response.narrowest, 4 * width)
        tiles = tile_grid(search_lattice(response, step))
        seen = response.blurred(width) if width else response
        return cls(width, step, seen, tiles, ModulationMatrix(seen, tiles, memory=memory))

    def peaks(self, found: RatioMap) -> Peaks:
        pixels = self.tiles.pixels
        best = pixels[np.arange(len(pixels)), np.append(found.ratio, 0)[pixels].argmax(axis=1)]
        best = best[(best >= 0) & (found.ratio[best] > 0)]
        best = best[np.argsort(-found.ratio[best], kind="stable")]
        points = Points.at(self.tiles.directions[best], found.flux[best])
        return Peaks(points, found.ratio[best], self.width)


class Scanner:
    """Matrices of point and cloud templates over all that an observation saw."""

    def __init__(self, response: Response, false_alarm: float, memory: float) -> None:
        self._response, self._false_alarm, self._memory = response, false_alarm, memory

    @cached_property
    def _layers(self) -> list[_Layer]:
        response = replace(self._response, tolerance=constants.SCAN_MOTION)
        # The attitudes of a million rows take half of the usual budget themselves.
        memory = self._memory - sum(each.nbytes for each in self._response.looks)
        layers: list[_Layer] = []
        widths = [each * response.narrowest for each in constants.CLOUD_WIDTHS]
        # A cloud that fills the whole field of view is as good as background.
        widths = [each for each in widths if each <= max(response.widest / 2.5, widths[1])]
        # Clouds are the dearer to compute again, so they have first call on the memory.
        for width in [*reversed(widths), 0.0]:
            layers.insert(0, _Layer.build(response, width, memory))
            memory -= layers[0].matrix.nbytes
        return layers

    def release(self) -> None:
        """Free the memory of the matrices. They are built again if they are needed."""
        vars(self).pop("_layers", None)

    @property
    def nbytes(self) -> int:
        return sum(layer.matrix.nbytes for layer in self._layers)

    @property
    def matrix(self) -> ModulationMatrix:
        """That of the places where points are sought."""
        return self._layers[0].matrix

    @cached_property
    def exposure(self) -> tuple[Floats, Floats]:
        """The directions that are searched, and their counts per unit flux."""
        points = self._layers[0]
        exposure = points.matrix.rmatvec(np.ones(len(self._response)))
        return points.tiles.directions[np.flatnonzero(exposure)], exposure[exposure > 0]

    @cached_property
    def least_exposure(self) -> float:
        """That below which a place is at the edge of the field."""
        return least_exposure(self.exposure[1])

    def points(self, fit: Fit) -> Scan:
        """Return what a further point would bring, and what it must."""
        layer = self._layers[0]
        found = ratio_map(layer.matrix, fit)
        # What a fit takes out of the templates is their smooth part, which leaves more trials.
        areas = self._areas * found.loss
        threshold = detection_threshold(self._false_alarm, areas, fit.data.groups)
        return Scan(layer.peaks(found), threshold, found, layer.tiles, layer.step)

    def near(self, places: Floats, reach: float) -> "Scanner":
        """Return a scanner that seeks only points, and only within `reach` of some places, rad."""
        layer, other = self._layers[0], copy(self)
        close = (layer.tiles.directions @ places.T > np.cos(reach)).any(axis=1)
        tiles = tiles_among(layer.tiles, np.flatnonzero(close))
        matrix = ModulationMatrix(layer.response, tiles, memory=0)
        # What is known of the whole field stays, and with it the threshold.
        vars(other).update(
            _layers=[replace(layer, tiles=tiles, matrix=matrix)],
            _areas=self._areas,
            least_exposure=self.least_exposure,
        )
        return other

    def clouds(self, fit: Fit) -> list[Peaks]:
        """Return the peaks for a further Gaussian cloud of each width."""
        return [layer.peaks(ratio_map(layer.matrix, fit)) for layer in self._layers[1:]]

    @cached_property
    def _areas(self) -> float:
        points = self._layers[0]
        directions = points.tiles.directions[~np.isnan(points.tiles.directions[:, 0])]
        return correlation_areas(self._response, directions, points.step)
