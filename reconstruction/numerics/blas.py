"""Keeping BLAS on one thread during a fit.

A fit makes thousands of small products. Threads only slow those down: ten times and more when
another process holds a core, since each product then waits for a thread that is not running.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache

import numba
from threadpoolctl import ThreadpoolController

# A factor of this size takes some tens of milliseconds, which outlasts the wait for a thread.
_LARGE = 1500

_libraries = cache(ThreadpoolController)  # Finding them takes milliseconds.


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread, within a ``with`` block or a decorated function."""
    with _libraries().limit(limits=1, user_api="blas"):
        yield


def blas_threads_for(size: int) -> AbstractContextManager[object]:
    """Give the threads back for the factor of a matrix of `size`, if that is large."""
    if size <= _LARGE:
        return nullcontext()
    return _libraries().limit(limits=numba.config.NUMBA_NUM_THREADS, user_api="blas")
