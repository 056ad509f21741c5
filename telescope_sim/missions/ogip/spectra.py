"""Net spectra as OGIP files: a PHA (OGIP/92-007), with its response beside it."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from astropy.table import QTable

from telescope_sim.arrays import Booleans, Floats
from telescope_sim.missions.ogip.responses import channel_keywords, write_response, write_tables

# With a number and an extension, this still fits on the header card that names the response.
_LONGEST_STEM = 50
_WINDOWS_DEVICES = re.compile(r"^(con|prn|aux|nul|com\d|lpt\d)(?=\.|$)", re.IGNORECASE)


class NetSpectrum(NamedTuple):
    """The counts of one source in some channels, and the response that goes with them."""

    channels: Floats  #: (m, 2), the edges in recorded energy, keV
    counts: Floats  #: (m,), without the background
    errors: Floats  #: (m,)
    exposure: float  #: s
    energy: Floats  #: (n + 1,), the edges of bins of true energy, keV
    area: Floats  #: (m, n), cm2


def without_overlaps(spectrum: NetSpectrum) -> list[NetSpectrum]:
    """Share the channels among as few spectra as hold no two that overlap, each in rising order.

    The bands of different detectors may overlap, but the channels of an OGIP file must not.
    """
    low, high = spectrum.channels.T.astype(np.float32)
    series: list[list[int]] = []
    for channel in np.lexsort((high, low)):
        fitting = next((each for each in series if high[each[-1]] <= low[channel]), None)
        if fitting is None:
            series.append(fitting := [])
        fitting.append(channel)
    by_channel = ("channels", "counts", "errors", "area")
    return [
        spectrum._replace(**{name: getattr(spectrum, name)[each] for name in by_channel})
        for each in series
    ]


def file_stems(names: Iterable[str]) -> list[str]:
    """Return for each name one that any file system and FITS header can hold, all different."""
    stems: dict[str, str] = {}
    for name in names:
        unaccented = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
        words = re.findall(r"[\w.+-]+", unaccented)
        plain = _WINDOWS_DEVICES.sub(r"\1_", "_".join(words).lstrip(".+-"))
        stem = plain = plain[:_LONGEST_STEM] or "source"
        number = 1
        while stem.lower() in stems:
            stem = f"{plain}_{(number := number + 1)}"
        stems[stem.lower()] = stem
    return list(stems.values())


def response_file(pha: Path) -> Path:
    """Return the file that holds the response of a spectrum."""
    return pha.with_suffix(".rsp")


def write_spectrum(spectrum: NetSpectrum, pha: Path, keywords: Mapping[str, Any]) -> None:
    """Write a spectrum `without_overlaps`, and beside it a response that includes the area."""
    spectrum, is_gap = _with_gaps_filled(spectrum)
    response, channel = response_file(pha), np.arange(1, len(spectrum.counts) + 1, dtype=np.int32)
    header = channel_keywords(len(channel)) | dict(keywords)
    write_tables(pha, [_rates(spectrum, channel, is_gap, response.name)], header)
    write_response(response, spectrum.channels, spectrum.energy, spectrum.area, keywords)


def _with_gaps_filled(spectrum: NetSpectrum) -> tuple[NetSpectrum, Booleans]:
    """Return the spectrum with an empty channel in each gap, and which channels those are."""
    low, high = spectrum.channels.T.astype(np.float32)
    gaps = np.flatnonzero(high[:-1] < low[1:]) + 1
    filled = spectrum._replace(
        channels=np.insert(spectrum.channels, gaps, np.c_[high[gaps - 1], low[gaps]], axis=0),
        counts=np.insert(spectrum.counts, gaps, 0),
        # With no counts and no area, any error but zero adds nothing to chi-squared.
        errors=np.insert(spectrum.errors, gaps, spectrum.errors.max()),
        area=np.insert(spectrum.area, gaps, 0, axis=0),
    )
    return filled, np.insert(np.zeros(len(low), bool), gaps, True)


def _rates(spectrum: NetSpectrum, channel: np.ndarray, is_bad: Booleans, response: str) -> QTable:
    # A COUNTS column must hold whole numbers, which fitted counts are not.
    rate, error = np.array([spectrum.counts, spectrum.errors]) / spectrum.exposure * u.ct / u.s
    meta = {
        "EXTNAME": "SPECTRUM",
        "HDUCLAS1": "SPECTRUM",
        "HDUCLAS2": "NET",
        "HDUCLAS3": "RATE",
        "HDUCLAS4": "TYPE:I",
        "HDUVERS": "1.2.1",
        "TLMIN1": 1,
        "TLMAX1": len(channel),
        "EXPOSURE": spectrum.exposure,
        "RESPFILE": response,
        "POISSERR": False,
        **dict.fromkeys(["ANCRFILE", "BACKFILE", "CORRFILE"], "none"),
        **dict.fromkeys(["AREASCAL", "BACKSCAL", "CORRSCAL"], 1.0),
        **dict.fromkeys(["SYS_ERR", "GROUPING"], 0),
    }
    quality = is_bad.astype(np.int16)
    return QTable(
        {"CHANNEL": channel, "RATE": rate, "STAT_ERR": error, "QUALITY": quality}, meta=meta
    )
