"""A circular low orbit: when the sky can be seen from it, and how the background varies."""

from dataclasses import dataclass, field

import astropy.units as u
import numpy as np

from telescope_sim.arrays import Booleans, Floats
from telescope_sim.modulation.geometry import rotate, to_vectors
from telescope_sim.values import flag, number, quantity, store

_EARTH_RADIUS = 6378.137  # km
_EARTH_GM = 398_600.44  # km3/s2
_EARTH_J2 = 1.08263e-3  # the flattening of its gravity
_SIDEREAL_DAY = 86_164.1  # s

# Geographic longitude and latitude, in degrees.
_MAGNETIC_POLE = (-72.7, 80.7)
_ANOMALY_CENTER = (-35.0, -27.0)
_ANOMALY_HALF_SIZE = (55.0, 25.0)

_SAMPLING = 10.0  # s between checks within an exposure, while there are under _MOST_CHECKS
_MOST_CHECKS = 1000


@dataclass(frozen=True, eq=False, kw_only=True)
class Orbit:
    """A circular orbit round a spherical, turning Earth with a tilted dipole field.

    Parameters
    ----------
    altitude, inclination : Quantity
    node : Quantity
        Right ascension of the ascending node.
    phase : Quantity
        Angle of the satellite past that node at time 0.
    sidereal_time : Quantity
        Right ascension above Greenwich at time 0, as an angle.
    limb_angle : Quantity
        How far above the Earth's limb the boresight must be.
    latitude_effect : float
        The background is the nominal one times ``1 + latitude_effect * sin(latitude) ** 2``,
        with the geomagnetic latitude.
    anomaly : bool
        Whether the detectors are off in the South Atlantic Anomaly, taken as an ellipse from
        90 deg west to 20 deg east and from 52 to 2 deg south.
    precession : bool
        Whether the node drifts, as the Earth's bulge makes it do by some degrees a day. Turn it on
        for anything that lasts longer than a day.
    """

    altitude: u.Quantity = field(default_factory=lambda: 550 * u.km)
    inclination: u.Quantity = field(default_factory=lambda: 43 * u.deg)
    node: u.Quantity = field(default_factory=lambda: 0 * u.deg)
    phase: u.Quantity = field(default_factory=lambda: 0 * u.deg)
    sidereal_time: u.Quantity = field(default_factory=lambda: 0 * u.deg)
    limb_angle: u.Quantity = field(default_factory=lambda: 10 * u.deg)
    latitude_effect: float = 1.5
    anomaly: bool = True
    precession: bool = False

    def __post_init__(self) -> None:
        store(
            self,
            altitude=quantity(self.altitude, "altitude", u.km, above=0),
            inclination=quantity(self.inclination, "inclination", u.deg, at_least=0, at_most=180),
            node=quantity(self.node, "node", u.deg),
            phase=quantity(self.phase, "phase", u.deg),
            sidereal_time=quantity(self.sidereal_time, "sidereal_time", u.deg),
            limb_angle=quantity(self.limb_angle, "limb_angle", u.deg, at_least=0, below=90),
            latitude_effect=number(self.latitude_effect, "latitude_effect", at_least=0),
            anomaly=flag(self.anomaly, "anomaly"),
            precession=flag(self.precession, "precession"),
        )

    @property
    def period(self) -> u.Quantity:
        """The time of one revolution."""
        return 2 * np.pi * np.sqrt((_EARTH_RADIUS + self.altitude.value) ** 3 / _EARTH_GM) * u.s


def conditions(
    orbit: Orbit, start: Floats, stop: Floats, boresight: Floats
) -> tuple[Booleans, Floats]:
    """Whether each exposure is usable throughout, and its mean factor on the background.

    `start` and `stop` are in seconds, and `boresight` (n, 3) holds ICRS vectors.
    """
    steps = int(np.clip(np.ceil(np.max(stop - start) / _SAMPLING), 1, _MOST_CHECKS))
    usable, factor = np.ones(len(start), dtype=bool), np.zeros(len(start))
    for step in range(steps + 1):
        clear, level = conditions_at(orbit, start + (stop - start) * step / steps, boresight)
        usable &= clear
        factor += (0.5 if step in (0, steps) else 1) / steps * level
    return usable, factor


def conditions_at(orbit: Orbit, time: Floats, boresight: Floats) -> tuple[Booleans, Floats]:
    """The same at instants."""
    zenith = _zenith(orbit, time)
    lon, lat = _ground_track(orbit, zenith, time)
    usable = ~_occulted(orbit, zenith, boresight) & ~(orbit.anomaly & _in_anomaly(lon, lat))
    return usable, 1 + orbit.latitude_effect * _magnetic_sine(lon, lat) ** 2


def orbit_axes(orbit: Orbit, time: Floats) -> tuple[Floats, Floats]:
    """The zenith at the start of a revolution, and the pole, (n, 3), of the orbit at each time."""
    node, tilt = _node(orbit, time), orbit.inclination.to_value(u.rad)
    pole = to_vectors(node - np.pi / 2, np.pi / 2 - tilt)
    return rotate(to_vectors(node, 0), pole * orbit.phase.to_value(u.rad)), pole


def _node(orbit: Orbit, time: Floats) -> Floats:
    """The right ascension of the ascending node, to first order in J2."""
    closeness = _EARTH_RADIUS / (_EARTH_RADIUS + orbit.altitude.value)
    per_turn = -3 * np.pi * _EARTH_J2 * closeness**2 * np.cos(orbit.inclination.to_value(u.rad))
    return orbit.node.to_value(u.rad) + orbit.precession * per_turn * time / orbit.period.value


def _zenith(orbit: Orbit, time: Floats) -> Floats:
    node, tilt = _node(orbit, time), orbit.inclination.to_value(u.rad)
    angle = orbit.phase.to_value(u.rad) + 2 * np.pi * time / orbit.period.value
    past_node = np.sin(angle)
    equatorial = (np.cos(angle) + 1j * past_node * np.cos(tilt)) * np.exp(1j * node)
    return np.column_stack([equatorial.real, equatorial.imag, past_node * np.sin(tilt)])


def _ground_track(orbit: Orbit, zenith: Floats, time: Floats) -> tuple[Floats, Floats]:
    x, y, z = zenith.T
    greenwich = orbit.sidereal_time.to_value(u.rad) + 2 * np.pi * time / _SIDEREAL_DAY
    lon = (np.arctan2(y, x) - greenwich + np.pi) % (2 * np.pi) - np.pi
    return lon, np.arctan2(z, np.hypot(x, y))


def _occulted(orbit: Orbit, zenith: Floats, boresight: Floats) -> Booleans:
    earth = np.arcsin(_EARTH_RADIUS / (_EARTH_RADIUS + orbit.altitude.value))
    nadir_cosine = -np.einsum("ni,ni->n", zenith, boresight)
    return nadir_cosine > np.cos(earth + orbit.limb_angle.to_value(u.rad))


def _in_anomaly(lon: Floats, lat: Floats) -> Booleans:
    offsets = (np.degrees([lon, lat]).T - _ANOMALY_CENTER) / _ANOMALY_HALF_SIZE
    return np.linalg.norm(offsets, axis=1) < 1


def _magnetic_sine(lon: Floats, lat: Floats) -> Floats:
    pole_lon, pole_lat = np.radians(_MAGNETIC_POLE)
    return np.sin(lat) * np.sin(pole_lat) + np.cos(lat) * np.cos(pole_lat) * np.cos(lon - pole_lon)
