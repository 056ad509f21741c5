"""What a schedule is judged by.

Fisher information adds up over exposures. A goal gives each exposure's share of it, and the
variances that follow from a sum of shares, so exchanging one exposure costs little. For that the
background is taken as steady. The forecast then judges the schedule that comes out.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Protocol, Self

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord

from reconstruction.numerics.information import invert
from scenarios.compare import true_directions
from scenarios.studies.forecasting.fisher import band_fluxes
from scenarios.studies.forecasting.region import Region
from telescope_sim import Instrument, Schedule, Simulation
from telescope_sim.arrays import Floats, Integers
from telescope_sim.modulation.matrix import ModulationMatrix
from telescope_sim.modulation.response import Response
from telescope_sim.simulation import mean_observation

# A row that expects nothing would else carry infinite information.
_LEAST_COUNTS = 1e-5


@dataclass(frozen=True, eq=False)
class Exposure:
    """One exposure of a sky, to be repeated at any attitude. Blind detectors are left out.

    Attributes
    ----------
    response : Response
        With one row for each channel.
    mountings : ndarray, shape (channels, 3, 3)
    channel, band, background : ndarray, shape (channels,)
        Each one's place among the instrument's channels, its band, and its background counts.
    directions, fluxes : ndarray, shape (sources, 3) and (sources, bands)
    """

    response: Response
    mountings: Floats
    channel: Integers
    band: Integers
    background: Floats
    directions: Floats
    fluxes: Floats

    @classmethod
    def of(cls, instrument: Instrument, simulation: Simulation, seconds: float) -> Self:
        """Return an exposure by `instrument` of the point sources and glow of `simulation`."""
        schedule = Schedule(0 * u.s, seconds * u.s, SkyCoord(0, 0, unit="deg"))
        blank = Simulation(instrument, schedule, replace(simulation.sky, sources=()))
        rows = mean_observation(blank)
        sighted = rows.response.weight > 0
        bands, band = np.unique(rows.band_index[sighted], return_inverse=True)
        return cls(
            rows.response.select(sighted),
            instrument.mountings[rows.detector_index[sighted]],
            rows.channel_index[sighted],
            band,
            rows.counts[sighted],
            true_directions(simulation),
            band_fluxes(simulation)[:, bands],
        )

    def at(self, axes: Floats) -> tuple[Response, Integers, Floats]:
        """Return the response, bands and weights (1 / variance) of the rows at some attitudes."""
        channel = np.tile(np.arange(len(self.band)), len(axes))
        turned = (self.mountings @ axes[:, np.newaxis]).reshape(-1, 3, 3)
        response, band = replace(self.response.select(channel), axes=turned), self.band[channel]
        in_bands = response.columns(self.directions) @ self.fluxes
        counts = self.background[channel] + in_bands[np.arange(len(band)), band]
        return response, band, 1 / np.maximum(counts, _LEAST_COUNTS)


class Goal(Protocol):
    """The worst of several variances is to be as low as it can."""

    #: The share of the pointings that stay where they were first scattered.
    kept: ClassVar[float]

    @property
    def exposure(self) -> Exposure: ...

    @property
    def targets(self) -> Floats:
        """The direction that each variance belongs to, shape (n, 3)."""

    def shares(self, axes: Floats) -> Floats:
        """Return the information from an exposure at each attitude, shape (exposures, ...)."""

    def variances(self, total: Floats) -> Floats:
        """Return the variance of each target, positive and finite, given a sum of shares."""


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """The variance of a source's flux at each pixel of a region, with the background free.

    `spectrum` has the counts of each channel from a unit of that flux, per weight of a row.
    """

    exposure: Exposure
    region: Region
    spectrum: Floats
    kept: ClassVar[float] = 0.0

    @cached_property
    def targets(self) -> Floats:
        return self.region.directions

    def shares(self, axes: Floats) -> Floats:
        """For each pixel's column p: p'Wp in all channels, then p'W1 in each channel.

        A last pixel whose column is 1 stands for the background.
        """
        response, _, weights = self.exposure.at(axes)
        columns: Floats = np.ones((len(response), len(self.targets) + 1), np.float32)
        matrix = ModulationMatrix(response, self.region.grid).to_sparse().astype(np.float32)
        columns[:, :-1] = matrix.toarray()[:, self._inside]
        columns = columns.reshape(len(axes), len(self.exposure.band), -1)
        columns[..., :-1] *= self.spectrum.astype(np.float32)[:, np.newaxis]
        weighted = columns * weights.astype(np.float32).reshape(len(axes), -1, 1)
        squares = (weighted * columns).sum(axis=1, keepdims=True)
        return np.concatenate([squares, weighted], axis=1)

    def variances(self, total: Floats) -> Floats:
        plain, cross = total[0, :-1], total[1:]
        information = plain - np.reciprocal(cross[:, -1]) @ np.square(cross[:, :-1])
        return np.reciprocal(np.maximum(information, 1e-6 * plain.max() + 1e-30))

    @cached_property
    def _inside(self) -> Integers | slice:
        return slice(None) if self.region.inside.all() else np.flatnonzero(self.region.inside)


@dataclass(frozen=True, eq=False)
class SourceErrors:
    """The variance of the position or the relative flux of chosen sources, with all else free."""

    exposure: Exposure
    chosen: Integers
    of_position: bool
    # The bound sees only the slopes at each source. Left to it, the search would repeat a few
    # attitudes, from which no fit could tell where the sources are.
    kept: ClassVar[float] = 1 / 3

    @property
    def targets(self) -> Floats:
        return self.exposure.directions[self.chosen]

    def shares(self, axes: Floats) -> Floats:
        """The Fisher matrix of the sources' parameters and then the background levels."""
        exposure, channels = self.exposure, len(self.exposure.band)
        response, band, weights = exposure.at(axes)
        counts, *slopes = (each.toarray() for each in response.derivatives(exposure.directions))
        by_flux = counts[..., np.newaxis] * np.eye(exposure.fluxes.shape[1])[band, np.newaxis]
        by_place = np.dstack(slopes) * exposure.fluxes.T[band, :, np.newaxis]
        sources = np.dstack([by_flux, by_place]).reshape(len(band), -1)
        design = np.hstack([sources, np.tile(np.eye(channels), (len(axes), 1))])
        whitened = (design * np.sqrt(weights)[:, np.newaxis]).reshape(len(axes), channels, -1)
        return whitened.mT @ whitened

    def variances(self, total: Floats) -> Floats:
        fluxes = self.exposure.fluxes[self.chosen]
        bands = fluxes.shape[1]
        own = self.chosen[:, np.newaxis] * (bands + 2) + np.arange(bands + 2)
        # A prior of 1,000 photons/cm2/s or rad keeps what is unseen finite, and very bad.
        prior = np.zeros(len(total))
        prior[: -len(self.exposure.band)] = 1e-6
        covariance = invert(total + np.diag(prior))[0]
        if self.of_position:
            return covariance.diagonal()[own[:, bands:]].sum(axis=1)
        blocks = covariance[own[:, :bands, np.newaxis], own[:, np.newaxis, :bands]]
        return blocks.sum(axis=(1, 2)) / fluxes.sum(axis=1) ** 2
