"""The path of a craft round the Earth. Lengths are in km, times in seconds, angles in radians."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from telescope_sim.arrays import Floats
from telescope_sim.environment.earth import GM, J2, RADIUS


class Shape(NamedTuple):
    """The mean size, shape and tilt of an orbit."""

    axis: float  #: the semi-major axis
    eccentricity: float
    inclination: float

    @property
    def motion(self) -> float:
        """The mean angular speed by Kepler's third law, rad/s."""
        return float(np.sqrt(GM / self.axis**3))

    @property
    def drifts(self) -> tuple[float, float, float]:
        """What the Earth's bulge adds to the rates of the node, the perigee and the mean anomaly.

        They are in rad/s, and of first order in J2.
        """
        flatness, cosine = 1 - self.eccentricity**2, float(np.cos(self.inclination))
        rate = 0.75 * J2 * (RADIUS / (self.axis * flatness)) ** 2 * self.motion
        anomaly = rate * flatness**0.5 * (3 * cosine**2 - 1)
        return -2 * rate * cosine, rate * (5 * cosine**2 - 1), anomaly


class Track(ABC):
    """Where a craft is, as a function of the time since its epoch."""

    shape: Shape

    @abstractmethod
    def position(self, time: Floats) -> Floats:
        """Return the geocentric ICRS positions (n, 3) at times (n,)."""

    @property
    def period(self) -> float:
        """The time from one ascending node to the next."""
        return 2 * np.pi / (self.shape.motion + sum(self.shape.drifts[1:]))

    @property
    def known(self) -> Floats:
        """The intervals (n, 2) in which the position is known."""
        return np.array([[-np.inf, np.inf]])

    def check_times(self, start: Floats, stop: Floats) -> None:  # noqa: B027
        """Refuse intervals in which the position is not known, or warn if it is doubtful."""


@dataclass(frozen=True)
class Ellipse(Track):
    """A Keplerian orbit, whose node and perigee may drift steadily."""

    shape: Shape
    node: float  #: the right ascension of the ascending node
    perigee: float  #: the angle from the node to the perigee
    phase: float  #: that angle plus the mean anomaly
    precession: bool

    @property
    def period(self) -> float:
        """The time from one ascending node to the next, by Kepler's third law."""
        return 2 * np.pi / self.shape.motion

    def position(self, time: Floats) -> Floats:
        """Return the geocentric ICRS positions (n, 3) at times (n,)."""
        axis, eccentricity, inclination = self.shape
        node_rate, perigee_rate, _ = np.multiply(self.shape.drifts, self.precession)
        phase = self.phase + self.shape.motion * time
        # Each plane is a complex one. In the orbit's, the real axis points to the node.
        if eccentricity:
            perigee = self.perigee + perigee_rate * time
            anomaly = _eccentric_anomaly(phase - perigee, eccentricity)
            minor = np.sqrt(1 - eccentricity**2) * np.sin(anomaly)
            place = axis * (np.cos(anomaly) - eccentricity + 1j * minor) * np.exp(1j * perigee)
        else:
            place = axis * np.exp(1j * phase)
        equatorial = place.real + 1j * place.imag * np.cos(inclination)
        equatorial *= np.exp(1j * (self.node + node_rate * time))
        return np.column_stack([equatorial.real, equatorial.imag, place.imag * np.sin(inclination)])


def _eccentric_anomaly(mean: Floats, eccentricity: float) -> Floats:
    """Return E from Kepler's equation, M = E - e sin E."""
    from scipy.optimize.elementwise import find_root

    def miss(anomaly: Floats, mean: Floats) -> Floats:
        return anomaly - eccentricity * np.sin(anomaly) - mean

    return find_root(miss, (mean - 1, mean + 1), args=(mean,)).x
