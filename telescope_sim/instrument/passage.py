"""The share of the rays toward a module's window that reach it without a collision.

It has a sharp part, which is found at each direction that is asked for, and a smooth part, which
is found at a few. Rays have the slopes `x` and `y`, and results have the shape (y, x). `loss` is
the attenuation of the slats, 1/cm, and `shield` the optical depth of the shield, face on.
"""

from functools import lru_cache

import numpy as np

from telescope_sim.arrays import Floats
from telescope_sim.instrument.tubes import TUBES
from telescope_sim.transport.honeycomb import paths_to_window
from telescope_sim.transport.module import CROSSED, Module
from telescope_sim.transport.scatter import sky_nodes
from telescope_sim.transport.uncollided import Dimensions, through_top, through_walls

# Nodes along each axis. A honeycomb's smooth part has the edge of its open cells, so needs more.
_NODES_FOR_SLATS, _NODES_FOR_TUBES = 28, 48
_TUBES = {each.shape: each for each in TUBES.values()}


def sharp_share(module: Module, x: Floats, y: Floats, loss: float) -> Floats:
    """Return the rays through the top of crossed slats, or those that touch no wall of a tube."""
    if module.shape == CROSSED:
        return through_top(_dimensions(module), module.sides, x, y, loss)
    shifts = np.meshgrid(x / module.widths[0], y / module.widths[1])
    return module.open_fraction * _TUBES[module.shape].overlap(*shifts)


def smooth_nodes(module: Module) -> Floats:
    """Return the slopes at which `smooth_share` is found."""
    count = _NODES_FOR_SLATS if module.shape == CROSSED else _NODES_FOR_TUBES
    return sky_nodes(module.widths, count)


def smooth_share(module: Module, loss: float, shield: float) -> Floats:
    """Return all other rays: those through the module's sides, and through the walls of tubes."""
    if module.shape == CROSSED:
        x, y = smooth_nodes(module)
        return through_walls(_dimensions(module), module.sides, x, y, loss, shield)
    in_walls, in_shield = _paths(module)
    depth = float(loss) * in_walls + float(shield / (module.shield.thickness or 1)) * in_shield
    return np.exp(-depth).mean(axis=2, dtype=float)


@lru_cache(maxsize=2)  # Each group of energies in each band needs the same. It takes 11 MB.
def _paths(module: Module) -> Floats:
    return paths_to_window(module.geometry, *smooth_nodes(module)).astype(np.float32)


def _dimensions(module: Module) -> Dimensions:
    return module.slats.thickness, *module.pitch, module.slat
