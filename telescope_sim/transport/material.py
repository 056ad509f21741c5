"""A material, and how it stops photons and slows electrons."""

from typing import NamedTuple

import numpy as np

from telescope_sim.arrays import Floats
from telescope_sim.transport import atoms

#: The electron's rest energy, keV.
ELECTRON_MASS = 510.999
# 2 pi r^2 N, with the classical radius r of the electron and Avogadro's number N: cm2/mol.
_RUTHERFORD = 0.30046
_FINE_STRUCTURE = 1 / 137.036


class Material(NamedTuple):
    """A mixture of elements."""

    elements: tuple[int, ...]  #: their atomic numbers
    amounts: tuple[float, ...]  #: the atoms of each in a unit of the formula
    density: float  #: g/cm3

    @property
    def weights(self) -> Floats:
        """The mass of a mole of each element, g."""
        return np.array([atoms.atomic_weight(element) for element in self.elements])

    @property
    def moles(self) -> Floats:
        """The moles of each element in one cm3."""
        return self.density * np.array(self.amounts) / (self.weights @ self.amounts)

    def coefficients(self, energy: Floats) -> Floats:
        """Return each element's attenuation by each process, 1/cm: (elements, 3, energies).

        The processes are photoelectric absorption, Compton scattering and Rayleigh scattering.
        """
        atoms.check_energies(energy)
        each = np.array([atoms.cross_sections(element, energy) for element in self.elements])
        return each * (self.moles * self.weights)[:, np.newaxis, np.newaxis]

    def attenuation(self, energy: Floats) -> Floats:
        """Return the total linear attenuation coefficient, 1/cm, at each `energy` (keV)."""
        return self.coefficients(energy).sum(axis=(0, 1))

    def stopping_power(self, energy: Floats) -> Floats:
        """Return what an electron of each kinetic `energy` (keV) loses by collisions, keV/cm.

        This is Bethe's formula, with Sternheimer's fit to the elements' mean excitation energies.
        """
        charge, tau = np.array(self.elements), energy / ELECTRON_MASS
        electrons, beta2 = self.moles * charge, 1 - (1 + tau) ** -2
        excitations = 1e-3 * (9.76 * charge + 58.8 * charge**-0.19)
        excitation = np.exp(np.average(np.log(excitations), weights=electrons)) / ELECTRON_MASS
        exchange = 1 - beta2 + (tau**2 / 8 - (2 * tau + 1) * np.log(2)) / (1 + tau) ** 2
        logarithm = np.log(tau**2 * (tau + 2) / (2 * excitation**2))
        return _RUTHERFORD * ELECTRON_MASS * electrons.sum() / beta2 * (logarithm + exchange)

    def scattering_power(self, energy: Floats) -> Floats:
        """Return the inverse transport mean free path of an electron of each `energy` (keV), 1/cm.

        The mean cosine of its deflection falls by 1/e over that path. The cross section is
        Rutherford's, with Moliere's screening.
        """
        charge, tau = np.array(self.elements)[:, np.newaxis], energy / ELECTRON_MASS
        beta2 = 1 - (1 + tau) ** -2
        screening = (_FINE_STRUCTURE * np.cbrt(charge) / 0.885) ** 2 / (4 * tau * (tau + 2))
        screening *= 1.13 + 3.76 * (_FINE_STRUCTURE * charge) ** 2 / beta2
        per_mole = charge * (charge + 1) * (np.log1p(1 / screening) - 1 / (1 + screening))
        return _RUTHERFORD * (1 - beta2) / beta2**2 * (self.moles @ per_mole)

    @property
    def radiating_charge(self) -> float:
        """The atomic number of an element in which electrons would radiate as much."""
        charge = np.array(self.elements)
        return float(np.average(charge, weights=self.moles * charge))
