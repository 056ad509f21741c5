"""Random bursts and one-scan transients, fields that only look as if they had one, and scores."""

from dataclasses import replace

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import QTable
from numpy.random import Generator
from scipy import optimize

from reconstruction.products.tables import directions_of
from scenarios.studies.validation.scenes import (
    Scene,
    anywhere,
    log_uniform,
    offset_from,
    with_sources,
)
from telescope_sim import (
    Burst,
    Flare,
    Instrument,
    PointSource,
    RedNoise,
    Schedule,
    Simulation,
    Sky,
    Step,
)
from telescope_sim.arrays import Floats
from telescope_sim.modulation.geometry import separation
from telescope_sim.simulation import mean_observation
from telescope_sim.sources.variation import Product, mean_factor
from telescope_sim.values import PHOTON_FLUX

#: What `event_values` returns.
OF_EVENTS = ("EVENT_OFFSET", "EVENT_PULL", "FALSE_EVENTS")
# A source of this flux gives no count, so that it is there only during its event.
_QUIET = 1e-9 * PHOTON_FLUX
_SIGMAS = 10, 300


def burst_field(rng: Generator) -> Scene:
    """A burst of 1 to 30 bins, flat or fading: from a steady source, or twice as often from none.

    It starts at any time at which its place has a tenth of its best exposure.
    """
    field, center = _scanned_field(rng, scans=1)
    place = offset_from(center, rng.uniform(-4, 4, 2))
    place = field.sky.sources[0].position if rng.random() < 1 / 3 else place
    rows, source = mean_observation(field), PointSource("event", place, _QUIET)
    seen = rows.response.project(source.direction[np.newaxis], np.ones(1))
    step = rows.exposure.min()
    start = rng.choice(rows.time.value[seen > seen.max() / 10]) * u.s + rng.random() * step
    length = log_uniform(rng, 1, 30) * step
    if rng.random() < 0.5:
        return _with_event(field, source, Step(start=start, duration=length, factor=2), rng)
    return _with_event(field, source, Burst(start=start, decay=length / 2, factor=2), rng)


def transient_field(rng: Generator) -> Scene:
    """Two to four scans, days apart, and a source that is on during one of them."""
    scans = int(rng.integers(2, 5))
    field, center = _scanned_field(rng, scans)
    source = PointSource("event", offset_from(center, rng.uniform(-3, 3, 2)), _QUIET)
    start, stop = np.split(field.schedule.time, scans)[rng.integers(scans)][[0, -1]]
    shape = Step(start=start, duration=stop - start + field.schedule.exposure[0], factor=2)
    return _with_event(field, source, shape, rng)


def field_without_event(rng: Generator) -> Scene:
    """One or two scans with no event, but two flares of the background, and flicker everywhere.

    A flare lasts 10 to 300 bins and peaks at 1.5 to 10 times the background. Each source has red
    noise of 10 to 40%, on a timescale of 1 to 1,000 bins.
    """
    field = _scanned_field(rng, int(rng.integers(1, 3)))[0]
    times, step = field.schedule.time.value, field.schedule.exposure.min()

    def flare() -> Flare:
        length, factor = log_uniform(rng, 10, 300) * step, log_uniform(rng, 1.5, 10)
        return Flare(start=rng.choice(times) * u.s, duration=length, factor=factor)

    def flicker() -> RedNoise:
        rms, timescale = rng.uniform(0.1, 0.4), log_uniform(rng, 1, 1000) * step
        return RedNoise(rms=rms, timescale=timescale, seed=int(rng.integers(2**63)))

    sky = Sky([replace(each, variability=flicker()) for each in field.sky.sources])
    nominal = replace(field, sky=sky)
    return Scene(replace(nominal, background=Product((flare(), flare()))), nominal)


def event_values(scene: Scene, found: QTable) -> tuple[float, float, int]:
    """Return `OF_EVENTS`: how many errors the event's entry is off in place and in fluence.

    The entry is the most significant of those that hold a tenth of the event's counts, and both
    values are NaN without one. All other entries are false.
    """
    if scene.event is None or not len(found):
        return np.nan, np.nan, len(found)
    starts, stops = found["TSTART"].value, found["TSTOP"].value
    counts, times = (
        _counts_of(scene.nominal, scene.event),
        mean_observation(scene.nominal).time.value,
    )
    held = ((times >= starts[:, None]) & (times < stops[:, None])) @ counts
    if not (timely := held > counts.sum() / 10).any():
        return np.nan, np.nan, len(found)
    entry = found[[np.argmax(timely * found["SIGNIFICANCE"])]]
    offset = separation(directions_of(entry), scene.event.direction) * u.rad / entry["POS_ERR"]
    assert scene.event.variability is not None
    span = entry["TSTART"].value, entry["TSTOP"].value
    fluence = mean_factor(scene.event.variability, *span) * (span[1] - span[0]) * _QUIET.value
    pull = (entry["FLUENCE"].value - fluence) / entry["FLUENCE_ERR"].value
    return offset.to_value(u.one).item(), pull.item(), len(found) - 1


def _scanned_field(rng: Generator, scans: int) -> tuple[Simulation, SkyCoord]:
    """Return scans by one of the HXMT telescopes, over five sources of 10 to 300 sigma."""
    center, instrument = anywhere(rng), Instrument.load(rng.choice(["hxmt-he", "hxmt-me"]))
    path = {"speed": 0.06 * u.deg / u.s, "spacing": 0.8 * u.deg, "bin_time": 3 * u.s}
    each = [
        Schedule.scan(center, size=7 * u.deg, direction=rng.uniform(0, 360) * u.deg, **path)
        for _ in range(scans)
    ]
    days = [replace(scan, time=scan.time + 3 * n * u.day) for n, scan in enumerate(each)]
    blank = Simulation(instrument, Schedule.join(days), Sky())
    return with_sources(blank, center, rng, 5, _SIGMAS), center


def _with_event(
    field: Simulation, source: PointSource, shape: Step | Burst, rng: Generator
) -> Scene:
    """Scale an event to 10 to 300 sigma, by the Poisson likelihood with all else known."""
    unit, quiet = _counts_of(field, replace(source, variability=shape)), field.expected
    wanted = log_uniform(rng, *_SIGMAS) ** 2

    def surplus(log_factor: float) -> float:
        added = np.exp(log_factor) * unit
        return float(2 * ((quiet + added) * np.log1p(added / quiet) - added).sum() - wanted)

    shape = replace(shape, factor=1 + np.exp(optimize.brentq(surplus, 0, 60)))
    event = replace(source, variability=shape)
    return Scene(replace(field, sky=Sky([*field.sky.sources, event])), field, event=event)


def _counts_of(field: Simulation, event: PointSource) -> Floats:
    """Return the counts that an event adds to each row."""
    rows = mean_observation(field)
    start, stop = rows.time.value, (rows.time + rows.exposure).value
    assert event.variability is not None
    flux = (mean_factor(event.variability, start, stop) - 1).clip(0) * _QUIET.value
    return flux * rows.response.project(event.direction[np.newaxis], np.ones(1))
