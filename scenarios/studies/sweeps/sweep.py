"""A sweep over settings, and its one table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import astropy.units as u
import numpy as np
from astropy.table import QTable

from scenarios.objects import as_text
from scenarios.progress import Report
from scenarios.scenario import Scenario
from scenarios.studies.campaigns.campaign import Campaign, tables_of
from scenarios.studies.campaigns.conduct import RESULT_FILES, Conduct
from scenarios.studies.campaigns.lock import locked
from scenarios.studies.campaigns.statistics import forecast_columns
from scenarios.studies.forecasting.forecast import Forecast, forecast, settled
from scenarios.studies.options import StudyOptions, chosen_seed
from scenarios.studies.sweeps.budget import error_budget
from scenarios.studies.sweeps.tables import FIGURES, read_sweep, stacked
from scenarios.studies.sweeps.variants import TOLERANCE, Axis, Variant, axes_of, variants_of
from telescope_sim.display import Listing, counted, html
from telescope_sim.sources.flux_units import convert_flux
from telescope_sim.values import located, restored, whole_number

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def sweep(
    scenario: Scenario,
    values: Mapping[str, Any] | None = None,
    *,
    trials: int = 0,
    seed: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    directory: str | PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: Report | None = None,
) -> "Sweep":
    """Forecast, and optionally simulate, every combination of the values of some settings.

    Parameters
    ----------
    scenario : Scenario
    values : mapping, optional
        A list of values for each dotted key, as in ``{"schedule.rolls": [4, 8]}``. The default is
        the scenario's ``[sweep]``. Its cases, if it has any, are varied as well.
    trials : int
        For each variant; 0 only forecasts. A trial has the same seed in all variants, so those that
        differ only in their imaging see the same counts.
    seed, workers, scheduler, directory, resume, overwrite, progress
        As for `study`.

    Returns
    -------
    Sweep
    """
    StudyOptions.of(scenario)
    simulated = whole_number(trials, "trials", at_least=0) > 0
    axes, seed = axes_of(scenario, values), chosen_seed(scenario, seed)
    with locked(directory):
        variants = variants_of(scenario, axes)
        forecasts = _forecasts(variants, None if simulated else progress)
        campaigns = []
        if simulated:
            conduct = Conduct(workers, scheduler, directory, resume, overwrite, progress)
            tallies = conduct.run([variant.scenario for variant in variants], trials, seed)
            parts = zip(variants, forecasts, tallies, strict=True)
            campaigns = [
                Campaign(each.scenario, seed, bound, tally) for each, bound, tally in parts
            ]
        result = Sweep(scenario, tuple(forecasts), tuple(campaigns), axes, variants)
        if directory is not None:
            result.write(directory, overwrite=overwrite or (resume and simulated))
    return result


def _forecasts(variants: Sequence[Variant], progress: Report | None) -> list[Forecast]:
    """Forecast the variants, all for the first one's pair flux unless they state their own."""
    forecasts: list[Forecast] = []
    for variant in variants:
        with located(f"sweep at {variant.label}"):
            usable = (each.pair_flux for each in forecasts if np.isfinite(each.pair_flux))
            stated = StudyOptions.of(variant.scenario).pair_flux
            flux = next(usable, None) if stated is None else stated
            forecasts.append(settled(forecast(variant.scenario, pair_flux=flux)))
        if progress:
            progress(len(forecasts), len(variants))
    return forecasts


@dataclass(frozen=True, eq=False, repr=False)
class Sweep:
    """The results of `sweep`.

    Attributes
    ----------
    scenario : Scenario
    forecasts : tuple of Forecast
    campaigns : tuple of Campaign
        One for each variant, or none if there were no trials.

    After `read`, the scenario is None and there are no forecasts; the tables have their figures.
    """

    scenario: Scenario
    forecasts: tuple[Forecast, ...]
    campaigns: tuple[Campaign, ...]
    _axes: list[Axis]
    _variants: list[Variant]

    @classmethod
    def read(cls, directory: str | PathLike[str]) -> "Sweep":
        """Reopen the directory of a sweep, which this release or an earlier one wrote."""
        return restored(cls, read_sweep(Path(directory).expanduser()))

    @cached_property
    def variants(self) -> QTable:
        """One row for each variant: VARIANT, the swept settings, and the figures of its field.

        They are MEDIAN_SENSITIVITY, WORST_SENSITIVITY, PAIR_FLUX, RESOLUTION, AMBIGUITY, FLUX_50
        and SYSTEMATIC_FLOOR, and with trials FALSE_RATE and GHOST, each with ``*_LOW`` and
        ``*_HIGH``. Populations add CONFUSION_LIMIT and LIMITING_FLUX, and with trials
        FOUND_FLUX_50 and FOUND_FLUX_90.
        """
        summaries = [each.summary for each in self._results]
        figures = {
            name: np.array([summary.get(key, np.nan) for summary in summaries]) * unit
            for name, (key, unit) in FIGURES.items()
            if any(key in summary for summary in summaries)
        }
        return Listing({**self._settings.columns, **figures})

    @cached_property
    def table(self) -> QTable:
        """One row for each variant and true point source, or `variants` if there is no source.

        The columns of `variants` are followed by those of `Campaign.statistics`; without trials
        these end with the forecast. A variant without sources has one row, whose NAME is empty.
        """
        tables = [each.statistics for each in self.campaigns]
        tables = tables or [QTable(forecast_columns(each.sources)) for each in self.forecasts]
        if not any(map(len, tables)):
            return self.variants
        return stacked(self.variants, [each if len(each) else _blank_row(each) for each in tables])

    @cached_property
    def budget(self) -> QTable | None:
        """What each tolerance costs each source, if the sweep has ``truth = "each"``.

        FORECAST_FLUX_COST is the rms that it adds to the flux in quadrature, as a share of the
        flux, and FORECAST_POS_COST that of the position. The rows of "counts" have the whole error
        without any tolerance. Trials add FLUX_COST, POS_COST and FALSE_RATE, each with ``*_LOW``
        and ``*_HIGH``, and COMPLETENESS.
        """
        is_budget = any(
            each.name == TOLERANCE and each.settings == ["truth"] for each in self._axes
        )
        return error_budget(self.table, self._axes, self.campaigns) if is_budget else None

    @cached_property
    def continuum(self) -> QTable:
        """`Forecast.continuum` of each variant, after its settings, INSTRUMENT and EXPOSURE."""
        designs = self._settings.copy()
        designs["INSTRUMENT"] = [each.scenario.instrument.name for each in self._variants]
        designs["EXPOSURE"] = u.Quantity(
            [e.scenario.schedule.exposure.sum() for e in self._variants]
        )
        return stacked(designs, [each.continuum for each in self.forecasts])

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """Those of each variant's forecast or campaign, after the values that it has."""
        results = zip(self._variants, self._results, strict=True)
        return tuple(
            f"{each.label}: {text}" for each, result in results for text in result.warnings
        )

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        column: str = "WORST_SENSITIVITY",
        unit: Any = None,
        band: u.Quantity | None = None,
    ) -> "Axes":
        """Draw a column of `table` against the first swept setting, on `ax` or in a new figure.

        With a `unit` and a `band`, fluxes are converted as by `convert_flux`.
        """
        from scenarios.studies.sweeps.plots import plot_column

        table = self.table if unit is None else convert_flux(self.table, unit, band)
        return plot_column(table, self._axes, column, ax)

    def plot_sensitivity(self, ax: "Axes | None" = None, *, unit: str = "mCrab") -> "Axes":
        """Draw the `continuum` sensitivity of every variant against energy.

        The `unit` is "mCrab", "erg" for E squared N(E) in erg/cm2/s, or "photons" for N(E).
        """
        from scenarios.studies.sweeps.plots import plot_continua

        return plot_continua(self.continuum, self._axes, unit, ax)

    def write(self, directory: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write sweep.ecsv, summary.json and overview.png.

        With trials there are also the tables of a campaign, whose rows start with their variant.
        Instruments with bands have continuum.ecsv and curves.png, and a budget has budget.ecsv.
        """
        from reconstruction.products.directory import result_directory
        from reconstruction.products.output import write_summary, write_versioned
        from scenarios.studies.sweeps.plots import budget_figure, continua_figure, overview

        def draw() -> "Figure":
            is_plain = self.budget is None or "NAME" not in self.budget.columns
            figure = (
                overview(self.table, self._axes)
                if is_plain
                else budget_figure(self.budget, self._axes)
            )
            figure.suptitle(repr(self)[1:-1], parse_math=False)
            return figure

        figures = {"overview.png": draw}
        if len(self.continuum):
            figures["curves.png"] = lambda: continua_figure(self.continuum, self._axes)
        with result_directory(directory, figures, overwrite=overwrite, stale=RESULT_FILES) as stage:
            write_versioned(self.table, stage / "sweep.ecsv")
            if len(self.continuum):
                write_versioned(self.continuum, stage / "continuum.ecsv")
            if self.budget is not None:
                write_versioned(self.budget, stage / "budget.ecsv")
            names = {name for each in self.campaigns for name in tables_of(each.summary)}
            for name in names - {"statistics"}:  # Those are in sweep.ecsv.
                tables = [getattr(campaign, name) for campaign in self.campaigns]
                tables = [QTable() if each is None else each for each in tables]
                write_versioned(stacked(self._settings, tables), stage / f"{name}.ecsv")
            write_summary(self.summary, stage / "summary.json")

    def __repr__(self) -> str:
        trials = self.summary["trials"]
        failed = sum(len(each.failures) for each in self.campaigns)
        return (
            f"<Sweep of {self.summary['scenario']}: {counted(len(self.variants), 'variant')}, "
            f"{counted(trials, 'trial') + ' each' if trials else 'forecast'}"
            f"{f' ({failed} failed)' * bool(failed)}>"
        )

    def _repr_html_(self) -> str:
        return html(self, self.variants, self.warnings)

    @property
    def _results(self) -> Sequence[Campaign | Forecast]:
        return self.campaigns or self.forecasts

    @cached_property
    def _settings(self) -> QTable:
        places = np.transpose([variant.places for variant in self._variants])
        swept = {axis.name: axis.column()[at] for axis, at in zip(self._axes, places, strict=True)}
        return QTable({"VARIANT": np.arange(len(self._variants)), **swept})

    @cached_property
    def summary(self) -> dict[str, Any]:
        """The scenario's settings, the swept values, the seed, and the failures and warnings."""
        first = self.campaigns[0].summary if self.campaigns else {}
        return {
            "version": version("slatscope"),
            "scenario": self.scenario.name,
            "settings": as_text(self.scenario.settings),
            "swept": {axis.name: axis.written() for axis in self._axes},
            "titles": {axis.name: axis.label for axis in self._axes if axis.label},
            "swept_settings": {axis.name: axis.settings for axis in self._axes},
            "seed": first.get("seed"),
            "trials": first.get("trials", 0),
            "failures": {
                n: each.failures for n, each in enumerate(self.campaigns) if each.failures
            },
            "warnings": list(self.warnings),
            "campaigns": [
                {key: value for key, value in each.summary.items() if key != "settings"}
                for each in self.campaigns
            ],
        }


def _blank_row(table: QTable) -> QTable:
    blank = {name: np.array([np.nan]) * (table[name].unit or 1) for name in table.colnames}
    return QTable(blank | {"NAME": [""]})
