"""The detection threshold that gives a whole field a stated false-alarm probability.

Without sources the likelihood ratio is a smooth random field. The chance that its maximum passes
a high threshold is close to the expected Euler characteristic of the region above that threshold,
which depends only on the area of the field in correlation lengths (Vitells & Gross 2011).
"""

import math

import numpy as np
from scipy import sparse, special

from reconstruction.numerics.selection import sample_of
from telescope_sim.arrays import Floats, Integers
from telescope_sim.modulation.response import Response

# The area is a mean over this many places, and over fewer past so many rows times places. An error
# of 10% in it moves the threshold by 0.02 sigma.
_PROBES, _PROBE_WORK = 800, 8_000_000
# Where a source looks like a level the loss has no bound, though the number of trials there has.
_MOST_LOSS = 3.0


def correlation_areas(response: Response, directions: Floats, step: float) -> float:
    """Return the integral of sqrt(det G) over a lattice of `directions`, `step` apart.

    G is the metric of the normalised columns: how fast one turns as its source moves.
    """
    probes = _probes(response)
    columns = response.derivatives(sample_of(directions, probes))
    rows, starts = columns[0].indices, columns[0].indptr
    # Background, and so variance, goes roughly with exposure.
    variance = np.where(response.weight > 0, response.weight, np.inf)[rows]
    whitened = np.array([each.data for each in columns]) / np.sqrt(variance)
    probe = np.repeat(np.arange(probes), np.diff(starts))
    products = np.array([[np.bincount(probe, a * b, probes) for a in whitened] for b in whitened]).T
    products = products[products[:, 0, 0] > 0]
    # The determinant of all three, over the first cubed, is that of the metric.
    density = np.sqrt(np.maximum(np.linalg.det(products / products[:, :1, :1]), 0))
    # Where a column has one or two rows it turns abruptly, but no search resolves that.
    return float(np.minimum(density, (4 / step) ** 2).sum() / probes * len(directions) * step**2)


def level_loss(response: Response, directions: Floats, channel: Integers) -> float:
    """Return the mean factor by which fitting the channels' levels raises a flux's variance."""
    columns = response.columns(sample_of(directions, _probes(response)))
    channels = sparse.csr_array((np.ones(len(channel)), (channel, np.arange(len(channel)))))
    # Background, and so variance, goes roughly with exposure.
    exposures = response.weight, channels @ response.weight
    of_rows, of_channels = (1 / np.where(each > 0, each, np.inf) for each in exposures)
    plain, taken = of_rows @ columns.power(2), of_channels @ (channels @ columns).power(2)
    left = 1 - taken[plain > 0] / plain[plain > 0]
    return float(np.mean(1 / left.clip(1 / _MOST_LOSS))) if len(left) else 1.0


def _probes(response: Response) -> int:
    """Return the number of places over which the threshold's averages are taken."""
    return max(min(_PROBES, _PROBE_WORK // len(response)), 150)


def false_alarm_probability(ratio: float, areas: float, bands: int) -> float:
    """Return the expected number of noise peaks, of positive flux, above a likelihood ratio."""
    log_density = (bands / 2 - 1) * math.log(ratio / 2) - ratio / 2 - math.lgamma(bands / 2)
    peaks = areas / (2 * math.pi) * math.exp(log_density) * max(ratio - bands + 1, 0)
    return (special.chdtrc(bands, ratio) + peaks) / 2


def detection_threshold(false_alarm: float, areas: float, bands: int) -> float:
    """Return the likelihood ratio that noise passes anywhere with probability `false_alarm`."""
    expected = -math.log1p(-false_alarm)
    low, high = bands + 2.0, 2000.0 + 4 * bands
    # Importing SciPy's root finders would take longer than a small field's whole search.
    while high - low > 1e-6:
        middle = (low + high) / 2
        is_passed = false_alarm_probability(middle, areas, bands) > expected
        low, high = (middle, high) if is_passed else (low, middle)
    return low


def significance_of(ratio: Floats, bands: int) -> Floats:
    """Return the Gaussian sigma that is as unlikely at one place as a likelihood ratio."""
    if bands == 1:
        return np.sqrt(ratio)
    tail, half = special.chdtrc(bands, ratio), np.maximum(ratio, 1) / 2
    far_tail = (bands / 2 - 1) * np.log(half) - half - math.lgamma(bands / 2)
    log_tail = np.where(tail > 1e-290, np.log(np.maximum(tail, 1e-290)), far_tail)
    return -special.ndtri_exp(log_tail - math.log(2))
