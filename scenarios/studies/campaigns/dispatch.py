"""Sharing trials among workers, and accounting for every one of them."""

from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, wait
from contextlib import closing
from typing import Any, NamedTuple

import numpy as np

from scenarios.studies.campaigns.pools import Pool, open_pool
from scenarios.studies.campaigns.worker import Job, Outcome, pack

# Long enough to hide the cost of sending a batch, and short enough to lose little with one.
_BATCH_SECONDS = 0.3
_WAKE_SECONDS = 2.0
_MOST_DEATHS_IN_A_ROW = 3

Receiver = Callable[[int, list[Outcome]], None]


def derived_seed(seed: int, *indices: int) -> int:
    """Return the seed of one trial. It has 63 bits, so that any table or TOML file holds it."""
    state = np.random.SeedSequence(seed, spawn_key=indices).generate_state(1, np.uint64)
    return int(state[0]) >> 1


def run_trials(
    work: Sequence[tuple[Job, Sequence[int]]],
    receive: Receiver,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
) -> None:
    """Run the listed trials of each job, and call ``receive(job's place, outcomes)`` as they end.

    Each trial has exactly one outcome. The order is arbitrary.
    """
    total = sum(len(trials) for _, trials in work)
    with closing(open_pool(workers, scheduler, total)) as pool:
        try:
            _Dispatcher(pool, work, receive).run()
        except CancelledError:
            raise ConnectionError(
                f"the scheduler at {scheduler} was lost; continue with --resume"
            ) from None


class _Batch(NamedTuple):
    job: int
    trials: list[int]
    alone: bool = False


class _Dispatcher:
    """Keeps a few batches under way, so that memory does not grow with the number of trials.

    When a worker dies, any trial under way may have killed it. Each of them is then run with
    nothing beside it, and fails only if its worker dies again.
    """

    def __init__(
        self, pool: Pool, work: Sequence[tuple[Job, Sequence[int]]], receive: Receiver
    ) -> None:
        self._pool, self._receive, self._jobs = pool, receive, [job for job, _ in work]
        self._waiting = deque((job, deque(each[1])) for job, each in enumerate(work) if each[1])
        self._left = sum(len(trials) for _, trials in work)
        self._suspects: deque[_Batch] = deque()
        self._running: dict[Future[Any], _Batch] = {}
        self._seconds: dict[int, float] = {}
        self._packed: tuple[int, bytes] = (-1, b"")
        self._deaths = 0

    def run(self) -> None:
        while self._waiting or self._suspects or self._running:
            self._fill(self._pool.capacity())
            for future in wait(self._running, _WAKE_SECONDS, FIRST_COMPLETED).done:
                self._collect(future, self._running.pop(future))

    def _fill(self, capacity: int) -> None:
        if self._suspects or any(batch.alone for batch in self._running.values()):
            if not self._running:
                self._submit(self._suspects.popleft())
            return
        while self._waiting and len(self._running) < capacity:
            job, trials = self._waiting[0]
            size = _BATCH_SECONDS / self._seconds.get(job, np.inf)
            # Batches shrink towards the end, so that all workers finish together.
            size = int(np.clip(min(size, self._left / capacity), 1, len(trials)))
            self._submit(_Batch(job, [trials.popleft() for _ in range(size)]))
            self._left -= size
            if not trials:
                self._waiting.popleft()

    def _submit(self, batch: _Batch) -> None:
        if self._packed[0] != batch.job:
            self._packed = batch.job, pack(self._jobs[batch.job])
        self._running[self._pool.submit(self._packed[1], batch.trials)] = batch

    def _collect(self, future: Future[Any], batch: _Batch) -> None:
        try:
            outcomes, seconds = future.result()
        except self._pool.deaths:
            self._mourn(batch)
        else:
            self._seconds[batch.job], self._deaths = max(seconds, 1e-4), 0
            self._receive(batch.job, outcomes)

    def _mourn(self, batch: _Batch) -> None:
        if not batch.alone:
            self._suspects += [_Batch(batch.job, [trial], alone=True) for trial in batch.trials]
            return
        self._deaths += 1
        if self._deaths == _MOST_DEATHS_IN_A_ROW:
            raise ChildProcessError(
                f"{self._deaths} trials in a row killed their workers, which may lack memory; "
                "try one worker, or lower imaging.memory"
            )
        self._receive(batch.job, [Outcome(batch.trials[0], None, "its worker died")])
