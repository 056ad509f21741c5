"""Evenly spaced directions over all that an observation saw, however wide or scattered."""

from functools import lru_cache

import numpy as np
from scipy.spatial import KDTree

from reconstruction.constants import LEAST_EXPOSURE
from telescope_sim.arrays import Floats
from telescope_sim.errors import InputError
from telescope_sim.modulation.geometry import normalized, tangent_axes
from telescope_sim.modulation.response import Response
from telescope_sim.modulation.tiles import TILE

_MOST_DIRECTIONS = 20_000_000
_BYTES_PER_DIRECTION = 200
_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))
_CORNERS = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])


def field_radius(response: Response) -> float:
    """Return the angle from the boresight to the furthest corner of any field of view, rad."""
    profiles, used = response.profiles, response.open_apertures
    return float(np.arctan(np.hypot(*(profiles.tan_fwhm * profiles.reach)[used].T).max()))


def least_exposure(exposure: Floats) -> float:
    """Return the exposure that is a fair share of the one that is typical of the counts."""
    ranked = np.sort(exposure)
    typical = ranked[np.searchsorted(np.cumsum(ranked), ranked.sum() / 2)]
    return LEAST_EXPOSURE * typical


def spiral(center: Floats, core: float, reach: float, count: int) -> tuple[Floats, Floats]:
    """Return directions that thin out beyond `core` and end at `reach`, and their solid angles."""
    step, turns = np.arcsinh(reach / core) / count, np.arange(count) + 0.5
    radii, angles = core * np.sinh(step * turns), _GOLDEN_ANGLE * turns
    east, north = tangent_axes(center)
    outward = np.outer(np.cos(angles), north) + np.outer(np.sin(angles), east)
    directions = np.outer(np.cos(radii), center) + np.sin(radii)[:, np.newaxis] * outward
    return directions, 2 * np.pi * np.sin(radii) * core * np.cosh(step * turns) * step


@lru_cache(maxsize=8)
def mirrored_spiral(core: float, reach: float, count: int) -> tuple[Floats, Floats]:
    """Return offsets (count, 2) like those of a `spiral`, and their solid angles.

    Offsets 2 k and 2 k + 1 are opposite each other.
    """
    step, turns = np.arcsinh(reach / core) / (count // 2), np.arange(count) // 2 + 0.5
    radii, angles = (
        core * np.sinh(step * turns),
        _GOLDEN_ANGLE / 2 * turns + np.pi * np.arange(count),
    )
    offsets = radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    return offsets, np.pi * np.sin(radii) * core * np.cosh(step * turns) * step


def distinct_boresights(response: Response, spacing: float) -> Floats:
    """Return one boresight of each clump, `spacing` across, of those that see the sky."""
    boresights = response.axes[response.weight > 0, 2]
    cells = np.round(boresights / spacing) @ (2 / spacing + 3) ** np.arange(3)
    return boresights[np.unique(cells, return_index=True)[1]]


def search_lattice(response: Response, step: float) -> Floats:
    """Return directions at most `step` apart, shape (patches * TILE, TILE, 3); NaN if unseen.

    They lie on a cube blown up on to the sphere, with one face towards the first boresight. Faces
    are halved again and again, keeping the cells near a boresight, down to patches of TILE x TILE.
    """
    radius = field_radius(response)
    boresights = distinct_boresights(response, radius / 30)
    tree, reach = KDTree(boresights), radius * 1.03
    faces = _faces(boresights[len(boresights) // 2])
    size = TILE * step * 2 ** np.ceil(np.log2(max(np.pi / 2 / (TILE * step), 1)))
    face, centers = np.arange(6), np.zeros((6, 2))
    while size > 1.5 * TILE * step:
        size /= 2
        face = np.repeat(face, 4)
        centers = (centers[:, None] + (_CORNERS - 0.5) * size).reshape(-1, 2)
        on_face = (np.abs(centers) - size / 2 < np.pi / 4).all(axis=1)
        inside = np.clip(centers, -np.pi / 4, np.pi / 4)
        near = tree.query(_on_sphere(faces[face], inside))[0] < reach + 1.5 * size
        face, centers = face[on_face & near], centers[on_face & near]
        _refuse_if_too_large(len(face) * TILE**2, step)

    offsets = (np.indices((TILE, TILE)).transpose(1, 2, 0) - (TILE - 1) / 2) * step
    angles = centers[:, None, None] + offsets
    directions = _on_sphere(faces[face, None, None], angles)
    unseen = np.isinf(tree.query(directions, distance_upper_bound=reach)[0])
    unseen |= (np.abs(angles) > np.pi / 4 + step / 2).any(axis=-1)
    directions[unseen] = np.nan
    return directions[~unseen.all(axis=(1, 2))].reshape(-1, TILE, 3)


def _faces(front: Floats) -> Floats:
    """Return the two tangents and the normal of each face, shape (6, 3, 3)."""
    axes = np.array([*tangent_axes(front), front])
    return np.array([sign * np.roll(axes, turn, axis=0) for turn in range(3) for sign in (1, -1)])


def _on_sphere(faces: Floats, angles: Floats) -> Floats:
    """Return the directions at some `angles` from the middle of each of the `faces`."""
    across = np.tan(angles)[..., None] * faces[..., :2, :]
    return normalized(across.sum(axis=-2) + faces[..., 2, :])


def _refuse_if_too_large(count: int, step: float) -> None:
    """Raise an `InputError` if a lattice would have too many places for the memory."""
    if count > _MOST_DIRECTIONS:
        raise InputError(
            f"searching all that the detectors saw, every {np.degrees(step):.2g} deg, would need "
            f"over {count * _BYTES_PER_DIRECTION / 1e9:.0f} GB, and the limit is "
            f"{_MOST_DIRECTIONS:,} places; image the observation in parts, or check the "
            "instrument's fwhm"
        )
