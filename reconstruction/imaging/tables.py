"""The results of a fit as tables with units."""

from collections.abc import Sequence

import numpy as np
from astropy import units as u
from astropy.table import QTable

from reconstruction.imaging.likelihood.fit import Fit
from reconstruction.imaging.likelihood.model import BACKGROUND_PARTS
from reconstruction.imaging.measurements import Measurements
from telescope_sim.arrays import Booleans, Floats
from telescope_sim.modulation.geometry import to_angles
from telescope_sim.observation import Observation
from telescope_sim.values import PHOTON_FLUX


def component_table(
    fit: Fit, measured: Measurements, names: Sequence[str], bands: Sequence[str], *, points: bool
) -> QTable:
    """Return the point sources or the clouds, the most significant first."""
    sky = fit.components
    wanted: Booleans = sky.is_point == points
    order = np.flatnonzero(wanted)[np.argsort(-measured.significance[wanted], kind="stable")]
    flux, error = measured.flux[order], measured.flux_error[order]
    return QTable(
        {
            "NAME": np.array(names, str)[order],
            **position_columns(sky.directions[order]),
            "POS_ERR": np.degrees(measured.position_error[order]) << u.deg,
            **({} if points else {"SIGMA": np.degrees(sky.width[order]) << u.deg}),
            **flux_columns(flux, error, ()),
            "SIGNIFICANCE": measured.significance[order],
            **flux_columns(flux, error, bands),
        },
        copy=False,
    )


def position_columns(directions: Floats) -> dict[str, u.Quantity]:
    angles = (*to_angles(directions, "icrs"), *to_angles(directions, "galactic"))
    names = ("RA", "DEC", "GLON", "GLAT")
    return {name: np.degrees(each) << u.deg for name, each in zip(names, angles, strict=True)}


def flux_columns(flux: Floats, error: Floats, bands: Sequence[str]) -> dict[str, u.Quantity]:
    """Return the columns of the total, first in `flux` and `error`, and of `bands`."""
    columns = {}
    for i, suffix in enumerate(["", *(f"_{band}" for band in bands)]):
        columns[f"FLUX{suffix}"] = flux[:, i] * PHOTON_FLUX
        columns[f"FLUX_ERR{suffix}"] = error[:, i] * PHOTON_FLUX
    return columns


def row_table(fit: Fit, observation: Observation) -> QTable:
    """Return the observation's rows, in its order, with the fitted counts and the residuals."""
    model, background, residual = np.zeros((3, len(observation)))
    rows = fit.data.layout.rows
    model[rows], background[rows] = fit.mean, fit.model.counts_of(*BACKGROUND_PARTS)
    residual[rows] = fit.residuals / np.sqrt(fit.variance)
    detectors = np.array([detector.name for detector in observation.instrument.detectors])
    bands = np.array(observation.band_names)
    return QTable(
        {
            "TIME": observation.time,
            "EXPOSURE": observation.exposure,
            "DETECTOR": detectors[observation.detector_index],
            **({"BAND": bands[observation.band_index]} if len(bands) else {}),
            "COUNTS": observation.counts,
            "MODEL": model,
            "BACKGROUND": background,
            "RESIDUAL": residual,
        }
    )
