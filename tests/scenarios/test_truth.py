"""What the simulation gets and the imaging does not: the truth, drifts, and single detectors."""

import pickle

import astropy.units as u
import numpy as np
import pytest
from scipy import stats

from reconstruction import reconstruct
from scenarios import Scenario, forecast
from telescope_sim import InputError

HERE = {"ra": 80, "dec": 20}
DETECTOR = {"area": "100 cm2", "fwhm": ["3 deg", "1 deg"], "background": "0.05 1/(cm2 s)"}
DRAWN_AREA = {"instrument.detector.*.area": {"kind": "normal", "rms": "5 %"}}
HALVED = {"kind": "step", "start": "200 s", "factor": 0.5}


@pytest.fixture(scope="module")
def stare():
    """Four exposures of 100 s. Each detector gets 500 counts of its own and 2,000 of a source."""
    return Scenario(
        {
            "instrument": {
                "detector_defaults": DETECTOR,
                "detector": [{"name": "A"}, {"name": "B"}],
            },
            "schedule": {"kind": "stare", "center": HERE, "duration": "400 s", "bin_time": "100 s"},
            "sky": {"source": [{"name": "s", "position": HERE, "flux": "0.2 1/(cm2 s)"}]},
        }
    )


def counts(scenario, changes):
    return scenario.with_settings(changes).simulation().expected.reshape(4, 2)


def test_the_counts_are_the_true_instruments_and_claim_the_assumed_one(stare):
    wrong = stare.with_settings({"truth": {"instrument.detector.B.area": "80 cm2"}})
    np.testing.assert_allclose(counts(wrong, {}), [[2500, 2000]] * 4)
    assert wrong.simulate().instrument.to_dict() == stare.instrument.to_dict()
    assert wrong.instrument.to_dict() == stare.instrument.to_dict()


def test_a_true_pointing_is_not_in_the_observation(stare):
    astray = stare.with_settings({"truth.schedule.center": {"ra": 80, "dec": 21.5}})
    np.testing.assert_allclose(counts(astray, {}), 1500, rtol=1e-3)
    np.testing.assert_array_equal(astray.simulate().schedule.axes, stare.simulate().schedule.axes)


def test_a_gain_acts_on_the_sky_and_a_background_factor_on_the_detectors_own_counts(stare):
    changes = {"gain": HALVED | {"detector": "A"}, "background": HALVED | {"detector": "B"}}
    np.testing.assert_allclose(counts(stare, changes), [[2500, 2500]] * 2 + [[1500, 2250]] * 2)
    both = {"gain": [HALVED, HALVED | {"detector": "B"}]}
    np.testing.assert_allclose(counts(stare, both)[-1], [1500, 1000])


def test_an_attitude_drifts_steadily_from_the_start(stare):
    found = counts(stare, {"attitude.drift": ["0 deg/s", "0.002 deg/s", "0 deg/s"]})
    np.testing.assert_allclose(found[:, 0], 500 + 2000 * (1 - np.array([0.1, 0.3, 0.5, 0.7])), 1e-3)


def test_a_drawn_truth_is_gaussian_independent_and_the_same_for_one_seed(stare):
    simulation = stare.with_settings({"truth": DRAWN_AREA}).simulation()
    np.testing.assert_allclose(simulation.expected, 2500)
    draws = np.array([simulation.realized(seed).expected[:2] for seed in range(150)])
    sigmas = (draws / 2500 - 1) / 0.05
    assert stats.kstest(sigmas.ravel(), "norm").pvalue > 1e-3
    assert abs(np.corrcoef(sigmas.T)[0, 1]) < 3.3 / np.sqrt(len(draws))
    again = pickle.loads(pickle.dumps(simulation))
    np.testing.assert_array_equal(again.draw(7).counts, simulation.draw(7).counts)


def test_an_rms_has_its_own_unit_and_a_missing_angle_is_drawn_about_zero(stare):
    truth = {
        "attitude.bias": {"kind": "normal", "rms": ["0 deg", "6 arcmin", "0 deg"]},
        "instrument.detector.A.area": {"kind": "normal", "rms": "0.001 m2"},
    }
    tilted, larger = stare.with_settings({"truth": truth}).simulation().one_sigma_off()
    assert u.allclose(tilted.bias, [0, 0.1, 0] * u.deg)
    assert u.isclose(larger.instrument.detectors[0].area, 110 * u.cm**2)


def test_a_part_of_the_truth_can_be_set_and_written(stare, tmp_path):
    drawn = stare.with_settings({"truth": DRAWN_AREA})
    wider = drawn.with_settings({"truth.instrument.detector.*.area.rms": "20 %"})
    wider.write(tmp_path / "s.toml")
    first = next(Scenario.load(tmp_path / "s.toml").simulation().one_sigma_off())
    np.testing.assert_allclose(sorted(first.expected[:2]), [2500, 3000])
    np.testing.assert_allclose(counts(wider, {"truth.instrument.detector.*.area": None}), 2500)


def test_a_background_model_has_its_error_and_misses_the_changes_in_time(stare):
    modelled = stare.with_settings({"background_model.error": 0.04, "background": HALVED})
    assert modelled.imaging["background_accuracy"] == 0.04
    models = np.array([modelled.simulate(seed).background.reshape(4, 2) for seed in range(400)])
    np.testing.assert_allclose(models[:, 0], models[:, -1])
    # Half of the variance is common, so the sum and the difference have 3 and 1 of it.
    first, second = (models[:, 0].T / 500 - 1) / 0.04
    for sigmas in ((first + second) / np.sqrt(3), first - second):
        assert stats.kstest(sigmas, "norm").pvalue > 1e-3


def test_a_forecast_is_not_told_the_true_error_of_a_background_model(stare):
    hidden = stare.with_settings({"truth.background_model.error": 0.001})
    listed = reconstruct(hidden.simulate(), **hidden.imaging).sources["FLUX_ERR"]
    assert u.allclose(forecast(hidden).sources["FLUX_ERR"], listed, rtol=0.05)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"truth.imaging.method": "model"}, "truth: imaging.method: the counts do not depend"),
        ({"truth.atitude.jitter": "1 deg"}, "did you mean 'attitude'"),
        ({"truth.attitude.jiter": "1 deg"}, "truth: .*did you mean 'jitter'"),
        ({"truth.schedule.duration": "1 h"}, "must start and end with the assumed"),
        ({"truth.instrument": "hxmt-he"}, "the detectors"),
        ({"truth.attitude.bias": {"kind": "normal"}}, "'rms' is missing"),
        ({"truth.attitude.bias": {"kind": "normal", "rms": "1 deg"}}, "bias must be a list of 3"),
        ({"truth.background_model.error": {"kind": "normal", "rms": 0.1}}, "give the 'mean'"),
        ({"truth.sky.flux_factor": {"kind": "normal", "rms": 0.1}}, "sky.population"),
        ({"truth.instrument.detector.A.area": {"kind": "normal", "rms": "1 deg"}}, "rms"),
        ({"truth.attitude.jitter": {"kind": "normal", "rms": "1 deg"}}, "jitter.* 3 rms below"),
        ({"truth.instrument.detector.A.area": {"kind": "normal", "rms": "50 %"}}, "smaller 'rms'"),
        ({"truth.attitude.jitter": {"kind": "uniform", "rms": "1 deg"}}, "normal., not 'uniform'"),
        ({"truth": 3}, "truth must be a table"),
        ({"gain": HALVED | {"detector": "C"}}, "gain: no detector is named 'C'"),
        ({"attitude.drift": ["1 deg"] * 3}, "drift"),
        ({"background_model.error": 2}, "error of the background model must be at most"),
    ],
)
def test_faults_are_named(stare, changes, message):
    with pytest.raises(InputError, match=message):
        stare.with_settings(changes)
