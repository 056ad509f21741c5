"""The share of a channel's response to a uniform sky that the Earth fills.

The response is summed in rings about the boresight. The Earth covers one stretch of each ring, so
its share at every azimuth is a convolution. That is tabulated, and averaged along each row's arc.
"""

from typing import NamedTuple

import numpy as np
import scipy

from telescope_sim.arrays import Floats, Integers
from telescope_sim.environment.spans import numbered
from telescope_sim.instrument.channel import Acceptance, Channel
from telescope_sim.modulation.response import Response
from telescope_sim.sources.spectra import centers

# The rings widen outward. Across a hemisphere they are 0.2 deg wide at 0.5 deg, and 1 deg at 10.
_RINGS, _AZIMUTHS = 64, 64
# The Earth's radii in the table differ by this factor, which hardly changes the limb's curvature.
_RADIUS_STEP = 1.1
# An arc is sampled in steps of this share of the field's radius, but between these angles.
_STRIDE, _STRIDES = 1 / 12, np.radians([0.25, 4])
_SAMPLES_AT_ONCE = 2**16


class EarthShares(NamedTuple):
    """The shares of the Earth in the rows that see it, for groups of like energies."""

    rows: Integers
    shares: Floats  #: (rows, groups)
    group: Integers  #: that of each bin of `Channel.diffuse_by_energy`


def earth_shares(channel: Channel, response: Response) -> EarthShares | None:
    """Return the Earth's shares in a channel's `response`; None if it is never in view."""
    if response.earth is None or not channel.field_radius:
        return None
    sweep = np.zeros((len(response), 3)) if response.sweep is None else response.sweep
    reach = channel.field_radius
    rows = response.earth.within(response.axes[:, 2], reach + np.linalg.norm(sweep, axis=1) / 2)
    if not len(rows):
        return None
    earth, axes = response.earth.select(rows), response.axes[rows]
    # To the detector, the Earth moves by its own turn less that of the telescope.
    earth = earth._replace(turn=earth.turn - sweep[rows])
    length = np.linalg.norm(earth.turn, axis=1)
    pole = earth.turn / np.maximum(length, np.finfo(float).tiny)[:, np.newaxis]
    fixed = pole * np.vecdot(pole, earth.nadir)[:, np.newaxis]
    circle = axes @ np.stack([fixed, earth.nadir - fixed, np.cross(pole, earth.nadir)], axis=2)

    table = _table(acceptance := channel.acceptance, reach, earth.radius)
    steps = (length // np.clip(_STRIDE * reach, *_STRIDES)).astype(int) + 1
    shares = np.zeros((len(rows), len(acceptance.weights)))
    blocks = np.flatnonzero(np.diff(np.cumsum(steps) // _SAMPLES_AT_ONCE)) + 1
    for block in np.split(np.arange(len(rows)), blocks):
        owner, number = numbered(steps[block])
        row = block[owner]
        phase = ((number + 0.5) / steps[row] - 0.5) * length[row]
        terms = np.column_stack([np.ones(len(row)), np.cos(phase), np.sin(phase)])
        limb = np.arccos(np.vecdot(circle[row, 2], terms).clip(-1, 1)) - earth.radius[row]
        row, terms, limb = (each[limb < reach] for each in (row, terms, limb))
        azimuth = np.arctan2(*(np.vecdot(circle[row, axis], terms) for axis in (1, 0)))
        places = np.column_stack([earth.radius[row], limb.clip(-reach), azimuth % (2 * np.pi)])
        np.add.at(shares, row, table(places) / steps[row, np.newaxis])
    return EarthShares(rows, shares, acceptance.group)


def _table(acceptance: Acceptance, reach: float, radii: Floats) -> "scipy.interpolate.NdBSpline":
    """Return the shares against the Earth's radius, its limb's angle off the axis, and azimuth."""
    edges = reach * np.linspace(0, 1, _RINGS + 1) ** 2
    count = int(np.log(radii.max() / radii.min()) / np.log(_RADIUS_STEP)) + 2
    nodes = [
        radii.min() * _RADIUS_STEP ** np.arange(count),
        np.union1d(-edges, edges),
        np.linspace(0, 2 * np.pi, _AZIMUTHS + 1),
    ]
    ring, radius = centers(edges), nodes[0][:, np.newaxis, np.newaxis]
    center = (radius + nodes[1][:, np.newaxis]).clip(1e-9, np.pi - 1e-9)
    cosine = (np.cos(radius) - np.cos(ring) * np.cos(center)) / (np.sin(ring) * np.sin(center))
    series = np.ascontiguousarray(np.fft.rfft(_in_rings(acceptance, edges), axis=0)).view(float)
    products = _stretch_series(cosine.clip(-1, 1)) @ series[:, np.newaxis]
    shares = np.fft.irfft(products.view(complex), axis=0) * _AZIMUTHS
    values = np.moveaxis(np.concatenate([shares, shares[:1]]), 0, 2).clip(0, 1)
    return scipy.interpolate.NdBSpline(tuple(np.pad(each, 1, "edge") for each in nodes), values, 1)


def _stretch_series(cosine: Floats) -> Floats:
    """Return the Fourier series, along a first axis, of the part of a ring within some half-angles.

    Its terms are ``sin(k a) / (k pi)``, and each sine follows from the two before it.
    """
    sines = np.zeros((_AZIMUTHS // 2 + 1, *cosine.shape))
    sines[1] = np.sqrt(1 - cosine**2)
    for k in range(2, len(sines)):
        sines[k] = 2 * cosine * sines[k - 1] - sines[k - 2]
    sines[0] = np.arccos(cosine)
    return sines / (np.pi * np.arange(len(sines)).clip(1)).reshape(-1, 1, 1, 1)


def _in_rings(acceptance: Acceptance, edges: Floats) -> Floats:
    """Return each group's shares of its weight, shape (azimuths, rings, groups)."""
    x, y = acceptance.x, acceptance.y[:, np.newaxis]
    ring = np.searchsorted(edges[1:-1], np.arctan(np.hypot(x, y)))
    azimuth = np.rint(np.arctan2(y, x) / (2 * np.pi) * _AZIMUTHS).astype(int) % _AZIMUTHS
    cell = (azimuth * _RINGS + ring).ravel()
    sums = [np.bincount(cell, each.ravel(), _AZIMUTHS * _RINGS) for each in acceptance.weights]
    shares = np.transpose(sums) / np.maximum(np.sum(sums, axis=1), np.finfo(float).tiny)
    return shares.reshape(_AZIMUTHS, _RINGS, -1)
