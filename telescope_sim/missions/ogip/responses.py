"""Response matrices that include the area, as OGIP files (CAL/GEN/92-002)."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.table import QTable

from telescope_sim.arrays import Floats


def channel_keywords(count: int) -> dict[str, Any]:
    """Return the keywords that all tables of `count` channels share."""
    return {"FILTER": "NONE", "HDUCLASS": "OGIP", "CHANTYPE": "PI", "DETCHANS": count}


def energy_bounds(channels: Floats) -> QTable:
    """Return the EBOUNDS table of `channels`, shape (n, 2) in keV. They are numbered from 1."""
    low, high = channels.T.astype(np.float32) * u.keV
    numbers = np.arange(1, len(channels) + 1, dtype=np.int32)
    meta = {"EXTNAME": "EBOUNDS", "HDUCLAS1": "RESPONSE", "HDUCLAS2": "EBOUNDS", "HDUVERS": "1.2.0"}
    return QTable({"CHANNEL": numbers, "E_MIN": low, "E_MAX": high}, meta=meta)


def write_response(
    path: Path, channels: Floats, energy: Floats, area: Floats, keywords: Mapping[str, Any]
) -> None:
    """Write the `area` (cm2) in each of `channels` (n, 2), for true energies between `energy`."""
    tables = [_matrix(energy, area), energy_bounds(channels)]
    write_tables(path, tables, channel_keywords(len(channels)) | dict(keywords))


def write_tables(path: Path, tables: list[QTable], header: Mapping[str, Any]) -> None:
    """Write a FITS file of `tables`, each with the keywords of `header`."""
    extensions = [fits.table_to_hdu(table) for table in tables]
    for extension in extensions:
        extension.header.update(header, LONGSTRN="OGIP 1.0")
    fits.HDUList([fits.PrimaryHDU(), *extensions]).writeto(path, checksum=True)


def _matrix(edges: Floats, area: Floats) -> QTable:
    energy, (channels, bins) = edges.astype(np.float32) * u.keV, area.shape
    ones = np.ones(bins, np.int32)
    columns = {
        "ENERG_LO": energy[:-1],
        "ENERG_HI": energy[1:],
        "N_GRP": ones.astype(np.int16),
        "F_CHAN": ones,
        "N_CHAN": ones * channels,
        "MATRIX": area.T.astype(np.float32) * u.cm**2,
    }
    meta = {
        "EXTNAME": "SPECRESP MATRIX",
        "HDUCLAS1": "RESPONSE",
        "HDUCLAS2": "RSP_MATRIX",
        "HDUCLAS3": "FULL",
        "HDUVERS": "1.3.0",
        "TLMIN4": 1,
        "TLMAX4": channels,
    }
    return QTable(columns, meta=meta)
