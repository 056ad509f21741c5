"""Whether a rise of a source is more than its usual flicker."""

import numpy as np
from scipy import special

from reconstruction.constants import (
    BOX_STEPS,
    CHANCE_SIGMA,
    FLICKER_CHANCE,
    SUDDEN_FLICKER,
    USUAL_FLICKER,
)
from reconstruction.model.curves import Series
from reconstruction.model.events import Window
from reconstruction.model.segments import strongest_box
from reconstruction.numerics.sparse import sums_by

# From what no count shows to what the prior rules out.
_RMS = np.geomspace(1e-3, 6 * USUAL_FLICKER, 40)


class Rise:
    """The flux of a light curve `during` a window, against its `usual` flux at other times."""

    def __init__(self, series: Series, window: Window) -> None:
        inside, tiny = window.holds(series.slots), np.finfo(float).tiny
        self._within, self._elsewhere = series.at(inside), series.at(~inside)
        side = inside.astype(int)
        weights = sums_by(side, series.weights, 2) + tiny
        self.usual, self.during = sums_by(side, series.weights * series.values, 2) / weights
        self._outside = weights[0]
        #: The chi2 of the rise against a steady flux; 0 for a fall.
        self.ratio = float(max(self.during - self.usual, 0) ** 2 / (1 / weights).sum())

    @property
    def is_persistent(self) -> bool:
        """Whether a source shows outside the window too."""
        return bool(self.usual * np.sqrt(self._outside) > CHANCE_SIGMA)

    @property
    def is_flicker(self) -> bool:
        """Whether a source that varies as this one does at other times would rise so by chance.

        Flicker is lognormal (Uttley, McHardy & Vaughan 2005). Its rms is judged from stretches
        that were seen as well as the peak of the rise, and averaged over what these allow. Flicker
        seldom makes one jump in a source that is steady at all other times.
        """
        if not (self.is_persistent and self.ratio > CHANCE_SIGMA**2):
            return self.is_persistent
        rest, (height, weight) = self._elsewhere, self._peak()
        count = max(round(self._outside / weight), 1)
        before = np.cumsum(rest.weights) - rest.weights
        stretch = np.unique(before * count // self._outside, return_inverse=True)[1]
        weights = sums_by(stretch, rest.weights)
        change = sums_by(stretch, rest.weights * rest.values) / weights / self.usual - 1
        variances = _RMS[:, None] ** 2 + 1 / (weights * self.usual**2)
        # Other bursts of the source are no flicker either, so an outlier counts only so much.
        misfits = np.minimum(change**2 / variances, CHANCE_SIGMA**2) + np.log(variances)
        misfit = misfits.sum(axis=1) + np.log((1 / variances).sum(axis=1))  # for their mean
        posterior = special.softmax(np.log(_RMS) - (misfit + (_RMS / USUAL_FLICKER) ** 2) / 2)
        of_flicker = _RMS**2 * (1 + 1 / len(weights)) / np.log1p(height / self.usual) ** 2
        of_counting = (1 / weight + 1 / self._outside) / height**2
        chance = posterior @ special.ndtr(-((of_counting + of_flicker) ** -0.5))
        if self._is_sudden and not rest.centered().has_structure():
            chance *= SUDDEN_FLICKER
        return bool((1 + count) * chance > FLICKER_CHANCE)

    @property
    def _is_sudden(self) -> bool:
        """Whether the source was seen at its usual flux within the rise's own duration of it."""
        layout, rest = self._within.layout, self._elsewhere
        start, end = layout.times[self._within.slots[[0, -1]]]
        apart = np.abs(layout.times[rest.slots] - (start + end) / 2)
        weight = rest.weights[apart < 3 / 2 * (end - start + layout.step)].sum()
        return bool((self.during - self.usual) ** 2 * weight > CHANCE_SIGMA**2)

    def _peak(self) -> tuple[float, float]:
        """Return the height above the usual flux, and the weight, of the strongest stretch."""
        values, weights = self._within.values, self._within.weights
        above = weights * (values - self.usual)
        _, start, stop = strongest_box(above, weights, BOX_STEPS[1], False)
        weight = weights[start:stop].sum()
        return above[start:stop].sum() / weight, weight
