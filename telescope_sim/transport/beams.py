"""Parallel beams of photons on a module, and the events that they make in its crystal."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from telescope_sim.arrays import Booleans, Floats, Integers
from telescope_sim.compiled import in_threads
from telescope_sim.transport.atoms import check_energies
from telescope_sim.transport.histories import MOST_WAITING, follow_beams
from telescope_sim.transport.module import OUTSIDE, Module
from telescope_sim.transport.tables import tables_of

_NANOSECONDS_PER_PHOTON = 100
_BLOCK = 2**16  # photons in one call of the kernel: few enough to share out evenly among threads


class Events(NamedTuple):
    """The photons that left energy in the crystal, or that first interacted in it."""

    beam: Integers
    deposit: Floats  #: keV; 0 if the backing vetoed the event, or if nothing was left
    first: Integers  #: the part of the module in which the photon first interacted
    frontal: Booleans  #: whether its line of flight ran down through the window's top face
    weight: Floats  #: (beams,), the area that one photon of each beam stands for, cm2


def from_slopes(x: ArrayLike, y: ArrayLike) -> Floats:
    """Return the directions (..., 3) of photons that move by `x` and `y` per cm of depth."""
    vectors = np.stack(np.broadcast_arrays(x, y, 1.0), axis=-1)
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def follow(
    module: Module,
    energy: ArrayLike,
    direction: ArrayLike,
    photons: ArrayLike,
    seed: int = 0,
) -> Events:
    """Light the whole of a module with parallel beams, and follow their photons.

    The beams may come from any side. An isotropic flux is many beams of one photon each.

    Parameters
    ----------
    module : Module
    energy : array, shape (beams,)
        In keV.
    direction : array, shape (beams, 3)
        Unit vectors along which the photons fly. Those from the sky have a positive z.
    photons : array of int, shape (beams,)
        How many to follow. These three arguments broadcast together.
    seed : int
        The same seed gives the same events, on any number of threads.
    """
    beams = np.broadcast_shapes(np.shape(energy), np.shape(direction)[:-1], np.shape(photons), 1)
    energies = np.broadcast_to(energy, beams).astype(float).ravel()
    directions = np.broadcast_to(direction, (*beams, 3)).astype(float, order="C").reshape(-1, 3)
    counts = np.broadcast_to(photons, beams).astype(np.int64).ravel()
    check_energies(energies)
    tables = tables_of(tuple(part.material for part in module.parts))
    faces = module.faces(directions)
    keys = np.random.default_rng(seed).integers(2**64, size=len(counts), dtype=np.uint64)
    starts = np.append(0, np.cumsum(counts))
    given = module.geometry, tables, float(module.veto), energies, directions, faces, keys, starts
    total = int(starts[-1])
    blocks: dict[int, tuple[Integers, Floats]] = {}

    def work(part: int, parts: int) -> None:
        scratch = np.zeros(1, np.uint64), np.empty((MOST_WAITING, 5)), np.zeros(OUTSIDE + 1)
        labels, deposits = np.empty((3, _BLOCK), np.int32), np.empty(_BLOCK)
        for start in range(part * _BLOCK, total, parts * _BLOCK):
            span = start, min(start + _BLOCK, total)
            found = follow_beams(*given, span, scratch, labels, deposits)
            blocks[start] = labels[:, :found].copy(), deposits[:found].copy()

    in_threads(work, total // _BLOCK * _BLOCK * _NANOSECONDS_PER_PHOTON)
    in_order = [blocks[start] for start in sorted(blocks)]
    labels, deposits = (np.hstack(each) for each in zip(*in_order, strict=True))
    return Events(labels[0], deposits, labels[1], labels[2] > 0, faces.sum(axis=1) / counts)
