"""The table of fluxes at known positions, or of light curves."""

from dataclasses import replace

import numpy as np
from astropy import units as u
from astropy.table import QTable
from scipy import special

from reconstruction.constants import FINAL_TOLERANCE
from reconstruction.detection.catalog import designations
from reconstruction.model.events import Event
from reconstruction.model.fit import Fit, refine
from reconstruction.model.points import Points
from reconstruction.posterior.errors import FLAGS
from reconstruction.posterior.measurements import Outcome
from reconstruction.products.periods import Fluxes, batches, in_periods, outbursts
from reconstruction.products.tables import flag_words, flux_columns, position_columns
from telescope_sim.arrays import Floats
from telescope_sim.observation.intervals import Intervals
from telescope_sim.values import PHOTON_FLUX

#: The probability that a flux is below its UPPER_LIMIT.
CONFIDENCE = 0.95


def measure(
    outcome: Outcome, band_names: tuple[str, ...], intervals: Intervals | None, *, detections: bool
) -> QTable:
    """Return a row for each known position, or for each position and interval that saw it.

    All are fitted at once, with the background and the other `detections`, which may get rows too.
    So may the transients that fill an interval. Briefer events are left out of the fluxes.
    """
    fit, known = outcome.widest_fit, outcome.known
    new = np.setdiff1d(np.flatnonzero(outcome.listed & detections), outcome.match)
    lasting = [
        each for each in outbursts(outcome) if intervals and (detections or each.source is not None)
    ]
    passing = np.reshape([each.direction for each in lasting if each.source is None], (-1, 3))
    names = known.names + [outcome.names[i] for i in new] + designations(passing)
    places = np.vstack([known.directions, outcome.fit.points.directions[new], passing])
    match = np.concatenate([outcome.match, new, np.full(len(passing), -1)])
    seen = np.append(known.seen, np.ones(len(places) - len(known.seen), bool))
    detected = np.append(outcome.listed, False)[match] | (np.arange(len(match)) >= len(known.seen))
    # The search may not have held one, or have lost it to a free point that then moved on.
    lost = seen & (match < 0)
    sky = fit.points + Points.at(places[lost], np.zeros(fit.data.groups), held=True)
    own = np.where(lost, len(fit.points) + np.cumsum(lost) - 1, match)[seen]
    periods = len(intervals.start) if intervals else 1
    runs = batches(periods, sky.flux.size, len(fit.data))

    fit = refine(fit.data, replace(fit.model, points=sky), FINAL_TOLERANCE)
    errors = outcome.errors_in(fit, own, 1)
    mean = Fluxes.of(errors if intervals else outcome.spanning_events(errors, own), 1)
    # A source that was found off its known position may be another one.
    mean.flags[:, 0, FLAGS.index("ambiguous")] |= ~sky.held[own] & ~np.isin(own, new)
    windows = [each.event.window for each in lasting]
    if filling := [each for each in fit.model.parts_of(Event) if each.window in windows]:
        fit = Fit.of(fit.data, fit.model.without_parts(*filling))
    found = in_periods(outcome, fit, own, runs, mean) if intervals else mean

    def by_row(values: np.ndarray, unseen: float) -> np.ndarray:
        out = np.full((len(names), *values.shape[1:]), unseen, values.dtype)
        out[seen] = values
        return out.reshape(-1, values.shape[2])

    flux, error, counting_error = (by_row(each, np.nan) for each in found[:3])
    table = QTable(
        {
            "NAME": np.repeat(np.array(names, str), periods),
            **position_columns(np.repeat(places, periods, axis=0)),
            **(_time_columns(intervals, len(names)) if intervals else {}),
            **flux_columns(flux[:, :1], error[:, :1], ()),
            "UPPER_LIMIT": upper_limit(flux[:, 0], error[:, 0]) * PHOTON_FLUX,
            "SIGNIFICANCE": flux[:, 0] / error[:, 0],
            "DETECTED": np.repeat(detected, periods),
            **flux_columns(flux, error, band_names),
            "FLUX_ERR_STAT": counting_error[:, 0] * PHOTON_FLUX,
            "FLAGS": flag_words(by_row(found.flags, False)),
        }
    )
    return table[np.isfinite(flux[:, 0])] if intervals else table


def upper_limit(flux: Floats, error: Floats) -> Floats:
    """Return the `CONFIDENCE` quantile of a Gaussian likelihood under a flat prior above zero."""
    above = np.log1p(-CONFIDENCE) + special.log_ndtr(flux / error)
    return flux - error * special.ndtri_exp(above)


def _time_columns(intervals: Intervals, sources: int) -> dict[str, u.Quantity]:
    times = {"TIME": intervals.start, "DURATION": intervals.stop - intervals.start}
    return {name: np.tile(each, sources) * u.s for name, each in times.items()}
