"""The score of a model: minus twice the logarithm of its posterior probability.

    score = deviance + sum over the parts of (price + Occam term) + sum over the points of price

`Fit.cost` has the first two terms, in which the values of a part are integrated over its Gaussian
prior. `SourcePrior` has the last. The score depends on the model and the counts alone, and not on
the moves that led to the model.
"""

from typing import NamedTuple

import numpy as np

from reconstruction.model.diffuse import Diffuse
from reconstruction.model.fit import Fit
from reconstruction.model.layout import Layout
from reconstruction.model.points import PointCounts, Points
from telescope_sim.arrays import Booleans, Floats, Integers


class SourcePrior(NamedTuple):
    """Point sources are strewn at random, and the number above a flux S falls as 1 / S.

    The price of a point is minus twice the log of the number of sources that this prior expects
    within the point's errors of flux and position (Laplace's method). The density of sources is
    not known. It is chosen so that the faintest detectable point costs the `threshold`, and a list
    then holds a peak of the noise with the stated false-alarm probability. Other points cost

        threshold + 2 ln(B / B0) + 2 ln(E0 / E) + 2 ln(D / B0),

    where no logarithm counts below zero. B is the point's squared signal-to-noise ratio and E its
    exposure, so the first two logarithms say that a higher flux is rarer. D is what is left of B
    when the brighter points are fitted too, so the last says that its position is more precise. A
    point at one of N known positions costs ``2 ln(N B / B0)``, for the choice among those and for
    its flux, but at least a threshold of its own. A patch of diffuse emission has the threshold in
    its own price, and pays the terms in B and D here as a lone point would.

    Each source that is found says that there are more. If the threshold stands for m
    sources in the field, then after k of them the next is commoner by 1 + k / m, and its price is
    lower by twice the log of that (a gamma prior on their density). A crowd would else be dearer
    than a patch that imitates it. And a telescope is pointed at its target because that shines, so
    a target does not pay the threshold of known positions. Even so, each point of a model must earn
    its whole price, or it is dropped.

    With several bands the threshold is that for a free flux in each, and so includes a
    `spectrum_price`. But half of all sources are taken to have the assumed spectrum. A point is
    refunded that price, less the misfit of this spectrum.
    """

    threshold: float = 0.0  #: the likelihood ratio of the faintest detectable point
    faintest: float = np.inf  #: B0, the squared signal-to-noise ratio of that point
    least_exposure: float = 0.0  #: E0, in counts per unit flux: that at the edge of the field
    hint: float = 0.0  #: the ratio that the highest peak of the noise passes in one field of two
    known_threshold: float = 0.0  #: the threshold at a known position
    known: int = 1  #: N
    spectrum_price: float = 0.0  #: by how much the threshold is lower for the assumed spectrum
    known_spectrum_price: float = 0.0  #: the same at a known position
    usual_count: float = np.inf  #: m, the detectable sources of a field, before any is found

    def part_way(self, share: float) -> float:
        """Return the likelihood ratio at a `share` of the way from noise to the threshold."""
        noise = 1 + self.spectrum_price
        return noise + share * (self.threshold - noise)

    def at_known_position(self, ratio: float) -> float:
        """Return the ratio that is as near the known threshold as one is to the usual."""
        usual, known = self.spectrum_price, self.known_spectrum_price
        return known + (ratio - usual) / (self.threshold - usual) * (self.known_threshold - known)

    def score(self, fit: Fit) -> float:
        """Return the score of a fitted model. Lower is better."""
        score = fit.cost + ((self.prices(fit) - self.refunds(fit)).sum() if len(fit.points) else 0)
        score -= self.discount(fit.points, fit.data.layout)
        for patch in fit.model.parts_of(Diffuse):
            score += 4 * float(self._log_excess(fit.weights @ fit.counts_of(patch) ** 2))
        return float(score)

    def crowding(self, points: Points) -> float:
        """Return what the free ones of some points save by being many: ``2 sum ln(1 + k / m)``."""
        before = np.arange(np.count_nonzero(~points.held))
        return 2 * float(np.log1p(before / self.usual_count).sum())

    def target_discounts(self, points: Points, layout: Layout) -> Floats:
        """Return what each point saves by being held at a target of a pointed observation."""
        is_target = points.held & layout.are_targets(points.directions)
        return is_target * (self.known_threshold - self.known_spectrum_price)

    def discount(self, points: Points, layout: Layout) -> float:
        """Return what the score takes off the prices of some points, as a crowd and as targets."""
        return self.crowding(points) + float(self.target_discounts(points, layout).sum())

    def discount_gained(self, fit: Fit, old: Integers, new: Points) -> float:
        """Return the rise of the `discount` if `new` points take the place of some `old` ones."""
        points, layout = fit.points, fit.data.layout
        after = points[np.delete(np.arange(len(points)), old)] + new
        return self.discount(after, layout) - self.discount(points, layout)

    def _log_excess(self, snr_squared: Floats) -> Floats:
        """Return ``ln(B / B0)`` of a squared signal-to-noise ratio B, but at least zero."""
        return np.log(np.maximum(snr_squared / self.faintest, 1))

    def thresholds(self, held: Booleans) -> Floats:
        """Return the threshold of some points, of which those that are `held` are known."""
        return np.where(held, self.known_threshold, self.threshold)

    def spectrum_prices(self, held: Booleans) -> Floats:
        """Return the `spectrum_price` of some points, of which those that are `held` are known."""
        return np.where(held, self.known_spectrum_price, self.spectrum_price)

    def refunds(self, fit: Fit) -> Floats:
        """Return what each point saves of its price by being near the assumed spectrum."""
        return (self.spectrum_prices(fit.points.held) - fit.spectral_misfits).clip(0)

    def prices(self, fit: Fit) -> Floats:
        """Return the price of each point, whatever its spectrum."""
        precision = self._log_excess(fit.distinct_snr_squared) * ~fit.points.held
        own = self._flux_prices(fit.snr_squared, fit.points.held)
        return own + 2 * precision + self.edge_prices(fit.prediction.points)

    def lone_prices(self, snr_squared: Floats, held: Booleans) -> Floats:
        """Return the prices that points would have alone, and well within the field."""
        return self._flux_prices(snr_squared, held) + 2 * self._log_excess(snr_squared) * ~held

    def _flux_prices(self, snr_squared: Floats, held: Booleans) -> Floats:
        """Return the terms of each price that depend on the point's brightness alone."""
        rarity = 2 * self._log_excess(snr_squared)
        if_known = np.maximum(rarity + 2 * np.log(self.known), self.known_threshold)
        return np.where(held, if_known, self.threshold + rarity)

    def edge_prices(self, seen: PointCounts) -> Floats:
        """Return ``2 ln(E0 / E)`` of each free point: its price for lying beyond the edge."""
        beyond = self.least_exposure / np.maximum(seen.exposures, np.finfo(float).eps)
        return 2 * np.log(np.maximum(beyond, 1)) * ~seen.points.held
