"""How each source fared over the trials, beside its forecast."""

from collections.abc import Callable
from functools import partial
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import QTable

from scenarios.studies.campaigns.photometry import OF_PHOTOMETRY, photometry_estimates
from scenarios.studies.campaigns.tally import TrialArrays
from scenarios.studies.estimates import Estimate, mean, proportion, rms, scatter, within
from telescope_sim.arrays import Floats
from telescope_sim.values import PHOTON_FLUX


def forecast_columns(bounds: QTable) -> dict[str, Any]:
    """Return the columns of `Forecast.sources` under the names that they have beside trials."""
    least = ("SIGNIFICANCE", "FLUX_ERR", "POS_ERR", "POS_RMS")
    named = {f"FORECAST_{name}": bounds[name] for name in least}
    return {"NAME": bounds["NAME"], "TRUE_FLUX": bounds["TRUE_FLUX"], **named}


def source_statistics(tally: TrialArrays, bounds: QTable) -> QTable:
    """Return a row for each true source; each statistic has _LOW and _HIGH beside it."""
    error = tally["FLUX"] - tally.true_fluxes(bounds["TRUE_FLUX"].value)[tally.done]
    planar_rms = partial(rms, dimensions=2)
    statistics: dict[str, tuple[Callable[[Floats], Estimate], Floats, Any]] = {
        "COMPLETENESS": (proportion, np.isfinite(error), 1),
        "FLUX_BIAS": (mean, error, PHOTON_FLUX),
        "FLUX_SCATTER": (scatter, error, PHOTON_FLUX),
        "FLUX_COVERAGE": (proportion, within(error, tally["FLUX_ERR"]), 1),
        "POS_RMS": (planar_rms, tally["OFFSET"], u.deg),
        "POS_COVERAGE": (proportion, within(tally["OFFSET"], tally["POS_ERR"]), 1),
        "APERTURE_FLUX": (mean, tally["APERTURE_FLUX"], PHOTON_FLUX),
        "PEAK_RMS": (planar_rms, tally["PEAK_OFFSET"], u.deg),
        "WIDTH": (mean, tally["WIDTH"], u.deg),
    }
    columns = forecast_columns(bounds)
    for name, (estimate, samples, unit) in statistics.items():
        estimates = np.reshape([estimate(sample)[:3] for sample in samples.T], (-1, 3))
        columns |= interval_columns(name, estimates.T * unit)
    return QTable(columns)


def photometry_statistics(photometry: QTable) -> QTable:
    """Return a row for each name in the photometry of all trials that was seen in any."""
    seen = photometry[np.isfinite(photometry["FLUX"])]
    groups = list(seen.group_by("NAME").groups) if len(seen) else []
    columns = {
        "NAME": np.array([each["NAME"][0] for each in groups], str),
        "POINTS": np.array([len(each) for each in groups], int),
        "TRUE_FLUX": [each["TRUE_FLUX"].value.mean() for each in groups] * PHOTON_FLUX,
    }
    found = list(map(photometry_estimates, groups))
    for name in OF_PHOTOMETRY:
        estimates = np.reshape([each[name][:3] for each in found], (-1, 3)).T
        columns |= interval_columns(name, estimates * (PHOTON_FLUX if name == "FLUX_BIAS" else 1))
    return QTable(columns)


def interval_columns(name: str, estimate: Any) -> dict[str, Any]:
    """Name a value, and the low and the high end of its interval."""
    return {name: estimate[0], f"{name}_LOW": estimate[1], f"{name}_HIGH": estimate[2]}
