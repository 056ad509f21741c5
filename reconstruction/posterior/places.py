"""Other places where a point would give much the same counts, as a poor schedule leaves."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from reconstruction import constants
from reconstruction.detection.ghosts import Trade
from reconstruction.detection.significance import curve_fluxes, refit_among_neighbors
from reconstruction.model.fit import Fit
from reconstruction.model.points import Points
from telescope_sim.arrays import Floats
from telescope_sim.modulation.geometry import separation


class Places(NamedTuple):
    """A point as fitted at other places, and the log odds of each against the listed place."""

    points: Points
    log_odds: Floats

    @property
    def chances(self) -> Floats:
        """The probability of the listed place, and then of each other one."""
        return special.softmax(np.append(0, self.log_odds))


def known_places(fit: Fit, i: int, directions: Floats) -> Places:
    """Return a point that is held at a known position, as fitted at each of some others."""
    found, odds, least = fit.points[:0], [], -curve_fluxes(fit)[i]
    for each in directions:
        refit = refit_among_neighbors(
            fit, np.array([i]), Points.at(each, fit.points.flux[i], held=True)
        )
        found += refit.points[-1:]
        odds.append(refit.gain / 2 if found.total_flux[-1] > least else -np.inf)
    return Places(found, np.array(odds))


def other_places(fit: Fit, i: int, starts: Floats, trades: Sequence[Trade]) -> Places:
    """Return the other maxima of the likelihood of point `i` near some `starts`.

    In each of the `trades` that does without the point, it lies at the nearest of the new ones.
    """
    beam, here, found = fit.data.beam, fit.points[i : i + 1], fit.points[:0]
    odds, least = list[float](), -curve_fluxes(fit)[i]

    def add(new: Points, gain: float) -> None:
        nonlocal found
        if separation((here + found).directions, new.directions).min() > beam / 2:
            found += new
            odds.append(gain / 2)

    for _ in range(constants.MOST_PLACES):
        if not len(starts):
            break
        refit = refit_among_neighbors(fit, np.array([i]), Points.at(starts[0], here.flux))
        if refit.points.total_flux[-1] > least:
            add(refit.points[-1:], refit.gain)
        starts = starts[separation(starts, starts[0]) > beam]
    for old, new, gain in trades:
        if i in old and gain > 2 * np.log(1 / constants.DRAWS):
            add(new[[separation(new.directions, here.directions).argmin()]], gain)
    return Places(found, np.array(odds))
