"""How near the main kernels come to what one core can do, on the paper's survey.

The limits are measured here too: arithmetic by a large matrix product in BLAS, and memory by a dot
product of an array as large as the matrix. Each peer is the time that the limit alone would take.
"""

from collections.abc import Callable
from functools import partial

import numba
import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.harness import Comparison, best_time, paper_survey
from reconstruction import richardson_lucy
from telescope_sim import ModulationMatrix

ITERATIONS, TRIALS = 300, 64
# Three dot products of three terms, a division, and the two triangles.
FLOPS_PER_TRANSMISSION = 26


def measure() -> list[Comparison]:
    threads, numba.config.NUMBA_NUM_THREADS = numba.config.NUMBA_NUM_THREADS, 1
    try:
        with threadpool_limits(1):
            return _on_one_core()
    finally:
        numba.config.NUMBA_NUM_THREADS = threads


def _on_one_core() -> list[Comparison]:
    survey = paper_survey()
    response, entries = survey.observation.response, survey.matrix.nnz
    operator = ModulationMatrix(response, survey.grid)

    def iteration(counts: np.ndarray) -> Callable[[], object]:
        solve = partial(richardson_lucy, iterations=ITERATIONS, tolerance=0)
        return partial(solve, survey.matrix, counts, background=survey.background)

    single = best_time(iteration(survey.counts)) / ITERATIONS
    batch = best_time(iteration(np.tile(survey.counts, (TRIALS, 1)))) / ITERATIONS
    build = best_time(lambda: ModulationMatrix(response, survey.grid))
    adjoint = best_time(lambda: operator.rmatvec(survey.counts))
    return [
        _against_arithmetic(
            "build the matrix", build, FLOPS_PER_TRANSMISSION * entries, np.float64
        ),
        _against_memory("apply its transpose", adjoint, operator.nbytes),
        _against_memory("a Richardson-Lucy iteration", single, 4 * entries),
        _against_arithmetic(
            f"the same for {TRIALS} trials", batch, 4 * entries * TRIALS, np.float32
        ),
    ]


def _against_arithmetic(work: str, seconds: float, flops: float, dtype: type) -> Comparison:
    square: np.ndarray = np.ones((1000, 1000), dtype)
    rate = 2e9 / best_time(lambda: square @ square)
    peer = f"arithmetic at {rate / 1e9:.0f} GFLOP/s"
    return Comparison(
        work, peer, seconds, flops / rate, note=f"{flops / 1e6:.0f} MFLOP on non-zeros"
    )


def _against_memory(work: str, seconds: float, size: int) -> Comparison:
    values = np.ones(size // 4, np.float32)
    reading = best_time(lambda: values @ values)
    peer = f"reading at {size / reading / 1e9:.0f} GB/s"
    return Comparison(work, peer, seconds, reading, note=f"{size / 1e6:.1f} MB")
