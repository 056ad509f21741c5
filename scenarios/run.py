"""One run of a scenario: counts, their reconstruction, and how it compares with the truth."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import astropy.units as u
from astropy.table import QTable, vstack
from matplotlib.figure import Figure

from reconstruction.imager import reconstruct
from reconstruction.products import output
from reconstruction.products.result import Result
from scenarios.compare import compare_images, compare_sources
from scenarios.figures import cases_figure, truth_figure
from scenarios.objects import as_text
from scenarios.progress import Report
from telescope_sim.display import Listing, html
from telescope_sim.values import located

if TYPE_CHECKING:
    from scenarios.scenario import Scenario

FILES = (*output.FILES, "observation.fits", "truth.fits", "comparison.ecsv")


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """A reconstruction beside the truth, from `Scenario.run`.

    Attributes
    ----------
    scenario : Scenario
    result : Result
        It was made from the counts alone, which are ``result.observation``.
    cases : dict of Run
        The runs of the scenario's cases, by name.
    """

    scenario: "Scenario"
    result: Result
    cases: dict[str, "Run"] = field(default_factory=dict)

    @cached_property
    def truth(self) -> u.Quantity:
        """The true flux in each pixel of ``result.grid``, photons/cm2/s, shape (ny, nx)."""
        return self.scenario.simulation().true_image(self.result.grid)

    @cached_property
    def comparison(self) -> QTable:
        """A row for each true point source.

        NAME, position, TRUE_FLUX and DETECTED; then of its detection the name (MATCH), FLUX,
        FLUX_ERR, OFFSET from the true position, POS_ERR and SIGNIFICANCE, or NaN. For a missed
        source, BLENDED_WITH names a detected one within the narrowest FWHM. IN_VIEW says
        whether any detector saw the source.
        """
        return Listing(compare_sources(self.scenario.simulation(), self.result), copy=False)

    @cached_property
    def summary(self) -> dict[str, Any]:
        """That of the result, with the scenario and the comparison, ready for JSON."""
        found = int(self.comparison["DETECTED"].sum())
        summary = self.result.summary | {
            "comparison": {
                "true_sources": len(self.comparison),
                "in_view": int(self.comparison["IN_VIEW"].sum()),
                "found": found,
                "false_sources": len(self.result.sources) - found,
                **compare_images(self.truth, self.result),
            }
        }
        if self.cases:
            parts = ("settings", "fit", "comparison", "warnings")
            summary["cases"] = {
                name: {part: run.summary[part] for part in parts}
                for name, run in self.cases.items()
            }
        settings = as_text(self.scenario.settings)
        scenario = {"name": self.scenario.name, **settings, "seed": summary["seed"]}
        return summary | {"scenario": scenario}

    def figure(self) -> Figure:
        """Return the true sky, the correlation map and the image; or else the cases."""
        return cases_figure(self) if self.cases else truth_figure(self)

    def write(self, directory: str | Path, *, overwrite: bool = False) -> None:
        """Write the files of the result, the counts, the true image and the comparison."""
        figures = {**output.figures_of(self.result), "overview.png": self.figure}
        with output.filling(
            self.result, self.summary, directory, figures, overwrite=overwrite
        ) as stage:
            output.write_maps({"IMAGE": self.truth}, self.result.grid, stage / "truth.fits", {})
            output.write_versioned(self.comparison, stage / "comparison.ecsv")
            if self.cases:
                output.write_versioned(self._comparison_of_cases(), stage / "cases.ecsv")

    def __repr__(self) -> str:
        numbers = self.summary["comparison"]
        in_view = " in view" * (numbers["in_view"] < numbers["true_sources"])
        return (
            f"<Run of {self.scenario.name}, seed {self.result.observation.seed}: found "
            f"{numbers['found']} of {numbers['in_view']} point sources{in_view}, "
            f"and {numbers['false_sources']} false>"
        )

    def _repr_html_(self) -> str:
        columns = ["NAME", "TRUE_FLUX", "FLUX", "FLUX_ERR", "OFFSET", "POS_ERR", "SIGNIFICANCE"]
        return html(self, self.comparison[self.comparison["IN_VIEW"]][columns])

    def _comparison_of_cases(self) -> QTable:
        tables = [run.comparison.copy() for run in self.cases.values()]
        for name, table in zip(self.cases, tables, strict=True):
            table.add_column([name] * len(table), name="CASE", index=0)
        return vstack(tables)


def run_scenario(scenario: "Scenario", seed: int | None, progress: Report | None) -> Run:
    """Simulate and reconstruct a scenario and then each of its cases, all with one seed."""
    cases = scenario.cases()
    steps = [scenario, *cases.values()]
    results = []
    for number, step in enumerate(steps):
        observation = step.simulate(seed)
        options: dict[str, Any] = step.imaging | {"seed": observation.seed}
        report = _share(progress, number, len(steps))
        with located(f"{scenario.name}: imaging"):
            results.append(reconstruct(observation, **options, progress=report))
    runs = map(Run, steps[1:], results[1:])
    return Run(scenario, results[0], dict(zip(cases, runs, strict=True)))


def _share(progress: Report | None, step: int, steps: int) -> Report | None:
    """Turn the progress of one step into that of the whole."""
    return progress and (lambda done, total: progress(step * total + done, steps * total))
