import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, sparse

from reconstruction import gauss_seidel
from reconstruction.solvers import blocks


def observed(counts):
    return np.maximum(counts, 1)


def weighted(matrix, counts, background=0):
    roots = observed(counts) ** -0.5
    return matrix * roots[:, None], (counts - background) * roots


def chi_squared(design, data, image):
    return np.sum((design @ image - data) ** 2)


def textbook_sweeps(matrix, data, sweeps, alpha, *, divide, lower=-np.inf, upper=np.inf):
    f = np.clip(np.zeros(len(data)), lower, upper)
    for _ in range(sweeps):
        for i in range(len(f)):
            rest = data[i] - matrix[i, :i] @ f[:i] - matrix[i, i + 1 :] @ f[i + 1 :]
            new = rest / matrix[i, i] if divide else rest + (1 - matrix[i, i]) * f[i]
            f[i] = np.clip(alpha * new + (1 - alpha) * f[i], lower, upper)
    return f


@settings(derandomize=True, max_examples=60, deadline=None, database=None)
@given(
    rows=st.integers(1, 90),
    pixels=st.integers(1, 90),
    density=st.sampled_from([0.1, 1.0]),
    bounds=st.sampled_from([(0, np.inf), (0, 40), (-15, 60), (5, np.inf), (-np.inf, 30)]),
    seed=st.integers(0, 1000),
)
def test_reaches_the_least_chi_squared_within_bounds(rows, pixels, density, bounds, seed):
    random = np.random.default_rng(seed)
    matrix = random.random((rows, pixels)) * (random.random((rows, pixels)) < density)
    counts = random.poisson(
        matrix @ (random.exponential(80, pixels) * (random.random(pixels) < 0.3)) + 20
    )
    design, data = weighted(matrix, counts, 20)
    best = optimize.lsq_linear(design, data, bounds, method="bvls", tol=1e-13).x

    solution = gauss_seidel(
        matrix, counts, background=20, lower=bounds[0], upper=bounds[1], variance=observed(counts)
    )

    assert solution.converged
    assert np.array_equal(solution.image, solution.image.clip(*bounds))
    assert chi_squared(design, data, solution.image) <= chi_squared(design, data, best) + 1e-6


def test_large_sparse_matrix_agrees_with_nnls(slats, random):
    counts = random.poisson(slats.dense @ slats.sky.ravel() + slats.background)
    best, _ = optimize.nnls(*weighted(slats.dense, counts, slats.background))
    solution = gauss_seidel(
        slats.matrix,
        counts,
        background=slats.background,
        shape=slats.shape,
        variance=observed(counts),
    )
    np.testing.assert_allclose(solution.image, best.reshape(slats.shape), atol=1e-5)
    np.testing.assert_allclose(solution.model, slats.dense @ best + slats.background)


def test_noiseless_sources_are_recovered_from_fewer_counts_than_pixels(slats):
    solution = gauss_seidel(slats.matrix, slats.matrix @ slats.sky.ravel(), shape=slats.shape)
    np.testing.assert_allclose(solution.image, slats.sky, atol=1e-6)


@pytest.mark.parametrize("fwhm", [2, 8, 20])
@pytest.mark.parametrize("lower", [0, -np.inf])
def test_noiseless_spectrum_is_recovered_however_wide_the_response(triangle, random, fwhm, lower):
    matrix, spectrum = triangle(fwhm=fwhm), random.uniform(10, 100, 48)
    image = gauss_seidel(matrix, matrix @ spectrum, lower=lower).image
    np.testing.assert_allclose(image, spectrum, rtol=1e-6)


@pytest.mark.parametrize("sigma", [2.1, 2.3, 2.5])
def test_noiseless_error_goes_as_the_condition_number_and_not_its_square(sigma):
    matrix = 30 * np.exp(-0.5 * (np.subtract.outer(np.arange(64), np.arange(64)) / sigma) ** 2)
    spectrum = np.linspace(20, 40, 64) + 200 * (np.arange(64) == 30)
    error = gauss_seidel(matrix, matrix @ spectrum).image - spectrum
    bound = np.finfo(float).eps * np.linalg.cond(matrix)
    assert np.linalg.norm(error) < 10 * bound * np.linalg.norm(spectrum)


@pytest.mark.parametrize("divide", [True, False], ids=["equation 10", "equation 9"])
@pytest.mark.parametrize("bounds", [{"lower": -np.inf}, {"lower": -5, "upper": 70}])
def test_sweeps_follow_the_equations_of_the_paper(triangle, random, divide, bounds):
    matrix, counts = triangle(12), random.poisson(50, 12)
    options = {"relaxation": 0.7, "iterations": 7, "tolerance": 0, "divide_by_diagonal": divide}
    solution = gauss_seidel(matrix, counts, order=0, **options, **bounds)
    expected = textbook_sweeps(matrix, counts, 7, 0.7, divide=divide, **bounds)
    np.testing.assert_allclose(solution.image, expected)
    assert (solution.iterations, solution.converged) == (7, False)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_sweeps_of_any_order_are_those_on_equation_12(triangle, random, order):
    matrix, counts = triangle(12, rows=9), random.poisson(50, 9)
    correlated, correlation = matrix, counts
    for _ in range(order):
        correlated, correlation = correlated.T @ correlated, correlated.T @ correlation
    image = gauss_seidel(matrix, counts, variance=1, order=order, iterations=5, tolerance=0).image
    expected = textbook_sweeps(correlated, correlation, 5, 1, divide=True, lower=0)
    np.testing.assert_allclose(image, expected, atol=1e-8)


@pytest.mark.parametrize("order", [1, 2])
def test_blocks_give_the_limit_of_the_sweeps(triangle, random, order):
    matrix = triangle(20, fwhm=1.5, rows=30)
    counts = random.poisson(matrix @ (300 * (np.arange(20) % 7 == 0)) + 5)
    swept = gauss_seidel(matrix, counts, background=5, order=order, relaxation=0.8, tolerance=1e-13)
    assert swept.converged
    limit = gauss_seidel(matrix, counts, background=5, order=order).image
    np.testing.assert_allclose(swept.image, limit, atol=1e-6)


def test_divergence_is_reported_with_a_finite_image():
    solution = gauss_seidel([[1, 3], [3, 1]], [1, 2], order=0, lower=-np.inf)
    assert not solution.converged
    assert np.isfinite(solution.image).all()


def test_running_out_of_iterations_is_reported(slats, random):
    counts = random.poisson(slats.matrix @ slats.sky.ravel() + 10)
    solution = gauss_seidel(slats.matrix, counts, background=10, iterations=1)
    assert (solution.iterations, solution.converged) == (1, False)


def test_many_free_pixels_are_finished_by_gradient_steps(monkeypatch, random):
    monkeypatch.setattr(blocks, "_MOST_FREE_PIXELS", 20)
    matrix = random.random((300, 150))
    counts = random.poisson(matrix @ random.exponential(50, 150))
    design, data = weighted(matrix, counts)
    solution = gauss_seidel(matrix, counts, variance=observed(counts))
    assert solution.converged
    assert chi_squared(design, data, solution.image) < optimize.nnls(design, data)[1] ** 2 + 1e-3


def test_operator_is_solved_without_being_written_out(blur, random):
    counts = random.poisson(blur.matrix @ blur.sky.ravel() + 30)
    solution = gauss_seidel(blur.matrix, counts, background=30)
    stored = gauss_seidel(
        sparse.csr_array(blur.matrix @ np.eye(blur.sky.size)), counts, background=30
    )
    misfits = [np.sum((each.model - counts) ** 2 / counts) for each in (solution, stored)]
    assert solution.converged
    assert misfits[0] == pytest.approx(misfits[1], abs=0.01)


def test_variance_weights_net_counts_and_infinity_drops_a_row():
    solution = gauss_seidel(np.ones((3, 1)), [-2, 8, 1e6], variance=[1, 4, np.inf], lower=-10)
    assert solution.image == pytest.approx([(-2 + 8 / 4) / (1 + 1 / 4)])


def test_normalisation_predicts_the_total_within_the_bounds(triangle, random):
    matrix = triangle()
    counts = random.poisson(matrix @ np.full(48, 3.0) + 1)
    solution = gauss_seidel(matrix, counts, background=1, lower=0.5, upper=6, normalize=True)
    assert solution.model.sum() == pytest.approx(counts.sum())
    assert np.array_equal(solution.image, solution.image.clip(0.5, 6))


def test_normalisation_leaves_negative_pixels_alone():
    image = gauss_seidel(np.eye(3), [30, -40, 5], variance=1, lower=-35, normalize=True).image
    np.testing.assert_allclose(image, [30 * 30 / 35, -35, 5 * 30 / 35])
