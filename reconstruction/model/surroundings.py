"""The background as a smooth function of where the craft is in its orbit.

Cosmic rays follow the cut-off rigidity, and activation fades with the time since the anomaly. The
form of neither is assumed. Each is a short polynomial for each channel: in the root of the
rigidity, which goes as McIlwain's 1/L, and in the log of the time. The Earth hides the cosmic
background and glows, each by the share of the field that it fills. A few terms thus do the work of
hundreds of splines in time, and unlike those they cannot take the counts of a source.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from reconstruction import constants
from reconstruction.model.data import Data
from reconstruction.model.layout import Layout
from reconstruction.model.part import LinearPart, Prior
from reconstruction.numerics.sparse import Entries
from telescope_sim.arrays import Floats
from telescope_sim.observation import Observation
from telescope_sim.observation.diffuse import diffuse_counts, natural_glows
from telescope_sim.schedule.schedule import Schedule

# Decays that take less than this many seconds end within the belt.
_LEAST_DELAY = 60.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Surroundings(LinearPart):
    """A change of each channel's background with one `cause`, relative to its mean level."""

    is_background: ClassVar[bool] = True
    cause: str

    @property
    def name(self) -> str:
        return f"a function of the {self.cause}"


def terms_of(observation: Observation, layout: Layout) -> dict[str, Floats]:
    """Return, for each cause that is known and varies, its terms in the rows: (rows, terms)."""
    schedule, live = observation.schedule, observation.live_time
    causes = {"Earth in the field of view": _earth_terms(observation)}
    if schedule.rigidity is not None:
        values, shares = _rigidities(schedule)
        causes["cut-off rigidity"] = _polynomials(np.sqrt(values), shares)
    if schedule.since_anomaly is not None:
        values = np.log(schedule.since_anomaly.value[None] + _LEAST_DELAY)
        causes["time since the anomaly"] = _polynomials(values, np.ones(1))
    whole = layout.sum(live)
    means = {name: [layout.sum(live * e) / whole for e in terms] for name, terms in causes.items()}
    return {name: np.column_stack(terms) for name, terms in means.items() if terms}


def surroundings_of(data: Data, causes: Mapping[str, Floats]) -> Iterator[Surroundings]:
    """Yield a part, as yet of no effect, for each of the causes of `terms_of`."""
    level = data.evened(data.counts.clip(0) if data.variance is None else data.variance)
    for cause, terms in causes.items():
        rows, count = np.arange(len(data))[:, None], terms.shape[1]
        # Each term has a mean of zero, so that a level is the mean background that is measured.
        counts = np.column_stack([each - data.evened(each) for each in terms.T * level])
        places = count * data.layout.channel[:, None] + np.arange(count)
        prior = Prior.alike(data.layout.channels, count, constants.COMMON_SURROUNDINGS)
        yield Surroundings(
            values=np.zeros(prior.rank),
            columns=Entries.at(rows, places, counts, (len(data), prior.rank)),
            prior=prior,
            size=constants.USUAL_SHARE,
            sizes=constants.SHARES,
            price=0,
            cause=cause,
        )


def _rigidities(schedule: Schedule) -> tuple[Floats, Floats]:
    """Return the rigidities that stand for each row, and their shares of it; shape (2, rows)."""
    assert schedule.rigidity is not None
    mean = schedule.rigidity.value
    if schedule.rigidity_pair is None:
        return mean[None], np.ones(1)
    low, high = np.where(np.isnan(pair := schedule.rigidity_pair.value.T), mean, pair)
    share = np.divide(mean - low, high - low, out=np.zeros(len(mean)), where=high > low)
    return np.array([low, high]), np.array([1 - share, share])


def _polynomials(values: Floats, shares: Floats) -> Iterator[Floats]:
    """Yield Chebyshev's polynomials of some values, (nodes, rows), summed with the nodes' `shares`.

    The coefficients of a smooth function fall about geometrically, and each term is scaled so.
    Where a value is unknown they are zero, and one more term frees the level there.
    """
    known = np.isfinite(values).all(axis=0)
    if not known.any() or not (span := np.ptp(values[:, known])):
        return
    scaled = np.where(known, 2 * (values - values[:, known].min()) / span - 1, 0)
    terms: Floats = np.moveaxis(chebvander(scaled, constants.SURROUNDINGS_TERMS), 2, 0)
    for degree, term in enumerate(terms[1:]):
        mixed: Floats = np.sum(term * shares, axis=0)
        yield mixed * known / constants.TERM_RATIO**degree
    if not known.all():
        yield np.where(known, 0.0, 1.0)


def _earth_terms(observation: Observation) -> Iterator[Floats]:
    """Yield what the Earth hides or adds of each natural glow, over all that a full field gives."""
    if observation.response.earth is None:
        return
    glows, channels = natural_glows(observation.schedule), observation.instrument.channels
    glows = {name: each._replace(from_earth=True) for name, each in glows.items()}
    for name, (counts, _) in diffuse_counts(observation, glows).items():
        rates = np.array([each.diffuse_by_energy(glows[name].spectrum).sum() for each in channels])
        full = rates[observation.channel_index] * observation.live_time
        if counts.any():
            yield counts / np.where(full > 0, full, np.inf)
