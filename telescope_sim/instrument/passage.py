"""The share of the rays toward a module's window that reach it without a collision.

It has a sharp part, which is found at each direction that is asked for, and a smooth part, which
is found at a few. Rays have the slopes `x` and `y`, and results have the shape (y, x). `loss` is
the attenuation of the slats, 1/cm, and `shield` the optical depth of the shield, face on.
"""

from functools import lru_cache

import numpy as np

from telescope_sim.arrays import Floats
from telescope_sim.instrument.sky_mesh import SkyMesh
from telescope_sim.instrument.tubes import TUBE_SHAPES
from telescope_sim.transport.honeycomb import paths_to_window
from telescope_sim.transport.module import CROSSED, Module
from telescope_sim.transport.uncollided import Dimensions, through_top, through_walls

# The `SkyMesh` of the smooth part has so many steps inside the edge of the field, this step beyond
# it, and for tubes an azimuth every 1.5 deg. Interpolation is then right to about 2%.
_INSIDE, _STEP, _AZIMUTHS = 8, 0.2, 61


def sharp_share(module: Module, x: Floats, y: Floats, loss: float) -> Floats:
    """Return the rays through the top of crossed slats, or those that touch no wall of a tube."""
    if module.shape == CROSSED:
        return through_top(_dimensions(module), module.sides, x, y, loss)
    shifts = np.meshgrid(x / module.widths[0], y / module.widths[1])
    overlap = TUBE_SHAPES[module.shape].overlap(*shifts)
    return (
        module.open_fraction
        * overlap
        * module.between_sides(x, y[:, np.newaxis], module.slats.thickness)
    )


def smooth_mesh(module: Module) -> SkyMesh:
    """Return the directions at which `smooth_share` is found."""
    return SkyMesh.of(module, _INSIDE, _STEP, _AZIMUTHS)


def smooth_share(module: Module, loss: float, shield: float) -> Floats:
    """Return all other rays: those through the module's sides, and through the walls of tubes."""
    if module.shape == CROSSED:
        mesh = smooth_mesh(module)
        x, y = mesh.first * module.widths[0], mesh.second * module.widths[1]
        return through_walls(_dimensions(module), module.sides, x, y, loss, shield)
    in_walls, in_shield, shares = _paths(module)
    depth = float(loss) * in_walls + float(shield / (module.shield.thickness or 1)) * in_shield
    return np.vecdot(np.exp(-depth), shares).astype(float)


@lru_cache(maxsize=2)  # Each group of energies in each band needs the same. It takes 25 MB.
def _paths(module: Module) -> Floats:
    slopes = smooth_mesh(module).slopes
    top = module.between_sides(slopes[0], slopes[1], module.slats.thickness)
    paths = paths_to_window(module.geometry, slopes.reshape(2, -1), top.ravel())
    return paths.reshape(3, *slopes.shape[1:], -1)


def _dimensions(module: Module) -> Dimensions:
    return module.slats.thickness, *module.pitch, module.slat
