"""Pictures of an instrument's field of view and effective area."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from telescope_sim.arrays import Floats
from telescope_sim.instrument.instrument import Instrument, channel_name
from telescope_sim.modulation.aperture import Aperture
from telescope_sim.plots import axes_or_new, plain_legend
from telescope_sim.sky.spectra import centers

_SAMPLES = 401


def instrument_figure(instrument: Instrument) -> Figure:
    """The field of view, cuts through each collimator and, with bands, the effective area."""
    panels = [plot_field, plot_cuts, *([plot_effective_area] if instrument.bands else [])]
    figure = Figure(figsize=(5.2 * len(panels), 4.4), layout="constrained")
    for panel, ax in zip(panels, figure.subplots(1, len(panels)), strict=True):
        panel(instrument, ax)
    figure.suptitle(instrument.description or instrument.name, parse_math=False)
    return figure


def plot_field(instrument: Instrument, ax: Axes | None = None) -> Axes:
    """Draw the effective area of all detectors across the sky, averaged over their bands."""
    ax = axes_or_new(ax)
    reach = min(1.05 * max(map(_reach, instrument.apertures[0])), 1.5)
    slopes = np.tan(np.linspace(-reach, reach, _SAMPLES))
    directions = np.stack(np.broadcast_arrays(slopes[:, np.newaxis], slopes, 1.0), axis=-1)
    area = np.zeros((_SAMPLES, _SAMPLES))
    for mounting, places in zip(instrument.mountings, instrument.channel_index, strict=True):
        x, y, z = np.moveaxis(directions @ mounting.T, -1, 0)
        channels = [instrument.channels[place] for place in places[places >= 0]]
        for channel in channels:
            if channel.aperture:
                transmission = channel.aperture.transmission(np.arctan2(x, z), np.arctan2(y, z))
                area += channel.effective_area * transmission / len(channels)
    edge = float(np.degrees(reach))
    image = ax.imshow(area, origin="lower", extent=(-edge, edge, -edge, edge), cmap="magma")
    ax.figure.colorbar(image, ax=ax, label="Effective area (cm²)")
    ax.xaxis.set_inverted(True)  # As on the sky at roll 0: u is north, and v is east, to the left.
    ax.set(xlabel="Angle along v (deg)", ylabel="Angle along u (deg)", title="Field of view")
    return ax


def plot_cuts(instrument: Instrument, ax: Axes) -> Axes:
    """Draw the transmission along the own axes of each kind of collimator."""
    reach = min(1.05 * max(map(_reach, instrument.apertures[0])), 1.5)
    angles = np.linspace(-reach, reach, 4 * _SAMPLES - 3)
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
    """Draw, for each band, the area of all detectors against the photon's true energy."""
    handles = []
    for band in instrument.bands:
        curves = [each.area_by_energy for each in instrument.channels if each.band is band]
        energy = np.unique([edges for edges, _ in curves])
        area = sum(
            (np.interp(energy, centers(edges), area, left=0, right=0) for edges, area in curves),
            start=np.zeros_like(energy),
        )
        handles += ax.plot(energy, area)
    plain_legend(ax, handles, [f"recorded in {band.name}" for band in instrument.bands])
    ax.set(xlabel="Photon energy (keV)", ylabel="Effective area (cm²)", ylim=(0, None))
    ax.set_title("On the axis")
    return ax


def _reach(aperture: Aperture) -> float:
    return max(aperture.reach or aperture.fwhm)
