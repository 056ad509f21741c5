"""How kernels are compiled, and how they are spread over threads.

Kernels release the GIL and run on ordinary Python threads that end with the call. Numba's own
pools are avoided: one aborts after a fork, the other when two threads enter it at once.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba

from telescope_sim.kernel_cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])
Value = TypeVar("Value")

# Reordering lets sums vectorise; NaN and infinity keep their meaning.
_OPTIONS = {
    "nogil": True,
    "no_cfunc_wrapper": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
}
#: Nanoseconds of work that pay for starting a thread.
WORK_PER_THREAD = 500_000


def kernel(function: Function) -> Function:
    """Compile `function` on first use, and cache it on disk if any place is writable."""
    compiled = numba.njit(**_OPTIONS)(function)
    if numba.extending.is_jitted(compiled):  # It is not, under NUMBA_DISABLE_JIT.
        with suppress(RuntimeError):
            compiled._cache = KernelCache(compiled)
    return cast(Function, compiled)


def subroutine(function: Function) -> Function:
    """Compile `function` for kernels to call. Python must not: it has no wrapper for that."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def inline(function: Function) -> Function:
    """Compile a small `subroutine` into the kernels that call it. It may not return an array.

    It only borrows its arrays: counting references to them would take longer than its work.
    """
    options = {"no_cpython_wrapper": True, "forceinline": True, "_nrt": False}
    return cast(Function, numba.njit(**options, **_OPTIONS)(function))


def in_threads(task: Callable[[int, int], Value], work: float) -> list[Value]:
    """Return ``task(part, parts)`` for each of as many parts as pay for a thread.

    `work` is about the time of the whole job in nanoseconds. The variable ``NUMBA_NUM_THREADS``
    caps the number of threads.
    """
    parts = int(max(1, min(numba.config.NUMBA_NUM_THREADS, work // WORK_PER_THREAD)))
    if parts == 1:
        return [task(0, 1)]
    with ThreadPoolExecutor(parts - 1) as pool:
        others = [pool.submit(task, part, parts) for part in range(1, parts)]
        return [task(0, parts), *(other.result() for other in others)]
