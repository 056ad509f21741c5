"""What the benchmarks share: the clock, the paper's survey, and the form of a result."""

import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from multiprocessing import get_context
from typing import NamedTuple, TypeVar

import astropy.units as u
from astropy.coordinates import SkyCoord
from scipy.sparse import csr_array

from scenarios import Scenario
from telescope_sim import Grid, Observation
from telescope_sim.arrays import Floats

Value = TypeVar("Value")

MEMORY_LIMIT = 4.0  # GB


@dataclass(frozen=True)
class Comparison:
    """One piece of work, done by slatscope and by a peer. The ratio is `theirs` over `ours`."""

    work: str
    peer: str
    ours: float
    theirs: float
    goal: float | None = None
    unit: str = "s"
    note: str = ""

    @property
    def ratio(self) -> float:
        return self.theirs / self.ours


class Measured(NamedTuple):
    """The time and the peak memory of a piece of work, and what came of it."""

    seconds: float
    gigabytes: float
    note: str


def in_new_process(work: Callable[..., Value], *arguments: object) -> Value:
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def peak_gigabytes() -> float:
    """Return the most memory that this process has held."""
    if sys.platform == "win32":
        import psutil

        return psutil.Process().memory_info().peak_wset / 1e9
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


def best_time(work: Callable[[], object], *, seconds: float = 1.0, least: int = 3) -> float:
    """Return the shortest of at least `least` runs that fill `seconds`, after one to warm up."""
    return best_times(work, seconds=seconds, least=least)[0]


def best_times(*works: Callable[[], object], seconds: float = 1.0, least: int = 3) -> list[float]:
    """Return the `best_time` of each. They take turns, so that a slow spell hits all alike."""
    rounds: list[list[float]] = []
    while len(rounds) <= least or sum(map(sum, rounds[1:])) < seconds:
        rounds.append([elapsed(work) for work in works])
    return [min(each) for each in zip(*rounds[1:], strict=True)]


def elapsed(work: Callable[[], object]) -> float:
    """Return the seconds that one run takes."""
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


@dataclass(frozen=True)
class Survey:
    """The paper's survey of the Galactic Center: 784 counts and 61 x 61 pixels."""

    scenario: Scenario
    observation: Observation
    grid: Grid
    matrix: csr_array
    counts: Floats
    background: Floats


def paper_survey() -> Survey:
    scenario = Scenario.load("galactic-center")
    observation = scenario.simulate()
    grid = Grid.covering(SkyCoord(0, 0, unit="deg", frame="galactic"), 6 * u.deg, 0.1 * u.deg)
    return Survey(
        scenario,
        observation,
        grid,
        observation.matrix(grid).to_sparse(),
        observation.counts.astype(float),
        observation.nominal_background,
    )
