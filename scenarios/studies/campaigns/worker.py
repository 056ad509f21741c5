"""What runs where the trials are: in this process, in a local worker or on a cluster."""

import os
import pickle
import signal
import sys
import threading
import time
import traceback
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from typing import Any, NamedTuple

import cloudpickle

from telescope_sim.errors import InputError

PACKAGES = ("telescope_sim", "reconstruction", "scenarios")

Record = dict[str, Any]
#: Does the work that trials share, and returns a function from a trial's index to its record.
Job = Callable[[], Callable[[int], Record]]


class Attempt(NamedTuple):
    """The record of a trial, or why there is none."""

    trial: int
    record: Record | None
    error: str = ""


def pack(job: Job) -> bytes:
    """Return all that a worker needs for `job`, so that it needs no shared disk.

    Functions and classes from a notebook or a script are sent as their code.
    """
    try:
        return zlib.compress(cloudpickle.dumps(job), 1)
    except (TypeError, pickle.PicklingError) as error:
        raise InputError(
            f"a function or an object of the scenario cannot be sent to workers ({error}); let it "
            "open files, locks and connections when it is called, and not hold them"
        ) from None


def run_batch(packed: bytes, trials: Sequence[int]) -> tuple[list[Attempt], float]:
    """Return the outcomes of some trials of a job, and the seconds that one took."""
    with _ONE_THREAD.held():
        try:
            run, start = prepared(packed), time.perf_counter()
        except ModuleNotFoundError as error:  # A user's module may be missing on a cluster.
            return [Attempt(trial, None, _reason(error)) for trial in trials], 0.0
        outcomes = [_attempt(run, trial) for trial in trials]
        return outcomes, (time.perf_counter() - start) / len(trials)


@lru_cache(maxsize=1)
def prepared(packed: bytes) -> Callable[[int], Record]:
    """Prepare a job once for all the batches of it that this process is given."""
    return pickle.loads(zlib.decompress(packed))()


def follow_parent(parent: int) -> None:
    """Leave Ctrl-C to the parent, and end when the parent does, however it ends."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()


def _attempt(run: Callable[[int], Record], trial: int) -> Attempt:
    try:
        return Attempt(trial, run(trial))
    except (Exception, SystemExit) as error:
        return Attempt(trial, None, _reason(error))


def _reason(error: BaseException) -> str:
    """Return an error in one line, with the place in a user's code at which it was raised."""
    libraries, place = {*PACKAGES, *sys.stdlib_module_names}, ""
    for frame, line in traceback.walk_tb(error.__traceback__):
        package, code = frame.f_globals.get("__name__", "").partition(".")[0], frame.f_code
        if package not in libraries and "site-packages" not in code.co_filename:
            place = f" (in {code.co_name}, line {line})"
    return " ".join(f"{type(error).__name__}: {error}{place}".split())


class _ThreadLimit:
    """Holds the kernels and BLAS to one thread for as long as any batch is running.

    A sum that is split among threads rounds differently, and workers would fight over cores. Both
    limits belong to the process, which on a cluster may run several batches at once.
    """

    def __init__(self) -> None:
        self._lock, self._holders, self._undo = threading.Lock(), 0, ExitStack()
        self._libraries: Any = None

    @contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            if not self._holders:
                self._limit()
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    self._undo.close()

    def _limit(self) -> None:
        import scipy.linalg  # noqa: F401  A BLAS can be limited only once it is loaded.
        from numba import config
        from threadpoolctl import ThreadpoolController

        self._libraries = self._libraries or ThreadpoolController()
        self._undo.enter_context(self._libraries.limit(limits=1))
        self._undo.callback(setattr, config, "NUMBA_NUM_THREADS", config.NUMBA_NUM_THREADS)
        config.NUMBA_NUM_THREADS = 1


_ONE_THREAD = _ThreadLimit()
