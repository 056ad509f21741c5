"""Finding a factor that changes in time on some part of the expected counts."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from reconstruction.imaging.likelihood.fit import Fit
from reconstruction.imaging.likelihood.layout import sums_by
from reconstruction.imaging.nuisance.curves import Curve, LightCurve, choose_curve
from telescope_sim.arrays import Floats


class Trend(NamedTuple):
    """A curve in time, spread over the rows."""

    curve: Curve
    columns: sparse.csr_array  #: counts in each row per unit of each coefficient
    values: Floats  #: the fitted factor in each row
    penalty: float  #: the curve's cost and prior
    is_strong: bool  #: whether its shape is known well


def find_trend(
    fit: Fit, departure: Floats, scale: Floats, temperature: float, *, common: bool
) -> Trend | None:
    """Return the best curve in time for ``departure / scale``, or None if that is constant."""
    layout = fit.data.layout
    weights = sums_by(layout.slot, fit.weights * scale**2)
    used = np.flatnonzero(weights)
    sums = sums_by(layout.slot, fit.weights * scale * departure)[used]
    if len(used) < 3:
        return None
    clock = layout.clock[used] - layout.clock[used[0]]
    values = sums / weights[used] - sums.sum() / weights.sum()
    light = LightCurve(clock / clock[-1], values, weights[used], temperature)
    if (curve := choose_curve(light, common=common)) is None:
        return None
    fitted, fall = curve.fit(light)
    prior = light.chi_squared - fall - light.minus(fitted).chi_squared
    place = np.searchsorted(used, layout.slot).clip(max=len(used) - 1)
    columns = (sparse.diags_array(scale) @ curve.basis[place]).tocsr()
    return Trend(
        curve, columns, fitted[place], prior + curve.cost, fall > 20 * len(curve.precision)
    )
