"""Which detector and band of an instrument each event belongs to."""

import re
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import astropy.units as u
import numpy as np

from telescope_sim.arrays import Booleans, Floats, Integers
from telescope_sim.errors import InputError
from telescope_sim.files.notices import listing, note, warn
from telescope_sim.instrument.instrument import Instrument
from telescope_sim.instrument.lookup import find, places_of
from telescope_sim.missions.ogip.channels import (
    check_counters,
    check_named_counters,
    named_detector,
    split_name,
)
from telescope_sim.sources.spectra import energy_edges
from telescope_sim.tables.keywords import header_number
from telescope_sim.tables.reading import read_tables
from telescope_sim.tables.table import InputTable
from telescope_sim.wording import spelled, suggest

Channels = Mapping[str, str] | str | Path | None

_RANGE = re.compile(r"\s*(\d+)\s*(?:[-:]\s*(\d+)\s*)?")
_SELECTED = re.compile(r"({0})? *: *({0})?".format(r"-?\d+\.?\d*(?:[eE][-+]?\d+)?"))
_EDGE_MISMATCH = 0.05  # of the energy of a band's edge: below any scintillator's resolution


class Selection(NamedTuple):
    """The events of one band. If their energies are known, those come with them."""

    within: Booleans
    edges: Floats | None = None  #: of the finest channels that can be told apart, keV
    energy: Floats | None = None  #: of every event of the list, keV


def event_detectors(
    table: InputTable, name: str | None, instrument: Instrument, groups: Mapping[str, str]
) -> tuple[Integers, int | None]:
    """The detector of each event, or -1; and the one band that the user's `name` asks for.

    `groups` are the values of the DETECTOR column that make up each detector.
    """
    names = [detector.name for detector in instrument.detectors]
    name, band = split_name(name, names)
    only_band = None if band is None else _place(band, [b.name for b in instrument.bands], "band")
    if not (groups or table.has("DETECTOR")):
        check_named_counters(table, instrument)
        return np.full(len(table), named_detector(table, name, names)), only_band
    words, index = np.unique(table.text("DETECTOR"), return_inverse=True)
    places = places_of(words, names)
    if groups:
        places[:] = -1
        for detector, members in groups.items():
            within = _among(words.tolist(), str(members))
            if not within.any() or np.any(places[within] >= 0):
                raise InputError(
                    f"{table.label}: {detector}={members} must name detectors of the file that "
                    f"no other has taken; it has {listing(words.tolist())}"
                )
            check_counters(table, instrument, words[within].tolist())
            places[within] = _place(detector, names, "detector")
    elif name is not None and places.max() >= 0:
        places[places != _place(name, names, "detector")] = -1
    elif places.max() < 0 and (name is not None or len(names) == 1):
        places[:] = named_detector(table, name, names)
        check_counters(table, instrument, words.tolist())
        _check_all_present(table, words.tolist(), names[places[0]])
        if len(words) > 1:
            note(
                table.label, f"detectors {listing(words.tolist())} are summed as {names[places[0]]}"
            )
    elif places.max() < 0:
        raise InputError(
            f"{table.label}: {table.heading('DETECTOR')} holds {listing(words.tolist())}; say "
            f"which make up each of {', '.join(names)}, as in "
            f"{_pair('--detector', names[0], words[0])}"
        )
    return places[index], only_band


def _check_all_present(table: InputTable, present: list[str], name: str) -> None:
    """Refuse to take some of the detectors that a file declares for the whole of `name`."""
    if len(present) < (declared := table.value_count("DETECTOR") or 0):
        raise InputError(
            f"{table.label}: only {len(present)} of the {declared} values of "
            f"{table.heading('DETECTOR')} have events; see that the area of {name} is that of "
            f"these alone, and confirm them with {_pair('--detector', name, ','.join(present))}"
        )


def event_bands(
    table: InputTable,
    ancillary: Sequence[InputTable],
    instrument: Instrument,
    channels: Channels,
    only_band: int | None,
) -> dict[int, Selection]:
    """Which events fall in each band, by its position in the instrument."""
    names = [band.name for band in instrument.bands]
    if isinstance(channels, str) and all(map(_RANGE.fullmatch, channels.split(","))):
        if only_band is None and len(names) > 1:
            raise InputError(
                f"name the band of the channels, as in {_pair('--channels', names[0], channels)}"
            )
        return {only_band or 0: Selection(_in_channels(table, channels))}
    if isinstance(channels, Mapping):
        ranges = {_place(name, names, "band"): str(text) for name, text in channels.items()}
        bands = {band: _in_channels(table, text) for band, text in ranges.items()}
        for recorded in instrument.channel_index >= 0:
            if np.any(sum(within for band, within in bands.items() if recorded[band]) > 1):
                raise InputError("the channels of one detector's bands must not overlap")
        return {band: Selection(within) for band, within in bands.items()}
    if not names:
        if channels is not None:
            remedy = spelled("--channels 5-30", 'channels="5-30"')
            raise InputError(f"the instrument has no bands; add a [[band]], or give {remedy}")
        return {0: Selection(np.ones(len(table), dtype=bool))}
    wanted = range(len(names)) if only_band is None else [only_band]
    edges = {band: instrument.bands[band].edges for band in wanted}
    if table.has("ENERGY") and channels is None:
        energy = table.numbers("ENERGY", u.keV, blank=np.nan)
        for band in wanted:
            _check_selection(table, "ENERGY", *u.keV.to(table.unit("ENERGY") or u.keV, edges[band]))
        return {
            band: Selection((energy >= low) & (energy < high), energy_edges((low, high)), energy)
            for band, (low, high) in edges.items()
        }
    if only_band is not None and not table.has("CHANNEL"):
        return {only_band: Selection(np.ones(len(table), dtype=bool))}
    bounds = _energy_bounds(table, ancillary if channels is None else read_tables(channels), names)
    if channels is not None:
        _check_channel_count(table, bounds)
    return {band: _in_band(table, bounds, names[band], *edges[band]) for band in wanted}


def _energy_bounds(table: InputTable, others: Sequence[InputTable], bands: list[str]) -> InputTable:
    """The EBOUNDS table, which has the energies of the channels."""
    if not table.has("CHANNEL"):
        remedy = f"name the column {table.choices.wording.for_column('ENERGY')}"
        raise InputError(
            f"{table.label}: the events have no ENERGY, PI or PHA; {remedy}, or give the file "
            "as DETECTOR:BAND=FILE if all are in one band"
        )
    for other in others:
        if all(map(other.has, ("CHANNEL", "E_MIN", "E_MAX"))):
            kind, used = str(other.meta.get("CHANTYPE")).upper(), table.heading("CHANNEL").upper()
            if {kind, used} == {"PI", "PHA"} and not table.is_chosen("CHANNEL"):
                choice = partial(table.choices.wording.for_column, "CHANNEL")
                remedy = f"give the right response, or say that the two are alike {choice(used)}"
                if table.has_heading(kind):
                    remedy = f"choose that column {choice(kind)}"
                problem = f"it is for {kind} channels, but {used} is read"
                raise InputError(f"{other.label}: {problem}; {remedy}")
            return other
    raise InputError(
        f"{table.label}: nothing tells the energies of its channels; give a response file with "
        f"EBOUNDS as {spelled('--channels FILE', 'channels=FILE')}, or each band's own as in "
        f"{_pair('--channels', bands[0], '5-30')}"
    )


def _check_channel_count(table: InputTable, bounds: InputTable) -> None:
    """Refuse a response that divides the energies into other channels than the events do."""
    own = table.value_count("CHANNEL") or header_number(table.meta, "DETCHANS", table.label)
    listed = header_number(bounds.meta, "DETCHANS", bounds.label) or len(bounds)
    if own and abs(own - listed) > 1:  # Some programs give the number of channels as TLMAX.
        raise InputError(
            f"{table.label}: the events have {own:g} channels, but {bounds.label} has {listed:g}; "
            "give the response that was made for them, or each band's own channels as in "
            f"{_pair('--channels', 'BAND', '5-30')}"
        )


def _in_band(
    table: InputTable, bounds: InputTable, name: str, low: float, high: float
) -> Selection:
    """The events of the channels whose middle lies in a band."""
    lower, upper = (bounds.numbers(edge, u.keV) for edge in ("E_MIN", "E_MAX"))
    inside = (lower + upper >= 2 * low) & (lower + upper < 2 * high)
    if not inside.any():
        raise InputError(f"{bounds.label}: no channel lies in the band {name}; widen the band")
    covered = lower[inside].min(), upper[inside].max()
    if not np.allclose(covered, (low, high), rtol=_EDGE_MISMATCH):
        problem = f"the channels of the band {name} cover {covered[0]:.4g} to {covered[1]:.4g} keV"
        raise InputError(f"{bounds.label}: {problem}; give the instrument's band those energies")
    channel, listed = table.numbers("CHANNEL", blank=np.nan), bounds.numbers("CHANNEL")
    if unlisted := np.sum((channel < listed.min()) | (channel > listed.max())):
        problem = f"{unlisted:,} events are in channels that it does not list"
        warn(bounds.label, f"{problem}; check that both files number the channels alike")
    _check_selection(table, "CHANNEL", listed[inside].min(), listed[inside].max())
    order = np.argsort(listed)
    energy = np.interp(channel, listed[order], (lower + upper)[order] / 2)
    edges = np.union1d(lower[inside], covered[1])
    # The file has the band's own edges in single precision.
    edges[[0, -1]] = np.where(np.isclose(covered, (low, high), rtol=1e-6), (low, high), covered)
    if len(edges) < 3 or edges[0] <= 0:  # There is no spectrum in one channel, or at no energy.
        return Selection(np.isin(channel, listed[inside]))
    return Selection(np.isin(channel, listed[inside]), edges, energy)


def _in_channels(table: InputTable, text: str) -> Booleans:
    channel, within = table.numbers("CHANNEL", blank=np.nan), np.zeros(len(table), dtype=bool)
    for part in text.split(","):
        if not (match := _RANGE.fullmatch(part)) or int(match[1]) > int(match[2] or match[1]):
            raise InputError(f"write channels from the first to the last, like 5-30, not {text!r}")
        first, last = int(match[1]), int(match[2] or match[1])
        _check_selection(table, "CHANNEL", first, last)
        within |= (channel >= first) & (channel <= last)
    return within


def _check_selection(table: InputTable, name: str, low: float, high: float) -> None:
    """Refuse a file that keeps only part of the events from `low` to `high` in a column.

    Programs record such a selection in DSTYPn and DSVALn, as ranges like ``30:100,120:``.
    """
    heading = table.heading(name)
    for keyword, column in table.meta.items():
        if keyword.startswith("DSTYP") and str(column).upper() == heading.upper():
            text = str(table.meta.get(stated := keyword.replace("TYP", "VAL")))
            kept = [(float(a or "-inf"), float(b or "inf")) for a, b in _SELECTED.findall(text)]
            if kept and not any(first <= low and high <= last for first, last in kept):
                problem = f"only events with {heading} in {text} were kept ({stated})"
                raise InputError(
                    f"{table.label}: {problem}, but a band has {low:g} to {high:g}; narrow the band"
                )


def _among(words: list[str], text: str) -> Booleans:
    """Which of `words` a list like ``0-2,5,left`` names."""
    parts = [part.strip() for part in text.strip("[]()").split(",")]
    spans = [(int(m[1]), int(m[2] or m[1])) for m in map(_RANGE.fullmatch, parts) if m]
    return np.array(
        [
            word in parts or (word.isdecimal() and any(a <= int(word) <= b for a, b in spans))
            for word in words
        ]
    )


def _place(name: str, names: Sequence[str], kind: str) -> int:
    if (place := find([name], names)) is None:
        hint = suggest(name, names) if names else f"the instrument has no {kind}s"
        raise InputError(f"unknown {kind} {name!r}; {hint}")
    return place


def _pair(flag: str, name: str, value: object) -> str:
    """Return the option that gives a detector or a band its numbers, as its user would write it."""
    argument = f"{flag.strip('-').removesuffix('s')}s={{{name!r}: {str(value)!r}}}"
    return spelled(f"{flag} {name}={value}", argument)
