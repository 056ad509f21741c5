"""What a component must gain to stay in a model, and so which of two models is the better."""

from dataclasses import dataclass

import numpy as np

from reconstruction.imaging.likelihood.fit import Fit
from reconstruction.imaging.likelihood.model import Components
from reconstruction.imaging.likelihood.ratios import companions, leading
from reconstruction.imaging.nuisance.response_errors import fitted_error
from telescope_sim.arrays import Floats, Index

#: The least fall of the total cost that counts as an improvement.
PROGRESS = 1.0
# What a ghost may still gain after the response is corrected: as a companion, a share of the
# correction's chi2; anywhere, a share of the correction's prior variance in its rows.
_COMPANION_SHARE, _ROW_SHARE = 0.04, 0.3
# A correction larger than this stands in for something else, such as a source or a glitch.
_ABSURD_ERROR = 0.3
# A cloud that no row transmits this much of is known only by its tail, and gets no place.
_LEAST_TRANSMISSION, _UNSEEN_COST = 1e-3, 1e12


@dataclass(frozen=True)
class Prices:
    """The fall in deviance that a component must bring. A point must bring the `threshold`."""

    threshold: float
    beam: float

    def of(self, sky: Components) -> Floats:
        """Return the cost of each component. A cloud that might be two points costs as much."""
        compact = np.exp(-((sky.width / (0.7 * self.beam)) ** 2))
        return self.threshold * np.where(sky.is_point, 1.0, 1.2 + 0.8 * compact)

    def within(self, fit: Fit) -> Floats:
        """Return the cost of each component of a fit, which is higher where ghosts are likely."""
        costs = self.of(fit.components)
        for i in np.flatnonzero(~fit.components.is_point):
            costs[i] += _UNSEEN_COST * _is_mostly_unseen(fit, i)
        return costs + _ghost_margins(fit) if "response" in fit.model.design.terms else costs

    def total(self, fit: Fit) -> float:
        """Return the quantity that the search makes least."""
        if fitted_error(fit) > _ABSURD_ERROR:
            return np.inf
        return fit.objective + float(self.within(fit).sum())

    def evidence(self, fit: Fit) -> float:
        """Return `total` with the full Occam factors, to compare points with a texture.

        The brighter a point, the more finely its three parameters are tuned to the data.
        """
        tuning = np.log(np.maximum(fit.brightness / self.threshold, 1))
        return self.total(fit) + 3 * float(tuning.sum())


def _is_mostly_unseen(fit: Fit, i: Index) -> bool:
    rows, counts = fit.footprint(i)
    on_axis = fit.data.weight[rows] * fit.components.flux[i, fit.data.group[rows]]
    return not (np.abs(counts) > _LEAST_TRANSMISSION * np.abs(on_axis)).any()


def _ghost_margins(fit: Fit) -> Floats:
    """Return what each component might gain from the imperfection of a response correction."""
    if not fit.brightest > 0:
        return np.zeros(len(fit.components))
    correction = fit.weights @ fit.model.counts_of("response") ** 2
    margins = (
        _COMPANION_SHARE * correction * (companions(fit) @ fit.brightness) / fit.brightness.sum()
    )
    doubt = fit.weights * fit.model.design.terms["response"].prior_variance
    for i in np.flatnonzero(~leading(fit)):
        rows, counts = fit.footprint(i)
        if (signal := fit.weights[rows] * counts**2).any():
            margins[i] += _ROW_SHARE * np.average(doubt[rows], weights=signal)
    return margins
