"""The sources of the best model with their errors, as arrays."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from reconstruction import constants
from reconstruction.detection.catalog import (
    Catalog,
    designations,
    index_among,
    look_alikes,
    match_sources,
)
from reconstruction.detection.moves.points import independent_peaks
from reconstruction.detection.moves.variability import with_hinted_curves
from reconstruction.detection.scanner import Peaks
from reconstruction.detection.search import TraceLine
from reconstruction.detection.significance import likelihood_ratios, significances
from reconstruction.detection.state import State
from reconstruction.detection.threshold import significance_of
from reconstruction.model.diffuse import Diffuse
from reconstruction.model.events import Event
from reconstruction.model.fit import Fit, refine
from reconstruction.model.points import Points
from reconstruction.numerics.blas import one_blas_thread
from reconstruction.numerics.ellipses import error_radius
from reconstruction.numerics.selection import select_forward
from reconstruction.posterior.errors import FLAGS, Assessor, Errors, summed
from reconstruction.posterior.photons import Photons, Spectrometer
from reconstruction.posterior.places import Places, known_places
from reconstruction.posterior.population import NumberCounts
from reconstruction.posterior.transients import Transient
from telescope_sim.arrays import Booleans, Floats, Integers
from telescope_sim.sources.spectra import Spectrum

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
    trace: list[TraceLine]
    catalog: Catalog
    seen: Booleans  #: which entries of the catalogue a row sees
    spectrometer: Spectrometer

    @property
    def fit(self) -> Fit:
        """The best model, as fitted."""
        return self.state.fit

    @property
    def thresholds(self) -> list[float]:
        """The detection threshold in Gaussian sigma: anywhere, and at a known position."""
        prior, held = self.state.prior, np.array([False, True])
        ratios = prior.thresholds(held)
        of_own = significance_of(ratios, self.fit.data.groups)
        return list(map(float, np.minimum(of_own, np.sqrt(ratios - prior.spectrum_prices(held)))))

    @cached_property
    def significance(self) -> Floats:
        """Of each point of the model, in Gaussian sigma."""
        return significances(self.fit, self._ratios)

    @cached_property
    def listed(self) -> Booleans:
        """Which points are detections: those that are known, or show well within one FWHM of a row.

        The others shine through the slats. Their counts only fix them to long ridges, and one may
        stand for several sources.
        """
        fit = self.fit
        least = np.minimum(fit.snr_squared, self.state.threshold) / 2
        return fit.points.held | (fit.aperture_snr_squared >= least)

    @cached_property
    def match(self) -> Integers:
        """The point that stands for each entry of the catalogue, or -1.

        Several entries share a point if the counts cannot say which of them shines.
        """
        match = self._held_or_near.copy()
        for i, (entries, places) in self._rivals.items():
            match[entries[places.chances[1:] > 1 - constants.CONFIDENCE]] = i
        return match

    @cached_property
    def _held_or_near(self) -> Integers:
        """The point that is held at each entry of the catalogue, or is free and near it; or -1."""
        points, known = self.fit.points, self.catalog.directions
        match, free = index_among(points, known), np.flatnonzero(~points.held & self.listed)
        if len(others := np.flatnonzero(self.seen & (match < 0))):
            radius = error_radius(self.fit.covariance(points.index[free, -2:]))
            near = match_sources(known[others], points.directions[free], radius, self.fit.data.beam)
            match[others] = np.append(free, -1)[near]
        return match

    @cached_property
    @one_blas_thread()
    def _rivals(self) -> dict[int, tuple[Integers, Places]]:
        """For each held point, the unmatched entries that could stand for it, each as fitted."""
        fit, spare = self.fit, np.flatnonzero(self.seen & (self._held_or_near < 0))
        if not (len(spare) and fit.points.held.any()):
            return {}
        places = self.catalog.directions[spare]
        return {
            i: (spare[alike], known_places(fit, i, places[alike]))
            for i, alike in enumerate(look_alikes(fit, places))
            if fit.points.held[i] and len(alike)
        }

    @cached_property
    def undetected(self) -> Integers:
        """The entries of the catalogue that were seen, but that no point stands for."""
        return np.flatnonzero(self.seen & (self.match < 0))

    @cached_property
    def names(self) -> list[str]:
        """The name of each point, and then of each `undetected` entry.

        That of a point is those of its matches, the likeliest first, or else one from its position.
        """
        matches, known = defaultdict[int, list[str]](list), self.catalog.names
        for entry in np.argsort(self._held_or_near < 0, kind="stable").tolist():
            matches[self.match[entry]].append(known[entry])
        unknown = designations(self.fit.points.directions)
        names = [" + ".join(matches.get(i, [name])) for i, name in enumerate(unknown)]
        return names + [known[entry] for entry in self.undetected]

    @cached_property
    def spectra(self) -> list[Spectrum | None]:
        """The spectrum that the catalogue states for each of the `names`, unless it has several."""
        stated: list[Spectrum | None] = [None] * len(self.fit.points)
        points, entries, counts = np.unique(self.match, return_index=True, return_counts=True)
        for i, entry in np.column_stack([points, entries])[(points >= 0) & (counts == 1)]:
            stated[i] = self.catalog.spectra[entry]
        return stated + [self.catalog.spectra[entry] for entry in self.undetected]

    @cached_property
    @one_blas_thread()
    def photons(self) -> Photons:
        """The fluxes of the points, each under its own spectrum."""
        errors, places = self.errors, self.fit.points.directions
        spectra = self.spectra[: len(places)]
        return self.spectrometer.photons(self.fit, places, errors.flux, errors.flux_error, spectra)

    @cached_property
    def errors(self) -> Errors:
        """Of the points."""
        own = np.arange(len(self.fit.points))
        return self.spanning_events(self.errors_in(self.widest_fit, own, periods=1), own)

    @one_blas_thread()
    def errors_in(self, fit: Fit, own: Integers, periods: int) -> Errors:
        """Return the errors of some points of a fit that extends this one, in so many periods."""
        sums = np.repeat(np.eye(periods), self.fit.data.groups, axis=1)
        rivals = {i: places for i, (_, places) in self._rivals.items() if periods == 1}
        errors = Assessor(fit, self.number_counts, sums, rivals).errors(own)
        shared = np.flatnonzero(np.bincount(self.match[self.match >= 0]) > 1)
        errors.flags[np.isin(own, shared), FLAGS.index("blend")] = True
        errors.flags[np.isin(own, list(self._event_fluxes)), FLAGS.index("variable")] = True
        return errors

    def spanning_events(self, errors: Errors, own: Integers) -> Errors:
        """Widen the errors of sources of events, whose fluxes are those between the events.

        The mean with the events is a second reading, which three errors are made to reach. What
        it adds counts only up to the flux itself, which so stays clear of zero.
        """
        added = np.array([self._event_fluxes.get(i, 0.0) for i in own.tolist()])
        share = np.fmin(added / (np.abs(errors.flux[:, 0]) + _TINY), 1) / constants.CHANCE_SIGMA
        return errors._replace(flux_error=np.hypot(errors.flux_error, share[:, None] * errors.flux))

    @cached_property
    def _event_fluxes(self) -> dict[int, float]:
        """What its events add to the mean flux of each point that has some, if they are sure."""
        exposures, added = self.fit.prediction.points.exposures, defaultdict[int, float](float)
        for each in self.transients:
            if (i := each.source) is not None and i < len(exposures):
                flux = each.event.counts.sum() * self.fit.data.groups / exposures[i]
                added[i] += 0.0 if each.is_ambiguous else flux
        return added

    @cached_property
    def transients(self) -> list[Transient]:
        """The events, in order of time."""
        events = sorted(self.fit.model.parts_of(Event), key=lambda each: each.window)
        if not events:
            return []
        sources = np.vstack([self.fit.points.directions, self.catalog.directions[self.undetected]])
        return [Transient(each, self.fit, self.state, sources) for each in events]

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
        return NumberCounts(self.state, self._ratios, self.catalog.directions[self.undetected])

    @cached_property
    @one_blas_thread()
    def _ratios(self) -> Floats:
        """The likelihood ratio of each point."""
        return likelihood_ratios(self.fit)

    @cached_property
    @one_blas_thread()
    def widest_fit(self) -> Fit:
        """The fit with what its residuals only hint at: light curves, and points after its own."""
        fit, peaks, prior = self.fit, self.state.peaks, self.state.prior
        if not len(fit.points):
            return fit
        known = self._likely_known()
        # One within a beam of a source would take much of its flux and accuracy if it were false.
        near = peaks.points.directions @ (fit.points + known).directions.T > np.cos(fit.data.beam)
        # So would any beside the target of a pointed observation, which has so few attitudes.
        near |= fit.data.layout.are_targets(fit.points.directions[fit.points.held]).any()
        clear = peaks._replace(vector=peaks.vector * ~(near.any(axis=1) | peaks.points.held))
        least = self.number_counts.likely_ratio
        faint = known + independent_peaks(fit.data, clear, least, prior)[0]
        model = with_hinted_curves(fit)
        if not (len(faint) or model is not fit.model or model.parts_of(Diffuse)):
            return fit
        # They start from nothing. The flux of a peak that the background can mimic may be so large
        # that the fit would never recover from it.
        model = model.with_points(Points.at(faint.directions, 0 * faint.flux, held=True))
        return refine(fit.data, model.loosened(Diffuse), constants.FINAL_TOLERANCE)

    def _likely_known(self) -> Points:
        """Return the `undetected` sources that are more likely on than off."""
        if not len(self.undetected):
            return self.fit.points[:0]
        counts, fit = self.number_counts, self.fit
        known = Points.at(counts.undetected, counts.spectrum, held=True)
        peaks = Peaks.at(known, fit.data.layout.response, fit.linear)
        floors = np.full(len(known), 2 * np.log(1 / counts.share_on - 1))
        gains = select_forward(peaks.matrix, peaks.vector, floors, constants.SAME_SOURCE**0.5)
        return known[gains > 0]
