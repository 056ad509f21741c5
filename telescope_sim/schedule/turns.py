"""Turns of a telescope or detector about its own axes.

A turn is three angles in radians: the boresight w tilts toward u and toward v, and u twists toward
v, as when the roll grows. They are the components of one rotation, not three rotations in a row.
Misalignment, attitude errors and the motion during an exposure are all given this way.
"""

import numpy as np

from telescope_sim.arrays import Floats


def turn(angles: Floats) -> Floats:
    """Matrices (..., 3, 3) for turns (..., 3), to be applied as ``turn(angles) @ axes``."""
    generator = np.zeros((*angles.shape, 3))
    generator[..., (2, 2, 0), (0, 1, 1)] = angles
    generator -= np.swapaxes(generator, -1, -2)
    size = np.linalg.norm(angles, axis=-1)[..., np.newaxis, np.newaxis]
    first, second = np.sinc(size / np.pi), np.sinc(size / (2 * np.pi)) ** 2 / 2
    return np.eye(3) + first * generator + second * generator @ generator


def rotation_vectors(axes: Floats, angles: Floats) -> Floats:
    """The ICRS rotation vectors (n, 3) that turn `axes` (n, 3, 3) by `angles` (n, 3)."""
    return np.einsum("ni,nij->nj", angles, _pivots(axes))


def turn_angles(axes: Floats, vectors: Floats) -> Floats:
    """The turns (n, 3) of `axes` (n, 3, 3) by ICRS rotation `vectors` (n, 3)."""
    return np.einsum("nij,nj->ni", _pivots(axes), vectors)


def _pivots(axes: Floats) -> Floats:
    """The axis that each of the three angles turns about. The signs follow from u x v = -w."""
    return np.stack([-axes[:, 1], axes[:, 0], -axes[:, 2]], axis=1)
