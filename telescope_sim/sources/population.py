"""Point sources that are known only by their number counts."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord

from telescope_sim.arrays import Booleans, Floats
from telescope_sim.errors import InputError
from telescope_sim.modulation.geometry import sky_coordinates, to_angles, to_vectors
from telescope_sim.sources.red_noise import drawn
from telescope_sim.sources.shapes import PointSource
from telescope_sim.sources.spectra import CRAB_SPECTRUM, EnergyRange, Spectrum
from telescope_sim.sources.variation import TimeFunction
from telescope_sim.values import label, located, number, quantity, store

# Places are drawn over the whole sky, so that designs with one seed are tried on the same sources.
_MOST_ON_THE_SKY = 2_000_000
_MOST_IN_VIEW = 20_000


@dataclass(frozen=True, eq=False, kw_only=True)
class Population:
    """Point sources with the number counts ``N(>S) = count * (S / flux) ** -slope``.

    A simulation draws their number, places and fluxes anew with each seed.

    Parameters
    ----------
    count : float
        The mean number over the whole sky that are brighter than `flux`.
    flux : Quantity
        The flux to which `count` refers, in any unit that `PointSource` takes.
    slope : float
        Above 0 and below 2: 1.5 for sources that fill space evenly.
    faintest, brightest : Quantity, optional
        The range that is drawn, in the unit of `flux`; by default all from `flux` upward.
    scale_height : Quantity, optional
        The density falls as ``exp(-|sin b| / scale_height)`` with the Galactic latitude b,
        where this angle is taken in radians. By default the sources are isotropic.
    name : str
        The sources are called by it, with a number.
    band, spectrum, variability
        As for `PointSource`. Each source has its own curve of `RedNoise`.
    """

    count: float
    flux: u.Quantity
    slope: float = 1.5
    faintest: u.Quantity | None = None
    brightest: u.Quantity | None = None
    scale_height: u.Quantity | None = None
    name: str = "source"
    band: u.Quantity | None = None
    spectrum: Spectrum = CRAB_SPECTRUM
    variability: TimeFunction | None = None

    def __post_init__(self) -> None:
        store(self, name=label(self.name), count=number(self.count, "count", above=0))
        # From a slope of 2, the faint sources together would fluctuate without limit.
        store(self, slope=number(self.slope, "slope", above=0, below=2))
        typical = _typical(self)
        flux = quantity(typical.flux, "flux", typical.flux.unit, above=0)
        faintest = flux if self.faintest is None else self.faintest
        faintest = quantity(faintest, "faintest", flux.unit, above=0)
        store(self, flux=flux, band=typical.band, faintest=faintest)
        if self.brightest is not None:
            brightest = quantity(self.brightest, "brightest", flux.unit, above=faintest.value)
            store(self, brightest=brightest)
        if self.scale_height is not None:
            store(self, scale_height=quantity(self.scale_height, "scale_height", u.deg, above=0))
        if (total := _numbers(self)[1]) > _MOST_ON_THE_SKY:
            raise InputError(
                f"{total:.3g} sources on the sky are above the limit of {_MOST_ON_THE_SKY:,}; "
                "raise 'faintest'"
            )


def draw_sources(
    population: Population, rng: np.random.Generator, in_view: Callable[[Floats], Booleans]
) -> list[PointSource]:
    """Draw one sky, and return those of its sources whose unit vectors are `in_view`."""
    fewest, most = _numbers(population)
    rank, around, up = rng.random((3, rng.poisson(most - fewest)))
    fluxes = ((most - rank * (most - fewest)) / population.count) ** (-1 / population.slope)
    sine = 2 * up - 1
    if population.scale_height is not None:
        height = population.scale_height.to_value(u.rad)
        sine = np.copysign(height * np.log1p(np.abs(sine) * np.expm1(-1 / height)), sine)
    directions = to_vectors(2 * np.pi * around, np.arcsin(sine), "galactic")
    seen = np.flatnonzero(in_view(directions))
    if len(seen) > _MOST_IN_VIEW:
        raise InputError(
            f"population {population.name!r}: {len(seen):,} sources in view are above the limit "
            f"of {_MOST_IN_VIEW:,}; raise 'faintest'"
        )
    curves = int(rng.integers(2**63))
    return [
        PointSource(
            f"{population.name} {n + 1}",
            position,
            population.flux * fluxes[n],
            band=population.band,
            spectrum=population.spectrum,
            variability=drawn(population.variability, np.random.default_rng([curves, int(n)])),
        )
        for n, position in zip(seen, sky_coordinates(directions[seen]), strict=True)
    ]


def scaled(population: Population, factor: float) -> Population:
    """The same sources, each `factor` times as bright."""
    fluxes = {name: getattr(population, name) for name in ("flux", "faintest", "brightest")}
    return replace(population, **{k: factor * v for k, v in fluxes.items() if v is not None})


def reference_flux(population: Population, bands: tuple[EnergyRange, ...]) -> float:
    """The population's `flux` over `bands` (keV), in photons/cm2/s."""
    with located("population"):
        return _typical(population).photon_flux(bands)


def brightest_flux(population: Population, bands: tuple[EnergyRange, ...]) -> float:
    """The same for its `brightest`, or infinity."""
    if population.brightest is None:
        return np.inf
    return reference_flux(population, bands) * float(population.brightest / population.flux)


def density_above_unit_flux(
    population: Population, bands: tuple[EnergyRange, ...], directions: Floats
) -> Floats:
    """K of ``N(>S) = K S ** -slope`` per steradian, for S in photons/cm2/s over `bands` (keV)."""
    flux = reference_flux(population, bands)
    even = np.full(len(directions), population.count * flux**population.slope / (4 * np.pi))
    if population.scale_height is None:
        return even
    height = population.scale_height.to_value(u.rad)
    sine = np.abs(np.sin(to_angles(directions, "galactic")[1]))
    return even * np.exp(-sine / height) / (-height * np.expm1(-1 / height))


def _typical(population: Population) -> PointSource:
    """A source of the population's `flux`, which checks and converts that flux."""
    anywhere, band, spectrum = SkyCoord(0, 0, unit="deg"), population.band, population.spectrum
    return PointSource(population.name, anywhere, population.flux, band=band, spectrum=spectrum)


def _numbers(population: Population) -> list[float]:
    """The mean numbers on the sky above the brightest flux, and above the faintest."""
    ends = population.brightest, population.faintest
    ratios = (np.inf if end is None else float(end / population.flux) for end in ends)
    return [population.count * ratio**-population.slope for ratio in ratios]
