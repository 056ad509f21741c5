"""The table in which an observation is saved, or in which another program hands one over."""

import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import astropy.units as u
import numpy as np
from astropy.table import QTable

from telescope_sim.arrays import Booleans, Floats, Integers
from telescope_sim.errors import InputError
from telescope_sim.formats.tables import InputTable
from telescope_sim.formats.toml import suggest
from telescope_sim.instrument.instrument import Instrument
from telescope_sim.observation.checks import overlapping
from telescope_sim.schedule import table as attitudes
from telescope_sim.schedule.schedule import Schedule
from telescope_sim.schedule.table import FORMAT_VERSION, VERSION_KEY
from telescope_sim.values import located

if TYPE_CHECKING:
    from telescope_sim.observation.observation import Observation


def table_of(observation: "Observation") -> QTable:
    """The table that `read_columns` reads."""
    instrument = observation.instrument
    table = QTable(attitudes.columns_of(observation.schedule))
    names = np.array([detector.name for detector in instrument.detectors])
    table["DETECTOR"] = names[observation.detector_index]
    if instrument.bands:
        table["BAND"] = np.array(observation.band_names)[observation.band_index]
    table["COUNTS"] = observation.counts
    if observation.errors is not None:
        table["ERROR"] = observation.errors
    if observation.background is not None:
        table["BACKGROUND"] = observation.background
    if observation.known_live_time is not None:
        table["LIVETIME"] = observation.known_live_time * u.s
    table.meta |= {VERSION_KEY: FORMAT_VERSION, "INSTRUMENT": instrument.to_dict()}
    if observation.seed is not None:
        table.meta["SEED"] = observation.seed
    return table


def read_columns(table: InputTable, instrument: Instrument | str | Path | None) -> dict[str, Any]:
    """The arguments of an `Observation`. Rows that had no time to count are left out."""
    attitudes.check_table(table)
    instrument = instrument_of(table, instrument)
    exposure = attitudes.read_exposures(table)
    arrays = _measurements(table, exposure) | channel_columns(table, instrument)
    rows = arrays.get("known_live_time", exposure) > 0
    length = "LIVETIME" if table.has("LIVETIME") else "EXPOSURE"
    table.require(rows | (arrays["counts"] == 0), length, "leaves no time for the row's counts")
    if "errors" in arrays:
        table.require(~rows | (arrays["errors"] > 0), "ERROR", "must be above 0")
    elif "known_live_time" not in arrays:
        dead_times = np.array([each.dead_time.to_value(u.s) for each in instrument.detectors])
        possible = (arrays["counts"] - 1) * dead_times[arrays["detector_index"]] <= exposure
        table.require(possible, "EXPOSURE", "is shorter than the dead time of the row's counts")
    kept = {name: array[rows] for name, array in arrays.items()}
    schedule = Schedule(**attitudes.read_columns(table, rows))
    for row, name, problem in _doubts(kept, schedule):
        warnings.warn(str(table.error(np.flatnonzero(rows)[row], name, problem)), stacklevel=4)
    seed = table.meta.get("SEED")
    seed = seed if isinstance(seed, int) else None
    return kept | {"instrument": instrument, "schedule": schedule, "seed": seed}


def _doubts(arrays: dict[str, np.ndarray], schedule: Schedule) -> Iterator[tuple[int, str, str]]:
    """The row, column and problem of whatever is possible, but more likely a mistake."""
    start, stop = schedule.time.value, (schedule.time + schedule.exposure).value
    overlaps = overlapping(arrays["detector_index"], arrays["band_index"], start, stop)
    if overlaps.any():
        remedy = "check the units of TIME and EXPOSURE, and look for repeated rows"
        yield (
            int(overlaps.argmax()),
            "TIME",
            f"is within another exposure of its detector; {remedy}",
        )
    fractions = np.abs(arrays["counts"] - np.rint(arrays["counts"]))
    # A rate printed with few digits gives nearly whole counts; scaled counts average 0.25.
    if "errors" not in arrays and fractions.mean() > 0.1:
        remedy = "if they are scaled or net counts, add an ERROR column"
        yield int(fractions.argmax()), "COUNTS", f"are not whole, yet taken as Poisson; {remedy}"


def instrument_of(table: InputTable, given: Instrument | str | Path | None) -> Instrument:
    """The instrument that is given, or else the one that the table carries."""
    if given is not None:
        return given if isinstance(given, Instrument) else Instrument.load(given)
    carried = table.meta.get("INSTRUMENT")
    if not isinstance(carried, dict):
        raise InputError(
            f"{table.label} does not describe its instrument; give --instrument with a file "
            f"or one of {', '.join(Instrument.presets())}"
        )
    with located(f"{table.label}, instrument"):
        return Instrument.from_dict(carried)


def _measurements(table: InputTable, exposure: Floats) -> dict[str, np.ndarray]:
    """Counts and what goes with them."""
    main = "RATE" if table.has("RATE") and not table.has("COUNTS") else "COUNTS"

    def counts(name: str) -> Floats:
        """A column without a unit is a rate if the main one is."""
        unit = table.unit(name)
        if main == "RATE" if unit is None else unit.is_equivalent(u.Hz):
            return table.numbers(name, u.Hz) * exposure
        return table.numbers(name, u.one)

    arrays = {"counts": _as_counts(counts(main))}
    if table.has("ERROR") and not _are_poisson(arrays["counts"], counts("ERROR")):
        arrays["errors"] = counts("ERROR")
    else:
        table.require(arrays["counts"] >= 0, main, "is negative; net counts need an ERROR column")
    if table.has("BACKGROUND"):
        arrays["background"] = counts("BACKGROUND")
        table.require(arrays["background"] >= 0, "BACKGROUND", "is negative; it must be 0 or more")
    if table.has("LIVETIME"):
        live = arrays["known_live_time"] = table.numbers("LIVETIME", u.s)
        within = (live >= 0) & (live <= exposure * (1 + 1e-5))
        table.require(within, "LIVETIME", "must lie between 0 and EXPOSURE")
    return arrays


def _are_poisson(counts: np.ndarray, errors: Floats) -> bool:
    """Whether the errors are just the roots of raw counts, which would bias a Gaussian fit."""
    raw = counts.dtype == np.int64 and counts.min() >= 0
    return bool(raw and np.allclose(errors**2, counts, rtol=0.01, atol=0))


def _as_counts(values: Floats) -> np.ndarray:
    """Integers if all values are whole, but for the rounding of a rate."""
    whole = np.rint(values)
    exact = np.allclose(values, whole, rtol=1e-12, atol=0) and np.abs(whole).max() < 2**53
    return whole.astype(np.int64) if exact else values


def channel_columns(table: InputTable, instrument: Instrument) -> dict[str, Integers]:
    """The detector and the band of each row, as positions in the instrument."""
    detectors = [detector.name for detector in instrument.detectors]
    bands = [band.name for band in instrument.bands]
    detector_index = _indices(table, "DETECTOR", detectors, instrument.name)
    recorded: Booleans = instrument.channel_index >= 0
    if not table.has("BAND") and recorded.sum(axis=1).max() == 1:
        band_index = recorded.argmax(axis=1)[detector_index]
    elif bands:
        band_index = _indices(table, "BAND", bands, instrument.name)
        table.require(recorded[detector_index, band_index], "BAND", "is not one of its detector's")
    else:
        names = table.text("BAND")
        table.require(names == names[0], "BAND", "changes; add each [[band]] to the instrument")
        band_index = np.zeros_like(detector_index)
    return {"detector_index": detector_index, "band_index": band_index}


def _indices(table: InputTable, column: str, names: Sequence[str], owner: str) -> Integers:
    """The position in `names` of each cell, whatever its letter case."""
    if len(names) == 1 and not table.has(column):
        return np.zeros(len(table), dtype=int)
    known = {name.casefold(): place for place, name in enumerate(names)}
    known |= {name: place for place, name in enumerate(names)}
    words, inverse = np.unique(table.text(column), return_inverse=True)
    index = np.array([known.get(word, known.get(word.casefold(), -1)) for word in words])[inverse]
    if index.min() < 0:
        row = int(index.argmin())
        word = str(words[inverse[row]])
        raise table.error(row, column, f"{word!r} is not in {owner}; {suggest(word, names)}")
    return index
