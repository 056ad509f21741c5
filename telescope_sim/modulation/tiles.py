"""Directions gathered into small compact tiles, so that whole tiles out of view are skipped."""

from typing import NamedTuple

import numpy as np

from telescope_sim.arrays import Floats, Integers

_SIDE = 4
#: Directions in a tile, and tiles in a patch.
TILE = _SIDE * _SIDE


class Tiles(NamedTuple):
    """Tiles of neighbouring directions. Each run of `TILE` tiles is a patch."""

    pixels: Integers  #: (tiles, TILE), index of each direction; -1 fills a tile at an edge
    vectors: Floats  #: (tiles, TILE, 3)
    cones: Floats  #: (tiles, 4), centre and chord radius
    patch_cones: Floats  #: (patches, 4)
    size: int  #: the number of directions


def tile_grid(directions: Floats) -> Tiles:
    """Tile the directions of an image, shape (ny, nx, 3). Pixels off the sky are NaN."""
    ny, nx, _ = directions.shape
    index = np.where(np.isnan(directions[..., 0]), -1, np.arange(ny * nx).reshape(ny, nx))
    index = np.pad(index, ((0, -ny % TILE), (0, -nx % TILE)), constant_values=-1)
    nested = index.reshape(-1, _SIDE, _SIDE, index.shape[1] // TILE, _SIDE, _SIDE)
    return _tiles(directions.reshape(-1, 3), nested.transpose(0, 3, 1, 4, 2, 5).ravel())


def tile_points(directions: Floats) -> Tiles:
    """Tile any directions, shape (n, 3)."""
    order = np.arange(len(directions))
    if len(directions) > TILE * TILE:
        from scipy.spatial import KDTree

        order = KDTree(directions, leafsize=TILE, balanced_tree=False).indices
    return _tiles(directions, np.pad(order, (0, -len(order) % (TILE * TILE)), constant_values=-1))


def _tiles(directions: Floats, order: Integers) -> Tiles:
    patches = order.astype(np.int64).reshape(-1, TILE * TILE)
    patches = patches[patches.max(axis=1, initial=-1) >= 0]
    pixels = patches.reshape(-1, TILE)
    # A filler repeats a neighbour, so that it does not widen a cone.
    filled = np.where(pixels < 0, pixels.max(axis=1, keepdims=True), pixels).reshape(patches.shape)
    vectors = directions[np.where(filled < 0, patches.max(axis=1, keepdims=True), filled)]
    in_tiles = vectors.reshape(-1, TILE, 3)
    return Tiles(
        pixels, in_tiles, _bounding_cones(in_tiles), _bounding_cones(vectors), len(directions)
    )


def _bounding_cones(groups: Floats) -> Floats:
    centers = groups.mean(axis=1)
    offsets = groups - centers[:, None]
    return np.column_stack([centers, np.sqrt(np.vecdot(offsets, offsets).max(axis=1))])
