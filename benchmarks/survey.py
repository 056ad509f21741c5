"""From counts to list and maps for two all-sky surveys, one four times the size of the other.

Each is imaged in a process of its own, whose peak memory includes Python and the libraries.
"""

import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.harness import MEMORY_LIMIT, Comparison, Measured, in_new_process, peak_gigabytes
from reconstruction import Result, reconstruct
from reconstruction.products.tables import directions_of
from scenarios import Scenario
from scenarios.compare import true_directions
from scenarios.studies.validation.entries import match_in_crowd
from telescope_sim import Observation, Simulation
from telescope_sim.modulation.geometry import separation

# Circles of 720 bins and five detectors make a quarter of a million rows with this many folds.
_FOLDS, _SOURCES = 70, 250
_TURNS = 8960  # half a year, in a whole number of turns for each fold
_SEED = 1


def measure() -> list[Comparison]:
    small, large = _measured(1), _measured(4)
    limit, work = 5 * small.seconds, "all-sky survey to list and maps"
    return [
        Comparison(
            f"{work}, quarter size", "itself", small.seconds, small.seconds, note=small.note
        ),
        Comparison(work, "5 x the quarter", large.seconds, limit, 1, note=large.note),
        Comparison("its memory", "the limit", large.gigabytes, MEMORY_LIMIT, 1, "GB"),
    ]


def survey(size: int) -> Simulation:
    """Return `size` times 250,000 rows and 250 sources, from 10 sigma up; half are in the plane."""
    population = {
        "count": size * _SOURCES / 2,
        "flux": "0.0015 1/(cm2 s)",
        "slope": 1,
        "brightest": "0.3 1/(cm2 s)",
    }
    settings = {
        "instrument": "hxmt-he",
        "schedule": {
            "kind": "survey",
            "start": "2030-01-01",
            "duration": f"{30 * _TURNS} min",
            "period": "30 min",
            "bin_time": "2.5 s",
            "fold": f"{30 * _TURNS / (size * _FOLDS)} min",
        },
        "sky": {
            "population": [population, population | {"name": "plane", "scale_height": "5 deg"}]
        },
    }
    return Scenario(settings).simulation().realized(_SEED)


def entries(simulation: Simulation, result: Result) -> str:
    """Return the figures by which the validation judges a crowded field."""
    match = match_in_crowd(simulation, result)
    listed = match >= 0
    found = result.sources[match[listed]]
    offset = separation(true_directions(simulation)[listed], directions_of(found))
    in_place = np.degrees(offset) / found["POS_ERR"].value
    in_flux = np.abs((found["FLUX"] - simulation.true_fluxes[listed]) / found["FLUX_ERR"]).value
    total = len(result.sources)
    return (
        f"{len(result.observation):,} rows, {listed.sum()} sources of {len(match)}; of the entries "
        f"{1 - listed.sum() / total:.1%} are false, "
        f"{np.sum(np.maximum(in_flux, in_place) > 4) / total:.1%} off by over 4 errors, "
        f"{np.sum(in_flux <= 1) / total:.0%} within FLUX_ERR"
    )


def _measured(size: int) -> Measured:
    with TemporaryDirectory() as directory:
        counts = Path(directory, "counts.fits")
        in_new_process(_simulate, size, counts)
        return in_new_process(_image, size, counts)


def _simulate(size: int, counts: Path) -> None:
    survey(size).draw(_SEED).write(counts)


def _image(size: int, counts: Path) -> Measured:
    reconstruct(Scenario.load("galactic-center").simulate()).write(counts.parent)  # Load the code.
    start = time.perf_counter()
    result = reconstruct(Observation.read(counts))
    result.write(counts.parent, overwrite=True)
    return Measured(time.perf_counter() - start, peak_gigabytes(), entries(survey(size), result))
