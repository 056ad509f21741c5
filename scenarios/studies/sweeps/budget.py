"""An error budget: what each entry of a scenario's ``[truth]`` costs."""

from collections.abc import Sequence

import astropy.units as u
import numpy as np
from astropy.table import QTable

from scenarios.studies.campaigns.campaign import Campaign
from scenarios.studies.campaigns.statistics import interval_columns
from scenarios.studies.estimates import rms
from scenarios.studies.sweeps.variants import TOLERANCE, Axis
from telescope_sim.arrays import Floats, Integers
from telescope_sim.display import Listing


def error_budget(table: QTable, axes: list[Axis], campaigns: Sequence[Campaign]) -> QTable:
    """Return `Sweep.budget`, from the `table` and the `campaigns` of a sweep of the truth."""
    rows = table[table["NAME"] != ""] if "NAME" in table.columns else table[:0]
    budget = rows[
        [name for name in ("VARIANT", *(e.name for e in axes), "NAME") if name in rows.columns]
    ]
    if not len(rows):
        return Listing(table[table.colnames[: 1 + len(axes)] + _false_rates(table)])
    plain = _without_tolerance(rows, axes)
    with np.errstate(invalid="ignore", divide="ignore"):
        flux = (rows["FORECAST_FLUX_ERR"] / rows["TRUE_FLUX"]).value
    budget["FORECAST_FLUX_COST"] = _added(np.tile(flux, (3, 1)), plain)[0]
    position = np.tile(rows["FORECAST_POS_RMS"].value, (3, 1))
    budget["FORECAST_POS_COST"] = _added(position, plain)[0] * u.deg
    if campaigns:
        pairs = zip(rows["VARIANT"], rows["NAME"], strict=True)
        misses = np.array([_misses(campaigns[n].trials, name) for n, name in pairs])
        budget.update(interval_columns("FLUX_COST", _added(misses[:, 0].T, plain)))
        budget.update(interval_columns("POS_COST", _added(misses[:, 1].T, plain) * u.deg))
        budget.update(rows[["COMPLETENESS", *_false_rates(rows)]])
    return Listing(budget)


def _false_rates(table: QTable) -> list[str]:
    return [name for name in table.colnames if name.startswith("FALSE_RATE")]


def _without_tolerance(rows: QTable, axes: list[Axis]) -> Integers:
    """Return for each row that of the same source and design with no fault; -1 if it is that."""
    shape = [len(axis.values) for axis in axes]
    places = np.array(np.unravel_index(rows["VARIANT"], shape))
    places[[axis.name for axis in axes].index(TOLERANCE)] = 0
    row_of = {key: n for n, key in enumerate(zip(rows["VARIANT"], rows["NAME"], strict=True))}
    plain = zip(np.ravel_multi_index(tuple(places), shape), rows["NAME"], strict=True)
    found = np.array([row_of.get(key, -1) for key in plain])
    return np.where(found == np.arange(len(rows)), -1, found)


def _misses(trials: QTable, name: str) -> Floats:
    """Return a source's rms relative miss in flux and its rms offset, with their intervals."""
    own = trials[(trials["NAME"] == name) & (trials["TRUE_FLUX"] > 0)]
    relative = (own["FLUX"] / own["TRUE_FLUX"]).value - 1
    return np.array([rms(relative)[:3], rms(own["OFFSET"].value, dimensions=2)[:3]])


def _added(errors: Floats, plain: Integers) -> Floats:
    """Return what each rms error has beyond its `plain` one, in quadrature.

    Both `errors` and the result are (3, rows): values, and the low and high ends of intervals.
    """
    own, base = errors**2, np.pad(errors**2, [(0, 0), (0, 1)])[:, plain]
    with np.errstate(invalid="ignore"):  # What cannot be measured has no cost either.
        excess = own[0] - base[0]
        below = np.hypot(own[0] - own[1], base[2] - base[0])
        above = np.hypot(own[2] - own[0], base[0] - base[1])
        return np.sqrt(np.clip([excess, excess - below, excess + above], 0, None))
