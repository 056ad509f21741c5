"""Pictures of a result in time: the fitted background, and what the fit leaves."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from telescope_sim.arrays import Booleans, Floats

if TYPE_CHECKING:
    from reconstruction.products.result import Result

_MOST_POINTS = 800
_MOST_SERIES = 4
_COLORS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7")


class RateHistory(NamedTuple):
    """Rows gathered in time. Times are hours from the start, and rates counts/cm2/s."""

    time: Floats
    duration: Floats
    measured: Floats
    fitted: Floats
    residual: Floats


def background_figure(result: "Result") -> Figure:
    """Return the counts less the fitted sky with the fitted background, above the residuals."""
    figure = Figure(figsize=(9, 5))
    margins = {"left": 0.1, "right": 0.98, "bottom": 0.1, "top": 0.9, "hspace": 0.07}
    upper, lower = figure.subplots(2, sharex=True, height_ratios=[3, 2], gridspec_kw=margins)
    all_series = _series_by_detector(result)
    for series, color in zip(all_series.values(), _COLORS, strict=False):
        _draw_rates(upper, series, color, color)
        lower.plot(series.time, series.residual, ".", color=color, markersize=3)
    fit = result.summary["fit"]
    title = f"Counts less the fitted sky (dots), and the fitted background:\n{fit['background']}"
    upper.set_title(title, y=1, size=10)
    upper.margins(y=0.15)
    upper.set_ylabel("Rate (counts cm⁻² s⁻¹)")
    for text in upper.legend(upper.lines[1::2], all_series, loc="upper right", ncols=4).get_texts():
        text.set_parse_math(False)
    lower.axhline(0, color="0.3", linewidth=0.6)
    lower.set(xlabel=_time_label(result), ylabel="Residual (sigma)")
    quality = f"χ² per degree of freedom: {fit['reduced_chi_squared']:.2f}"
    lower.text(0.99, 0.96, quality, transform=lower.transAxes, ha="right", va="top", size=9)
    lower.margins(y=0.2)
    return figure


def draw_background(ax: Axes, result: "Result") -> None:
    """Draw the counts less the fitted sky, and the fitted background, over all detectors."""
    everything = np.ones(len(result.observation), dtype=bool)
    _draw_rates(ax, _series(result, everything), "0.5", _COLORS[0])
    ax.set(xlabel=_time_label(result), ylabel="Counts cm⁻² s⁻¹")
    ax.locator_params(axis="y", nbins=4, steps=[1, 2, 5, 10])
    ax.legend(ax.lines, ["Counts less the sky", "Background"], fontsize=8, loc="upper right")


def _series_by_detector(result: "Result") -> dict[str, RateHistory]:
    observation = result.observation
    used = np.unique(observation.detector_index)
    if len(used) > _MOST_SERIES:
        return {f"all {len(used)} detectors": _series(result, observation.detector_index >= 0)}
    detectors = observation.instrument.detectors
    return {detectors[n].name: _series(result, observation.detector_index == n) for n in used}


def _series(result: "Result", chosen: Booleans) -> RateHistory:
    """Sum the chosen rows over neighbouring times, until few enough points are left to draw."""
    observation, rows = result.observation, result.rows
    start, exposure = observation.time.value, observation.exposure.value
    middle = (start - start.min() + exposure / 2) / 3600
    times, rank = np.unique(middle[chosen], return_inverse=True)
    merged = int(np.ceil(len(times) / _MOST_POINTS))
    # A point ends when it is full, and also at a gap, in which its mean time would else fall.
    after_gap = np.diff(times, prepend=times[0]) > 3 * merged * np.median(exposure) / 3600
    point = np.cumsum((np.arange(len(times)) % merged == 0) | after_gap)[rank] - 1

    def total(values: Floats) -> Floats:
        return np.bincount(point, np.asarray(values)[chosen]).astype(float)

    count = total(np.ones(len(start)))
    collecting = total(observation.area * observation.live_time)
    collecting[collecting == 0] = np.nan
    return RateHistory(
        time=total(middle) / count,
        duration=merged * total(exposure) / count / 3600,
        measured=total(rows["COUNTS"] - rows["MODEL"] + rows["BACKGROUND"]) / collecting,
        fitted=total(rows["BACKGROUND"]) / collecting,
        residual=total(rows["RESIDUAL"]) / np.sqrt(count),
    )


def _draw_rates(ax: Axes, series: RateHistory, dots: str, line: str) -> None:
    ax.plot(series.time, series.measured, ".", color=dots, markersize=3, alpha=0.5)
    gaps = 1 + np.flatnonzero(np.diff(series.time) > 3 * series.duration[:-1])
    time, fitted = (np.insert(values, gaps, np.nan) for values in (series.time, series.fitted))
    ax.plot(time, fitted, color=line, linewidth=1.2)
    ax.ticklabel_format(useOffset=False)


def _time_label(result: "Result") -> str:
    start = result.observation.time.value.min()
    return f"Time since {start:.0f} s (h)" if abs(start) >= 1 else "Time (h)"
