"""A further source at some places of a region: how faint it is found, and how well it is placed."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize, sparse, special

from reconstruction.detection.lattice import search_lattice
from reconstruction.detection.threshold import correlation_areas, detection_threshold
from reconstruction.numerics.ellipses import error_radius
from reconstruction.numerics.information import invert
from reconstruction.numerics.sparse import Rows
from scenarios.studies.forecasting.fisher import (
    Fisher,
    source_derivatives,
    source_variances,
)
from telescope_sim.arrays import Floats
from telescope_sim.simulation import spectral_weights
from telescope_sim.sources.spectra import CRAB_SPECTRUM, Spectrum

# The median error of position is taken over so many of the places. It varies little among them.
_PLACES_FOR_POSITION = 9
# The range of flux in which a limit is sought, photons/cm2/s.
_FLUXES = 1e-15, 1e9


@dataclass(frozen=True, eq=False)
class Probes:
    """The information on a source at each of `directions`, with the background free."""

    fisher: Fisher
    directions: Floats

    @cached_property
    def exposure(self) -> Floats:
        """Counts from a unit flux in the band, (places, channels)."""
        return self._by_channel(self._columns)

    @cached_property
    def information(self) -> Floats:
        """One over the variance of the flux in the band, (places, channels)."""
        weights, course = self.fisher.weights, self.fisher.background.sum(axis=1)
        overlap = self._by_channel(self._columns * (weights * course)[:, np.newaxis])
        own = self.fisher.background.T @ (weights * course)
        plain = self._by_channel(self._columns.power(2) * weights[:, np.newaxis])
        left = plain - overlap**2 / np.where(own > 0, own, np.inf)
        return np.where(left > 1e-9 * plain, left, 0)  # Less than that is rounding error.

    def half_found(self, spectrum: Spectrum, false_alarm: float) -> float:
        """Return the flux at which a blind search finds half of the sources, or infinity.

        A source's likelihood ratio is a noncentral chi-squared, with a degree of freedom for the
        flux in each band and two for the position. It has to pass the search's own threshold.
        """
        fisher, columns = self.fisher, self._columns
        tint = spectral_weights(fisher.simulation.instrument, spectrum)
        rows, place = (
            columns.indices,
            np.repeat(np.arange(columns.shape[1]), np.diff(columns.indptr)),
        )
        signal, mean = (
            columns.data * tint[fisher.observation.channel_index[rows]],
            1 / fisher.weights[rows],
        )
        plain = np.bincount(place, signal**2 / mean, len(self.directions))
        # The share of the information that fitting the background leaves.
        left = self.information @ tint**2 / np.where(plain > 0, plain, np.inf)
        if np.sum(left > 0) <= len(left) / 2:
            return np.inf
        threshold = self._threshold(false_alarm)

        def surplus(log_flux: float) -> float:
            counts = np.exp(log_flux) * signal
            deviance = 2 * ((counts + mean) * np.log1p(counts / mean) - counts)
            # Ten times the threshold is as sure as any more, and keeps the function quick.
            expected = (left * np.bincount(place, deviance, len(left))).clip(0, 10 * threshold)
            return 0.5 - special.chndtr(threshold, self._bands + 2, expected).mean()

        return float(np.exp(optimize.brentq(surplus, *np.log(_FLUXES), xtol=1e-4)))

    def error_radius(self, flux: float) -> float:
        """Return the median radius, rad, that holds 68% of a Crab-like source's positions."""
        fisher, bands = self.fisher, self.fisher.simulation.instrument.bands
        shares = np.array([CRAB_SPECTRUM.photon_integral(band.edges) for band in bands] or [1.0])
        shares /= shares.sum()
        radii = []
        for design in self._designs(shares):
            counts = design[:, : self._bands] @ (flux * shares)
            weights = 1 / (1 / fisher.weights + counts)
            information = Rows.of(design).gram(weights)
            # The derivatives by position are those for a unit flux.
            position = source_variances(*invert(information), 1, self._bands)[1] / flux**2
            radii.append(error_radius(position)[0] if np.isfinite(position).all() else np.inf)
        return float(np.quantile(radii or [np.inf], 0.5, method="higher"))

    def _designs(self, shares: Floats) -> list[sparse.csc_array]:
        fisher, band = self.fisher, self.fisher.observation.band_index
        own = (
            source_derivatives(fisher.response, band, place, shares[np.newaxis])
            for place in self.directions[:_PLACES_FOR_POSITION]
        )
        return [sparse.hstack([each, fisher.background], format="csc") for each in own]

    def _threshold(self, false_alarm: float) -> float:
        """The likelihood ratio that imaging will ask for. A coarse lattice gives the same area."""
        response = self.fisher.response
        lattice = search_lattice(response, response.narrowest).reshape(-1, 3)
        areas = correlation_areas(response, lattice[~np.isnan(lattice[:, 0])], response.narrowest)
        return detection_threshold(false_alarm, areas, self._bands)

    def _by_channel(self, values: sparse.sparray) -> Floats:
        return (values.T @ (self.fisher.background != 0).astype(float)).toarray()

    @cached_property
    def _columns(self) -> sparse.csc_array:
        return self.fisher.response.columns(self.directions)

    @property
    def _bands(self) -> int:
        return max(len(self.fisher.observation.band_names), 1)
