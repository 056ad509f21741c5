"""The mass of the parts of a detector that stop X-rays. Structure and electronics are not known."""

from collections.abc import Iterable

import astropy.units as u
import numpy as np

from telescope_sim.instrument.detector import Detector
from telescope_sim.instrument.materials import density_of
from telescope_sim.values import located

PARTS = ("slats", "crystal", "window", "shield", "backing")


def total_mass(detectors: Iterable[Detector]) -> u.Quantity:
    """The mass of all `PARTS` of these detectors."""
    return sum(sum(masses(detector).values()) for detector in detectors)


def masses(detector: Detector) -> dict[str, u.Quantity]:
    """The mass of each of `PARTS`; zero for one that is not described, or has no material."""
    area, slats = detector.area, detector.slats
    crystal, backing, shield = detector.crystal, detector.backing, detector.shield
    volumes = {}
    if slats and slats.material:
        volumes["slats"] = area * (1 - slats.open_fraction) * slats.height
    for name in ("crystal", "window", "backing"):
        if layer := getattr(detector, name):
            volumes[name] = area * layer.thickness
    if shield and slats:
        # Four walls around a square module, from the top of the slats to the foot of the crystals.
        height = slats.height + sum(layer.thickness for layer in (crystal, backing) if layer)
        volumes["shield"] = 4 * (np.sqrt(area) + shield.thickness) * shield.thickness * height
    found = dict.fromkeys(PARTS, 0 * u.kg)
    for name, volume in volumes.items():
        part = getattr(detector, name)
        with located(f"detector {detector.name!r}: {name}"):
            found[name] = (volume * density_of(part.material, part.density)).to(u.kg)
    return found
