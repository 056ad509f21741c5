"""The scenes, measures and command of the validation. tests/statistical judges its results."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import QTable

from scenarios.studies.estimates import Estimate, proportion
from scenarios.studies.validation.criteria import CRITERIA, Criterion, judge
from scenarios.studies.validation.experiments import EXPERIMENTS, SceneTrials, run_experiments
from scenarios.studies.validation.images import aperture_fluxes, likeness
from scenarios.studies.validation.shapes import SHAPES
from telescope_sim import DiskSource, GaussianSource, Grid, RingSource, Sky
from telescope_sim.values import PHOTON_FLUX

CENTER = SkyCoord(30, 60, unit="deg")
GRID = Grid.covering(CENTER, 10 * u.deg, 0.1 * u.deg)
FLUX, BEAM = 1 * PHOTON_FLUX, np.radians(0.5)
# A field with a ridge takes as long to image as a dozen others, and is scored as they are.
QUICK = [name for name in EXPERIMENTS if name not in ("plane-ridge", "plane-all")]


@pytest.fixture(scope="module")
def samples():
    return run_experiments(QUICK, size=0.01, seed=0, workers=1)


def test_smoke_experiments_run_and_are_judged(samples):
    assert not samples.failures
    assert len(judge(samples)) == sum(len(CRITERIA[name]) for name in QUICK)
    assert CRITERIA.keys() == EXPERIMENTS.keys()


def test_only_the_backgrounds_share_random_numbers():
    shared = ("step", "flare", "wave")
    streams = [kind.stream for name, kind in EXPERIMENTS.items() if name not in shared]
    assert len(set(streams)) == len(streams)


def test_the_faint_sources_are_of_3_to_4_sigma(samples):
    sources = samples.sources[samples.sources["EXPERIMENT"] == "image"]
    sigmas = np.reshape(sources["TRUE_FLUX"] / sources["FORECAST_FLUX_ERR"], (-1, 5))
    # A source's own counts move its bound by under 1%.
    np.testing.assert_allclose(sigmas[:, :3], 3.5, atol=0.54)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_point_is_on_the_emission_when_the_scene_says_so(shape):
    seen, rng = set(), np.random.default_rng(0)
    while len(seen) < 2:
        scene = EXPERIMENTS[shape].scene(rng)
        extended, point = scene.actual.sky.sources
        directions, shares = extended.points(np.radians(0.05))
        near = directions @ point.direction > np.cos(np.radians(0.04))
        if scene.on_emission:
            assert near.any()
        else:
            assert shares[near].max(initial=0) < shares.max() / 10
        seen.add(scene.on_emission)


@pytest.mark.parametrize("seed", range(5))
def test_a_ridge_is_thin_and_long(seed):
    directions, shares = SHAPES["ridge"](np.random.default_rng(seed), CENTER, FLUX).points(np.inf)
    _, across, along = np.linalg.eigvalsh(np.cov(np.degrees(directions.T), aweights=shares))
    assert 0.2 * 0.5 <= np.sqrt(across) <= 0.6 * 0.5
    assert np.sqrt(12 * along) > 3  # An even line of length L has a variance of L^2 / 12.


def test_an_aperture_holds_its_share_of_a_gaussian():
    cloud = GaussianSource("cloud", CENTER, FLUX, sigma=0.5 * u.deg)
    fine = Grid.covering(CENTER, 2 * u.deg, 0.02 * u.deg)
    directions = np.array([cloud.direction, -cloud.direction])
    found = aperture_fluxes(Sky([cloud]).render(fine).value, fine, directions)
    np.testing.assert_allclose(found, [1 - np.exp(-0.5), 0], rtol=0.02)


def test_the_smoothed_shape_forgives_detail_below_the_beam_but_not_a_filled_hole():
    ring = Sky([RingSource("ring", CENTER, FLUX, radius=1.2 * u.deg, width=0.7 * u.deg)])
    chequered = 2 * ring.render(GRID).value * (np.indices(GRID.shape).sum(axis=0) % 2)
    fine = likeness(chequered, GRID, ring, BEAM)
    assert fine.correlation < 0.75 < 0.99 < fine.smoothed_correlation
    disk = Sky([DiskSource("disk", CENTER, 1.2 * FLUX, radius=1.55 * u.deg)])
    filled = likeness(disk.render(GRID).value, GRID, ring, BEAM)
    assert filled.flux_error == pytest.approx(0.2)
    assert filled.smoothed_correlation < 0.95


def test_all_backgrounds_have_the_same_sky(samples):
    fluxes = [
        samples.sources["TRUE_FLUX"][samples.sources["EXPERIMENT"] == kind]
        for kind in ("steady", "flare")
    ]
    np.testing.assert_array_equal(*fluxes)


def test_the_step_doubles_the_background_of_one_pointing():
    actual, steady, *_ = SceneTrials("step", 0, 0).scene
    extra = (actual.expected - steady.expected) / steady.draw(0).nominal_background
    np.testing.assert_allclose(np.sort(extra), [0] * (784 - 16) + [1] * 16, atol=1e-9)


@pytest.mark.parametrize(
    ("estimate", "verdict"),
    [
        ((0.02, 0.01, 0.03), "pass"),
        ((0.02, 0.01, 0.05), "unproven"),
        ((0.02, np.nan, np.nan), "unproven"),
        ((0.04, 0.02, 0.06), "unproven"),
        ((0.06, 0.04, 0.09), "fail"),
    ],
)
def test_verdicts(estimate, verdict):
    assert Criterion("", None, most=0.03).verdict(Estimate(*estimate, 100)) == verdict


def test_a_rare_fault_is_proven_rare_only_by_enough_samples():
    # With no fault in n samples, the exact 95% interval ends at 3.69 / n.
    rare = Criterion("", None, most=0.00013)
    assert rare.verdict(proportion(np.zeros(218))) == "unproven"
    assert rare.verdict(proportion(np.zeros(30_000))) == "pass"


def test_the_command_prints_and_writes_its_table(slatscope, tmp_path):
    finished = slatscope("validate", "--only", "pair", "--size", 0.01, "--workers", 1)
    assert (finished.status, "resolved" in finished.out) == (0, True)
    assert set(QTable.read(tmp_path / "results/validation/validation.ecsv")["SAMPLES"]) == {2}
    assert "did you mean 'pair'" in slatscope("validate", "--only", "pairs").err


def test_random_is_another_name_of_isolated(slatscope, tmp_path, samples):
    assert slatscope("validate", "--only", "isolated", "--size", 0.0025, "--workers", 1).status == 0
    sources = QTable.read(tmp_path / "results/validation/sampled_sources.ecsv")
    assert set(sources["EXPERIMENT"]) == {"isolated"}
    np.testing.assert_array_equal(sources["FLUX"], samples.sources["FLUX"][: len(sources)])
