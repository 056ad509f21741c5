"""The flux normalisation of section 3.3."""

import numpy as np

from telescope_sim.arrays import Floats

from .equations import WeightedSystem


def normalize_flux(
    equations: WeightedSystem, image: Floats, lower: Floats, upper: Floats
) -> Floats:
    """Scale `image` to predict the total of the data, as far as the bounds allow.

    What is scaled is the excess over the value nearest zero within the bounds, so that pixels
    resting on a diffuse background, or below zero, stay there. Rows without weight are ignored.
    """
    used = (equations.weights > 0).astype(float)
    sensitivity, total = equations.matrix.adjoint(used), used @ equations.data
    base = np.clip(0, lower, upper)
    excess = np.maximum(image - base, 0)
    # Each pass is exact unless more pixels meet a bound; those then stay out of the scaling.
    while (scalable := sensitivity @ excess) > 0:
        scaled = image + excess * max((total - sensitivity @ image) / scalable, -1)
        image = np.clip(scaled, lower, upper)
        if np.array_equal(image, scaled):
            break
        excess = np.where((image == scaled) & (excess != 0), image - base, 0)
    return image
