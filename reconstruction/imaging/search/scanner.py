"""Scanning the residuals of a fit for sources and clouds that its model lacks."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from reconstruction.imaging.information import project
from reconstruction.imaging.likelihood.fit import Fit
from reconstruction.imaging.likelihood.model import Components
from reconstruction.imaging.search.lattice import search_lattice
from reconstruction.imaging.search.threshold import correlation_areas, detection_threshold
from telescope_sim.arrays import Floats
from telescope_sim.modulation.matrix import ModulationMatrix
from telescope_sim.modulation.response import Response
from telescope_sim.modulation.tiles import Tiles, tile_grid

# The spacing of the points and the widths of the clouds that are tried, in beams.
_POINT_STEP = 0.4
_CLOUD_WIDTHS = (0.6, 1.2, 2.4, 4.8)


class RatioMap(NamedTuple):
    """What a further source at each pixel would bring, in the linearised model."""

    ratio: Floats  #: (pixels,), negative for a negative flux
    flux: Floats  #: (pixels, groups)
    loss: float  #: the mean factor by which fitting all else raises a flux's variance


def ratio_map(matrix: ModulationMatrix, fit: Fit) -> RatioMap:
    """Return the residual likelihood ratio at the pixels of `matrix`, all of `fit` being free."""
    data = fit.data
    sums = [
        project(matrix, exposure, fit.weights, fit.unexplained, fit.jacobian, fit.covariance)
        for exposure in data.weight * (data.group == np.arange(data.groups)[:, None])
    ]
    scores, plain, marginal = np.array(sums).swapaxes(0, 1)
    seen = marginal > 0
    flux = np.divide(scores, marginal, out=np.zeros_like(scores), where=seen)
    ratio = np.copysign((flux * scores).sum(axis=0), (flux * np.sqrt(marginal)).sum(axis=0))
    loss = np.minimum(plain[seen] / marginal[seen], 3).mean() if seen.any() else 1.0
    return RatioMap(ratio, flux.T, float(loss))


class Scan(NamedTuple):
    """The peaks of the residuals, and the ratio that a point source needs to count."""

    peaks: Components
    ratios: Floats
    threshold: float


@dataclass(frozen=True, eq=False)
class _Layer:
    """Templates of one width on a lattice."""

    width: float
    step: float
    directions: Floats
    tiles: Tiles
    matrix: ModulationMatrix

    @classmethod
    def build(cls, response: Response, width: float, step: float, memory: float) -> "_Layer":
        directions = search_lattice(response, step)
        tiles = tile_grid(directions)
        seen = response.blurred(width) if width else response
        matrix = ModulationMatrix(seen, tiles, memory=memory)
        return cls(width, step, directions.reshape(-1, 3), tiles, matrix)

    def peaks(self, residuals: RatioMap, least: float) -> tuple[Components, Floats]:
        """Return the best template of each tile where it is above `least`, and its ratio."""
        pixels = self.tiles.pixels
        best = pixels[np.arange(len(pixels)), np.append(residuals.ratio, 0)[pixels].argmax(axis=1)]
        best = best[(best >= 0) & (residuals.ratio[best] > least)]
        width, pinned = np.full(len(best), self.width), np.zeros(len(best), bool)
        peaks = Components(self.directions[best], residuals.flux[best], width, pinned)
        return peaks, residuals.ratio[best]


class Scanner:
    """Matrices of point and cloud templates over all that an observation saw."""

    def __init__(self, response: Response, false_alarm: float, memory: float) -> None:
        self._response, self._false_alarm = response, false_alarm
        beam = response.narrowest
        widths = [each * beam for each in _CLOUD_WIDTHS]
        widths = [each for each in widths if each <= max(0.4 * response.widest, widths[1])]
        self._layers: list[_Layer] = []
        # Clouds are the dearer to compute again, so they have first call on the memory.
        for width in [*reversed(widths), 0.0]:
            step = 1.6 * np.hypot(width, _POINT_STEP * beam) if width else _POINT_STEP * beam
            self._layers.insert(0, _Layer.build(response, width, step, memory))
            memory -= self._layers[0].matrix.nbytes

    @property
    def nbytes(self) -> int:
        return sum(layer.matrix.nbytes for layer in self._layers)

    def exposure(self) -> tuple[Floats, Floats]:
        """Return the directions that are searched, and their counts per unit flux."""
        points = self._layers[0]
        exposure = points.matrix.rmatvec(np.ones(len(self._response)))
        return points.directions[np.flatnonzero(exposure)], exposure[exposure > 0]

    @cached_property
    def _areas(self) -> float:
        points = self._layers[0]
        directions = points.directions[~np.isnan(points.directions[:, 0])]
        return correlation_areas(self._response, directions, points.step)

    def scan(self, fit: Fit, share: float) -> Scan:
        """Return the peaks that reach `share` of the threshold."""
        maps = [ratio_map(self._layers[0].matrix, fit)]
        # No cloud can beat a point that explains most of a clear misfit.
        if maps[0].ratio.max() < 0.6 * abs(fit.excess) + 4 * fit.chi_squared_noise:
            maps += [ratio_map(layer.matrix, fit) for layer in self._layers[1:]]
        # What a fit takes out of the templates is their smooth part, which leaves more trials.
        areas = self._areas * maps[0].loss
        threshold = detection_threshold(self._false_alarm, areas, fit.data.groups)
        peaks, ratios = zip(
            *(
                each.peaks(found, share * threshold)
                for each, found in zip(self._layers, maps, strict=False)
            ),
            strict=True,
        )
        return Scan(sum(peaks[1:], peaks[0]), np.concatenate(ratios), threshold)
