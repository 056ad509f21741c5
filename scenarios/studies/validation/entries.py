"""Setting the entries of a source list beside the true sources that they stand for."""

from collections.abc import Sequence

import numpy as np
from astropy.table import QTable

from reconstruction import Result
from reconstruction.products.tables import directions_of
from scenarios.compare import true_directions
from scenarios.studies.campaigns.census import brightest_first
from telescope_sim import Simulation
from telescope_sim.arrays import Floats, Integers
from telescope_sim.modulation.geometry import separation

#: What the validation takes from a source's entry, beyond what a campaign does.
OF_ENTRIES = ("FLUX_ERR_STAT", "POS_ERR_STAT", "FLAGGED")


def match_in_crowd(simulation: Simulation, result: Result) -> Integers:
    """Return the row of ``result.sources`` that stands for each true point source, or -1.

    An entry reaches a quarter of a beam, or three POS_ERR up to a beam: a wider circle would always
    hold some source. Where faint ones are many the nearest need not be its cause, so it takes the
    brightest.
    """
    true, found = true_directions(simulation), result.sources
    beam = result.observation.response.narrowest
    reach = np.clip(3 * np.radians(found["POS_ERR"].value), beam / 4, beam)
    near = separation(true, directions_of(found)[:, np.newaxis]) <= reach[:, np.newaxis]
    chosen = brightest_first(near, found["FLUX"].value, simulation.true_fluxes.value)
    match = np.full(len(true), -1)
    match[chosen[chosen >= 0]] = np.flatnonzero(chosen >= 0)
    return match


def entry_values(found: QTable, match: Integers) -> Floats:
    """Return `OF_ENTRIES` for each true source, or NaN if it has no row in `match`."""
    columns = found["FLUX_ERR_STAT"].value, found["POS_ERR_STAT"].value, found["FLAGS"] != ""
    return np.column_stack([np.append(column, np.nan)[match] for column in columns])


def photometry_fluxes(photometry: QTable | None, names: Sequence[str]) -> Floats:
    """Return the flux that was measured at the known position of each name, or NaN."""
    fluxes = {} if photometry is None else {row["NAME"]: row["FLUX"].value for row in photometry}
    return np.array([fluxes.get(name, np.nan) for name in names])
