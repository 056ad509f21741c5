"""The compiled likelihood against plain statements of it."""

from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from scipy import integrate, optimize, stats
from scipy.interpolate import BSpline

from reconstruction.detection.profiles import EventCandidate
from reconstruction.detection.score import SourcePrior
from reconstruction.detection.significance import likelihood_ratios, mean_fluxes, pruned
from reconstruction.model.background import Drift, steady_model
from reconstruction.model.curves import Series, Smoothness, _best_size, better_curve
from reconstruction.model.data import Data
from reconstruction.model.diffuse import Diffuse, Gaussians
from reconstruction.model.events import Window
from reconstruction.model.fit import Fit, poisson_deviance, refine
from reconstruction.model.layout import Layout
from reconstruction.model.part import Prior
from reconstruction.model.points import Points
from reconstruction.model.response import ResponseErrors
from reconstruction.model.segments import Division
from reconstruction.model.variability import Variability
from reconstruction.numerics.ellipses import ONE_SIGMA, error_radius
from telescope_sim import Band, GaussianSource, Instrument, Wave
from telescope_sim.modulation.geometry import to_vectors
from telescope_sim.values import PHOTON_FLUX

POINTS = [(0.63, -0.41, 0.03), (-1.27, 1.13, 0.01)]


def points_of(sources, groups=1):
    lon, lat, flux = np.transpose(sources)
    return Points.at(
        to_vectors(*np.radians([lon, lat]), "galactic"), np.tile(flux[:, None], groups)
    )


def model_of(observation, sources):
    data = Data.of(observation, Layout.of(observation))
    return data, steady_model(data).with_points(points_of(sources, data.groups))


def dense(matrix, rows):
    return np.array([matrix.transposed_times(each) for each in np.eye(rows)])


def cloud_of(data, width=0.6, stretch=1):
    cloud = Gaussians(points_of([(-1, 1, 0.1)], data.groups), np.radians([width]))
    return Diffuse.like(data, cloud, np.radians(width / 2), threshold=20, stretch=stretch)


def curve_of(kind, data, rng, intervals=30, **fields):
    slots = np.arange(len(data.layout.clock))
    series = Series(data.layout, slots, rng.normal(0, 0.3, len(slots)), np.full(len(slots), 100.0))
    return kind.through(series, Smoothness(intervals, 5.0), 0.2, **fields)


def drift_of(data, rng, intervals=30):
    rows = np.arange(len(data))
    return curve_of(Drift, data, rng, intervals, channel=None, rows=rows, level=data.counts)


def test_counts_of_points_and_of_diffuse_emission_equal_the_simulated_ones(field):
    data, model = model_of(field.simulation().draw(0), POINTS[:1])
    patch = cloud_of(data)
    cloud = GaussianSource(
        "cloud",
        field.at(-1, 1),
        patch.cells.sum() * PHOTON_FLUX,
        sigma=patch.gaussians.rms_width * u.rad,
    )
    fit, blank = Fit.of(data, model.with_parts(patch)), field.simulation().expected
    of_point, of_cloud = (field.simulation(each).expected - blank for each in (POINTS[0], cloud))
    np.testing.assert_allclose(fit.prediction.points.total, data.layout.sum(of_point), atol=1e-6)
    # The patch starts from a floor of 1% of its mean, and ends where the Gaussian is as faint.
    np.testing.assert_allclose(
        fit.counts_of(patch), data.layout.sum(of_cloud), atol=0.02 * of_cloud.max()
    )


PARTS = {
    "drift": drift_of,
    "light curve": lambda data, rng: curve_of(
        Variability, data, rng, owner=1, level=np.full(data.groups, 0.01)
    ),
    "diffuse": lambda data, rng: cloud_of(data),
    "long cells": lambda data, rng: cloud_of(data, stretch=3),
    "event": lambda data, rng: EventCandidate(
        data, data.response.axes[40, 2], Window(30, 60), data.counts / 10, 1 / data.counts
    ).best_event(),
    "response": lambda data, rng: ResponseErrors.none(data),
}


@pytest.mark.parametrize("bands", [False, True])
@pytest.mark.parametrize("kind", PARTS)
def test_derivatives_equal_finite_differences(field, kind, bands):
    two = [Band("soft", [2, 6] * u.keV), Band("hard", [6, 20] * u.keV)] if bands else []
    instrument, rng = replace(field.instrument, bands=two), np.random.default_rng(0)
    data, model = model_of(field.simulation(instrument=instrument).draw(0), POINTS)
    fit = Fit.of(data, model := model.with_parts(PARTS[kind](data, rng)))
    # Each parameter is stepped so as to change the counts alike, so that none can hide.
    scale = np.sqrt(fit.linear.jacobian.squared_norms(fit.linear.weights))
    for _ in range(3):
        step = 1e-5 * rng.normal(size=model.size) / np.where(scale > 0, scale, np.inf)
        change = Fit.of(data, model.stepped(step, 1.0)).mean - fit.mean
        linear = fit.linear.jacobian.times(step)[: len(data)]
        np.testing.assert_allclose(change, linear, atol=1e-3 * np.abs(linear).max())


def test_a_fit_recovers_from_a_start_that_expects_negative_counts(field):
    observation = field.simulation(*POINTS, schedule=field.raster(duration=30 * u.s)).draw(0)
    data, model = model_of(observation, POINTS)
    levels, sound = model.parts[0], refine(data, model)
    wrong = replace(model, parts=(replace(levels, values=-5 * levels.values),))
    assert Fit.of(data, wrong).mean.max() < 0
    assert refine(data, wrong).deviance == pytest.approx(sound.deviance, abs=10)


def test_a_shift_of_the_response_moves_the_slopes_of_the_points_with_their_counts(field):
    data, model = model_of(field.simulation().draw(0), POINTS)
    errors, rng = ResponseErrors.none(data), np.random.default_rng(0)
    errors.values.reshape(data.layout.channels, -1)[:, :2] = 0.1, -0.2
    fit = Fit.of(data, model := model.with_parts(errors))
    step = 1e-8 * rng.normal(size=model.size) * (np.arange(model.size) < model.points.index.size)
    change = Fit.of(data, model.stepped(step, 1.0)).mean - fit.mean
    linear = fit.linear.jacobian.times(step)[: len(data)]
    np.testing.assert_allclose(change, linear, atol=1e-3 * np.abs(linear).max())


def test_a_stretch_of_the_response_gives_the_counts_of_wider_slats(field):
    detectors = field.instrument.detectors
    wider = Instrument([replace(d, fwhm=np.arctan(np.tan(d.fwhm) * [1.1, 1.2])) for d in detectors])
    data, model = model_of(field.simulation().draw(0), POINTS)
    errors = ResponseErrors.none(data)
    errors.values.reshape(data.layout.channels, -1)[:, 2:4] = 1 / 1.1 - 1, 1 / 1.2 - 1
    with_points, blank = (field.simulation(*sky, instrument=wider).expected for sky in (POINTS, []))
    counts = Fit.of(data, model.with_parts(errors)).prediction.points.total
    np.testing.assert_allclose(counts, data.layout.sum(with_points - blank), atol=1e-6)


def test_sets_of_values_that_are_alike_have_the_stated_correlation():
    prior = Prior.alike(3, 2, 0.4)
    precision = prior.rows.gram(np.ones(6))
    covariance = np.kron(0.4 + 0.6 * np.eye(3), np.eye(2))
    np.testing.assert_allclose(np.linalg.inv(precision), covariance, atol=1e-12)
    assert prior.log_determinant == pytest.approx(np.linalg.slogdet(precision)[1])


def test_the_step_is_that_of_weighted_least_squares(field):
    fit = Fit.of(*model_of(field.simulation(*POINTS).draw(0), POINTS))
    jacobian = dense(fit.linear.jacobian, len(fit.data)) / np.sqrt(fit.mean)[:, None]
    step = np.linalg.lstsq(jacobian, fit.residuals / np.sqrt(fit.mean))[0]
    # Positions are damped by a stride, which is some fifty times their errors.
    np.testing.assert_allclose(fit.linear.step, step, rtol=0.01)


@pytest.mark.parametrize("intervals", [20, 300])
def test_the_cost_of_a_curve_is_its_marginal_likelihood_and_the_fit_finds_its_size(
    field, intervals
):
    observation, rng = field.simulation().draw(0), np.random.default_rng(1)
    data = Data.of(observation, Layout.of(observation))
    # The curve is so slight as to be linear, and the counts are Gaussian.
    drift = drift_of(data, rng, intervals)
    steady, count = steady_model(data), len(drift.values)
    drift = replace(drift, values=np.zeros(count), price=0, size=1e-3)
    columns = dense(drift.predict(data, None)[1], len(data))
    steps = dense(drift.prior.rows, count)
    level, signal = Fit.of(data, steady).mean, columns @ np.linalg.inv(steps)
    counts = level + 1e-3 * signal @ rng.normal(size=count) + rng.normal(size=len(data))
    data = replace(data, counts=counts, variance=np.ones(len(data)))
    fit = refine(data, steady.with_parts(drift), 1e-6)

    def exact(size):
        covariance = np.eye(len(data)) + size**2 * signal @ signal.T
        left = counts - fit.counts_of(fit.model.parts[0])
        return left @ np.linalg.solve(covariance, left) + np.linalg.slogdet(covariance)[1]

    size = fit.model.parts[1].size
    assert fit.cost == pytest.approx(exact(size), abs=0.5)
    assert exact(size) < min(exact(size / 1.5), exact(size * 1.5))


@pytest.mark.parametrize("memory", [0.5, 100.0])
def test_the_best_size_of_a_curve_is_that_of_the_dense_marginal_likelihood(field, memory):
    layout, rng = Layout.of(field.simulation().draw(0)), np.random.default_rng(0)
    slots = np.flatnonzero(np.arange(len(layout.clock)) % 100 < 60)
    values, weights = rng.normal(np.sin(slots / 9) / 3, 0.2), rng.uniform(15, 35, len(slots))
    series = Series(layout, slots, values, weights)
    knots, *equations = series.normal_equations(80)
    basis = BSpline.design_matrix(layout.clock[slots], np.arange(-3, 84) / 80, 3).toarray()[
        :, knots
    ]
    red = np.exp(-np.abs(knots[:, None] - knots) / memory)

    def covariance(size):
        return np.diag(1 / weights) + size**2 * basis @ red @ basis.T

    def cost(size):
        misfit = values @ np.linalg.solve(covariance(size), values)
        return misfit + np.linalg.slogdet(covariance(size))[1]

    gain, size = _best_size(knots, *equations, memory, 1e-3)
    best = optimize.minimize_scalar(cost, bounds=(0.01, 10))
    assert gain == pytest.approx(cost(0) - best.fun, abs=0.1)
    assert size == pytest.approx(best.x, rel=0.02)
    curve = Variability.through(series, Smoothness(80, memory), size, owner=0, level=np.ones(1))
    expected = size**2 * red @ basis.T @ np.linalg.solve(covariance(size), values)
    np.testing.assert_allclose(curve.values, expected, atol=1e-8)


def test_a_drift_that_trades_with_the_steady_level_converges_in_two_steps(field):
    wave = Wave(period=6 * u.h, amplitude=0.5)
    data, model = model_of(field.simulation(background=wave).draw(0), np.empty((0, 3)))
    drift = drift_of(data, np.random.default_rng(0))
    drift = replace(drift, values=drift.values + 1, level=Fit.of(data, model).mean, size=1.0)
    fit = Fit.of(replace(data, variance=data.counts), model.with_parts(drift))
    for _ in range(2):
        fit = Fit.of(fit.data, fit.model.stepped(fit.linear.step, 1.0))
    assert fit.linear.gain < 0.1


def test_a_drift_stays_positive(field):
    data = model_of(field.simulation().draw(0), POINTS)[0]
    drift = drift_of(data, np.random.default_rng(0))
    change = replace(drift, values=10 * drift.values).predict(data, None)[0]
    assert (drift.level + change).min() >= 0
    assert (change < -0.9 * drift.level).any()


def test_the_flux_of_a_variable_point_is_its_counts_over_its_exposure(field):
    data, model = model_of(field.simulation(*POINTS).draw(0), POINTS)
    curve = curve_of(Variability, data, np.random.default_rng(0), owner=0, level=np.full(1, 0.01))
    fit = Fit.of(data, model.with_parts(replace(curve, values=curve.values + 1)))
    exposure = data.response.columns(model.points.directions).sum(axis=0)
    counts = [fit.prediction.points.of(i)[1].sum() for i in range(2)]
    np.testing.assert_allclose(mean_fluxes(fit)[:, 0], counts / exposure)
    assert fit.model.without_points(0).parts == model.parts


def test_noise_alone_seldom_earns_a_curve_or_a_change_point(field):
    layout, rng, earned = Layout.of(field.simulation().draw(0)), np.random.default_rng(0), 0
    slots = np.arange(len(layout.clock))
    for _ in range(300):
        series = Series(layout, slots, rng.normal(size=len(slots)), np.ones(len(slots)))
        earned += bool(better_curve(Variability, series, None, 0, owner=0, level=np.ones(1))[0])
        earned += Division.of(series, 0).count > 1
    assert earned <= stats.binom.ppf(0.999, 300, 0.01)


def test_change_points_are_those_of_a_step(field):
    layout = Layout.of(field.simulation().draw(0))
    slots = np.arange(len(layout.clock))
    step = 20.0 * ((slots >= 100) & (slots < 108))
    noisy = step + np.random.default_rng(0).normal(size=len(slots))
    basis = Division.of(Series(layout, slots, noisy, np.ones(len(slots))), 0).basis
    assert basis.transposed_times(np.ones(len(slots))).tolist() == [100, 8, len(slots) - 108]


def test_only_a_true_step_is_kept_beside_a_curve(field):
    layout, rng = Layout.of(field.simulation().draw(0)), np.random.default_rng(0)
    slots = np.arange(len(layout.clock))
    values = rng.normal(0.5 * np.sin(20 * layout.clock) + 0.4 * (slots >= 150), 0.02)
    series = Series(layout, slots, values, np.full(len(slots), 0.02**-2)).centered()
    assert Division.of(series, 0).count > 5
    curve = better_curve(Variability, series, None, 0, owner=0, level=np.ones(1))[0]
    steps = Division.beside(curve, series)
    assert steps.basis.transposed_times(np.ones(len(slots))).tolist() == [150, len(slots) - 150]


def test_deviance_is_twice_the_log_likelihood_ratio():
    mean = np.geomspace(0.05, 500, 50)
    counts = np.random.default_rng(0).poisson(mean).astype(float)
    ratio = stats.poisson.logpmf(counts, counts) - stats.poisson.logpmf(counts, mean)
    deviance = poisson_deviance(counts, mean, np.ones(50))
    assert deviance == pytest.approx(2 * ratio.sum(), rel=1e-4)


def test_deviance_keeps_rising_where_the_mean_is_impossible():
    one = np.ones(1)
    values = [poisson_deviance(3 * one, mean * one, one) for mean in (1, 0, -1, -2)]
    assert np.isfinite(values).all()
    assert (np.diff(values) > 0).all()


def test_noiseless_counts_give_back_the_sky_from_a_rough_start(field):
    simulation = field.simulation(*POINTS)
    observation = simulation.draw(0).with_counts(simulation.expected)
    data, start = model_of(observation, [(lon + 0.1, lat - 0.1, 0.0) for lon, lat, _ in POINTS])
    found, true = refine(data, start, 1e-9).points, model_of(observation, POINTS)[1].points
    np.testing.assert_allclose(found.directions, true.directions, atol=1e-8)
    np.testing.assert_allclose(found.flux, true.flux, rtol=1e-6)


@pytest.mark.parametrize("hours", [24, 0.002])
def test_likelihood_ratio_equals_that_of_a_fit_without_the_source(field, hours):
    # The second source is near the threshold, where the ratio decides.
    sources = [(lon, lat, flux / 6 * (24 / hours) ** 0.5) for lon, lat, flux in POINTS]
    observation = field.simulation(*sources, schedule=field.raster(duration=hours * u.h)).draw(1)
    fit = refine(*model_of(observation, sources), 1e-6)
    without = refine(fit.data, fit.model.without_points(1), 1e-6)
    exact = without.objective - fit.objective
    assert likelihood_ratios(fit)[1] == pytest.approx(exact, rel=0.05)


def test_a_point_that_has_left_the_view_is_worth_nothing_whatever_its_flux(field):
    observation = field.simulation(*POINTS).draw(0)
    fit = refine(*model_of(observation, [*POINTS, (40, 0, 100.0)]))
    assert likelihood_ratios(fit)[2] == 0
    assert len(pruned(fit.data, fit.model, SourcePrior(threshold=20)).points) == 2


@pytest.mark.parametrize("minor", [1.0, 0.3, 0.02])
def test_error_radius_holds_one_sigma_of_an_ellipse(minor):
    def inside(radius):
        def strip(x):
            return stats.norm.pdf(x) * (2 * stats.norm.cdf(np.sqrt(radius**2 - x**2) / minor) - 1)

        return integrate.quad(strip, -radius, radius)[0] - ONE_SIGMA

    radius = error_radius(np.diag([1, minor**2])[None])[0]
    assert radius == pytest.approx(optimize.brentq(inside, 0.5, 2), rel=1e-3)
