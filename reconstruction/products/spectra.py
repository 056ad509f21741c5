"""The net counts of each source in each band, with a response for fitting any spectrum to them.

A band's flux is fitted under an assumed spectrum. Its counts and its response undo that assumption.
"""

import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from astropy.table import QTable

from reconstruction.numerics.sparse import sums_by
from reconstruction.posterior.measurements import Outcome
from reconstruction.products.fine_spectra import fine_spectra
from reconstruction.products.tables import flag_words
from telescope_sim.arrays import Floats
from telescope_sim.instrument.channel import Channel
from telescope_sim.missions.ogip.spectra import NetSpectrum, file_stems, without_overlaps
from telescope_sim.modulation.geometry import to_angles
from telescope_sim.observation import Observation
from telescope_sim.sources.spectra import energy_edges
from telescope_sim.tables.writing import header_text

FILE_NAME = re.compile(r"spectra/[\w.+-]+\.pha", re.ASCII)


class SourceSpectrum(NamedTuple):
    """A spectrum, its file within a result's directory, and the keywords that name its source."""

    file: str
    name: str
    net: NetSpectrum
    keywords: dict[str, Any]


def source_spectra(outcome: Outcome, channels: Sequence[Channel]) -> list[SourceSpectrum]:
    """Return the spectra of the listed sources; `channels` are those of the fit's layout.

    One band makes no spectrum. Bands that overlap make several for each source.
    """
    if outcome.fit.data.groups < 2 or not outcome.listed.any():
        return []
    return _named(outcome, _spectra(outcome, channels))


def event_spectra(outcome: Outcome, observation: Observation, rows: QTable) -> list[SourceSpectrum]:
    """Return them in the observation's fine channels; `rows` has the fitted counts of its rows."""
    if not outcome.listed.any():
        return []
    model, background = (np.asarray(rows[name], float) for name in ("MODEL", "BACKGROUND"))
    points = outcome.widest_fit.points.directions, np.flatnonzero(outcome.listed)
    return _named(outcome, fine_spectra(observation, model, background, *points))


def _named(outcome: Outcome, spectra: Iterator[NetSpectrum]) -> list[SourceSpectrum]:
    """Give the spectrum of each listed source its files and its keywords."""
    found = []
    for k, (i, net) in enumerate(zip(np.flatnonzero(outcome.listed), spectra, strict=True)):
        ra, dec = np.degrees(to_angles(outcome.fit.points.directions[i])).tolist()
        keywords = {"OBJECT": header_text(outcome.names[i]), "RA_OBJ": ra, "DEC_OBJ": dec}
        keywords |= {"RADESYS": "ICRS", "FLAGS": str(flag_words(outcome.errors.flags[[k]])[0])}
        found += [(outcome.names[i], each, keywords) for each in without_overlaps(net)]
    stems = file_stems(name for name, _, _ in found)
    return [
        SourceSpectrum(f"spectra/{stem}.pha", *each)
        for stem, each in zip(stems, found, strict=True)
    ]


def _spectra(outcome: Outcome, channels: Sequence[Channel]) -> Iterator[NetSpectrum]:
    fit, errors, layout = outcome.widest_fit, outcome.errors, outcome.fit.data.layout
    seen, band = fit.prediction.points, np.empty(len(channels), int)
    band[layout.channel] = layout.band
    edges = np.zeros((fit.data.groups, 2))
    edges[band] = [channel.band.edges for channel in channels if channel.band]
    energy, shapes = _relative_areas(channels)
    whole_area = sum(channel.effective_area for channel in channels)
    for k, i in enumerate(np.flatnonzero(outcome.listed)):
        rows, per_flux = seen.rows[seen.entries_of(i)], seen.per_flux[0, seen.entries_of(i)]
        exposures = sums_by(layout.band[rows], per_flux, len(edges))
        used = np.flatnonzero(exposures)
        # Detectors count towards a band's flux by the information that each has on it.
        information = sums_by(layout.channel[rows], fit.weights[rows] * per_flux**2, len(channels))
        shares = (band == used[:, None]) * information
        shares /= shares.sum(axis=1, keepdims=True)
        on_axis = float(exposures.sum() / whole_area)
        yield NetSpectrum(
            channels=edges[used],
            counts=errors.flux[k, 1 + used] * exposures[used],
            errors=errors.flux_error[k, 1 + used] * exposures[used],
            exposure=on_axis,
            energy=energy,
            area=exposures[used, None] / on_axis * shares @ shapes,
        )


def _relative_areas(channels: Sequence[Channel]) -> tuple[Floats, Floats]:
    """Return edges of true energy, and each channel's area between them over its effective area."""
    tables = [channel.area_by_energy for channel in channels]
    ends = np.array([edges[[0, -1]] for edges, _ in tables])
    # Edges that single precision cannot tell apart would make an empty bin in the file.
    energy = np.append(energy_edges((ends.min(), ends.max())), ends).astype(np.float32)
    energy = np.unique(energy).astype(float)
    shapes = np.zeros((len(channels), len(energy) - 1))
    for shape, channel, (edges, area) in zip(shapes, channels, tables, strict=True):
        if channel.effective_area:
            integral = np.interp(energy, edges, np.append(0, np.cumsum(area * np.diff(edges))))
            shape[:] = np.diff(integral) / np.diff(energy) / channel.effective_area
    return energy, shapes
