"""The operator of a point-spread function."""

import numpy as np
import pytest
from scipy import ndimage

import reconstruction
from reconstruction import convolution_matrix


@pytest.mark.parametrize(
    ("psf_shape", "shape"), [((3, 5), (7, 9)), ((4, 2), (6, 5)), ((9, 9), (3, 4)), ((4,), (11,))]
)
def test_all_its_faces_are_the_same_convolution(random, psf_shape, shape):
    psf, size = random.uniform(-0.2, 1, psf_shape), int(np.prod(shape))
    points = np.eye(size).reshape(size, *shape)
    dense = np.transpose([ndimage.convolve(each, psf, mode="constant").ravel() for each in points])
    operator, weights = convolution_matrix(psf, shape), random.uniform(0, 1, size)
    np.testing.assert_allclose(operator @ np.eye(size), dense, atol=1e-12)
    np.testing.assert_allclose(operator.T @ np.eye(size), dense.T, atol=1e-12)
    np.testing.assert_array_equal(operator.columns([size - 1, 2]).toarray(), dense[:, [-1, 2]])
    np.testing.assert_allclose(operator.squared_norms(weights), weights @ dense**2)


@pytest.mark.parametrize("name", ["gauss_seidel", "richardson_lucy", "direct_demodulation"])
def test_solvers_part_a_blurred_pair(random, name):
    y, x = np.indices((15, 15)) - 7
    psf = np.exp(-(x**2 + 2 * y**2 + x * y) / 12)
    sky, flux = np.zeros((24, 30)), 1e6
    sky[10, 12] = sky[10, 16] = flux
    operator = convolution_matrix(psf / psf.sum(), sky.shape)
    picture = random.poisson(operator @ sky.ravel()).reshape(sky.shape)
    image = getattr(reconstruction, name)(operator, picture, shape=sky.shape).image
    for column in (12, 16):
        assert image[9:12, column - 1 : column + 2].sum() == pytest.approx(flux, rel=0.05)


@pytest.mark.parametrize(
    ("psf", "shape", "message"),
    [
        ([1, 1], (4, 4), "give one with 2 axes"),
        ([1, np.nan], 4, r"psf\[1\] is not finite"),
        ([0, 0], 4, "zero everywhere"),
        ([[1]], np.ones((4, 4)), "shape must be the sides"),
    ],
)
def test_bad_arguments_are_named(psf, shape, message):
    with pytest.raises(ValueError, match=message):
        convolution_matrix(psf, shape)
