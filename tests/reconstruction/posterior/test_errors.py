"""Errors that include confusion and other places, the flags, and the budget of a search."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import vstack

from reconstruction import Imager, reconstruct
from reconstruction.detection import search
from reconstruction.model.points import Points
from reconstruction.posterior import measurements
from telescope_sim import Instrument, PointSource, Schedule, Step, Wave
from telescope_sim.modulation.geometry import unit_vectors
from telescope_sim.values import PHOTON_FLUX


@pytest.mark.parametrize("flux", [0.003, 0.03, 3.0])
def test_a_lone_source_keeps_its_counting_errors_and_has_no_flag(field, flux):
    simulation = field.simulation((1.2, 0.7, flux))
    imager = Imager(simulation.draw(0), method="model", false_alarm=1e-4)
    rows = [imager.reconstruct(simulation.draw(seed)).sources[0] for seed in range(10)]
    for name in ("FLUX_ERR", "POS_ERR"):
        ratios = [(row[name] / row[f"{name}_STAT"]).value for row in rows]
        assert 1 <= min(ratios) <= np.median(ratios) < 1.1
    assert sum(row["FLAGS"] != "" for row in rows) <= 1


def test_a_source_in_a_crowd_has_wider_errors_and_flags(field):
    crowd = (0.6, 0.2, 0.02), (-0.5, 0.3, 0.01), (0.1, -0.6, 0.008), (0.1, 0.7, 0.004)
    simulation = field.simulation((0, 0, 0.012), *crowd)
    imager = Imager(simulation.draw(0), method="model")
    results = [imager.reconstruct(simulation.draw(seed)) for seed in range(6)]
    table = vstack([each.sources for each in results])
    wider = (table["FLUX_ERR"] / table["FLUX_ERR_STAT"]).value
    assert np.median(wider) > 1.3
    assert ["confused" in flags for flags in table["FLAGS"]] == list(wider > np.sqrt(2))
    assert any("blend" in flags for flags in table["FLAGS"])
    assert any("limited by confusion" in text for each in results for text in each.warnings)


@pytest.mark.parametrize(("size", "rolls", "detectors"), [(0, 24, 2), (6, 1, 1)])
def test_a_poor_schedule_gives_a_flag_and_not_a_wrong_place(field, size, rolls, detectors):
    steps = {"step": 1 * u.deg, "rolls": rolls, "duration": 6 * u.h}
    schedule = Schedule.raster(field.at(0, 0), size=size * u.deg, **steps)
    instrument = Instrument(field.instrument.detectors[:detectors])
    for seed, place in enumerate(np.random.default_rng(0).uniform(-1.5, 1.5, (8, 2))):
        simulation = field.simulation((*place, 0.03), instrument=instrument, schedule=schedule)
        result = reconstruct(simulation.draw(seed), method="model")
        row = result.sources[0]
        assert "ambiguous" in row["FLAGS"]
        assert SkyCoord(row["RA"], row["DEC"]).separation(field.at(*place)) < 3 * row["POS_ERR"]
        assert any("ambiguous" in warning for warning in result.warnings)


def test_variable_sources_and_those_at_the_edge_are_flagged(field):
    wave = Wave(period=15 * u.h, amplitude=0.4)
    variable = PointSource("variable", field.at(0.6, 0.4), 0.1 * PHOTON_FLUX, variability=wave)
    table = reconstruct(field.simulation(variable, (5.5, -1.0, 0.1)).draw(0)).sources
    assert ["variable" in flags for flags in table["FLAGS"]] == [True, False]
    assert ["edge" in flags for flags in table["FLAGS"]] == [False, True]


def test_a_search_past_its_budget_returns_its_best_and_says_so(field, monkeypatch):
    step = Step(start=12 * u.h, factor=1.05)
    observation = field.simulation((1.2, 0.7, 0.3), background=step).draw(0)
    assert reconstruct(observation).summary["fit"]["good"]
    monkeypatch.setattr(search, "BUDGET", 0)
    monkeypatch.setattr(search, "BUDGET_PER_ROW", 2)
    result = reconstruct(observation)
    assert result.sources["FLUX"].value.max() == pytest.approx(0.3, rel=0.02)
    assert not result.summary["fit"]["good"]
    assert any("budget" in warning for warning in result.warnings)


def test_the_flux_that_an_unlisted_peak_seems_to_have_does_not_matter(field, monkeypatch):
    observation = field.simulation((1.2, 0.7, 0.03)).draw(0)
    place, fluxes = unit_vectors(field.at(-1.5, -1)), []
    for seeming in (1e-3, 1e12):
        peaks = Points.at(place, np.array([seeming])), np.ones(1)
        monkeypatch.setattr(measurements, "independent_peaks", lambda *_, peaks=peaks: peaks)
        fluxes.append(reconstruct(observation, method="model").sources["FLUX"].value)
    assert fluxes[1] == pytest.approx(fluxes[0], rel=1e-9)


def test_a_hint_is_fitted_the_sooner_the_more_sources_the_field_has(field):
    def least_ratio(places):
        sources = [(lon, lat, 0.01) for lon, lat in places]
        outcome = reconstruct(field.simulation(*sources).draw(0), method="model")._outcome
        return outcome.number_counts.likely_ratio - outcome.state.prior.hint

    # Beside one source, noise should give a fitted hint in under a fifth of the fields.
    assert np.log(2) * np.exp(-least_ratio([(0, 0)]) / 2) < 0.2
    assert least_ratio(np.argwhere(np.ones((4, 4))) * 1.7 - 2.5) == 0
