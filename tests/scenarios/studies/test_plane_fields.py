"""The validation's realistic fields, and how their source lists are scored."""

from dataclasses import replace
from types import SimpleNamespace

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import QTable

from reconstruction.products.tables import position_columns
from scenarios import Scenario
from scenarios.compare import true_directions
from scenarios.studies.forecasting.fisher import Fisher
from scenarios.studies.validation.criteria import judge
from scenarios.studies.validation.entries import match_in_crowd
from scenarios.studies.validation.experiments import EXPERIMENTS, Samples
from scenarios.studies.validation.plane import plane_field
from telescope_sim import Instrument, PointSource, Schedule, Simulation, Sky, Step
from telescope_sim.modulation.geometry import to_angles, unit_vectors
from telescope_sim.simulation import mean_observation
from telescope_sim.values import PHOTON_FLUX


def at(lon):
    return SkyCoord(lon, np.zeros_like(lon), unit="deg")


def stare(*sources):
    """Return 100 s on longitude 0 and 100 s far from it. The beam is 0.5 deg."""
    schedule = Schedule([0, 100] * u.s, 100 * u.s, at([0, 40]))
    return Simulation(Instrument.load("li-wu"), schedule, Sky(sources))


def test_the_true_flux_is_that_while_the_source_was_seen():
    later = Step(start=100 * u.s, factor=5)
    simulation = stare(
        *(PointSource(f"{lon}", at(lon), PHOTON_FLUX * 1, variability=later) for lon in (0, 40))
    )
    np.testing.assert_allclose(simulation.true_fluxes.value, [1, 5])


@pytest.mark.parametrize(
    ("offset", "error", "matched"),
    [
        *[(0.12, 0.001, True), (0.13, 0.001, False)],  # a quarter of a beam
        *[(0.29, 0.1, True), (0.31, 0.1, False)],  # three errors
        *[(0.49, 1, True), (0.51, 1, False)],  # a beam
    ],
)
def test_an_entry_passes_over_a_faint_source_for_a_bright_one_in_reach(offset, error, matched):
    faint = PointSource("faint", at(offset), 0.1 * PHOTON_FLUX)
    simulation = stare(faint, PointSource("cause", at(0), 1 * PHOTON_FLUX))
    entry = {"FLUX": [1] * PHOTON_FLUX, "POS_ERR": [error] * u.deg}
    found = QTable(position_columns(unit_vectors(at([offset]))) | entry)
    result = SimpleNamespace(sources=found, observation=mean_observation(simulation))
    assert match_in_crowd(simulation, result).tolist() == ([-1, 0] if matched else [0, -1])


def test_the_scores_of_a_list_whose_faults_are_known():
    names = ("TRUE_FLUX", "FORECAST_FLUX_ERR", "FLUX", "FLUX_ERR", "OFFSET", "POS_ERR")
    rows = [
        (20, 1, 20.9, 1, 0.39, 0.1),  # right
        (20, 1, 16.1, 1, 0.1, 0.1),  # not covered
        (20, 1, 15.9, 1, 0.1, 0.1),  # overconfident in flux
        (14, 1, 14.0, 1, 0.41, 0.1),  # covered, but overconfident in place
        (16, 1, *[np.nan] * 4),  # missed
        (14, 1, *[np.nan] * 4),  # missed, but not clear
    ]
    sources = QTable(rows=rows, names=names)
    sources["EXPERIMENT"], sources["SCENE"] = "plane-steady", [0, 0, 0, 1, 1, 1]
    # The last field has no true source, so its entry is false.
    trials = QTable({"EXPERIMENT": ["plane-steady"] * 3, "SCENE": range(3), "ENTRIES": [3, 1, 1]})
    trials["FALSE_EVENTS"] = [0, 2, 0]
    values = judge(Samples(sources, trials, []))["VALUE"]
    np.testing.assert_allclose(values, [3 / 4, 1 / 5, 2 / 5, 2 / 5, 1 / 3])


def test_the_bound_at_known_places_is_that_of_linear_least_squares():
    simulation = Scenario.load("galactic-center").simulation()
    rows = mean_observation(simulation)
    levels = rows.detector_index[:, np.newaxis] == [0, 1]
    design = np.hstack([rows.response.columns(true_directions(simulation)).toarray(), levels])
    variance = np.linalg.inv(design.T @ (design / rows.counts[:, np.newaxis])).diagonal()
    np.testing.assert_allclose(Fisher.of(simulation).photometry_bounds() ** 2, variance[:8], 1e-3)


@pytest.mark.parametrize("trouble", ["wrong_response", "in_orbit"])
def test_a_trouble_changes_the_counts_and_imaging_is_not_told(trouble):
    actual, nominal, *_ = plane_field(np.random.default_rng(0), **{trouble: True})
    # Without the background, which would hide a change in the response.
    own = [each.expected - replace(each, sky=Sky()).expected for each in (actual, nominal)]
    of_sources = np.linalg.norm(own[0] - own[1]) / np.linalg.norm(own[1])
    of_background = np.std((actual.expected - own[0]) / (nominal.expected - own[1]))
    assert 0.01 < {"wrong_response": of_sources, "in_orbit": of_background}[trouble] < 0.2


def test_every_source_flickers_in_its_own_way():
    sources = plane_field(np.random.default_rng(0), flicker=True).actual.sky.sources
    curves = np.array([source.variability(np.arange(0, 2e6, 100)) for source in sources])
    np.testing.assert_allclose(curves.std(axis=1), 0.25, atol=0.18)
    assert np.abs(np.corrcoef(curves) - np.eye(len(curves))).max() < 0.2


@pytest.mark.parametrize("experiment", ["plane-ridge", "plane-all"])
def test_the_ridge_lies_along_the_plane_and_outruns_the_scan(experiment):
    actual = EXPERIMENTS[experiment].scene(np.random.default_rng(0)).actual
    directions, shares = actual.sky.sources[-1].points(np.inf)
    latitude = np.degrees(to_angles(directions, "galactic")[1])
    assert 0.19 < np.sqrt(shares @ latitude**2) < 0.5
    ends = directions[[0, -1]] @ actual.schedule.axes[:, 2].T
    assert np.degrees(np.arccos(ends)).min() > 2.5
