"""The model before any source is found: what the background and the response depend on."""

from dataclasses import replace
from typing import NamedTuple

from reconstruction.model.background import Levels, steady_model
from reconstruction.model.data import Data
from reconstruction.model.layout import Layout
from reconstruction.model.measured import measured, unshared_glow
from reconstruction.model.model import Model
from reconstruction.model.response import ResponseErrors
from reconstruction.model.surroundings import surroundings_of, terms_of
from telescope_sim.arrays import Floats
from telescope_sim.observation import Observation


class EmptySky(NamedTuple):
    """What that model takes from the rows of an observation, whatever their counts."""

    causes: dict[str, Floats]  #: of changes of the background, as from `terms_of`
    glow: Floats  #: as from `unshared_glow`

    @classmethod
    def of(cls, observation: Observation, layout: Layout, *, steady: bool) -> "EmptySky":
        """Prepare the model. A background that is held `steady` does not follow the orbit."""
        causes = {} if steady else terms_of(observation, layout)
        return cls(causes, unshared_glow(observation, layout))

    def model(self, data: Data, accuracy: float, systematic: float | None) -> Model:
        """Return the model, given the relative errors of a measured background and the response."""
        model = steady_model(data)
        levels = measured(model.parts_of(Levels)[0], data, self.glow, accuracy)
        model = replace(model, parts=(levels, *surroundings_of(data, self.causes)))
        if not systematic:
            return model
        sizes = systematic, systematic
        return model.with_parts(ResponseErrors.none(data, size=systematic, sizes=sizes, price=0))
