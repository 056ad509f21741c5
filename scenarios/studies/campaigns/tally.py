"""The outcomes of a campaign's trials as they come in, and as tables."""

from collections.abc import Iterable
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import QTable

from scenarios.studies.campaigns.census import OF_POPULATION
from scenarios.studies.campaigns.dispatch import derived_seed
from scenarios.studies.campaigns.trial import MEASURED, OF_FALSE
from scenarios.studies.campaigns.worker import Attempt
from telescope_sim.arrays import Booleans, Floats
from telescope_sim.values import PHOTON_FLUX


class TrialArrays:
    """Arrays with a place for each trial, so that the order of arrival leaves no trace.

    Attributes
    ----------
    done : ndarray of bool, shape (trials,)
        Which trials have a record.
    ghost : ndarray, shape (trials,)
    failures : dict
        The reason, by the index of each trial that failed.
    photometry : dict
        The columns of each trial's, by its index.
    """

    def __init__(self, trials: int, sources: int) -> None:
        self.done, self.ghost = np.zeros(trials, bool), np.full(trials, np.nan)
        self.failures: dict[int, str] = {}
        self._measured = np.full((trials, sources, len(MEASURED)), np.nan)
        self._true = np.full((trials, sources), np.nan)
        self._false: dict[int, Floats] = {}
        self._population: dict[int, Floats] = {}
        self.photometry: dict[int, dict[str, list[Any]]] = {}

    def add(self, outcomes: Iterable[Attempt]) -> None:
        for trial, record, error in outcomes:
            if record is None:
                self.failures[trial] = error
                continue
            self._measured[trial] = np.reshape(record["sources"], (-1, len(MEASURED)))
            self.done[trial], self.ghost[trial] = True, record["ghost"]
            if record["false"]:
                self._false[trial] = np.array(record["false"])
            self._true[trial] = record.get("true", np.nan)
            if "photometry" in record:
                self.photometry[trial] = record["photometry"]
            if record.get("population"):
                self._population[trial] = np.array(record["population"])

    def __getitem__(self, name: str) -> Floats:
        """Return one of `MEASURED` in the trials that did not fail, shape (trials, sources)."""
        return self._measured[self.done, :, MEASURED.index(name)]

    @property
    def any_false(self) -> Booleans:
        """Whether each trial that did not fail had a false detection."""
        return np.isin(np.flatnonzero(self.done), list(self._false))

    def true_fluxes(self, steady: Floats) -> Floats:
        """Return the true flux of each source in each trial: `steady`, unless it was drawn."""
        return np.where(np.isnan(self._true), steady, self._true)

    def trial_table(self, truth: QTable, seed: int) -> QTable:
        """Return a row for each trial and true source; `truth` has NAME and TRUE_FLUX."""
        trials, sources, _ = self._measured.shape
        trial, source = np.indices((trials, sources)).reshape(2, -1)
        measured = _columns(self._measured.reshape(-1, len(MEASURED)), MEASURED)
        per_trial = {
            "FALSE_SOURCES": np.array([len(self._false.get(each, ())) for each in range(trials)]),
            "GHOST": self.ghost * PHOTON_FLUX,
            "FAILED": ~self.done,
            "SEED": np.array([derived_seed(seed, each) for each in range(trials)]),
        }
        return QTable(
            {
                "TRIAL": trial,
                "NAME": truth["NAME"][source],
                "DETECTED": np.isfinite(measured["FLUX"]),
                "TRUE_FLUX": self.true_fluxes(truth["TRUE_FLUX"].value).ravel() * PHOTON_FLUX,
                **measured,
                **{name: values[trial] for name, values in per_trial.items()},
            }
        )

    def false_table(self) -> QTable:
        """Return a row for each detection that matches no true source."""
        return _by_trial(self._false, OF_FALSE)

    def population_table(self) -> QTable:
        """Return a row for each source of a population, or spurious one, in the region."""
        table = _by_trial(self._population, OF_POPULATION)
        table.add_column(np.isfinite(table["FLUX"].value), 1, "DETECTED")
        return table


def _by_trial(rows: dict[int, Floats], names: tuple[str, ...]) -> QTable:
    trials = sorted(rows)
    parts = [rows[trial] for trial in trials]
    trial = np.repeat(np.array(trials, int), [len(part) for part in parts])
    values = np.vstack([np.empty((0, len(names))), *parts])
    return QTable({"TRIAL": trial, **_columns(values, names)})


def _columns(values: Floats, names: tuple[str, ...]) -> dict[str, Floats]:
    """Return the columns of `values` by name. All but the significance are fluxes or angles."""
    return {
        name: column
        if name == "SIGNIFICANCE"
        else column * (PHOTON_FLUX if "FLUX" in name else u.deg)
        for name, column in zip(names, values.T, strict=True)
    }
