"""The width of a Gaussian prior under which some linear measurements are likeliest."""

from typing import NamedTuple

import numpy as np

from telescope_sim.arrays import Floats

# So many sizes are tried. Over three decades, the best of them loses under 0.1 a parameter.
_SIZES = 16


class BestSize(NamedTuple):
    """The standard deviation of a prior, with the values that it leads to."""

    size: float
    values: Floats
    gain: float  #: twice the log of the evidence for such values against none, less the penalty


def best_size(
    matrix: Floats, vector: Floats, bounds: tuple[float, float], penalty: float = 0.0
) -> BestSize:
    """Return the best size of independent priors on the values of some normal equations.

    These may be a stack of separate blocks. Each value that the data set pays the `penalty`.
    """
    strengths, modes = np.linalg.eigh(matrix)
    pulls, sizes = np.einsum("...i,...ij->...j", vector, modes), np.geomspace(*bounds, _SIZES)
    spread = 1 + np.multiply.outer(sizes**2, strengths.clip(0))
    means = np.multiply.outer(sizes**2, pulls) / spread
    gains = (means * pulls - np.log(spread)).reshape(_SIZES, -1).sum(axis=1)
    best = gains.argmax()
    gains -= penalty * (1 - 1 / spread).reshape(_SIZES, -1).sum(axis=1)
    values = np.einsum("...ij,...j->...i", modes, means[best]).ravel()
    return BestSize(float(sizes[best]), values, float(gains.max()))
