"""The width of a Gaussian prior under which some linear measurements are likeliest."""

from typing import NamedTuple

import numpy as np

from telescope_sim.arrays import Floats

# So many sizes are tried, and then as many around the best, in all so many times. Three decades
# are so narrowed to half a per cent, which loses 1 in the evidence of 20,000 parameters.
_SIZES, _ROUNDS = 16, 3


class BestSize(NamedTuple):
    """The standard deviation of a prior, with the values that it leads to."""

    size: float
    values: Floats
    gain: float  #: twice the log of the evidence for such values against none, less the penalty


def log_evidence(pulls: Floats, spread: Floats) -> Floats:
    """Return twice the log of the evidence for each of some independent values, against none.

    Each has a prior of unit width. Its `spread` is one plus the information that the data add.
    """
    return pulls**2 / spread - np.log(spread)


def best_size(
    matrix: Floats, vector: Floats, bounds: tuple[float, float], penalty: float = 0.0
) -> BestSize:
    """Return the best size of independent priors on the values of some normal equations.

    These may be a stack of separate blocks. Each value that the data set pays the `penalty`.
    """
    strengths, modes = np.linalg.eigh(matrix)
    pulls, most = np.einsum("...i,...ij->...j", vector, modes), -np.inf
    for _ in range(_ROUNDS):
        sizes = bounds[0] * (bounds[1] / bounds[0]) ** (np.arange(_SIZES) / (_SIZES - 1))
        spread = 1 + np.multiply.outer(sizes**2, strengths.clip(0))
        means = np.multiply.outer(sizes**2, pulls) / spread
        of_each = log_evidence(np.multiply.outer(sizes, pulls), spread)
        gains = of_each.reshape(_SIZES, pulls.size).sum(axis=1)
        penalties = penalty * (1 - 1 / spread).reshape(_SIZES, pulls.size).sum(axis=1)
        best, most = int(gains.argmax()), max(most, (gains - penalties).max())
        bounds = sizes[max(best - 1, 0)], sizes[min(best + 1, _SIZES - 1)]
    values = np.einsum("...ij,...j->...i", modes, means[best]).ravel()
    return BestSize(float(sizes[best]), values, float(most))
