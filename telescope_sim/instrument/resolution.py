"""How well a detector measures the energy that is left in its crystal."""

from dataclasses import dataclass

import astropy.units as u
import numpy as np

from telescope_sim.arrays import Floats
from telescope_sim.errors import InputError
from telescope_sim.sources.spectra import EnergyRange
from telescope_sim.values import Described, increasing, quantity, store

FWHM_PER_SIGMA = np.sqrt(8 * np.log(2))

# The energies that reach a band are sought among these multiples of its edges, 0.1% apart.
_MULTIPLES = np.geomspace(1e-3, 1e3, 14_001)


@dataclass(frozen=True, eq=False)
class EnergyResolution(Described):
    """A Gaussian error in the recorded energy, measured at one energy or at several.

    Between the energies the width follows a power law. Beyond them, it goes as the square root of
    the energy, as the statistics of the light or the charge make it.

    Parameters
    ----------
    fwhm : Quantity
        The width of a line, as an energy; or a list of widths.
    energy : Quantity
        The energy of that line; or a list of increasing energies.
    """

    fwhm: u.Quantity
    energy: u.Quantity

    def __post_init__(self) -> None:
        energy = quantity(self.energy, "energy", u.keV, shape=None, above=0)
        if energy.size > 1:
            energy = increasing(energy, "energy", u.keV)
        fwhm = quantity(self.fwhm, "fwhm", u.keV, shape=energy.shape, above=0)
        if not energy.size or np.any(fwhm >= energy):
            raise InputError("fwhm must be below the energy at which it is measured")
        store(self, energy=energy, fwhm=fwhm)

    def sigma(self, energy: Floats) -> Floats:
        """Return the standard deviation, keV, of a line at each `energy` (keV)."""
        known, fwhm = np.ravel(self.energy.value), np.ravel(self.fwhm.value)
        scale = np.interp(np.log(energy), np.log(known), np.log(fwhm / np.sqrt(known)))
        return np.exp(scale) * np.sqrt(energy) / FWHM_PER_SIGMA


def recorded_in(resolution: EnergyResolution | None, edges: Floats, deposit: Floats) -> Floats:
    """The chance, (bins, deposits), that each `deposit` is recorded between `edges`; all in keV."""
    from scipy.special import ndtr

    above = edges[:, np.newaxis] - deposit
    if resolution is None:
        return np.diff(1.0 * (above > 0), axis=0)
    return np.diff(ndtr(above / resolution.sigma(deposit)), axis=0)


def energies_reaching(
    resolution: EnergyResolution | None, band: EnergyRange, sigmas: float = 5
) -> EnergyRange:
    """The deposits, in keV, that are recorded in `band` by an error of up to `sigmas`."""
    if resolution is None:
        return band
    below, above = np.outer(band, _MULTIPLES)
    highest = np.maximum.accumulate(below + sigmas * resolution.sigma(below))
    lowest = np.minimum.accumulate((above - sigmas * resolution.sigma(above))[::-1])[::-1]
    return float(np.interp(band[0], highest, below)), float(np.interp(band[1], lowest, above))
