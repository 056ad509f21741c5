"""The factored information against dense linear algebra."""

import astropy.units as u
import numpy as np
import pytest

from reconstruction.numerics.information import Information, invert
from reconstruction.numerics.projection import project
from reconstruction.numerics.sparse import Entries, Rows
from telescope_sim import Grid, ModulationMatrix


def random_design(rng, rows, lasting, passing, reach=6):
    """Return a Jacobian whose `passing` parameters each touch a few rows, and their spans."""
    times = rng.permutation(np.append(np.full(lasting, np.inf), rng.uniform(0, rows, passing)))
    near = np.isinf(times) | (np.abs(np.arange(rows)[:, None] - times) < reach)
    design = rng.normal(size=near.shape) * near * (rng.random(near.shape) < 0.7)
    return design, np.add.outer(times, [-reach, reach])


def restricted(information, gradients, query):
    inverse = information.restricted(gradients.any(axis=1))
    return getattr(inverse, query)(gradients[inverse.parameters])


@pytest.mark.parametrize("passing", [0, 50, 192, 450])
def test_every_query_equals_that_of_the_dense_matrix(passing):
    rng = np.random.default_rng(passing)
    design, spans = random_design(rng, 900, 9, passing)
    times = spans.mean(axis=1)
    weights, damping = rng.uniform(1, 2, 900), rng.uniform(0, 1, len(times))
    matrix = design.T @ (weights[:, None] * design) + np.diag(damping)
    inverse, right = np.linalg.inv(matrix), rng.normal(size=(len(times), 3))
    right[times < 400] = 0
    information, lasting = Information(Rows.of(design), weights, damping, spans), np.isinf(times)
    few = right * (np.arange(len(times)) == lasting.argmax())[:, None]
    hat = np.sqrt(np.outer(weights, weights)) * (design @ inverse @ design.T)
    found = {
        "solve": (information.solve(right), inverse @ right),
        "one vector": (information.solve(right[:, 0]), inverse @ right[:, 0]),
        "products": (restricted(information, right, "products"), right.T @ inverse @ right),
        "products of few": (restricted(information, few, "products"), few.T @ inverse @ few),
        "determinant": (information.log_determinant, np.linalg.slogdet(matrix)[1]),
        "covariance": (
            information.covariance(np.flatnonzero(lasting)),
            inverse[lasting][:, lasting],
        ),
        "variances": (
            restricted(information, right, "variances"),
            np.diag(right.T @ inverse @ right),
        ),
        "leverages": (
            information.leverages(870),
            hat.diagonal()[870:],
        ),
    }
    for name, (ours, dense) in found.items():
        np.testing.assert_allclose(ours, dense, rtol=1e-7, atol=1e-10, err_msg=name)
    # Over many rows, those that share one of 32 probes add their cross terms with random signs.
    shared = np.tril(hat, -1)[300:, 300:] * (np.subtract.outer(*2 * [np.arange(600)]) % 32 == 0)
    error = information.leverages(300).sum() - hat.diagonal()[300:].sum()
    assert abs(error) < 4 * 2 * np.linalg.norm(shared)


@pytest.mark.parametrize("coarse", [0, 8])
def test_the_work_of_passing_parameters_is_linear_in_their_number(coarse):
    def work(passing):
        rng, rows = np.random.default_rng(0), 2 * passing
        fine, slow = (
            random_design(rng, rows, 5, passing),
            random_design(rng, rows, 0, coarse, rows / 4),
        )
        design, spans = np.hstack([fine[0], slow[0]]), np.vstack([fine[1], slow[1]])
        return Information(Rows.of(design), np.ones(rows), spans=spans).work

    assert work(1920) < 4.5 * work(480)


def test_dependent_columns_are_undetermined_and_an_empty_one_has_no_variance():
    design = np.array([[1, 2, 0, 0], [1, 2, 1, 0], [1, 2, 2, 0.0]])
    covariance, undetermined = invert(design.T @ design)
    assert undetermined.tolist() == [True, True, False, False]
    assert covariance.diagonal()[2:] == pytest.approx([0.5, 0], abs=1e-5)


def test_sparse_products_equal_dense_ones():
    rng = np.random.default_rng(0)
    one, other = (random_design(rng, 40, 3, 8)[0] for _ in range(2))
    entries, weights, vector = Entries.of(one), rng.random(40), rng.random(11)
    for matrix in (entries, Rows.of(one)):
        np.testing.assert_allclose(matrix.times(vector), one @ vector)
        np.testing.assert_allclose(matrix.transposed_times(weights), weights @ one)
        np.testing.assert_allclose(matrix.gram(weights), one.T @ (weights[:, None] * one))
    cross = Rows.of(one).cross(weights, Entries.of(other))
    np.testing.assert_allclose(cross, one.T @ (weights[:, None] * other), atol=1e-12)
    both = entries.beside(Entries.of(other)).transposed_times(weights)
    np.testing.assert_allclose(both, weights @ np.hstack([one, other]))


@pytest.mark.parametrize("filled", [[0.9], [0.05], [0.9, 0.05, 1, 0.2]])
def test_the_gram_of_long_short_and_empty_rows_equals_the_dense_one(filled):
    rng = np.random.default_rng(0)
    density = np.repeat(filled, 200 // len(filled))[:, None] * (rng.random((200, 1)) < 0.7)
    design = rng.normal(size=(200, 75)) * (rng.random((200, 75)) < density)
    weights, entries = rng.random(200), Entries.of(design)
    np.testing.assert_array_equal(entries.compact()[0], np.flatnonzero(design.any(axis=1)))
    np.testing.assert_allclose(entries.gram(weights), design.T @ (weights[:, None] * design))


@pytest.mark.parametrize("memory", [0, None])
def test_information_is_that_left_after_fitting_the_other_parameters(field, memory):
    response, rng = field.simulation().draw(0).response, np.random.default_rng(0)
    matrix = ModulationMatrix(response, Grid(field.at(0, 0), (9, 14), 0.7 * u.deg), memory=memory)
    weights, (design, spans) = rng.uniform(1, 2, len(response)), random_design(rng, 784, 7, 100)

    expected = []
    for column in matrix.to_sparse().toarray().T:
        together = np.column_stack([column, design])
        expected.append(1 / np.linalg.inv(together.T @ (weights[:, None] * together))[0, 0])
    found = project(matrix, Information(Rows.of(design), weights, spans=spans)).marginal
    np.testing.assert_allclose(found, expected, rtol=1e-9)
