"""The errors of point sources: from counting alone, and whole, with the flags that say why."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from reconstruction import constants
from reconstruction.detection.catalog import is_redundant
from reconstruction.detection.confusion import Population
from reconstruction.detection.places import as_a_pair, likely_places, other_places, possible_pairs
from reconstruction.detection.significance import flux_correlations, mean_fluxes
from reconstruction.model.fit import Fit
from reconstruction.model.points import Points
from reconstruction.numerics.ellipses import ONE_SIGMA, error_radius
from reconstruction.numerics.information import Information
from telescope_sim.arrays import Booleans, Floats, Integers
from telescope_sim.compiled import in_threads
from telescope_sim.modulation.geometry import normalized, separation

FLAGS = ("blend", "confused", "variable", "ambiguous", "edge")
_NOISE = np.random.default_rng(0).normal(size=(constants.DRAWS, 3))


class Errors(NamedTuple):
    """An entry for each source. Fluxes are those of `summed`, and radii hold 68.3%, in rad."""

    flux: Floats
    flux_error: Floats
    radius: Floats
    counting_flux_error: Floats
    counting_radius: Floats
    flags: Booleans  #: (n, len(FLAGS))


@dataclass(frozen=True, eq=False)
class Assessor:
    """Gives the errors of some points of a fit; `sums` are the groups whose fluxes are added."""

    fit: Fit
    least_exposure: float
    population: Population
    sums: Floats

    def errors(self, own: Integers) -> Errors:
        fit, index = self.fit, self.fit.points.index[own]
        information = self._averaged(fit.points.held)
        flux, of_flux = (each[own] for each in mean_fluxes(fit, information))
        plain = information.diagonal[index[:, :-2]]
        flux, error = summed(flux, of_flux, plain > 0, self.sums)
        if fit.points.held[own].any():
            # A known position is reported with the error that the counts alone would give it.
            information = self._averaged(np.isin(np.arange(len(fit.points)), own, invert=True))
        of_place = information.covariance(index[:, -2:])
        radius, flags = error_radius(of_place), np.zeros((len(own), len(FLAGS)), bool)
        wider, further = np.ones_like(flux), np.ones_like(radius)
        # Unlisted sources add nothing to the error of one that its known neighbours can stand for.
        variances = np.diagonal(of_flux, axis1=1, axis2=2)
        lost = is_redundant(variances, plain).all(axis=1) & fit.points.held[own]
        flags[:, FLAGS.index("blend")] = lost | self._tangled[own]
        flags[:, FLAGS.index("variable")] = np.isin(own, fit.model.variable)
        flags[:, FLAGS.index("edge")] = fit.prediction.points.exposures[own] < self.least_exposure
        pairs = possible_pairs(fit, own)
        free = own[(~fit.points.held & (fit.points.total_flux > 0) & (fit.brightness > 0))[own]]
        places = dict(likely_places(fit, self.population.scan, free))

        def assess(part: int, parts: int) -> None:
            for k in np.flatnonzero(~lost)[part::parts].tolist():
                others = pairs.get(own[k], fit.points[[]]), places.get(own[k], np.empty((0, 3)))
                wider[k], further[k], drawn = self._assess(own[k], error[k], of_place[k], *others)
                flags[k] |= drawn

        in_threads(assess, np.diff(fit.prediction.points.starts)[own].sum() * constants.CELLS)
        return Errors(flux, error * wider, radius * further, error, radius, flags)

    def _assess(
        self, i: int, error: Floats, of_place: Floats, halves: Points, starts: Floats
    ) -> tuple[Floats, float, list[bool]]:
        """Return the factors on a point's errors of flux and position, and the `FLAGS` of those."""
        fit, totals, free = self.fit, slice(len(self.sums)), not self.fit.points.held[i]
        shifts, from_near = self.population.shifts(fit, i)
        as_pair = astray = np.zeros(len(shifts), bool)
        if free:
            pair, of_pair = as_a_pair(fit, self.population, i, halves)
            places, of_places = other_places(fit, i, starts)
            reading = _drawn(np.concatenate([[0], of_pair, of_places]))
            as_pair, astray = (reading > 0) & (reading <= len(pair)), reading > len(pair)
            offsets = _offsets(fit.points[[i]], pair + places)
            shifts[reading > 0] = offsets[reading[reading > 0] - 1]
        of_flux, of_position = np.split(shifts, [fit.data.groups], axis=1)
        of_flux, noise = np.hstack([of_flux @ self.sums.T, of_flux]), _NOISE[:, :1] * error
        wider = _widening(np.abs(noise), np.abs(noise + of_flux))
        variances, axes = np.linalg.eigh(of_place)
        noise = _NOISE[:, 1:] * np.sqrt(variances.clip(0)) @ axes.T
        further = _widening(np.hypot(*noise.T), np.hypot(*(noise + free * of_position).T))
        shared = np.abs(from_near @ self.sums.T) > constants.CHANCE_SIGMA * error[totals]
        blended = shared.any(axis=1) | as_pair
        flags = {
            "blend": blended.mean() > constants.LIKELY_BLEND,
            "confused": (wider[totals] > np.sqrt(2)).any(),
            "ambiguous": astray.any() or (free and variances[1] > fit.data.beam**2),
        }
        return wider, float(further), [bool(flags.get(name)) for name in FLAGS]

    def _averaged(self, held: Booleans) -> Information:
        """Return the information with slopes averaged over the errors of the free positions.

        Slopes at one place promise too much: within the errors, some rows cross a ridge or an edge
        and change theirs.
        """
        data, points = self.fit.data, self.fit.points
        variances = np.linalg.eigvalsh(self.fit.information.covariance(points.index[:, -2:]))[:, 0]
        blur = np.minimum(constants.ERROR_BLUR * np.sqrt(variances.clip(0)), data.beam / 4)
        model = replace(self.fit.model, points=replace(points, held=held))
        averaged = Fit(data, model, model.predict(data, blur * ~points.held))
        return averaged.information_within(data.layout.response.widest)

    @cached_property
    def _tangled(self) -> Booleans:
        """Whether each point shares most of its flux's variance with another one."""
        return (flux_correlations(self.fit) > 1 / 2).sum(axis=1) > 1


def _drawn(log_odds: Floats) -> Integers:
    """Return for each draw one of some readings, in proportion to their odds."""
    ends = np.cumsum(special.softmax(log_odds))[:-1]
    return np.searchsorted(ends, (np.arange(constants.DRAWS) + 0.5) / constants.DRAWS)


def _offsets(here: Points, others: Points) -> Floats:
    """Return how far the parameters of one point are off, if it is really each of `others`."""
    way = (here.directions - others.directions) @ here.tangents[:, 0].T
    angles = separation(here.directions, others.directions)
    return np.hstack([here.flux - others.flux, normalized(way) * angles[:, None]])


def _widening(counting: Floats, whole: Floats) -> Floats:
    """Return the factor on an error, from draws of the miss without and with confusion.

    The error must hold the truth as often as one sigma does. Since confusion has long tails, three
    errors must also hold all but the `DOUBT`.
    """
    ranks = [round(share * (len(whole) - 1)) for share in (ONE_SIGMA, 1 - constants.DOUBT)]
    usual, rare = np.sort(whole, axis=0)[ranks]
    error = np.maximum(usual, rare / constants.CHANCE_SIGMA)
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.fmax(error / np.sort(counting, axis=0)[ranks[0]], 1)


def summed(flux: Floats, covariance: Floats, seen: Booleans, sums: Floats) -> tuple[Floats, Floats]:
    """Return fluxes and errors, (n, len(sums) + groups): of `sums` of groups, then of each."""
    weights = np.concatenate([sums, np.eye(flux.shape[1])]) * seen[:, None]
    variance = np.vecdot(weights @ covariance, weights)
    unseen = np.where(weights.any(axis=2), 1, np.nan)
    return np.vecdot(weights, flux[:, None]) * unseen, np.sqrt(variance.clip(0)) * unseen
