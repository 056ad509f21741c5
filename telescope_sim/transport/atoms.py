"""What the atoms of one element do to photons, from the library xraylib.

An element is named by its atomic number.
"""

import warnings
from collections.abc import Callable
from functools import cache, lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from telescope_sim.arrays import Floats
from telescope_sim.errors import InputError

with warnings.catch_warnings():
    # Its bindings warn of their own types, and crash if that warning is raised as an error.
    warnings.simplefilter("ignore", DeprecationWarning)
    import xraylib

#: The lowest and the highest energy, keV, for which xraylib has all cross sections.
ENERGY_RANGE = (0.1, 800.0)
#: The largest atomic number for which it has them: californium.
HEAVIEST = 98
#: The shells whose fluorescence is followed. Those further out give photons below 4 keV, rarely.
SHELLS = ("K", "L1", "L2", "L3")

_OUTER_SHELLS = [f"{letter}{number}" for letter in "LMNO" for number in range(1, 6)]
# A vacancy moves from the first shell to the second without radiation (Coster and Kronig).
_SHIFTS = {("L1", "L2"): "FL12", ("L1", "L3"): "FL13", ("L2", "L3"): "FL23"}
# The cross sections of single shells end here, keV. Their ratios hardly change above it.
_HIGHEST_PARTIAL = 299.0
# A line with less than this share of its shell's photons is left to the other lines.
_WEAKEST_LINE = 2e-3


class Transition(NamedTuple):
    """One way in which a vacancy is filled with the emission of a photon."""

    chance: float
    energy: float  #: keV
    vacated: str  #: the shell that the electron came from


def check_energies(energy: Floats) -> None:
    """Refuse energies, keV, beyond the atomic data."""
    low, high = ENERGY_RANGE
    if len(beyond := energy[(energy < low) | (energy > high)]):
        raise InputError(
            f"the cross sections are known from {low:g} to {high:g} keV, not at {beyond[0]:g} keV; "
            "keep within that range, or give an efficiency in place of the materials"
        )


def cross_sections(element: int, energy: Floats) -> Floats:
    """Return the photoelectric, Compton and Rayleigh cross sections, cm2/g: shape (3, energies)."""
    return _cross_sections(element, np.asarray(energy, float).tobytes())


def _or_zero(function: Callable[..., float], *arguments: float) -> float:
    """Return a value from xraylib, which raises an error for a shell or line that is absent."""
    try:
        return function(*arguments)
    except ValueError:
        return 0.0


@cache
def binding_energy(element: int, shell: str) -> float:
    """Return the energy of a shell's absorption edge, keV, or 0 if the shell is empty."""
    return _or_zero(xraylib.EdgeEnergy, element, getattr(xraylib, f"{shell}_SHELL"))


def shell_share(element: int, shell: str, energy: Floats) -> Floats:
    """Return the share of photoelectric absorptions that ionise `shell`, at each `energy` (keV)."""
    code, edge = getattr(xraylib, f"{shell}_SHELL"), binding_energy(element, shell)
    share = np.zeros(len(energy))
    # The share is smooth, but for a jump at the edge of each deeper shell.
    edges = sorted(each for other in SHELLS if (each := binding_energy(element, other)) >= edge)
    for low, high in pairwise([*edges, _HIGHEST_PARTIAL]):
        # The tables of the shells start near their edges, not at them.
        nodes = np.geomspace(low, high, 18)[1:-1]
        own = np.array([_or_zero(xraylib.CS_Photo_Partial, element, code, e) for e in nodes])
        total = np.array([_or_zero(xraylib.CS_Photo_Total, element, e) or np.inf for e in nodes])
        share[energy > low] = np.interp(energy[energy > low], nodes, own / total)
    return share


@cache
def lines(element: int, shell: str) -> tuple[Transition, ...]:
    """Return the photons that may follow a vacancy in `shell`, the likeliest first.

    Their chances add up to the fluorescence yield. The vacancy may first move to another L shell.
    """
    codes = {outer: getattr(xraylib, f"{shell}{outer}_LINE", 0) for outer in _OUTER_SHELLS}
    own = [
        Transition(rate, energy, outer)
        for outer, code in codes.items()
        if code < 0  # Codes from zero up stand for groups of lines.
        and (rate := _or_zero(xraylib.RadRate, element, code)) > _WEAKEST_LINE
        and (energy := _or_zero(xraylib.LineEnergy, element, code)) > ENERGY_RANGE[0]
    ]
    radiative = _or_zero(xraylib.FluorYield, element, getattr(xraylib, f"{shell}_SHELL"))
    total = sum(line.chance for line in own)
    found = [line._replace(chance=radiative * line.chance / total) for line in own]
    for (start, end), name in _SHIFTS.items():
        if start == shell:
            shift = _or_zero(xraylib.CosKronTransProb, element, getattr(xraylib, f"{name}_TRANS"))
            found += [line._replace(chance=shift * line.chance) for line in lines(element, end)]
    return tuple(sorted((line for line in found if line.chance), reverse=True))


def scattering_factors(element: int, momentum: Floats) -> Floats:
    """Return S and F squared, shape (2, n), at each `momentum` sin(theta / 2) / wavelength, 1/A.

    The incoherent scattering function S multiplies the cross section of Klein and Nishina, and
    the square of the form factor F that of Thomson. They describe the binding of the electrons.
    """
    pairs = [(xraylib.SF_Compt(element, q), xraylib.FF_Rayl(element, q) ** 2) for q in momentum]
    return np.transpose(pairs)


def atomic_weight(element: int) -> float:
    """Return the mass of a mole, g."""
    return float(xraylib.AtomicWeight(element))


@lru_cache(maxsize=256)  # Each detector, and each variant of a design, asks for the same.
def _cross_sections(element: int, energy: bytes) -> Floats:
    processes = xraylib.CS_Photo, xraylib.CS_Compt, xraylib.CS_Rayl
    energies = np.frombuffer(energy).tolist()
    return np.array([[process(element, each) for each in energies] for process in processes])
