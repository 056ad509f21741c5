"""The sources of the best model with their errors, as arrays."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from reconstruction import constants
from reconstruction.detection.catalog import KnownSources, designations, match_sources
from reconstruction.detection.moves.points import independent_peaks
from reconstruction.detection.search import Step
from reconstruction.detection.significance import likelihood_ratios
from reconstruction.detection.state import State
from reconstruction.detection.threshold import significance_of
from reconstruction.model.diffuse import Diffuse
from reconstruction.model.events import Event
from reconstruction.model.fit import Fit, refine
from reconstruction.model.points import Points
from reconstruction.numerics.blas import one_blas_thread
from reconstruction.numerics.ellipses import error_radius
from reconstruction.posterior.errors import FLAGS, Assessor, Errors, summed
from reconstruction.posterior.population import NumberCounts
from reconstruction.posterior.transients import Transient
from telescope_sim.arrays import Booleans, Floats, Integers

_TINY = 1e-300


class Patches(NamedTuple):
    """An entry for each patch. Fluxes are those of `summed`, and the `width` is the rms, rad."""

    directions: Floats
    width: Floats
    flux: Floats
    flux_error: Floats


@dataclass(frozen=True, eq=False)
class Outcome:
    """What a search found, and how."""

    state: State
    converged: bool
    trace: list[Step]
    known: KnownSources

    @property
    def fit(self) -> Fit:
        """The best model, as fitted."""
        return self.state.fit

    @property
    def threshold_sigma(self) -> float:
        """The detection threshold in Gaussian sigma."""
        return float(significance_of(np.array(self.state.threshold), self.fit.data.groups))

    @cached_property
    def significance(self) -> Floats:
        """Of each point of the model, in Gaussian sigma."""
        return significance_of(self._ratios, self.fit.data.groups)

    @cached_property
    def listed(self) -> Booleans:
        """Which points are detections. A known source need not be one."""
        held = self.fit.points.held
        # The ratios are not worth their time to a caller who wants only the image.
        return ~held | (self._ratios >= self.state.threshold) if held.any() else ~held

    @cached_property
    def match(self) -> Integers:
        """The point that stands for each known source, or -1."""
        fit, seen = self.fit, self.known.seen
        radius = error_radius(fit.covariance(fit.points.index[:, -2:]))
        known, match = self.known.directions[seen], np.full(len(seen), -1)
        match[seen] = match_sources(
            known, fit.points.directions, radius * ~fit.points.held, fit.data.beam
        )
        return match

    @cached_property
    def names(self) -> list[str]:
        """The name of each point: that of its match, or else one from its position."""
        names = designations(self.fit.points.directions)
        for i in np.flatnonzero(self.match >= 0):
            names[self.match[i]] = self.known.names[i]
        return names

    @cached_property
    def errors(self) -> Errors:
        """Of the listed points."""
        own = np.flatnonzero(self.listed)
        return self.spanning_events(self.errors_in(self.widest_fit, own, periods=1), own)

    @one_blas_thread()
    def errors_in(self, fit: Fit, own: Integers, periods: int) -> Errors:
        """Return the errors of some points of a fit that extends this one, in so many periods."""
        sums = np.repeat(np.eye(periods), self.fit.data.groups, axis=1)
        errors = Assessor(fit, self.number_counts, sums).errors(own)
        errors.flags[np.isin(own, self.match[self.known.merged]), FLAGS.index("blend")] = True
        errors.flags[np.isin(own, list(self._event_fluxes)), FLAGS.index("variable")] = True
        return errors

    def spanning_events(self, errors: Errors, own: Integers) -> Errors:
        """Widen the errors of sources of events, whose fluxes are those between the events.

        What the events would add to the mean flux is added to the error, in quadrature. It is at
        most a third of the flux, which so stays clear of zero.
        """
        added = np.array([self._event_fluxes.get(i, 0.0) for i in own.tolist()])
        share = np.fmin(added / (np.abs(errors.flux[:, 0]) + _TINY), 1 / constants.CHANCE_SIGMA)
        return errors._replace(flux_error=np.hypot(errors.flux_error, share[:, None] * errors.flux))

    @cached_property
    def _event_fluxes(self) -> dict[int, float]:
        """What its events add to the mean flux of each point that has some."""
        exposures, added = self.fit.prediction.points.exposures, defaultdict[int, float](float)
        for each in self.transients:
            if (i := each.source) is not None:
                added[i] += each.event.counts.sum() * self.fit.data.groups / exposures[i]
        return added

    @cached_property
    def transients(self) -> list[Transient]:
        """The events, in order of time."""
        events = sorted(self.fit.model.parts_of(Event), key=lambda each: each.window)
        return [Transient(each, self.fit, self.state) for each in events]

    @cached_property
    @one_blas_thread()
    def patches(self) -> Patches:
        """The patches of diffuse emission."""
        fit, bands, patches = self.fit, self.fit.data.groups, self.fit.model.parts_of(Diffuse)
        count = len(patches)
        each_band, covariance = np.empty((count, bands)), np.empty((count, bands, bands))
        centers, widths = np.empty((count, 3)), np.empty(count)
        for i, patch in enumerate(patches):
            each_band[i], emission = patch.cells.sum() * patch.ratios, patch.gaussians
            by_ratios = np.delete(np.diag(each_band[i]), patch.reference, axis=0)
            slope = np.vstack([np.outer(patch.cells * patch.growth, patch.ratios), by_ratios])
            covariance[i] = slope.T @ fit.covariance_of(patch) @ slope
            centers[i], widths[i] = emission.points.merged().directions[0], emission.rms_width
        seen = np.tile(fit.data.seen_groups, (count, 1))
        return Patches(centers, widths, *summed(each_band, covariance, seen, np.ones((1, bands))))

    @cached_property
    def number_counts(self) -> NumberCounts:
        """Those of the points that were found."""
        return NumberCounts(self.state, self._ratios)

    @cached_property
    @one_blas_thread()
    def _ratios(self) -> Floats:
        """The likelihood ratio of each point."""
        return likelihood_ratios(self.fit)

    @cached_property
    @one_blas_thread()
    def widest_fit(self) -> Fit:
        """The fit with unlisted points at the peaks of its residuals, after the others."""
        fit, peaks = self.fit, self.state.peaks
        # One within a beam of a source would take much of its flux and accuracy if it were false.
        near = peaks.points.directions @ fit.points.directions.T > np.cos(fit.data.beam)
        clear = peaks._replace(vector=peaks.vector * ~near.any(axis=1))
        faint = independent_peaks(fit.data, clear, self.state.prior.hint)[0]
        if not len(fit.points) or not (len(faint) or fit.model.parts_of(Diffuse)):
            return fit
        # They start from nothing. The flux of a peak that the background can mimic may be so large
        # that the fit would never recover from it.
        model = fit.model.with_points(Points.at(faint.directions, 0 * faint.flux, held=True))
        return refine(fit.data, model.loosened(Diffuse), constants.FINAL_TOLERANCE)
