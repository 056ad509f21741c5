"""The net counts of each source in each band, with a response for fitting any spectrum to them.

A band's flux is fitted under an assumed spectrum. Its counts and its response undo that assumption.
"""

import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from reconstruction.detection.measurements import Outcome
from reconstruction.numerics.sparse import sums_by
from reconstruction.products.tables import flag_words
from telescope_sim.arrays import Floats
from telescope_sim.instrument.channel import Channel
from telescope_sim.missions.ogip.spectra import NetSpectrum, file_stems
from telescope_sim.modulation.geometry import to_angles
from telescope_sim.sources.spectra import energy_edges
from telescope_sim.tables.writing import header_text

FILE_NAME = re.compile(r"spectra/[\w.+-]+\.pha", re.ASCII)


class SourceSpectrum(NamedTuple):
    """A spectrum, its file within a result's directory, and the keywords that name its source."""

    file: str
    net: NetSpectrum
    keywords: dict[str, Any]


def spectrum_files(outcome: Outcome) -> dict[str, str]:
    """Return the name of each listed source by its file. One band makes no spectrum."""
    listed = np.flatnonzero(outcome.listed & (outcome.fit.data.groups > 1))
    names = [outcome.names[i] for i in listed]
    return dict(zip((f"spectra/{stem}.pha" for stem in file_stems(names)), names, strict=True))


def source_spectra(outcome: Outcome, channels: Sequence[Channel]) -> Iterator[SourceSpectrum]:
    """Yield the spectrum of each listed source; `channels` are those of the fit's layout."""
    if not (files := spectrum_files(outcome)):
        return
    fit, errors, layout = outcome.widest_fit, outcome.errors, outcome.fit.data.layout
    seen, band = fit.prediction.points, np.empty(len(channels), int)
    band[layout.channel] = layout.band
    edges = np.zeros((fit.data.groups, 2))
    edges[band] = [channel.band.edges for channel in channels if channel.band]
    energy, shapes = _relative_areas(channels)
    whole_area = sum(channel.effective_area for channel in channels)
    for k, (i, file) in enumerate(zip(np.flatnonzero(outcome.listed), files, strict=True)):
        rows, per_flux = seen.rows[seen.entries_of(i)], seen.per_flux[0, seen.entries_of(i)]
        exposures = sums_by(layout.band[rows], per_flux, len(edges))
        used = np.array(sorted(np.flatnonzero(exposures), key=lambda each: tuple(edges[each])))
        # Detectors count towards a band's flux by the information that each has on it.
        information = sums_by(layout.channel[rows], fit.weights[rows] * per_flux**2, len(channels))
        shares = (band == used[:, None]) * information
        shares /= shares.sum(axis=1, keepdims=True)
        on_axis = float(exposures.sum() / whole_area)
        net = NetSpectrum(
            channels=edges[used],
            counts=errors.flux[k, 1 + used] * exposures[used],
            errors=errors.flux_error[k, 1 + used] * exposures[used],
            exposure=on_axis,
            energy=energy,
            area=exposures[used, None] / on_axis * shares @ shapes,
        )
        ra, dec = np.degrees(to_angles(fit.points.directions[i])).tolist()
        keywords = {"OBJECT": header_text(files[file]), "RA_OBJ": ra, "DEC_OBJ": dec}
        keywords |= {"RADESYS": "ICRS", "FLAGS": str(flag_words(errors.flags[[k]])[0])}
        yield SourceSpectrum(file, net, keywords)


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
