"""What can keep a telescope from observing."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from telescope_sim.arrays import Booleans, Floats
from telescope_sim.environment.bodies import Path
from telescope_sim.environment.spans import in_blocks
from telescope_sim.errors import InputError
from telescope_sim.modulation.geometry import normalized


class Hindrance(NamedTuple):
    """One reason not to observe."""

    name: str
    remedy: str
    #: Whether it allows observing, at times (n,) in seconds and ICRS boresights (n, 3).
    allows: Callable[[Floats, Floats], Booleans]


def glare(body: str, toward: Path, angle: float) -> Hindrance:
    """Return the hindrance of a body that must be `angle` radians from the boresight."""

    def allows(time: Floats, boresight: Floats) -> Booleans:
        return np.vecdot(normalized(toward(time)), boresight) <= np.cos(angle)

    return Hindrance(f"the {body}", f"lower {body.lower()}_angle or change the date", allows)


def is_usable(hindrances: Sequence[Hindrance], time: Floats, boresight: Floats) -> Booleans:
    """Return whether all the `hindrances` allow observing."""
    usable = np.ones(len(time), bool)
    for each in hindrances:
        usable &= in_blocks(each.allows, time, boresight)
    return usable


def no_time_left(hindrances: Sequence[Hindrance], time: Floats, boresight: Floats) -> InputError:
    """Return the error for a schedule that is lost whole. It names what is most in the way."""
    shares = [1 - is_usable([each], time, boresight).mean() for each in hindrances]
    worst = hindrances[int(np.argmax(shares))]
    return InputError(
        f"{worst.name} interrupts every exposure, for {max(shares):.0%} of the time, and none is "
        f"left; {worst.remedy}"
    )
