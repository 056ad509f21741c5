"""Choosing slats under limits on mass and height, and the trade that this shows."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from importlib.metadata import version
from os import PathLike
from typing import TYPE_CHECKING, Any

import astropy.units as u
import numpy as np
from astropy.table import QTable

from scenarios.progress import Report
from scenarios.scenario import Scenario
from scenarios.studies.forecasting.forecast import forecast, with_simulation
from scenarios.studies.optimizer.slat_limits import SlatLimits, slats_of
from scenarios.studies.optimizer.slat_search import Design, on_front, search
from scenarios.studies.options import chosen_seed
from telescope_sim import InputError, Instrument
from telescope_sim.display import counted, html
from telescope_sim.values import PHOTON_FLUX

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Unless told otherwise, location is judged for a source so many times the scenario's limiting flux.
_BRIGHTER = 10


def optimize_slats(
    scenario: Scenario, *, seed: int | None = None, progress: Report | None = None
) -> "SlatTrade":
    """Choose the height, pitch and thickness of the slats, for the scenario's own schedule.

    The scenario's ``[optimize.slats]`` table gives the limits. Each design is judged by its
    `Forecast.limiting_flux` and its location accuracy, with all that it lets in.

    Parameters
    ----------
    scenario : Scenario
    seed : int, optional
        Of the random search; by default the scenario's.
    progress : callable, optional
        Called with (done, total) after each design.

    Returns
    -------
    SlatTrade
    """
    before, limits = forecast(scenario), SlatLimits.of(scenario)
    seed = chosen_seed(scenario, seed)
    flux = (limits.flux or _BRIGHTER * before.limiting_flux.value) * PHOTON_FLUX
    assumed = scenario.simulation().assumed or scenario.simulation()

    def judge(instrument: Instrument) -> Design:
        with warnings.catch_warnings():
            # Most designs are dropped, and the one that is chosen will say this of itself.
            warnings.filterwarnings("ignore", ".*leakage is followed")
            expected = with_simulation(before, replace(assumed, instrument=instrument))
            figures = expected.limiting_flux.value, expected.error_radius(flux).value
        # A copy holds none of the large tables that the forecast has made.
        return Design(replace(instrument), *figures)

    if not np.isfinite(flux):
        raise InputError(f"{scenario.name}: the schedule sees too little; mend its forecast first")
    own, designs = judge(scenario.instrument), search(limits, judge, seed, progress)
    designs += [own] * limits.allow(own.instrument)
    if not on_front(designs).any():
        raise InputError(f"{scenario.name}: no usable slats were found; allow more mass")
    return SlatTrade(scenario, flux, sorted(designs, key=lambda each: each[1:]), own, limits, seed)


@dataclass(frozen=True, eq=False, repr=False)
class SlatTrade:
    """The result of `optimize_slats`.

    Attributes
    ----------
    scenario : Scenario
        As it was given.
    flux : Quantity
        That of the source whose location is judged.
    """

    scenario: Scenario
    flux: u.Quantity
    _designs: list[Design]
    _own: Design
    _limits: SlatLimits
    _seed: int

    @cached_property
    def designs(self) -> QTable:
        """One row for each design that was tried, the most sensitive first.

        HEIGHT, THICKNESS, PITCH_NARROW, PITCH_WIDE, FWHM_NARROW, FWHM_WIDE and the instrument's
        MASS; LIMITING_FLUX and POS_ERR, the 68% radius at `flux`; FRONT, if no other is better in
        both; and CHOSEN, for the most sensitive one that meets the limit on location.
        """
        table = QTable(rows=[_row(design) for design in self._designs])
        table["FRONT"] = on_front(self._designs)
        table["CHOSEN"] = np.arange(len(table)) == self._choice
        return table

    @cached_property
    def chosen(self) -> Scenario:
        """The scenario with the chosen slats."""
        instrument = self._designs[self._choice].instrument
        return self.scenario.with_settings({"instrument": instrument, "optimize.slats": None})

    @property
    def warnings(self) -> tuple[str, ...]:
        """What to know of the choice."""
        notes, sky = [], self.scenario.sky
        if self._designs[self._choice].location > self._limits.location:
            notes.append("no design locates the source as well as asked; the best at it is chosen")
        widths = slats_of(self._designs[self._choice].instrument).fwhm.to_value(u.rad)
        if np.isclose(widths[:, np.newaxis], self._limits.widths).any():
            notes.append("the chosen field of view is at an end of 'widths'; beyond may be better")
        if not (sky.cosmic_background or sky.diffuse > 0):
            notes.append("a wide field costs no background here; set sky.cosmic_background = true")
        elif any(detector.background_is_total for detector in self.scenario.instrument.detectors):
            notes.append(
                "a total background stays the same for all slats; give the particles alone"
            )
        if not sky.populations:
            notes.append("a wide field costs no confusion here; give a [[sky.population]]")
        if not any(detector.shield for detector in self.scenario.instrument.detectors):
            notes.append("with no shield, the sky shines in through the sides; give a 'shield'")
        return tuple(notes)

    @property
    def summary(self) -> dict[str, Any]:
        """The scenario's design and the chosen one, in mm, degrees, kg and photons/cm2/s."""
        designs = {"before": self._own, "after": self._designs[self._choice]}
        return {
            "version": version("slatscope"),
            "scenario": self.scenario.name,
            "seed": self._seed,
            "flux": float(self.flux.value),
            **{
                when: {name.lower(): float(value.value) for name, value in _row(design).items()}
                for when, design in designs.items()
            },
            "warnings": list(self.warnings),
        }

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw location accuracy against sensitivity, on `ax` or in a new figure."""
        from scenarios.studies.optimizer.slat_plots import plot_front

        return plot_front(self.designs, _row(self._own), self.flux, self.scenario.instrument, ax)

    def write(self, directory: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write designs.ecsv, summary.json, overview.png, and the chosen design's scenario.toml
        and instrument.toml."""
        from matplotlib.figure import Figure

        from reconstruction.products.directory import result_directory
        from reconstruction.products.output import write_summary, write_versioned
        from scenarios.studies.optimizer.output import write_design

        def draw() -> Figure:
            figure = Figure(figsize=(8, 5.5), layout="constrained")
            self.plot(figure.add_subplot()).set_title(repr(self)[1:-1], parse_math=False)
            return figure

        with result_directory(directory, {"overview.png": draw}, overwrite=overwrite) as stage:
            write_versioned(self.designs, stage / "designs.ecsv")
            write_design(self.chosen, stage)
            self.chosen.instrument.write(stage / "instrument.toml")
            write_summary(self.summary, stage / "summary.json")

    def __repr__(self) -> str:
        return (
            f"<Slats for {self.scenario.name}: {counted(len(self._designs), 'design')} within "
            f"{self._limits.mass:g} kg and {self._limits.height:g} mm>"
        )

    def _repr_html_(self) -> str:
        return html(self, self.designs[self.designs["FRONT"]])

    @cached_property
    def _choice(self) -> int:
        front = np.flatnonzero(on_front(self._designs))
        good = (place for place in front if self._designs[place].location <= self._limits.location)
        return int(next(good, front[-1]))


def _row(design: Design) -> dict[str, u.Quantity]:
    slats = slats_of(design.instrument)
    return {
        "HEIGHT": slats.height,
        "THICKNESS": slats.thickness,
        "PITCH_NARROW": slats.pitch.min(),
        "PITCH_WIDE": slats.pitch.max(),
        "FWHM_NARROW": slats.fwhm.min(),
        "FWHM_WIDE": slats.fwhm.max(),
        "MASS": design.instrument.mass,
        "LIMITING_FLUX": design.limiting_flux * PHOTON_FLUX,
        "POS_ERR": design.location * u.deg,
    }
