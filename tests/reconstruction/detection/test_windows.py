"""The stretches of time in which events are sought."""

from types import SimpleNamespace

import numpy as np
import pytest

from reconstruction.detection.flicker import Rise
from reconstruction.detection.windows import brightest_window
from reconstruction.model.curves import Series
from reconstruction.model.events import Window
from reconstruction.model.segments import strongest_box, strongest_of_many


def test_the_window_of_a_burst_takes_in_a_tail_that_is_below_the_mean():
    slots = np.arange(60)
    flux = np.where(slots >= 20, 300 * np.exp((20 - slots) / 5), 0)
    series = Series(SimpleNamespace(times=slots + 0.0, step=1.0), slots, flux, np.ones(60))
    window = brightest_window(series)
    assert window.start == 20
    assert flux[window.stop] < 3  # the noise is 1
    assert not Rise(series, window).is_persistent


@pytest.mark.parametrize("apart", [False, True])
def test_the_strongest_box_of_many_series_is_that_of_a_plain_search(apart):
    rng = np.random.default_rng(0)
    weights = rng.uniform(1, 2, (12, 5))
    sums = rng.normal(size=weights.shape) * weights

    def ratio(start, stop, k):
        total, weight = sums[start:stop, k].sum(), weights[start:stop, k].sum()
        share = apart * weight / weights[:, k].sum()
        return max(total - share * sums[:, k].sum(), 0) ** 2 / (weight * (1 - share) + 1e-9)

    boxes = [(a, b, k) for b in range(13) for a in range(b) for k in range(5)]
    best = max(boxes, key=lambda box: ratio(*box))
    totals = np.pad([sums, weights], ((0, 0), (1, 0), (0, 0)))
    expected = pytest.approx((ratio(*best), *best[:2]))
    assert strongest_of_many(totals, 16, apart, 0.0) == expected
    assert strongest_box(sums[:, best[2]], weights[:, best[2]], 16, apart) == expected


def rise_of(flux, window, times=None):
    slots = np.arange(len(flux))
    layout = SimpleNamespace(times=slots + 0.0 if times is None else times, step=1.0)
    return Rise(Series(layout, slots, flux, np.full(len(flux), 100.0)), Window(*window))


def test_a_jump_of_a_source_that_is_else_steady_is_no_flicker():
    flux = np.repeat([1.0, 1.0, 1.8, 1.0], 20)
    assert not rise_of(flux, (40, 60)).is_flicker
    # Between scans that are days apart, slow flicker changes a flux just so.
    days = np.arange(80) + np.repeat([0, 1e5, 2e5, 3e5], 20)
    assert rise_of(flux, (40, 60), days).is_flicker


def test_flicker_is_judged_by_the_peak_of_a_rise_and_not_by_its_tail():
    slots = np.arange(90)
    wavy = 1 + 0.25 * np.sin(slots / 4)
    burst = np.where((slots >= 30) & (slots < 60), 12 * np.exp((30 - slots) / 2), 0)
    assert not rise_of(wavy + burst, (30, 60)).is_flicker
    assert rise_of(wavy + (burst > 0) * burst.sum() / 30, (30, 60)).is_flicker
