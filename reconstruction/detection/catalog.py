"""Known positions, and their match with detections."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.table import Table
from scipy.spatial import KDTree

from reconstruction.constants import ALIKE, MATCH, MOST_ALIKE
from reconstruction.model.fit import Fit
from reconstruction.model.layout import Layout
from reconstruction.model.points import Points
from telescope_sim.arrays import Booleans, Floats, Integers
from telescope_sim.modulation.geometry import separation, to_angles, unit_vectors
from telescope_sim.sources.spectra import PowerLaw, Spectrum
from telescope_sim.tables.reading import read_table
from telescope_sim.tables.table import InputTable


@dataclass(frozen=True, eq=False)
class Catalog:
    """Names, ICRS unit vectors, and the spectra that are stated. Fluxes are never read."""

    names: list[str]
    directions: Floats
    spectra: list[Spectrum | None]

    @classmethod
    def of(cls, source: Any) -> "Catalog":
        """Read a file or an astropy table."""
        is_table = isinstance(source, Table)
        table = InputTable.from_table(source, "catalog") if is_table else read_table(source)
        directions = unit_vectors(table.positions()).reshape(-1, 3)
        names = designations(directions)
        if table.has("NAME"):
            names = [str(own) or names[i] for i, own in enumerate(table.text("NAME"))]
        spectra: list[Spectrum | None] = [None] * len(names)
        if table.has("PHOTON_INDEX"):
            indices = table.numbers("PHOTON_INDEX", blank=np.nan)
            spectra = [None if np.isnan(each) else PowerLaw(each) for each in indices]
        if is_table and "SPECTRUM" in source.colnames:
            given = zip(source["SPECTRUM"], spectra, strict=True)
            spectra = [own if isinstance(own, Spectrum) else other for own, other in given]
        return cls(names, directions, spectra)


def index_among(points: Points, directions: Floats) -> Integers:
    """Return the point that is held at each of some directions, or -1."""
    held = np.flatnonzero(points.held)
    # A fit moves no held point, but for its rounding.
    found = KDTree(points.directions[held]).query(directions, distance_upper_bound=1e-12)[1]
    return np.append(held, -1)[found]


def absent_from(points: Points, directions: Floats) -> Booleans:
    """Say at which of some known directions no point is held."""
    return index_among(points, directions) < 0


def look_alikes(fit: Fit, directions: Floats) -> list[Integers]:
    """Return for each point the `directions` that give much the same counts, the likest first."""
    own, others = map(fit.data.response.columns, (fit.points.directions, directions))
    shared = (own.T @ (others * fit.weights[:, None])).tocsr()
    of_own, of_others = (fit.weights @ each.power(2) for each in (own, others))
    found = []
    for norm, row in zip(of_own, map(slice, shared.indptr[:-1], shared.indptr[1:]), strict=True):
        places = shared.indices[row]
        likeness = shared.data[row] ** 2 / (norm * of_others[places] + np.finfo(float).tiny)
        order = np.argsort(-likeness, kind="stable")[:MOST_ALIKE]
        found.append(places[order[likeness[order] > ALIKE]])
    return found


def designations(directions: Floats) -> list[str]:
    """Return distinct names of the form JHHMM.m+DDMM, truncated as the IAU recommends."""
    names: dict[str, int] = {}
    distinct = []
    for ra, dec in zip(*np.degrees(to_angles(directions)), strict=True):
        hours, tenths = divmod(int(ra * 40) % 14400, 600)
        degrees, minutes = divmod(int(abs(dec) * 60), 60)
        name = f"J{hours:02d}{tenths / 10:04.1f}{'-' if dec < 0 else '+'}{degrees:02d}{minutes:02d}"
        names[name] = names.get(name, 0) + 1
        distinct.append(name if names[name] == 1 else f"{name}-{names[name]}")
    return distinct


def match_sources(known: Floats, found: Floats, errors: Floats, narrowest: float) -> Integers:
    """Pair known sources with detections, one to one and the closest first.

    A detection can stand for a source within four times its position error. A quarter of the
    narrowest field of view is always near enough, as attitude errors are not in that error.

    Parameters
    ----------
    known, found : ndarray, shape (n, 3) and (m, 3)
        Unit vectors.
    errors : ndarray, shape (m,)
        The 68% error radius of each detection, rad.
    narrowest : float
        The instrument's narrowest FWHM, rad.

    Returns
    -------
    ndarray of int, shape (n,)
        The detection of each known source, or -1.
    """
    distance = separation(np.reshape(known, (-1, 1, 3)), np.reshape(found, (1, -1, 3)))
    sources, detections = np.nonzero(distance <= np.fmax(4 * errors, MATCH * narrowest))
    match, taken = np.full(len(known), -1), np.zeros(len(found), dtype=bool)
    for pair in np.argsort(distance[sources, detections], kind="stable"):
        source, detection = sources[pair], detections[pair]
        if match[source] < 0 and not taken[detection]:
            match[source], taken[detection] = detection, True
    return match


def known_in(layout: Layout, catalog: Catalog | None) -> Catalog:
    """Return the known positions of an observation: the user's `catalog`, or else its targets."""
    if catalog is not None:
        return catalog
    return Catalog(designations(layout.targets), layout.targets, [None] * len(layout.targets))
