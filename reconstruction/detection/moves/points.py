"""Moves that add, split and move point sources. `prune` drops and merges them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from reconstruction import constants
from reconstruction.detection.scanner import Peaks
from reconstruction.detection.significance import neighborhood
from reconstruction.detection.state import Proposal, State
from reconstruction.model.fit import Fit, refine
from reconstruction.model.points import Points
from reconstruction.numerics.sparse import Entries
from telescope_sim.arrays import Booleans, Floats, Integers


def add_points(state: State) -> Iterator[Proposal]:
    """Add the peaks of the residuals that are needed even when the others are there."""
    fit, threshold = state.fit, state.threshold
    # In few rows one source is much of the misfit, and must not hide behind its own dispersion.
    least = constants.TRIAL_SHARE * min(threshold * fit.dispersion, max(threshold, fit.misfit / 4))
    new, ratios = independent_peaks(fit, state.peaks, least)
    if len(new := new[: max(state.room, 0)]):
        promise = float((ratios - least).sum()) / fit.dispersion
        yield Proposal(fit.model.with_points(new), "add {}", promise, places=new.directions)


def independent_peaks(fit: Fit, peaks: Peaks, least: float) -> tuple[Points, Floats]:
    """Return the peaks, as yet without flux, that each add a likelihood ratio above `least`.

    This is orthogonal matching pursuit, which stops short of what may be side lobes.
    """
    least = max(least, constants.SIDE_LOBES * peaks.ratios.max(initial=0))
    points = peaks.points[peaks.ratios > least][: constants.MOST_POINTS]
    points = points[~np.tril(points.separations < constants.NEIGHBORS * fit.data.beam).any(axis=1)]
    gains: dict[int, float] = {}
    if len(points):
        matrix, vector, _ = fit.probe(points.seen_in(fit.data).columns())
        enough = (1 - constants.MOST_CORRELATION**2) * matrix.diagonal()
    while len(gains) < len(points):
        usable = (matrix.diagonal() > enough) & (vector > 0) & (enough > 0)
        ratios = np.divide(vector**2, matrix.diagonal(), out=np.zeros(len(points)), where=usable)
        if not ratios[best := int(ratios.argmax())] > least:
            break
        gains[best], slope = ratios[best], matrix[best] / matrix[best, best]
        matrix, vector = matrix - np.outer(slope, matrix[best]), vector - slope * vector[best]
    chosen = points[list(gains)]
    return replace(chosen, flux=0 * chosen.flux), np.array(list(gains.values()))


def split_points(state: State) -> Iterator[Proposal]:
    """Put two equal points in place of each that the counts show to be drawn out."""
    fit, price = state.fit, constants.TRIAL_SHARE * state.threshold * state.fit.dispersion
    bright = np.flatnonzero(_movable(fit, constants.LEAST_BRIGHTNESS * fit.dispersion))
    if not len(bright) or state.room < 1:
        return
    batches = np.array_split(bright, -(-len(bright) // constants.SPLITS_AT_ONCE))
    gains = np.concatenate([best_splits(fit, each)[2] for each in batches]) - price
    # Of neighbours, whose residuals mix, only the one that gains most is split.
    near = fit.points[bright].separations < constants.NEIGHBORS * fit.data.beam
    chosen = np.flatnonzero((gains > 0) & ~(near & (gains > gains[:, None])).any(axis=1))
    if len(chosen := chosen[: state.room]):
        one, other, _ = best_splits(fit, old := bright[chosen])
        model, promise = fit.model.without_points(old).with_points(one + other), gains[chosen].sum()
        yield Proposal(
            model, "split {}", promise / fit.dispersion, places=fit.points.directions[old]
        )


def best_splits(fit: Fit, members: Integers) -> tuple[Points, Points, Floats]:
    """Return two halves of each of some points, and the likelihood ratio that the pair promises."""
    # One of four directions loses at most a sixth of the likelihood ratio.
    whole, angles = fit.points[np.repeat(members, 4)], np.pi / 4 * np.arange(4 * len(members))
    offsets = constants.SPLIT * fit.data.beam * np.column_stack([np.cos(angles), np.sin(angles)])
    one, other = (replace(whole, flux=whole.flux / 2).shifted(way * offsets) for way in (1, -1))
    seen, shape = (one + other).seen_in(fit.data), (len(fit.data), len(whole))
    pairs = sparse.csc_array((seen.counts, (seen.rows, seen.source % len(whole))), shape)
    matrix, vector, _ = fit.probe(Entries.of(pairs))
    information = np.where(matrix.diagonal() > 0, matrix.diagonal(), np.inf)
    ratios = (vector.clip(0) ** 2 / information).reshape(-1, 4)
    best = 4 * np.arange(len(members)) + ratios.argmax(axis=1)
    return one[best], other[best], ratios.max(axis=1)


def move_point(state: State) -> Iterator[Proposal]:
    """Try a point that few rows see at other places, without the fainter ones in those rows.

    Far outside the scanned field the likelihood is a long narrow valley with several hollows.
    """
    fit, data, seen = state.fit, state.fit.data, state.fit.prediction.points
    for i in np.flatnonzero(_movable(fit, constants.LEAST_BRIGHTNESS)).tolist():
        rows, counts = seen.of(i)
        signal = fit.weights[rows] * counts**2
        if signal.sum() ** 2 > constants.FEW_ROWS * (signal @ signal):
            continue
        overlap = seen.columns().transposed_times(fit.weights * fit.points[[i]].seen_in(data).total)
        shared = overlap**2 >= constants.MOST_CORRELATION**2 * fit.brightness * signal.sum()
        shared = np.union1d(np.flatnonzero(shared & ~fit.points.held), [i])
        if fit.brightness[i] < fit.brightness[shared].max():
            continue
        along = np.linalg.eigh(fit.information.covariance(fit.points.index[i, -2:]))[1][:, -1]
        offsets = np.outer(np.outer(constants.VALLEY_STEPS, [1, -1]), data.beam * along)
        places = Points.at(fit.points.directions[[i] * len(offsets)], np.zeros(data.groups))
        places, (local, old) = places.shifted(offsets), neighborhood(fit, shared)
        rest = local.model.without_points(old)
        starts = (rest.with_points(places[[k]]) for k in range(len(places)))
        new = min((refine(local.data, each) for each in starts), key=state.score).points[-1:]
        model = fit.model.without_points(shared).with_points(new)
        yield Proposal(model, "move a point to {}", incomplete=True, places=new.directions)


def release_point(state: State) -> Iterator[Proposal]:
    """Put one free point in place of a known one and a free one beside it, as if misplaced."""
    points = state.fit.points
    beside = points.separations < constants.MATCH * state.fit.data.beam
    for pair in np.argwhere(beside & points.held[:, None] & ~points.held):
        model = state.fit.model.without_points(pair).with_points(points[pair].merged())
        yield Proposal(model, "release {}", places=points.directions[pair[:1]])


def _movable(fit: Fit, least: float) -> Booleans:
    return (fit.brightness > least) & ~fit.points.held
