"""The photometry and the light curves of the trials, beside the truth."""

from collections.abc import Collection, Mapping
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import QTable

from reconstruction import Result
from reconstruction.detection.catalog import match_sources
from reconstruction.products.tables import directions_of
from scenarios.compare import true_directions
from scenarios.studies.estimates import Estimate, grouped_proportion, mean, rms
from telescope_sim import Simulation
from telescope_sim.arrays import Booleans, Floats, Integers
from telescope_sim.simulation import true_light_curves
from telescope_sim.values import PHOTON_FLUX

_OF_EACH_BAND = ("FLUX", "FLUX_ERR", "UPPER_LIMIT")
#: What `photometry_estimates` gives.
OF_PHOTOMETRY = ("FLUX_BIAS", "PULL_RMS", "FLUX_COVERAGE", "LIMIT_COVERAGE")


def photometry_record(
    result: Result, table: QTable, true: Simulation, known: Collection[str]
) -> dict[str, list[Any]]:
    """Return the columns of a result's photometry `table` as lists, with the true fluxes.

    A position with no true source has a true flux of zero. One whose name is not `known` gets that
    of its true source, which is the same in every trial.
    """
    names, first, target = np.unique(table["NAME"], return_index=True, return_inverse=True)
    errors = dict(
        zip(result.sources["NAME"], result.sources["POS_ERR"].to_value(u.rad), strict=True)
    )
    radii, beam = np.array([errors.get(e, 0) for e in names]), result.observation.response.narrowest
    match = match_sources(true_directions(true), directions_of(table[first]), radii, beam)
    source = np.full(len(names), -1)
    source[match[match >= 0]] = np.flatnonzero(match >= 0)

    period, of_exposures, periods = _periods(table, true)
    curves = true_light_curves(true, of_exposures, periods)
    fluxes = np.concatenate([curves, np.zeros((1, *curves.shape[1:]))])[source[target], period]
    labels = [
        true.sky.point_sources[i].name if i >= 0 and name.split(" + ")[0] not in known else name
        for i, name in zip(source, names.tolist(), strict=True)
    ]
    columns = {"NAME": np.array(labels, str)[target]}
    columns |= {name: table[name].value for name in ("TIME", "DURATION") if name in table.columns}
    columns |= {"DETECTED": table["DETECTED"].value, "SIGNIFICANCE": table["SIGNIFICANCE"].value}
    bands = {"": fluxes.sum(axis=1)}
    bands |= {f"_{name}": fluxes[:, n] for n, name in enumerate(result.observation.band_names)}
    for band, flux in bands.items():
        if f"FLUX{band}" in table.columns:
            columns[f"TRUE_FLUX{band}"] = flux
            columns |= {name + band: table[name + band].value for name in _OF_EACH_BAND}
    return {name: np.asarray(values).tolist() for name, values in columns.items()}


def _periods(table: QTable, true: Simulation) -> tuple[Integers, Integers, int]:
    """Return the interval of each row and of each exposure, and the number of intervals.

    An exposure belongs to the interval that holds its middle. One more interval takes the rest.
    """
    middle = (true.schedule.time + true.schedule.exposure / 2).value
    if "TIME" not in table.columns:
        return np.zeros(len(table), int), np.zeros(len(middle), int), 1
    start, first, period = np.unique(table["TIME"].value, return_index=True, return_inverse=True)
    stop = np.append(start + table["DURATION"].value[first], -np.inf)
    own = np.searchsorted(start, middle, "right") - 1
    own = np.where(middle < stop[own], own, len(start))
    return period, own, max(own.max() + 1, len(start))


def photometry_table(records: Mapping[int, Mapping[str, list[Any]]]) -> QTable:
    """Return the records of some trials as one table, in the order of the trials."""
    trials = sorted(records)
    table = QTable({"TRIAL": np.repeat(trials, [len(records[each]["NAME"]) for each in trials])})
    for name in records[trials[0]]:
        kind = {"NAME": str, "DETECTED": bool}.get(name, float)
        table[name] = np.array([value for each in trials for value in records[each][name]], kind)
        if name in ("TIME", "DURATION"):
            table[name].unit = u.s
        elif kind is float and name != "SIGNIFICANCE":
            table[name].unit = PHOTON_FLUX
    return table


def photometry_estimates(table: QTable) -> dict[str, Estimate]:
    """Return the statistics of the rows of one source. Those of one trial may err together."""
    error = (table["FLUX"] - table["TRUE_FLUX"]).value
    trial = np.unique(table["TRIAL"], return_inverse=True)[1]
    rows, pulls = np.bincount(trial), error / table["FLUX_ERR"].value

    def share(happened: Booleans) -> Estimate:
        return grouped_proportion(np.bincount(trial, happened), rows)

    def of_trials(values: Floats) -> Floats:
        return np.bincount(trial, values) / rows

    return {
        "FLUX_BIAS": mean(of_trials(error)),
        "PULL_RMS": rms(pulls),
        "FLUX_COVERAGE": share(np.abs(pulls) <= 1),
        "LIMIT_COVERAGE": share(table["TRUE_FLUX"] <= table["UPPER_LIMIT"]),
    }
