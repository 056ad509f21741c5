"""The move that doubts a measurement of the background which the counts contradict."""

import math
from collections.abc import Iterator
from dataclasses import replace

from reconstruction import constants
from reconstruction.detection.state import Proposal, State
from reconstruction.model.measured import MeasuredLevels


def doubt_levels(state: State) -> Iterator[Proposal]:
    """Widen the error of the measured levels to the rms by which they miss.

    A stare has only that miss to show a source by. So the error is not fitted as other sizes are,
    and is left alone while one further point could remove most of the miss.
    """
    model = state.fit.model
    (levels, *others), misses = model.parts, state.fit.prediction.deviations[0]
    if not isinstance(levels, MeasuredLevels):
        return
    size = math.sqrt(misses @ misses / len(misses))
    excess = max(size / levels.size, 1) ** 2
    gain = len(misses) * (excess - 1 - math.log(excess))
    if gain > max(constants.PART_PRICE, 2 * state.peaks.ratios.max(initial=0)):
        model = replace(model, parts=(replace(levels, size=size, sizes=(size, size)), *others))
        yield Proposal(model, "doubt the measured background", gain / state.fit.dispersion)
