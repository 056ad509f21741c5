"""What the experiments share: checked parameters, repetition over seeds, and the outcome."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from telescope_sim.arrays import Floats
from telescope_sim.errors import InputError
from telescope_sim.values import check_keys

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Arrays = dict[str, Floats]


class Experiment(BaseModel):
    """An experiment, whose fields are the ``[parameters]`` of its scenario file."""

    model_config = ConfigDict(strict=True, frozen=True, allow_inf_nan=False, defer_build=True)

    trials: int = Field(20, ge=1, le=10_000)

    @classmethod
    def from_parameters(cls, parameters: Mapping[str, Any]) -> Self:
        """Return the experiment, or report the first fault of `parameters` in one line."""
        check_keys(parameters, list(cls.model_fields))
        try:
            return cls.model_validate(dict(parameters))
        except ValidationError as error:
            fault = error.errors()[0]
            if not fault["loc"]:
                raise InputError(f"parameters: {fault['ctx']['error']}") from None
            should = fault["msg"].partition(" ")[2]
            raise InputError(
                f"parameters.{fault['loc'][0]} {should}, not {fault['input']!r:.40}"
            ) from None

    @abstractmethod
    def solve(self, random: np.random.Generator) -> Arrays:
        """Draw counts once, and return them with every reconstruction."""

    @abstractmethod
    def measure(self, arrays: Arrays) -> dict[str, float]:
        """Compare the reconstructions of one trial with the true object."""

    @abstractmethod
    def draw(self, figure: "Figure", arrays: Arrays) -> None:
        """Draw one trial."""

    def run(self, seed: int, progress: Callable[[int, int], None] | None = None) -> "Findings":
        """Run every trial; the first is the one drawn, whatever their number."""
        shown, measurements = None, []
        for child in np.random.SeedSequence(seed).spawn(self.trials):
            arrays = self.solve(np.random.default_rng(child))
            shown = shown or arrays
            measurements.append(self.measure(arrays))
            if progress:
                progress(len(measurements), self.trials)
        numbers = {
            name: summarize([each[name] for each in measurements]) for name in measurements[0]
        }
        return Findings(self, shown or {}, numbers)


@dataclass(frozen=True, eq=False)
class Findings:
    """The result of an experiment.

    Attributes
    ----------
    experiment : Experiment
    arrays : dict of ndarray
        The counts and reconstructions of the first trial.
    numbers : dict
        For each measurement, its ``median`` and its ``low`` and ``high`` (5th and 95th
        percentiles) over the trials, and the value ``shown`` in the figure.
    """

    experiment: Experiment
    arrays: Arrays
    numbers: dict[str, dict[str, float]]

    def figure(self) -> "Figure":
        """Return the figure of the first trial."""
        from matplotlib.figure import Figure

        figure = Figure(layout="constrained")
        self.experiment.draw(figure, self.arrays)
        return figure


def summarize(values: list[float]) -> dict[str, float]:
    """Return the first of `values`, their median and their 5th and 95th percentiles."""
    low, median, high = np.percentile(np.array(values, float), [5, 50, 95]).tolist()
    return {"shown": float(values[0]), "median": median, "low": low, "high": high}
