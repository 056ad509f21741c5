"""One instrument for several observations."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from telescope_sim.arrays import Integers
from telescope_sim.errors import InputError
from telescope_sim.instrument.instrument import Instrument


def merged_instrument(
    instruments: Sequence[Instrument],
) -> tuple[Instrument, list[Integers], list[Integers]]:
    """One instrument, and where the detectors and the bands of each of `instruments` went."""
    first = instruments[0]
    if len({bool(instrument.bands) for instrument in instruments}) > 1:
        raise InputError(
            "an instrument with energy bands cannot be joined with one that has none, since "
            "their fluxes differ in meaning; give each a [[band]]"
        )
    # Comparing detectors is slow, and a hundred scans may share one instrument.
    contents = [repr(instrument.to_dict()) for instrument in instruments]
    distinct = dict(zip(contents, instruments, strict=True))
    bands: list[Any] = []
    detectors: list[Any] = []
    to_band, to_detector = {}, {}
    for content, instrument in distinct.items():
        places = [_place(band, bands, instrument.name) for band in instrument.bands]
        names = {
            band.name: bands[to].name for band, to in zip(instrument.bands, places, strict=True)
        }
        own = [
            replace(detector, bands=[names[name] for name in detector.bands or names])
            for detector in instrument.detectors
        ]
        to_band[content] = np.array(places or [0])
        to_detector[content] = np.array([_place(each, detectors, instrument.name) for each in own])
    name = " + ".join(dict.fromkeys(instrument.name for instrument in instruments))
    merged = first if len(distinct) == 1 else Instrument(detectors, name=name, bands=bands)
    return merged, [to_detector[each] for each in contents], [to_band[each] for each in contents]


def _place(item: Any, items: list[Any], owner: str) -> int:
    """Find or append `item`, renaming it as long as a different one has its name."""
    while item not in items:
        if any(other.name == item.name for other in items):
            item = replace(item, name=f"{owner}/{item.name}")
        else:
            items.append(item)
    return items.index(item)
