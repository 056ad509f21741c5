"""A small validation, in which a criterion fails only if the statistics leave no doubt."""

import numpy as np
import pytest
from astropy.table import QTable

from scenarios.studies.estimates import Estimate
from scenarios.studies.validation.criteria import CRITERIA, FAIL, Criterion, judge
from scenarios.studies.validation.experiments import EXPERIMENTS, SceneTrials, run_experiments

# With some forty criteria, a sound reconstruction then fails one seed in a thousand.
CONFIDENCE = 1 - 5e-5


@pytest.fixture(scope="module")
def samples():
    return run_experiments(list(EXPERIMENTS), size=0.01, seed=0, workers=1)


def test_no_criterion_fails(samples):
    verdicts = judge(samples, CONFIDENCE)
    assert not samples.failures
    assert len(verdicts) == sum(map(len, CRITERIA.values()))
    assert not [tuple(row) for row in verdicts[verdicts["VERDICT"] == FAIL]]


def test_errors_that_are_understated_fail(samples):
    sources = samples.sources.copy()
    sources["FLUX_ERR"] /= 5
    verdicts = judge(samples._replace(sources=sources), CONFIDENCE)
    assert verdicts["VERDICT"][verdicts["CRITERION"] == "rms of flux pulls"][0] == FAIL


def test_all_backgrounds_have_the_same_sky(samples):
    fluxes = [
        samples.sources["TRUE_FLUX"][samples.sources["EXPERIMENT"] == kind]
        for kind in ("steady", "flare")
    ]
    np.testing.assert_array_equal(*fluxes)


def test_the_step_doubles_the_background_of_one_pointing():
    actual, steady = SceneTrials("step", 0, 0).scene
    extra = (actual.expected - steady.expected) / steady.draw(0).nominal_background
    np.testing.assert_allclose(np.sort(extra), [0] * (784 - 16) + [1] * 16, atol=1e-9)


@pytest.mark.parametrize(
    ("estimate", "verdict"),
    [((0.02, 0.01, 0.05), "pass"), ((0.04, 0.02, 0.06), "unproven"), ((0.06, 0.04, 0.09), "fail")],
)
def test_verdicts(estimate, verdict):
    assert Criterion("", None, most=0.03).verdict(Estimate(*estimate, 100)) == verdict


def test_the_command_prints_and_writes_its_table(slatscope, tmp_path):
    finished = slatscope("validate", "--only", "pair", "--size", 0.01, "--workers", 1)
    assert (finished.status, "resolved" in finished.out) == (0, True)
    assert list(QTable.read(tmp_path / "results/validation/validation.ecsv")["SAMPLES"]) == [2]
    assert "did you mean 'pair'" in slatscope("validate", "--only", "pairs").err
