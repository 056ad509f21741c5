"""The noise that sources too faint to be listed add to a measured flux (Condon 1974)."""

import numpy as np
from scipy import optimize, special

from reconstruction.detection.lattice import spiral
from reconstruction.numerics.projection import SENSITIVITY_SIGMA
from scenarios.studies.forecasting.fisher import Fisher
from telescope_sim.arrays import Floats
from telescope_sim.modulation.matrix import ModulationMatrix
from telescope_sim.modulation.tiles import tile_points
from telescope_sim.sources.population import brightest_flux, density_above_unit_flux
from telescope_sim.sources.spectra import Spectrum

# Points of the spiral over which a beam is summed, to about 2%.
_POINTS = 1024


def beam_area(fisher: Fisher, place: Floats, spectrum: Spectrum) -> float:
    """Return the integral over the sky, sr, of the squared beam at `place`; infinite if unseen.

    The beam is the flux that a fit finds at `place`, with the background free, for each unit of
    flux that lies elsewhere.
    """
    fit = fisher.fit
    shares = fisher.spectral_weights(spectrum)[fit.channel]
    response = fit.response.with_weight(fit.response.weight * shares)
    column = response.columns(place).toarray()[:, 0]
    estimator = fit.weights * fit.unexplained(column)
    if (norm := estimator @ column) <= 1e-9 * (fit.weights @ column**2):
        return np.inf
    # Two sources share no open cells beyond twice a field's diagonal.
    directions, areas = spiral(
        place, response.narrowest / 2, min(3 * response.widest, np.pi), _POINTS
    )
    beam = ModulationMatrix(response, tile_points(directions), memory=0).rmatvec(estimator) / norm
    return float(areas @ beam**2)


def confusion_limit(fisher: Fisher, places: Floats, beam: float) -> float:
    """Return the flux that is five times the noise from all of the populations' fainter sources.

    For counts ``N(>S) = K S**-a`` and a `beam` in sr, those below S have the variance
    ``beam K a / (2 - a) S**(2 - a)``. The counts are continued below the faintest that is drawn,
    and K is its median over `places`.
    """
    simulation = fisher.simulation
    populations, bands = (
        simulation.sky.populations,
        tuple(b.edges for b in simulation.instrument.bands),
    )
    if not np.isfinite(beam):
        return np.inf
    slopes = np.array([each.slope for each in populations])
    densities = [np.median(density_above_unit_flux(each, bands, places)) for each in populations]
    scales = SENSITIVITY_SIGMA**2 * beam * np.array(densities) * slopes / (2 - slopes)
    if not scales.any():
        return 0.0
    ends = np.log([brightest_flux(each, bands) for each in populations])

    def surplus(log_flux: float) -> float:
        return special.logsumexp((2 - slopes) * np.minimum(log_flux, ends), b=scales) - 2 * log_flux

    # Each population alone sets a lower limit, and as many like the worst an upper one.
    with np.errstate(divide="ignore"):
        low, high = ((np.log(n * scales) / slopes).max() for n in (0.5, 2 * len(slopes)))
    log_flux = optimize.brentq(surplus, min(low, *ends), high)
    return float(np.exp(log_flux))


def warnings(limit: float, flux_50: float) -> list[str]:
    """Return a warning if confusion, and not the counts, sets what a survey can trust."""
    if not limit > flux_50:
        return []
    return [
        f"the confusion limit is {limit / flux_50:.2g} times the 50% flux, so the faintest "
        "detections will be blends, and fewer than forecast; narrow the field of view"
    ]
