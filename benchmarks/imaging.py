"""Whole trials of a campaign on the paper's survey."""

from functools import partial

import numpy as np
from scipy.optimize import nnls

from benchmarks.harness import Comparison, Survey, best_times, elapsed, paper_survey
from reconstruction import Imager
from scenarios import Scenario, study

TRIALS = 40
CAMPAIGN_TRIALS, CAMPAIGNS = 600, 3


def measure() -> list[Comparison]:
    survey = paper_survey()
    return [*_trials(survey), _workers(survey)]


def _trials(survey: Survey) -> list[Comparison]:
    imager = Imager(survey.observation, grid=survey.grid)

    def trials(scenario: Scenario) -> list[object]:
        results = (imager.reconstruct(scenario.simulate(seed)) for seed in range(TRIALS))
        return [(result.image, result.sources) for result in results]

    roots = survey.counts**-0.5
    equations = (
        survey.matrix.toarray() * roots[:, None],
        (survey.counts - survey.background) * roots,
    )
    skies = survey.scenario, Scenario.load("variable-background")
    *ours, theirs = best_times(
        *(partial(trials, each) for each in skies), partial(nnls, *equations)
    )
    (steady, flaring), note = np.divide(ours, TRIALS), f"mean of {TRIALS} seeds"
    work = "a trial: counts, image, source list"
    return [
        Comparison(work, "one scipy nnls solve", steady, theirs, 28, note=note),
        Comparison("the same with a flare", "2 x the steady trial", flaring, 2 * steady, 1),
    ]


def _workers(survey: Survey) -> Comparison:
    campaign = partial(study, survey.scenario, trials=CAMPAIGN_TRIALS)
    runs = [[elapsed(partial(campaign, workers=n)) for n in (1, 2)] for _ in range(CAMPAIGNS)]
    one, two = sorted(runs, key=lambda run: run[0] / run[1])[CAMPAIGNS // 2]
    work, note = (
        f"{CAMPAIGN_TRIALS:,} trials on two workers",
        f"median of {CAMPAIGNS}, with start-up",
    )
    return Comparison(work, "one worker with one thread", two, one, 1.85, note=note)
