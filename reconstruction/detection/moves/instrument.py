"""Moves that allow for a wrong response and for scatter, and that drop a part of any kind."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from reconstruction import constants
from reconstruction.detection.moves.background import with_fresh_shares
from reconstruction.detection.state import Proposal, State
from reconstruction.model.curves import Curve
from reconstruction.model.diffuse import Diffuse
from reconstruction.model.fit import Fit
from reconstruction.model.response import ResponseErrors
from reconstruction.model.scatter import Scatter


def correct_response(state: State) -> Iterator[Proposal]:
    """Add errors of the response, if sources are bright enough to show them and fit poorly."""
    fit, sizes = state.fit, constants.RESPONSE_ERRORS
    if state.systematic is not None or fit.model.parts_of(ResponseErrors):
        return
    shows = sizes[1] ** 2 * fit.snr_squared.max(initial=0) > constants.PART_PRICE * fit.dispersion
    if shows and (fit.model.scatter or _excess_where_lit(fit) > 1):
        yield state.adding(ResponseErrors.none(fit.data, sizes=sizes))


def widen_errors(state: State) -> Iterator[Proposal]:
    """Give the rows the scatter that the residuals show."""
    fit = state.fit
    of_sources = state.systematic != 0 and (bool(fit.model.scatter) or _excess_where_lit(fit) > 1)
    causes = Scatter.possible(fit.prediction.points, fit.variance, of_sources=of_sources)
    scatter = causes.refitted(fit.data, fit.residuals, fit.variance, fit.freedom)
    wider = replace(fit, model=replace(fit.model, scatter=scatter))
    if scatter and wider.cost < fit.cost - constants.PROGRESS:
        # Errors that are wider in all rows alike gain nothing on the dispersion.
        promise = _dispersed(fit) - _dispersed(wider)
        yield Proposal(wider.model, "widen the errors", promise * scatter.sizes[1:].any())


def _dispersed(fit: Fit) -> float:
    """Return the cost that a fit would have if all its errors were as wide as its misfit."""
    return fit.cost - fit.misfit + fit.data.live.sum() * np.log(fit.dispersion)


def drop_part(state: State) -> Iterator[Proposal]:
    """Do without a part whose counts the rest of the model may by now explain."""
    fit = state.fit
    # The moves that make curves drop them too, and have a quicker test.
    for part in (each for each in fit.model.parts if each.price and not isinstance(each, Curve)):
        without = fit.model.without_parts(part)
        if part.is_background:
            without = with_fresh_shares(fit.data, without)
        if isinstance(part, ResponseErrors):
            # They can make a pair look like one point, which no linear step would undo.
            without = state.as_described.model
        # The counts of a patch may be those of a few points, which are yet to be sought.
        if isinstance(part, Diffuse):
            center = part.gaussians.points.merged().directions
            yield Proposal(without, "drop the patch at {}", incomplete=True, places=center)
        elif state.is_within_reach(without):
            yield Proposal(without, f"drop {part.name}", incomplete=True)


def _excess_where_lit(fit: Fit) -> float:
    """Return by how many sigma the rows scatter too much, weighted by the light of the points."""
    lit = fit.prediction.points.total**2 * fit.weights
    return float(lit @ (fit.residuals**2 * fit.weights - 1) / np.sqrt(2 * lit @ lit or 1))
