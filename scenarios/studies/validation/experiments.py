"""Running the scenes of the validation, and gathering what was measured in them."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from astropy.table import QTable

from reconstruction import Result
from scenarios.progress import Report
from scenarios.studies.campaigns.dispatch import derived_seed, run_trials
from scenarios.studies.campaigns.trial import MEASURED, Trials
from scenarios.studies.campaigns.worker import Outcome, Record
from scenarios.studies.forecasting.fisher import Fisher
from scenarios.studies.validation import scenes
from telescope_sim import Sky

_OF_SOURCES = (*MEASURED, "TRUE_FLUX", "FORECAST_FLUX_ERR", "FORECAST_POS_RMS")
_OF_TRIALS = ("FALSE_SOURCES", "MISSED", "CLOUD_ERROR", "CLOUD_CORRELATION")


class Experiment(NamedTuple):
    """How many scenes of a kind there are at full size, and how often each is observed.

    Experiments of one `stream` get the same random numbers.
    """

    scene: Callable[[np.random.Generator], scenes.Scene]
    scenes: int
    draws: int
    stream: int


EXPERIMENTS: Mapping[str, Experiment] = {
    "random": Experiment(scenes.random_field, 400, 1, 0),
    "crowded": Experiment(partial(scenes.random_field, apart=0), 200, 1, 8),
    "blank": Experiment(scenes.blank_field, 100, 10, 1),
    "pair": Experiment(scenes.close_pair, 100, 2, 2),
    **{
        kind: Experiment(partial(scenes.changing_background, kind), 100, 3, 3)
        for kind in ("steady", "step", "flare", "wave")
    },
    "few-counts": Experiment(scenes.few_counts, 100, 4, 4),
    "outside": Experiment(scenes.bright_outsider, 100, 4, 5),
    "response": Experiment(scenes.wrong_response, 100, 2, 6),
    "cloud": Experiment(scenes.cloud_and_point, 100, 2, 7),
}


class SceneTrials:
    """The trials of one scene, reconstructed with the defaults. Call it with a draw's index.

    The arguments, with that index, repeat any trial of a validation.
    """

    def __init__(self, experiment: str, scene: int, seed: int) -> None:
        kind = EXPERIMENTS[experiment]
        self._seed = derived_seed(seed, kind.stream, scene)
        self.scene = kind.scene(np.random.default_rng(self._seed))
        self._trials, fisher = (
            Trials(self.scene.nominal, {}, self._seed),
            Fisher.of(self.scene.nominal),
        )
        bounds, self._blank = fisher.bounds(), fisher.observation
        true = self.scene.nominal.true_fluxes.value
        self._truth = np.column_stack([true, bounds.flux, np.degrees(bounds.position_rms)])

    def reconstruct(self, draw: int) -> Result:
        counts = self.scene.actual.draw(derived_seed(self._seed, draw)).counts
        return self._trials.imager.reconstruct(self._blank.with_counts(counts))

    def __call__(self, draw: int) -> Record:
        result = self.reconstruct(draw)
        record = self._trials.record(result)
        sources = np.hstack([np.reshape(record["sources"], (-1, len(MEASURED))), self._truth])
        missed = np.isnan(sources[:, MEASURED.index("FLUX")]).sum()
        return {"sources": sources, "trial": [len(record["false"]), missed, *self._cloud(result)]}

    def _cloud(self, result: Result) -> tuple[float, float]:
        """Return the relative flux error of the smooth image, and its likeness to the truth."""
        sky = self.scene.actual.sky
        clouds = Sky([source for source in sky.sources if source not in sky.point_sources])
        if not clouds.sources:
            return np.nan, np.nan
        found, true = result.maps["DIFFUSE"].value, clouds.render(result.grid).value
        correlation = np.corrcoef(found.ravel(), true.ravel())[0, 1] if found.any() else 0.0
        return found.sum() / true.sum() - 1, correlation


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
    keys = [(name, n) for name in names for n in range(math.ceil(size * EXPERIMENTS[name].scenes))]
    work = [(partial(SceneTrials, *key, seed), range(EXPERIMENTS[key[0]].draws)) for key in keys]
    total, finished = sum(len(draws) for _, draws in work), {}

    def receive(job: int, outcomes: list[Outcome]) -> None:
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
