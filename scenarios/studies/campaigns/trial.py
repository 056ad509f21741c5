"""One trial: draw the counts, reconstruct, and set the result beside the truth."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from astropy.table import QTable

from reconstruction import Imager, Result
from reconstruction.imaging.settings import Settings
from reconstruction.products.tables import directions_of
from scenarios.compare import match_truth, true_directions
from scenarios.studies.campaigns.apertures import Apertures
from scenarios.studies.campaigns.census import OF_POPULATION, census, counterparts
from scenarios.studies.campaigns.dispatch import derived_seed
from scenarios.studies.campaigns.photometry import photometry_record
from scenarios.studies.campaigns.worker import Record
from scenarios.studies.forecasting.region import Region
from telescope_sim import Grid, Simulation
from telescope_sim.arrays import Floats, Integers
from telescope_sim.modulation.geometry import separation
from telescope_sim.simulation import mean_observation

#: What a record holds for each true source: from the source list, the match, and the image.
#: Journals hold these by their order. The errors are the whole ones, confusion included.
LISTED = ("FLUX", "FLUX_ERR", "SIGNIFICANCE", "RA", "DEC", "POS_ERR")
MEASURED = (*LISTED, "OFFSET", "APERTURE_FLUX", "PEAK_OFFSET", "WIDTH")
#: What it holds for each false detection.
OF_FALSE = ("RA", "DEC", "FLUX", "SIGNIFICANCE", "SIGMA")


class Trials:
    """Trials of one simulation, which share its matrices. Call it with the index of a trial.

    `imaging` holds arguments of `reconstruct`, which is told nothing else of the sky. The sources
    of populations are counted in `region`, or else where the telescope pointed.
    """

    def __init__(
        self,
        simulation: Simulation,
        imaging: Mapping[str, Any],
        seed: int,
        region: Grid | None = None,
    ) -> None:
        observation = mean_observation(simulation)
        self._simulation, self._seed = simulation, seed
        self.imager = Imager(observation, **imaging)
        self._beam, self._true = observation.response.narrowest, true_directions(simulation)
        self._region = Region.of(observation, region) if simulation.sky.populations else None
        catalog = Settings.checked(catalog=imaging.get("catalog")).catalog
        self._known = set(catalog.names if catalog else ())
        self._apertures: Apertures | None = None

    def __call__(self, trial: int) -> Record:
        seed = derived_seed(self._seed, trial)
        realized = self._simulation.realized(seed)
        result = self.imager.reconstruct(realized.draw(seed))
        record = self.record(result, realized)
        if (photometry := result.photometry) is not None:
            record["photometry"] = photometry_record(result, photometry, realized, self._known)
        return record

    def record(
        self, result: Result, realized: Simulation | None = None, match: Integers | None = None
    ) -> Record:
        """Return the figures of a result as lists that JSON holds; NaN for a missed source.

        `realized` has the sky of this trial, if that differs from one to the next. `match` is
        the row of the list for each true source, or -1; by default that of `match_truth`.
        """
        realized = realized or self._simulation
        found, image = result.sources, result.image.value
        match = match_truth(self._simulation, result) if match is None else match
        listed = np.full((len(match), len(LISTED) + 1), np.nan)
        offsets = separation(self._true[match >= 0], directions_of(found)[match[match >= 0]])
        listed[match >= 0, :-1] = _values(found, LISTED)[match[match >= 0]]
        listed[match >= 0, -1] = np.degrees(offsets)

        others = found[np.delete(np.arange(len(found)), match[match >= 0])]
        population, spurious = self._census(realized, others)
        false = _values(spurious, OF_FALSE)
        sky = self._simulation.sky
        if len(sky.sources) == len(sky.point_sources) and len(result.extended):
            false = np.vstack([false, _values(result.extended, OF_FALSE)])

        apertures, is_new = self._apertures, realized is not self._simulation
        if is_new or apertures is None or apertures.grid.shape != result.grid.shape:
            apertures = self._apertures = Apertures(realized, result.grid, self._beam)
        record = {
            "sources": np.hstack([listed, apertures.around_sources(image)[: len(match)]]).tolist(),
            "false": false.tolist(),
            "ghost": apertures.ghost(image),
        }
        if is_new:
            record["true"] = realized.true_fluxes.value[: len(match)].tolist()
            record["population"] = population.tolist()
        return record

    def _census(self, realized: Simulation, found: QTable) -> tuple[Floats, QTable]:
        """Return the rows of the populations, and those of `found` that stand for no source."""
        if self._region is None:
            return np.empty(0), found
        drawn, places = slice(len(self._true), None), directions_of(found)
        true, fluxes = true_directions(realized)[drawn], realized.true_fluxes.value[drawn]
        match = counterparts(true, fluxes, found, places, self._beam)
        offsets = np.degrees(separation(np.vstack([true, np.full(3, np.nan)])[match], places))
        measured = np.column_stack([_values(found, OF_POPULATION[1:-1]), offsets])
        counted, inside = self._region.holds(true), self._region.holds(places)
        return census(fluxes, counted, measured, match, inside), found[match < 0]


def _values(table: QTable, names: tuple[str, ...]) -> Floats:
    """Return columns side by side. A point source has no SIGMA, which is to say one of zero."""
    zeros = np.zeros(len(table))
    return np.column_stack(
        [table[name].value if name in table.columns else zeros for name in names]
    )
