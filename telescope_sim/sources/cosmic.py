"""The cosmic X-ray background."""

from dataclasses import dataclass

import numpy as np

from telescope_sim.arrays import Floats
from telescope_sim.sources.spectra import Spectrum, centers


@dataclass(frozen=True)
class CosmicBackground(Spectrum):
    """The fit of Gruber et al. (1999). Its photons are absolute: per cm2, second and steradian.

    It was fitted from 3 keV upward, and is continued below that.
    """

    def photons(self, edges: Floats) -> Floats:
        """Photons/cm2/s/sr in each of the narrow bins between `edges` (keV)."""
        energy = centers(edges)
        x = energy / 60
        below = 7.877 * energy**-0.29 * np.exp(-energy / 41.13)
        above = 0.0259 * x**-5.5 + 0.504 * x**-1.58 + 0.0288 * x**-1.05
        return np.where(x < 1, below, above) / energy * np.diff(edges)


COSMIC_BACKGROUND = CosmicBackground()
