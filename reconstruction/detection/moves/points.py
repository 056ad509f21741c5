"""Moves that add, split, merge and move point sources. `prune` drops them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from reconstruction import constants
from reconstruction.detection.scanner import Peaks
from reconstruction.detection.significance import neighborhood
from reconstruction.detection.state import Proposal, State
from reconstruction.model.fit import Fit, refine
from reconstruction.model.points import Points
from reconstruction.numerics.selection import select_forward
from reconstruction.numerics.sparse import Entries
from telescope_sim.arrays import Booleans, Floats, Integers


def add_points(state: State) -> Iterator[Proposal]:
    """Add the peaks of the residuals that are needed even when the others are there."""
    fit, threshold = state.fit, state.threshold
    # In few rows one source is much of the misfit, and must not hide behind its own dispersion.
    least = constants.TRIAL_SHARE * min(threshold * fit.dispersion, max(threshold, fit.misfit / 4))
    new, ratios = independent_peaks(fit, state.peaks, least)
    gains = (ratios - least) / fit.dispersion - state.rarities(new.seen_in(fit.data))
    if len(new := new[gains > 0][: max(state.room, 0)]):
        promise = float(gains.clip(0).sum())
        yield Proposal(fit.model.with_points(new), "add {}", promise, places=new.directions)


def independent_peaks(fit: Fit, peaks: Peaks, least: float) -> tuple[Points, Floats]:
    """Return the peaks that each add a likelihood ratio above `least`.

    This is orthogonal matching pursuit, which stops short of what may be side lobes.
    """
    points, ratios = peaks.points[peaks.ratios > least], peaks.ratios[peaks.ratios > least]
    # Side lobes reach about as far as two places can be in one field of view.
    reach, floors = 2 * fit.data.layout.response.widest, np.full(len(points), float(least))
    pairs = KDTree(points.directions).query_pairs(reach, output_type="ndarray")
    np.maximum.at(floors, pairs, constants.SIDE_LOBES * ratios[pairs[:, ::-1]])
    kept = np.flatnonzero(ratios > floors)
    close = KDTree(points.directions[kept]).query_pairs(
        constants.NEIGHBORS * fit.data.beam, output_type="ndarray"
    )
    kept = np.delete(kept, close[:, 1])[: constants.MOST_POINTS]
    if not len(points := points[kept]):
        return points, np.empty(0)
    matrix, vector, _ = fit.probe(points.seen_in(fit.data).columns())
    gains = select_forward(matrix, vector, floors[kept], constants.MOST_CORRELATION)
    return points[list(gains)], np.array(list(gains.values()))


def split_points(state: State) -> Iterator[Proposal]:
    """Put two equal points in place of each that the counts show to be drawn out."""
    fit, price = state.fit, constants.TRIAL_SHARE * state.threshold * state.fit.dispersion
    bright = np.flatnonzero(_movable(fit, constants.LEAST_BRIGHTNESS * fit.dispersion))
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
        matrix, vector, _ = fit.probe(Entries.of(each[:, ::2] + each[:, 1::2]))
        information = np.where(matrix.diagonal() > 0, matrix.diagonal(), np.inf)
        ratios[first : first + batch] = (vector.clip(0) ** 2 / information).reshape(-1, 4)
    best = 2 * (4 * np.arange(len(members)) + ratios.argmax(axis=1))
    return halves[np.add.outer(best, [0, 1]).ravel()], ratios.max(axis=1)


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


def merge_points(state: State) -> Iterator[Proposal]:
    """Put one free point in place of two that nearly coincide, which keeps a light curve of theirs.

    The second may only make up for a known position that is off, or for a poor light curve.
    """
    model, points = state.fit.model, state.fit.points
    beside = np.triu(points.separations < constants.MATCH * state.fit.data.beam)
    for pair in np.argwhere(beside & ~np.outer(points.held, points.held)):
        host = max(pair, key=lambda i: (i in model.variable, points.total_flux[i]))
        parts = (replace(p, owner=len(points)) if p.owner == host else p for p in model.parts)
        merged = replace(model, parts=tuple(parts)).with_points(points[pair].merged())
        merged = merged.without_points(pair)
        yield Proposal(merged, "merge at {}", places=points.directions[pair[:1]])


def _movable(fit: Fit, least: float) -> Booleans:
    return (fit.brightness > least) & ~fit.points.held
