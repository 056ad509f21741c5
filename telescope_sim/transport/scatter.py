"""The counts from photons that do not come straight down to a module's window.

They are scattered by the slats or the shield, make those fluoresce, or enter through the edge of
the crystal.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from telescope_sim.arrays import Floats, Integers
from telescope_sim.compiled import in_threads
from telescope_sim.transport.detours import follow_detours
from telescope_sim.transport.module import Module
from telescope_sim.transport.tables import tables_of

# For each unit of effort come so many photons. A band then takes about as long as the axis does.
_PHOTONS = 500
# This share of them have the energies that count most on the axis, and are scattered near the
# edge of the field. The others have those that get through the slats best, and light all the rest.
_AS_ON_THE_AXIS = 0.25
_NANOSECONDS_PER_PHOTON = 1000
# Energies with less than this share of the best efficiency are left out. Only a bare crystal's
# edge could count photons that are so soft that the window stops them all.
_LEAST_EFFICIENCY = 1e-6


class BandCounts(NamedTuple):
    """What one band counts of the photons in bins of true energy."""

    edges: Floats  #: (n + 1,), of the bins, keV
    efficiency: Floats  #: (n,), the counts for each photon that is aimed at the open cells
    group: Integers  #: (n,); the bins of one group share their result
    softest: float  #: no photon below this energy, keV, is counted
    #: Takes the energies and the deposits of events, keV, and gives their counts in the band.
    counted: Callable[[Floats, Floats], Floats]


def scatter_of(
    module: Module, band: BandCounts, directions: Floats, efforts: Integers
) -> tuple[Floats, Floats]:
    """Return a band's area for such photons, over its whole area on the axis, and the variance.

    Both have the shape (groups, directions). The number of photons that are followed from each of
    the `directions` (n, 3) is in proportion to its entry in `efforts`.
    """
    (edges, efficiency, group, softest, counted), spans = band, np.diff(np.log(band.edges))
    middle = (edges[1:] + edges[:-1]) / 2
    opacity = module.slats.optical_depth(middle) * (1 - module.open_fraction)
    kinds = spans * [efficiency, 1 / (1 + opacity)]
    chance = [_AS_ON_THE_AXIS, 1 - _AS_ON_THE_AXIS] / kinds.sum(axis=1) @ kinds
    bins = np.searchsorted(np.cumsum(chance), (np.arange(_PHOTONS) + 0.5) / _PHOTONS)
    energy, span = middle[bins], (spans / chance)[bins]

    beam, photon, deposit, area = _events(module, energy, softest, directions, efforts)
    # The events of one photon vary together, so they are summed before they are squared.
    firsts = np.flatnonzero(np.diff(photon, prepend=-1) | np.diff(beam, prepend=-1))
    counts = np.add.reduceat(area * counted(energy[photon % _PHOTONS], deposit), firsts)
    beam, number = beam[firsts], photon[firsts] % _PHOTONS
    on_axis = np.bincount(group, spans * efficiency) / np.bincount(group, spans)
    whole = np.bincount(group[bins], span, len(on_axis)) * on_axis * module.area
    whole[on_axis <= _LEAST_EFFICIENCY * efficiency.max()] = np.inf
    counts *= (span / (module.open_fraction * whole[group[bins]]))[number]
    sums = np.zeros((2, len(whole), len(directions)))
    for total, values in zip(sums, (counts, counts**2), strict=True):
        np.add.at(total, (group[bins][number], beam), values)
    return sums[0], sums[1]


def _events(
    module: Module, energy: Floats, softest: float, directions: Floats, efforts: Integers
) -> tuple[Integers, Integers, Floats, Floats]:
    """Return the direction, the photon, the deposit and the area (cm2) of each event.

    The photons of each direction go through the values of `energy`, once for each unit of effort.
    """
    tables, faces = (
        tables_of(tuple(part.material for part in module.parts)),
        module.faces(directions),
    )
    given = module.geometry, tables, float(module.veto), float(softest)
    keys = np.random.default_rng(0).integers(2**64, size=len(directions), dtype=np.uint64)
    found: dict[int, Floats] = {}

    def work(part: int, parts: int) -> None:
        for i in range(part, len(directions), parts):
            beam = np.tile(energy, efforts[i]), tuple(directions[i]), faces[i], keys[i]
            found[i] = follow_detours(*given, *beam)

    in_threads(work, efforts.sum() * len(energy) * _NANOSECONDS_PER_PHOTON)
    events = [found[i] for i in range(len(directions))]
    beam = np.repeat(np.arange(len(events)), list(map(len, events)))
    number, deposit, weight = np.concatenate(events).T
    area = weight * (faces.sum(axis=1) / efforts)[beam]
    return beam, number.astype(int), deposit, area
