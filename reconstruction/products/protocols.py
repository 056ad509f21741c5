"""What the modules that draw and write need of a result, which itself calls on them."""

from collections.abc import Mapping
from typing import Any, Protocol

from astropy import units as u
from astropy.table import QTable

from reconstruction.posterior.transients import Transient
from reconstruction.products.spectra import SourceSpectrum
from telescope_sim.grid import Grid
from telescope_sim.observation import Observation


class Contents(Protocol):
    """The public attributes of a `Result`, and the events and spectra that only its files show."""

    @property
    def observation(self) -> Observation: ...
    @property
    def grid(self) -> Grid: ...
    @property
    def image(self) -> u.Quantity: ...
    @property
    def maps(self) -> Mapping[str, u.Quantity]: ...
    @property
    def sources(self) -> QTable: ...
    @property
    def extended(self) -> QTable: ...
    @property
    def transients(self) -> QTable: ...
    @property
    def photometry(self) -> QTable | None: ...
    @property
    def rows(self) -> QTable: ...
    @property
    def summary(self) -> dict[str, Any]: ...
    @property
    def _events(self) -> list[Transient]: ...
    @property
    def _spectra(self) -> list[SourceSpectrum]: ...
