"""Compiling on a second core, which shortens the first run after installing.

Numba compiles one kernel at a time in a process. So while a run compiles the forward model, another
process calls the kernels that come later on tiny arrays, and the run finds them in numba's cache.
Nothing depends on that: whatever the run does not find there, it compiles itself.
"""

import gc
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

import numba
import numpy as np
from numba.core import event

from reconstruction.model.fit import poisson_deviance
from reconstruction.model.points import Points
from reconstruction.model.segments import strongest_box
from reconstruction.numerics.active_set import solve_block
from reconstruction.numerics.sparse import Entries, Rows
from telescope_sim.modulation.block_kernels import Blocks, add_forward
from telescope_sim.modulation.tiles import TILE


@contextmanager
def compiling_ahead() -> Iterator[None]:
    """Start a process to `rehearse` as soon as the block has to compile anything.

    It is awaited and not killed, as numba writes a kernel and its index one after the other.
    """
    with ExitStack() as started, event.install_listener("numba:compile", _Starter(started)):
        yield


def rehearse() -> None:
    """Call about half of an imaging's kernels, in its order and with its types."""
    ones, unit = np.ones(3), np.eye(3)
    entries = Entries.of(unit)
    Points.at(unit, ones).shifted(np.zeros((3, 2)))
    entries.times(ones)
    poisson_deviance(ones, ones, ones)
    rows = Rows.of(entries)
    rows.transposed_times(ones)
    entries.gram(ones)
    rows.times(ones)
    rows.cross(ones, entries)
    strongest_box(ones, ones, 1, True)
    pixels, starts = np.empty((0, TILE), np.int64), np.zeros(1, np.int64)
    add_forward(Blocks(pixels, starts, np.empty(0, np.int32), np.empty(0, np.float32)), ones, ones)
    solve_block(unit, ones, ones, (-ones, ones), ones > 0, 0.0)


class _Starter(event.Listener):
    def __init__(self, started: ExitStack) -> None:
        self._started, self._is_due = started, numba.config.NUMBA_NUM_THREADS > 1

    def on_start(self, compilation: event.Event) -> None:
        # With no cache on disk, the other process could hand nothing over.
        if self._is_due and compilation.data["dispatcher"].stats.cache_path:
            self._is_due = False
            with suppress(OSError):
                self._started.enter_context(_rehearsing())

    def on_end(self, compilation: event.Event) -> None:
        pass


def _rehearsing() -> subprocess.Popen[bytes]:
    """Start this module, from the same copy of the package whatever the working directory holds."""
    return subprocess.Popen(
        [sys.executable, "-P", "-m", __name__],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )


if __name__ == "__main__":
    gc.disable()  # So short a life is not worth the sweeps.
    rehearse()
