"""Measurements of the background's level: a model of it, or detectors that see no sky.

A telescope that looks away from its sources finds the level in its own counts, and does not depend
on a measurement that may be wrong. One that stares cannot tell the level from a steady source. For
it, a measurement says that the mean background B of a channel is some counts M, within an error:

    (B - M) / M  is Gaussian, with a standard deviation of `accuracy`.

With a BACKGROUND column, M is its sum. With blind detectors, M is their own fitted background,
scaled by the ratio of the nominal backgrounds, plus the glow of the sky and the Earth that only an
open detector sees. The errors of all channels are correlated by `COMMON_BACKGROUND_ERROR`.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from reconstruction.model.background import Levels
from reconstruction.model.data import Data
from reconstruction.model.layout import Layout
from reconstruction.model.part import Prior
from reconstruction.numerics.sparse import Entries, sums_by
from telescope_sim.arrays import Booleans, Floats
from telescope_sim.budget import COMMON_BACKGROUND_ERROR
from telescope_sim.observation import Observation
from telescope_sim.observation.diffuse import diffuse_counts, natural_glows


@dataclass(frozen=True, eq=False, kw_only=True)
class MeasuredLevels(Levels):
    """Levels whose prior is a measurement. Its size is the stated `accuracy`, unless that fails."""

    accuracy: float


def unshared_glow(observation: Observation, layout: Layout) -> Floats:
    """Return the counts/cm2/s of each channel that blind detectors lack, if a stare needs those."""
    detectors = [layout.instrument.channels[each].detector for each in layout.fitted]
    lacks_it = np.array([not (each.blind or each.background_is_total) for each in detectors])
    if not (
        layout.is_stare and layout.instrument.bands and lacks_it.any() and _blind(layout).any()
    ):
        return np.zeros(layout.channels)
    glows = diffuse_counts(observation, natural_glows(observation.schedule)).values()
    counts, exposure = (
        sums_by(layout.channel, layout.sum(each))
        for each in (np.sum([e.counts for e in glows], 0), observation.area * observation.live_time)
    )
    return counts / exposure * lacks_it


def measured(levels: Levels, data: Data, glow: Floats, accuracy: float) -> Levels:
    """Return the levels with what measures them as their prior, or as they are if nothing does."""
    if not data.layout.is_stare:
        return levels
    modelled, glowing = data.modelled, glow * data.channel_sums(data.exposure)
    ties, tied_counts = _blind_ties(data, glowing)
    scale = np.where(modelled, data.channel_sums(data.template), tied_counts)
    if not len(used := np.flatnonzero(scale > 0)):
        return levels
    # Each row of `misses` takes the background counts of all channels to B - M, but for a constant.
    misses = (sparse.eye_array(len(scale)) - ties * ~modelled[:, None]).tocsr()[used]
    constant = np.where(modelled, scale, glowing)[used]
    rows, columns, values, (_, count) = levels.columns
    totals = sparse.coo_array((values, (data.layout.channel[rows], columns)), (len(scale), count))
    errors = Prior.alike(len(used), 1, COMMON_BACKGROUND_ERROR)
    whitening = sparse.coo_array((errors.rows.values, errors.rows[:2])) / scale[used]
    prior = errors._replace(
        rows=Entries.of(whitening @ misses @ totals), center=whitening @ constant
    )
    return MeasuredLevels(
        values=levels.values,
        columns=levels.columns,
        price=0,
        prior=prior,
        size=accuracy,
        sizes=(accuracy, accuracy),
        accuracy=accuracy,
    )


def _blind_ties(data: Data, glow: Floats) -> tuple[sparse.coo_array, Floats]:
    """Return the counts of each channel for one count of each blind one, and the M that follows.

    M is zero for a channel that no blind detector measures. Net counts have lost the background.
    """
    layout = data.layout
    blind, band = _blind(layout), layout.band[np.searchsorted(layout.channel, range(len(glow)))]
    rates = np.array([layout.instrument.channels[each].own_background for each in layout.fitted])
    # Detectors whose backgrounds are not stated are taken to have the same for each cm2.
    nominal = (rates if rates.any() else 1) * data.channel_sums(data.exposure)
    counts = data.channel_sums(data.counts) * (data.variance is None)
    blind &= (nominal > 0) & (counts > 0)
    own, twin = np.nonzero((band[:, None] == band) & blind & ~_blind(layout)[:, None])
    ratios = nominal[own] / sums_by(band, nominal * blind)[band[own]]
    ties = sparse.coo_array((ratios, (own, twin)), (len(band), len(band)))
    scaled = sums_by(own, ratios * counts[twin], len(band))
    return ties, np.where(scaled > 0, scaled + glow, 0)


def _blind(layout: Layout) -> Booleans:
    """Say which channels are those of blind detectors."""
    return np.array([layout.instrument.channels[each].detector.blind for each in layout.fitted])
