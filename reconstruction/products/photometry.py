"""Fluxes at known positions over a whole observation, and light curves."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import ClassVar, NamedTuple

import numpy as np
from astropy import units as u
from astropy.table import QTable
from scipy import special

from reconstruction.constants import FINAL_TOLERANCE, MOST_FLUXES
from reconstruction.detection.errors import FLAGS
from reconstruction.detection.measurements import Outcome
from reconstruction.model.data import Data
from reconstruction.model.fit import refine
from reconstruction.model.model import Model
from reconstruction.model.part import Part
from reconstruction.model.points import PointCounts, Points
from reconstruction.numerics.sparse import Entries
from reconstruction.products.tables import flag_words, flux_columns, position_columns
from telescope_sim.arrays import Booleans, Floats, Integers
from telescope_sim.errors import InputError
from telescope_sim.observation.intervals import Intervals
from telescope_sim.values import PHOTON_FLUX

#: The probability that a flux is below its UPPER_LIMIT.
CONFIDENCE = 0.95
# Photons/cm2/s: more than any source gives, yet adding it rounds a flux by only 1e-12.
_CLEAR_OF_ZERO = 1e4


class _Fluxes(NamedTuple):
    """Arrays of shape (points, periods, 1 + bands), with the total of the bands first."""

    flux: Floats
    error: Floats
    counting_error: Floats
    flags: Booleans  #: (points, periods, len(FLAGS))


def measure(outcome: Outcome, band_names: tuple[str, ...], intervals: Intervals | None) -> QTable:
    """Return a row for each known position, or for each source and interval that saw it.

    All positions are fitted at once, with the background and the other detections.
    """
    fit, known = outcome.widest_fit, outcome.known
    new = np.setdiff1d(np.flatnonzero(outcome.listed & bool(intervals)), outcome.match)
    names = known.names + [outcome.names[i] for i in new]
    places = np.vstack([known.directions, outcome.fit.points.directions[new]])
    match, seen = np.append(outcome.match, new), np.append(known.seen, np.ones(len(new), bool))
    # The search may not have held one, or have lost it to a free point that then moved on.
    lost = seen & (match < 0)
    sky = fit.points + Points.at(places[lost], np.zeros(fit.data.groups), held=True)
    own = np.where(lost, len(fit.points) + np.cumsum(lost) - 1, match)[seen]
    model, periods = replace(fit.model, points=sky), len(intervals.start) if intervals else 1
    batches = _batches(periods, sky.flux.size, len(fit.data))

    found = _in_periods(outcome, model, own, np.zeros(len(fit.data), int), 1)
    # A source that was found off its known position may be another one.
    found.flags[:, 0, FLAGS.index("ambiguous")] |= ~sky.held[own] & ~np.isin(own, new)
    if intervals:
        found = _light_curves(outcome, model, own, batches, found)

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
            "DETECTED": np.repeat(np.append(outcome.listed, False)[match], periods),
            **flux_columns(flux, error, band_names),
            "FLUX_ERR_STAT": counting_error[:, 0] * PHOTON_FLUX,
            "FLAGS": flag_words(by_row(found.flags, False)),
        }
    )
    return table[np.isfinite(flux[:, 0])] if intervals else table


def _batches(periods: int, each: int, rows: int) -> list[range]:
    """Return runs of periods whose fluxes, `each` to a period, are few enough to fit at once."""
    if each * periods <= MOST_FLUXES:
        return [range(periods)]
    size = MOST_FLUXES // each - 1  # The periods outside a batch count as one more.
    if size < 1 or each * periods > rows:
        raise InputError(
            f"{each * periods:,} fluxes ({each:,} at a time) are too many to fit to {rows:,} rows; "
            "use a shorter catalog or a longer interval"
        )
    ends = np.linspace(0, periods, math.ceil(periods / size) + 1).round().astype(int)
    return [range(*pair) for pair in pairwise(ends.tolist())]


def _light_curves(
    outcome: Outcome, model: Model, own: Integers, batches: list[range], mean: _Fluxes
) -> _Fluxes:
    """Return the fluxes in each period, at the positions that all periods together give.

    The errors of those positions are in the errors of the `mean`, which no period may undercut.
    """
    unbounded = (_Unbounded(values=np.empty(0), price=0, owner=i) for i in model.variable)
    points = Points.at(model.points.directions, model.points.flux, held=True)
    model, pieces = replace(model, points=points, parts=(*unbounded, *model.parts)), []
    for batch in batches:
        period = outcome.fit.data.layout.period - batch.start
        period[(period < 0) | (period > len(batch))] = len(batch)
        pieces.append(_in_periods(outcome, model, own, period, len(batch)))
    flux, error, counting_error, flags = (np.hstack(each) for each in zip(*pieces, strict=True))
    return _Fluxes(
        flux, np.maximum(error, np.nan_to_num(mean.error)), counting_error, flags | mean.flags
    )


def _in_periods(
    outcome: Outcome, model: Model, own: Integers, period: Integers, wanted: int
) -> _Fluxes:
    """Fit every point in each band and `period` of the rows; return the first `wanted` periods."""
    data, bands = outcome.fit.data, outcome.fit.data.groups
    periods = max(wanted, int(period.max()) + 1)
    data = replace(data, group=period * bands + data.group, groups=periods * bands)
    model = replace(model, points=replace(model.points, flux=np.tile(model.points.flux, periods)))
    found = outcome.errors_in(refine(data, model, FINAL_TOLERANCE), own, periods)

    def by_period(values: Floats) -> Floats:
        by_band = values[:, periods:].reshape(len(own), periods, bands)
        return np.dstack([values[:, :periods], by_band])[:, :wanted]

    flux, error, counting_error = map(
        by_period, (found.flux, found.flux_error, found.counting_flux_error)
    )
    return _Fluxes(flux, error, counting_error, np.repeat(found.flags[:, None], wanted, axis=1))


def upper_limit(flux: Floats, error: Floats) -> Floats:
    """Return the `CONFIDENCE` quantile of a Gaussian likelihood under a flat prior above zero."""
    above = np.log1p(-CONFIDENCE) + special.log_ndtr(flux / error)
    return flux - error * special.ndtri_exp(above)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Unbounded(Part):
    """Lets the flux of a variable point be negative, as that of a steady one can.

    A model holds it at zero or above. While the source is off, it would then come out too high, or
    have no error. As a model's first part, this raises the flux before the bound is applied, and
    lowers it again before the counts are taken.
    """

    name: ClassVar[str] = "a flux of either sign"
    owner: int

    def extra_flux(self, data: Data, rows: Integers) -> float:
        return _CLEAR_OF_ZERO

    def predict(self, data: Data, points: PointCounts) -> tuple[Floats, Entries]:
        points.flux[points.entries_of(self.owner)] -= _CLEAR_OF_ZERO
        return np.zeros(len(data)), Entries.of(np.empty((len(data), 0)))


def _time_columns(intervals: Intervals, sources: int) -> dict[str, u.Quantity]:
    times = {"TIME": intervals.start, "DURATION": intervals.stop - intervals.start}
    return {name: np.tile(each, sources) * u.s for name, each in times.items()}
