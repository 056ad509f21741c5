"""Running the scenes of the validation, and gathering what was measured in them."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from astropy.table import QTable

from reconstruction import Result
from scenarios.compare import match_truth, true_directions
from scenarios.progress import Report
from scenarios.studies.campaigns.dispatch import derived_seed, run_trials
from scenarios.studies.campaigns.trial import MEASURED, Trials
from scenarios.studies.campaigns.worker import Attempt, Record
from scenarios.studies.forecasting.fisher import Fisher
from scenarios.studies.validation import events, scenes
from scenarios.studies.validation.entries import (
    OF_ENTRIES,
    entry_values,
    match_in_crowd,
    photometry_fluxes,
)
from scenarios.studies.validation.images import Likeness, aperture_fluxes, likeness
from scenarios.studies.validation.plane import plane_field
from scenarios.studies.validation.shapes import SHAPES
from telescope_sim import Simulation
from telescope_sim.arrays import Integers
from telescope_sim.sources.spectra import CRAB_SPECTRUM

_OF_SOURCES = (
    *MEASURED,
    "TRUE_FLUX",
    "FORECAST_FLUX_ERR",
    "FORECAST_POS_RMS",
    "IMAGE_FLUX",
    *OF_ENTRIES,
    "PHOTOMETRY_FLUX",
    "FORECAST_PHOTOMETRY_ERR",
)
_OF_TRIALS = (
    "FALSE_SOURCES",
    "MISSED",
    "CLOUD_ERROR",
    "CLOUD_CORRELATION",
    "SMOOTHED_CORRELATION",
    "EXTENDED_SOURCES",
    "ON_EMISSION",
    "RESPONSE_BLAMED",
    "BLANK_FLUX",
    "ENTRIES",
    *events.OF_EVENTS,
)
# A warning that holds one of these words sends the user to look for a fault in the telescope.
_BLAMING = ("response", "instrument")


class SceneKind(NamedTuple):
    """How many scenes of a kind there are at full size, and how often each is observed.

    Experiments of one `stream` get the same random numbers. `match` finds the entry of the source
    list that stands for each true source.
    """

    scene: Callable[[np.random.Generator], scenes.Scene]
    scenes: int
    draws: int
    stream: int
    match: Callable[[Simulation, Result], Integers] = match_truth


def _on_the_plane(count: int, stream: int, **troubles: Any) -> SceneKind:
    return SceneKind(partial(plane_field, **troubles), count, 1, stream, match_in_crowd)


#: The realistic fields. The slower a kind is to simulate and to image, the fewer there are.
PLANE_FIELDS: Mapping[str, SceneKind] = {
    "plane-steady": _on_the_plane(60, 14),
    "plane-crowded": _on_the_plane(20, 15, density=4),
    "plane-ridge": _on_the_plane(30, 16, ridge=True),
    "plane-flicker": _on_the_plane(30, 17, flicker=True),
    "plane-response": _on_the_plane(30, 18, wrong_response=True),
    "plane-orbit": _on_the_plane(30, 19, in_orbit=True),
    "plane-all": _on_the_plane(
        15, 20, ridge=True, flicker=True, wrong_response=True, in_orbit=True
    ),
}
EXPERIMENTS: Mapping[str, SceneKind] = {
    "isolated": SceneKind(scenes.random_field, 400, 1, 0),
    "sparse": SceneKind(partial(scenes.random_field, apart=2.5, counts=(2, 3)), 100, 1, 23),
    "crowded": SceneKind(partial(scenes.random_field, apart=0), 200, 1, 8),
    "blank": SceneKind(scenes.blank_field, 100, 10, 1),
    "pair": SceneKind(scenes.close_pair, 100, 2, 2),
    **{
        kind: SceneKind(partial(scenes.changing_background, kind), 100, 3, 3)
        for kind in ("steady", "step", "flare", "wave")
    },
    "few-counts": SceneKind(scenes.few_counts, 100, 4, 4),
    "outside": SceneKind(scenes.bright_outsider, 100, 4, 5),
    "response": SceneKind(scenes.wrong_response, 100, 2, 6),
    "cloud": SceneKind(scenes.cloud_and_point, 100, 2, 7),
    **{
        name: SceneKind(partial(scenes.shape_and_point, SHAPES[name]), 100, 1, stream)
        for name, stream in {"disk": 9, "ring": 10, "shell": 11, "ridge": 12}.items()
    },
    "image": SceneKind(scenes.faint_and_bright, 100, 2, 13),
    **PLANE_FIELDS,
    "burst": SceneKind(events.burst_field, 140, 1, 24),
    "transient": SceneKind(events.transient_field, 60, 1, 25),
    "no-event": SceneKind(events.field_without_event, 100, 1, 26),
    "galactic-center": SceneKind(scenes.galactic_center, 100, 1, 21),
    "galactic-center-catalog": SceneKind(scenes.known_galactic_center, 100, 1, 22),
}


class SceneTrials:
    """The trials of one scene, with the defaults and a stated spectrum. Call it with an index.

    The arguments, with that index, repeat any trial of a validation.
    """

    def __init__(self, experiment: str, scene: int, seed: int) -> None:
        kind = EXPERIMENTS[experiment]
        self._seed = derived_seed(seed, kind.stream, scene)
        self.scene, self._match = kind.scene(np.random.default_rng(self._seed)), kind.match
        # The doubt of an unstated spectrum would hide any fault of the other errors.
        spectrum = CRAB_SPECTRUM if self.scene.nominal.instrument.bands else None
        imaging = {"catalog": self.scene.catalog, "spectrum": spectrum}
        self._trials, fisher = (
            Trials(self.scene.nominal, imaging, self._seed),
            Fisher.of(_steady(self.scene.nominal), {"spectrum": spectrum}),
        )
        bounds, self._blank = fisher.bounds(), fisher.observation
        true = self.scene.nominal.true_fluxes.value
        self._photometry_bounds = fisher.photometry_bounds()
        self._truth = np.column_stack([true, bounds.flux, np.degrees(bounds.position_rms)])

    def reconstruct(self, draw: int) -> Result:
        counts = self.scene.actual.draw(derived_seed(self._seed, draw)).counts
        return self._trials.imager.reconstruct(self._blank.with_counts(counts))

    def __call__(self, draw: int) -> Record:
        result = self.reconstruct(draw)
        match = self._match(self.scene.nominal, result)
        record = self._trials.record(result, match=match)
        measured = np.reshape(record["sources"], (-1, len(MEASURED)))
        scene, image, grid = self.scene, result.image.value, result.grid
        in_image = aperture_fluxes(image, grid, true_directions(scene.nominal))
        in_blank = aperture_fluxes(image, grid, np.reshape(scene.blank_places, (-1, 3)))
        names = [source.name for source in scene.nominal.sky.point_sources]
        known = photometry_fluxes(result.photometry, names), self._photometry_bounds
        entries = entry_values(result.sources, match)
        return {
            "sources": np.column_stack([measured, self._truth, in_image, entries, *known]),
            "trial": [
                len(record["false"]),
                np.isnan(measured[:, MEASURED.index("FLUX")]).sum(),
                *self._likeness(result),
                len(result.extended),
                scene.on_emission,
                any(word in warning for warning in result.warnings for word in _BLAMING),
                in_blank.mean() if len(in_blank) else np.nan,
                len(result.sources),
                *events.event_values(scene, result.transients),
            ],
        }

    def _likeness(self, result: Result) -> Likeness:
        sky, beam = self.scene.actual.sky, self._blank.response.narrowest
        if len(sky.sources) == len(sky.point_sources):
            return Likeness()  # The maps take time to compute.
        return likeness(result.maps["DIFFUSE"].value, result.grid, sky, beam)


class Samples(NamedTuple):
    """A row for each true source in each trial; a row for each trial; the trials that failed.

    Rows start with EXPERIMENT, SCENE and DRAW. Units are photons/cm2/s and degrees.
    """

    sources: QTable
    trials: QTable
    failures: list[str]


def run_experiments(
    names: Sequence[str],
    *,
    size: float,
    seed: int,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Report | None = None,
) -> Samples:
    """Run some of `EXPERIMENTS` with `size` times their number of scenes."""
    kinds = {name: EXPERIMENTS[name] for name in names}
    plan = {name: (math.ceil(size * kind.scenes), kind.draws) for name, kind in kinds.items()}
    return run_plan(plan, seed=seed, workers=workers, scheduler=scheduler, progress=progress)


def run_plan(
    plan: Mapping[str, tuple[int, int]],
    *,
    seed: int,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Report | None = None,
) -> Samples:
    """Run the experiments that `plan` names, each with its number of scenes and of draws."""
    keys = [(name, n) for name, (count, _) in plan.items() for n in range(count)]
    work = [(partial(SceneTrials, *key, seed), range(plan[key[0]][1])) for key in keys]
    total, finished = sum(len(draws) for _, draws in work), {}

    def receive(job: int, outcomes: list[Attempt]) -> None:
        finished.update({(job, outcome.trial): outcome for outcome in outcomes})
        if progress:
            progress(len(finished), total)

    run_trials(work, receive, workers=workers, scheduler=scheduler)
    sources, trials, failures = [], [], []
    for (job, draw), (_, record, error) in sorted(finished.items()):
        if record is None:
            failures.append("{}, scene {}, draw {}: {}".format(*keys[job], draw, error))
        else:
            sources += [(*keys[job], draw, *row) for row in record["sources"]]
            trials.append((*keys[job], draw, *record["trial"]))
    return Samples(_table(sources, _OF_SOURCES), _table(trials, _OF_TRIALS), failures)


def _table(rows: list[tuple[object, ...]], names: tuple[str, ...]) -> QTable:
    types = [str, int, int, *[float] * len(names)]
    return QTable(rows=rows or None, names=("EXPERIMENT", "SCENE", "DRAW", *names), dtype=types)


def _steady(simulation: Simulation) -> Simulation:
    """Return the simulation with each variable point at its mean, as the bounds are for those."""
    sky = simulation.sky
    if all(each.variability is None for each in sky.point_sources):
        return simulation
    means = dict(zip(sky.point_sources, simulation.true_fluxes, strict=True))
    sources = [
        replace(e, flux=means[e], variability=None) if e in means else e for e in sky.sources
    ]
    return replace(simulation, sky=replace(sky, sources=sources))
