"""The overview of an instrument: field of view, cuts through it, area, a line and background."""

import numpy as np
from astropy.table import QTable
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from telescope_sim.arrays import Floats
from telescope_sim.drawing.axes import plain_legend
from telescope_sim.instrument.budget_plot import plot_budget
from telescope_sim.instrument.detector import area_between, photopeak_area, whole_area
from telescope_sim.instrument.field_plot import half_width
from telescope_sim.instrument.instrument import Instrument, channel_name
from telescope_sim.sources.spectra import centers

_SAMPLES = 1601
_MOST_BANDS = 6  # More curves than this would hide the total.
# The line lies at this share of the bands' range, to leave room for its escape peaks and its tail.
_LINE_PLACE, _LINE_CHANNELS = 0.75, 300
_FAINTEST = 1e-4  # of the line's peak


def instrument_figure(instrument: Instrument, budget: QTable) -> Figure:
    """The field of view and cuts through it; with bands, the response and the `budget_table`."""
    panels = [
        Instrument.plot,
        plot_cuts,
        *([plot_effective_area, plot_line] * bool(instrument.bands)),
    ]
    has_budget = bool(budget["TOTAL"].value.any())
    down = len(panels) // 2 + has_budget
    figure = Figure(figsize=(10.4, 4.4 * down), layout="constrained")
    cells = figure.add_gridspec(down, 2)
    for place, panel in enumerate(panels):
        panel(instrument, figure.add_subplot(cells[place]))
    if has_budget:
        plot_budget(budget, figure.add_subplot(cells[-1, :]))
    figure.suptitle(instrument.description or instrument.name, parse_math=False)
    return figure


def plot_cuts(instrument: Instrument, ax: Axes) -> Axes:
    """Draw the transmission along the own axes of each kind of collimator."""
    reach = half_width(instrument.channels)
    angles = np.linspace(-reach, reach, _SAMPLES)
    kinds: dict[bytes, tuple[Floats, list[str]]] = {}
    for place, channel in enumerate(instrument.channels):
        if aperture := channel.aperture:
            cuts = np.array([aperture.transmission(angles, 0), aperture.transmission(0, angles)])
            kinds.setdefault(cuts.tobytes(), (cuts, []))[1].append(channel_name(instrument, place))
    handles, labels = [], []
    for (along_u, along_v), names in kinds.values():
        handles += ax.plot(np.degrees(angles), along_u, linewidth=1.2)
        ax.plot(np.degrees(angles), along_v, "--", color=handles[-1].get_color())
        labels.append(names[0] + (f" and {len(names) - 1} more" if names[1:] else ""))
    plain_legend(ax, handles, labels)
    ax.set(xlabel="Angle off the axis (deg)", ylabel="Transmission", ylim=(0, None))
    ax.set_title("Along u (solid) and v (dashed)")
    return ax


def plot_effective_area(instrument: Instrument, ax: Axes) -> Axes:
    """Draw the area of all detectors against the photon's true energy: total, peak and by band."""
    ends = np.array([band.edges for band in instrument.bands])
    energy = centers(np.geomspace(ends.min(), ends.max(), _SAMPLES))
    total = sum(whole_area(each, energy) for each in instrument.detectors)
    curves = {"total": total}
    handles = ax.plot(energy, total, color="black")
    if not any(detector.spectral_response for detector in instrument.detectors):
        curves["photopeak"] = sum(photopeak_area(each, energy) for each in instrument.detectors)
        handles += ax.plot(energy, curves["photopeak"], "--", color="black")
    labels = list(curves)
    for band in instrument.bands if len(instrument.bands) <= _MOST_BANDS else ():
        own = [each.area_by_energy for each in instrument.channels if each.band is band]
        areas = [np.interp(energy, centers(edges), area, left=0, right=0) for edges, area in own]
        handles += ax.plot(energy, sum(areas, start=0 * energy), linewidth=1)
        labels.append(f"recorded in {band.name}")
    plain_legend(ax, handles, labels)
    ax.set(xlabel="Photon energy (keV)", ylabel="Effective area (cm²)", ylim=(0, None))
    ax.set_title("On the axis")
    return ax


def plot_line(instrument: Instrument, ax: Axes) -> Axes:
    """Draw what all detectors record of a narrow line near the top of the bands."""
    ends = np.array([band.edges for band in instrument.bands])
    line = np.array([float(f"{ends.min() + _LINE_PLACE * np.ptp(ends):.3g}")])
    edges = np.linspace(ends.min(), ends.max(), _LINE_CHANNELS + 1)
    area = np.zeros(_LINE_CHANNELS)
    for detector in instrument.detectors:
        own = np.ravel(
            [e.band.edges for e in instrument.channels if e.detector is detector and e.band]
        )
        # A response that was saved with its instrument tells only the counts in each band.
        is_coarse = detector.spectral_response and detector.spectral_response.grouped
        known = np.unique(own if is_coarse else edges.clip(own.min(), own.max()))
        below = np.append(0, np.cumsum(area_between(detector, known, line)))
        area += np.diff(np.interp(edges, known, below))
    ax.stairs(area / np.diff(edges), edges, color="black")
    if area.any():
        peak = (area / np.diff(edges)).max()
        ax.set(yscale="log", ylim=(_FAINTEST * peak, 2 * peak))
    ax.set(xlabel="Recorded energy (keV)", ylabel="Area (cm²/keV)")
    ax.set_title(f"A line at {line[0]:g} keV")
    return ax
