"""The detector background: a level for each channel, and its variation in time.

A variation that all channels share, blind ones too, is sought first; then each channel's own.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from reconstruction.imaging.likelihood.data import Data
from reconstruction.imaging.likelihood.fit import Fit
from reconstruction.imaging.likelihood.model import (
    BACKGROUND_PARTS,
    Components,
    Design,
    Model,
    Terms,
)
from reconstruction.imaging.nuisance.evidence import Proposal
from reconstruction.imaging.nuisance.trends import find_trend
from telescope_sim.arrays import Floats

# How far a channel's share of a common variation may differ from its share of the steady level.
_SHARE_SIZE = 0.5


def steady_model(data: Data) -> Model:
    """Return the model of an empty sky and a steady background."""
    columns = [_by_channel(data, data.template)]
    levels = [data.channel_sums(data.counts) / data.channel_sums(data.template)]
    modelled = data.channel_sums(np.abs(data.template - data.exposure)) > 0
    if modelled.any():
        # A background model may lack a constant part, such as the diffuse glow of the sky.
        columns.append(_by_channel(data, data.exposure)[:, np.flatnonzero(modelled)])
        levels.append(np.zeros(modelled.sum()))
    start = np.concatenate(levels)
    stacked = columns[0] if len(columns) == 1 else sparse.hstack(columns, format="csr")
    design = Design({"level": Terms(stacked, np.zeros(len(start)))})
    return Model(Components.dark(np.empty((0, 3)), data.groups), design, start)


def propose_variation(fit: Fit, temperature: float) -> Proposal | None:
    """Propose the variation that the counts show once the model's sky is taken out of them."""
    data, model = fit.data, fit.model
    background = model.counts_of(*BACKGROUND_PARTS)
    departure = background + fit.residuals - steady_level(fit, background + fit.residuals)
    # Net counts have no level left, but their errors still tell what it was.
    scale = steady_level(fit, background if data.variance is None else data.variance)
    channels = [scale * (data.layout.channel == each) for each in range(data.layout.channels)]

    parts, score = _follow(
        fit, departure, scale if len(channels) > 1 else None, channels, temperature
    )
    if len(channels) > 1 and sum("name" in part.details for part in parts) > 1:
        # Channels correct the common curve, as when the change is really in one of them.
        separate = _follow(fit, departure, None, channels, temperature)
        parts, score = min((parts, score), separate, key=lambda reading: reading[1])
    if not parts and "variation" not in model.design.terms:
        return None
    expected = fit.objective + score - fit.chi_squared - model.penalty_of("variation")
    return Proposal(_restarted(fit, parts, background), expected)


def _follow(
    fit: Fit, departure: Floats, common: Floats | None, channels: list[Floats], temperature: float
) -> tuple[list[Terms], float]:
    """Return the terms that follow `departure`, and the chi2 that is left plus their penalty.

    The curves multiply the counts `common`, if given, and then those of each channel.
    """
    parts, penalty = [], 0.0
    for scale in channels if common is None else [common, *channels]:
        if (
            trend := find_trend(fit, departure, scale, temperature, common=scale is common)
        ) is None:
            continue
        penalty, departure = penalty + trend.penalty, departure - scale * trend.values
        name = trend.curve.name + (
            "" if scale is common or len(channels) == 1 else " in one channel"
        )
        parts.append(Terms(trend.columns, trend.curve.precision, trend.curve.cost, {"name": name}))
        if scale is common and trend.is_strong:
            shares, count = _by_channel(fit.data, scale * trend.values), len(channels)
            parts.append(Terms(shares, np.full(count, _SHARE_SIZE**-2), cost=count))
    return parts, penalty + float(fit.weights @ (departure - steady_level(fit, departure)) ** 2)


def _by_channel(data: Data, values: Floats) -> sparse.csr_array:
    """Return one column for each channel, holding its rows of `values`."""
    starts, shape = np.arange(len(data) + 1), (len(data), data.layout.channels)
    return sparse.csr_array((values, data.layout.channel, starts), shape)


def steady_level(fit: Fit, counts: Floats) -> Floats:
    """Return the steady background that has the same total as `counts` in each channel."""
    data = fit.data
    ratio = data.channel_sums(counts) / data.channel_sums(data.template)
    return data.template * ratio[data.layout.channel]


def _restarted(fit: Fit, parts: list[Terms], background: Floats) -> Model:
    """Return the model with `parts` as its variation, starting from a steady background."""
    steady = steady_model(replace(fit.data, counts=background))
    model = fit.model.with_terms("variation", None)
    coefficients = model.coefficients.copy()
    coefficients[model.design.places["level"]] = steady.coefficients
    model = replace(model, coefficients=coefficients)
    names = "; ".join(part.details["name"] for part in parts if part.details)
    return model.with_terms("variation", Terms.joined(parts, name=names))
