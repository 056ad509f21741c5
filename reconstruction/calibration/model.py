"""The counts that known sources give in one detector, as a function of what is calibrated."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import astropy.units as u
import numpy as np

from reconstruction.constants import CALIBRATION_MOTION, FIELD_MARGIN
from reconstruction.numerics.sparse import sums_by
from telescope_sim.arrays import Floats, Integers
from telescope_sim.compiled import kernel
from telescope_sim.instrument.channel import Channel
from telescope_sim.instrument.detector import Detector, slants
from telescope_sim.modulation.aperture import Aperture
from telescope_sim.modulation.geometry import normalized, separation
from telescope_sim.modulation.occultation import clear_share
from telescope_sim.observation import Observation
from telescope_sim.schedule.turns import turn
from telescope_sim.sources.shapes import PointSource

PARAMETERS = ("TILT_U", "TILT_V", "TWIST", "FWHM_U", "FWHM_V", "A", "B", "C", "D")
ANGLES, WIDTHS, CORRECTION = slice(0, 3), slice(3, 5), slice(5, 9)


def parameters_of(detector: Detector) -> Floats:
    """A detector's values of `PARAMETERS`; angles in degrees."""
    assert detector.fwhm is not None
    correction = detector.correction or (0, 0, 0, 1)
    return np.array([*detector.misalignment.value, *detector.fwhm.value, *correction])


def has_free_widths(detector: Detector) -> bool:
    """Whether the response is the ideal triangles, whose widths nothing else depends on."""
    fixed = detector.slats and (detector.slats.material or detector.spectral_response)
    return detector.shape == "slats" and not (detector.response or fixed or slants(detector))


def with_parameters(detector: Detector, values: Floats) -> Detector:
    """The detector with these values of `PARAMETERS`."""
    changes = {"misalignment": values[ANGLES] * u.deg, "correction": values[CORRECTION]}
    if has_free_widths(detector):
        open_fraction = float(detector.open_area / detector.area)
        changes |= {"fwhm": values[WIDTHS] * u.deg, "slats": None, "open_fraction": open_fraction}
    return replace(detector, **changes)


class Encounters(NamedTuple):
    """An entry for each source and each instant of a row that is near it."""

    directions: Floats  #: (n, 3), along the detector's axes u, v and w
    rows: Integers
    counts: Floats  #: that it would give on the axis, while the Earth leaves it in view


@dataclass(frozen=True, eq=False)
class SourceModel:
    """The rows of one detector, and the sources that they are known to see."""

    observation: Observation
    sources: Sequence[PointSource]

    @property
    def detector(self) -> Detector:
        """The detector as the instrument describes it."""
        return self.observation.instrument.detectors[self.observation.detector_index[0]]

    def counts(self, values: Floats) -> Floats:
        """The source counts in each row, for these values of `PARAMETERS`."""
        counts = np.zeros(len(self.observation))
        for aperture, seen in self.turned(values):
            along_u, along_v, along_w = seen.directions.T
            shares = aperture.transmission(*np.arctan2([along_u, along_v], along_w))
            counts += sums_by(seen.rows, seen.counts * shares, len(counts))
        return counts

    def turned(self, values: Floats) -> Iterator[tuple[Aperture, Encounters]]:
        """For each band: the aperture at these values, and how the sources are then seen."""
        described = turn(np.radians(parameters_of(self.detector)[ANGLES]))
        change = described @ turn(np.radians(values[ANGLES])).T
        for detector, seen in self._bands:
            aperture = Channel(with_parameters(detector, values), None, 0.0).aperture
            assert aperture is not None
            yield aperture, seen._replace(directions=seen.directions @ change)

    @cached_property
    def _directions(self) -> Floats:
        return np.array([source.direction for source in self.sources])

    @cached_property
    def _bands(self) -> list[tuple[Detector, Encounters]]:
        """For each band: its collimator, and the sources as the described detector sees them."""
        observation, bands = self.observation, []
        for index in np.unique(observation.channel_index):
            channel = observation.instrument.channels[index]
            rows = np.flatnonzero((observation.channel_index == index) & self._near(channel))
            if len(rows):
                bands.append((_collimator(channel), self._encounters(rows, self._fluxes(channel))))
        return bands

    def _encounters(self, rows: Integers, fluxes: Floats) -> Encounters:
        response = self.observation.response.select(rows).in_steps(CALIBRATION_MOTION)
        axes, each = (
            normalized(response.looks.axes.T.reshape(-1, 3, 3)),
            np.diff(response.looks.first),
        )
        on_axis = np.outer(fluxes, response.weight)
        _hide(response.looks.earth, self._directions, on_axis)
        return Encounters(
            np.vstack([axes @ direction for direction in self._directions]),
            np.tile(rows.repeat(each), len(fluxes)),
            (on_axis / each).repeat(each, axis=1).ravel(),
        )

    def _near(self, channel: Channel) -> np.ndarray:
        response = self.observation.response
        if channel.aperture is None:
            return np.zeros(len(response), dtype=bool)
        reach = FIELD_MARGIN * np.hypot(*(channel.aperture.reach or channel.aperture.fwhm))
        if response.sweep is not None:
            reach = reach + np.linalg.norm(response.sweep, axis=1) / 2
        distances = (separation(response.axes[:, 2], each) for each in self._directions)
        return np.any([distance < reach for distance in distances], axis=0)

    def _fluxes(self, channel: Channel) -> Floats:
        """Each source's counts/s on the axis, per effective area."""
        bands = tuple(band.edges for band in self.observation.instrument.bands)
        fluxes = np.array([source.photon_flux(bands) for source in self.sources])
        if not bands:
            return fluxes
        spectra = [source.spectrum for source in self.sources]
        shares = [channel.count_rate(s) / sum(map(s.photon_integral, bands)) for s in spectra]
        return fluxes * shares / channel.effective_area


@kernel
def _hide(earth: Floats, directions: Floats, counts: Floats) -> None:
    """Take what the Earth hides out of the `counts` (sources, rows) from these `directions`."""
    for source in range(len(directions)):
        x, y, z = directions[source, 0], directions[source, 1], directions[source, 2]
        for row in range(len(earth)):
            counts[source, row] *= clear_share(earth, row, x, y, z)


def _collimator(channel: Channel) -> Detector:
    """A bare detector with the channel's collimator, so that no step repeats the photon tracing."""
    return Detector("collimator", 1 * u.cm**2, channel.detector.fwhm, response=channel.response)
