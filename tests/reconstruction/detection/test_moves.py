"""What the moves propose, in scenes whose right reading is known."""

from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from scipy import special

from reconstruction import constants, reconstruct
from reconstruction.detection import search
from reconstruction.detection.moves.background import smooth_background
from reconstruction.detection.moves.diffuse import _as_patch
from reconstruction.detection.ridges import ridge_through
from reconstruction.detection.scanner import Scanner
from reconstruction.detection.state import Proposal, State
from reconstruction.detection.vicinity import Vicinity
from reconstruction.model.background import Segments, steady_model
from reconstruction.model.curves import Series
from reconstruction.model.data import Data
from reconstruction.model.diffuse import Diffuse, Gaussians
from reconstruction.model.fit import Fit, refine
from reconstruction.model.layout import Layout
from reconstruction.model.points import Points
from reconstruction.model.segments import Division
from scenarios.studies.validation.experiments import SceneTrials
from telescope_sim import Band, Instrument, Schedule
from telescope_sim.modulation.geometry import separation, to_vectors

THRESHOLD = 22.0


def band(length):
    """Return 0.001 photons/cm2/s to a degree of the plane, with an rms width of half a beam."""
    along, across = np.arange(-length / 2, length / 2, 0.2), np.arange(-7, 8) / 10
    shares = special.softmax(-0.5 * (across / 0.25) ** 2)
    return [(lon, *each) for lon in along for each in zip(across, 2e-4 * shares, strict=True)]


@pytest.mark.parametrize(
    ("sky", "is_ridge"),
    [
        (band(16), True),
        (band(4), False),
        ([(lon, 0.0, 3e-3) for lon in np.arange(-2, 2.1, 0.8)], False),
    ],
    ids=["light that goes on", "light that ends", "real points"],
)
def test_a_short_line_of_points_is_a_ridge_only_if_its_light_goes_on(field, sky, is_ridge):
    simulation = field.simulation(*sky)
    observation = simulation.draw(0).with_counts(simulation.expected)
    data = Data.of(observation, Layout.of(observation))
    places = to_vectors(np.radians(np.arange(-2, 2.1, 0.8)), np.zeros(6), "galactic")
    fit = refine(data, steady_model(data).with_points(Points.at(places, np.zeros(1), held=True)))
    ridge = ridge_through(fit, np.arange(6), THRESHOLD)
    assert (ridge is not None) == is_ridge
    if is_ridge:
        assert ridge.lumps.tolist() == list(range(6))
        # Its places are half a beam apart.
        per_degree = np.median(ridge.points.total_flux) / np.degrees(data.beam / 2)
        assert per_degree == pytest.approx(1e-3, rel=0.05)


def test_a_faint_source_far_from_a_bright_one_does_not_wait_for_it(field):
    schedule = Schedule.join([field.raster(), field.raster(field.at(40, 0))])
    result = reconstruct(field.simulation((0, 0, 0.03), (40, 0, 0.006), schedule=schedule).draw(0))
    assert result.trace["POINTS"][0] == 2


def test_a_faint_source_between_two_bright_ones_is_not_read_as_two_splits():
    # Here the two splits together fit the counts as well as the faint source does.
    sources = SceneTrials("isolated", scene=163, seed=23).reconstruct(draw=0).sources
    bright = sources[sources["FLUX"] > 0.004 / (u.cm**2 * u.s)]
    assert len(bright) == 5
    assert (bright["FLUX_ERR_STAT"] < 0.1 * bright["FLUX"]).all()


def test_a_bright_thin_ridge_takes_all_its_lumps():
    # An even line cannot replace them one by one. One true source lies on this ridge.
    result = SceneTrials("plane-ridge", scene=20, seed=24).reconstruct(draw=0)
    assert len(result.extended) == 1
    assert np.count_nonzero(np.abs(result.sources["GLAT"]) < 0.3 * u.deg) <= 1


def test_a_burst_that_first_leaves_a_channel_no_background_is_listed():
    result = SceneTrials("burst", scene=102, seed=25).reconstruct(draw=0)
    assert (len(result.transients), len(result.sources)) == (1, 5)


def test_segments_that_follow_a_wave_give_way_to_a_drift_and_its_one_step(field):
    simulation = field.simulation()
    time = (simulation.draw(0).time / (24 * u.h)).to_value(u.one)
    factor = 1 + 0.1 * np.sin(40 * time) * np.cos(9 * time) + 0.1 * (time > 0.6)
    counts = np.random.default_rng(0).poisson(simulation.expected * factor)
    observation = simulation.draw(0).with_counts(counts)
    data = Data.of(observation, Layout.of(observation))
    state = State(refine(data, steady_model(data)), Scanner(data.layout.response, 0.01, 1e9))
    fit, rows = state.fit, np.arange(len(data))
    series = Series.of(data, rows, fit.weights, fit.steady_level, fit.residuals).centered()
    segments = Segments.of(data, Division.of(series, 0), None, fit.steady_level)
    state = replace(state, fit=refine(data, fit.model.with_parts(segments)))
    (proposal,) = smooth_background(state)
    assert [each.count for each in proposal.model.parts_of(Segments)] == [2]
    assert state.score(refine(data, proposal.model)) < state.score(state.fit)


def test_a_change_that_fails_in_a_wide_survey_is_judged_among_its_neighbours(field, monkeypatch):
    monkeypatch.setattr(constants, "LARGE_FIT", 0)
    centers = (0, 30, 60, 90)
    schedule = Schedule.join([field.raster(field.at(lon, 0)) for lon in centers])
    sky = [(lon + offset, offset, 0.01) for lon in centers for offset in (0.0, 0.7)]
    state = reconstruct(field.simulation(*sky, schedule=schedule).draw(0))._outcome.state
    fit, lost = state.fit, state.fit.points[[0]]
    dropping = Proposal(fit.model.without_points(0), "drop {}", places=lost.directions)
    near = Vicinity.of(state, dropping)
    assert (len(near.state.fit.points), len(near.far.points)) == (2, 6)
    local, whole = search._fitted(near.state, near.proposal), search._fitted(state, dropping)
    gain = near.state.score(near.state.fit) - near.state.score(local)
    assert gain == pytest.approx(state.score(fit) - state.score(whole), 0.05)
    joined = refine(fit.data, near.joined(local.model))
    assert joined.cost == pytest.approx(whole.cost, rel=constants.ROUGH_SHARE)

    lacking = replace(state, fit=whole)
    restoring = Proposal(whole.model.with_points(lost), "add {}", places=lost.directions)
    near = Vicinity.of(lacking, restoring).state
    assert len(near.scan.found.ratio) < len(lacking.scan.found.ratio) / 3
    best = (each.points.directions[each.ratios.argmax()] for each in (near.peaks, lacking.peaks))
    assert separation(*best) < fit.data.beam / 2


@pytest.mark.parametrize(("flux", "patches"), [([-0.02, 0.01], 1), ([-0.02, -0.01], 0)])
def test_lumps_of_negative_flux_give_a_finite_patch_or_none(field, flux, patches):
    bands = Band("soft", (20, 50) * u.keV), Band("hard", (50, 200) * u.keV)
    instrument = Instrument(field.instrument.detectors, bands=bands)
    observation = field.simulation(instrument=instrument).draw(0)
    data = Data.of(observation, Layout.of(observation))
    places = to_vectors(*np.radians(np.mgrid[:3, :3].reshape(2, -1) / 2), "galactic")
    fit = Fit.of(data, steady_model(data).with_points(Points.at(places, np.array(flux))))
    proposal = _as_patch(State(fit), np.arange(len(places)), [])
    found = proposal.model.parts_of(Diffuse) if proposal else []
    assert [np.isfinite(each.values).all() for each in found] == [True] * patches


def test_a_cell_far_below_the_knee_grows_exponentially(field):
    observation = field.simulation().draw(0)
    data = Data.of(observation, Layout.of(observation))
    cloud = Gaussians(Points.at(to_vectors(0, 0, "galactic"), np.ones(1)), np.radians([0.5]))
    patch = Diffuse.like(data, cloud, np.radians(0.25), THRESHOLD)
    np.testing.assert_allclose(replace(patch, values=patch.values - 1000).growth, 1)
