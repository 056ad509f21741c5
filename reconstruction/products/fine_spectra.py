"""The spectrum of each source in fine channels, for counts that came from events.

The sources stay where the imaging has put them. In each channel their fluxes are then a linear fit,
together with each detector's background, under the weights of the fit of the whole band.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from telescope_sim.arrays import Floats, Integers
from telescope_sim.instrument.channel import Channel
from telescope_sim.instrument.detector import area_between
from telescope_sim.instrument.fine_channels import fine_energies
from telescope_sim.missions.ogip.spectra import NetSpectrum
from telescope_sim.observation import Observation
from telescope_sim.sources.spectra import centers

# Combinations of the parameters that are measured so much worse than the best are not fitted.
_DEGENERATE = 1e-10


def fine_spectra(
    observation: Observation,
    model: Floats,
    background: Floats,
    directions: Floats,
    wanted: Integers,
) -> Iterator[NetSpectrum]:
    """Yield the spectrum of each of the `wanted` points.

    Parameters
    ----------
    observation : Observation
        It has `fine_counts`.
    model, background : array, shape (rows,)
        The fitted counts of each row, and the part of them that is background.
    directions : array, shape (points, 3)
        Unit vectors toward all fitted points.
    wanted : array of int
    """
    fine, channels = observation.fine_counts, observation.instrument.channels
    assert fine is not None
    seen = sparse.csr_array(observation.response.columns(directions))
    bands = []
    for index, name in enumerate(observation.band_names):
        rows = np.flatnonzero((observation.band_index == index) & (model > 0))
        if len(rows):
            fit = _BandFit(observation, rows, seen[rows], model[rows], background[rows])
            bands.append((fine.edges[name], fit))
    recording = [channel for channel in channels if channel.effective_area]
    energy = fine_energies(
        [channel.detector for channel in recording], np.unique(np.hstack([e for e, _ in bands]))
    )
    shapes = [
        {place: _shape(channels[place], edges, energy) for place in fit.channels}
        for edges, fit in bands
    ]
    whole_area = sum(channel.effective_area for channel in channels)
    for point in wanted:
        on_axis, pieces = sum(fit.exposures[point] for _, fit in bands) / whole_area, []
        for (edges, fit), own in zip(bands, shapes, strict=True):
            if exposure := fit.exposures[point]:
                flux, error, shares = fit.measure(point, len(edges) - 1)
                area = exposure / on_axis * sum(shares[place] * own[place] for place in own)
                pairs = np.column_stack([edges[:-1], edges[1:]])
                pieces.append((pairs, exposure * flux, exposure * error, area))
        pairs, counts, errors, area = map(np.concatenate, zip(*pieces, strict=True))
        yield NetSpectrum(pairs, counts, errors, float(on_axis), energy, area)


class _BandFit:
    """Weighted least squares on the `rows` of one band, which is solved once for all channels."""

    def __init__(
        self,
        observation: Observation,
        rows: Integers,
        seen: sparse.csr_array,
        model: Floats,
        background: Floats,
    ) -> None:
        assert observation.fine_counts is not None
        self.counts, self.channel = (
            observation.fine_counts.counts[rows],
            observation.channel_index[rows],
        )
        self.channels, own = np.unique(self.channel, return_inverse=True)
        self.exposures, self.seen, self.model = seen.sum(axis=0), seen.tocsc(), model
        # The steady part of a background and the part that varies may have unlike spectra.
        levels = [observation.live_time[rows], background]
        design = sparse.hstack(
            [seen, *(sparse.csr_array((e, (range(len(e)), own))) for e in levels)]
        )
        self.weighted = sparse.csr_array(design / model[:, np.newaxis])
        information = (design.T @ self.weighted).toarray()
        scale = np.sqrt(
            np.outer(*[np.where(information.diagonal() > 0, information.diagonal(), 1)] * 2)
        )
        self.covariance = np.linalg.pinv(information / scale, _DEGENERATE, hermitian=True) / scale

    def measure(self, point: int, channels: int) -> tuple[Floats, Floats, Floats]:
        """Return a point's flux in each fine channel, its error, and each detector's share in it.

        The flux is that for the band's effective area. The shares are by position in the
        instrument's channels.
        """
        estimator, counts = self.weighted @ self.covariance[point], self.counts[:, :channels]
        # A channel without counts has the error of one count.
        least = estimator**2 @ self.model / self.model.sum()
        error = np.sqrt(np.maximum(estimator**2 @ counts, least))
        shares = np.bincount(self.channel, estimator * self.seen[:, [point]].toarray()[:, 0])
        return estimator @ counts, error, shares.astype(float)


def _shape(channel: Channel, edges: Floats, energy: Floats) -> Floats:
    """Return the area between `edges` for each bin of true `energy`, over the effective area."""
    return area_between(channel.detector, edges, centers(energy)) / (channel.effective_area or 1)
