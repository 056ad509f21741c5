"""Crowds of components that may be one extended source, and their first reading as such."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from reconstruction.imaging.likelihood.fit import Fit, refine
from reconstruction.imaging.likelihood.model import Components, Model
from reconstruction.imaging.nuisance.extended import blurred, oval_of, propose_texture, with_region
from reconstruction.imaging.search.prices import PROGRESS, Prices
from reconstruction.imaging.search.selection import prune
from telescope_sim.arrays import Integers

# This many points, each within so many beams of the next, may be one extended source.
_CROWD, _CHAIN = 7, 1.6
_LOOSE_CHAIN, _OUTSHINING = 2.1, 3.0
# A point that joins an envelope still shapes it, and keeps this share of its cost.
_ENVELOPE_SHARE = 0.4
# An oval has two more parameters than a round cloud, and costs this many points.
_OVAL_PRICE = 2.0
_OVAL_CONTRAST = 0.35


def crowds(sky: Components, beam: float) -> list[Integers]:
    """Return the groups of components that may each be one extended source.

    Such a group holds a cloud, or many points in a chain. A point stays out if it is alone, at the
    end of a chain, or outshines the rest.
    """
    near = (sky.separations < _CHAIN * beam + 2 * sky.width) & (sky.width < 1.5 * beam)
    # A faint point beside a compact cloud is likely its tip.
    beside = near & ~sky.is_point & (sky.total_flux[:, None] < sky.total_flux / _OUTSHINING)
    tip = np.count_nonzero(beside, axis=1) > 0
    chained = tip | (near.sum(axis=1) >= 2)
    if not sky.is_point.all():
        # The lumps of a cloud lie further apart the higher the threshold, so the chain may sag.
        loosely = (sky.separations < _LOOSE_CHAIN * beam) & sky.is_point
        chained |= loosely.sum(axis=1) >= 2
    found = []
    for members in replace(sky, width=2 * sky.width).clusters(
        _CHAIN * beam, chained | ~sky.is_point
    ):
        points = sky.is_point[members]
        usual = np.median(sky.total_flux[members[points]]) if points.sum() > 2 else 0
        members = members[~points | tip[members] | (sky.total_flux[members] < _OUTSHINING * usual)]
        if len(members) >= _CROWD or not sky.is_point[members].all():
            found.append(members)
    return found


def region_starts(fit: Fit, prices: Prices) -> Iterator[Fit]:
    """Yield the fit with a crowd made a region, for each crowd where that may prove better."""
    for crowd in sorted(crowds(fit.components, prices.beam), key=len, reverse=True):
        clouds = crowd[~fit.components.is_point[crowd]]
        # One or two points on a cloud are more likely real than lumps of it.
        starts = [
            _as_blurred(fit, crowd if len(crowd) > len(clouds) + 2 else clouds, prices),
            _as_oval(fit, crowd, prices),
            _as_oval(fit, clouds, prices) if 1 < len(clouds) < len(crowd) else None,
        ]
        start = min((prune(each, prices) for each in starts if each), key=prices.evidence)
        # A further search is dear, and can rescue only a reading that swallowed real points.
        swallowed = start.components.is_point.sum() < fit.components.is_point.sum()
        if swallowed or prices.evidence(start) < prices.evidence(fit) - PROGRESS:
            yield start


def _as_blurred(fit: Fit, crowd: Integers, prices: Prices) -> Fit:
    members = fit.components[crowd]
    cost = prices.of(members) @ np.where(members.is_point, _ENVELOPE_SHARE, 1)
    return _textured(fit, with_region(fit, crowd, blurred(members, prices.beam), float(cost)))


def _as_oval(fit: Fit, crowd: Integers, prices: Prices) -> Fit | None:
    """Return the fit with an oval, unless it needs so strong a texture that points could hide."""
    envelope = oval_of(fit.components[crowd], prices.beam)
    trial = _textured(fit, with_region(fit, crowd, envelope, _OVAL_PRICE * prices.threshold))
    texture = trial.model.design.terms.get("texture")
    return trial if texture is None or texture.details["size"] < _OVAL_CONTRAST else None


def _textured(fit: Fit, model: Model) -> Fit:
    smooth = refine(fit.data, model)
    texture = propose_texture(smooth)
    return refine(fit.data, texture.model) if texture else smooth
