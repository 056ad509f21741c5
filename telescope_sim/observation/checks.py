"""Checks on the rows of an observation."""

from typing import Any

import astropy.units as u
import numpy as np

from telescope_sim.arrays import Booleans, Floats, Integers
from telescope_sim.errors import InputError
from telescope_sim.missions.ogip.event_spectra import FineCounts
from telescope_sim.values import increasing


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


def check_fine_counts(
    fine: FineCounts, counts: np.ndarray, names: np.ndarray, band: Integers
) -> None:
    """Refuse fine channels that are not those of the rows' bands, whose `names` are given."""
    for name in names[np.unique(band)] if len(names) else [""]:
        edges = increasing(
            fine.edges.get(name, ()) * u.keV, f"the channels of {str(name)!r}", u.keV, above=0
        )
        if fine.counts.shape[:1] != counts.shape or fine.counts.shape[1:] < (len(edges) - 1,):
            raise InputError("the fine counts need a value for each row and each of its channels")
    require(
        (fine.counts.sum(axis=1) == counts) & (fine.counts.min(axis=1) >= 0),
        "the fine channels (SPECTRUM) do not add up to the counts; correct them, or leave them out",
    )


def overlapping(detector: Integers, band: Integers, start: Floats, stop: Floats) -> Booleans:
    """Which rows begin before the middle of the one before them, in the same detector and band."""
    order = np.lexsort([start, band, detector])
    before, after = order[:-1], order[1:]
    alike = (detector[before] == detector[after]) & (band[before] == band[after])
    result = np.zeros(len(order), dtype=bool)
    result[after] = alike & (start[after] < (start + stop)[before] / 2)
    return result
