"""An observation as the plain arrays that the likelihood needs."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from reconstruction.constants import SURE_COUNTS
from reconstruction.model.layout import Layout
from reconstruction.numerics.sparse import sums_by
from telescope_sim.arrays import Booleans, Floats, Integers
from telescope_sim.modulation.response import Response
from telescope_sim.observation import Observation


@dataclass
class Meter:
    """Adds up the `Information.work` of fits: a measure of time that is the same on any machine."""

    work: int = 0


@dataclass(frozen=True, eq=False)
class Data:
    """Counts and what is known of their errors, for the rows of a `Layout`.

    Attributes
    ----------
    weight : ndarray
        Effective area times live time, cm2 s.
    live : ndarray of bool
        False where the detector was off, so that the row says nothing.
    variance : ndarray or None
        Of Gaussian counts; None if they are Poisson.
    exposure : ndarray
        What a steady background is proportional to.
    template : ndarray
        The counts of the background model if there is one, and else `exposure`.
    group : ndarray of int
        Rows in which a source has one flux: those of a band, or of a band and a time interval.
    """

    layout: Layout
    weight: Floats
    live: Booleans
    counts: Floats
    variance: Floats | None
    exposure: Floats
    template: Floats
    group: Integers
    groups: int
    meter: Meter = field(default_factory=Meter)

    @classmethod
    def of(cls, observation: Observation, layout: Layout) -> "Data":
        """Sum the counts, errors and exposures of an observation into the rows of a layout."""
        # Rows that were off keep a trace of exposure, so that no channel is left with none.
        live = np.where(silent_rows(observation), 1e-12, 1)
        exposure = template = layout.sum(observation.area * observation.live_time * live)
        if observation.background is not None:
            # A channel that the model leaves at zero is treated as having no model.
            model = layout.sum(observation.background * live)
            template = np.where(sums_by(layout.channel, model)[layout.channel] > 0, model, exposure)
        return cls(
            layout=layout,
            weight=layout.sum(observation.response.weight * (live == 1)),
            live=layout.sum(live == 1) > 0,
            counts=layout.sum(observation.counts),
            variance=None if observation.errors is None else layout.sum(observation.errors**2),
            exposure=exposure,
            template=template,
            group=layout.band,
            groups=max(len(observation.band_names), 1),
        )

    def __len__(self) -> int:
        return len(self.counts)

    @cached_property
    def response(self) -> Response:
        """The response of the layout, with no weight in the rows that are not `live`."""
        return self.layout.response.with_weight(self.weight)

    @property
    def beam(self) -> float:
        """The narrowest FWHM, rad: the scale of everything on the sky."""
        return self.layout.response.narrowest

    @cached_property
    def live_rows(self) -> int:
        """The number of rows that are `live`."""
        return int(np.count_nonzero(self.live))

    @cached_property
    def seen_groups(self) -> Booleans:
        """Which groups have a row that sees the sky."""
        return sums_by(self.group, self.weight, self.groups) > 0

    @cached_property
    def modelled(self) -> Booleans:
        """Which channels have a model of their background."""
        return self.channel_sums(np.abs(self.template - self.exposure)) > 0

    def channel_sums(self, values: Floats) -> Floats:
        """Return the sum of `values` over each channel."""
        return sums_by(self.layout.channel, values, self.layout.channels)

    def evened(self, counts: Floats) -> Floats:
        """Return the steady background that has the same total as `counts` in each channel."""
        ratio = self.channel_sums(counts) / self.channel_sums(self.template)
        return self.template * ratio[self.layout.channel]


def silent_rows(observation: Observation) -> Booleans:
    """Return the rows that count nothing, though they should have and others do.

    Their detector was off. Taken at its word, it would deny every source that the others see.
    """
    channel, counts = observation.channel_index, observation.counts
    if counts.all() or not counts.any():
        return np.zeros(len(channel), bool)
    nominal = observation.nominal_background
    always = (sums_by(channel, np.abs(counts)) == 0) & (sums_by(channel, nominal) > SURE_COUNTS)
    # The nominal background may be overstated, so the faintest rows that did count must agree.
    least = np.full(len(always), np.inf)
    np.minimum.at(least, channel[counts != 0], counts[counts != 0])
    return always[channel] | (counts == 0) & (np.minimum(nominal, least[channel]) > SURE_COUNTS)
