"""The stretches of time in which events are sought."""

from types import SimpleNamespace

import numpy as np

from reconstruction.detection.flicker import Rise
from reconstruction.detection.windows import brightest_window
from reconstruction.model.curves import Series


def test_the_window_of_a_burst_takes_in_a_tail_that_is_below_the_mean():
    slots = np.arange(60)
    flux = np.where(slots >= 20, 300 * np.exp((20 - slots) / 5), 0)
    series = Series(SimpleNamespace(times=slots + 0.0, step=1.0), slots, flux, np.ones(60))
    window = brightest_window(series)
    assert window.start == 20
    assert flux[window.stop] < 3  # the noise is 1
    assert not Rise(series, window).is_persistent
