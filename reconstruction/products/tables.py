"""The results of a fit as tables with units."""

from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np
from astropy import units as u
from astropy.table import QTable

from reconstruction.detection.catalog import designations
from reconstruction.detection.search import TraceLine
from reconstruction.model.fit import PEDESTAL, Fit
from reconstruction.posterior.errors import FLAGS
from reconstruction.posterior.measurements import Outcome
from reconstruction.posterior.photons import Photons
from telescope_sim.arrays import Booleans, Floats
from telescope_sim.modulation.geometry import to_angles, to_vectors
from telescope_sim.observation import Observation
from telescope_sim.values import PHOTON_FLUX


def source_table(outcome: Outcome, bands: Sequence[str]) -> QTable:
    """Return the listed points, the most significant first."""
    errors, photons, points = outcome.errors, outcome.photons, outcome.fit.points
    fluxes = photons.flux, photons.whole_error
    counting_share = errors.counting_flux_error[:, 0] / errors.flux_error[:, 0]
    columns = {
        "NAME": np.array(outcome.names[: len(points)], str),
        **position_columns(points.directions),
        "POS_ERR": np.degrees(errors.radius) << u.deg,
        **flux_columns(*fluxes, ()),
        "SIGNIFICANCE": outcome.significance,
        **flux_columns(*fluxes, bands),
        "POS_ERR_STAT": np.degrees(errors.counting_radius) << u.deg,
        "FLUX_ERR_STAT": counting_share * photons.error[:, 0] << PHOTON_FLUX,
        "FLAGS": flag_words(errors.flags),
        "PAIR_PROB": errors.pair_probability,
        **spectral_columns(photons),
    }
    return _by_significance({name: each[outcome.listed] for name, each in columns.items()})


def extended_table(outcome: Outcome, bands: Sequence[str]) -> QTable:
    """Return the patches of diffuse emission, the most significant first."""
    patches = outcome.patches
    counted = patches.directions, patches.flux, patches.flux_error
    photons = outcome.spectrometer.photons(outcome.fit, *counted)
    fluxes = photons.flux, photons.whole_error
    columns = {
        "NAME": np.array(designations(patches.directions), str),
        **position_columns(patches.directions),
        "SIGMA": np.degrees(patches.width) << u.deg,
        **flux_columns(*fluxes, ()),
        "SIGNIFICANCE": patches.flux[:, 0] / patches.flux_error[:, 0],
        **flux_columns(*fluxes, bands),
        **spectral_columns(photons),
    }
    return _by_significance(columns)


def spectral_columns(photons: Photons) -> dict[str, Any]:
    """Return the columns of the rate and, with several bands, of the index and the hardness."""
    columns = {"RATE": photons.rate.value / u.s, "RATE_ERR": photons.rate.error / u.s}
    if photons.flux.shape[1] > 2:
        for name, (value, error) in (
            ("PHOTON_INDEX", photons.photon_index),
            ("HARDNESS", photons.hardness),
        ):
            columns |= {name: value, f"{name}_ERR": error}
    return columns


def flag_words(flags: Booleans) -> np.ndarray:
    """Return for each row the `FLAGS` that it has, joined by commas."""
    return np.array([",".join(compress(FLAGS, row)) for row in flags], str)


def _by_significance(columns: dict[str, Any]) -> QTable:
    order = np.argsort(-columns["SIGNIFICANCE"], kind="stable")
    return QTable({name: values[order] for name, values in columns.items()}, copy=False)


def trace_table(trace: Sequence[TraceLine]) -> QTable:
    """Return a row for each proposal that the search fitted."""
    rows = [(each.move, _named(each), each.gain, each.points, each.taken) for each in trace]
    names, types = ("MOVE", "CHANGE", "GAIN", "POINTS", "TAKEN"), (str, str, float, int, bool)
    table = QTable(rows=rows or None, names=names, dtype=types)
    table["GAIN"].format = ".1f"
    return table


def _named(step: TraceLine) -> str:
    """Return the change of a step, with its first few places by name."""
    more = f" and {len(step.places) - 3} more" * (len(step.places) > 3)
    return step.change.replace("{}", ", ".join(designations(step.places[:3])) + more)


def directions_of(table: QTable) -> Floats:
    """Return the unit vectors, shape (n, 3), of a table's RA and DEC."""
    return to_vectors(table["RA"].to_value(u.rad), table["DEC"].to_value(u.rad))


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
    background = layout.share(fit.background, live_time)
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
