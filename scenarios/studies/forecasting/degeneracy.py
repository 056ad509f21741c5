"""Signs that a schedule cannot tell places apart, or leaves some unseen."""

import numpy as np
from astropy.table import QTable

from reconstruction.numerics.projection import SENSITIVITY_SIGMA, project
from scenarios.studies.forecasting.fisher import Fisher
from scenarios.studies.forecasting.region import Region
from telescope_sim.arrays import Floats
from telescope_sim.modulation.matrix import ModulationMatrix

# Sound rasters of Li & Wu's telescope have 0.7 to 0.8, and rolls 45 deg apart over 0.9.
_MOST_AMBIGUITY = 0.85
_MOST_UNEVENNESS = 3.0
_MOST_CROWDING = 10.0
_PROBES = 24
_MOST_NAMES = 4


def ambiguity(fisher: Fisher, matrix: ModulationMatrix, region: Region) -> float:
    """Return how like a source's counts are to those of one that is a FWHM or more away.

    It is the highest correlation in the region, with the background free, that a quarter of all
    places exceed. At 1, the counts cannot say where a source is.
    """
    fit, patterns = fisher.fit, []
    weights, response = fit.weights, fit.response
    probes, directions = region.probes(_PROBES), region.directions
    for probe, column in zip(probes, response.columns(probes).toarray().T, strict=True):
        own = weights * fit.unexplained(column)
        if (information := own @ column) > 1e-9 * (weights @ column**2):
            far = region.inside.copy()
            far[far] = directions @ probe < np.cos(response.narrowest)
            patterns.append((own / np.sqrt(information), far))
    highest: Floats = np.zeros(len(patterns))
    for piece in matrix.pieces():
        norms = np.sqrt(project(piece, fit.background).marginal)
        scale = np.divide(1, norms, out=np.zeros_like(norms), where=norms > 0)
        here = [(piece.rmatvec(each) * scale).max(where=far, initial=0) for each, far in patterns]
        highest = np.maximum(highest, here)
    return min(float(np.quantile(highest, 0.75)), 1.0) if patterns else 1.0


def schedule_warnings(ambiguity: float, sensitivity: Floats) -> list[str]:
    """Return what is wrong with a schedule, given the sensitivity in each pixel of the region."""
    seen, warnings = sensitivity[np.isfinite(sensitivity)], []
    if ambiguity > _MOST_AMBIGUITY and len(seen):
        warnings.append(
            f"the schedule is degenerate: places a FWHM or more apart give nearly the same counts "
            f"(correlation {ambiguity:.2f}), so sources will be confused; use more roll angles "
            "that the detectors do not repeat, a smaller step, or a dither"
        )
    if len(seen) < len(sensitivity):
        share = 1 - len(seen) / len(sensitivity)
        warnings.append(
            f"in {100 * share:.3g}% of the region a source cannot be told from the background; "
            "add pointings, on it and off it"
        )
    elif seen.max() > _MOST_UNEVENNESS * np.median(seen):
        warnings.append(
            f"the worst place is {seen.max() / np.median(seen):.3g} times less sensitive than the "
            "median; use a smaller step or more roll angles"
        )
    return warnings


def source_warnings(sources: QTable, sensitivity: Floats) -> list[str]:
    """Name the sources that would be plain alone, at `sensitivity`, but drown among neighbours."""
    alone = SENSITIVITY_SIGMA * sources["TRUE_FLUX"].value / sensitivity
    lost = (alone > SENSITIVITY_SIGMA) & (alone > _MOST_CROWDING * sources["SIGNIFICANCE"])
    if not lost.any():
        return []
    names = ", ".join(sources["NAME"][lost][:_MOST_NAMES])
    more = f" and {lost.sum() - _MOST_NAMES} more" if lost.sum() > _MOST_NAMES else ""
    return [
        f"blending makes the flux errors of {names}{more} over {_MOST_CROWDING:g} times those of "
        "a lone source"
    ]
