"""The layers of matter in a detector, and an efficiency that is given in their place."""

from dataclasses import KW_ONLY, dataclass
from functools import lru_cache

import astropy.units as u
import numpy as np

from telescope_sim.arrays import Floats
from telescope_sim.errors import InputError
from telescope_sim.instrument.compounds import composition, load_xraydb
from telescope_sim.sources.spectra import EnergyRange
from telescope_sim.transport.atoms import HEAVIEST
from telescope_sim.transport.material import Material
from telescope_sim.values import Described, increasing, label, quantity, store

DENSITY = u.g / u.cm**3

_ROUNDING = 1e-9  # Energies that were converted from another unit agree to this share.


def material_of(material: str, density: u.Quantity | None) -> Material:
    """The elements and the density of a `material`, which is a formula or a name."""
    return Material(*_parsed(material)[:2], float(density_of(material, density).value))


@lru_cache(maxsize=64)  # Each detector, and each variant of a design, asks for the same.
def _parsed(material: str) -> tuple[tuple[int, ...], tuple[float, ...], float | None]:
    """The atomic numbers, the atoms of each, and the usual density if that is known."""
    formula, density = composition(material)
    atoms = {name: count for name, count in formula.items() if count}
    numbers = tuple(map(load_xraydb().atomic_number, atoms))
    if not numbers or max(numbers) > HEAVIEST:
        raise InputError(f"material {material!r} must consist of elements up to californium")
    return numbers, tuple(map(float, atoms.values())), density


def density_of(material: str, density: u.Quantity | None) -> u.Quantity:
    """The `density` that is given, or else the material's usual one, in g/cm3."""
    if density is not None:
        return density.to(DENSITY)
    if (usual := _parsed(material)[2]) is None:
        raise InputError(f"the density of {material!r} is not known; add the key 'density'")
    return usual * DENSITY


@dataclass(frozen=True, eq=False)
class Layer(Described):
    """A flat layer of matter: a crystal, the window in front of it, or a wall of a shield.

    Parameters
    ----------
    material : str
        A chemical formula such as ``"NaI(Tl)"``, or a name such as ``"CZT"`` or ``"kapton"``.
    thickness : Quantity
    density : Quantity, optional
        Needed only for unusual compounds.
    """

    material: str
    thickness: u.Quantity
    density: u.Quantity | None = None

    def __post_init__(self) -> None:
        store(self, material=label(self.material, "material"))
        store(self, thickness=quantity(self.thickness, "thickness", u.mm, above=0))
        if self.density is not None:
            store(self, density=quantity(self.density, "density", DENSITY, above=0))


@dataclass(frozen=True, eq=False)
class Backing(Layer):
    """A layer behind the crystal. With a `veto` it is the second crystal of a phoswich.

    Parameters
    ----------
    material, thickness, density
        As for a `Layer`.
    veto : Quantity, optional
        An event that leaves more than this energy in the backing is rejected. Without a veto,
        the backing only sends some photons back.
    """

    _: KW_ONLY
    veto: u.Quantity | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.veto is not None:
            store(self, veto=quantity(self.veto, "veto", u.keV, at_least=0))


@dataclass(frozen=True, eq=False)
class EfficiencyCurve(Described):
    """A detector's efficiency from a table: linear between its points, and unknown beyond them.

    Only beyond an end whose value is zero is the efficiency known: it stays zero.

    Parameters
    ----------
    energy : Quantity, shape (n,)
        Increasing energies.
    value : array, shape (n,)
        The share of photons that are recorded, from 0 to 1.
    """

    energy: u.Quantity
    value: Floats

    def __post_init__(self) -> None:
        energy = increasing(self.energy, "energy", u.keV, above=0)
        value = quantity(self.value, "value", u.one, shape=energy.shape, at_least=0, at_most=1)
        store(self, energy=energy, value=value.value)


def require_energies(curve: EfficiencyCurve, needed: EnergyRange) -> None:
    """Refuse a range of energies (keV) in part of which the efficiency is not known."""
    first, last = curve.energy.value[[0, -1]].tolist()
    low, high = first if curve.value[0] else 0.0, last if curve.value[-1] else np.inf
    if needed[0] < low * (1 - _ROUNDING) or needed[1] > high * (1 + _ROUNDING):
        # Rounded outward, so that a table which is extended to these energies is accepted.
        start, stop = np.floor(needed[0] * 1e3) / 1e3, np.ceil(needed[1] * 1e3) / 1e3
        raise InputError(
            f"the efficiency is given from {first:g} to {last:g} keV, but is needed from "
            f"{start:.10g} to {stop:.10g} keV; add points to its table, or narrow the band"
        )
