"""Making one observation of several, and one instrument of theirs."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import astropy.units as u
import numpy as np

from telescope_sim.arrays import Floats, Integers
from telescope_sim.errors import InputError
from telescope_sim.instrument.instrument import Instrument
from telescope_sim.observation.checks import overlapping
from telescope_sim.schedule.schedule import Schedule
from telescope_sim.schedule.table import stacked

if TYPE_CHECKING:
    from telescope_sim.observation.observation import Observation


def joined(parts: Sequence["Observation"]) -> dict[str, Any]:
    """The arguments of the `Observation` that has the rows of all `parts`."""
    columns = stacked([part.schedule for part in parts])
    instrument, detector_places, band_places = _merged([part.instrument for part in parts])
    detectors = [to[part.detector_index] for to, part in zip(detector_places, parts, strict=True)]
    bands = [to[part.band_index] for to, part in zip(band_places, parts, strict=True)]
    columns["time"] = np.concatenate(_times(parts, detectors, bands)) * u.s
    arguments = {
        "instrument": instrument,
        "schedule": Schedule(**columns),
        "detector_index": np.concatenate(detectors),
        "band_index": np.concatenate(bands),
        "counts": np.concatenate([part.counts for part in parts]),
        "seed": parts[0].seed if len(parts) == 1 else None,
    }
    if any(part.errors is not None for part in parts):
        if any(part.errors is None for part in parts):
            raise InputError("raw counts cannot be joined with counts that have an ERROR column")
        arguments["errors"] = np.concatenate([part.errors for part in parts])
    if any(part.background is not None for part in parts):
        arguments["background"] = np.concatenate(
            [p.nominal_background if p.background is None else p.background for p in parts]
        )
    if any(part.known_live_time is not None for part in parts):
        arguments["known_live_time"] = np.concatenate([part.live_time for part in parts])
    return arguments


def _merged(
    instruments: Sequence[Instrument],
) -> tuple[Instrument, list[Integers], list[Integers]]:
    """One instrument, and where the detectors and the bands of each of `instruments` went."""
    first = instruments[0]
    if len({bool(instrument.bands) for instrument in instruments}) > 1:
        raise InputError(
            "an instrument with energy bands cannot be joined with one that has none, since "
            "their fluxes differ in meaning; give each a [[band]]"
        )
    same = all(instrument == first for instrument in instruments)
    bands: list[Any] = []
    detectors: list[Any] = []
    band_places, detector_places = [], []
    for instrument in instruments:
        places = [_place(band, bands, instrument.name) for band in instrument.bands]
        names = {
            band.name: bands[to].name for band, to in zip(instrument.bands, places, strict=True)
        }
        own = [
            replace(detector, bands=[names[name] for name in detector.bands or names])
            for detector in instrument.detectors
        ]
        band_places.append(np.array(places or [0]))
        detector_places.append(np.array([_place(each, detectors, instrument.name) for each in own]))
    name = " + ".join(dict.fromkeys(instrument.name for instrument in instruments))
    merged = first if same else Instrument(detectors, name=name, bands=bands)
    return merged, detector_places, band_places


def _place(item: Any, items: list[Any], owner: str) -> int:
    """Find or append `item`, renaming it as long as a different one has its name."""
    while item not in items:
        if any(other.name == item.name for other in items):
            item = replace(item, name=f"{owner}/{item.name}")
        else:
            items.append(item)
    return items.index(item)


def _times(
    parts: Sequence["Observation"], detectors: list[Integers], bands: list[Integers]
) -> list[Floats]:
    """The start times of each part, delayed if it would expose a detector twice at once."""
    starts: list[Floats] = []
    taken = np.empty((4, 0))  # detector, band, start and stop of the rows so far
    for part, detector, band in zip(parts, detectors, bands, strict=True):
        start = part.time.value
        rows = np.array([detector, band, start, start + part.exposure.value])
        together, *apart = (
            overlapping(*each).sum() for each in (np.hstack([taken, rows]), taken, rows)
        )
        if together > sum(apart):
            rows[2:] += taken[3].max() - start.min()
        starts.append(rows[2])
        taken = np.hstack([taken, rows])
    return starts
