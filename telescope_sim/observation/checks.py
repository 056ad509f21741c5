"""Checks on the rows of an observation."""

from typing import Any

import numpy as np

from telescope_sim.arrays import Booleans, Floats, Integers
from telescope_sim.errors import InputError


def column(values: Any, name: str, rows: int) -> np.ndarray:
    """A private, read-only array of native int64 or float64, with one value for each row."""
    array = np.asarray(values)
    if array.shape not in ((), (rows,)) or array.dtype.kind not in "iuf" or np.ma.is_masked(values):
        raise InputError(f"{name} must be {rows} numbers, one for each row")
    array = np.full(rows, array, dtype=float if array.dtype.kind == "f" else np.int64)
    array.flags.writeable = False
    require(np.isfinite(array), f"{name} must be finite")
    return array


def require(good: np.ndarray, problem: str) -> None:
    """Refuse the first row that is not `good`."""
    if not good.all():
        raise InputError(f"row {good.argmin() + 1}: {problem}")


def overlapping(detector: Integers, band: Integers, start: Floats, stop: Floats) -> Booleans:
    """Which rows begin before the middle of the one before them, in the same detector and band."""
    order = np.lexsort([start, band, detector])
    before, after = order[:-1], order[1:]
    alike = (detector[before] == detector[after]) & (band[before] == band[after])
    result = np.zeros(len(order), dtype=bool)
    result[after] = alike & (start[after] < (start + stop)[before] / 2)
    return result
