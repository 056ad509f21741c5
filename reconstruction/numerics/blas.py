"""Keeping BLAS on one thread during a fit.

A fit makes thousands of small products. Threads only slow those down: ten times and more when
another process holds a core, since each product then waits for a thread that is not running.
"""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cached_property

import numba
from threadpoolctl import ThreadpoolController

# A factor of this size takes some tens of milliseconds, which outlasts the wait for a thread.
_LARGE = 1500


class _OneThread:
    """BLAS has one setting for the whole process, so the last thread to leave restores it."""

    def __init__(self) -> None:
        self._lock, self._inside, self._limits = threading.Lock(), 0, ExitStack()

    @cached_property
    def _libraries(self) -> ThreadpoolController:
        return ThreadpoolController()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._inside:
                self._limits.enter_context(self._libraries.limit(limits=1, user_api="blas"))
            self._inside += 1
        try:
            yield
        finally:
            with self._lock:
                self._inside -= 1
                if not self._inside:
                    self._limits.close()

    def lifted(self, size: int) -> AbstractContextManager[object]:
        """Give the threads back for the factor of a matrix of `size`, if that is large."""
        if size <= _LARGE:
            return nullcontext()
        return self._libraries.limit(limits=numba.config.NUMBA_NUM_THREADS, user_api="blas")


one_blas_thread = _OneThread()
