"""Trying a change within its vicinity on the sky, with all that lies further away frozen.

A fit costs the cube of its number of parameters. Most proposals fail, and the others need only a
few steps of the whole fit once their vicinity has been fitted.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from reconstruction import constants
from reconstruction.detection.state import Proposal, State
from reconstruction.model.background import Frozen
from reconstruction.model.diffuse import Diffuse
from reconstruction.model.fit import refine
from reconstruction.model.model import Model
from telescope_sim.arrays import Floats, Integers


class Vicinity(NamedTuple):
    """A state and a proposal in which one `Frozen` part stands for the counts of what is `far`."""

    state: State
    proposal: Proposal
    far: Model

    @classmethod
    def of(cls, state: State, proposal: Proposal) -> "Vicinity | None":
        """Freeze the points that share no row with a change, and the patches apart from it.

        Returns None if the change has no place, or if little would be frozen.
        """
        fit, old, new = state.fit, state.fit.model, proposal.model
        if not len(proposal.places) or len(fit.data) * new.size < constants.LARGE_FIT:
            return None
        kept = [each for each in old.parts_of(Diffuse) if each in new.parts]
        patches = [each for model in (old, new) for each in model.parts_of(Diffuse)]
        changed = np.concatenate([proposal.places, *(p.lit for p in patches if p not in kept)])
        reach = min(2 * fit.data.layout.response.widest, np.pi)
        far_points = [_beyond(each.points.directions, changed, reach) for each in (old, new)]
        if len(far_points[0]) != len(far_points[1]):
            return None
        apart = [p for p in kept if len(_beyond(p.lit, changed, fit.data.beam)) == len(p.lit)]
        before, after = (
            model.without_parts(*apart).without_points(far)
            for model, far in zip((old, new), far_points, strict=True)
        )
        if after.size > constants.VICINITY_SHARE * new.size:
            return None
        rest = Frozen.of(fit.mean - before.predict(fit.data).mean)
        scanner = state.scanner and state.scanner.near(changed, reach)
        near = replace(state, fit=refine(fit.data, before.with_parts(rest)), scanner=scanner)
        owned = replace(new, parts=tuple(p for p in new.parts if p in apart or p.owner is not None))
        far = owned.without_points(np.delete(np.arange(len(new.points)), far_points[1]))
        return cls(near, proposal._replace(model=after.with_parts(rest)), far)

    def joined(self, near: Model) -> Model:
        """Return the whole model, given that of the vicinity as fitted."""
        count = len(near.points)
        own = (p for p in near.parts if not isinstance(p, Frozen))
        far = (p if p.owner is None else replace(p, owner=p.owner + count) for p in self.far.parts)
        return Model(near.points + self.far.points, (*own, *far), near.scatter)


def _beyond(directions: Floats, places: Floats, reach: float) -> Integers:
    """Return which directions are further than `reach` from all of some places, rad."""
    return np.flatnonzero((directions @ places.T).max(axis=1, initial=-1) < np.cos(reach))
