"""Flights through a block with round or hexagonal holes, packed as in a honeycomb.

One hole is on the module's axis, and its six neighbours lie at 0, 60, ... deg from x, one pitch
away. Each hole is in the middle of a hexagonal cell, and a ray is followed from cell to cell.
"""

import math

import numpy as np

from telescope_sim.arrays import Floats
from telescope_sim.compiled import inline, kernel, subroutine
from telescope_sim.transport.module import ROUND, ROW_SPACING, WINDOW, Dimensions
from telescope_sim.transport.sampling import Vector, rate_of

# Rays start from a Fibonacci lattice within a cell, which has so many points and this step.
_RAYS, _STEP = 610, 377
# Steps of the inverse plastic number and of its square choose cells evenly across the module.
_ACROSS = 0.754877666, 0.569840291


@inline
def _across_flats(x: float, y: float) -> Vector:
    """Return the components of a vector toward the neighbours at 0, 60 and 120 deg."""
    return x, x / 2 + ROW_SPACING * y, ROW_SPACING * y - x / 2


@inline
def _in_cell(x: float, y: float, pitch: float) -> tuple[float, float]:
    """Return a place relative to the nearest hole. Even and odd rows are rectangular lattices."""
    rows = 2 * ROW_SPACING * pitch
    x, y = x - pitch * np.floor(x / pitch + 0.5), y - rows * np.floor(y / rows + 0.5)
    odd_x, odd_y = x - math.copysign(pitch / 2, x), y - math.copysign(rows / 2, y)
    return (x, y) if x * x + y * y < odd_x * odd_x + odd_y * odd_y else (odd_x, odd_y)


@inline
def _within_flats(x: float, y: float, rates: Vector, half: float) -> tuple[float, float]:
    """Return the distances at which a ray from (x, y) enters and leaves a hexagon about 0."""
    (a, b, c), (p, q, r) = _across_flats(x, y), rates
    enters = max(max(-a * p - half * abs(p), -b * q - half * abs(q)), -c * r - half * abs(r))
    return enters, min(min(half * abs(p) - a * p, half * abs(q) - b * q), half * abs(r) - c * r)


@inline
def _within_circle(x: float, y: float, u: float, v: float, radius: float) -> tuple[float, float]:
    """Return the same for a circle, and a ray that moves by (u, v) for each cm of its length."""
    speed = max(u * u + v * v, 1e-24)
    nearest = -(x * u + y * v) / speed
    half = math.sqrt(max(nearest * nearest + (radius * radius - x * x - y * y) / speed, 0.0))
    return nearest - half, nearest + half


@subroutine
def through_honeycomb(
    geometry: Dimensions, place: Vector, direction: Vector, length: float, path: float
) -> tuple[float, float]:
    """Fly for `length` through the block, or until `path` of it has been inside the walls.

    Returns the distance flown, and what is left of `path`.
    """
    (u, v, _), pitch, flown = direction, geometry.pitch_x, 0.0
    (a, b, c), half = _across_flats(u, v), (pitch - geometry.slat) / 2
    rates, (x, y) = (rate_of(a), rate_of(b), rate_of(c)), _in_cell(place[0], place[1], pitch)
    sign_a, sign_b, sign_c = np.sign(rates[0]), np.sign(rates[1]), np.sign(rates[2])
    while flown < length:
        end = min(max(_within_flats(x, y, rates, pitch / 2)[1], flown), length)
        if geometry.shape == ROUND:
            opens, closes = _within_circle(x, y, u, v, half)
        else:
            opens, closes = _within_flats(x, y, rates, half)
        opens = min(max(opens, flown), end)
        closes = min(max(closes, opens), end)
        walls = (opens - flown) + (end - closes)
        if path <= walls:
            return flown + path + (closes - opens if path > opens - flown else 0.0), 0.0
        path, flown = path - walls, end
        # The next hole lies beyond the flat that the ray has reached.
        to_a, to_b, to_c = _across_flats(x + end * u, y + end * v)
        if sign_a * to_a >= max(sign_b * to_b, sign_c * to_c):
            x -= sign_a * pitch
        elif sign_b * to_b >= sign_c * to_c:
            x, y = x - sign_b * pitch / 2, y - sign_b * pitch * ROW_SPACING
        else:
            x, y = x + sign_c * pitch / 2, y - sign_c * pitch * ROW_SPACING
    return length, path


@subroutine
def depth_in_wall(geometry: Dimensions, x: float, y: float) -> float:
    """Return the distance from a place to the nearest hole, or near a corner a little less."""
    x, y = _in_cell(x, y, geometry.pitch_x)
    a, b, c = _across_flats(x, y)
    out = math.hypot(x, y) if geometry.shape == ROUND else max(max(abs(a), abs(b)), abs(c))
    return out - (geometry.pitch_x - geometry.slat) / 2


@kernel
def paths_to_window(geometry: Dimensions, slopes_x: Floats, slopes_y: Floats) -> Floats:
    """Return the lengths, cm, in walls and in the shield of rays that land evenly on the window.

    The shape is (2, slopes_y, slopes_x, rays). A ray that comes down one hole without touching it
    has a closed form, and is left out by an infinite length.
    """
    pitch, height = geometry.pitch_x, geometry.planes[WINDOW]
    half_x, half_y, row = geometry.half_x, geometry.half_y, pitch * ROW_SPACING
    paths = np.empty((2, len(slopes_y), len(slopes_x), _RAYS))
    for ray in range(_RAYS):
        i = np.floor(ray * _ACROSS[0] % 1 * 2 * half_x / pitch)
        j = np.floor(ray * _ACROSS[1] % 1 * 2 * half_y / row)
        x = (i + j / 2 + (ray + 0.5) / _RAYS) * pitch % (2 * half_x) - half_x
        y = (j + (ray * _STEP + 0.5) / _RAYS % 1) * row - half_y
        for m in range(len(slopes_y)):
            for n in range(len(slopes_x)):
                secant = math.sqrt(1 + slopes_x[n] ** 2 + slopes_y[m] ** 2)
                u, v, whole = slopes_x[n] / secant, slopes_y[m] / secant, height * secant
                to_x, to_y = (half_x - x) * rate_of(u), (half_y - y) * rate_of(v)
                inside = min(whole, min(to_x, to_y))
                out = min(to_x + geometry.shield * rate_of(u), to_y + geometry.shield * rate_of(v))
                left = through_honeycomb(geometry, (x, y, 0.0), (u, v, 0.0), inside, 2 * whole)[1]
                is_open = left == 2 * whole and inside == whole
                paths[0, m, n, ray] = np.inf if is_open else 2 * whole - left
                paths[1, m, n, ray] = min(whole, out) - inside
    return paths
