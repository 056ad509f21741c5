"""The counts from photons that do not come straight down to a module's window.

They are scattered by the slats or the shield, make those fluoresce, or enter through the edge of
the crystal. Their area changes slowly with direction, so photons are followed from a few
directions, and it is interpolated between those.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from telescope_sim.arrays import Floats, Integers
from telescope_sim.transport.beams import follow, from_slopes
from telescope_sim.transport.module import SHIELD, SLATS, Module

_STEEPEST = 10.0  # The area hardly changes beyond this slope, which is 84 deg.
# The first directions along each axis, in widths of the open cells. The area grows while the foot
# of the slats is lit, and falls steeply once that is in shadow. The rest are even in log(slope).
_NEAR, _FAR_COUNT = (0, 1, 1.1, 1.6), 7
_ENERGIES = 1024
# From each direction come so many photons of each energy that about this number of them would be
# counted on the axis. The area is then good to about 5%, or to a thousandth of that on the axis.
_COUNTED = 5
_MOST_PHOTONS = 100  # of each energy, which bounds the time for a band that counts few
# Energies with less than this share of the best efficiency are left out. Only a bare crystal's
# edge could count photons that are so soft that the window stops them all.
_LEAST_EFFICIENCY = 1e-6


class DirectionTable(NamedTuple):
    """Functions of direction that are smooth but near the axis, one for each group of energies."""

    nodes: Floats  #: (2, n), rising slopes along x and y, from 0
    values: Floats  #: (groups, n, n), at those along y and x

    def at(self, weights: Floats, x: Floats, y: Floats) -> Floats:
        """Return the sum over the groups, with `weights` (..., groups), at slopes: (..., y, x)."""
        along_x, along_y = map(_interpolation, (x, y), self.nodes)
        return along_y @ np.tensordot(weights, self.values, 1) @ along_x.T


def _interpolation(slopes: Floats, nodes: Floats) -> Floats:
    """Return the weight of each node at each of `slopes`, shape (slopes, nodes).

    It is linear in the slope near the axis, and in its logarithm far from there.
    """
    index = np.arange(len(nodes))
    place = np.interp(np.arcsinh(slopes / nodes[1]), np.arcsinh(nodes / nodes[1]), index)
    return (1 - np.abs(place[:, np.newaxis] - index)).clip(0)


def sky_nodes(widths: Floats, count: int) -> Floats:
    """Return `count` slopes along x and along y, which are even in asinh(slope / width)."""
    return (widths * np.sinh(np.linspace(0, np.arcsinh(_STEEPEST / widths), count))).T


def _followed_slopes(widths: Floats) -> Floats:
    """Return the slopes along x and along y from which photons are followed."""
    near = np.outer(_NEAR, widths)
    far = np.geomspace(near[-1], np.maximum(_STEEPEST, 2 * near[-1]), _FAR_COUNT + 1)
    return np.vstack([near, far[1:]]).T


def scatter_of(
    module: Module,
    edges: Floats,
    efficiency: Floats,
    group: Integers,
    counted: Callable[[Floats, Floats], Floats],
) -> DirectionTable:
    """Return one band's area for such photons, over its whole area on the axis.

    Parameters
    ----------
    module : Module
    edges : array, shape (n + 1,)
        Of the bins of true energy, keV.
    efficiency : array, shape (n,)
        The counts in the band for each photon that is aimed along the axis at the open cells.
    group : array of int, shape (n,)
        The bins of one group share their result.
    counted : callable
        Takes the energies and the deposits of events, keV, and gives their counts in the band.
    """
    # Half of the photons have the energies that count most on the axis. The others are spread
    # evenly in log(energy), since the hardest get through best.
    spans = np.diff(np.log(edges))
    chance = (spans / spans.sum() + spans * efficiency / (spans @ efficiency)) / 2
    bins = np.searchsorted(np.cumsum(chance), (np.arange(_ENERGIES) + 0.5) / _ENERGIES)
    energy, span = (edges[bins] + edges[bins + 1]) / 2, (spans / chance)[bins]
    photons = round(min(_COUNTED / (chance @ efficiency), _MOST_PHOTONS))

    x, y = nodes = _followed_slopes(module.widths)
    events = follow(module, energy, from_slopes(x, y[:, np.newaxis])[:, :, np.newaxis], photons)
    indirect = ~events.frontal | (events.first == SLATS) | (events.first == SHIELD)
    beam, deposit = (each[indirect & (events.deposit > 0)] for each in events[:2])
    counts = np.bincount(beam, counted(energy[beam % _ENERGIES], deposit), len(events.weight))
    area = (counts * events.weight).reshape(len(y), len(x), _ENERGIES)

    members = (group[bins] == np.arange(group.max() + 1)[:, np.newaxis]) * span
    on_axis = np.bincount(group, spans * efficiency) / np.bincount(group, spans)
    counts_at_all = (on_axis > _LEAST_EFFICIENCY * efficiency.max()) & members.any(axis=1)
    whole = members.sum(axis=1) * on_axis * module.area * module.open_fraction
    members /= np.where(counts_at_all, whole, np.inf)[:, np.newaxis]
    return DirectionTable(nodes, np.tensordot(members, area, (1, 2)))
