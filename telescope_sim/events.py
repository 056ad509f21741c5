"""Single events, drawn from the expected counts: each with its time, detector and channel."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from telescope_sim.arrays import Floats, Integers
from telescope_sim.budget import BackgroundPart
from telescope_sim.errors import InputError
from telescope_sim.instrument.dead_time import mark_recorded
from telescope_sim.instrument.fine_channels import fine_edges, fine_response
from telescope_sim.instrument.instrument import Instrument, dead_times
from telescope_sim.missions.ogip.event_files import EventBatch, exposed_times
from telescope_sim.schedule.schedule import Schedule
from telescope_sim.sources.spectra import Spectrum
from telescope_sim.sources.variation import TimeFunction, mean_factor

#: The most events in one list, which then takes some 20 GB on disk.
MAX_EVENTS = 10**9
_BATCH = 2**19  # About so many events are held at once.
_FINEST = 1e-4  # s: the events of a source follow its light curve down to this time


class CountOrigin(NamedTuple):
    """The counts from one cause, which share a spectrum and a light curve."""

    steady: Floats  #: mean events before dead time, (exposures, channels), were it not to vary
    label: str  #: the name of its variability in messages
    variability: TimeFunction | None
    spectrum: Spectrum | BackgroundPart  #: that of a source's photons, or the background itself


@dataclass(frozen=True, eq=False)
class EventSource:
    """Draws the events of an instrument on a schedule, in the order of time."""

    instrument: Instrument
    schedule: Schedule

    @cached_property
    def edges(self) -> Floats | None:
        """The edges of the events' channels, keV; None if the instrument has no bands."""
        return fine_edges(self.instrument.channels) if self.instrument.bands else None

    def draw(
        self, emissions: Iterable[CountOrigin], arrivals: Floats, rng: np.random.Generator
    ) -> Iterator[EventBatch]:
        """Yield the recorded events in batches. `arrivals` are the mean events of each exposure."""
        if arrivals.sum() > MAX_EVENTS:
            raise InputError(
                f"{arrivals.sum():,.0f} events are expected, and a list may have {MAX_EVENTS:,}; "
                "shorten the schedule"
            )
        # A source lights few of the exposures, and there may be thousands of sources.
        causes = [(each._replace(steady=np.empty(0)), csr_array(each.steady)) for each in emissions]
        spectra: dict[tuple[Spectrum | BackgroundPart, int], Floats] = {}
        detectors, dead = self._detectors, dead_times(self.instrument)
        busy_until = np.full(len(dead), -np.inf)
        for rows, start, stop in self._batches(arrivals):
            share, drawn = (stop - start) / self.schedule.exposure.value[rows], []
            for cause, steady in causes:
                lit = steady[rows].tocoo()
                mean = lit.data * share[lit.row]
                if cause.variability is not None and lit.nnz:
                    mean *= mean_factor(cause.variability, start, stop)[lit.row]
                counts = rng.poisson(mean)
                piece, channel = lit.row.repeat(counts), lit.col.repeat(counts)
                fine = np.zeros(len(piece), int)
                for each in np.unique(channel).tolist() if self.instrument.bands else ():
                    key = cause.spectrum, each
                    if key not in spectra:
                        spectra[key] = self._cumulative_spectrum(*key)
                    own = channel == each
                    fine[own] = np.searchsorted(spectra[key], rng.random(own.sum()), side="right")
                time = _times(cause.variability, start[piece], stop[piece], rng)
                drawn.append((time, rows[piece], channel, fine))
            time, row, channel, fine = map(np.concatenate, zip(*drawn, strict=True))
            order = np.argsort(time)
            recorded = np.empty(len(order), bool)
            mark_recorded(time[order], detectors[channel[order]], dead, busy_until, recorded)
            kept = order[recorded]
            yield EventBatch(
                time[kept], detectors[channel[kept]], fine[kept], row[kept], channel[kept]
            )

    def _batches(self, arrivals: Floats) -> Iterator[tuple[Integers, Floats, Floats]]:
        """Yield the exposure, the start and the end of pieces of time, a batch of them at once."""
        start, stop = exposed_times(self.instrument, self.schedule)
        order = np.argsort(start)
        cuts = (arrivals // _BATCH).astype(int) + 1
        rows = order.repeat(cuts[order])
        step = np.arange(len(rows)) - (np.cumsum(cuts[order]) - cuts[order]).repeat(cuts[order])
        first, last = (start[rows] + (step + end) * ((stop - start) / cuts)[rows] for end in (0, 1))
        batch = np.cumsum((arrivals / cuts)[rows]) // _BATCH
        for pieces in np.split(np.arange(len(rows)), np.flatnonzero(np.diff(batch)) + 1):
            yield rows[pieces], first[pieces], last[pieces]

    def _cumulative_spectrum(self, spectrum: Spectrum | BackgroundPart, place: int) -> Floats:
        """Return the share of one channel's events in each fine channel, or in those below it."""
        channel = self.instrument.channels[place]
        assert self.edges is not None
        assert channel.band is not None
        first, last = np.searchsorted(self.edges, channel.band.edges)
        edges, counts = self.edges[first : last + 1], np.zeros(len(self.edges) - 1)
        if isinstance(spectrum, BackgroundPart):
            counts[first:last] = spectrum.between(place, edges)
        else:
            energy, area = fine_response(channel.detector, edges)
            counts[first:last] = area @ spectrum.photons(energy)
        total = np.cumsum(counts)
        return total / total[-1]

    @cached_property
    def _detectors(self) -> Integers:
        """The detector of each channel."""
        places = {each.name: n for n, each in enumerate(self.instrument.detectors)}
        return np.array([places[channel.detector.name] for channel in self.instrument.channels])


def _times(
    variability: TimeFunction | None, start: Floats, stop: Floats, rng: np.random.Generator
) -> Floats:
    """Draw a time between each `start` and `stop`, with a density that follows `variability`."""
    while variability is not None and np.max(stop - start, initial=0) > 2 * _FINEST:
        # Choose one half of each interval, by the share of the counts that it has.
        middle = (start + stop) / 2
        early, late = (
            mean_factor(variability, start, middle),
            mean_factor(variability, middle, stop),
        )
        is_early = rng.random(len(start)) * (early + late) < early
        is_long = stop - start > 2 * _FINEST
        start, stop = (
            np.where(is_long & ~is_early, middle, start),
            np.where(is_long & is_early, middle, stop),
        )
    return start + rng.random(len(start)) * (stop - start)
