"""How close two equal sources can be and still be told from one."""

import numpy as np

from reconstruction.noise_free_fit import NoiseFreeFit
from reconstruction.numerics.projection import SENSITIVITY_SIGMA
from scenarios.studies.forecasting.fisher import Fisher
from scenarios.studies.forecasting.probes import median
from telescope_sim.arrays import Floats
from telescope_sim.modulation.geometry import normalized, tangent_axes
from telescope_sim.sources.spectra import CRAB_SPECTRUM, band_shares

_SEPARATIONS = np.geomspace(1 / 64, 4, 13)  # in narrowest FWHM
_POSITION_ANGLES = np.radians(np.arange(7, 180, 30))


def least_separation(fisher: Fisher, places: Floats, flux: float) -> float:
    """Return the separation, rad, at which two sources of `flux` fit five sigma better than one.

    At each of `places` the pair lies in its worst direction, and the median place is returned.
    """
    fit = fisher.fit
    fluxes = flux * band_shares(CRAB_SPECTRUM, [each.edges for each in fit.instrument.bands])
    separations = _SEPARATIONS * fit.response.narrowest
    worst = [
        max(_crossing(separations, ratios) for ratios in _pair_ratios(fit, fluxes, place))
        for place in places
    ]
    return median(np.array(worst))


def _pair_ratios(fit: NoiseFreeFit, fluxes: Floats, place: Floats) -> Floats:
    """Return the expected likelihood ratio of two sources to one, (angles, separations).

    It is the pair's chi-squared about one source in the middle, whose flux and position are free
    to first order, as is the background. Each of the two has `fluxes` in the bands.
    """
    response = fit.response.with_weight(fit.response.weight * fluxes[fit.band])
    east, north = tangent_axes(place)
    outward = np.outer(np.sin(_POSITION_ANGLES), east) + np.outer(np.cos(_POSITION_ANGLES), north)
    half = outward[:, np.newaxis] * (_SEPARATIONS * response.narrowest / 2)[:, np.newaxis]
    first, second = (response.columns(normalized(place + each)) for each in (half, -half))
    # Far apart, one source does better on either of the two, and leaves just the other.
    weights = 1 / (1 / fit.weights + response.project(place, 2.0))
    alone = np.minimum(*(weights @ each.power(2) for each in (first, second)))
    misfits = fit.misfits(place, 2 * fluxes, first + second)
    return np.minimum(misfits, alone).reshape(half.shape[:2])


def _crossing(separations: Floats, ratios: Floats) -> float:
    """Return where `ratios` first reach five sigma, interpolating as a power law."""
    reached = np.flatnonzero(ratios >= SENSITIVITY_SIGMA**2)
    if not len(reached):
        return np.inf
    near = slice(max(reached[0] - 1, 0), reached[0] + 1)
    logs = np.log(np.maximum(ratios[near], np.finfo(float).tiny)), np.log(separations[near])
    return float(np.exp(np.interp(2 * np.log(SENSITIVITY_SIGMA), *logs)))
