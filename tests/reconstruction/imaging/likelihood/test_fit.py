"""The compiled likelihood against plain statements of it."""

from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from scipy import integrate, optimize, stats

from reconstruction.imaging.likelihood import kernels
from reconstruction.imaging.likelihood.data import Data
from reconstruction.imaging.likelihood.fit import Fit, refine
from reconstruction.imaging.likelihood.layout import Layout
from reconstruction.imaging.likelihood.model import Components
from reconstruction.imaging.likelihood.ratios import likelihood_ratios
from reconstruction.imaging.measurements import ONE_SIGMA, error_radius
from reconstruction.imaging.nuisance.background import steady_model
from telescope_sim import GaussianSource
from telescope_sim.modulation.geometry import to_vectors
from telescope_sim.values import PHOTON_FLUX

POINTS = [(0.63, -0.41, 0.03), (-1.27, 1.13, 0.01)]


def model_of(observation, sources, widths=0.0):
    data = Data.of(observation, Layout.of(observation))
    lon, lat, flux = np.transpose(sources)
    sky = Components.dark(to_vectors(*np.radians([lon, lat]), "galactic"), 1, np.radians(widths))
    return data, steady_model(data).with_components(replace(sky, flux=flux[:, None].copy()))


def test_counts_of_points_and_clouds_equal_the_simulated_ones(field):
    cloud = GaussianSource("cloud", field.at(-1, 1), 0.1 * PHOTON_FLUX, sigma=0.6 * u.deg)
    simulation = field.simulation(POINTS[0], cloud)
    observation = simulation.draw(0)
    data, model = model_of(observation, [POINTS[0], (-1, 1, 0.1)], np.array([0, 0.6]))
    expected = data.layout.sum(simulation.expected - observation.nominal_background)
    # A cloud is blurred in the tangent plane, which errs by the square of its angle off the axis.
    np.testing.assert_allclose(Fit.of(data, model).sky_counts, expected, atol=2e-3 * expected.max())


@pytest.mark.parametrize("width", [0.0, 0.4])
def test_derivatives_equal_finite_differences(field, width):
    data, model = model_of(field.simulation().draw(0), POINTS, width)
    fit, sky = Fit.of(data, model), model.components
    jacobian = fit.sparse_jacobian().toarray()
    for parameter in fit.index[fit.index >= 0]:
        step = 1e-9 * (np.arange(fit.size) == parameter)
        moved = kernels.advance(
            sky.directions, sky.flux, sky.width, fit.index, step, np.ones(2), (0.0, 1.0)
        )
        change = Fit.of(data, model.with_components(Components(*moved, sky.pinned))).mean - fit.mean
        column = jacobian[:, parameter]
        np.testing.assert_allclose(change / 1e-9, column, atol=1e-3 * np.abs(column).max())


def test_normal_equations_are_those_of_weighted_least_squares(field):
    fit = Fit.of(*model_of(field.simulation(*POINTS).draw(0), POINTS))
    jacobian = fit.sparse_jacobian().toarray()
    matrix, vector = fit.normal_equations
    np.testing.assert_allclose(matrix, jacobian.T @ (jacobian / fit.mean[:, None]), rtol=1e-7)
    np.testing.assert_allclose(vector, jacobian.T @ (fit.data.counts / fit.mean - 1), rtol=1e-6)


def test_deviance_is_twice_the_log_likelihood_ratio():
    mean = np.geomspace(0.05, 500, 50)
    counts = np.random.default_rng(0).poisson(mean).astype(float)
    ratio = stats.poisson.logpmf(counts, counts) - stats.poisson.logpmf(counts, mean)
    deviance = kernels.poisson_deviance(counts, mean, np.ones(50))
    assert deviance == pytest.approx(2 * ratio.sum(), rel=1e-4)


def test_deviance_keeps_rising_where_the_mean_is_impossible():
    one = np.ones(1)
    values = [kernels.poisson_deviance(3 * one, mean * one, one) for mean in (1, 0, -1, -2)]
    assert np.isfinite(values).all()
    assert (np.diff(values) > 0).all()


def test_noiseless_counts_give_back_the_sky_from_a_rough_start(field):
    simulation = field.simulation(*POINTS)
    observation = simulation.draw(0).with_counts(simulation.expected)
    data, start = model_of(observation, [(lon + 0.1, lat - 0.1, 0.0) for lon, lat, _ in POINTS])
    found, true = refine(data, start, 1e-9).components, model_of(observation, POINTS)[1].components
    np.testing.assert_allclose(found.directions, true.directions, atol=1e-8)
    np.testing.assert_allclose(found.flux, true.flux, rtol=1e-6)


@pytest.mark.parametrize("hours", [24, 0.002])
def test_likelihood_ratio_equals_that_of_a_fit_without_the_source(field, hours):
    # The second source is near the threshold, where the ratio decides.
    sources = [(lon, lat, flux / 6 * (24 / hours) ** 0.5) for lon, lat, flux in POINTS]
    observation = field.simulation(*sources, schedule=field.raster(duration=hours * u.h)).draw(1)
    fit = refine(*model_of(observation, sources), 1e-6)
    without = refine(fit.data, fit.model.with_components(fit.components.without(1)), 1e-6)
    exact = without.objective - fit.objective
    assert likelihood_ratios(fit)[1] == pytest.approx(exact, rel=0.05)


@pytest.mark.parametrize("minor", [1.0, 0.3, 0.02])
def test_error_radius_holds_one_sigma_of_an_ellipse(minor):
    def inside(radius):
        def strip(x):
            return stats.norm.pdf(x) * (2 * stats.norm.cdf(np.sqrt(radius**2 - x**2) / minor) - 1)

        return integrate.quad(strip, -radius, radius)[0] - ONE_SIGMA

    radius = error_radius(np.diag([1, minor**2])[None])[0]
    assert radius == pytest.approx(optimize.brentq(inside, 0.5, 2), rel=1e-3)
