"""A further source at some places of a region: how faint it is found, and how well it is placed."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize, sparse, special

from reconstruction.numerics.ellipses import error_radius
from reconstruction.numerics.projection import sensitivity
from scenarios.studies.forecasting.fisher import Fisher
from telescope_sim.arrays import Floats
from telescope_sim.sources.spectra import CRAB_SPECTRUM, Spectrum, band_shares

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
        return (self._columns.T @ self._in_channel).toarray()

    def information(self, signals: Floats, longer: float = 1.0) -> Floats:
        """Return one over the variance of a factor on each signal, (places, signals).

        `signals` has the flux of each in the band of each channel, (channels, signals). All
        exposures are `longer` by some factor.
        """
        fit = self.fisher.fit
        background = fit.background if longer == 1 else fit.background_in(longer)
        plain = longer * self.plain @ signals**2
        taken = [(background.whitened(longer * e @ signals) ** 2).sum(axis=0) for e in self._shared]
        left = plain - np.reshape(taken, plain.shape)
        return np.where(left > 1e-9 * plain, left, 0)  # Less than that is rounding error.

    def median_sensitivity(self, longer: float) -> float:
        """Return the flux of five sigma at the median place, if all exposures are `longer`."""
        shares = self.fisher.spectral_weights(self.fisher.spectrum)[:, np.newaxis]
        fluxes = sensitivity(self.information(shares, longer), longer * self.exposure @ shares)
        return median(fluxes)

    def half_found(self, spectrum: Spectrum) -> float:
        """Return the flux at which the search finds half of the sources, or infinity.

        A source's likelihood ratio is a noncentral chi-squared, with a degree of freedom for the
        flux in each band, and two for a position that is not known. It has to pass the search's own
        threshold. So may its ratio under the assumed spectrum, which has one flux and a lower
        threshold. The likelier of the two counts.
        """
        fit, seen, shares = (
            self.fisher.fit,
            self._columns.tocoo(),
            self.fisher.spectral_weights(spectrum),
        )
        signal, mean = (
            seen.data * shares[fit.channel[seen.row]],
            1 / fit.weights[seen.row],
        )
        plain = self.plain @ shares**2
        # The share of the information that fitting the background leaves.
        left = self.information(shares[:, np.newaxis])[:, 0] / np.where(plain > 0, plain, np.inf)
        if np.sum(left > 0) <= len(left) / 2:
            return np.inf
        known = fit.is_known(self.directions)
        threshold = fit.prior.thresholds(known)
        thresholds = np.array([threshold, threshold - fit.prior.spectrum_prices(known)])
        freedom = np.add.outer([max(len(fit.instrument.bands), 1), 1], 2 * ~known)
        assumed = self.fisher.spectral_weights(fit.instrument.channels[0].assumed)
        norms = plain * (self.plain @ assumed**2)
        likeness = (self.plain @ (shares * assumed)) ** 2 / np.where(norms > 0, norms, np.inf)

        def surplus(log_flux: float) -> float:
            counts = np.exp(log_flux) * signal
            deviance = 2 * ((counts + mean) * np.log1p(counts / mean) - counts)
            own = left * np.bincount(seen.col, deviance, len(left))
            # Ten times the threshold is as sure as any more, and keeps the function quick.
            expected = np.clip([own, own * likeness], 0, 10 * threshold)
            return 0.5 - special.chndtr(thresholds, freedom, expected).min(axis=0).mean()

        return float(np.exp(optimize.brentq(surplus, *np.log(_FLUXES), xtol=1e-4)))

    def error_radius(self, flux: float) -> float:
        """Return the median radius, rad, that holds 68% of a Crab-like source's positions."""
        fit = self.fisher.fit
        fluxes = flux * band_shares(CRAB_SPECTRUM, [e.edges for e in fit.instrument.bands])
        places = zip(self.directions[:_PLACES_FOR_POSITION], self.exposure, strict=False)
        return median(
            np.array(
                [
                    error_radius(fit.lone_position(place, fluxes)[np.newaxis])[0]
                    if exposure.any()
                    else np.inf
                    for place, exposure in places
                ]
            )
        )

    @cached_property
    def _columns(self) -> sparse.csc_array:
        return self.fisher.fit.response.columns(self.directions)

    @cached_property
    def _in_channel(self) -> sparse.csr_array:
        """One where a row belongs to a channel, (rows, channels)."""
        channel, channels = self.fisher.fit.channel, self.fisher.fit.instrument.channels
        entries = np.ones(len(channel)), (np.arange(len(channel)), channel)
        return sparse.csr_array(entries, (len(channel), len(channels)))

    @cached_property
    def plain(self) -> Floats:
        """The information on the flux in each channel if all else is known, (places, channels)."""
        weighted = self._columns.power(2) * self.fisher.fit.weights[:, np.newaxis]
        return (weighted.T @ self._in_channel).toarray()

    @cached_property
    def _shared(self) -> list[sparse.csr_array]:
        """For each place, the information that the background shares with each channel's flux."""
        fit, columns = self.fisher.fit, self._columns
        jacobian, shared = fit.background.jacobian.to_scipy(), []
        for own in map(slice, columns.indptr[:-1], columns.indptr[1:]):
            rows = columns.indices[own]
            weighted = (fit.weights[rows] * columns.data[own])[:, np.newaxis]
            shared.append(jacobian[rows].T @ (self._in_channel[rows] * weighted))
        return shared


def median(values: Floats) -> float:
    """Return a median that is one of the `values`, of which some may be infinite."""
    return float(np.quantile(values, 0.5, method="higher")) if values.size else np.inf
