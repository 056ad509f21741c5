"""How matter stops X-rays, and how a detector records those it stops."""

from dataclasses import dataclass
from functools import lru_cache

import astropy.units as u
import numpy as np

from telescope_sim.arrays import Floats
from telescope_sim.errors import InputError
from telescope_sim.instrument.compounds import composition, load_xraydb
from telescope_sim.sources.spectra import CRAB_SPECTRUM, EnergyRange, centers, energy_edges
from telescope_sim.values import Described, increasing, label, quantity, store

DENSITY = u.g / u.cm**3
FWHM_PER_SIGMA = np.sqrt(8 * np.log(2))

_TABULATED = (0.1, 800.0)  # keV: the range of xraydb's cross sections
_ROUNDING = 1e-9  # Energies that were converted from another unit agree to this share.
# Of a band's counts, so much may come from beyond an efficiency table. Were the efficiency there
# wrong by half, the area would be wrong by 1%, which is better than any calibration.
_MOST_UNTABULATED = 0.02


def attenuation(material: str, density: u.Quantity | None, energy: Floats) -> Floats:
    """The total linear attenuation coefficient, in 1/cm, at each `energy` (keV)."""
    if np.min(energy) < _TABULATED[0] or np.max(energy) > _TABULATED[1]:
        raise InputError(
            f"attenuation is known from {_TABULATED[0]} to {_TABULATED[1]:g} keV only; narrow "
            "the band, or give the efficiency in place of the material"
        )
    formula, xraydb = composition(material)[0], load_xraydb()
    masses = {element: atoms * xraydb.atomic_mass(element) for element, atoms in formula.items()}
    cross_section = sum(
        mass * _cross_section(element, np.asarray(energy, float).tobytes())
        for element, mass in masses.items()
    ) / sum(masses.values())
    return np.asarray(cross_section * density_of(material, density).value)


@lru_cache(maxsize=256)  # Each detector, and each variant of a design, asks for the same.
def _cross_section(element: str, energy: bytes) -> Floats:
    """In cm2/g, at the energies (keV) whose array has these bytes."""
    return load_xraydb().mu_elam(element, 1e3 * np.frombuffer(energy))


def density_of(material: str, density: u.Quantity | None) -> u.Quantity:
    """The `density` that is given, or else the material's usual one, in g/cm3."""
    if density is not None:
        return density.to(DENSITY)
    if (usual := composition(material)[1]) is None:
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


def optical_depth(layer: Layer, energy: Floats) -> Floats:
    """Mean free paths through the layer, face on, at each `energy` (keV)."""
    return attenuation(layer.material, layer.density, energy) * layer.thickness.to_value(u.cm)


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


@dataclass(frozen=True, eq=False)
class EnergyResolution(Described):
    """A Gaussian error in the recorded energy, which grows as the square root of the energy.

    Parameters
    ----------
    fwhm : Quantity
        The width of a line, as an energy.
    energy : Quantity
        The energy of that line.
    """

    fwhm: u.Quantity
    energy: u.Quantity

    def __post_init__(self) -> None:
        energy = quantity(self.energy, "energy", u.keV, above=0)
        store(self, energy=energy)
        store(self, fwhm=quantity(self.fwhm, "fwhm", u.keV, above=0, below=energy.value))


def recorded_in(resolution: EnergyResolution | None, edges: Floats, energy: Floats) -> Floats:
    """The chance, (bins, energies), that a photon of true `energy` is recorded between `edges`."""
    from scipy.special import ndtr

    above = edges[:, np.newaxis] - energy
    return np.diff(
        ndtr(above / _sigma(resolution, energy)) if resolution else 1.0 * (above > 0), axis=0
    )


def energies_reaching(
    resolution: EnergyResolution | None, band: EnergyRange, sigmas: float = 5
) -> EnergyRange:
    """The true energies, in keV, that are recorded in `band` by an error of up to `sigmas`."""
    if resolution is None:
        return band
    # Sigma is that of the true energy, hence the quadratic.
    half = sigmas / 2 * float(_sigma(resolution, np.ones(1))[0])
    return (np.sqrt(band[0] + half**2) - half) ** 2, (np.sqrt(band[1] + half**2) + half) ** 2


def with_tails(
    curve: EfficiencyCurve, resolution: EnergyResolution | None, band: EnergyRange
) -> EfficiencyCurve:
    """The table with its end values at the furthest true energies that are recorded in `band`.

    It must span the band itself, and nearly all the photons of a Crab-like spectrum that the
    resolution scatters into the band. A Gaussian has no end, so no table could span them all.
    """
    points, reach = curve.energy.value, energies_reaching(resolution, band)
    edges = energy_edges(reach)
    energy = centers(edges)
    counts = CRAB_SPECTRUM.photons(edges) * np.interp(energy, points, curve.value)
    counts *= recorded_in(resolution, np.array(band), energy)[0]
    beyond = counts[(energy < points[0]) | (energy > points[-1])].sum()
    too_many = beyond > _MOST_UNTABULATED * counts.sum()
    require_energies(curve, energies_reaching(resolution, band, sigmas=3) if too_many else band)
    extended = np.union1d(points, [min(reach[0], points[0]), max(reach[1], points[-1])])
    return EfficiencyCurve(extended * u.keV, np.interp(extended, points, curve.value))


def _sigma(resolution: EnergyResolution, energy: Floats) -> Floats:
    return resolution.fwhm.value / FWHM_PER_SIGMA * np.sqrt(energy / resolution.energy.value)
