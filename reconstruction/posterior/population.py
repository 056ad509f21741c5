"""The number counts of the sources found without a catalogue, as the prior on unlisted ones."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from reconstruction import constants
from reconstruction.detection.catalog import absent_from
from reconstruction.detection.state import State
from reconstruction.model.fit import Fit
from telescope_sim.arrays import Floats
from telescope_sim.modulation.geometry import normalized, separation


@dataclass(frozen=True, eq=False)
class NumberCounts:
    """A power law for the number of sources above a flux S, ``N = density * S**-slope``.

    It is fitted to the sources that the search found unaided, and so without the known ones.

    Attributes
    ----------
    state : State
        That in which the search ended.
    ratios : ndarray
        The likelihood ratio of each of its points.
    undetected : ndarray, shape (n, 3)
        The known positions that none of those stands for.
    """

    state: State
    ratios: Floats
    undetected: Floats

    @cached_property
    def spectrum(self) -> Floats:
        """The share of each band in the flux of all points. Unlisted ones are taken to have it."""
        flux = self.state.fit.points.flux.clip(0).sum(axis=0) + np.finfo(float).tiny
        return flux / flux.sum()

    @cached_property
    def slope(self) -> float:
        """The estimate of Crawford et al. (1970), drawn towards 1 as if by two more sources."""
        found = self.ratios[~self.state.fit.points.held]
        excess = np.log(np.maximum(found / self.state.threshold, 1)) / 2
        return float((len(excess) + 2) / (excess.sum() + 2))

    @property
    def likely_ratio(self) -> float:
        """The likelihood ratio from which a residual peak is more likely a source than noise.

        Noise has ln 2 peaks above the prior's `hint`, and fewer by e for each 2 of the ratio. The
        sources there are extrapolated from those found beside the first, plus a half.
        """
        prior, found = self.state.prior, int(np.count_nonzero(~self.state.fit.points.held))
        hint, threshold = prior.hint - prior.spectrum_price, prior.threshold - prior.spectrum_price
        above = (max(found - 1, 0) + 0.5) * (threshold / hint) ** (self.slope / 2)
        of_noise, of_sources = np.log(2) / 2, above * self.slope / (2 * hint)
        return float(prior.hint + 2 * np.log(max(of_noise / of_sources, 1)))

    def density(self, i: int, place: Floats) -> float:
        """Return the number above unit flux per steradian at the `place` of point `i`.

        It is the number of other sources over the number that a unit density would have given,
        with most weight on the sky nearby. Half a source is added to the whole field (Jeffreys'
        prior), so that the density is never zero. That is not done for the target of a pointed
        observation, whose one field of view would then always seem to be crowded.
        """
        points, (tiles, yields) = self.state.fit.points, self._yields
        if not len(yields):
            return 0.0
        others = ~points.held & (np.arange(len(points)) != i)
        found = self._closeness(points.directions[others] @ place).sum()
        unfound = 0.0 if self.state.fit.data.layout.are_targets(place) else 0.5
        return float(found / (self._closeness(tiles @ place) @ yields) + unfound / yields.sum())

    def known_around(self, fit: Fit, i: int, reach: float) -> Floats:
        """Return the offsets (n, 2) from point `i` of the nearest known positions that a fit lacks.

        They are along its tangents, and within `reach`, in rad.
        """
        if not len(known := self.undetected):
            return np.empty((0, 2))
        absent = known[absent_from(fit.points, known)]
        angles = separation(absent, fit.points.directions[i])
        near = np.flatnonzero((angles > 0) & (angles < reach))
        near = near[np.argsort(angles[near])[: constants.MOST_ALIKE]]
        return angles[near, None] * normalized(absent[near] @ fit.points.tangents[:, i].T)

    @property
    def share_on(self) -> float:
        """The chance that a known source passes the threshold, by Laplace's rule of succession."""
        return 1 - (len(self.undetected) + 1) / (len(self.state.known) + 2)

    def number_at_known(self, fit: Fit, i: int) -> float:
        """Return the number above unit flux that each of those positions is expected to hold."""
        seen, own = fit.prediction.points, fit.prediction.points.entries_of(i)
        rows = seen.rows[own]
        counts = seen.per_flux[0, own] * self.spectrum[fit.data.layout.band[rows]]
        least = self.state.prior.known_threshold / (fit.weights[rows] @ counts**2 or np.inf)
        return float(self.share_on * least ** (self.slope / 2))

    @cached_property
    def _yields(self) -> tuple[Floats, Floats]:
        """The centres of the searched tiles, and the detections in each at unit density."""
        assert self.state.scanner is not None
        lattice, found = self.state.scanner.lattice, self.state.scan.found
        information = found.share * (found.plain @ self.spectrum**2)
        each = lattice.step**2 * (information / self.state.threshold) ** (self.slope / 2)
        yields = np.append(each, 0)[lattice.tiles.pixels].sum(axis=1)
        return lattice.tiles.cones[yields > 0, :3], yields[yields > 0]

    def _closeness(self, cosines: Floats) -> Floats:
        """Return weights that halve in a beam, as real sources cluster, but reach all the field."""
        root = 1 + (1 - cosines) * (2 / (constants.NEIGHBORS * self.state.fit.data.beam) ** 2)
        return 1 / (root * root * root)
