"""The optimiser must gain what it says, and keep to its limits."""

import itertools

import astropy.units as u
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from reconstruction.repointing import MovableExposures
from scenarios import Scenario, forecast, optimize, study
from scenarios.compare import true_directions
from scenarios.studies.forecasting.fisher import Fisher, band_fluxes
from scenarios.studies.forecasting.region import Region
from scenarios.studies.optimizer.goals import Sensitivity, SourceErrors, background_in
from scenarios.studies.optimizer.slews import short_route
from telescope_sim import InputError
from telescope_sim.modulation.geometry import attitude_axes, sky_coordinates


@pytest.mark.parametrize("instrument", [None, "hxmt-me"])
@pytest.mark.usefixtures("without_kinks")
def test_goals_are_what_the_forecast_gives(small, instrument):
    scenario = small.with_settings({"sky.source.unseen": None})
    scenario = scenario.with_settings({"instrument": instrument}) if instrument else scenario
    simulation, axes, expected = scenario.simulation(), scenario.schedule.axes, forecast(scenario)
    seconds, channels = scenario.schedule.exposure.value[0], len(scenario.instrument.channels)
    background = background_in(scenario.instrument, scenario.sky, len(axes), seconds)
    exposures = MovableExposures.of(
        background, true_directions(simulation), band_fluxes(simulation)
    )
    region, bounds = Region.of(Fisher.of(simulation).observation, None), expected.sources[:2]
    goals = {
        Sensitivity(exposures, region, np.ones(channels)): expected.sensitivity.ravel() / 5,
        SourceErrors(exposures, np.arange(2), False): bounds["FLUX_ERR"] / bounds["TRUE_FLUX"],
        SourceErrors(exposures, np.arange(2), True): bounds["POS_RMS"].to(u.rad),
    }
    for goal, errors in goals.items():
        variances = goal.variances(goal.shares(axes).sum(axis=0, dtype=float))
        np.testing.assert_allclose(np.sqrt(variances), errors.value, rtol=2e-3)


@pytest.mark.long
def test_the_papers_raster_is_bettered_by_18_per_cent_in_simulation(tmp_path):
    raster = Scenario.load("galactic-center").with_settings({"sky": None, "optimize.rounds": 20})
    optimum = optimize(raster)
    assert optimum.gain > 0.18
    assert len(optimum.schedule) == 392
    assert u.isclose(optimum.schedule.exposure.sum(), 24 * u.h)
    optimum.write(tmp_path)
    optimized = Scenario.load(tmp_path / "scenario.toml")
    assert u.isclose(forecast(optimized).worst_sensitivity, optimum.after.worst_sensitivity, 1e-6)

    # At its schedule's worst place, a source of 0.005 has 25 / (sensitivity in 0.001) sigma, give
    # or take 1. The photons of the source itself lower that by 1%.
    trials = 8
    for scenario, expected in ((raster, optimum.before), (optimized, optimum.after)):
        worst = expected.grid.directions.reshape(-1, 3)[expected.sensitivity.argmax()]
        source = {"name": "x", "position": sky_coordinates(worst), "flux": "0.005 1/(cm2 s)"}
        campaign = study(scenario.with_settings({"sky.source": [source]}), trials=trials, workers=1)
        sigma = 0.99 * 0.025 / expected.worst_sensitivity.value
        assert campaign.trials["SIGNIFICANCE"].mean() == pytest.approx(sigma, abs=4 / trials**0.5)


def test_limits_on_pointings_and_slews_are_kept(small):
    limits = {"pointings": 10, "rolls": 3, "slew_speed": "0.2 deg/s", "settle_time": "20 s"}
    schedule = optimize(
        small.with_settings({"optimize": limits | {"overhead": 0.15, "rounds": 30}})
    ).schedule
    assert len(np.unique(schedule.axes[:, 2].round(9), axis=0)) == 10
    turns = Rotation.from_matrix(schedule.axes[1:] @ schedule.axes[:-1].mT).magnitude()
    gaps = np.diff(schedule.time.value) - schedule.exposure.value[:-1]
    np.testing.assert_allclose(gaps, 20 + np.degrees(turns) / 0.2, atol=1e-3)
    assert gaps.sum() <= 0.15 * 6 * 3600
    assert u.isclose(schedule.time[-1] + schedule.exposure[-1], 6 * u.h)


def test_positions_call_for_narrower_slats(slatscope, small, tmp_path):
    goal = {"goal": "position", "sources": "$faint_", "pointings": 20, "rounds": 40}
    small.with_settings({"optimize": goal | {"widths": ["0.5 deg", "2 deg"]}}).write(
        tmp_path / "s.toml"
    )
    assert "FWHM of A" in slatscope("optimize", "s.toml", "--out", "best").out
    best = Scenario.load(tmp_path / "best/scenario.toml")
    a, b = (detector.fwhm for detector in best.instrument.detectors)
    assert 0.5 * u.deg <= a.min() < 1 * u.deg
    assert list(a) == list(b[::-1])
    assert forecast(best).sources["POS_RMS"][1] < forecast(small).sources["POS_RMS"][1] / 2
    assert best.run().comparison["DETECTED"][1]
    assert "--overwrite" in slatscope("optimize", "s.toml", "--out", "best").err


def test_an_instrument_file_in_the_way_is_refused_before_the_search(
    slatscope, small_file, tmp_path, monkeypatch
):
    monkeypatch.setattr(
        "scenarios.studies.optimizer.exchange.Exchange.run", lambda *_: pytest.fail("it searched")
    )
    (tmp_path / "instrument.toml").touch()
    widths = 'optimize.widths=["0.5 deg", "2 deg"]'
    error = slatscope("optimize", small_file, "--set", widths, "--out", tmp_path).err
    assert "instrument.toml" in error
    assert "--overwrite" in error


def test_the_seed_decides_the_result(small):
    scenario = small.with_settings({"optimize": {"pointings": 8, "rounds": 2}})
    first, again, other = (optimize(scenario, seed=seed).schedule.axes for seed in (0, 0, 1))
    assert np.array_equal(first, again)
    assert not np.allclose(first, other)


def test_a_route_along_a_line_goes_from_end_to_end():
    longitudes = np.random.default_rng(0).permutation(12) / 100
    steps = np.diff(longitudes[short_route(attitude_axes(longitudes, 0, 0), 1)])
    assert np.abs(steps).sum() == pytest.approx(0.11)
    route = short_route(attitude_axes(np.repeat(longitudes[:4], 3), 0, longitudes), 3)
    assert len(list(itertools.groupby(route // 3))) == 4


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"goal": "positions"}, "did you mean 'position'"),
        ({"goal": "flux", "sources": ["brigt"]}, "did you mean 'bright'"),
        ({"sources": ["bright"]}, "need the goal"),
        ({"pointings": 1000, "rolls": 8}, "from 2 to 2,000"),
        ({"settle_time": "1 h"}, "settling alone"),
        ({"widths": "1 deg"}, "widths must be a list of 2"),
    ],
)
def test_faults_are_named(small, table, message):
    with pytest.raises(InputError, match=message):
        optimize(small.with_settings({"optimize": table}))
