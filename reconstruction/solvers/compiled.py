"""Array names and compiler settings of the solvers, which stand apart from the simulator."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Indices = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]
Function = TypeVar("Function", bound=Callable[..., Any])
Item = TypeVar("Item")
Value = TypeVar("Value")

_OPTIONS = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}, "no_cfunc_wrapper": True}


def subroutine(function: Function) -> Function:
    """Compile `function` for kernels of its own file only, which shortens compilation."""
    return cast(Function, numba.njit(function, no_cpython_wrapper=True, **_OPTIONS))


def kernel(function: Function) -> Function:
    """Compile `function` on first use, to run without the GIL and with sums vectorised."""
    compiled = numba.njit(function, nogil=True, **_OPTIONS)
    # Numba raises when it finds nowhere to write; the kernel then compiles once per process.
    with suppress(RuntimeError, AttributeError):
        compiled.enable_caching()
    return cast(Function, compiled)


def map_in_threads(task: Callable[[Item], Value], items: Sequence[Item]) -> list[Value]:
    """Return `task` of each item, from up to ``NUMBA_NUM_THREADS`` short-lived threads.

    Numba's own pools would abort after a fork, or when entered from two threads.
    """
    threads = min(numba.config.NUMBA_NUM_THREADS, len(items))
    if threads < 2:
        return [task(item) for item in items]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(task, items))
