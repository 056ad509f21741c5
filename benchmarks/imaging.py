"""Whole trials of a campaign on the paper's survey."""

import time

import numpy as np
from scipy.optimize import nnls

from benchmarks.harness import Comparison, Survey, best_time, paper_survey
from reconstruction import Imager
from scenarios import study

TRIALS = 40
CAMPAIGN_TRIALS = 2000


def measure() -> list[Comparison]:
    survey = paper_survey()
    return [_trial(survey), _workers(survey)]


def _trial(survey: Survey) -> Comparison:
    imager = Imager(survey.observation, grid=survey.grid)

    def trials() -> list[object]:
        results = (imager.reconstruct(survey.scenario.simulate(seed)) for seed in range(TRIALS))
        return [(result.image, result.sources) for result in results]

    roots = survey.counts**-0.5
    dense, data = (
        survey.matrix.toarray() * roots[:, None],
        (survey.counts - survey.background) * roots,
    )
    ours, theirs = best_time(trials) / TRIALS, best_time(lambda: nnls(dense, data))
    work = "a trial: counts, image, source list"
    return Comparison(
        work, "one scipy nnls solve", ours, theirs, 10, note=f"mean of {TRIALS} seeds"
    )


def _workers(survey: Survey) -> Comparison:
    seconds = np.empty(2)
    for workers in (1, 2):
        start = time.perf_counter()
        study(survey.scenario, trials=CAMPAIGN_TRIALS, workers=workers)
        seconds[workers - 1] = time.perf_counter() - start
    work = f"{CAMPAIGN_TRIALS:,} trials on two workers"
    peer = "one worker with one thread"
    return Comparison(work, peer, seconds[1], seconds[0], 1.8, note="start-up included")
