"""Checks that the arguments of all public values share."""

from functools import partial

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord

import telescope_sim as sim

FLAGS = {
    "anomaly": sim.Orbit,
    "precession": sim.Orbit,
    "cosmic_background": sim.Sky,
    "blind": partial(sim.Detector, "A", "1 cm2", ["1 deg", "1 deg"]),
    "folded": partial(sim.Schedule, 0 * u.s, 1 * u.s, SkyCoord(0, 0, unit="deg")),
    "grouped": partial(sim.SpectralResponse, [1, 2] * u.keV, [1.0]),
}


@pytest.mark.parametrize(("name", "build"), FLAGS.items())
def test_a_flag_is_true_or_false_and_nothing_else(name, build):
    assert getattr(build(**{name: np.True_}), name) is True
    for value in ("false", 2):
        with pytest.raises(sim.InputError, match=f"{name} must be true or false"):
            build(**{name: value})
