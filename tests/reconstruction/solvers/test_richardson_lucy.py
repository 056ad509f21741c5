import numba
import numpy as np
import pytest
from scipy import sparse, special

from reconstruction import richardson_lucy
from reconstruction.solvers import single_precision


def plain_loop(matrix, counts, background, iterations, lower=0, upper=np.inf):
    sensitivity = matrix.T @ np.ones(len(counts))
    flat = np.sum(counts - background) / sensitivity.sum()
    image = np.clip(np.full(matrix.shape[1], flat), lower, upper)
    for _ in range(iterations):
        image = image * (matrix.T @ (counts / (matrix @ image + background))) / sensitivity
        image = np.clip(image, lower, upper)
    return image


@pytest.fixture
def compiled(monkeypatch):
    """Send even small problems through the single-precision kernels."""
    monkeypatch.setattr(single_precision, "_LEAST_ELEMENTS", 0)


@pytest.mark.parametrize("bounds", [{}, {"lower": 15, "upper": 200}])
def test_follows_equation_14(triangle, random, bounds):
    matrix = triangle(rows=30)
    counts = random.poisson(matrix @ (20 + 500 * (np.arange(48) == 20)) + 3)
    solution = richardson_lucy(matrix, counts, background=3, iterations=73, tolerance=0, **bounds)
    np.testing.assert_allclose(solution.image, plain_loop(matrix, counts, 3, 73, **bounds))
    assert (solution.iterations, solution.converged) == (73, False)


@pytest.mark.usefixtures("compiled")
@pytest.mark.parametrize("trials", [1, 3, 19])
@pytest.mark.parametrize("picture", [True, False])
def test_kernels_follow_equation_14(slats, triangle, random, trials, picture):
    matrix = slats.matrix if picture else triangle(51, rows=37)
    sky = slats.sky.ravel() if picture else np.full(51, 300.0)
    counts = random.poisson(matrix @ sky + 50, (trials, matrix.shape[0]))
    bounds = {"lower": random.uniform(0, 0.1, len(sky)), "upper": 0.8 * sky.max()}
    images = richardson_lucy(
        matrix, counts, background=50, iterations=60, tolerance=0, **bounds
    ).image
    for trial in (0, -1):
        expected = plain_loop(matrix, counts[trial], 50, 60, **bounds)
        np.testing.assert_allclose(images[trial], expected, rtol=1e-4)


@pytest.mark.usefixtures("compiled")
@pytest.mark.parametrize("trials", [1, 8])
def test_kernels_bear_zeros_and_any_scale(triangle, random, trials):
    matrix = triangle()
    matrix[5], matrix[:, 9] = 0, 0
    counts = random.poisson(matrix @ np.full(48, 100.0), (trials, 48))
    counts[:, 5], counts[1:2] = 7, 0
    scale = 10.0 ** random.choice([-30, -12, 0, 30], 48)
    usual, scaled = (
        richardson_lucy(matrix * each, counts, start=100 / each, iterations=40).image * each
        for each in (1.0, scale)
    )
    np.testing.assert_allclose(scaled, usual, rtol=1e-4)
    assert not usual[1:2].any()
    assert not usual[:, 9].any()


@pytest.mark.usefixtures("compiled")
def test_threads_change_nothing(monkeypatch, triangle, random):
    counts, images = random.poisson(40, (40, 48)), []
    for threads in (1, 3):
        monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", threads)
        images.append(richardson_lucy(triangle(), counts, iterations=50).image)
    np.testing.assert_array_equal(*images)


@pytest.mark.usefixtures("compiled")
def test_scattered_matrix_falls_back_on_sparse_products(random):
    matrix = sparse.csr_array(random.random((300, 400)) * (random.random((300, 400)) < 0.05))
    counts = random.poisson(matrix @ np.full(400, 10.0))
    image = richardson_lucy(matrix, counts, iterations=20).image
    np.testing.assert_allclose(image, plain_loop(matrix, counts, 0, 20), rtol=1e-10)


def test_operator_follows_equation_14(blur, random):
    counts = random.poisson(blur.matrix @ blur.sky.ravel() + 5)
    image = richardson_lucy(blur.matrix, counts, background=5, iterations=20).image
    np.testing.assert_allclose(image, plain_loop(blur.matrix, counts, 5, 20))


def test_conserves_counts_and_raises_the_likelihood(triangle, random):
    matrix, counts = triangle(), random.poisson(30, 48)
    models = [richardson_lucy(matrix, counts, iterations=n).model for n in (1, 2, 10, 100)]
    np.testing.assert_allclose(np.sum(models, axis=1), counts.sum())
    assert (np.diff(special.kl_div(counts, models).sum(axis=1)) < 0).all()


def test_converges_on_an_object_with_a_negative_part(triangle):
    matrix, spectrum = triangle(12, fwhm=1.3), 30 * np.sin(np.arange(12.0))
    solution = richardson_lucy(matrix, matrix @ spectrum + 100, background=100, lower=-50)
    assert solution.converged
    np.testing.assert_allclose(solution.image, spectrum, atol=0.01)


def test_finds_a_source_when_the_total_is_below_the_background():
    solution = richardson_lucy(np.eye(4), [130, 80, 80, 80], background=100)
    np.testing.assert_allclose(solution.image, [30, 0, 0, 0], atol=0.01)
