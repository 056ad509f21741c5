"""The random skies, schedules and telescopes of the validation. Each comes from one generator."""

from dataclasses import replace
from typing import NamedTuple

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import QTable, Table
from numpy.random import Generator

from reconstruction.products.tables import position_columns
from scenarios.compare import true_directions
from scenarios.scenario import Scenario
from scenarios.studies.forecasting.fisher import Fisher
from scenarios.studies.forecasting.forecast import forecast
from scenarios.studies.validation.images import APERTURE
from scenarios.studies.validation.shapes import Shape
from telescope_sim import (
    Flare,
    GaussianSource,
    Instrument,
    PointSource,
    Schedule,
    Simulation,
    Sky,
    Step,
    Wave,
)
from telescope_sim.arrays import Floats
from telescope_sim.modulation.geometry import separation, unit_vectors
from telescope_sim.values import PHOTON_FLUX

_HALF_FIELD = 3.0  # deg


class Scene(NamedTuple):
    """What gives the counts; and the same as imaging is told of it, with a steady background."""

    actual: Simulation
    nominal: Simulation
    on_emission: bool = False  #: whether the point source was put on an extended one
    blank_places: tuple[Floats, ...] = ()  #: unit vectors, drawn as those of the sources are
    catalog: Table | None = None  #: the positions that imaging is told of
    event: PointSource | None = None  #: a source of `actual` that shines only for a while


def random_field(rng: Generator, *, apart: float = 1.0, counts: tuple[int, int] = (3, 8)) -> Scene:
    """Some sources of 5 to 300 sigma, at least `apart` FWHM apart, in any survey."""
    survey, center = _any_survey(rng)
    count = int(rng.integers(*counts, endpoint=True))
    return _known(with_sources(survey, center, rng, count, (5, 300), apart))


def blank_field(rng: Generator) -> Scene:
    """No source, in any of the three surveys."""
    return _known(_any_survey(rng)[0])


def close_pair(rng: Generator) -> Scene:
    """Two sources of 0.03 photons/cm2/s, 0.2 deg apart in any direction."""
    center = anywhere(rng)
    first, angle = rng.uniform(-2.8, 2.8, 2), rng.uniform(0, 2 * np.pi)
    one = offset_from(center, first)
    other = one.directional_offset_by(angle * u.rad, 0.2 * u.deg)
    return _known(_paper_survey(center, _points([one, other], [0.03, 0.03])))


def changing_background(kind: str, rng: Generator) -> Scene:
    """Five sources of 10 to 300 sigma in the paper's survey, under a background of one `kind`.

    The sky is the same for all kinds. The step and the flare start at the pointing (1, -1).
    """
    center = SkyCoord(0, 0, unit="deg", frame="galactic")
    steady = with_sources(_paper_survey(center), center, rng, 5, (10, 300))
    schedule = steady.schedule
    there = schedule.pointing.separation(SkyCoord(1, -1, unit="deg", frame="galactic")).deg < 0.1
    start = schedule.time[there].min()
    backgrounds = {
        "steady": None,
        "step": Step(start=start, factor=2, duration=schedule.exposure[there].sum()),
        "flare": Flare(start=start, duration=1 * u.h, factor=3),
        "wave": Wave(period=95 * u.min, amplitude=0.2, phase=rng.uniform(0, 360) * u.deg),
    }
    return Scene(replace(steady, background=backgrounds[kind]), steady)


def few_counts(rng: Generator) -> Scene:
    """The paper's survey, so short that the background is 0.1 to 3 counts a row; four sources."""
    center = anywhere(rng)
    survey = _paper_survey(center)
    shortening = log_uniform(rng, 0.1, 3) / survey.expected.mean()
    short = _paper_survey(center, duration=shortening * 24 * u.h)
    return _known(with_sources(short, center, rng, 4, (20, 100)))


def bright_outsider(rng: Generator) -> Scene:
    """A source of 0.004 photons/cm2/s in the raster, and one of 2 up to 1.5 deg beyond its edge."""
    center = anywhere(rng)
    beyond = rng.choice([-1, 1]) * (_HALF_FIELD + rng.uniform(0.2, 1.5))
    outside = rng.permutation([beyond, rng.uniform(-_HALF_FIELD, _HALF_FIELD)])
    places = [_inside(center, rng), offset_from(center, outside)]
    return _known(_paper_survey(center, _points(places, [0.004, 2])))


def wrong_response(rng: Generator) -> Scene:
    """A source of 1,000 sigma, and one of 40 that is 2 deg away, seen by a misdescribed telescope.

    Each width and area is wrong by up to 5%, and each detector is tilted by up to 0.01 deg.
    """
    center = anywhere(rng)
    bright = offset_from(center, rng.uniform(-1, 1, 2))
    faint = bright.directional_offset_by(rng.uniform(0, 360) * u.deg, 2 * u.deg)
    nominal = _paper_survey(center, _points([faint, bright], [0.01, 0.32]))
    detectors = [
        replace(
            each,
            area=each.area * rng.uniform(0.95, 1.05),
            fwhm=u.Quantity(each.fwhm) * rng.uniform(0.95, 1.05, 2),
            misalignment=[*rng.uniform(-0.01, 0.01, 2), 0] * u.deg,
        )
        for each in nominal.instrument.detectors
    ]
    return Scene(replace(nominal, instrument=Instrument(detectors)), nominal)


def cloud_and_point(rng: Generator) -> Scene:
    """A Gaussian of sigma 0.5 to 1 deg and 0.05 to 0.2 photons/cm2/s; a point of 0.01 to 0.05."""
    center = anywhere(rng)
    flux, sigma = log_uniform(rng, 0.05, 0.2) * PHOTON_FLUX, rng.uniform(0.5, 1) * u.deg
    cloud = GaussianSource(
        "cloud", offset_from(center, rng.uniform(-1.5, 1.5, 2)), flux, sigma=sigma
    )
    point = _points([_inside(center, rng)], [log_uniform(rng, 0.01, 0.05)])
    return _known(_paper_survey(center, Sky([cloud, *point.sources])))


def shape_and_point(shape: Shape, rng: Generator) -> Scene:
    """An extended source of 0.05 to 0.2 photons/cm2/s, and a point of 0.01 to 0.05.

    With even odds the point lies on the emission, or anywhere else in the raster.
    """
    center, flux = anywhere(rng), log_uniform(rng, 0.05, 0.2) * PHOTON_FLUX
    extended = shape(rng, offset_from(center, rng.uniform(-1, 1, 2)), flux)
    spacing = np.radians(0.1)  # A fifth of the beam: anything nearer to the emission is on it.
    directions, shares = extended.points(spacing)
    if on_emission := bool(rng.random() < 0.5):
        x, y, z = rng.choice(directions, p=shares)
        place = SkyCoord(np.arctan2(y, x), np.arctan2(z, np.hypot(x, y)), unit="rad")
    else:
        lit, place = directions[shares > shares.max() / 10], _inside(center, rng)
        while separation(lit, unit_vectors(place)).min() < spacing:
            place = _inside(center, rng)
    point = _points([place], [log_uniform(rng, 0.01, 0.05)])
    simulation = _paper_survey(center, Sky([extended, *point.sources]))
    return Scene(simulation, simulation, on_emission=on_emission)


def faint_and_bright(rng: Generator) -> Scene:
    """Three sources of 3 to 4 sigma, two of 0.02 to 0.15 photons/cm2/s, and three blank places.

    Sigma is each source's own Cramer-Rao bound. The apertures are a radius clear of one another.
    """
    center = anywhere(rng)
    places = [offset_from(center, each) for each in _offsets_apart(rng, 8, 3 * APERTURE)]
    sources, blank = places[:5], places[5:]
    bright = [log_uniform(rng, 0.02, 0.15) for _ in range(2)]
    # The bound of a faint source is set by the other counts, so any small flux serves to find it.
    draft = _paper_survey(center, _points(sources, [1e-3] * 3 + bright))
    faint = rng.uniform(3, 4, 3) * Fisher.of(draft).bounds().flux[:3]
    simulation = replace(draft, sky=_points(sources, [*faint, *bright]))
    return Scene(simulation, simulation, blank_places=tuple(map(unit_vectors, blank)))


def galactic_center(rng: Generator) -> Scene:
    """The built-in scenario as it is run. Only its counts are random."""
    scenario = Scenario.load("galactic-center")
    return _known(scenario.simulation())._replace(catalog=scenario.imaging["catalog"])


def known_galactic_center(rng: Generator) -> Scene:
    """The same, with the positions of all its sources given as a catalogue."""
    scene = galactic_center(rng)
    names = [source.name for source in scene.actual.sky.point_sources]
    places = position_columns(true_directions(scene.actual))
    return scene._replace(catalog=QTable({"NAME": names, "RA": places["RA"], "DEC": places["DEC"]}))


def _any_survey(rng: Generator) -> tuple[Simulation, SkyCoord]:
    """Return the paper's raster, a scan by hxmt-he or a raster by hxmt-me, and its centre."""
    center, kind = anywhere(rng), rng.integers(3)
    if kind == 0:
        return _paper_survey(center, duration=log_uniform(rng, 3, 48) * u.h), center
    if kind == 1:
        name, direction = "hxmt-he", rng.uniform(0, 360) * u.deg
        path = {"speed": 0.06 * u.deg / u.s, "spacing": 0.8 * u.deg, "bin_time": 3 * u.s}
        schedule = Schedule.scan(center, size=8 * u.deg, direction=direction, **path)
    else:
        name, duration = "hxmt-me", log_uniform(rng, 3, 48) * u.h
        steps = {"step": 0.75 * u.deg, "rolls": 2, "roll_step": 30 * u.deg}
        schedule = Schedule.raster(center, size=6 * u.deg, duration=duration, **steps)
    return Simulation(Instrument.load(name), schedule, Sky()), center


def _paper_survey(
    center: SkyCoord, sky: Sky | None = None, duration: u.Quantity = 24 * u.h
) -> Simulation:
    size, step = 2 * _HALF_FIELD * u.deg, 1 * u.deg
    schedule = Schedule.raster(center, size=size, step=step, rolls=8, duration=duration)
    return Simulation(Instrument.load("li-wu"), schedule, sky or Sky())


def anywhere(rng: Generator) -> SkyCoord:
    """Return any place in either frame. One in ten is at a pole, and one in ten at longitude 0."""
    lon, lat, special = rng.uniform(0, 360), np.degrees(np.arcsin(rng.uniform(-1, 1))), rng.random()
    lon, lat = 0 if special > 0.9 else lon, np.copysign(90, lat) if special < 0.1 else lat
    return SkyCoord(lon, lat, unit="deg", frame=str(rng.choice(["icrs", "galactic"])))


def with_sources(
    survey: Simulation,
    center: SkyCoord,
    rng: Generator,
    count: int,
    sigmas: tuple[float, float],
    apart: float = 1.0,
) -> Simulation:
    """Add sources whose fluxes are within `sigmas` of the background's noise, even in logarithm."""
    error = forecast(survey).median_sensitivity.value / 5
    least = apart * np.degrees(min(min(each.fwhm) for each in survey.instrument.apertures[0]))
    offsets = _offsets_apart(rng, count, least)
    fluxes = [error * log_uniform(rng, *sigmas) for _ in offsets]
    return replace(survey, sky=_points([offset_from(center, each) for each in offsets], fluxes))


def _offsets_apart(rng: Generator, count: int, least: float) -> list[Floats]:
    """Return offsets within the raster that are at least `least` deg from one another."""
    offsets: list[Floats] = []
    while len(offsets) < count:
        new = rng.uniform(-_HALF_FIELD, _HALF_FIELD, 2)
        if all(np.hypot(*(new - old)) >= least for old in offsets):
            offsets.append(new)
    return offsets


def _points(places: list[SkyCoord], fluxes: list[float]) -> Sky:
    pairs = enumerate(zip(places, fluxes, strict=True), 1)
    return Sky(
        [PointSource(f"source {n}", place, flux * PHOTON_FLUX) for n, (place, flux) in pairs]
    )


def _inside(center: SkyCoord, rng: Generator) -> SkyCoord:
    return offset_from(center, rng.uniform(-_HALF_FIELD, _HALF_FIELD, 2))


def offset_from(center: SkyCoord, east_and_north: Floats) -> SkyCoord:
    angle, distance = np.arctan2(*east_and_north) * u.rad, np.hypot(*east_and_north) * u.deg
    return center.directional_offset_by(angle, distance)


def _known(simulation: Simulation) -> Scene:
    return Scene(simulation, simulation)


def log_uniform(rng: Generator, low: float, high: float) -> float:
    return low * (high / low) ** rng.random()
