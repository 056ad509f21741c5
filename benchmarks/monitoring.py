"""Light curves from a hundred scans of one field, against those from one scan."""

import time
from functools import partial

from benchmarks.harness import Comparison, best_time
from reconstruction import reconstruct
from scenarios import Scenario
from telescope_sim import Observation

SCANS = 100


def measure() -> list[Comparison]:
    changes = {
        "schedule.repeat.count": SCANS,
        "schedule.bin_time": "4 s",
        "sky.source.new transient": None,
        "sky.source.SLX 1735-269.variability": None,
    }
    scenario = Scenario.load("bulge-monitor").with_settings(changes)
    whole = scenario.simulate()
    rows = len(whole) // SCANS
    scans = [whole.select(slice(start, start + rows)) for start in range(0, len(whole), rows)]

    def points(observations: list[Observation], method: str) -> int:
        return len(reconstruct(observations, method=method, **scenario.imaging).photometry or ())

    comparisons = []
    for method in ("model", "direct-demodulation"):
        one, start = best_time(partial(points, scans[:1], method)), time.perf_counter()
        note = f"{len(whole):,} rows, {points(scans, method)} fluxes"
        seconds, work = time.perf_counter() - start, f"{SCANS} scans to light curves, {method}"
        comparisons.append(Comparison(work, f"{SCANS} x one", seconds, SCANS * one, 1, note=note))
    return comparisons
