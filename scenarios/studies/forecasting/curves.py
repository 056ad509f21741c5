"""Sensitivity against energy, for a continuum and for a narrow line.

The survey gives the information in each channel. Within a channel, a narrow bin of recorded
energy has the share of it that its signal squared over its background gives. So the bins are
weighted as well as they can be, and only the collimator's shape is that of the whole band.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import astropy.units as u
import numpy as np
from astropy.table import QTable

from reconstruction.constants import FINEST_ACCURACY
from reconstruction.numerics.projection import SENSITIVITY_SIGMA, sensitivity
from scenarios.studies.forecasting.probes import Probes
from telescope_sim.arrays import Floats
from telescope_sim.budget import BackgroundPart
from telescope_sim.instrument.channel import Channel
from telescope_sim.instrument.detector import above_threshold
from telescope_sim.instrument.instrument import knows_fine_response
from telescope_sim.sources.spectra import (
    ENERGY_FLUX,
    centers,
    crab_density,
    energy_edges,
)
from telescope_sim.values import PHOTON_FLUX

#: The continuum at E is measured between these multiples of it: a width of E / 2.
WINDOW = np.array([0.75, 1.25])
# Points on each curve. That of lines needs more, to show absorption edges.
_ENERGIES, _LINES = 48, 192


@dataclass(frozen=True, eq=False)
class _Bins:
    """A channel cut into narrow bins of recorded energy."""

    channel: Channel
    edges: Floats
    crab: Floats  #: counts from the Crab in each, over the channel's effective area
    background: Floats  #: each one's share of the channel's

    @classmethod
    def of(cls, channel: Channel, place: int, parts: list[BackgroundPart]) -> "_Bins":
        assert channel.band is not None
        detector, true = channel.detector, channel.area_by_energy[0]
        edges = energy_edges(above_threshold(detector, channel.band.edges))[::2]
        area = channel.recorded_area(edges, centers(true))
        rate = np.sum([part.between(place, edges) for part in parts], axis=0)
        # With no background at all, the count of photons sets the limit whatever the shares.
        rate = np.maximum(rate, 1e-12 * rate.max()) if rate.any() else np.diff(edges)
        return cls(
            channel,
            edges,
            area @ (crab_density(centers(true)) * np.diff(true)) / channel.effective_area,
            rate / rate.sum(),
        )

    def within(self, windows: Floats) -> Floats:
        """Return the share of each bin that lies in each window, (bins, windows)."""
        below = (windows.T[..., np.newaxis] - self.edges[:-1]) / np.diff(self.edges)
        return np.diff(below.clip(0, 1), axis=0)[0].T


@dataclass(frozen=True, eq=False)
class Curves:
    """The fluxes of five sigma at the median of the probes; see `Forecast.continuum`.

    Beside the noise that the `probes` have, all counts may be wrong by a share `systematic`.
    """

    probes: Probes
    systematic: float = 0.0

    @classmethod
    def of(cls, probes: Probes) -> "Curves":
        """Return the curves, with the error of a measured background common to all energies.

        As a prior on the bands it would let those outside a window measure the background within.
        """
        fisher = probes.fisher
        if not fisher.fit.has_measured_levels:
            return cls(probes)
        exact = replace(fisher.settings, background_accuracy=FINEST_ACCURACY)
        share = (
            sum(e.counts.sum() for e in fisher.background_parts) / fisher.observation.counts.sum()
        )
        systematic = fisher.settings.background_accuracy * min(share, 1)
        return cls(replace(probes, fisher=replace(fisher, settings=exact)), systematic)

    @cached_property
    def continuum(self) -> QTable:
        energy, windows = self._windows()
        bins = self._bins.values()
        crabs = self._limits([(each.crab[:, np.newaxis], each.within(windows)) for each in bins])
        density = crabs * crab_density(energy) * PHOTON_FLUX / u.keV
        return QTable(
            {
                "ENERGY": energy * u.keV,
                "E_MIN": windows[:, 0] * u.keV,
                "E_MAX": windows[:, 1] * u.keV,
                "MCRAB": 1e3 * crabs,
                "PHOTON_FLUX": density,
                "ENERGY_FLUX": (density * (energy * u.keV) ** 2).to(ENERGY_FLUX),
            }
        )

    @cached_property
    def lines(self) -> QTable:
        bins = list(self._bins.values())
        # A perfect resolution would leave a line no background at all.
        bins = bins if all(_spreads_lines(each.channel) for each in bins) else []
        energy: Floats = np.empty(0)
        if bins:
            energy = centers(np.geomspace(self._range[0], self._range[1], _LINES + 1))
        areas = [
            each.channel.recorded_area(each.edges, energy) / each.channel.effective_area
            for each in bins
        ]
        flux = self._limits([(area, np.ones(1)) for area in areas]) * PHOTON_FLUX
        return QTable(
            {
                "ENERGY": energy * u.keV,
                "PHOTON_FLUX": flux,
                "ENERGY_FLUX": (flux * energy * u.keV).to(ENERGY_FLUX),
            }
        )

    def _windows(self) -> tuple[Floats, Floats]:
        """Return energies and their windows (n, 2). Bands too narrow for one are taken whole."""
        if not self._bins:
            return np.empty(0), np.empty((0, 2))
        low, high = self._range / WINDOW
        if low >= high:
            return self._range.mean(keepdims=True), self._range[np.newaxis]
        energy = np.geomspace(low, high, _ENERGIES)
        return energy, np.outer(energy, WINDOW)

    def _limits(self, signals: list[tuple[Floats, Floats]]) -> Floats:
        """Return the multiple of each signal that is five sigma.

        For each channel there are the signals (bins, n), and the share of each bin that is used.
        """
        if not signals:
            return np.empty(0)
        places, pairs = list(self._bins), list(zip(self._bins.values(), signals, strict=True))
        weights = [(used * signal**2).T @ (1 / bins.background) for bins, (signal, used) in pairs]
        fluxes, counts = np.zeros((2, self.probes.exposure.shape[1], len(weights[0])))
        fluxes[places] = np.sqrt(weights)
        counts[places] = [(used * signal).sum(axis=0) for signal, used in signals]
        counts, plain = self.probes.exposure @ counts, self.probes.plain @ fluxes**2
        # Bins are weighted by signal over background, so that a share of the latter mimics this.
        mimicked = self.systematic * counts / np.where(plain > 0, plain, np.inf)
        noise = sensitivity(self.probes.information(fluxes), counts)
        limits = np.hypot(noise, SENSITIVITY_SIGMA * mimicked)
        return np.quantile(limits, 0.5, axis=0, method="higher")

    @cached_property
    def _bins(self) -> dict[int, _Bins]:
        """Those of each channel that sees the sky; none if energies cannot be told that finely."""
        fisher = self.probes.fisher
        instrument = fisher.fit.instrument
        if not knows_fine_response(instrument):
            return {}
        return {
            place: _Bins.of(channel, place, fisher.background_parts)
            for place, channel in enumerate(instrument.channels)
            if channel.aperture
        }

    @cached_property
    def _range(self) -> Floats:
        edges = np.concatenate([each.edges for each in self._bins.values()])
        return np.array([edges.min(), edges.max()])


def _spreads_lines(channel: Channel) -> bool:
    measured = channel.detector.spectral_response
    return bool(channel.detector.resolution or (measured and measured.channels is not None))
