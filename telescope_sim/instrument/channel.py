"""A detector in one energy band, reduced to what the forward model needs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import astropy.units as u
import numpy as np

from telescope_sim.arrays import Floats
from telescope_sim.instrument.collimator import ResponseTable, resampled
from telescope_sim.instrument.detector import Detector, leaks
from telescope_sim.instrument.leakage import Leakage, leakage_of
from telescope_sim.instrument.materials import (
    EfficiencyCurve,
    energies_reaching,
    recorded_in,
    with_tails,
)
from telescope_sim.instrument.spectral import at_energies, energies_recorded, recorded_area
from telescope_sim.instrument.tubes import TUBES
from telescope_sim.modulation.aperture import Aperture
from telescope_sim.sources.spectra import (
    CRAB_SPECTRUM,
    EnergyRange,
    Spectrum,
    centers,
    energy_edges,
    energy_range,
)
from telescope_sim.tables.notices import warn
from telescope_sim.values import Described, label, located, store

_CORRECTION_NODES = 129  # Odd, so that the ridges of the triangles fall on nodes.
_SOLID_ANGLE_NODES = 512
# A response that is cut where more than this share of the on-axis area is left earns a warning.
_MOST_CUT = 0.01
# A correction is fitted near the axis. On leakage it is held level beyond so many FWHM.
_CORRECTED_WIDTHS = 3


@dataclass(frozen=True, eq=False)
class Band(Described):
    """A named range of recorded energy.

    Parameters
    ----------
    name : str
    energy : Quantity, shape (2,)
        The lower and the upper edge.
    """

    name: str
    energy: u.Quantity

    def __post_init__(self) -> None:
        store(self, name=label(self.name), energy=energy_range(self.energy, "energy"))

    @property
    def edges(self) -> EnergyRange:
        """The edges in keV."""
        return float(self.energy.value[0]), float(self.energy.value[1])


@dataclass(frozen=True, eq=False)
class Channel:
    """One detector in one band, or in no band. `background` is in counts/cm2/s.

    The area and the leakage are averaged over the band for a source of the `assumed` spectrum.
    """

    detector: Detector
    band: Band | None
    background: float
    assumed: Spectrum = CRAB_SPECTRUM

    @cached_property
    def effective_area(self) -> float:
        """On-axis counts/s for a source of 1 photon/cm2/s in the band: cm2."""
        if self.band is None:
            return float(self.detector.open_area.value * self.detector.efficiency)
        return self.count_rate(self.assumed) / self.assumed.photon_integral(self.band.edges)

    def count_rate(self, spectrum: Spectrum) -> float:
        """On-axis counts/s, before dead time, if ``spectrum.photons`` are in photons/cm2/s."""
        edges, area = self.area_by_energy
        return float(spectrum.photons(edges) @ area)

    def diffuse_rate(self, spectrum: Spectrum) -> float:
        """Counts/s from a uniform sky, if ``spectrum.photons`` are in photons/cm2/s/sr."""
        edges, area = self.area_by_energy
        return float(spectrum.photons(edges) @ (area * self.solid_angle_by_energy))

    @cached_property
    def area_by_energy(self) -> tuple[Floats, Floats]:
        """Edges of bins of true energy (keV), and the on-axis area (cm2) recorded in the band."""
        assert self.band is not None
        edges = energy_edges(self._true_energies)
        return edges, self.recorded_area(np.array(self.band.edges), centers(edges))[0]

    def recorded_area(self, edges: Floats, energy: Floats) -> Floats:
        """The on-axis area, (bins, energies), recorded between `edges` of each true `energy`."""
        detector, measured = self.detector, self.detector.spectral_response
        with located(f"detector {detector.name!r}"):
            if measured and measured.channels is not None:
                area = at_energies(measured, recorded_area(measured, edges), energy)
                return area * (not detector.blind)
            # Other photons are not recorded here, so their efficiency need not be known.
            reaching = energies_reaching(detector.resolution, (edges[0], edges[-1]))
            share = self._recorder.efficiency_at(np.clip(energy, *reaching) * u.keV)
        return detector.open_area.value * (share * recorded_in(detector.resolution, edges, energy))

    @cached_property
    def solid_angle_by_energy(self) -> Floats:
        """`solid_angle` in each bin of `area_by_energy`, with the leakage from the whole sky."""
        if self._leakage is None or self.aperture is None:
            return np.full(len(self.area_by_energy[1]), self.solid_angle)
        if self.detector.correction is None:
            return self._leakage.solid_angles
        plain = replace(self, detector=replace(self.detector, correction=None))
        return self._leakage.solid_angles * self.solid_angle / plain.solid_angle

    @cached_property
    def response(self) -> ResponseTable | None:
        """The collimator's given or computed response; None if that is the one of ideal slats."""
        detector = self.detector
        if detector.response or self.effective_area == 0 or detector.fwhm is None:
            return detector.response
        if detector.shape in TUBES:
            return TUBES[detector.shape].response(detector.fwhm[0].to_value(u.rad))
        if self._leakage is None or self.band is None:
            return None
        edges, area = self.area_by_energy
        table, cut = self._leakage.table(self.assumed.photons(edges) * area)
        if cut > _MOST_CUT:
            along_u, along_v = detector.fwhm.value
            warn(
                f"slats of {along_u:.3g} x {along_v:.3g} deg, band {self.band.name!r}",
                f"leakage is followed to {table.alpha[-1]:.0f} along u and {table.beta[-1]:.0f} "
                f"along v. Sources beyond are left out, though up to {cut:.1%} of the on-axis "
                "area is open to them; use thicker slats, or a shield",
            )
        return table

    @cached_property
    def _leakage(self) -> Leakage | None:
        if self.detector.response or not leaks(self.detector):
            return None
        with located(f"detector {self.detector.name!r}"):
            return leakage_of(self.detector, self._true_energies)

    @cached_property
    def _true_energies(self) -> EnergyRange:
        """The range of the photons that can be recorded in the band, keV."""
        assert self.band is not None
        band, resolution = self.band.edges, self.detector.resolution
        if measured := self.detector.spectral_response:
            with located(f"detector {self.detector.name!r}"):
                if reaching := energies_recorded(measured, band):
                    return reaching
        return energies_reaching(resolution, band)

    @cached_property
    def _recorder(self) -> Detector:
        """The detector, with an efficiency table that is checked and spans `_true_energies`."""
        detector = self.detector
        if self.band is None or not isinstance(detector.efficiency, EfficiencyCurve):
            return detector
        with located(f"band {self.band.name!r}"):
            curve = with_tails(detector.efficiency, detector.resolution, self.band.edges)
        return replace(detector, efficiency=curve)

    @cached_property
    def aperture(self) -> Aperture | None:
        """The collimator's transmission; None if the detector sees nothing."""
        detector = self.detector
        if self.effective_area == 0 or detector.fwhm is None:
            return None
        a, b = detector.fwhm.to_value(u.rad).tolist()
        if self.response:
            x, y, table = resampled(self.response)
        elif detector.correction:
            ramp = np.linspace(-1, 1, _CORRECTION_NODES)
            x, y, table = np.tan(a) * ramp, np.tan(b) * ramp, np.outer(*[1 - np.abs(ramp)] * 2)
        else:
            return Aperture(fwhm=(a, b))
        alpha, beta = np.arctan(x), np.arctan(y)
        if detector.correction:
            u_end, v_end = _CORRECTED_WIDTHS * np.array([a, b]) if self._leakage else [np.pi] * 2
            near = alpha.clip(-u_end, u_end), beta.clip(-v_end, v_end)
            table = table * _correction(detector.correction, *near)
        return Aperture(fwhm=(a, b), table=table, reach=(float(alpha[-1]), float(beta[-1])))

    @cached_property
    def solid_angle(self) -> float:
        """The integral of the transmission over the sky, in steradians."""
        if self.aperture is None:
            return 0.0
        reach = np.array(self.aperture.reach or self.aperture.fwhm)
        alpha, beta = np.outer(reach, centers(np.linspace(-1, 1, _SOLID_ANGLE_NODES + 1)))
        beta = beta[:, np.newaxis]
        x, y = np.tan(alpha), np.tan(beta)
        jacobian = (1 + x**2) * (1 + y**2) / (1 + x**2 + y**2) ** 1.5
        return float(4 * reach.prod() * np.mean(self.aperture.transmission(alpha, beta) * jacobian))


def _correction(coefficients: Sequence[float], alpha: Floats, beta: Floats) -> Floats:
    """The factor of `Detector.correction` on a grid of angles in radians, shape (beta, alpha)."""
    a, b, c, d = coefficients
    alpha2, beta2 = np.degrees(alpha) ** 2, np.degrees(beta)[:, np.newaxis] ** 2
    return np.maximum(a * alpha2 * beta2 + b * alpha2 + c * beta2 + d, 0)
