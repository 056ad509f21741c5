"""Where an event may have come from: the posterior on HEALPix cells, finer where it is higher.

A few seconds of counts may leave a strip, an arc or two mirror places, so no fit could stand in.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from reconstruction import constants
from reconstruction.detection.excess import Episode
from reconstruction.detection.scanner import Lattice
from reconstruction.detection.state import State
from telescope_sim.arrays import Booleans, Floats
from telescope_sim.modulation.matrix import ModulationMatrix
from telescope_sim.modulation.response import Response

_FINEST_LEVEL = 24  # of HEALPix: 0.01 arcsec


class Localization(NamedTuple):
    """Cells of the sky, and the odds that the event came from the sky at all."""

    directions: Floats
    areas: Floats  #: sr
    ratios: Floats  #: the fall of the deviance
    exposures: Floats  #: the counts per unit flux within the window
    probabilities: Floats  #: given that it is from the sky
    log_flare_odds: float

    @property
    def flare_probability(self) -> float:
        """The probability that it is a flare of the background."""
        return float(special.expit(self.log_flare_odds))

    @property
    def best(self) -> int:
        """The cell of the highest density."""
        return int(np.argmax(self.probabilities / self.areas))


def localize(episode: Episode, state: State, dispersion: float = 1.0) -> Localization | None:
    """Return the posterior under errors wider by a `dispersion`; None if no row saw the sky.

    The prior follows the exposure, as an event that needs twice the flux is half as common.
    """
    assert state.scanner is not None
    response, (near, *far) = episode.response, state.scanner.point_lattices
    starts = [(near.tiles.directions[_is_lit(response.core, near)], near.step)]
    for each in far:
        leaking = _is_lit(response, each) & ~_is_lit(response.core, each)
        starts.append((each.tiles.directions[leaking], each.step))
    cells = np.vstack([_cells(episode, *each, dispersion, state.threshold) for each in starts])
    if not len(cells):
        return None
    (areas, ratios, exposures), log_mass = cells[:, 3:].T, _log_mass(cells, dispersion)
    evidence = special.logsumexp(log_mass) - np.log(areas @ exposures)
    of_flare = float(episode.flare_ratio / (2 * dispersion) - evidence)
    return Localization(cells[:, :3], areas, ratios, exposures, special.softmax(log_mass), of_flare)


def _is_lit(response: Response, lattice: Lattice) -> Booleans:
    """Say which places of a lattice any row sees."""
    return ModulationMatrix(response, lattice.tiles, memory=0).rmatvec(np.ones(len(response))) > 0


def _log_mass(cells: Floats, dispersion: float) -> Floats:
    """Return the log of the posterior of each of some `_cells`, but for a constant."""
    areas, ratios, exposures = cells[:, 3:].T
    return ratios / (2 * dispersion) + np.log(areas * exposures)


def _cells(
    episode: Episode, places: Floats, step: float, dispersion: float, threshold: float
) -> Floats:
    """Return cells around some `places` that are a `step` apart, with the likeliest divided.

    Each is a row of its direction, its area, its likelihood ratio and its exposure.
    """
    from astropy_healpix import healpix_to_xyz, xyz_to_healpix

    # Cells of this level are so much wider than the step that each holds one of the places.
    first = max(int(np.log2(np.sqrt(np.pi / 3) / (1.5 * step))), 0)
    chosen = np.unique(xyz_to_healpix(*places.T, 2**first, order="nested"))
    cells = coarser = np.empty((0, 6))
    for level in range(first + 1, _FINEST_LEVEL):
        pixels = (4 * chosen[:, None] + np.arange(4)).ravel()
        directions = np.column_stack(healpix_to_xyz(pixels, 2**level, order="nested"))
        patterns = episode.response.columns(directions)
        area = np.full(len(pixels), np.pi / 3 / 4**level)
        new = np.column_stack([directions, area, episode.ratios(patterns), patterns.sum(axis=0)])
        if not (seen := new[:, 5] > 0).any():
            break
        pixels, cells = pixels[seen], np.vstack([coarser, new[seen]])
        log_mass = _log_mass(cells, dispersion)
        if special.softmax(log_mass)[-len(pixels) :].max() < constants.LARGEST_CELL:
            break
        # Finer cells gain less than these differ by, so a flare may be out of reach already.
        if cells[:, 4].max() + np.ptp(new[seen, 4]) + dispersion * threshold < episode.flare_ratio:
            break
        # An event that many rows saw has one smooth peak, and needs few cells.
        count = np.clip(constants.DIVIDED_ENTRIES * len(area) // patterns.nnz, *constants.DIVIDED)
        best = np.argsort(-log_mass[-len(pixels) :])[:count]
        chosen, coarser = pixels[best], np.delete(cells, best - len(pixels), axis=0)
    return cells
