import astropy.units as u
import numpy as np
import pytest
from scipy import sparse

from reconstruction.imaging.information import marginal_information
from telescope_sim import Grid, ModulationMatrix


@pytest.mark.parametrize("memory", [0, None])
def test_information_is_that_left_after_fitting_the_other_parameters(field, memory):
    response, rng = field.simulation().draw(0).response, np.random.default_rng(0)
    matrix = ModulationMatrix(response, Grid(field.at(0, 0), (9, 14), 0.7 * u.deg), memory=memory)
    weights = rng.uniform(1, 2, len(response))
    design = rng.random((len(response), 7)) * (rng.random((len(response), 7)) < 0.4)
    covariance = np.linalg.inv(design.T @ (weights[:, None] * design))

    expected = []
    for column in matrix.to_sparse().toarray().T:
        together = np.column_stack([column, design])
        expected.append(1 / np.linalg.inv(together.T @ (weights[:, None] * together))[0, 0])
    information = marginal_information(matrix, weights, sparse.csr_array(design), covariance)
    np.testing.assert_allclose(information, expected, rtol=1e-9)
