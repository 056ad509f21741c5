"""The parts of the background: the detectors' own, the sky's and the Earth's."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import astropy.units as u
import numpy as np
from astropy.table import QTable

from telescope_sim.arrays import Floats
from telescope_sim.errors import InputError
from telescope_sim.instrument.background import Rate, spread
from telescope_sim.instrument.channel import Channel
from telescope_sim.instrument.detector import Detector
from telescope_sim.instrument.fine_channels import fine_edges, fine_energies
from telescope_sim.instrument.instrument import Instrument, knows_fine_response
from telescope_sim.observation import Observation
from telescope_sim.observation.diffuse import Glow, diffuse_counts, natural_glows
from telescope_sim.schedule.schedule import Schedule
from telescope_sim.sky.sky import Sky, diffuse_level
from telescope_sim.sources.spectra import Spectrum, centers

#: This share of the variance of a background model's error is common to all channels. A fault is as
#: likely to lie in the particle flux that it assumes as in one detector or band.
COMMON_BACKGROUND_ERROR = 0.5


@dataclass(frozen=True, eq=False)
class BackgroundPart:
    """The background from one cause."""

    name: str  #: its column in `budget_table`
    counts: Floats  #: mean events before dead time, shape (exposures, channels)
    #: Gives relative counts of one of ``instrument.channels`` between edges, keV, across its band.
    spectrum: Callable[[int, Floats], Floats]
    is_own: bool = False  #: whether it is part of the detectors' nominal background

    def between(self, place: int, edges: Floats) -> Floats:
        """Return the counts of one channel in all exposures, between `edges` across its band."""
        if not (total := self.counts[:, place].sum()):
            return np.zeros(len(edges) - 1)
        shape = self.spectrum(place, edges) if len(edges) > 2 else np.ones(1)
        return total * shape / (shape.sum() or 1)


def background_parts(blank: Observation, schedule: Schedule, sky: Sky) -> list[BackgroundPart]:
    """Return the parts of the background. `blank` has each channel in each exposure in turn."""
    return [*_own_parts(blank.instrument, schedule), *_diffuse_parts(blank, sky)]


def model_errors(rng: np.random.Generator, channels: int) -> Floats:
    """Draw the error of a background model in each channel, in units of its rms."""
    common, own = rng.normal(), rng.normal(size=channels)
    return COMMON_BACKGROUND_ERROR**0.5 * common + (1 - COMMON_BACKGROUND_ERROR) ** 0.5 * own


def budget_table(parts: Sequence[BackgroundPart], instrument: Instrument, seconds: float) -> QTable:
    """Return the counts/s/keV of all detectors from each part, over so many seconds of exposure."""
    channels, names = instrument.channels, [each.name for each in parts if each.counts.any()]
    bands = [channel.band.edges for channel in channels if channel.band]
    edges = fine_edges(channels) if knows_fine_response(instrument) else np.unique(bands)
    counts = {name: np.zeros(len(edges[1:])) for name in [*names, "TOTAL"]}
    recorded = np.zeros(len(edges[1:]), bool)
    for place, band in enumerate(bands):
        first, last = np.searchsorted(edges, band)
        recorded[first:last] = True
        for part in (each for each in parts if each.name in names):
            own = part.between(place, edges[first : last + 1])
            counts[part.name][first:last] += own
            counts["TOTAL"][first:last] += own
    widths = np.diff(edges) * u.keV
    columns = {name: each / (seconds * u.s * widths) for name, each in counts.items()}
    return QTable({"E_MIN": edges[:-1] * u.keV, "E_MAX": edges[1:] * u.keV, **columns})[recorded]


def _own_parts(instrument: Instrument, schedule: Schedule) -> Iterator[BackgroundPart]:
    """Yield each detector's `background`, and then each of its activations."""
    channels, exposure = instrument.channels, schedule.exposure.value[:, np.newaxis]
    areas = np.array([each.detector.area.value for each in channels])
    factor = 1.0 if schedule.background_factor is None else schedule.background_factor[:, None]
    counts = exposure * factor * areas * [each.background for each in channels]
    spectrum = partial(_own_spectrum, channels, None)
    is_total = np.array([each.detector.background_is_total for each in channels])
    for name, own in {"PARTICLES": ~is_total, "MEASURED": is_total}.items():
        if own.any():
            yield BackgroundPart(name, counts * own, spectrum, is_own=True)
    for index in range(max(len(each.activation) for each in channels)):
        counts = np.zeros((len(schedule), len(channels)))
        for place, channel in enumerate(channels):
            if index < len(channel.activation):
                level = _activity(schedule, channel.detector, index)
                counts[:, place] = exposure[:, 0] * level * areas[place] * channel.activation[index]
        spectrum = partial(_own_spectrum, channels, index)
        yield BackgroundPart("ACTIVATION", counts, spectrum, is_own=True)


def _activity(schedule: Schedule, detector: Detector, index: int) -> Floats | float:
    """Return one of a detector's activations over its given rate, which holds in no orbit."""
    activation = detector.activation[index]
    if (protons := schedule.irradiation.get(round(activation.half_life.value))) is not None:
        return protons / activation.proton_flux.value
    if schedule.background_factor is None or schedule.rigidity is None:
        return 1.0
    raise InputError(
        f"detector {detector.name!r}: the schedule's orbit did not follow the activation with the "
        f"half-life {activation.half_life:g}; use Orbit(..., half_lives=instrument.half_lives), or "
        "give the scenario an [orbit]"
    )


def _own_spectrum(
    channels: Sequence[Channel], activation: int | None, place: int, edges: Floats
) -> Floats:
    detector = channels[place].detector
    rate: Rate = detector.background if activation is None else detector.activation[activation].rate
    return spread(rate, detector.crystal, np.maximum(edges, detector.threshold.value))


def _diffuse_parts(blank: Observation, sky: Sky) -> Iterator[BackgroundPart]:
    """Yield the sky's and the Earth's own emission, and then any that the user has added."""
    channels, bands = blank.instrument.channels, [each.edges for each in blank.instrument.bands]
    lacks_it = np.array([not each.detector.background_is_total for each in channels])
    natural = natural_glows(blank.schedule) if sky.cosmic_background and lacks_it.any() else {}
    glows = dict(natural)
    if sky.diffuse > 0:
        glows["DIFFUSE"] = Glow(sky.diffuse_spectrum, diffuse_level(sky, bands))
    for name, (counts, filled) in diffuse_counts(blank, glows).items() if glows else ():
        counts = counts.reshape(-1, len(channels)) * (lacks_it if name in natural else 1)
        spectrum = partial(_diffuse_spectrum, channels, glows[name].spectrum, filled)
        yield BackgroundPart(name, counts, spectrum)


def _diffuse_spectrum(
    channels: Sequence[Channel],
    spectrum: Spectrum,
    filled: Sequence[Floats | float],
    place: int,
    edges: Floats,
) -> Floats:
    channel = channels[place]
    true, known = fine_energies([channel.detector], edges), centers(channel.area_by_energy[0])
    share = np.interp(centers(true), known, np.broadcast_to(filled[place], known.shape))
    return channel.diffuse_between(spectrum, edges, true) @ share
