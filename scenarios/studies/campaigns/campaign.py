"""A Monte Carlo campaign on one scenario."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.table import QTable

from scenarios.objects import as_text
from scenarios.progress import Report
from scenarios.scenario import Scenario
from scenarios.studies import estimates
from scenarios.studies.campaigns.completeness import against_flux, flux_at
from scenarios.studies.campaigns.conduct import RESULT_FILES, Conduct
from scenarios.studies.campaigns.lock import locked
from scenarios.studies.campaigns.photometry import photometry_table
from scenarios.studies.campaigns.statistics import (
    interval_columns,
    photometry_statistics,
    source_statistics,
)
from scenarios.studies.campaigns.tally import TrialArrays
from scenarios.studies.forecasting.forecast import Forecast, forecast, settled
from scenarios.studies.options import StudyOptions, chosen_seed
from telescope_sim.display import Listing, counted, html
from telescope_sim.values import restored

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def study(
    scenario: Scenario,
    *,
    trials: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    directory: str | PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: Report | None = None,
) -> "Campaign":
    """Simulate and reconstruct a scenario many times, and compare the results with the truth.

    A trial's counts follow from `seed` and its index, so the results do not depend on the workers.

    Parameters
    ----------
    scenario : Scenario
        Its ``[sweep]`` and its cases are left to `sweep`.
    trials : int, optional
        The default is the scenario's ``study.trials``, or else 100.
    seed : int, optional
        The default is the scenario's.
    workers : int, optional
        Local processes, each on one thread; by default one for each core.
    scheduler : str, optional
        The address of a dask.distributed scheduler to use instead.
    directory : path, optional
        Where trials are saved as they finish, and the results at the end.
    resume : bool
        Keep the trials that `directory` holds. Only `trials` and the workers may have changed.
    overwrite : bool
        Replace a study in `directory`.
    progress : callable, optional
        Called with (done, total) as trials finish.

    Returns
    -------
    Campaign

    See Also
    --------
    sweep : the same for each of several values of some settings.
    """
    with locked(directory):
        options, expected = StudyOptions.of(scenario), settled(forecast(scenario))
        seed = chosen_seed(scenario, seed)
        conduct = Conduct(workers, scheduler, directory, resume, overwrite, progress)
        (tally,) = conduct.run([scenario], options.trials if trials is None else trials, seed)
        campaign = Campaign(scenario, seed, expected, tally)
        if directory is not None:
            campaign.write(directory, overwrite=resume or overwrite)
    return campaign


@dataclass(frozen=True, eq=False, repr=False)
class Campaign:
    """The results of `study`. Intervals hold 95%, and failed trials enter no statistic.

    Attributes
    ----------
    scenario : Scenario
    seed : int
    forecast : Forecast
        It and the scenario are None after `read`; the `summary` has their figures and settings.
    """

    scenario: Scenario
    seed: int
    forecast: Forecast
    _tally: TrialArrays

    @classmethod
    def read(cls, directory: str | PathLike[str]) -> "Campaign":
        """Reopen the directory of a study, which this release or an earlier one wrote."""
        from reconstruction.products.reading import read_saved_table, read_summary

        directory = Path(directory).expanduser()
        summary = read_summary(directory, "false_rate")
        tables = {name: read_saved_table(directory / f"{name}.ecsv") for name in tables_of(summary)}
        return reopened(summary, tables)

    @cached_property
    def trials(self) -> QTable:
        """One row for each trial and true point source, in that order.

        TRIAL, NAME, DETECTED and TRUE_FLUX. From the source list, or NaN: FLUX, FLUX_ERR,
        SIGNIFICANCE, RA, DEC, POS_ERR and OFFSET from the truth. From the image: APERTURE_FLUX,
        PEAK_OFFSET and WIDTH. Of the whole trial: FALSE_SOURCES, GHOST, FAILED, and the SEED with
        which `Scenario.run` repeats it.
        """
        return Listing(self._tally.trial_table(self.forecast.sources, self.seed), copy=False)

    @cached_property
    def statistics(self) -> QTable:
        """One row for each true point source, with its forecast in the columns FORECAST_*.

        COMPLETENESS; over its detections FLUX_BIAS, FLUX_SCATTER, FLUX_COVERAGE, POS_RMS and
        POS_COVERAGE; from the images APERTURE_FLUX, PEAK_RMS and WIDTH. Each has its interval in
        ``*_LOW`` and ``*_HIGH``.
        """
        return Listing(source_statistics(self._tally, self.forecast.sources))

    @cached_property
    def false_sources(self) -> QTable:
        """Detections that match no true source: TRIAL, RA, DEC, FLUX, SIGNIFICANCE and SIGMA.

        Clouds, whose SIGMA is above 0, count as false if the sky has no extended source.
        """
        return self._tally.false_table()

    @cached_property
    def photometry(self) -> QTable | None:
        """The photometry of every trial, if the imaging has a ``catalog`` or an ``interval``.

        TRIAL, NAME, any TIME and DURATION, DETECTED, SIGNIFICANCE, TRUE_FLUX, FLUX, FLUX_ERR and
        UPPER_LIMIT; the last four also for each band. TRUE_FLUX is zero where no source shines.
        """
        records = self._tally.photometry
        return Listing(photometry_table(records), copy=False) if records else None

    @cached_property
    def photometry_statistics(self) -> QTable | None:
        """One row for each NAME in the `photometry`, over its POINTS in all trials and intervals.

        The mean TRUE_FLUX; FLUX_BIAS; PULL_RMS, the rms miss in units of FLUX_ERR; FLUX_COVERAGE;
        and LIMIT_COVERAGE, the share of the upper limits that hold. These four have ``*_LOW`` and
        ``*_HIGH``.
        """
        return None if self.photometry is None else Listing(photometry_statistics(self.photometry))

    @cached_property
    def population(self) -> QTable:
        """One row for each source that the sky's populations put in the region, in each trial.

        TRIAL, DETECTED and TRUE_FLUX; from the source list, or NaN: FLUX, FLUX_ERR, POS_ERR and
        OFFSET. A detection in the region that matches no source has a row with no TRUE_FLUX.
        """
        return self._tally.population_table()

    @cached_property
    def completeness(self) -> QTable:
        """The populations' statistics, in bins from FLUX_MIN to FLUX_MAX.

        COMPLETENESS is the share found of the SOURCES of that true flux, and FLUX_BIAS their mean
        relative error. PURITY is the real share of the DETECTIONS of that measured flux. Each has
        ``*_LOW`` and ``*_HIGH``.
        """
        return Listing(against_flux(self.population))

    @cached_property
    def failures(self) -> dict[int, str]:
        """Why each failed trial failed, by its index."""
        return dict(sorted(self._tally.failures.items()))

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """Failed trials, and the faults of the design that the forecast finds."""
        failed = [
            f"{len(self.failures)} of {len(self._tally.done)} trials failed and are left out; "
            f"the first, trial {trial}, with {reason}"
            for trial, reason in list(self.failures.items())[:1]
        ]
        return (*failed, *self.forecast.warnings)

    @cached_property
    def summary(self) -> dict[str, Any]:
        """Settings, the forecast's figures, and two with intervals: the share of trials with a
        false source, ``false_rate``, and the mean flux of an image's brightest ``ghost``.
        With populations, so do the fluxes ``found_flux_50`` and ``found_flux_90``, at which that
        percentage of the sources is found.
        """
        limits: dict[str, float] = {}
        for percent in (50, 90) if self.scenario.sky.populations else ():
            limits |= _in_lower_case(
                f"found_flux_{percent}", flux_at(self.population, percent / 100)
            )
        return {
            "scenario": self.scenario.name,
            "settings": as_text(self.scenario.settings),
            "seed": self.seed,
            "trials": len(self._tally.done),
            **_in_lower_case("false_rate", estimates.proportion(self._tally.any_false)),
            **_in_lower_case("ghost", estimates.mean(self._tally.ghost)),
            **limits,
            "photometry": bool(self._tally.photometry),
            **self.forecast.summary,
            "failures": self.failures,
            "warnings": list(self.warnings),
        }

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw each source's scatter over its forecast, on `ax` or in a new figure.

        If the sky has populations, their completeness is drawn instead.
        """
        from scenarios.studies.campaigns.plots import plot_completeness, plot_efficiency

        if has_population(self.summary):
            return plot_completeness(self.completeness, self.summary, ax)
        return plot_efficiency(self.statistics, ax)

    def write(self, directory: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write trials.ecsv, statistics.ecsv, false_sources.ecsv, summary.json and overview.png.

        With populations there are also population.ecsv, completeness.ecsv and completeness.png,
        and with photometry photometry.ecsv and photometry_statistics.ecsv.
        """
        from reconstruction.products.directory import result_directory
        from reconstruction.products.output import write_summary, write_versioned
        from scenarios.studies.campaigns.plots import false_overview, overview, population_overview

        low, high = self.summary["false_rate_low"], self.summary["false_rate_high"]
        title = f"{repr(self)[1:-1]} ({low:.1%} to {high:.1%})"
        figures = {}
        if has_population(self.summary):
            figures["completeness.png"] = lambda: population_overview(
                self.completeness, self.summary, title
            )
        if (self.statistics["FORECAST_SIGNIFICANCE"] > 0).any():
            figures["overview.png"] = lambda: overview(self.statistics, title)
        else:
            figures["overview.png"] = figures.get(
                "completeness.png", lambda: false_overview(self.false_sources, title)
            )
        with result_directory(directory, figures, overwrite=overwrite, stale=RESULT_FILES) as stage:
            for name in tables_of(self.summary):
                write_versioned(getattr(self, name), stage / f"{name}.ecsv")
            write_summary(self.summary, stage / "summary.json")

    def __repr__(self) -> str:
        failed = f" ({len(self.failures)} failed)" if self.failures else ""
        trials = counted(self.summary["trials"], "trial")
        return (
            f"<Campaign on {self.summary['scenario']}: {trials}{failed}, "
            f"a false source in {self.summary['false_rate']:.1%}>"
        )

    def _repr_html_(self) -> str:
        table = self.completeness if has_population(self.summary) else self.statistics
        columns = [name for name in table.colnames if not name.endswith(("_LOW", "_HIGH"))]
        return html(self, table[columns], self.warnings)


def has_population(summary: Mapping[str, Any]) -> bool:
    """Return whether the sky of the campaign with this summary has populations."""
    return "found_flux_50" in summary


def tables_of(summary: Mapping[str, Any]) -> list[str]:
    """Return the tables that the campaign with this summary writes, by their attributes."""
    of_population = ["population", "completeness"] * has_population(summary)
    of_photometry = ["photometry", "photometry_statistics"] * summary.get("photometry", False)
    return ["trials", "statistics", "false_sources", *of_population, *of_photometry]


def reopened(summary: Mapping[str, Any], tables: Mapping[str, QTable]) -> Campaign:
    """Return the campaign of a saved summary and of saved tables, by their attributes."""
    failures = {int(trial): reason for trial, reason in summary["failures"].items()}
    # JSON has no number that is not finite, and no key that is a number.
    summary = {key: np.nan if value is None else value for key, value in summary.items()}
    attributes = {
        **dict.fromkeys(["scenario", "forecast"]),
        "seed": summary["seed"],
        "summary": summary | {"failures": failures},
        "failures": failures,
        "warnings": tuple(summary["warnings"]),
        "_tally": TrialArrays(0, 0),
    }
    return restored(Campaign, attributes | dict(tables))


def _in_lower_case(name: str, estimate: estimates.Estimate) -> dict[str, float]:
    return {key.lower(): value for key, value in interval_columns(name, estimate).items()}
