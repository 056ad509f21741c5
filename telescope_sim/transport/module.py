"""A detector module: a stack of slats, window, crystal and backing, with a shield around it.

The module is a box whose top is at z = 0, with z running down from there to the backing; x and y
start from the middle. Slats stand on the edges of the cells, so the outermost are half as thick.
"""

from typing import NamedTuple

import numpy as np

from telescope_sim.arrays import Floats
from telescope_sim.transport.material import Material

#: The parts of a module: its four layers from the top down, the shield, and the space around it.
SLATS, WINDOW, CRYSTAL, BACKING, SHIELD, OUTSIDE = range(6)
#: The shapes of the cells: between crossed slats, or the holes of a `honeycomb`.
CROSSED, ROUND, HEXAGONAL = range(3)
#: From one row of a honeycomb's holes to the next, in pitches.
ROW_SPACING = 3**0.5 / 2
#: For each shape, the share of a module that is open if its walls have no thickness.
PACKING = (1.0, np.pi / 4 / ROW_SPACING, 1.0)


class Slab(NamedTuple):
    """A thickness of matter, cm. Without a material it absorbs all that touches it."""

    material: Material | None
    thickness: float

    def optical_depth(self, energy: Floats) -> Floats:
        """Return the mean free paths through the slab, face on, at each `energy` (keV)."""
        if self.material is None:
            return np.full(len(energy), np.inf if self.thickness else 0.0)
        return self.material.attenuation(energy) * self.thickness


#: A part that the module does not have.
ABSENT = Slab(None, 0.0)
#: An ideal crystal. It is thin, so that its edges show no area.
IDEAL_CRYSTAL = Slab(None, 1e-7)


class Dimensions(NamedTuple):
    """The lengths of a module as the kernels read them, cm."""

    planes: tuple[float, ...]  #: z of the top of each of the four layers, and of the bottom
    shape: int  #: that of the cells
    half_x: float  #: from the middle to the shield
    half_y: float
    shield: float  #: its thickness
    pitch_x: float
    pitch_y: float
    slat: float  #: its thickness


class Module(NamedTuple):
    """All that decides what photons deposit in a crystal. Like modules are equal.

    Attributes
    ----------
    sides : (float, float)
        The widths of the layers along x and y. With slats, each is a whole number of cells.
    crystal, window, backing, shield : Slab
    slats : Slab
        The material of the slats, and their height.
    pitch : (float, float)
    slat : float
        The thickness of one slat.
    veto : float
        An event that leaves more than this energy in the backing is rejected, keV.
    shape : int
        That of the cells. For a honeycomb, `slats` are its walls and the two pitches are equal.
    """

    sides: tuple[float, float]
    crystal: Slab = IDEAL_CRYSTAL
    window: Slab = ABSENT
    backing: Slab = ABSENT
    shield: Slab = ABSENT
    slats: Slab = ABSENT
    pitch: tuple[float, float] = (1.0, 1.0)
    slat: float = 0.0
    veto: float = np.inf
    shape: int = CROSSED

    @property
    def parts(self) -> tuple[Slab, ...]:
        """The slabs in the order of their numbers."""
        return self.slats, self.window, self.crystal, self.backing, self.shield

    @property
    def geometry(self) -> Dimensions:
        """The lengths for the kernels."""
        planes = np.cumsum([0.0, *(each.thickness for each in self.parts[:SHIELD])])
        lengths = *np.divide(self.sides, 2), self.shield.thickness, *self.pitch, self.slat
        return Dimensions(tuple(planes.tolist()), self.shape, *map(float, lengths))

    @property
    def area(self) -> float:
        """The area of the crystal's face, cm2."""
        return self.sides[0] * self.sides[1]

    @property
    def open_fraction(self) -> float:
        """The share of the crystal that the slats leave open, seen along the axis."""
        gaps = (1 - self.slat / self.pitch[0]) * (1 - self.slat / self.pitch[1])
        return PACKING[self.shape] * gaps

    @property
    def widths(self) -> Floats:
        """The slopes along x and y at which a slat's shadow just covers the gap."""
        return np.subtract(self.pitch, self.slat) / self.slats.thickness

    def between_sides(self, x: Floats, y: Floats, depth: Floats | float) -> Floats:
        """Return the share of rays of slopes `x` and `y` that cross `depth` and meet no side."""
        return (1 - depth * x / self.sides[0]).clip(0) * (1 - depth * y / self.sides[1]).clip(0)

    def faces(self, directions: Floats) -> Floats:
        """Return the areas, cm2, that the box's faces across x, y and z show to `directions`."""
        x, y = np.add(self.sides, 2 * self.shield.thickness)
        z = self.geometry.planes[-1]
        return np.abs(directions) * [y * z, x * z, x * y]
