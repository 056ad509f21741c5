"""A spectrum seen through interstellar gas."""

from dataclasses import dataclass

import astropy.units as u
import numpy as np

from telescope_sim.arrays import Floats
from telescope_sim.sources.spectra import Spectrum, centers
from telescope_sim.values import number, quantity, store

# Morrison & McCammon (1983), table 2. From each energy E (keV) upward, the cross section for an
# atom of hydrogen is (c0 + c1 E + c2 E^2) / E^3 in 1e-24 cm2.
_GAS = np.array(
    [
        (0.030, 17.3, 608.1, -2150.0),
        (0.100, 34.6, 267.9, -476.1),
        (0.284, 78.1, 18.8, 4.3),
        (0.400, 71.4, 66.8, -51.4),
        (0.532, 95.5, 145.8, -61.1),
        (0.707, 308.9, -380.6, 294.0),
        (0.867, 120.6, 169.3, -47.7),
        (1.303, 141.3, 146.8, -31.5),
        (1.840, 202.7, 104.7, -17.0),
        (2.471, 342.7, 18.7, 0.0),
        (3.210, 352.2, 18.7, 0.0),
        (4.038, 433.9, -2.4, 0.75),
        (7.111, 629.0, 30.9, 0.0),
        (8.331, 701.2, 25.2, 0.0),
    ]
)


@dataclass(frozen=True, eq=False)
class AbsorbedPowerLaw(Spectrum):
    """A power law with photoelectric absorption by interstellar gas.

    The gas is cold, of solar abundance, and absorbs as in Morrison & McCammon (1983). It does not
    scatter, which holds for columns well below 1e24 per cm2.

    Parameters
    ----------
    index : float
        The photon index.
    column : Quantity
        The column density of hydrogen, N_H, such as ``"1e22 cm-2"``. The flux of a source with
        this spectrum is the one that arrives, after absorption.
    """

    index: float
    column: u.Quantity

    def __post_init__(self) -> None:
        store(self, index=number(self.index, "index"))
        store(self, column=quantity(self.column, "column", u.cm**-2, at_least=0))

    def photons(self, edges: Floats) -> Floats:
        """Relative number of photons in each of the narrow bins between `edges` (keV)."""
        energy = centers(edges)
        _, c0, c1, c2 = _GAS[np.searchsorted(_GAS[1:, 0], energy)].T
        depth = 1e-24 * self.column.value * (c0 + c1 * energy + c2 * energy**2) / energy**3
        return energy**-self.index * np.exp(-depth) * np.diff(edges)
