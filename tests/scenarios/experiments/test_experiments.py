import io
import json
import tomllib

import numpy as np
import pytest

from scenarios.experiments import EXPERIMENTS, run_experiment
from scenarios.experiments.tomography import Tomography
from scenarios.library import locate
from telescope_sim.errors import InputError


def medians(outcome):
    return {name: number["median"] for name, number in outcome.numbers.items()}


def titles(outcome):
    figure = outcome.figure()
    figure.savefig(io.BytesIO(), dpi=20)
    return sorted(filter(None, (axes.get_title("left")[1:2] for axes in figure.axes)))


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_built_in_scenario_spells_out_the_defaults(name):
    settings = tomllib.loads(locate(name).read_text(encoding="utf-8"))
    assert settings["experiment"] == name
    assert settings["parameters"] == EXPERIMENTS[name]().model_dump()


def test_line_spectrum_shows_what_the_constraint_does():
    outcome = run_experiment("line-spectrum", {"trials": 5})
    numbers = medians(outcome)
    assert titles(outcome) == list("abcdefghi")
    assert numbers["constrained_line_width"] < numbers["intrinsic_resolution"] / 2
    errors = [
        numbers[f"{name}_continuum_error"]
        for name in ("mathematical", "first_order", "second_order")
    ]
    assert errors == sorted(errors, reverse=True)
    assert max(numbers["noiseless_error"], numbers["noiseless_wide_error"]) < 1e-9
    assert json.loads(json.dumps(outcome.numbers, allow_nan=False)) == outcome.numbers


def test_direct_demodulation_keeps_the_slope_smoother_than_richardson_lucy():
    outcome = run_experiment("sloped-background", {"trials": 5})
    numbers = medians(outcome)
    assert titles(outcome) == list("abcd")
    assert numbers["direct_continuum_error"] < numbers["richardson_lucy_early_continuum_error"]


def test_direct_demodulation_beats_back_projection_on_few_angles():
    pytest.importorskip("skimage")
    outcome = run_experiment("tomography", {"trials": 1, "size": 20, "angles": 6})
    numbers = medians(outcome)
    assert titles(outcome) == list("abcde")
    assert numbers["direct_blurred_error"] < numbers["hann_blurred_error"]


def test_exact_projections_have_the_centroids_that_the_matrix_gives():
    experiment = Tomography()
    projected = (experiment.matrix @ experiment.truth.ravel()).reshape(experiment.expected.shape)
    exact, discrete = (
        each @ np.arange(64) / each.sum(axis=1) for each in (experiment.expected, projected)
    )
    assert np.ptp(exact) > 1
    np.testing.assert_allclose(discrete, exact, atol=0.05)


def test_seed_fixes_the_figure_whatever_the_number_of_trials():
    one, two, other = (
        run_experiment("sloped-background", {"trials": trials}, seed=seed).arrays["counts"]
        for trials, seed in ((1, 0), (2, 0), (1, 1))
    )
    assert np.array_equal(one, two)
    assert not np.array_equal(one, other)


@pytest.mark.parametrize(
    ("name", "parameters", "message"),
    [
        ("line-spectra", {}, "did you mean 'line-spectrum'"),
        ("line-spectrum", {"fwmh": 3}, "did you mean 'fwhm'"),
        ("line-spectrum", {"fwhm": 40}, "at most a quarter of bins"),
        ("line-spectrum", {"line": float("nan")}, "parameters.line should be a finite number"),
        ("tomography", {"size": 10**6}, "parameters.size should be less than or equal to 256"),
    ],
)
def test_mistakes_are_explained(name, parameters, message):
    with pytest.raises(InputError, match=message):
        run_experiment(name, parameters)
