"""The target of a pointed observation, which is known from where the telescope looked."""

import numpy as np

from reconstruction.constants import MERGED_MOTION, TARGET_SHARE
from reconstruction.numerics.selection import sample_of
from telescope_sim.arrays import Floats
from telescope_sim.modulation.geometry import normalized
from telescope_sim.observation import Observation

# The attitudes at so many moments are tried. Some of them are sure to be a target's.
_MOMENTS = 16


def targets_of(observation: Observation) -> Floats:
    """Return the boresights (n, 3) of the attitudes that are held for `TARGET_SHARE` of the time.

    A stare or a rocking telescope has one, and a raster or a scan has none.
    """
    axes, shares = observation.schedule.axes, observation.exposure.value
    shares = shares / shares.sum()
    # The trace of a rotation by a small angle is three less the square of that angle.
    least = 3 - (MERGED_MOTION * observation.response.narrowest) ** 2
    moments = sample_of(np.linspace(0, 1, 1000, endpoint=False), _MOMENTS)
    targets = []
    for row in np.searchsorted(np.cumsum(shares), moments):
        own = shares * (axes.reshape(-1, 9) @ axes[row].ravel() > least)
        if own.sum() > TARGET_SHARE:
            targets.append(normalized(own @ axes[:, 2]))
            shares = shares - own
    return np.reshape(targets, (-1, 3))
