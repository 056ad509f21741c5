"""Photon Monte Carlo through the slats and into the crystal.

Any interaction in a slat or the window removes a photon, and any in the crystal records it.
Scattered and fluorescent photons are not followed.
"""

import astropy.units as u
import numpy as np

from telescope_sim.arrays import Floats
from telescope_sim.compiled import in_threads
from telescope_sim.errors import InputError
from telescope_sim.instrument.collimator import ResponseTable, Slats
from telescope_sim.instrument.detector import Detector, depends_on_energy, stated_efficiency
from telescope_sim.instrument.materials import attenuation, optical_depth
from telescope_sim.instrument.tracing_kernels import Dimensions, count_recorded, leakage
from telescope_sim.values import quantity, whole_number

_NODES_PER_FWHM = 24
_REACH = 3  # FWHM. Beyond it the detector counts as shielded.
_NEGLIGIBLE = 1e-3  # of the peak
_SURVIVAL_STEPS = 2048
_THINNEST = 1e-9  # of the pitch: a slat of no thickness must still stop photons
_NANOSECONDS_PER_PHOTON = 40


def trace_photons(
    detector: Detector,
    alpha: u.Quantity,
    beta: u.Quantity,
    *,
    energy: u.Quantity | None = None,
    photons: int = 100_000,
    seed: int = 0,
) -> u.Quantity:
    """Measure a detector's effective area by following single photons.

    Parameters
    ----------
    detector : Detector
        It must have `slats`. Its `response`, `correction` and `misalignment` play no part.
    alpha, beta : Quantity
        Angles of the source off the axis, along u and v. They broadcast together.
    energy : Quantity, optional
        Of the photons. Needed if any part of the detector depends on it.
    photons : int
        How many to trace from each direction. The number recorded is binomial.
    seed : int

    Returns
    -------
    Quantity
        The effective area toward each direction, in cm2.
    """
    if detector.slats is None:
        raise InputError(f"detector {detector.name!r} has no slats to trace photons through")
    if energy is None and depends_on_energy(detector):
        raise InputError(f"detector {detector.name!r} depends on energy; give that of the photons")
    photons = whole_number(photons, "photons", at_least=1)
    kev = np.array([1.0 if energy is None else quantity(energy, "energy", u.keV, above=0).value])
    x, y = np.broadcast_arrays(_slopes(alpha, "alpha"), _slopes(beta, "beta"))
    dimensions = _dimensions(detector.slats)
    matter = (
        float(_slat_attenuation(detector.slats, kev)[0]),
        float(optical_depth(detector.window, kev)[0]) if detector.window else 0.0,
        float(optical_depth(detector.crystal, kev)[0]) if detector.crystal else np.inf,
    )
    generators = np.random.default_rng(whole_number(seed, "seed", at_least=0)).spawn(x.size)
    recorded = np.zeros(x.shape)

    def trace(part: int, parts: int) -> None:
        for at in range(part, x.size, parts):
            slopes = x.flat[at], y.flat[at]
            recorded.flat[at] = count_recorded(
                generators[at], photons, dimensions, *slopes, *matter
            )

    in_threads(trace, x.size * photons * _NANOSECONDS_PER_PHOTON)
    lit = detector.open_area / detector.slats.open_fraction / np.sqrt(1 + x**2 + y**2)
    return lit * recorded / photons * stated_efficiency(detector, kev)[0]


def traced_response(slats: Slats, energy: Floats, weights: Floats) -> ResponseTable:
    """The response of slats to photons of each `energy` (keV), in proportion to `weights`.

    The open cells are taken from their closed form, and only what leaks through the slats is
    traced, on a fixed lattice of rays, so the table has no random noise.
    """
    widths = np.arange(_REACH * _NODES_PER_FWHM + 1) / _NODES_PER_FWHM
    x, y = np.outer(np.tan(slats.fwhm).value, widths)
    secant = np.sqrt(1 + x**2 + y[:, np.newaxis] ** 2)
    longest = slats.height.to_value(u.cm) * secant.max()
    paths = longest * np.linspace(1e-9, 1, _SURVIVAL_STEPS) ** 2
    survival = np.exp(-np.outer(paths, _slat_attenuation(slats, energy))) @ weights / weights.sum()

    triangle = np.maximum(1 - widths, 0)
    leaks = leakage(_dimensions(slats), x, y, longest, survival) / slats.open_fraction
    quadrant = (np.outer(triangle, triangle) + leaks) / secant
    rows, columns = np.argwhere(quadrant > _NEGLIGIBLE * quadrant.max()).max(axis=0) + 2
    quadrant, x, y = quadrant[:rows, :columns], x[:columns], y[:rows]
    alpha, beta = (np.arctan(np.append(-half[:0:-1], half)) * u.rad for half in (x, y))
    return ResponseTable(
        alpha, beta, np.pad(quadrant, [(len(y) - 1, 0), (len(x) - 1, 0)], "reflect")
    )


def _slopes(angle: u.Quantity, name: str) -> Floats:
    return np.abs(np.tan(quantity(angle, name, u.deg, shape=None, at_least=-89, at_most=89)).value)


def _dimensions(slats: Slats) -> Dimensions:
    height, along_u, along_v, thickness = (
        float(length.to_value(u.cm)) for length in (slats.height, *slats.pitch, slats.thickness)
    )
    return height, along_u, along_v, max(thickness, _THINNEST * min(along_u, along_v))


def _slat_attenuation(slats: Slats, energy: Floats) -> Floats:
    if slats.material is None:
        return np.full(len(energy), np.inf)
    return attenuation(slats.material, slats.density, energy)
