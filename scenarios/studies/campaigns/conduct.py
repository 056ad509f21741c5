"""Running the trials of one or more scenarios, from the start or from a journal."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from reconstruction.imaging.settings import Settings
from scenarios.objects import object_keys
from scenarios.progress import Report
from scenarios.scenario import Scenario
from scenarios.studies.campaigns.dispatch import run_trials
from scenarios.studies.campaigns.journal import Journal, identity
from scenarios.studies.campaigns.tally import TrialArrays
from scenarios.studies.campaigns.time_limit import limited
from scenarios.studies.campaigns.trial import Trials
from scenarios.studies.campaigns.worker import Attempt, Job
from scenarios.studies.options import StudyOptions
from telescope_sim import InputError
from telescope_sim.files.staging import check_writable
from telescope_sim.values import located, whole_number
from telescope_sim.wording import switch

MOST_ROWS = 20_000_000
# Another processor may change the figures of a trial by this share, as its matrices are in single
# precision and its solvers iterate.
_ROUNDING = 1e-4
#: Every file that a campaign or a sweep may write, beside the journal.
RESULT_FILES = (
    "trials.ecsv",
    "false_sources.ecsv",
    "statistics.ecsv",
    "population.ecsv",
    "completeness.ecsv",
    "completeness.png",
    "photometry.ecsv",
    "photometry_statistics.ecsv",
    "sweep.ecsv",
    "budget.ecsv",
    "continuum.ecsv",
    "curves.png",
    "summary.json",
    "overview.png",
)


@dataclass(frozen=True)
class Conduct:
    """Where trials run and are kept. The attributes are those arguments of `study`."""

    workers: int | None
    scheduler: str | None
    directory: str | PathLike[str] | None
    resume: bool
    overwrite: bool
    progress: Report | None

    def run(self, scenarios: Sequence[Scenario], trials: int, seed: int) -> list[TrialArrays]:
        """Return the outcomes of each scenario's trials. All scenarios have the same seeds."""
        trials = whole_number(trials, "trials", at_least=1)
        sources = [len(scenario.sky.point_sources) for scenario in scenarios]
        if (rows := trials * sum(max(count, 1) for count in sources)) > MOST_ROWS:
            raise InputError(f"{rows:,} rows of results are above {MOST_ROWS:,}; run fewer trials")
        jobs = [_job(scenario, seed) for scenario in scenarios]
        tallies, journal = (
            [TrialArrays(trials, count) for count in sources],
            self._journal(scenarios, seed),
        )
        first_saved: dict[int, Attempt] = {}
        for variant, outcome in journal.read() if journal else ():
            first_saved.setdefault(variant, outcome)
            if outcome.trial < trials:
                tallies[variant].add([outcome])
        for variant, outcome in first_saved.items():
            keys = ", ".join(list(object_keys(scenarios[variant].settings))[:3])
            if journal and keys and not self._repeats(jobs[variant], outcome):
                raise journal.changed(f"the code or the content of {keys}")
        missing = [np.flatnonzero(~tally.done).tolist() for tally in tallies]
        total = trials * len(scenarios)
        finished = total - sum(map(len, missing))

        def receive(variant: int, outcomes: list[Attempt]) -> None:
            nonlocal finished
            if journal:
                journal.add(variant, outcomes)
            tallies[variant].add(outcomes)
            finished += len(outcomes)
            if self.progress:
                self.progress(finished, total)

        work = list(zip(jobs, missing, strict=True))
        run_trials(work, receive, workers=self.workers, scheduler=self.scheduler)
        if not any(tally.done.any() for tally in tallies):
            raise InputError(f"every trial failed, the first with {tallies[0].failures[0]}")
        return tallies

    def _repeats(self, job: Job, saved: Attempt) -> bool:
        """Run a saved trial again. Nothing else can tell whether a user's code has changed."""
        again: list[Attempt] = []
        work = [(job, [saved.trial])]
        run_trials(work, lambda _, batch: again.extend(batch), scheduler=self.scheduler)
        return _agree(again[0].record, saved.record)

    def _journal(self, scenarios: Sequence[Scenario], seed: int) -> Journal | None:
        if self.resume and self.overwrite:
            raise InputError(f"give {switch('resume')} or {switch('overwrite')}, not both")
        if self.directory is None:
            if self.resume:
                raise InputError("resume needs the directory of the study to continue")
            return None
        directory = Path(self.directory).expanduser()
        flags = {"resume": self.resume, "overwrite": self.overwrite}
        journal = Journal(directory, identity(scenarios, seed), **flags)
        for name in RESULT_FILES:
            check_writable(directory / name, overwrite=self.overwrite or journal.begun)
        return journal


def _job(scenario: Scenario, seed: int) -> Job:
    """Return the trials of a scenario, refusing now what a worker would refuse later."""
    # The trials themselves give the scatter that a bootstrap would estimate.
    imaging: dict[str, Any] = scenario.imaging | {"bootstrap": 0}
    with located(scenario.name):
        with located("imaging"):
            Settings.checked(**imaging)
        simulation, options = scenario.simulation(), StudyOptions.of(scenario)
        if options.timeout is not None and callable(imaging.get("method")):
            imaging["method"] = limited(imaging["method"], options.timeout)
        _ = simulation.expected  # Computed here, the means are the same for every worker.
    return partial(Trials, simulation, imaging, seed, options.region)


def _agree(first: Any, second: Any) -> bool:
    """Return whether two records of a trial are equal, but for rounding."""
    if isinstance(first, dict) and isinstance(second, dict):
        return first.keys() == second.keys() and all(_agree(first[k], second[k]) for k in first)
    if isinstance(first, list) and isinstance(second, list):
        return len(first) == len(second) and all(map(_agree, first, second))
    if isinstance(first, float) and isinstance(second, float):
        return bool(np.isclose(first, second, rtol=_ROUNDING, atol=1e-15, equal_nan=True))
    return bool(first == second)
