"""A detector's measured response to energy."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import astropy.units as u
import numpy as np

from telescope_sim.arrays import Floats
from telescope_sim.errors import InputError
from telescope_sim.instrument.response_files import MOST_CHANCE, read_response
from telescope_sim.sources.spectra import EnergyRange
from telescope_sim.values import Described, flag, increasing, number, plain_table, quantity, store

# Response files hold energies in single precision.
_ROUNDING = 1e-6
# At its best energy, a detector records more than this share of the photons on its area.
_LEAST_EFFICIENCY = 0.1


@dataclass(frozen=True, eq=False)
class SpectralResponse(Described):
    """The measured area of a whole detector on its axis, against the photon's energy.

    Parameters
    ----------
    energy : Quantity, shape (n + 1,)
        Edges of the bins of true energy.
    area : Quantity, shape (n,) or (m, n)
        The effective area: all that is recorded, as in an ARF, or what is recorded in each of
        the `channels`. Plain numbers are in cm2.
    channels : Quantity, shape (m + 1,), optional
        Edges of the channels, in recorded energy.
    grouped : bool
        Whether each channel is a whole band, as in the response that is saved with an instrument
        or an observation. Such a response serves only for bands with those edges.
    """

    energy: u.Quantity = field(repr=False)
    area: u.Quantity = field(repr=False)
    channels: u.Quantity | None = field(default=None, repr=False)
    _: KW_ONLY
    grouped: bool = False

    def __post_init__(self) -> None:
        store(self, energy=increasing(self.energy, "energy", u.keV, at_least=0))
        store(self, grouped=flag(self.grouped, "grouped"))
        shape: tuple[int, ...] = (len(self.energy) - 1,)
        if self.channels is not None:
            store(self, channels=increasing(self.channels, "channels", u.keV))
            shape = (len(self.channels) - 1, *shape)
        store(self, area=quantity(_with_unit(self.area), "area", u.cm**2, shape=shape))

    @classmethod
    def read(
        cls, rmf: str | Path | None = None, arf: str | Path | None = None, *, scale: float = 1.0
    ) -> Self:
        """Read an OGIP response matrix that includes the area, an ARF, or a matrix with its ARF.

        Parameters
        ----------
        rmf, arf : path, optional
            The response matrix (RMF or RSP) and the ancillary response. Give one or both.
        scale : float
            A factor on the area, as for a detector that is a part of what the files describe.
        """
        scale = number(scale, "scale", above=0)
        energy, area, channels = read_response(rmf, arf)
        response = cls(energy * u.keV, scale * area, None if channels is None else channels * u.keV)
        files = {"rmf": rmf, "arf": arf}
        files = {
            key: str(Path(path).expanduser().absolute()) for key, path in files.items() if path
        }
        store(response, _origin=files | {"scale": scale})
        return response

    def to_dict(self) -> dict[str, Any]:
        """The table that `from_dict` reads. The many areas are plain numbers, in cm2.

        :meta private:
        """
        return plain_table(self, area=self.area.value)


def _with_unit(area: Any) -> Any:
    """Plain numbers as cm2, and anything else as it is."""
    try:
        return quantity(area, "area", u.one, shape=None).value * u.cm**2
    except InputError:
        return area


def origin(response: SpectralResponse) -> dict[str, Any] | None:
    """The arguments with which the response was read, if it came from files."""
    return getattr(response, "_origin", None)


def total_area(response: SpectralResponse) -> Floats:
    """The area, cm2, that all channels together record in each bin of true energy."""
    return np.atleast_2d(response.area.value).sum(axis=0)


def check_is_area(response: SpectralResponse, geometric: float) -> None:
    """Refuse files that hold efficiencies in place of the area of a detector of `geometric` cm2."""
    files, peak = origin(response), total_area(response).max()
    if files and peak <= MOST_CHANCE < geometric and peak < _LEAST_EFFICIENCY * geometric:
        raise InputError(
            f"{files.get('arf') or files['rmf']}: the response reaches only {peak:.3g} cm2 for a "
            f"detector of {geometric:g} cm2, so it seems to hold efficiencies; give the area that "
            f"they refer to, in cm2, as in scale = {geometric:g}"
        )


def recorded_area(response: SpectralResponse, edges: Floats) -> Floats:
    """The area, (bins, true energies), that the channels record between `edges` (keV)."""
    assert response.channels is not None
    channels = response.channels.value
    if edges[0] < channels[0] * (1 - _ROUNDING) or edges[-1] > channels[-1] * (1 + _ROUNDING):
        raise InputError(
            f"the response has channels from {channels[0]:g} to {channels[-1]:g} keV, but a band "
            f"runs from {edges[0]:g} to {edges[-1]:g}; narrow the band"
        )
    if response.grouped and not np.isclose(edges[:, np.newaxis], channels).any(axis=1).all():
        raise InputError(
            "the response was saved for its instrument's bands alone; for other energies, give "
            "its files again as spectral_response = { rmf = ... }"
        )
    below = np.clip((edges[:, np.newaxis] - channels[:-1]) / np.diff(channels), 0, 1)
    # Calibrated matrices have a few negative elements.
    return np.maximum(np.diff(below, axis=0) @ response.area.value, 0)


def energies_recorded(response: SpectralResponse, band: EnergyRange) -> EnergyRange | None:
    """The true energies, keV, that the response's channels record in `band`; None without them."""
    edges = response.energy.value
    if response.channels is None:
        if band[0] < edges[0] * (1 - _ROUNDING) or band[1] > edges[-1] * (1 + _ROUNDING):
            raise InputError(
                f"the response runs from {edges[0]:g} to {edges[-1]:g} keV, but a band from "
                f"{band[0]:g} to {band[1]:g}; narrow the band"
            )
        return None
    bins = np.flatnonzero(recorded_area(response, np.array(band))[0])
    if not len(bins):
        return band
    # A first bin may start at zero, where no spectrum is finite.
    return float(edges[bins[0]] or edges[1] / 2), float(edges[bins[-1] + 1])


def grouped(response: SpectralResponse, bands: Sequence[EnergyRange]) -> SpectralResponse:
    """The response with a channel for each band: all that counts need, and small enough to save."""
    if response.channels is None:
        return response
    edges = np.unique(bands)
    return replace(
        response, area=recorded_area(response, edges), channels=edges * u.keV, grouped=True
    )


def at_energies(response: SpectralResponse, area: Floats, energy: Floats) -> Floats:
    """`area`, whose last axis is the response's bins, at each true `energy` (keV); zero outside."""
    edges = response.energy.value
    padded = np.pad(area, [(0, 0)] * (area.ndim - 1) + [(1, 1)])
    return padded[..., np.searchsorted(edges, energy, side="right")]
