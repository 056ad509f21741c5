"""The moves that find bursts and transients.

Events are sought after the steady sky, the background and the light curves have had their turn, so
that they must beat all of those. They may have taken one for their own, and then give it back. Only
an event that is most of the misfit competes at once, before it can wreck the rest of the model.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np

from reconstruction import constants
from reconstruction.detection.excess import Episode, Excess
from reconstruction.detection.flares import flares_of, redivided
from reconstruction.detection.flicker import Rise
from reconstruction.detection.localization import Localization, localize
from reconstruction.detection.moves.background import with_fresh_shares
from reconstruction.detection.profiles import EventCandidate
from reconstruction.detection.state import Proposal, State
from reconstruction.detection.windows import (
    blind_windows,
    brightest_window,
    flare_windows,
    misfit_window,
    whole_window,
)
from reconstruction.model.background import Segments
from reconstruction.model.curves import Series
from reconstruction.model.events import Event, Window, seen_from
from reconstruction.model.fit import Fit
from reconstruction.model.layout import Layout
from reconstruction.model.part import Part
from reconstruction.model.segments import strongest_box
from reconstruction.model.variability import Variability
from reconstruction.numerics.sparse import sums_by
from telescope_sim.arrays import Floats, Integers
from telescope_sim.modulation.geometry import separation
from telescope_sim.observation.intervals import LONG_GAP


class _Finding(NamedTuple):
    """A new event, in place of some `old` parts and of the points that were `stand_ins` for it."""

    event: Event
    old: list[Part]
    stand_ins: Integers
    change: Floats  #: of the residuals
    flare_probability: float


def add_bright_event(state: State) -> Iterator[Proposal]:
    """Add an event where a brief rise of the counts is most of the misfit."""
    # What may as well be a flare has to beat the background's best attempt.
    yield from _bright_event(state, constants.DOUBT)


def scatter_to_event(state: State) -> Iterator[Proposal]:
    """Put such an event in place of the scatter or the jitter, which can swallow it."""
    if plain := state.without_scatter_or_jitter:
        yield from _bright_event(replace(state, fit=plain), constants.LIKELY_FLARE)


def _bright_event(state: State, most: float) -> Iterator[Proposal]:
    """Yield the event that is most of the misfit, if a flare has at `most` this probability."""
    fit = state.fit
    if fit.misfit > state.threshold and (window := misfit_window(fit)):
        quiet = Excess(fit, fit.residuals + flares_of(fit))
        old = [each for each in fit.model.parts_of(Event) if window.overlap(each.window)]
        found = _event_in(state, quiet, window, old)
        if found and found.flare_probability < most:
            gain = fit.weights @ (fit.residuals**2 - (quiet.counts + found.change) ** 2)
            promise = float(gain - found.event.price) / fit.dispersion
            yield _proposal(quiet, [found])._replace(promise=promise)


def add_events(state: State) -> Iterator[Proposal]:
    """Add or redraw events: all that are called for together, and then each alone."""
    fit, findings = state.fit, list[_Finding]()
    flares = flares_of(fit)
    quiet = Excess(fit, fit.residuals + flares)
    for window, old in _candidates(state, quiet, flares):
        if not any(window.overlap(each.event.window.widened()) for each in findings):
            findings += filter(None, [_event_in(state, quiet, window, old)])
    for some in [findings] * (len(findings) > 1) + [[each] for each in findings]:
        yield (proposal := _proposal(quiet, some))
        # What is left of the segments may only make up for how other parts had adjusted to them.
        if segments := proposal.model.parts_of(Segments):
            model = with_fresh_shares(fit.data, proposal.model.without_parts(*segments))
            if state.is_within_reach(model):
                yield proposal._replace(model=model, change="events at {} in place of segments")


def _candidates(
    state: State, quiet: Excess, flares: Floats
) -> Iterator[tuple[Window, Sequence[Event]]]:
    """Yield windows and their events: those of the present ones, and then some with none yet.

    Part of a burst may have become a second event, a faint point, or one that few rows see.
    """
    fit, tried, times = state.fit, list[Window](), state.fit.data.layout.times
    events = sorted(fit.model.parts_of(Event), key=lambda each: each.window)
    reach = 2 * fit.data.layout.response.widest

    def are_one(first: Window, second: Window, *, is_near: bool) -> bool:
        is_soon = times[second.start] - times[first.stop - 1] < LONG_GAP
        follows = is_soon and second.start >= first.start and second.stop > first.stop
        return bool(first.widened().overlap(second.widened())) or (is_near and follows)

    for first, second in pairwise(events):
        is_near = bool(separation(first.direction, second.direction) < reach)
        if are_one(first.window, second.window, is_near=is_near):
            yield first.window.joined(second.window), [first, second]
    at_edge = fit.prediction.points.exposures < state.prior.least_exposure
    for event in events:
        faint = fit.snr_squared < constants.SIDE_LOBES * (fit.weights @ event.counts**2)
        near = separation(fit.points.directions, event.direction) < reach
        for i in np.flatnonzero((faint | at_edge) & near & ~fit.points.held).tolist():
            if are_one(event.window, lit := _lit_window(fit, i), is_near=True):
                yield event.window.joined(lit), [event]
    for event in events:
        yield event.window, [event]
        # One that was put at a wrong place may have taken the passes of a source for its tail.
        core = _strongest_window(fit, event)
        if core.overlap(event.window) < 1 / constants.LONGEST_TAIL:
            yield core, [event]
    for ratio, window in _hints(state, quiet, flares):
        is_new = all(window.overlap(each) < 1 / 3 for each in tried)
        if is_new and ratio > constants.HINT_SHARE * _threshold(state, window):
            tried.append(window)
            yield window, []


def _hints(state: State, quiet: Excess, flares: Floats) -> Iterator[tuple[float, Window]]:
    """Yield rises, with their chi2: of light curves, the background and the residuals."""
    fit = state.fit
    for i in fit.model.variable:
        series = _light_curve(quiet, i)
        if not (rise := Rise(series, window := brightest_window(series))).is_flicker:
            yield rise.ratio, window
    yield from flare_windows(fit, flares)
    assert state.scanner is not None
    least = constants.HINT_SHARE * _threshold(state, Window(0, len(fit.data.layout.times)))
    for lattice in state.scanner.point_lattices:
        yield from blind_windows(lattice.matrix, fit, least)


def _lit_window(fit: Fit, i: int) -> Window:
    """Return the window that holds most of a point's signal."""
    rows, own = fit.prediction.points.of(i)
    level = fit.variance[rows]
    series = Series.of(fit.data, rows, fit.weights[rows], level, own)
    return whole_window(series, Window(0, len(fit.data.layout.clock)))


def _strongest_window(fit: Fit, event: Event) -> Window:
    """Return the stretch of time in which an event's signal is highest."""
    signal = sums_by(fit.data.layout.slot, fit.weights * event.counts**2)
    return Window(*strongest_box(signal, np.ones(len(signal)), constants.BOX_STEPS[1], False)[1:])


def _threshold(state: State, window: Window) -> float:
    """Return the price of an event in a window, apart from that of its profile in time.

    It is the threshold of a point for its place, plus twice the log of the number of times at which
    such a window could lie, plus a price for the choice of its length.
    """
    trials = len(state.fit.data.layout.times) / (window.stop - window.start)
    return state.threshold + 2 * float(np.log(trials)) + constants.LENGTH_PRICE


def _event_in(state: State, quiet: Excess, window: Window, old: Sequence[Event]) -> _Finding | None:
    """Return the event that a window holds, unless a flare or a source's flicker explains it."""
    fit, data = state.fit, state.fit.data
    taken, stand_ins = _taken_by_points(state, quiet, window)
    held = sum([*taken.values(), *(each.counts for each in old)], np.zeros(len(data)))
    excess = Excess(fit, quiet.counts + held)
    # A flare has already lost, in the score, to any points or events that hold most of the counts.
    rows = window.rows(data.layout)
    may_be_flare = not old and held[rows].sum() < excess.counts[rows].sum() / 2
    # The window and the place are each found from the other.
    for turn in range(2):
        if taken and _is_lasting(data.layout, window):
            return None
        episode = Episode(excess, window)
        found = localize(episode, state)
        # A flare could follow any tail, so it is a rival only for the rise that was first noticed.
        is_rival = may_be_flare and not turn
        if not found or (is_rival and found.flare_probability > constants.LIKELY_FLARE):
            return None
        direction = found.directions[found.best]
        series = excess.series(*seen_from(data, direction))
        whole = whole_window(series, window)
        ratio, threshold = Rise(series, whole).ratio, _threshold(state, whole)
        if ratio < constants.TRIAL_SHARE * threshold:
            return None
        if window.overlap(window := whole) > constants.SAME_WINDOW:
            break

    def curve_of(i: int, counts: Floats) -> Series:
        return _light_curve(Excess(fit, counts - taken.get(i, 0)), i)

    assert found is not None
    of_points = episode.ratios(episode.response.columns(fit.points.directions))
    hosts = np.flatnonzero(of_points > max(found.ratios.max() - state.threshold, 0))
    rises = (Rise(curve_of(i, excess.counts), window) for i in np.setdiff1d(hosts, stand_ins))
    if ratio < threshold or any(each.ratio > ratio / 2 and each.is_flicker for each in rises):
        return None
    # The scatter may be only that which the event brought.
    weights = excess.weights * fit.inflation
    event = EventCandidate(data, direction, window, excess.counts, weights).best_event()
    event = replace(event, price=event.price + threshold + _flare_price(found))
    left = excess.counts - event.counts
    saved = sum(each.price for each in old) + state.threshold * len(stand_ins)
    gain = fit.weights @ (quiet.counts**2 - left**2) + saved - event.price
    # The rest of the model has adjusted to two events, which only a fit of the one can undo.
    if old and gain < 2 * constants.PROGRESS - threshold * (len(old) - 1):
        return None
    curves = (each for each in fit.model.parts_of(Variability) if each.owner in taken)
    needless = [
        each for each in curves if not curve_of(each.owner, left).centered().has_structure()
    ]
    return _Finding(
        event, [*needless, *old], stand_ins, left - quiet.counts, found.flare_probability
    )


def _flare_price(found: Localization) -> float:
    """Return what an event pays if it is likely a flare: those odds, and two changes of background.

    The threshold is for any place within a beam, but only a far more exact one mimics a flare. An
    event there would else be the cheaper way to describe the flare.
    """
    is_likely = found.flare_probability > constants.LIKELY_FLARE
    return is_likely * 2 * (found.log_flare_odds + constants.PART_PRICE)


def _is_lasting(layout: Layout, window: Window) -> bool:
    """Say whether a window is more than one scan, or most of all. A point then stays a point."""
    times = layout.times[window.start : window.stop]
    return len(times) > len(layout.times) * 2 / 3 or np.diff(times).max(initial=0) > LONG_GAP


def _light_curve(excess: Excess, i: int) -> Series:
    """Return the whole flux of a point, as if the excess were its own."""
    fit, seen = excess.fit, excess.fit.prediction.points
    (rows, own), pattern = seen.of(i), seen.per_flux[0, seen.entries_of(i)]
    steady = pattern * fit.points.flux[i, fit.data.group[rows]].clip(0)
    counts = excess.counts.copy()
    counts[rows] += own - steady
    return Excess(fit, counts).series(rows, pattern, steady)


def _taken_by_points(
    state: State, quiet: Excess, window: Window
) -> tuple[dict[int, Floats], Integers]:
    """Return the counts that points may have taken from an event, and those that have no others."""
    fit, seen, slot = state.fit, state.fit.prediction.points, state.fit.data.layout.slot
    signal = fit.weights[seen.rows] * seen.counts**2 * window.holds(slot[seen.rows])
    inside = sums_by(seen.source, signal, len(fit.points))
    alone = (fit.snr_squared - inside < np.minimum(inside, state.threshold)) & ~fit.points.held
    taken = {i: sums_by(*seen.of(i), len(slot)) for i in np.flatnonzero(alone).tolist()}
    for i in np.intersect1d(fit.model.variable, np.flatnonzero((inside > 0) & ~alone)):
        rise = Rise(_light_curve(quiet, i), window)
        if rise.ratio > state.threshold and not rise.is_flicker:
            (rows, own), pattern = seen.of(i), seen.per_flux[0, seen.entries_of(i)]
            color = fit.points.flux[i, fit.data.group[rows]] - fit.points.flux[i].mean()
            usual = pattern * (rise.usual + color).clip(0)
            taken[i] = sums_by(rows, (own - usual) * window.widened().holds(slot[rows]), len(slot))
    return taken, np.flatnonzero(alone)


def _proposal(quiet: Excess, findings: Sequence[_Finding]) -> Proposal:
    """Return the model with some new events, and without what had stood in for them."""
    events, olds, stand_ins, changes, _ = zip(*findings, strict=True)
    model = redivided(Excess(quiet.fit, sum(changes, quiet.counts)))
    model = model.without_parts(*chain(*olds)).with_parts(*events)
    model = model.without_points(np.concatenate(stand_ins))
    model = with_fresh_shares(quiet.fit.data, model)
    places = np.array([each.direction for each in events])
    return Proposal(model, "events at {}", incomplete=True, places=places)
