"""A forecast honours all that the scenario says, and a study tests it all."""

from dataclasses import replace
from itertools import pairwise

import astropy.units as u
import numpy as np
import pytest
from astropy.table import QTable

from reconstruction import reconstruct
from scenarios import Campaign, Scenario, Sweep, forecast, optimize, study, sweep
from telescope_sim import InputError, Orbit
from telescope_sim.simulation import mean_observation

HERE = {"ra": 80, "dec": 20}
AREA, RATE, SECONDS = 500, 0.02, 4000
ROUND = {
    "area": f"{AREA} cm2",
    "fwhm": "1 deg",
    "shape": "round",
    "background": f"{RATE} 1/(cm2 s)",
}
ROCKING = {"kind": "rocking", "center": HERE, "offset": "2 deg", "dwell": "100 s"}


@pytest.fixture(scope="module")
def stare():
    return Scenario(
        {
            "instrument": {"detector": [{"name": "A", **ROUND}]},
            "schedule": {"kind": "stare", "center": HERE, "duration": f"{SECONDS} s"},
            "sky": {"source": [{"name": "s", "position": HERE, "flux": f"{RATE} 1/(cm2 s)"}]},
            "background_model": {"error": 0.01},
        }
    )


@pytest.fixture(scope="module")
def lone(small):
    """One source of about 100 sigma."""
    others = dict.fromkeys(["sky.source.unseen", "sky.source.$faint_"])
    return small.with_settings(others | {"imaging.method": "model"})


def bands(*edges):
    return [{"name": f"from {a}", "energy": [f"{a} keV", f"{b} keV"]} for a, b in pairwise(edges)]


def test_more_bands_never_make_the_sensitivity_worse(small):
    edges, dark = np.geomspace(20, 320, 9).round().tolist(), {"cosmic_background": False}
    limits = [
        forecast(small.with_settings({"instrument.band": bands(*edges[::step]), "sky": dark}))
        for step in (8, 4, 2, 1)
    ]
    for coarse, fine in pairwise(limits):
        assert (fine.sensitivity <= coarse.sensitivity).all()
    # With a flat background, the information goes as the sum of photons squared over the width.
    photons = -np.diff(np.power(edges, -1.1))
    gain = np.sqrt(np.sum(photons**2 / np.diff(edges)) * np.ptp(edges)) / photons.sum()
    ratio = limits[0].median_sensitivity / limits[-1].median_sensitivity
    assert ratio.value == pytest.approx(gain, rel=0.02)


@pytest.mark.parametrize(
    "changes",
    [
        {"instrument.band": bands(20, 30, 50, 90, 200), "sky.flux_factor": 0.1},
        {"orbit": {}, "schedule.duration": "12 h"},
        {"background": {"kind": "wave", "period": "50 min", "amplitude": 0.2}},
        {"imaging.catalog": [{"name": "bright", "position": {"ra": 359.37, "dec": 10.46}}]},
        {"imaging.systematic": 0.03},
    ],
    ids=["bands", "orbit", "background", "catalog", "systematic"],
)
def test_the_forecast_is_what_the_blind_search_lists_from_the_mean_counts(lone, changes):
    scenario = lone.with_settings(changes)
    (want,) = forecast(scenario).sources
    result = reconstruct(mean_observation(scenario.simulation()), **scenario.imaging)
    (found,) = result.sources
    # The list averages its slopes over the errors, and noise adds to its significance.
    assert u.isclose(found["FLUX_ERR_STAT"], want["FLUX_ERR"], rtol=0.03)
    assert u.isclose(found["POS_ERR_STAT"], want["POS_ERR"], rtol=0.05)
    assert found["SIGNIFICANCE"] == pytest.approx(want["SIGNIFICANCE"], rel=0.02)
    assert (want["POS_RMS"] == 0) == ("imaging.catalog" in changes)


def test_a_bias_of_the_attitude_moves_the_source_by_as_much(lone):
    unrolled = lone.with_settings({"schedule.rolls": 1})
    biased = unrolled.with_settings({"attitude.bias": ["3 arcmin", "4 arcmin", "0 deg"]})
    right, wrong = (forecast(each).sources["POS_RMS"][0] for each in (unrolled, biased))
    assert u.isclose(wrong, np.hypot(right, 5 * u.arcmin), rtol=0.01)


def test_a_known_position_is_given_up_if_the_attitude_is_far_off(lone):
    known = lone.with_settings({"schedule.rolls": 1, "imaging.catalog": lone.sky})
    near, far = (
        forecast(known.with_settings({"attitude.bias": [bias, "0 deg", "0 deg"]})).sources[0]
        for bias in ("0.2 arcmin", "10 arcmin")
    )
    assert near["POS_RMS"] == 0
    assert u.isclose(far["POS_RMS"], 10 * u.arcmin, rtol=0.02)


@pytest.mark.parametrize(
    "truth",
    [
        {"attitude.jitter": "1.5 arcmin"},
        {"attitude.bias": {"kind": "normal", "rms": ["1 arcmin"] * 3}},
        {"gain": {"kind": "red-noise", "rms": 0.02, "timescale": "2 h"}},
    ],
    ids=["jitter", "drawn", "gain"],
)
@pytest.mark.long
def test_random_faults_scatter_the_trials_as_forecast(lone, truth):
    trials = 150
    scenario = lone.with_settings({"truth": truth, "imaging.systematic": 0})
    (row,) = study(scenario, trials=trials, workers=1).statistics
    # Four standard errors of an rms, beside the 9% to which a wandering gain is forecast.
    doubt = 4 * np.hypot((2 * trials) ** -0.5, 0.09 * ("gain" in truth))
    assert u.isclose(row["FLUX_SCATTER"], row["FORECAST_FLUX_ERR"], rtol=doubt)
    assert u.isclose(row["POS_RMS"], row["FORECAST_POS_RMS"], rtol=doubt)


def test_a_stare_levels_off_at_the_error_of_its_background_model(stare):
    expected = forecast(stare.with_settings({"sky": None}))
    floor, depth = 5 * 0.01 * RATE, expected.depth
    counting = 5 * np.sqrt(RATE / (AREA * depth["EXPOSURE"].value))
    assert expected.systematic_floor.value == pytest.approx(floor, rel=1e-3)
    # The shortest exposure is held to 25 photons.
    np.testing.assert_allclose(depth["FLUX"].value[1:], np.hypot(counting, floor)[1:], rtol=1e-3)
    assert u.isclose(depth["FLUX"][len(depth) // 2], expected.median_sensitivity, rtol=1e-3)
    assert not expected.warnings


def test_a_long_stare_sees_a_continuum_that_is_five_errors_of_the_background_model(stare):
    long = {"schedule.duration": "1e8 s", "schedule.bin_time": "1e7 s"}
    banded = {"instrument.band": bands(20, 50, 120), "sky": {"cosmic_background": False}}
    curve = forecast(stare.with_settings(long | banded)).continuum
    # The background is flat, and a window's weights follow the Crab's spectrum.
    low, high, energy = (curve[name].value for name in ("E_MIN", "E_MAX", "ENERGY"))
    typical = (low**-3.2 - high**-3.2) / 3.2 / ((low**-1.1 - high**-1.1) / 1.1)
    floor = 5 * 0.01 * RATE / 100 * energy**-2.1 / typical
    np.testing.assert_allclose(curve["PHOTON_FLUX"].value, floor, rtol=0.02)


def test_a_background_model_that_is_worse_than_stated_widens_the_forecast(stare):
    (row,) = forecast(stare.with_settings({"truth.background_model.error": 0.05})).sources
    variance = 2 * RATE / (AREA * SECONDS) + (0.05 * RATE) ** 2
    assert row["FLUX_ERR"].value == pytest.approx(variance**0.5, rel=0.01)


def test_a_stare_loses_counts_to_its_jitter(stare):
    slats = {"instrument.detector.A.shape": None, "instrument.detector.A.fwhm": ["1 deg"] * 2}
    shaken = stare.with_settings(slats | {"attitude.jitter": "0.05 deg", "sky.flux_factor": 100})
    (row,) = forecast(shaken).sources
    # Each of the two triangles loses the mean of the tilt's size.
    lost = 1 - (1 - 0.05 * np.sqrt(2 / np.pi)) ** 2
    assert (row["FLUX_ERR"] / row["TRUE_FLUX"]).value == pytest.approx(lost, rel=0.1)


def test_an_unmeasured_stare_measures_nothing_and_says_why(stare):
    expected = forecast(stare.with_settings({"background_model": None}))
    assert np.isinf([expected.flux_50.value, expected.sources["FLUX_ERR"][0].value]).all()
    assert "[background_model]" in expected.warnings[0]
    (panel,) = expected.figure().axes
    assert "[background_model]" in panel.texts[0].get_text()


def test_rocking_is_judged_at_its_target_and_has_no_floor(stare):
    schedule = ROCKING | {"duration": f"{SECONDS} s"}
    blank = stare.with_settings({"schedule": schedule, "sky": None})
    expected, error = forecast(blank), np.sqrt(2 * RATE / (AREA * SECONDS / 2))
    assert expected.worst_sensitivity.value == pytest.approx(5 * error, rel=1e-3)
    threshold = blank.run().summary["fit"]["known_threshold_sigma"]
    assert expected.flux_50.value == pytest.approx(threshold * error, rel=0.02)
    assert expected.systematic_floor == 0


@pytest.mark.long
def test_hexte_has_its_published_sensitivity_and_count_rate():
    scenario = Scenario.load("hexte-rocking")
    curve = forecast(scenario).continuum
    at_100 = np.interp(100, curve["ENERGY"].value, curve["PHOTON_FLUX"].value)
    # The team gives one digit, for 3 sigma.
    assert 0.5e-6 < 3 / 5 * at_100 < 1.5e-6
    crab = scenario.with_settings({"sky.source.1.flux": "1 Crab", "sky.source.1.spectrum": None})
    on, off = crab.simulation().expected.reshape(-1, 8)[:2].sum(axis=1) / 64
    assert (on - off) / 2 == pytest.approx(360, rel=0.1)


def test_the_optimiser_stays_in_the_orbit_and_the_time(small, tmp_path):
    limits = {"rounds": 5, "slew_speed": "2 deg/s", "settle_time": "10 s"}
    scenario = small.with_settings({"orbit": {}, "optimize": limits, "sky": None})
    optimum = optimize(scenario)
    schedule, lost = optimum.schedule, 1 - scenario.schedule.exposure.sum() / (6 * u.h)
    assert lost > 0.3
    assert (schedule.time + schedule.exposure).max() <= 6 * u.h * (1 + 1e-9)
    assert schedule.exposure.sum() < scenario.schedule.exposure.sum()
    # The scenario's 75 exposures pay for turns of 60 or 120 deg, and for settling.
    slews = 74 * 10 + (50 * 60 + 24 * 120) / 2
    own = scenario.schedule.exposure.sum() * (1 - slews / (6 * 3600))
    assert u.isclose(optimum.before.total_exposure, own, rtol=0.03)
    optimum.write(tmp_path)
    written = Scenario.load(tmp_path / "scenario.toml")
    assert "orbit" in written.settings
    assert u.isclose(forecast(written).worst_sensitivity, optimum.after.worst_sensitivity, 1e-4)


def test_the_optimiser_keeps_to_the_orbit_of_a_schedule_that_was_flown(small, tmp_path):
    planned = small.with_settings({"orbit": {}, "optimize.rounds": 5, "sky": None})
    flown = planned.schedule
    scenario = planned.with_settings({"orbit": None, "schedule": flown})
    optimum = optimize(scenario)
    new = optimum.schedule
    row = np.searchsorted(flown.time, new.time + new.exposure / 2) - 1
    np.testing.assert_allclose(np.bincount(row, new.exposure.value), flown.exposure.value)
    assert (new.time + new.exposure <= (flown.time + flown.exposure)[row] + 1e-6 * u.s).all()
    np.testing.assert_array_equal(new.background_factor, flown.background_factor[row])
    path = replace(new, craft_position=None).with_surroundings(Orbit())
    assert u.allclose(new.craft_position, path.craft_position, atol=1 * u.km)
    assert u.isclose(optimum.before.worst_sensitivity, forecast(planned).worst_sensitivity)
    # The same search in the orbit itself differs only in where the exposures are cut.
    assert optimum.gain == pytest.approx(optimize(planned).gain, abs=0.02)
    optimum.write(tmp_path)
    written = forecast(Scenario.load(tmp_path / "scenario.toml"))
    assert u.isclose(written.worst_sensitivity, optimum.after.worst_sensitivity, 1e-4)
    with pytest.raises(InputError, match="leave out duration"):
        optimize(scenario.with_settings({"optimize.duration": "1 d"}))


@pytest.mark.parametrize("speed", [0.4, 0.2])
def test_the_own_schedule_pays_for_all_its_slews_within_the_time(small, speed):
    limits = {"rounds": 1, "slew_speed": f"{speed} deg/s", "overhead": 0.2}
    optimum = optimize(small.with_settings({"optimize": limits, "sky": None}))
    # Its 75 exposures of 288 s are parted by turns of 60, 60 and 120 deg.
    slews = np.resize([60, 60, 120], 74) / speed
    finished = np.cumsum(np.append(0, slews) + 288) <= 21600
    seconds = 21600 - slews.sum() if slews.sum() < 21600 else 288 * finished.sum()
    assert optimum.before.total_exposure.value == pytest.approx(seconds, rel=0.01)
    assert any("that it finishes" in each for each in optimum.warnings) == (speed == 0.2)


def test_both_sides_of_the_comparison_have_the_stated_duration(small):
    scenario = small.with_settings({"optimize": {"rounds": 2, "duration": "24 h"}, "sky": None})
    before = optimize(scenario).before
    assert u.isclose(2 * before.worst_sensitivity, forecast(scenario).worst_sensitivity, 1e-6)


def test_a_campaign_tests_light_curves_and_upper_limits(stare, tmp_path):
    trials, step = 30, {"kind": "step", "start": f"{SECONDS / 2} s", "factor": 2}
    dark = {"name": "dark", "position": {"ra": 80, "dec": 22}}
    scenario = stare.with_settings(
        {
            "schedule": ROCKING | {"duration": f"{SECONDS} s"},
            "sky.source.s.variability": step,
            "imaging": {"method": "model", "interval": f"{SECONDS / 4} s"},
            "imaging.catalog": [{"name": "s", "position": HERE}, dark],
        }
    )
    campaign = study(scenario, trials=trials, workers=1, directory=tmp_path)
    first = campaign.photometry[campaign.photometry["TRIAL"] == 0]
    assert list(first["NAME"]) == ["s"] * 4 + ["dark"] * 4
    np.testing.assert_allclose(first["TRUE_FLUX"].value / RATE, [1, 1, 2, 2, 0, 0, 0, 0])
    for row in campaign.photometry_statistics:
        own = campaign.photometry[campaign.photometry["NAME"] == row["NAME"]]
        assert row["POINTS"] == 4 * trials
        assert abs(row["FLUX_BIAS"]) < 4 * own["FLUX_ERR"].mean() / np.sqrt(trials)
        assert row["PULL_RMS"] == pytest.approx(1, abs=4 / np.sqrt(2 * trials))
        assert row["FLUX_COVERAGE"] == np.mean(
            abs(own["FLUX"] - own["TRUE_FLUX"]) <= own["FLUX_ERR"]
        )
        assert row["LIMIT_COVERAGE"] == np.mean(own["UPPER_LIMIT"] >= own["TRUE_FLUX"])
    assert u.allclose(Campaign.read(tmp_path).photometry["FLUX"], campaign.photometry["FLUX"])


def test_a_light_curve_of_a_new_source_has_its_true_name(lone, serial):
    campaign = study(lone.with_settings({"imaging.interval": "3 h"}), trials=2, workers=1)
    assert list(campaign.photometry["NAME"]) == ["bright"] * 4
    assert serial.photometry is None


def test_a_sweep_of_the_catalogue_keeps_the_photometry_of_those_that_have_one(stare, tmp_path):
    known = [{"name": "s", "position": HERE}]
    sweep(stare, {"imaging.catalog": [None, known]}, trials=2, workers=1, directory=tmp_path)
    without, within = Sweep.read(tmp_path).campaigns
    assert without.photometry is None
    assert list(within.photometry["NAME"]) == ["s", "s"]


def test_an_error_budget_has_the_cost_of_each_tolerance(slatscope, lone, tmp_path):
    truth = {
        "attitude.bias": ["3 arcmin", "0 deg", "0 deg"],
        "instrument.detector.*.efficiency": 0.9,
    }
    changes = {"truth": truth, "sweep": {"truth": "each"}, "schedule.rolls": 1}
    lone.with_settings(changes).write(tmp_path / "s.toml")
    command = "study", "s.toml", "--trials", 6, "--workers", 1, "--out", "b"
    assert "FLUX_COST" in slatscope(*command).out
    budget = QTable.read(tmp_path / "b/budget.ecsv")
    assert list(budget["tolerance"]) == ["counts", *truth, "all"]
    counts, bias, efficiency, both = budget
    for prefix, errors in (("FORECAST_", 0.3), ("", 4 / np.sqrt(6))):
        position, flux = prefix + "POS_COST", prefix + "FLUX_COST"
        for row in (bias, both):
            assert abs(row[position] - 3 * u.arcmin) < errors * counts["FORECAST_POS_COST"]
        for row in (efficiency, both):
            assert abs(row[flux] - 0.1) < errors * counts["FORECAST_FLUX_COST"]
    assert bias["FORECAST_FLUX_COST"] < 0.3 * counts["FORECAST_FLUX_COST"]
    np.testing.assert_allclose(Sweep.read(tmp_path / "b").budget["FLUX_COST"], budget["FLUX_COST"])
    with pytest.raises(InputError, match=r"needs the tolerances in a table \[truth\]"):
        sweep(lone, {"truth": "each"})


def test_the_curves_of_a_sweep_name_the_instrument_and_each_exposure(small, tmp_path):
    named = {"instrument.band": bands(20, 200), "instrument.name": "mine", "sky": None}
    designs = sweep(small.with_settings(named), {"schedule.duration": ["1 h", "4 h"]})
    designs.write(tmp_path)
    assert (tmp_path / "curves.png").exists()
    ax = Sweep.read(tmp_path).plot_sensitivity(unit="erg")
    short, long = (line.get_ydata() for line in ax.lines)
    np.testing.assert_allclose(short, designs.forecasts[0].continuum["ENERGY_FLUX"].value)
    np.testing.assert_allclose(short, 2 * long, rtol=1e-3)
    assert "mine" in ax.get_title()
    assert [each.get_text() for each in ax.get_legend().texts] == ["1 h, 3.6 ks", "4 h, 14.4 ks"]
    with pytest.raises(InputError, match="needs energies"):
        sweep(small, {"schedule.rolls": [2, 3]}).plot_sensitivity()
