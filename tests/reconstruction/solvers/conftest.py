"""Instruments for the tests of the solvers, built without the simulator."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import ndimage, sparse
from scipy.sparse.linalg import LinearOperator


@pytest.fixture
def random():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def triangle():
    """Make the response of a spectrometer, whose middle columns sum to one."""

    def make(bins=48, fwhm=4, rows=None):
        centers = np.linspace(0, bins - 1, rows or bins)
        return np.maximum(1 - np.abs(centers[:, None] - np.arange(bins)) / fwhm, 0) / fwhm

    return make


@pytest.fixture(scope="session")
def slats():
    """A slat collimator on a flat sky of 33 x 39 pixels, with half as many rows as pixels."""
    random, shape = np.random.default_rng(1), (33, 39)
    y, x = np.indices(shape).reshape(2, -1)
    cy, cx, roll = (random.uniform(0, end, (600, 1)) for end in (*shape, np.pi))
    along = (x - cx) * np.cos(roll) + (y - cy) * np.sin(roll)
    across = (y - cy) * np.cos(roll) - (x - cx) * np.sin(roll)
    dense = np.maximum(1 - np.abs(along) / 30, 0) * np.maximum(1 - np.abs(across) / 4, 0)
    sky = np.zeros(shape)
    sky[8, 30], sky[20, 9], sky[25, 27] = 8000, 3000, 1500
    return SimpleNamespace(
        matrix=sparse.csr_array(dense), dense=dense, shape=shape, sky=sky, background=1000.0
    )


@pytest.fixture(scope="session")
def blur():
    """A Gaussian blur of 36 x 40 pixels: an operator too large to be written out."""
    shape = (36, 40)

    def apply(image):
        return ndimage.gaussian_filter(image.reshape(shape), 1.2, mode="wrap").ravel()

    sky = np.zeros(shape)
    sky[8, 30], sky[20, 9] = 8000, 3000
    operator = LinearOperator((sky.size, sky.size), apply, apply, dtype=float)
    return SimpleNamespace(matrix=operator, shape=shape, sky=sky)
