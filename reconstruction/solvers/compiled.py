"""Array names and compiler settings of the solvers, which stand apart from the simulator."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Indices = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]
Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile `function` on first use, to run without the GIL and with sums vectorised."""
    compiled = numba.njit(
        function, nogil=True, error_model="numpy", fastmath={"reassoc", "contract"}
    )
    # Numba raises when it finds nowhere to write; the kernel then compiles once per process.
    with suppress(RuntimeError, AttributeError):
        compiled.enable_caching()
    return cast(Function, compiled)


def thread_count() -> int:
    """Return the number of threads allowed, which ``NUMBA_NUM_THREADS`` caps."""
    return int(numba.config.NUMBA_NUM_THREADS)
