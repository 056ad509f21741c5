"""The same survey in many energy bands, against few."""

import time
from dataclasses import replace
from itertools import pairwise

import astropy.units as u
import numpy as np

from benchmarks.harness import Comparison, Measured, in_new_process, peak_gigabytes
from reconstruction import reconstruct
from scenarios import Scenario
from telescope_sim import Band, Observation

FEW, MANY = 16, 128


def measure() -> list[Comparison]:
    few, many = (in_new_process(_image, count) for count in (FEW, MANY))
    work, note = f"{MANY} bands to image and source list", f"{many.gigabytes:.2g} GB, {many.note}"
    return [Comparison(work, f"12 x {FEW} bands", many.seconds, 12 * few.seconds, 1, note=note)]


def _survey(bands: int) -> Observation:
    """Return the counts of the paper's survey, from 20 to 200 keV in so many `bands`."""
    simulation = Scenario.load("galactic-center").simulation()
    edges = pairwise(np.geomspace(20, 200, bands + 1))
    divided = [Band(f"band {i}", each * u.keV) for i, each in enumerate(edges)]
    return replace(simulation, instrument=replace(simulation.instrument, bands=divided)).draw(0)


def _image(bands: int) -> Measured:
    _ = reconstruct(_survey(2)).sources  # Load the code.
    observation, start = _survey(bands), time.perf_counter()
    result = reconstruct(observation)
    _, found = result.image, len(result.sources)
    return Measured(time.perf_counter() - start, peak_gigabytes(), f"{found} sources")
