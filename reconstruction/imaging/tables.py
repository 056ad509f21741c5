"""The results of a fit as tables with units."""

from collections.abc import Sequence

import numpy as np
from astropy import units as u
from astropy.table import QTable

from reconstruction.imaging.catalog import designations
from reconstruction.imaging.likelihood.fit import Fit
from reconstruction.imaging.likelihood.kernels import PEDESTAL
from reconstruction.imaging.likelihood.model import BACKGROUND_PARTS
from reconstruction.imaging.measurements import Measurements, measure_regions
from telescope_sim.arrays import Floats, Integers
from telescope_sim.modulation.geometry import to_angles
from telescope_sim.observation import Observation
from telescope_sim.values import PHOTON_FLUX


def source_table(measured: Measurements, names: Sequence[str], bands: Sequence[str]) -> QTable:
    """Return the point sources."""
    sky, size = measured.components, {"POS_ERR": measured.position_error}
    values = sky.directions, measured.flux, measured.flux_error, measured.significance
    return _listing(np.flatnonzero(sky.is_point), names, size, *values, bands)


def extended_table(fit: Fit, measured: Measurements, bands: Sequence[str]) -> QTable:
    """Return the clouds and the regions."""
    regions, flux, error = measure_regions(fit)
    sky = measured.components + regions
    return _listing(
        np.flatnonzero(~sky.is_point),
        designations(sky.directions),
        {"SIGMA": sky.width},
        sky.directions,
        np.concatenate([measured.flux, flux]),
        np.concatenate([measured.flux_error, error]),
        np.append(measured.significance, flux[:, 0] / error[:, 0]),
        bands,
    )


def _listing(
    chosen: Integers,
    names: Sequence[str],
    angles: dict[str, Floats],
    directions: Floats,
    flux: Floats,
    error: Floats,
    significance: Floats,
    bands: Sequence[str],
) -> QTable:
    """Return a table of the `chosen` entries, the most significant first."""
    order = chosen[np.argsort(-significance[chosen], kind="stable")]
    return QTable(
        {
            "NAME": np.array(names, str)[order],
            **position_columns(directions[order]),
            **{name: np.degrees(values[order]) << u.deg for name, values in angles.items()},
            **flux_columns(flux[order], error[order], ()),
            "SIGNIFICANCE": significance[order],
            **flux_columns(flux[order], error[order], bands),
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
    layout, live_time = fit.data.layout, observation.live_time
    model = layout.share(fit.mean, live_time)
    background = layout.share(fit.model.counts_of(*BACKGROUND_PARTS), live_time)
    errors = observation.errors
    errors = np.sqrt(np.maximum(model, 0) + PEDESTAL) if errors is None else errors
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
            "RESIDUAL": (observation.counts - model) / errors,
        }
    )
