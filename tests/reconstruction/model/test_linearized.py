"""The linearised model and its compiled fitter, against dense algebra and general optimisers."""

import numpy as np
import pytest
from scipy import optimize

from reconstruction.detection.correlation import correlate, residuals_and_noise
from reconstruction.detection.scanner import Scanner
from reconstruction.model.background import Drift, steady_model
from reconstruction.model.curves import Series, Smoothness
from reconstruction.model.data import Data
from reconstruction.model.fit import Fit, refine
from reconstruction.model.layout import Layout
from reconstruction.model.points import Points
from reconstruction.numerics.projection import project
from reconstruction.numerics.sparse import Entries
from telescope_sim import Schedule
from telescope_sim.modulation.geometry import to_vectors

SKY = np.array([(1.2, 0.7, 0.03), (1.0, 0.2, 0.01), (-2.0, -1.0, 0.02)])


@pytest.fixture(scope="module", params=[0, 150], ids=["steady", "with a drift"])
def fit(field, request):
    """Three points that start a little off, and a drift that has several fronts."""
    observation = field.simulation(*map(tuple, SKY)).draw(0)
    data = Data.of(observation, Layout.of(observation))
    places = to_vectors(*np.radians(SKY[:, :2] + 0.05).T, "galactic")
    model = steady_model(data).with_points(Points.at(places, 0.8 * SKY[:, 2:]))
    if request.param:
        slots, rows = np.arange(len(data.layout.clock)), np.arange(len(data))
        flat = Series(data.layout, slots, np.zeros(len(slots)), np.ones(len(slots)))
        fields = {"channel": None, "rows": rows, "level": data.evened(data.counts)}
        model = model.with_parts(
            Drift.through(flat, Smoothness(request.param, 5.0), 0.01, **fields)
        )
    return Fit.of(data, model)


def dense(rows):
    entries, matrix = rows.entries(), np.zeros((len(rows.starts) - 1, rows.width))
    matrix[entries.rows, entries.columns] = entries.values
    return matrix


def test_every_query_equals_that_of_the_dense_information(fit):
    linear, rng = fit.linear, np.random.default_rng(0)
    jacobian, count = dense(linear.jacobian), fit.points.index.size
    information = jacobian.T @ (linear.weights[:, None] * jacobian)
    positions = fit.points.index[:, -2:]
    information[positions, positions] += (fit.data.beam / 2) ** -2
    scale = np.sqrt(information.diagonal())
    inverse = np.linalg.inv(information / np.outer(scale, scale)) / np.outer(scale, scale)
    gradient = jacobian.T @ (linear.weights * linear.residuals)
    right = rng.normal(size=(len(scale), 3)) * scale[:, None] * (rng.random((len(scale), 1)) < 0.4)
    restricted = linear.restricted(right.any(axis=1))
    found = {
        "step": (scale * linear.step, scale * (inverse @ gradient)),
        "gain": (linear.gain, gradient @ inverse @ gradient),
        "covariance": (linear.covariance / inverse[:count, :count], 1),
        "solve": (scale[:, None] * linear.solve(right), scale[:, None] * (inverse @ right)),
        "products": (linear.products(right), right.T @ inverse @ right),
        "restricted": (
            restricted.products(right[restricted.parameters]),
            right.T @ inverse @ right,
        ),
    }
    for name, (ours, theirs) in found.items():
        np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-6, err_msg=name)


def test_the_compiled_fit_finds_the_least_chi_squared_with_the_parts_eliminated(fit):
    linear, roots = fit.linear, np.sqrt(fit.linear.weights)
    basis = np.linalg.qr(dense(linear.parts.jacobian) * roots[:, None])[0]

    def left(points):
        residuals = linear.residuals.copy()
        residuals[: len(fit.data)] += linear.seen.total - points.seen_in(fit.data).total
        return roots * residuals - basis @ (basis.T @ (roots * residuals))

    refit = linear.descend(1e-6)
    before = linear.weights @ linear.residuals**2
    assert refit.gain == pytest.approx(before - left(refit.points) @ left(refit.points), rel=1e-7)
    best = optimize.least_squares(lambda x: left(fit.points.stepped(1e-4 * x, 1.0)), np.zeros(9))
    assert refit.gain > before - 2 * best.cost - 0.05
    after = linear.after(refit)
    assert after.weights @ after.residuals**2 - after.gain_of_parts == pytest.approx(
        before - refit.gain
    )


def test_simulated_noise_measures_the_information_that_a_fit_leaves(fit):
    fit = refine(fit.data, fit.model)
    lattice = Scanner(fit.data.layout.response, 0.01, 1e9).lattice
    found = correlate(lattice.matrix, fit.linear, residuals_and_noise(fit.linear))
    score, plain, marginal = project(lattice.matrix, fit.linear, fit.unexplained)
    np.testing.assert_allclose(found.plain[:, 0], plain, rtol=1e-4)
    np.testing.assert_allclose(found.score[:, 0], score, atol=1e-3 * np.sqrt(plain.max()))
    # Fifteen series give a variance as chi-squared does: 1% are above twice or below a third of it.
    ratios = (found.share * plain)[marginal > 0] / marginal[marginal > 0]
    assert np.mean((ratios > 1 / 3) & (ratios < 2)) > 0.95
    assert (marginal < 0.1 * plain)[marginal > 0].any()


def test_a_probe_gives_the_gain_of_fitting_a_further_column(fit):
    fit = refine(fit.data, fit.model, 1e-4)
    extra = Points.at(to_vectors(*np.radians([1.4, 0.9]), "galactic"), [1e-3], held=True)
    matrix, vector, _ = fit.linear.probe(Entries.of(extra.seen_in(fit.data).total[:, None]))
    wider = Fit.of(fit.data, fit.model.with_points(Points.at(extra.directions, [0.0], held=True)))
    gain = wider.linear.gain - fit.linear.gain
    assert (vector**2 / matrix).item() == pytest.approx(gain, rel=1e-4)


def test_an_exchange_fits_the_neighbours_and_leaves_far_points_where_they_are(field):
    schedule = Schedule.join([field.raster(), field.raster(field.at(40, 0))])
    observation = field.simulation(*map(tuple, SKY), (40, 1, 0.02), schedule=schedule).draw(0)
    data = Data.of(observation, Layout.of(observation))
    starts = np.array([(1.25, 0.75), (40.1, 1.1), (-1.0, 2.0), (1.05, 0.25), (-2.05, -1.05)])
    points = Points.at(to_vectors(*np.radians(starts).T, "galactic"), np.array([0.01]))
    linear = Fit.of(data, steady_model(data).with_points(points[:4])).linear
    found = linear.exchange(np.array([2]), points[4:], 1e-3)
    near = linear.refit(np.array([0, 3, 2]), points[[0, 3, 4]], np.array([0, 3, -1]), 1e-3)
    np.testing.assert_array_equal(found.points.directions[1], points.directions[1])
    np.testing.assert_allclose(found.points.flux[[0, 2, 3]], near.points.flux)
    assert found.gain == pytest.approx(near.gain)
