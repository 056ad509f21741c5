"""The imaging's model at a stated sky, and its Fisher information: what a forecast reads.

The counts are their own means, with no noise (Cowan et al. 2011). The sources are put where they
are, and the search's own moves give the background and the sources the freedom that these counts
call for. No result of `reconstruct` passes through here.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from reconstruction import constants
from reconstruction.detection.catalog import Catalog, index_among, known_in, match_sources
from reconstruction.detection.lattice import search_lattice
from reconstruction.detection.moves.background import add_doses, smooth_background, vary_background
from reconstruction.detection.moves.spectra import shape_spectra
from reconstruction.detection.moves.variability import vary_sources
from reconstruction.detection.scanner import source_prior
from reconstruction.detection.score import SourcePrior
from reconstruction.detection.search import Search
from reconstruction.detection.significance import (
    flux_covariances,
    likelihood_ratios,
    mean_fluxes,
    significances,
)
from reconstruction.detection.state import State
from reconstruction.imaging.settings import Settings
from reconstruction.model.background import Frozen
from reconstruction.model.data import Data
from reconstruction.model.empty_sky import EmptySky
from reconstruction.model.fit import Fit, improved, refine
from reconstruction.model.layout import Layout
from reconstruction.model.linearized import Linearized
from reconstruction.model.measured import MeasuredLevels
from reconstruction.model.points import Points
from reconstruction.numerics.blas import one_blas_thread
from reconstruction.numerics.factor import RIDGE
from reconstruction.numerics.information import Information
from reconstruction.numerics.sparse import Entries
from reconstruction.posterior.errors import summed
from reconstruction.posterior.kinks import widening_by_kinks
from reconstruction.posterior.photons import Spectrometer
from reconstruction.posterior.unmodelled import (
    Case,
    UnmodelledCounts,
    added_covariance,
    cases_of,
)
from reconstruction.products.diagnosis import staring_warnings
from reconstruction.products.maps import background_alone, sensitivity_map
from telescope_sim.arrays import Booleans, Floats, Integers
from telescope_sim.instrument.instrument import Instrument, assuming
from telescope_sim.modulation.geometry import separation
from telescope_sim.modulation.matrix import ModulationMatrix
from telescope_sim.modulation.response import Response
from telescope_sim.observation import Observation

# Without noise a fit can come as close as it likes: here to a hundredth of an error.
_TOLERANCE = 1e-4
# A flux is not measured if the other parameters raise its variance by this factor, which is within
# reach of what the ridge of the factorisation allows.
_LOST = 1e-4 / RIDGE
# Positions that differ by less than this, in rad, do so by their rounding.
_SAME_PLACE = 1e-9


class StatedSky(NamedTuple):
    """Point sources, and the counts of each extended one in the rows of the observation."""

    directions: Floats  #: (n, 3)
    fluxes: Floats  #: (n, bands), photons/cm2/s
    extended: Sequence[Floats] = ()


class Expected(NamedTuple):
    """What the list would say of each stated point. Errors are infinite where it has none."""

    significance: Floats
    flux_error: Floats  #: the rms miss of the flux in all bands, photons/cm2/s
    position: Floats  #: (n, 2, 2), the mean square miss of the position that the counts give, rad2
    offset: Floats  #: the rms miss of the listed position, which may be the catalogue's, rad

    @classmethod
    def mixed(cls, shares: Sequence[float], cases: Iterable["Expected"]) -> "Expected":
        """Return the mean over trials that fall into some cases, each with its share of them."""
        significance, flux, position, offset = map(np.array, zip(*cases, strict=True))
        means = (np.average(e, 0, shares) for e in (significance, flux**2, position, offset**2))
        significance, flux, position, offset = means
        return cls(significance, np.sqrt(flux), position, np.sqrt(offset))


@dataclass(frozen=True, eq=False)
class NoiseFreeFit:
    """A fit of noise-free counts. Its arrays have an entry for each fitted row."""

    _fit: Fit
    _settings: Settings
    _catalog: Catalog
    _point: Integers  # of the fit, for each stated one; -1 if no row sees it

    @classmethod
    @one_blas_thread()
    def of(cls, observation: Observation, sky: StatedSky, settings: Settings) -> Self:
        """Return the model of an `observation` whose counts are the mean ones of a `sky`."""
        if settings.spectrum is not None:
            instrument = assuming(observation.instrument, settings.spectrum)
            observation = replace(observation, instrument=instrument)
        fit = _at_truth(observation, Layout.of(observation), sky, settings)
        if (finer := fit.data.layout.fineness_for(fit.snr_squared.max(initial=0))) > 1:
            fit = _at_truth(observation, Layout.of(observation, finer=finer), sky, settings)
        if fit.deviance > constants.PART_PRICE:  # Else no further part can earn its price.
            additions = shape_spectra, vary_background, add_doses, vary_sources
            start = State(fit, None, settings.background == "steady", settings.systematic)
            fit = Search(additions, [smooth_background]).run(start)[0].fit
            fit = improved(fit, _TOLERANCE)
        catalog = known_in(fit.data.layout, settings.catalog)
        point = index_among(fit.points, sky.directions)
        return cls(_holding(fit, _entries(catalog, fit) >= 0), settings, catalog, point)

    @property
    def response(self) -> Response:
        """The forward model of the rows."""
        return self._fit.data.response

    @property
    def instrument(self) -> Instrument:
        """The instrument, whose areas are those for the spectrum that the imaging assumes."""
        return self._fit.data.layout.instrument

    @property
    def weights(self) -> Floats:
        """One over the variance of each row."""
        return self._fit.weights

    @property
    def band(self) -> Integers:
        """The band of each row."""
        return self._fit.data.group

    @cached_property
    def channel(self) -> Integers:
        """Which of the instrument's channels each row belongs to."""
        layout = self._fit.data.layout
        return layout.fitted[layout.channel]

    @property
    def has_measured_levels(self) -> bool:
        """Whether the background is taken from a model or from blind detectors, as in a stare."""
        return bool(self._fit.model.parts_of(MeasuredLevels))

    @property
    def warnings(self) -> list[str]:
        """Those that the imaging would give of the schedule itself."""
        return staring_warnings(self._fit)

    @cached_property
    def prior(self) -> SourcePrior:
        """The thresholds of the search."""
        core = self._fit.data.layout.response.core
        step = constants.LATTICE_STEP * core.narrowest
        places = search_lattice(core, step).reshape(-1, 3)
        places = places[~np.isnan(places[:, 0])]
        known = int(self.response.sees(self._catalog.directions).sum())
        return source_prior(self._fit.data, places, step, self._settings.false_alarm, known)

    def is_known(self, directions: Floats) -> Booleans:
        """Say which directions the imaging would take for known positions."""
        apart = separation(directions[:, None], self._catalog.directions)
        return apart.min(axis=1, initial=np.inf) <= constants.MATCH * self.response.narrowest

    def sensitivity(self, matrix: ModulationMatrix, *, crowded: bool = False) -> Floats:
        """Return the SENSITIVITY map, with the sky's sources free as well if it is `crowded`."""
        fitted = self._fit.linear if crowded else self.background
        return sensitivity_map(self._fit.data, matrix, fitted)

    @property
    def background(self) -> Information:
        """The information on the background. The rows of its priors follow those of the data."""
        return self._alone.linear.parts

    def background_in(self, factor: float) -> Information:
        """Return the same if every exposure is longer by a `factor`, while the priors stay."""
        data = replace(self._alone.data, variance=1 / (factor * self.weights))
        return replace(self._alone, data=data).linear.parts

    def unexplained(self, counts: Floats) -> Floats:
        """Return what is left of some further counts when the background is fitted to them."""
        padded = np.zeros((len(self.background.weights), 1))
        padded[: len(counts), 0] = counts
        return self._alone.linear.unexplained(padded)[: len(counts), 0]

    def lone_position(self, place: Floats, fluxes: Floats) -> Floats:
        """Return the covariance (2, 2) of the position of one further source, rad2."""
        fit = self._with_lone(place, fluxes)
        return _unbounded(fit, fit.points.held).covariance_of(fit.points.index[0, -2:])

    def misfits(self, place: Floats, fluxes: Floats, counts: sparse.sparray) -> Floats:
        """Return the chi-squared of each column of `counts`, as fitted by one further source."""
        return self._with_lone(place, fluxes).linear.probe(Entries.of(counts))[0].diagonal()

    @one_blas_thread()
    def expected(
        self, unmodelled: UnmodelledCounts | None = None, *, all_known: bool = False
    ) -> Expected:
        """Return what the list would say of the stated points, given some `unmodelled` counts.

        With `all_known`, every position is held as if it were in the catalogue.
        """
        unmodelled, right = unmodelled or UnmodelledCounts(), self._fit
        if all_known:
            right = _holding(right, np.ones(len(right.points), bool))
        cases = cases_of(right, unmodelled, fits_jitter=self._settings.systematic != 0)
        return Expected.mixed([each.share for each in cases], map(self._expected_of, cases))

    def _expected_of(self, case: Case) -> Expected:
        """Return `expected` for the trials of one case."""
        _, right, fixed, drawn = case
        fit = self._refitted_with(right, fixed)
        points, data = fit.points, fit.data
        linear, freed = _unbounded(fit, points.held), _unbounded(fit, np.zeros_like(points.held))
        plain = linear.equations.plain.diagonal()[points.index[:, :-2]]
        covariance, flux = flux_covariances(fit, linear), mean_fluxes(fit)
        is_lost = (np.diagonal(covariance, axis1=1, axis2=2) * plain > _LOST).any(axis=1)
        position = linear.covariance_of(points.index[:, -2:])
        position[points.held] = freed.covariance_of(points.index[points.held, -2:])

        entries, stated = _entries(self._catalog, right), [*self._catalog.spectra, None]
        spectrometer = Spectrometer(
            data.layout.instrument, data.layout.fitted, self._settings.spectrum
        )
        totals = summed(flux, covariance, plain > 0, np.ones((1, data.groups)))
        photons = spectrometer.photons(
            fit, points.directions, *totals, [stated[each] for each in entries]
        )
        shift = np.vecdot(points.tangents, points.directions - right.points.directions).T
        shift = np.column_stack([(flux - mean_fluxes(right)).sum(axis=1), shift])
        # Noise adds one to the ratio for each band, and the first is in any sigma.
        significance = significances(fit, likelihood_ratios(fit), data.groups - 1)
        # A source that is lost in the noise has no fitted place for the kinks to move.
        kinks, is_seen = np.ones((len(points), 2)), significance > constants.CHANCE_SIGMA
        for i in np.flatnonzero(is_seen & ~points.held & ~is_lost).tolist():
            kinks[i] = widening_by_kinks(fit, i, shift[i])
        added, counting = added_covariance(fit, linear, drawn), totals[1][:, 0] ** 2
        of_flux = (counting + shift[:, 0] ** 2) * kinks[:, 0] - counting + added[:, 0, 0]
        position += shift[:, 1:, None] * shift[:, None, 1:]
        position = position * kinks[:, 1, None, None] + added[:, 1:, 1:]
        listed = np.vstack([self._catalog.directions, np.full(3, np.nan)])[entries]
        miss = separation(listed, points.directions)
        offset = np.where(
            points.held,
            np.where(miss > _SAME_PLACE, miss, 0),
            np.sqrt(np.trace(position, axis1=1, axis2=2)),
        )
        error = np.sqrt(photons.error[:, 0] ** 2 + of_flux)
        is_measured = np.append(np.isfinite(error) & ~is_lost, False)[self._point]

        def of_stated(values: Floats, missing: float) -> Floats:
            found = np.full((len(self._point), *values.shape[1:]), missing)
            found[is_measured] = values[self._point[is_measured]]
            return found

        errors = (of_stated(each, np.inf) for each in (error, position, offset))
        return Expected(of_stated(significance, 0.0), *errors)

    def _refitted_with(self, right: Fit, change: Floats | float) -> Fit:
        """Return the fit of counts with a fixed `change`, which may free a known position."""
        if not np.any(change):
            return right
        data, held = right.data, right.points.held
        data = replace(data, counts=(data.counts + change).clip(0))
        free = refine(data, _holding(right, np.zeros_like(held)).model, _TOLERANCE)
        if not held.any():
            return free
        shift = np.vecdot(right.points.tangents, free.points.directions - right.points.directions).T
        precision = np.linalg.inv(free.covariance(free.points.index[:, -2:]))
        gain = np.einsum("ia,iab,ib->i", shift, precision, shift)
        prices = (self.prior.lone_prices(free.snr_squared, e) for e in (np.zeros_like(held), held))
        as_target = self.prior.target_discounts(right.points, data.layout)
        stays = held & (gain <= np.subtract(*prices) + as_target)
        places = np.where(stays[:, None], right.points.directions, free.points.directions)
        model = replace(free.model, points=Points(places, free.points.flux, stays))
        return refine(data, model, _TOLERANCE)

    @cached_property
    def _alone(self) -> Fit:
        return background_alone(self._fit)

    def _with_lone(self, place: Floats, fluxes: Floats) -> Fit:
        """Return the background with one source, whose photons add to the noise."""
        point, data = Points.at(place, fluxes), self._alone.data
        data = replace(data, variance=1 / self.weights + point.seen_in(data).total)
        return Fit.of(data, self._alone.model.with_points(point))


def _at_truth(observation: Observation, layout: Layout, sky: StatedSky, settings: Settings) -> Fit:
    """Return the fit of the imaging's first model, with the sources in view held in place."""
    data = Data.of(observation, layout)
    points = Points.at(sky.directions, sky.fluxes, held=True)
    points = points[points.seen_in(data).exposures > 0]
    counts, shapes = points.seen_in(data).total, []
    for each in map(layout.sum, sky.extended):
        columns = Entries.at(np.arange(len(data)), data.group, each, (len(data), data.groups))
        shapes.append(Frozen(values=np.ones(data.groups), columns=columns, price=0))
        counts = counts + each
    empty_sky = EmptySky.of(observation, layout, steady=settings.background == "steady")
    rest = replace(data, counts=(data.counts - counts).clip(0))
    model = empty_sky.model(rest, settings.background_accuracy, settings.systematic)
    return refine(data, model.with_points(points).with_parts(*shapes), _TOLERANCE)


def _entries(catalog: Catalog, fit: Fit) -> Integers:
    """Return the entry of the catalogue that each point is, or -1."""
    exact = np.zeros(len(catalog.directions))
    return match_sources(fit.points.directions, catalog.directions, exact, fit.data.beam)


def _holding(fit: Fit, held: Booleans) -> Fit:
    """Return the fit as it stands, with just these positions held."""
    return Fit.of(fit.data, replace(fit.model, points=replace(fit.points, held=held)))


def _unbounded(fit: Fit, held: Booleans) -> Linearized:
    """Return the linearised fit, in which a position may move by the whole field of view."""
    return fit.linear.averaged(held, np.zeros(len(held)))
