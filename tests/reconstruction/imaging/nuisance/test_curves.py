import itertools

import numpy as np
import pytest
from scipy.interpolate import BSpline

from reconstruction.imaging.nuisance.curves import LightCurve, choose_curve
from reconstruction.imaging.nuisance.segments import best_segments, strongest_box
from reconstruction.imaging.nuisance.splines import spline_basis, spline_evidence

CLOCK = np.linspace(0, 1, 400)
NOISE = 0.01


def light_curve(truth, seed=0):
    values = truth + np.random.default_rng(seed).normal(0, NOISE, len(CLOCK))
    return LightCurve(CLOCK, values - values.mean(), np.full(len(CLOCK), NOISE**-2))


def test_splines_are_cubic_b_splines():
    expected = BSpline.design_matrix(CLOCK, np.arange(-3, 11) / 7, 3).toarray()
    np.testing.assert_allclose(spline_basis(CLOCK, 7).toarray(), expected, atol=1e-12)


def test_spline_evidence_is_the_marginal_likelihood():
    light, size = light_curve(0.1 * np.sin(9 * CLOCK)), 0.2
    basis = spline_basis(CLOCK, 7).toarray()
    covariance = np.eye(len(CLOCK)) + (size / NOISE) ** 2 * basis @ basis.T
    whitened = light.values / NOISE
    fall, occam = spline_evidence(CLOCK, light.values, light.weights, 7, np.array([size]))
    assert occam[0] == pytest.approx(np.linalg.slogdet(covariance)[1])
    assert fall[0] == pytest.approx(whitened @ (whitened - np.linalg.solve(covariance, whitened)))


@pytest.mark.parametrize("seed", range(3))
def test_segments_are_the_best_of_all_divisions(seed):
    clock, values = np.linspace(0, 1, 9), np.random.default_rng(seed).normal(0, 3, 9)

    def cost(start, end, degree):
        if degree >= end - start:
            return np.inf
        line = np.polynomial.polynomial.polyfit(clock[start:end], values[start:end], degree)
        misfit = values[start:end] - np.polynomial.polynomial.polyval(clock[start:end], line)
        return misfit @ misfit + 5 + 3 * degree

    divisions = (
        [0, *inner, 9] for count in range(9) for inner in itertools.combinations(range(1, 9), count)
    )
    least = min(
        sum(min(cost(*ends, 0), cost(*ends, 1)) for ends in itertools.pairwise(edges))
        for edges in divisions
    )
    edges, degrees = best_segments(clock, values, np.ones(9), 5.0, 3.0)
    assert sum(map(cost, edges[:-1], edges[1:], degrees)) == pytest.approx(least)


def test_a_step_in_a_long_curve_is_placed_exactly():
    clock = np.linspace(0, 1, 20_000)
    values = np.random.default_rng(0).normal(0, 1, len(clock)) + 20 * (
        np.arange(len(clock)) >= 7777
    )
    edges, _ = best_segments(clock, values, np.ones(len(clock)), 40.0, 20.0)
    assert list(edges) == [0, 7777, 20_000]


def test_strongest_box_is_the_chi_squared_of_a_box():
    values = 3.0 * (np.abs(np.arange(50) - 20) < 3)
    assert strongest_box(2 * values, np.full(50, 2.0)) == pytest.approx((5 * 2 * 3**2, 18, 22))


def test_noise_is_steady():
    # A curve must gain 12, which noise does in under 1% of trials; 7 of 200 is beyond 99.9%.
    chosen = [choose_curve(light_curve(0.0, seed), common=True) for seed in range(200)]
    assert sum(curve is not None for curve in chosen) < 7


@pytest.mark.parametrize(
    ("truth", "most_terms"),
    [
        (1.0 * (np.abs(CLOCK - 0.4) < 0.01), 9),
        (2 * np.clip(1 - np.abs(CLOCK - 0.4) / 0.02, 0, None), 15),
        (0.2 * np.sin(95 * CLOCK), 10),
        (0.2 * np.sin(20 * CLOCK + 60 * CLOCK**2), 110),
        (0.2 * np.sin(30 * CLOCK) + (np.abs(CLOCK - 0.4) < 0.01), 60),
    ],
    ids=["step", "flare", "wave", "chirp", "step on a wave"],
)
def test_a_changing_curve_is_followed_with_few_terms(truth, most_terms):
    light = light_curve(truth)
    curve = choose_curve(light, common=True)
    chi_squared = light.minus(curve.fit(light)[0]).chi_squared
    assert len(curve.precision) <= most_terms
    assert chi_squared < len(CLOCK) + 3 * np.sqrt(2 * len(CLOCK))
