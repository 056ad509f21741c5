"""Moves that let the background change in time."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from reconstruction import constants
from reconstruction.detection.state import Proposal, State
from reconstruction.model.background import Drift, Segments, Shares, by_channel
from reconstruction.model.curves import Series, better_curve
from reconstruction.model.data import Data
from reconstruction.model.doses import Doses
from reconstruction.model.events import Event
from reconstruction.model.fit import Fit
from reconstruction.model.model import Model
from reconstruction.model.part import Part, Prior
from reconstruction.model.segments import Division, strongest_box
from reconstruction.numerics.sparse import sums_by
from telescope_sim.arrays import Floats, Integers

#: A part, another in its place, and the gain of that. Either part may be None.
Exchange = tuple[Part | None, Part | None, float]


def vary_background(state: State) -> Iterator[Proposal]:
    """Add, redraw or drop a drift or segments: common to all channels, or in each by itself."""
    fit, layout, anything_common = state.fit, state.fit.data.layout, False
    scopes: list[Sequence[int | None]] = [[None]]
    scopes += [range(layout.channels)] if layout.channels > 1 else []
    for scope in [] if state.steady else scopes:
        for redraw in (_segments, _drift):
            found = [redraw(state, channel) for channel in scope]
            found = [each for each in found if each[2] > constants.PROGRESS]
            # What most channels show is taken as common first, which leaves the sky more to go by.
            if found and not (anything_common and len(found) > max(layout.channels / 2, 1)):
                old, new = [each[0] for each in found], [each[1] for each in found if each[1]]
                change = _names(new) or "fewer changes"
                model = fit.model.without_parts(*old).with_parts(*new)
                anything_common |= None in scope
                model = with_fresh_shares(fit.data, model) if None in scope else model
                yield Proposal(model, f"background: {change}", sum(each[2] for each in found))


def add_doses(state: State) -> Iterator[Proposal]:
    """Give each passage through the anomaly its own activation, also in place of other changes."""
    fit, data = state.fit, state.fit.data
    if state.steady or data.layout.since_anomaly is None or fit.model.parts_of(Doses):
        return
    old, level = _common(fit.model), fit.steady_level
    change = fit.residuals + fit.counts_of(*old)
    series = Series.of(data, np.arange(len(data)), state.weights, level, change).centered()
    doses, gain = Doses.through(data, series, level)
    if gain > constants.PROGRESS:
        model = with_fresh_shares(data, fit.model.without_parts(*old).with_parts(doses))
        yield Proposal(model, f"background: {doses.name}", gain, incomplete=True)


def _drift(state: State, channel: int | None) -> Exchange:
    """Return the exchange of a channel's drift for the one that best fits its residuals."""
    fit, rows = state.fit, state.fit.data.layout.rows_of(channel)
    old = next((each for each in fit.model.parts_of(Drift) if each.channel == channel), None)
    level, change = fit.steady_level[rows], fit.residuals[rows]
    change = change + fit.counts_of(old)[rows] if old else change
    series = Series.of(fit.data, rows, state.weights[rows], level, change)
    drift_of = partial(better_curve, Drift, channel=channel, rows=rows, level=level)
    return old, *drift_of(series.centered(), old, state.term_penalty)


def _segments(state: State, channel: int | None) -> Exchange:
    """Return the exchange of a channel's segments for those that best fit its residuals."""
    fit, rows = state.fit, state.fit.data.layout.rows_of(channel)
    old = next((each for each in fit.model.parts_of(Segments) if each.channel == channel), None)
    series_of = partial(Series.of, fit.data, rows, state.weights[rows], fit.steady_level[rows])
    series, before = series_of(fit.residuals[rows]).centered(), 0.0
    if old:
        left, series = series, series_of((fit.residuals + fit.counts_of(old))[rows]).centered()
        before = float(series.weights @ (series.values**2 - left.values**2)) - old.price
    if not series.has_structure() or (new := Division.of(series, state.term_penalty)).count == 1:
        return old, None, -before
    # A change point is a term as well.
    further = len(new.values) + new.count - (len(old.values) + old.count if old else 0)
    part = Segments.of(fit.data, new, channel, fit.steady_level)
    return old, part, new.fall - part.price - state.term_penalty * max(further, 0) - before


def smooth_background(state: State) -> Iterator[Proposal]:
    """Put one drift, with steps where it must jump, in place of the common changes so far.

    Segments are the first to be found, as they have few terms. A smooth change then leaves too
    little for a drift beside them, yet enough for false sources.
    """
    fit, data, old = state.fit, state.fit.data, _common(state.fit.model)
    if not old:
        return
    rows, level, change = np.arange(len(data)), fit.steady_level, fit.counts_of(*old)
    drift_of = partial(better_curve, Drift, channel=None, rows=rows, level=level)
    series = Series.of(data, rows, state.weights, level, fit.residuals + change).centered()
    if not (rough := drift_of(series, None, 0)[0]):
        return
    steps = Division.beside(rough, series)
    count = next((each.count for each in old if isinstance(each, Segments)), 1)
    smooth = series._replace(values=series.values - steps.basis.times(steps.values))
    new: list[Part] = [*filter(None, drift_of(smooth, None, 0)[:1])]
    if new and steps.count == count and any(isinstance(each, Drift) for each in old):
        return
    new += [Segments.of(data, steps, None, level)] * (steps.count > 1)
    model = with_fresh_shares(data, fit.model.without_parts(*old).with_parts(*new))
    if state.is_within_reach(model):
        words = f"background: {_names(new)} in place of {_names(old)}"
        yield Proposal(model, words, incomplete=True)


def with_fresh_shares(data: Data, model: Model) -> Model:
    """Return the model with the channels' shares of its present common changes, if it has any."""
    count, stale = data.layout.channels, model.parts_of(Shares)
    model = model.without_parts(*stale)
    if count == 1 or not (common := [*_common(model), *model.parts_of(Doses)]):
        return model
    # The first channel keeps its share, or the shares could stand in for the changes.
    columns = by_channel(data, Fit.of(data, model).counts_of(*common) * (data.layout.channel > 0))
    if stale:
        return model.with_parts(replace(stale[0], columns=columns))
    prior, sizes = Prior.independent(count), constants.SHARES
    blank = Shares(values=np.zeros(count), columns=columns, prior=prior, sizes=sizes, price=0)
    return model.with_parts(replace(blank, size=constants.USUAL_SHARE))


def _common(model: Model) -> list[Drift | Segments]:
    """Return the changes of the background in time alone that all channels share."""
    return [p for p in model.parts if isinstance(p, Drift | Segments) and p.channel is None]


def _names(parts: Sequence[Part]) -> str:
    """Return the distinct names of some parts, for the trace."""
    return "; ".join(dict.fromkeys(each.name for each in parts))


def point_to_background(state: State) -> Iterator[Proposal]:
    """Put a change of the background in place of a point or an event that looks like a flare.

    A source on the axis of one pointing is lit at every roll, much as by a brief rise of the
    background. Once fitted as a source, such a flare no longer shows in the residuals.
    """
    fit, slot = state.fit, state.fit.data.layout.slot
    level = fit.data.evened(fit.variance)
    weights = sums_by(slot, fit.weights * level**2)
    for place, rows, own, model_without in [] if state.steady else _from_places(fit):
        sums = sums_by(slot[rows], (fit.weights * level)[rows] * (own + fit.residuals[rows]))
        lit = np.flatnonzero(sums)
        strongest = strongest_box(sums[lit], weights[lit], constants.BOX_STEPS[1], False)[0]
        if strongest > constants.FLARE_LIKENESS * (fit.weights[rows] @ own**2):
            without = replace(state, fit=Fit.of(fit.data, model_without()))
            best = max(vary_background(without), key=lambda each: each.promise, default=None)
            if best and state.is_within_reach(best.model):
                change = f"{{}} becomes {best.change}"
                yield Proposal(best.model, change, incomplete=True, places=place[None])


def _from_places(fit: Fit) -> Iterator[tuple[Floats, Integers, Floats, Callable[[], Model]]]:
    """Yield the place, the rows and the counts of each free point and event, and its removal."""
    for i in np.flatnonzero(~fit.points.held).tolist():
        rows, counts = fit.prediction.points.of(i)
        yield fit.points.directions[i], rows, counts, partial(fit.model.without_points, i)
    for each in fit.model.parts_of(Event):
        rows = np.flatnonzero(counts := each.counts)
        yield each.direction, rows, counts[rows], partial(fit.model.without_parts, each)
