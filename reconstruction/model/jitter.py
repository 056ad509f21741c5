"""Jitter of the pointing: a tilt that each exposure draws anew, and that all its channels share.

On average it rounds off the ridges and the edges of the response. About that mean, it moves the
counts of an exposure together, along a few patterns. The amplitudes of those are the values of the
part, so that integrating them out gives the rows of an exposure their full covariance.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from reconstruction import constants
from reconstruction.model.data import Data
from reconstruction.model.fit import Fit
from reconstruction.model.layout import Layout
from reconstruction.model.model import Model
from reconstruction.model.part import LinearPart, Prior
from reconstruction.model.points import PointCounts
from reconstruction.numerics.evidence import best_size, log_evidence
from reconstruction.numerics.sparse import Entries, sums_by
from telescope_sim.arrays import Booleans, Floats
from telescope_sim.modulation.looks import Looks, tilted


def _ring(count: int) -> Floats:
    """Return so many unit vectors that are evenly spread around a circle, shape (count, 2)."""
    angles = 2 * np.pi * np.arange(count) / count
    return np.column_stack([np.cos(angles), np.sin(angles)])


# Twelve tilts stand for a jitter of unit rms on each axis. They lie on two rings, at the rms radii
# of the inner and the outer half of a Gaussian.
_USUAL = _ring(12) * np.sqrt(2 + np.resize([-2, 2], (12, 1)) * np.log(2))
_RARE = constants.RARE_TILT * _ring(8)


@dataclass(frozen=True, eq=False, kw_only=True)
class Jitter(LinearPart):
    """The blur of the response, and the patterns of each exposure, for a jitter of some `rms`.

    The patterns are those of the points as they were when the part was made. Were they to follow
    the fit, a higher flux would pay by making every tilt look smaller to its prior.
    """

    name: ClassVar[str] = "jitter of the pointing"
    is_relative: ClassVar[bool] = True

    rms: float  #: on each axis, rad
    clock: Floats  #: when the exposure of each value was

    def distort(self, data: Data, looks: Looks) -> Looks:
        """Return looks by which each row is the mean over the tilts."""
        return tilted(looks, _across(data.layout), self.rms * _USUAL)

    @property
    def spans(self) -> Floats:
        """The instant of each value's exposure."""
        return np.column_stack([self.clock, self.clock])


class FittedJitter(NamedTuple):
    """A jitter for the points of a fit, and what the residuals say of it."""

    part: Jitter
    rms: float  #: the one that they show, rad
    gain: float  #: twice the log of their evidence for the part, less its price


def fitted_jitter(fit: Fit, rms: float) -> FittedJitter:
    """Return a jitter of some `rms`, rad, to take the place of any that a fit has."""
    data, layout, old = fit.data, fit.data.layout, fit.model.parts_of(Jitter)
    noise = np.sqrt(fit.variance)[:, None]
    changes = layout.by_exposure(_changes(data, fit.model.without_parts(*old), rms) / noise)
    moved = np.flatnonzero((changes**2).sum(axis=(1, 2)) > constants.FAINTEST_PATTERN)
    residuals = layout.by_exposure((fit.residuals + fit.counts_of(*old))[:, None] / noise)[moved]
    patterns, is_rare = _patterns(changes[moved], residuals)

    # The first pattern of an exposure is the one that is most nearly in proportion to the rms.
    first = patterns[~is_rare, :, :1]
    equations = first.mT @ first, (first * residuals[~is_rare]).sum(axis=1)
    shown = rms * best_size(*equations, constants.JITTER_FACTORS).size
    price = constants.PART_PRICE + constants.RARE_TILT_PRICE * np.count_nonzero(is_rare)
    gain = float(_evidence(patterns, residuals).sum()) - price

    exposure, k = np.nonzero((patterns**2).sum(axis=1) > constants.FAINTEST_PATTERN)
    patterns, rows = patterns[exposure, :, k], layout.exposures[moved[exposure]]
    value, place = np.nonzero(rows >= 0)
    row, shape = rows[value, place], (len(data), len(rows))
    part = Jitter(
        values=np.zeros(len(rows)),
        columns=Entries.at(row, value, patterns[value, place] * noise[row, 0], shape),
        prior=Prior.independent(len(rows)),
        sizes=(1.0, 1.0),
        price=price,
        rms=rms,
        clock=layout.clock[moved[exposure]],
    )
    return FittedJitter(part, shown, gain)


def jitter_rms(model: Model) -> float:
    """Return the rms of a model's jitter, rad; 0 if it has none."""
    return sum((each.rms for each in model.parts_of(Jitter)), 0.0)


def tilt_slopes(seen: PointCounts) -> Floats:
    """Return the change of each row's counts per radian of each of two tilts, shape (rows, 2)."""
    tangents = seen.points.tangents[:, seen.source]
    along = np.einsum("te,tek->ek", seen.flux * seen.per_flux[1:], tangents)
    gradient = np.column_stack([sums_by(seen.rows, each, len(seen.data)) for each in along.T])
    # A tilt moves the sources the opposite way through the field.
    return -np.einsum("rak,rk->ra", _across(seen.data.layout), gradient)


def _across(layout: Layout) -> Floats:
    """Return two directions across the line of sight, alike for all rows of an exposure."""
    return layout.response.axes[layout.exposures[layout.slot, 0], :2]


def _changes(data: Data, steady: Model, rms: float) -> Floats:
    """Return columns whose outer products add up to the covariance that tilts give the counts.

    Two are the slopes of the blurred counts, and twelve what the usual tilts add to those. So no
    exposure tells a position better than its tilt allows. The last are for the rare tilts.
    """
    looks, across = steady.looks(data), _across(data.layout)

    def seen_with(tilts: Floats) -> PointCounts:
        return steady.counts_of_points(data, tilted(looks, across, rms * tilts))

    blurred = seen_with(_USUAL)
    linear = rms * tilt_slopes(blurred)
    usual, rare = (
        np.array([seen_with(each[None]).total - blurred.total for each in tilts]).T
        for tilts in (_USUAL, _RARE)
    )
    rest = (usual - linear @ _USUAL.T) / np.sqrt(len(_USUAL))
    return np.hstack([linear, rest, rare / constants.RARE_TILT])


def _patterns(changes: Floats, residuals: Floats) -> tuple[Floats, Booleans]:
    """Return orthogonal patterns for the `_changes` of each exposure, and if it had a rare tilt.

    Both arguments are in units of the noise. A row just beyond an edge is lit only by a rare tilt,
    and then by many times its rms. No one Gaussian describes that, so an exposure may pay a price
    to have the rare tilts as well.
    """
    usual, both = _orthogonal(changes[..., : -len(_RARE)]), _orthogonal(changes)
    is_rare = _evidence(both, residuals) - _evidence(usual, residuals) > constants.RARE_TILT_PRICE
    both[~is_rare] = 0
    both[~is_rare, :, : usual.shape[2]] = usual[~is_rare]
    return both, is_rare


def _orthogonal(columns: Floats) -> Floats:
    """Return orthogonal columns, the longest first, whose outer products add up to the same."""
    axes, widths, _ = np.linalg.svd(columns, full_matrices=False)
    return axes * widths[:, None]


def _evidence(patterns: Floats, residuals: Floats) -> Floats:
    """Return twice the log of each exposure's evidence for its patterns, against noise alone."""
    spread = 1 + (patterns**2).sum(axis=1)
    return log_evidence((patterns * residuals).sum(axis=1), spread).sum(axis=1)
