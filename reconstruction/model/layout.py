"""The rows that are fitted: those of an observation, by channel and time, merged if very many."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np

from reconstruction.constants import (
    EXACT_SIGMA,
    MATCH,
    MERGE_FROM,
    MERGED_MOTION,
    MERGED_ORBIT,
    MERGED_TIME,
    OTHER_INDICES,
    USUAL_SIGMA,
)
from reconstruction.numerics.sparse import sums_by
from reconstruction.targets import targets_of
from telescope_sim.arrays import Booleans, Floats, Integers
from telescope_sim.environment.flight import MEMORY
from telescope_sim.instrument.instrument import Instrument, apertures_for
from telescope_sim.modulation.geometry import normalized
from telescope_sim.modulation.response import FINEST_STEP, USUAL_STEP, Response
from telescope_sim.observation import Observation
from telescope_sim.sources.spectra import PowerLaw, band_shares


class OtherSpectrum(NamedTuple):
    """How the rows respond to a spectrum that is not the assumed one."""

    response: Response  #: with its own leakage, but with the usual weights
    areas: Floats  #: its counts over the usual effective area in each channel, on any scale


@dataclass(frozen=True, eq=False)
class Layout:
    """What stays the same when an observation's counts are drawn again.

    Attributes
    ----------
    place : ndarray of int, shape (observation's rows,)
        The fitted row that each row of the observation goes into; -1 if it has no exposure.
    response : Response
        This and the arrays below have an entry for each fitted row.
    channel : ndarray of int
        Rows of one detector and band share a channel, and so a background level.
    detector : ndarray of int
        The detectors that have rows are numbered from zero, in the order of their channels.
    period : ndarray of int
        The interval of a light curve.
    slot : ndarray of int
        Rows with the same mid-time share a slot.
    times : ndarray, shape (slots,)
        Those mid-times, in seconds from the start of the observation.
    since_anomaly : ndarray, shape (slots,), or None
        The time since the anomaly in s, if single passages are known; NaN where it is not.
    instrument : Instrument
    fitted : ndarray of int, shape (channels,)
        Which of the instrument's channels each channel is.
    targets : ndarray, shape (n, 3)
        The directions at which the telescope stares or rocks.
    """

    place: Integers
    response: Response
    channel: Integers
    detector: Integers
    band: Integers
    period: Integers
    slot: Integers
    times: Floats
    since_anomaly: Floats | None
    instrument: Instrument
    fitted: Integers
    targets: Floats

    @classmethod
    def of(
        cls, observation: Observation, period: Integers | None = None, finer: int = 1
    ) -> "Layout":
        """Lay out an observation, with steps of its motion so many times `finer` than usual.

        No merged row spans two values of its rows' `period`.
        """
        time = observation.time.value - observation.time.value.min()
        time += observation.exposure.value / 2
        period = np.zeros(len(time), np.int64) if period is None else period
        rows = np.lexsort((time, observation.channel_index))
        rows = rows[observation.live_time[rows] > 0]
        opens = np.ones(len(rows), bool)
        if len(rows) >= MERGE_FROM:
            opens = _opens_new_row(observation, rows, time[rows], period[rows], finer)
        starts = np.flatnonzero(opens)
        middle = (time[rows[starts]] + np.maximum.reduceat(time[rows], starts)) / 2
        place, first = np.full(len(observation), -1), rows[starts]
        place[rows] = np.cumsum(opens) - 1

        response = replace(observation.response.select(first), tolerance=USUAL_STEP / finer)
        if not opens.all():
            response = _merged(observation, response, rows, starts)
        times, slot = np.unique(middle, return_inverse=True)
        fitted, channel = np.unique(observation.channel_index[first], return_inverse=True)
        band = observation.band_index[first].astype(np.int64)
        detector = np.unique(observation.detector_index[first], return_inverse=True)[1]
        of_rows = channel, detector, band, period[first], slot
        delay, schedule = None, observation.schedule
        if schedule.since_anomaly is not None and not schedule.folded:
            delay = np.empty(len(times))
            delay[slot] = schedule.since_anomaly.value[first] + middle - time[first]
            delay = np.where(delay < MEMORY, delay, np.nan) if (delay < MEMORY).any() else None
        instrument, targets = observation.instrument, targets_of(observation)
        return cls(place, response, *of_rows, times, delay, instrument, fitted, targets)

    @property
    def is_merged(self) -> bool:
        """Whether any row is the sum of several of the observation's."""
        return bool(len(self.slot) < np.count_nonzero(self.place >= 0))

    @cached_property
    def is_stare(self) -> bool:
        """Whether each detector looks within a beam of one place, and so never away from it."""
        boresights = self.response.axes[:, 2]
        first = boresights[np.searchsorted(self.channel, self.channel)]
        # Pointings that are just a beam apart do look away, whatever the rounding.
        return bool(np.vecdot(boresights, first).min() > np.cos(0.99 * self.response.narrowest))

    def are_targets(self, directions: Floats) -> Booleans:
        """Say which of some directions lie within a `MATCH` of one of the `targets`."""
        cosines = directions @ self.targets.T
        return (cosines > np.cos(MATCH * self.response.narrowest)).any(axis=-1)

    @cached_property
    def step(self) -> float:
        """The usual time from one slot to the next."""
        return float(np.median(np.diff(self.times))) if len(self.times) > 1 else 1.0

    @cached_property
    def clock(self) -> Floats:
        """The time of each slot from 0 to 1, with very long gaps shortened."""
        steps = np.diff(self.times)
        clock = np.append(0, np.cumsum(np.minimum(steps, self.step * max(10, len(steps) / 10))))
        return clock / (clock[-1] or 1)

    @cached_property
    def channels(self) -> int:
        """The number of channels that have rows."""
        return int(self.channel.max()) + 1

    @cached_property
    def exposures(self) -> Integers:
        """The rows of each slot, filled up with -1; shape (slots, the most rows of any)."""
        rows, counts = np.argsort(self.slot, kind="stable"), np.bincount(self.slot)
        table = np.full((len(counts), counts.max()), -1)
        table[np.arange(counts.max()) < counts[:, None]] = rows
        return table

    def by_exposure(self, values: Floats) -> Floats:
        """Return `values` (rows, n) in the places of the `exposures`, filled up with zeros."""
        return np.vstack([values, np.zeros(values.shape[1])])[self.exposures]

    @cached_property
    def splines(self) -> Callable[[int], tuple[Integers, Floats]]:
        """Gives the four cubic B-splines at each slot, for so many even intervals of the clock.

        It returns the first one's index (slots,) and their values (slots, 4), and keeps them.
        """
        return cache(partial(_splines, self.clock))

    @cached_property
    def blurred(self) -> Callable[[float], Response]:
        """Gives, and keeps, the response to round Gaussians of a standard deviation in rad."""
        return cache(self.response.blurred)

    @cached_property
    def spectrum(self) -> Floats:
        """The share of each band in the flux of a source that has the assumed spectrum."""
        edges = [each.edges for each in self.instrument.bands]
        return band_shares(self.instrument.channels[0].assumed, edges)

    @cached_property
    def detectors_differ_in_energy(self) -> bool:
        """Whether the detectors of any band respond differently to the energies within it."""
        if not self.instrument.bands:
            return False
        band, areas = self.band[np.searchsorted(self.channel, range(self.channels))], self._areas
        own = (areas[:, (band == each) & areas.any(axis=0)] for each in np.unique(band))
        return any(not np.allclose(each, each[:, :1], atol=0) for each in own)

    @cached_property
    def other_spectra(self) -> list[OtherSpectrum]:
        """The responses to power laws of the `OTHER_INDICES`."""
        leaks = (
            apertures_for(self.instrument, PowerLaw(each), warns=False) for each in OTHER_INDICES
        )
        responses = map(self.response.with_apertures, leaks)
        return list(map(OtherSpectrum, responses, self._areas))

    @cached_property
    def _areas(self) -> Floats:
        """`OtherSpectrum.areas` of each of the `OTHER_INDICES`."""
        channels = [self.instrument.channels[each] for each in self.fitted]
        rates = [[each.count_rate(PowerLaw(index)) for each in channels] for index in OTHER_INDICES]
        return np.array(rates) / [each.effective_area or 1 for each in channels]

    def fineness_for(self, ratio: float) -> int:
        """Return how many times `finer` than this usual layout a source's likelihood ratio needs.

        It is a power of two.
        """
        if not (self.is_merged or self.response.sweep is not None):
            return 1
        is_exact = not (self.is_merged or self.response.profiles.nodes.any())
        excess = ratio / (EXACT_SIGMA if is_exact else USUAL_SIGMA) ** 2
        needed = np.clip(excess, 1, (USUAL_STEP / FINEST_STEP) ** 3) ** (1 / 3)
        return 2 ** int(np.ceil(np.log2(needed)))

    def rows_of(self, channel: int | None) -> Integers:
        """Return the rows of one channel, or of all."""
        ends = (0, self.channels) if channel is None else (channel, channel + 1)
        return np.arange(*np.searchsorted(self.channel, ends))

    def sum(self, values: Floats) -> Floats:
        """Return values of the observation's rows, summed into the fitted ones."""
        return sums_by(self.place + 1, values)[1:]

    def share(self, values: Floats, live_time: Floats) -> Floats:
        """Return counts of the fitted rows, shared among the observation's by their live time."""
        return np.append(values / self.sum(live_time), 0)[self.place] * live_time


def _opens_new_row(
    observation: Observation, rows: Integers, time: Floats, period: Integers, finer: int
) -> Booleans:
    """Say which of `rows`, sorted by channel and time, cannot join the one before."""
    response, axes = observation.response, observation.schedule.axes[rows]
    steps = np.linalg.norm(np.diff(axes, axis=0, prepend=axes[:1]), axis=2)
    # A turn about the boresight moves the end of the field by the turn times its length.
    travel = steps[:, 2] + steps[:, 0] * np.tan(response.widest)
    if response.sweep is not None:
        travel = np.maximum(travel, np.linalg.norm(response.sweep[rows], axis=1))
    channel = observation.channel_index[rows]
    new_channel = np.diff(channel, prepend=-1) != 0
    exposure = observation.exposure.value[rows]
    path = np.cumsum(np.where(new_channel, 0, travel))
    # Each channel counts from zero, so that channels on one schedule are cut alike.
    path = np.round(path - np.maximum.accumulate(np.where(new_channel, path, 0)), 9)
    longest = MERGED_TIME * np.bincount(channel, exposure).max()
    furthest = MERGED_MOTION * response.narrowest
    cells = np.array([finer * path // furthest, finer * time // longest, period])
    if response.earth is not None:
        cells = np.vstack([cells, np.nan_to_num(response.earth.nadir[rows].T) // MERGED_ORBIT])
    return new_channel | np.diff(cells, prepend=0).any(axis=0)


def _merged(
    observation: Observation, first: Response, rows: Integers, starts: Integers
) -> Response:
    """Return the response of each run of `rows`: that of its `first`, at its mean attitude."""

    def total(values: Floats) -> Floats:
        return np.add.reduceat(values[rows], starts)

    whole = observation.response
    axes = normalized(total(whole.axes * observation.exposure.value[:, None, None]))
    sweep = None if whole.sweep is None else total(whole.sweep)
    earth = whole.earth and whole.earth.select(rows).joined(starts)
    return replace(first, axes=axes, weight=total(whole.weight), sweep=sweep, earth=earth)


def _splines(clock: Floats, intervals: int) -> tuple[Integers, Floats]:
    """Return what `Layout.splines` gives."""
    from scipy.interpolate import BSpline

    basis = BSpline.design_matrix(clock, np.arange(-3, intervals + 4) / intervals, 3)
    return basis.indices[::4].astype(np.int64), basis.data.reshape(-1, 4)
