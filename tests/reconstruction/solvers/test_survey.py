"""The solvers on the simulator's own operator, for the paper's survey of the Galactic Center."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord

from reconstruction import direct_demodulation, gauss_seidel, richardson_lucy
from scenarios import Scenario
from telescope_sim import Grid
from telescope_sim.modulation.matrix import ModulationMatrix

GRID = Grid.covering(SkyCoord(0, 0, unit="deg", frame="galactic"), 6 * u.deg, 0.1 * u.deg)


@pytest.fixture(scope="module")
def scenario():
    return Scenario.load("galactic-center")


@pytest.mark.parametrize("memory", [None, 1], ids=["stored", "computed"])
@pytest.mark.parametrize(
    ("solve", "options"),
    [
        (gauss_seidel, {}),
        (gauss_seidel, {"iterations": 2, "tolerance": 0}),
        (richardson_lucy, {"iterations": 10}),
    ],
)
def test_operator_gives_what_its_sparse_array_does(scenario, memory, solve, options):
    observation = scenario.simulate(0)
    operator = ModulationMatrix(observation.response, GRID, memory=memory)
    image, expected = (
        solve(
            matrix, observation.counts, background=observation.nominal_background, **options
        ).image
        for matrix in (operator, operator.to_sparse())
    )
    np.testing.assert_allclose(image, expected, atol=1e-4 * expected.max())


def test_brightest_source_and_background_are_found_from_bare_counts(scenario):
    observation = scenario.simulate(0)
    solution = direct_demodulation(observation.matrix(GRID), observation.counts)
    image, truth = solution.image.reshape(GRID.shape), scenario.sky.render(GRID).value
    rows, columns = np.indices(GRID.shape)
    y, x = np.unravel_index(np.argmax(truth), GRID.shape)
    near = np.hypot(rows - y, columns - x) <= 3
    assert solution.converged
    assert image[near].sum() == pytest.approx(truth[near].sum(), rel=0.03)
    np.testing.assert_allclose(solution.background, observation.nominal_background, rtol=0.01)
