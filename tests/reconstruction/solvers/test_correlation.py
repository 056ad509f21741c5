import numpy as np
import pytest

from reconstruction import cross_correlation, intrinsic_resolution, resolution_function


def equation_6(p, d):
    rows = len(d)
    normalisation = 1 / (rows * (p**2).sum(axis=0) - p.sum(axis=0) ** 2)
    return normalisation * (rows * d @ p - p.sum(axis=0) * d.sum())


def test_maps_follow_equations_5_to_7(slats, random):
    counts = random.poisson(100, 600)
    plain = cross_correlation(slats.matrix, counts, centered=False).image
    np.testing.assert_allclose(plain, counts @ slats.dense)
    centered = cross_correlation(slats.matrix, counts).image
    np.testing.assert_allclose(centered, equation_6(slats.dense, counts), atol=1e-9)
    profile = resolution_function(slats.matrix, (2, 5), shape=slats.shape)
    np.testing.assert_allclose(
        profile.ravel(), equation_6(slats.dense, slats.dense[:, 83]), atol=1e-12
    )


def test_isolated_source_has_its_flux_whatever_the_background_level(slats, random):
    pattern = random.uniform(50, 150, 600)
    counts = 70 * slats.dense[:, 500] + 1.3 * pattern
    image = cross_correlation(slats.matrix, counts, background=pattern, variance=counts).image
    assert image[500] == pytest.approx(70)


def test_gaussian_response_resolves_root_two_of_its_width(blur):
    width, x = np.sqrt(8 * np.log(2)) * np.sqrt(2), np.arange(2000)
    line = np.exp(-0.5 * ((x[:, None] - x[950:1050]) / 4) ** 2)
    assert intrinsic_resolution(line) == pytest.approx(4 * width, rel=0.02)
    assert intrinsic_resolution(blur.matrix) == pytest.approx(1.2 * width, rel=0.05)


def test_unseen_pixel_has_no_resolution():
    assert np.isnan(intrinsic_resolution([[1, 0], [2, 0], [0, 0]], 1))


@pytest.mark.parametrize("pixel", [48, (1, 2), 1.5])
def test_pixel_outside_the_image_is_refused(triangle, pixel):
    with pytest.raises(ValueError, match="is not one pixel"):
        resolution_function(triangle(), pixel)
