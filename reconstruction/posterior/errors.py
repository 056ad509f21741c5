"""The errors of point sources: from counting alone, and in all, with the flags that say why."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from reconstruction import constants
from reconstruction.detection.significance import flux_covariances, mean_fluxes
from reconstruction.model.fit import Fit
from reconstruction.model.jitter import jitter_rms
from reconstruction.model.linearized import Linearized
from reconstruction.numerics.ellipses import ONE_SIGMA, error_radius
from reconstruction.posterior.misses import Misses, draw_misses
from reconstruction.posterior.places import Places, other_places
from reconstruction.posterior.population import NumberCounts
from telescope_sim.arrays import Booleans, Floats, Integers
from telescope_sim.compiled import in_threads

FLAGS = ("blend", "confused", "variable", "ambiguous", "edge")
_BLEND, _CONFUSED, _VARIABLE, _AMBIGUOUS, _EDGE = range(len(FLAGS))
# The counting noise of each draw, in flux and along the two axes of the position's error.
_NOISE = np.random.default_rng(0).normal(size=(3, constants.DRAWS))


class Errors(NamedTuple):
    """An entry for each source. Fluxes are those of `summed`, and radii hold 68.3%, in rad."""

    flux: Floats
    flux_error: Floats
    radius: Floats
    counting_flux_error: Floats
    counting_radius: Floats
    pair_probability: Floats  #: that unlisted sources within a beam lend it over 3 counting errors
    flags: Booleans  #: (n, len(FLAGS))


class _Tail(NamedTuple):
    """A condition on an error: no more than a `share` of the draws miss by so many `errors`."""

    errors: float
    share: float


@dataclass(frozen=True, eq=False)
class Assessor:
    """Gives the errors of some points of a fit; `sums` are the groups whose fluxes are added.

    `rivals` has, for points that are held at known positions, the others that could stand for each.
    """

    fit: Fit
    counts: NumberCounts
    sums: Floats
    rivals: Mapping[int, Places]

    def errors(self, own: Integers) -> Errors:
        """Return the errors of the `own` points.

        The counting errors are those of the Fisher information. Each is then scaled by what the
        `Misses` add to it, so a source that can have no companion keeps its counting errors.
        """
        fit, index, held = self.fit, self.fit.points.index[own], self.fit.points.held[own]
        averaged = _averaged(fit, fit.points.held)
        of_flux = flux_covariances(fit, averaged)[own]
        plain = averaged.equations.plain.diagonal()[index[:, :-2]]
        flux, error = summed(mean_fluxes(fit)[own], of_flux, plain > 0, self.sums)
        of_place = averaged.covariance_of(index[:, -2:])
        if held.any():
            # A known position is reported with the error that the counts alone would give it.
            freed = _averaged(fit, np.isin(np.arange(len(fit.points)), own, invert=True))
            of_place[held] = freed.covariance_of(index[held, -2:])
        variances, axes = np.linalg.eigh(of_place)
        # Unlisted sources add nothing to the error of one that its known neighbours can stand for.
        inflation = np.diagonal(of_flux, axis1=1, axis2=2) * plain
        lost = (inflation * (1 - constants.SAME_SOURCE) > 1).all(axis=1) & held

        wider, (further, pair, astray) = np.ones_like(flux), np.zeros((3, len(own)))

        def assess(part: int, parts: int) -> None:
            for k in np.flatnonzero(~lost)[part::parts].tolist():
                misses = draw_misses(fit, own[k], self.counts, self._other_places(own[k]))
                lent = constants.CHANCE_SIGMA * np.sqrt(np.nansum(error[k, : len(self.sums)] ** 2))
                pair[k], astray[k] = np.mean(misses.from_near > lent), misses.elsewhere.mean()
                # A known source is one reading, whatever else may shine beside it.
                tail = _tail(0 if held[k] else pair[k], astray[k])
                noise = axes[k] * np.sqrt(variances[k].clip(0)) @ _NOISE[1:]
                further[k] = _widening(
                    np.hypot(*noise), np.hypot(*(noise + misses.position.T)), tail
                )
                wider[k] = self._flux_widening(misses, error[k], tail)

        entries = fit.prediction.points.starts[own + 1] - fit.prediction.points.starts[own]
        in_threads(assess, entries.sum() * constants.CELLS * 20)

        flags = np.zeros((len(own), len(FLAGS)), bool)
        tangled = (fit.flux_correlations[own] > 1 / 2).sum(axis=1) > 1
        flags[:, _BLEND] = lost | tangled | (pair > constants.LIKELY_BLEND)
        flags[:, _CONFUSED] = (wider[:, : len(self.sums)] > np.sqrt(2)).any(axis=1)
        flags[:, _VARIABLE] = np.isin(own, self.counts.state.fit.model.variable)
        flags[:, _AMBIGUOUS] = (astray > 0) | (~held & (variances[:, 1] > fit.data.beam**2))
        least_exposure = self.counts.state.prior.least_exposure
        flags[:, _EDGE] = fit.prediction.points.exposures[own] < least_exposure
        radius = error_radius(of_place)
        whole = error * wider, radius * np.maximum(further, 1)
        return Errors(flux, *whole, error, radius, pair, flags)

    def _other_places(self, i: int) -> Places:
        """Return where else a point may lie: at other known positions, or at its twins."""
        if self.fit.points.held[i]:
            return self.rivals.get(i, Places(self.fit.points[:0], np.empty(0)))
        state = self.counts.state
        return other_places(
            self.fit, i, state.twins.far_places.get(i, np.empty((0, 3))), state.trades
        )

    def _flux_widening(self, misses: Misses, error: Floats, tail: _Tail) -> Floats:
        """Return the factors on the counting `error` of each flux of `summed`."""
        of_flux = np.concatenate([self.sums @ misses.flux.T, misses.flux.T])
        with np.errstate(invalid="ignore", divide="ignore"):
            return _widening(np.abs(_NOISE[0]), np.abs(_NOISE[0] + of_flux / error[:, None]), tail)


def _averaged(fit: Fit, held: Booleans) -> Linearized:
    """Return the fit with its slopes averaged over the errors of the positions that are not `held`.

    Slopes at one place promise too much: within the errors, some rows cross a ridge or an edge
    and change theirs. The blur of any jitter has done some of that averaging already.
    """
    data, points = fit.data, fit.points
    variances = np.linalg.eigvalsh(fit.covariance(points.index[:, -2:]))[:, 0]
    variances = constants.ERROR_BLUR**2 * variances - jitter_rms(fit.model) ** 2
    blur = np.minimum(np.sqrt(variances.clip(0)), data.beam / 4)
    return fit.linear.averaged(held, blur * ~points.held)


def _tail(pair: float, astray: float) -> _Tail:
    """Return the condition for an entry with these chances to be a pair, and to lie elsewhere.

    Few draws may miss by over four errors, or by over three if any lies at another place. A likely
    pair is a reading of its own, so the condition must then hold among its draws alone.
    """
    errors = constants.CHANCE_SIGMA if astray else constants.OVERCONFIDENT
    reading = pair if pair > constants.LIKELY_BLEND else 1
    return _Tail(errors, constants.OVERCONFIDENT_SHARE * reading)


def _widening(counting: Floats, whole: Floats, tail: _Tail) -> Floats:
    """Return the factor on an error, from draws of the miss by `counting` alone and of the `whole`.

    The error must hold the truth as often as one sigma does. Since confusion has long tails, it
    must also meet the condition on the `tail`. The draws are along the last axis.
    """
    usual, rare = (round(share * (len(counting) - 1)) for share in (ONE_SIGMA, 1 - tail.share))
    whole = np.sort(whole)
    error = np.maximum(whole[..., usual], whole[..., rare] / tail.errors)
    return np.fmax(error / np.sort(counting)[usual], 1)


def summed(flux: Floats, covariance: Floats, seen: Booleans, sums: Floats) -> tuple[Floats, Floats]:
    """Return fluxes and errors, (n, len(sums) + groups): of `sums` of groups, then of each."""
    weights = np.concatenate([sums, np.eye(flux.shape[1])]) * seen[:, None]
    variance = np.vecdot(weights @ covariance, weights)
    unseen = np.where(weights.any(axis=2), 1, np.nan)
    return np.vecdot(weights, flux[:, None]) * unseen, np.sqrt(variance.clip(0)) * unseen
