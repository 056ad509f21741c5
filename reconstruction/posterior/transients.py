"""The events of the best model, each with its place, its source, and their errors."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from reconstruction import constants
from reconstruction.detection.excess import Episode, Excess
from reconstruction.detection.localization import Localization, localize
from reconstruction.detection.profiles import EventCandidate, Segmented
from reconstruction.detection.state import State
from reconstruction.model.events import Event
from reconstruction.model.fit import Fit, poisson_deviance
from reconstruction.model.response import ResponseErrors
from reconstruction.numerics.ellipses import ONE_SIGMA
from reconstruction.numerics.information import invert
from telescope_sim.arrays import Floats
from telescope_sim.modulation.geometry import separation


@dataclass(frozen=True, eq=False)
class Transient:
    """One `event` of a `fit`, which the search left in `state`.

    It may have come from any of the `sources`: the points of the fit, and then known positions.
    """

    event: Event
    fit: Fit
    state: State
    sources: Floats

    @cached_property
    def places(self) -> Localization:
        """The posterior of its place, with the points as likelier places than others."""
        by_itself, hosts = self._by_itself, self._hosts
        return by_itself._replace(probabilities=hosts.sum(axis=0))

    @property
    def direction(self) -> Floats:
        """Its most probable place."""
        return self.places.directions[self.places.best]

    @property
    def source(self) -> int | None:
        """Which of the `sources` it more likely came from than not."""
        likely = np.flatnonzero(self._hosts[:-1].sum(axis=1) > 1 / 2)
        return int(likely[0]) if len(likely) else None

    @property
    def radius(self) -> float:
        """The error of its place, rad."""
        misses = np.sqrt(self._distances**2 + self.places.areas / 6)
        return _error(misses, self.places.probabilities)

    @property
    def may_be_flare(self) -> bool:
        """Whether a flare of the background is too probable to be dismissed."""
        return self.places.flare_probability > constants.DOUBT

    @property
    def is_ambiguous(self) -> bool:
        """Whether it may be a flare of the background, or from over a beam away."""
        astray = self.places.probabilities @ (self._distances > self.fit.data.beam)
        return self.may_be_flare or bool(astray > constants.DOUBT)

    @cached_property
    def ratio(self) -> float:
        """The rise of the deviance without it, when the rest makes up for what it can."""
        fit, own = self.fit, self.event.counts
        if fit.data.variance is not None:
            return float(fit.weights @ own**2) / self._loss
        without = poisson_deviance(fit.data.counts, fit.mean - own, fit.inflation)
        return max(without - fit.deviance, 0) / self._loss

    @cached_property
    def curve(self) -> Segmented:
        """The event as it is from `direction`, which need not be where the fit has it."""
        given = self.direction, self.event.window, self._excess.counts, self.fit.weights
        return EventCandidate(self.fit.data, *given).by_flux()

    def fluence(self, durations: Floats) -> tuple[Floats, Floats]:
        """Return the fluence and its error: in all, and then in each band.

        `durations` are the times that the slots of the `curve` span.
        """
        (curve, profile), places, flare = self.curve, self.places, self.places.flare_probability
        each = np.eye(self.fit.data.groups)
        sums = np.vstack([each.sum(axis=0), each])
        slopes = np.kron(sums, profile.basis.transposed_times(durations))
        covariance = self._loss * invert(curve.columns.gram(self.fit.weights))[0]
        fluence, variance = slopes @ curve.values, np.vecdot(slopes @ covariance, slopes)
        # From a place that was seen less well, the same counts mean more flux; from a flare, none.
        factors = np.append(places.exposures[places.best] / places.exposures, 0)
        of_place = _error(np.abs(factors - 1), np.append((1 - flare) * places.probabilities, flare))
        return fluence, np.hypot(of_place * fluence, variance**0.5)

    @cached_property
    def _excess(self) -> Excess:
        """The counts that the model would leave without the event."""
        return Excess(self.fit, self.fit.residuals + self.event.counts)

    @cached_property
    def _loss(self) -> float:
        """The factor by which fitting all else lowers its squared signal-to-noise ratio."""
        values, plain = self.event.values, self.fit.weights @ self.event.counts**2
        covariance = self.fit.covariance_of(self.event)
        return max(float(plain / (values @ invert(covariance)[0] @ values)), 1.0)

    @cached_property
    def _by_itself(self) -> Localization:
        """The posterior of its place from its own counts, with no regard to the points."""
        fit, own = self.fit, self.event.counts
        signal = fit.weights * own**2
        misfit = signal @ (fit.weights * fit.residuals**2) / signal.sum()
        # A response that is wrong by some share bounds the signal-to-noise ratio at its inverse.
        systematic = sum(each.size**2 for each in fit.model.parts_of(ResponseErrors)) * signal.sum()
        episode = Episode(self._excess, self.event.window)
        found = localize(episode, self.state, self._loss * max(misfit, 1) + systematic)
        assert found is not None
        return found

    @cached_property
    def _hosts(self) -> Floats:
        """The probability of each source, and lastly of none, with each cell: (sources + 1, cells).

        As many events are taken to come from the sources as from all other places.
        """
        fit, cells, scanner = self.fit, self._by_itself, self.state.scanner
        assert scanner is not None
        covariance = fit.covariance(fit.points.index[:, -2:])
        variance = np.trace(covariance, axis1=1, axis2=2) * ~fit.points.held
        variance = np.pad(variance, (0, len(self.sources) - len(variance)))
        variance = (variance[:, None] + cells.areas) / 2
        apart = separation(self.sources[:, None], cells.directions)
        # Confusion gives the places of points long tails, so this is Student's distribution.
        spread = 1 + apart**2 / (constants.TAIL_FREEDOM * variance)
        density = spread ** (-1 - constants.TAIL_FREEDOM / 2) / (2 * np.pi * variance)
        field = len(scanner.exposure[0]) * scanner.lattice.step**2
        odds = np.vstack([density * field / max(len(density), 1), np.ones(len(cells.areas))])
        return odds * cells.probabilities / (odds @ cells.probabilities).sum()

    @cached_property
    def _distances(self) -> Floats:
        """The angle from its most probable place to each cell, rad."""
        return separation(self.places.directions, self.direction)


def _error(misses: Floats, chances: Floats) -> float:
    """Return the error that holds the truth as one sigma does, and thrice of it all but `DOUBT`."""
    levels = ONE_SIGMA, 1 - constants.DOUBT
    usual, rare = np.quantile(misses, levels, weights=chances, method="inverted_cdf")
    return float(max(usual, rare / constants.CHANCE_SIGMA))
