"""Factors in time, against quadrature of their definitions."""

import math
from itertools import pairwise

import astropy.units as u
import numpy as np
import pytest
from scipy.integrate import quad

from telescope_sim import Burst, Flare, InputError, LightCurve, Step, Wave
from telescope_sim.sources.variation import mean_factor

EDGES = np.array([-20, -3, 4, 11.5, 12, 29, 70, 200])
STEP = Step(start=10 * u.s, duration=20 * u.s, factor=2)
WAVE = Wave(period=1 * u.min, amplitude=0.4, phase=90 * u.deg)


def step(time):
    return 2 if 10 <= time < 30 else 1


def wave(time):
    return 1 + 0.4 * math.cos(2 * math.pi * time / 60)


def means(definition):
    spans = pairwise(EDGES)
    return [
        quad(definition, a, b, points=np.arange(0, 200, 5), limit=99)[0] / (b - a) for a, b in spans
    ]


@pytest.mark.parametrize(
    ("variation", "definition"),
    [
        (STEP, step),
        (WAVE, wave),
        (Step(start="10 s", factor=0), lambda t: float(t < 10)),
        (
            Flare(start="0 s", duration="1 min", factor=3),
            lambda t: 1 + max(0, 2 - abs(t - 30) / 15),
        ),
        (
            Burst(start="5 s", decay="4 s", factor=9),
            lambda t: 1 + 8 * (t > 5) * np.exp((5 - t) / 4),
        ),
        (LightCurve([0, 10, 25] * u.s, [2, 0, 3]), lambda t: np.interp(t, [0, 10, 25], [2, 0, 3])),
        (
            LightCurve([5, 10, 25] * u.s, [2, 0, 3], period="40 s"),
            lambda t: np.interp(t, [5, 10, 25], [2, 0, 3], period=40),
        ),
    ],
)
def test_means_are_exact(variation, definition):
    np.testing.assert_allclose(
        mean_factor(variation, EDGES[:-1], EDGES[1:]), means(definition), atol=1e-9
    )
    assert variation(17 * u.s) == pytest.approx(definition(17), abs=1e-6)


@pytest.mark.parametrize("product", [STEP * WAVE, wave * STEP, lambda t: step(t) * wave(t)])
def test_products_and_plain_functions_are_averaged(product):
    expected = means(lambda time: step(time) * wave(time))
    np.testing.assert_allclose(mean_factor(product, EDGES[:-1], EDGES[1:]), expected, rtol=2e-3)


def test_a_factor_is_exact_at_mission_times():
    start = np.array([8e8, 8e8 + 1])
    assert Step(start=0 * u.s, factor=1.3)(start) == pytest.approx(1.3, rel=1e-6)
    assert Step(start=0 * u.s, factor=1.3).mean(start, start + 1) == pytest.approx(1.3, rel=1e-6)


def test_a_light_curve_reads_from_a_table(tmp_path):
    (tmp_path / "curve.csv").write_text("time [min],factor\n0,1\n1,3\n")
    assert LightCurve.read(tmp_path / "curve.csv")(30) == pytest.approx(2)
    (tmp_path / "curve.csv").write_text("time,factor\n1,1\n0,3\n")
    with pytest.raises(InputError, match=r"curve\.csv: time must .* increasing"):
        LightCurve.read(tmp_path / "curve.csv")


def test_a_light_curve_may_fill_its_whole_period():
    sawtooth = LightCurve([0.1, 0.4] * u.s, [1, 2], period=0.3 * u.s)
    assert sawtooth.mean(np.array([0.0]), np.array([3.0])) == pytest.approx(1.5)
