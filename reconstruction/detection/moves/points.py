"""Moves that add, split and move point sources. `pruned` drops them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from reconstruction import constants
from reconstruction.detection.scanner import Peaks
from reconstruction.detection.score import SourcePrior
from reconstruction.detection.state import Proposal, State
from reconstruction.model.data import Data
from reconstruction.model.fit import Fit
from reconstruction.model.linearized import Linearized
from reconstruction.model.points import Points
from reconstruction.numerics.selection import select_forward
from reconstruction.numerics.sparse import Entries
from telescope_sim.arrays import Booleans, Floats, Integers


def add_points(state: State) -> Iterator[Proposal]:
    """Add points at the peaks of the residuals, and fit them against the linearised parts.

    As long as the new points remove most of the misfit, what they leave is scanned in its turn.
    """
    if not state.scanner:
        return
    fit, linear, peaks = state.fit, state.fit.linear, state.peaks
    # These fits make chi-squared least, which bright sources put far above the deviance.
    misfit = max(fit.beyond_chance(fit.chi_squared) - linear.gain_of_parts, 0)
    best, promise = None, 0.0
    while True:
        # Missing sources are noise to the others. But in few rows one source is much of the
        # misfit, and must not hide behind that.
        dispersion = min(1 + misfit / fit.data.live_rows, max(1, misfit / 4 / state.threshold))
        least = state.prior.part_way(constants.TRIAL_SHARE) * dispersion
        peaks = _with_rivals_fitted(linear, peaks)
        new, ratios, refunds = independent_peaks(fit.data, peaks, least, state.prior)
        if len(new):
            # A source that shows without the catalogue is fitted freely before it is given a name.
            new = replace(new, held=new.held & (ratios < state.threshold * dispersion))
            edge = state.prior.edge_prices(new.seen_in(fit.data)) * dispersion
            room = max(state.room + len(fit.points) - len(linear.points), 0)
            kept = np.flatnonzero(new.held | (ratios - least > edge))[:room]
            new, refunds = new[kept], refunds[kept]
        if not len(new):
            break
        refit = linear.exchange(np.empty(0, int), new, constants.ROUGH_SHARE * ratios.sum())
        fall = refit.gain - linear.gain_of_parts
        gain = fall + refunds.sum()
        shares = state.prior.thresholds(new.held) / state.threshold
        is_decisive = gain - least * shares.sum() > decisive_gain(fit, misfit)
        is_little = gain < state.prior.part_way(constants.REFIT_SHARE) * shares.min()
        if is_little or (best and not is_decisive):
            break
        best, promise, misfit = refit, promise + gain - least * shares.sum(), misfit - fall
        if not is_decisive or misfit < decisive_gain(fit, misfit):
            break
        linear = linear.after(refit)
        peaks = state.scanner.points(linear).peaks
    if best:
        model = fit.model.adjusted(best.points, linear.part_step(best))
        places = best.points.directions[len(fit.points) :]
        yield Proposal(model, "add {}", promise / fit.dispersion, places=places)


def _with_rivals_fitted(linear: Linearized, peaks: Peaks) -> Peaks:
    """Return the peaks, with a very bright one and its rivals for the same counts each fitted.

    Along a ridge of the likelihood the steps of the lattice may rank them wrongly, and no later
    move undoes that for a source which is too bright to be traded as a ghost.
    """
    ratios, gram = peaks.ratios, peaks.matrix
    if ratios.max(initial=0) < constants.BRIGHTEST_GHOST:
        return peaks
    top, share = ratios.argmax(), constants.TRIAL_SHARE
    is_alike = gram[top] ** 2 > share * gram[top, top] * gram.diagonal()
    rivals = np.flatnonzero(is_alike & (ratios > share * ratios[top]) & ~peaks.points.held)
    if len(rivals) < 2:
        return peaks
    places, tolerance = peaks.points.directions.copy(), constants.ROUGH_SHARE * ratios[top]
    for i in rivals:
        alone = linear.refit(np.empty(0, int), peaks.points[[i]], np.array([-1]), tolerance)
        places[i] = alone.points.directions[0]
    fitted = Peaks.at(replace(peaks.points, directions=places), linear.data.layout.response, linear)
    return fitted._replace(refunds=peaks.refunds)


def decisive_gain(fit: Fit, misfit: float) -> float:
    """Return the gain that no rival can beat: half the `misfit`, plus one sigma of chi-squared.

    What the fit's scatter excuses counts as misfit, since a rival may explain it.
    """
    excused = fit.model.scatter.cost if fit.model.scatter else 0
    return (max(misfit, 0) + excused) / 2 + (2 * len(fit.data)) ** 0.5


def independent_peaks(
    data: Data, peaks: Peaks, least: float, prior: SourcePrior
) -> tuple[Points, Floats, Floats]:
    """Return the peaks that each add a likelihood ratio above `least`, or less if they are known.

    This is orthogonal matching pursuit, which stops short of what may be side lobes. Also returns
    the ratios, which include the prior's refunds, and those refunds.
    """
    # Side lobes reach about as far as two places can be in one field of view.
    places, reach = peaks.points.directions, min(2 * data.layout.response.widest, np.pi)
    nearby = ((places @ places.T > np.cos(reach)) * peaks.ratios).max(axis=1, initial=0)
    refunds = np.broadcast_to(peaks.refunds, len(places))
    floors = np.where(peaks.points.held, prior.at_known_position(least), least) - refunds
    floors = np.maximum(floors, constants.SIDE_LOBES * nearby)
    gains = select_forward(peaks.matrix, peaks.vector, floors, constants.MOST_CORRELATION)
    chosen = np.argsort(-gains)[: np.count_nonzero(gains)]
    return peaks.points[chosen], (gains + refunds)[chosen], refunds[chosen]


def split_points(state: State) -> Iterator[Proposal]:
    """Put two equal points in place of each that the counts show to be drawn out."""
    fit, price = state.fit, constants.TRIAL_SHARE * state.threshold * state.fit.dispersion
    bright = np.flatnonzero(_movable(fit, constants.BRIGHT * fit.dispersion))
    # The halves would lack the light curve, which is worth more than any split.
    bright = np.setdiff1d(bright, fit.model.variable)
    if not len(bright) or state.room < 1:
        return
    pairs, ratios = best_splits(fit, bright)
    gains = ratios - price
    # Of points in one field of view, only the one that gains most is split. Several splits could
    # together imitate a faint source between them.
    near = fit.points[bright].separations < fit.data.layout.response.widest
    chosen = np.flatnonzero((gains > 0) & ~(near & (gains > gains[:, None])).any(axis=1))
    if len(chosen := chosen[: state.room]):
        halves = pairs[np.append(2 * chosen, 2 * chosen + 1)]
        model = fit.model.without_points(old := bright[chosen]).with_points(halves)
        promise = gains[chosen].sum() / fit.dispersion
        yield Proposal(model, "split {}", promise, places=fit.points.directions[old])


def best_splits(fit: Fit, members: Integers) -> tuple[Points, Floats]:
    """Return the two halves of each of some points in turn, and what each pair promises."""
    # One of four directions loses at most a sixth of the likelihood ratio.
    angles = np.add.outer(np.pi / 4 * np.arange(4 * len(members)), [0, np.pi]).ravel()
    whole, offsets = (
        fit.points[np.repeat(members, 8)],
        np.column_stack([np.cos(angles), np.sin(angles)]),
    )
    halves = replace(whole, flux=whole.flux / 2).shifted(constants.SPLIT * fit.data.beam * offsets)
    ratios, batch = np.empty((len(members), 4)), constants.SPLITS_AT_ONCE
    for first in range(0, len(members), batch):
        seen = halves[8 * first : 8 * (first + batch)].seen_in(fit.data)
        each = sparse.csc_array(
            (seen.counts, seen.rows, seen.starts), (len(fit.data), len(seen.points))
        )
        matrix, vector, _ = fit.linear.probe(Entries.of(each[:, ::2] + each[:, 1::2]))
        information = np.where(matrix.diagonal() > 0, matrix.diagonal(), np.inf)
        ratios[first : first + batch] = (vector.clip(0) ** 2 / information).reshape(-1, 4)
    best = 2 * (4 * np.arange(len(members)) + ratios.argmax(axis=1))
    return halves[np.add.outer(best, [0, 1]).ravel()], ratios.max(axis=1)


def move_point(state: State) -> Iterator[Proposal]:
    """Try a point that few rows see at other places, without the fainter ones in those rows.

    Far outside the scanned field the likelihood is a long narrow valley with several hollows.
    """
    fit, data, seen = state.fit, state.fit.data, state.fit.prediction.points
    for i in np.flatnonzero(_movable(fit, constants.BRIGHT)).tolist():
        rows, counts = seen.of(i)
        signal = fit.weights[rows] * counts**2
        if signal.sum() ** 2 > constants.FEW_ROWS * (signal @ signal):
            continue
        is_alike = fit.count_correlations[i] >= constants.MOST_CORRELATION
        shared = np.flatnonzero(is_alike & ~fit.points.held)
        if fit.snr_squared[i] < fit.snr_squared[shared].max():
            continue
        along = np.linalg.eigh(fit.covariance(fit.points.index[i, -2:]))[1][:, -1]
        offsets = np.outer(np.outer(constants.VALLEY_STEPS, [1, -1]), data.beam * along)
        places = Points.at(fit.points.directions[[i] * len(offsets)], np.zeros(data.groups))
        places, none = places.shifted(offsets), np.array([-1])
        refits = (
            fit.linear.refit(shared, places[[k]], none, constants.TOLERANCE)
            for k in range(len(places))
        )
        new = max(refits, key=lambda each: each.gain).points
        model = fit.model.without_points(shared).with_points(new)
        yield Proposal(model, "move a point to {}", incomplete=True, places=new.directions)


def trade_ghosts(state: State) -> Iterator[Proposal]:
    """Put points at other crossings of the ridges, in place of the faint ones on those ridges."""
    for old, new, gain in state.trades[: constants.MOST_PLACES]:
        # Points may yet be added or dropped, which is seldom worth over half a threshold.
        if gain > -state.threshold / 2:
            model = state.fit.model.without_points(old).with_points(new)
            yield Proposal(model, "trade ghosts for {}", incomplete=True, places=new.directions)


def _movable(fit: Fit, least: float) -> Booleans:
    """Say which points have a free position, and a squared signal-to-noise above the `least`."""
    return (fit.snr_squared > least) & ~fit.points.held
