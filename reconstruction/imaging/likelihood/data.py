"""An observation as the plain arrays that the likelihood needs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from telescope_sim.arrays import Floats, Integers
from telescope_sim.modulation.response import Response
from telescope_sim.observation import Observation


@dataclass(frozen=True, eq=False)
class Layout:
    """What stays the same when an observation's counts are drawn again.

    Attributes
    ----------
    rows : ndarray of int
        The observation's rows that have exposure, in order of time. All other arrays follow it.
    channel : ndarray of int
        Rows of one detector and band share a channel, and so a background level.
    slot : ndarray of int
        Rows with the same mid-time share a slot.
    clock : ndarray, shape (slots,)
        Time from 0 to 1, with very long gaps shortened.
    """

    rows: Integers
    response: Response
    channel: Integers
    slot: Integers
    clock: Floats

    @classmethod
    def of(cls, observation: Observation) -> "Layout":
        middle = observation.time.value + observation.exposure.value / 2
        rows = np.lexsort((observation.band_index, observation.detector_index, middle))
        rows = rows[observation.live_time[rows] > 0]
        times, slot = np.unique(middle[rows], return_inverse=True)
        bands = observation.band_index.max() + 1
        code = observation.detector_index[rows] * bands + observation.band_index[rows]
        channel = np.unique(code, return_inverse=True)[1]
        return cls(rows, observation.response.select(rows), channel, slot, _clock(times))

    @cached_property
    def channels(self) -> int:
        return int(self.channel.max()) + 1


def _clock(times: Floats) -> Floats:
    steps = np.diff(times)
    if not len(steps):
        return np.zeros(1)
    longest = np.median(steps) * max(10, len(steps) / 10)
    clock = np.concatenate([[0], np.cumsum(np.minimum(steps, longest))])
    return clock / clock[-1]


@dataclass(frozen=True, eq=False)
class Scatter:
    """Scatter beyond the stated errors; `nuisance.scatter` defines its causes.

    Attributes
    ----------
    inflation : ndarray
        The factor on the variance of each row.
    cost : float
        What the widened errors add to the deviance when models are compared.
    """

    inflation: Floats
    cost: float = 0.0
    excess: float = 1.0
    flicker: float = 0.0
    jitter: float = 0.0


@dataclass(frozen=True, eq=False)
class Data:
    """Counts and what is known of their errors, in the order of `Layout.rows`.

    Attributes
    ----------
    weight : ndarray
        Effective area times live time, cm2 s.
    variance : ndarray or None
        Of Gaussian counts; None if they are Poisson.
    scatter : Scatter
        How much more than that the rows scatter.
    exposure : ndarray
        What a steady background is proportional to.
    template : ndarray
        The counts of the background model if there is one, and else `exposure`.
    group : ndarray of int
        Rows in which a source has one flux: those of a band, or of a band and a time interval.
    """

    layout: Layout
    weight: Floats
    counts: Floats
    variance: Floats | None
    scatter: Scatter
    exposure: Floats
    template: Floats
    group: Integers
    groups: int

    @classmethod
    def of(cls, observation: Observation, layout: Layout) -> "Data":
        rows, errors, model = layout.rows, observation.errors, observation.background
        exposure = (observation.area * observation.live_time)[rows]
        template = exposure
        if model is not None:
            # A channel that the model leaves at zero is treated as having no model.
            modelled = np.bincount(layout.channel, model[rows]) > 0
            template = np.where(modelled[layout.channel], model[rows], exposure)
        return cls(
            layout=layout,
            weight=observation.response.weight[rows],
            counts=observation.counts[rows].astype(float),
            variance=None if errors is None else errors[rows] ** 2,
            scatter=Scatter(np.ones(len(rows))),
            exposure=exposure,
            template=template,
            group=observation.band_index[rows].astype(np.int64),
            groups=max(len(observation.band_names), 1),
        )

    def __len__(self) -> int:
        return len(self.counts)

    @cached_property
    def response(self) -> Response:
        return self.layout.response.with_weight(self.weight)

    @property
    def beam(self) -> float:
        """The narrowest FWHM, rad: the scale of everything on the sky."""
        return self.layout.response.narrowest

    def channel_sums(self, values: Floats) -> Floats:
        """Return the sum of `values` over each channel."""
        return np.bincount(self.layout.channel, values, self.layout.channels)
