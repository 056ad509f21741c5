"""The paths of rasters, scans and spins, on plain arrays in radians and seconds."""

import numpy as np

from telescope_sim.arrays import Floats
from telescope_sim.errors import InputError
from telescope_sim.schedule.limits import check_rows
from telescope_sim.schedule.turns import turn

_ROUNDING = 1e-9  # so that 6 deg holds sixty steps of 0.1 deg


def raster_axes(center: Floats, size: Floats, step: float, rolls: int) -> Floats:
    """Attitudes (n, 3, 3) of a raster, line by line along v, the lines following along u.

    `center` (3, 3) is the attitude in the middle, and `size` the extent along v and along u.
    """
    counts = np.floor(size / step + _ROUNDING) + 1
    check_rows(counts.prod() * rolls, "exposures", "use a larger step or fewer rolls")
    along, across = np.meshgrid(*(_centered(count) * step for count in counts))
    return _offset(center, along.ravel(), across.ravel())


def scan_axes(center: Floats, size: Floats, spacing: float, stride: float) -> tuple[Floats, Floats]:
    """Attitudes (n, 3, 3) of a scan to and fro along v, and each bin's turn (n, 3).

    `center` and `size` are as for `raster_axes`, and `stride` is the way covered in one bin.
    """
    bins, lines = np.ceil(size[0] / stride - _ROUNDING), np.floor(size[1] / spacing + _ROUNDING) + 1
    if bins < 1:
        raise InputError("size must give the lines some length")
    check_rows(bins * lines, "exposures", "use a longer bin_time, or a higher speed or spacing")
    along, across = np.meshgrid(_centered(bins) * stride, _centered(lines) * spacing)
    heading = np.ones_like(along)
    heading[1::2] = -1
    along, across, heading = (along * heading).ravel(), across.ravel(), heading.ravel()
    # A line is a small circle about the center's u axis, so following it also twists the axes.
    sweep = np.transpose([np.zeros_like(across), np.cos(across), -np.sin(across)])
    return _offset(center, along, across), stride * heading[:, np.newaxis] * sweep


def spin_axes(center: Floats, offset: float, stride: float, bins: int) -> tuple[Floats, Floats]:
    """Attitudes (n, 3, 3) of a spin about the center's boresight, and each bin's turn (n, 3).

    The telescope leans `offset` from the spin axis, toward u, and spins by `stride` in each bin.
    """
    phase = np.outer(np.arange(bins) + 0.5, [0, 0, stride])
    sweep = stride * np.array([0, np.sin(offset), np.cos(offset)])
    return turn(np.array([offset, 0, 0])) @ turn(phase) @ center, np.tile(sweep, (bins, 1))


def _centered(count: float) -> Floats:
    return np.arange(count) - (count - 1) / 2


def _offset(center: Floats, along: Floats, across: Floats) -> Floats:
    """Attitudes at a longitude and latitude in a frame whose equator runs through `center`."""
    return turn(np.outer(across, [1, 0, 0])) @ turn(np.outer(along, [0, 1, 0])) @ center
