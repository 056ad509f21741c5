"""Each move, from a model with the one fault that the move is there to mend."""

from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest

from reconstruction import constants, reconstruct
from reconstruction.detection import search
from reconstruction.detection.excess import Episode, Excess
from reconstruction.detection.localization import localize
from reconstruction.detection.moves import (
    background,
    diffuse,
    events,
    instrument,
    points,
    variability,
)
from reconstruction.detection.profiles import EventCandidate
from reconstruction.detection.scanner import Peaks, Scanner
from reconstruction.detection.state import State, proposal_of
from reconstruction.model.background import Segments, steady_model
from reconstruction.model.data import Data
from reconstruction.model.diffuse import Diffuse, Gaussians
from reconstruction.model.events import Event, Window
from reconstruction.model.fit import refine
from reconstruction.model.layout import Layout
from reconstruction.model.points import Points
from reconstruction.model.response import ResponseErrors
from reconstruction.model.scatter import Scatter
from telescope_sim import (
    Burst,
    Flare,
    GaussianSource,
    Instrument,
    PointSource,
    Schedule,
    Step,
    Wave,
)
from telescope_sim.modulation.geometry import separation, to_vectors, unit_vectors
from telescope_sim.values import PHOTON_FLUX

THRESHOLD = 22.0


def vectors(*places):
    return to_vectors(*np.radians(np.reshape(places, (-1, 2)).T), "galactic")


def start(observation, *sources, patch=None):
    """Return the state with these points (l, b, flux) and a `patch` (flux, width, spacing)."""
    data = Data.of(observation, Layout.of(observation))
    model = steady_model(data)
    for *place, flux in sources:
        model = model.with_points(Points.at(vectors(place), np.array([flux])))
    if patch:
        flux, width, spacing = patch
        cloud = Gaussians(Points.at(vectors(0, 0), np.array([flux])), np.radians([width]))
        model = model.with_parts(Diffuse.like(data, cloud, np.radians(spacing), THRESHOLD))
    return State(refine(data, model), Scanner(data.layout.response, 0.01, 1e9))


def after(move, state):
    """Return the fit of the move's best proposal, which must lower the score."""
    best = min((search._fitted(state, proposal_of(each)) for each in move(state)), key=state.score)
    assert state.score(best) < state.score(state.fit) - constants.PROGRESS
    return best


def degrees_from(fit, *places):
    """Return how far each place is from the nearest point of a fit."""
    return np.degrees(separation(vectors(*places)[:, None], fit.points.directions).min(axis=1))


def cloud(field, flux, width):
    return GaussianSource("cloud", field.at(0, 0), flux * PHOTON_FLUX, sigma=width * u.deg)


def test_one_point_on_a_pair_is_split(field):
    observation = field.simulation((0.3, 0.4, 0.05), (0.55, 0.4, 0.05)).draw(0)
    fit = after(points.split_points, start(observation, (0.42, 0.4, 0.1)))
    assert len(fit.points) == 2
    assert degrees_from(fit, (0.3, 0.4), (0.55, 0.4)).max() < 0.05


def one_roll(field):
    """Return a scan that holds the crossed slats along the axes of (l, b)."""
    path = {"speed": 0.05 * u.deg / u.s, "spacing": 0.25 * u.deg, "bin_time": 2 * u.s}
    return Schedule.scan(field.at(0, 0), size=4 * u.deg, **path)


def test_two_ghosts_give_way_to_the_sources_on_whose_ridges_they_lie(field):
    sources = (-0.7, -0.6, 0.04), (0.7, 0.8, 0.04)
    simulation = field.simulation(*sources, schedule=one_roll(field))
    observation = simulation.draw(0).with_counts(simulation.expected)
    state = start(observation, (-0.7, 0.8, 0.04), (0.7, -0.6, 0.04))
    assert degrees_from(state.fit, (-0.7, -0.6), (0.7, 0.8)).min() > 1
    fit = after(points.trade_ghosts, state)
    assert len(fit.points) == 2
    assert degrees_from(fit, (-0.7, -0.6), (0.7, 0.8)).max() < 0.02


@pytest.mark.parametrize(("x", "y"), [(0.7, 0.7), (0.84, 0.5), (1.1, 0.5)])
def test_a_trade_takes_away_the_ghosts_of_all_its_sources(field, x, y):
    sources = (-x, -y, 0.08), (x, y, 0.08), (x, -y, 0.24)
    simulation = field.simulation(*sources, schedule=one_roll(field))
    observation = simulation.draw(0).with_counts(simulation.expected)
    state = start(observation, (-x, y, 0.08), (x, -y, 0.32))
    state, _ = search.Search([points.add_points], []).run(state)
    assert len(state.fit.points) > 3
    fit = after(points.trade_ghosts, state)
    assert len(fit.points) == 3
    assert degrees_from(fit, (-x, -y), (x, y), (x, -y)).max() < 0.02


def test_sources_that_cannot_be_told_from_their_ghosts_have_errors_that_reach_them(field):
    sources = (-0.35, -0.35, 0.012), (0.35, 0.35, 0.012)
    simulation = field.simulation(*sources, schedule=one_roll(field))
    found = reconstruct(simulation.draw(0).with_counts(simulation.expected), method="model").sources
    assert len(found) == 2
    assert all("ambiguous" in each for each in found["FLAGS"])
    assert (3 * found["POS_ERR"] + found["POS_ERR_STAT"] > 0.7 * u.deg).all()


def swallowed(field, source):
    """Return a state whose errors are widened just where some brief counts are left unfitted."""
    simulation = field.simulation(source, schedule=one_roll(field))
    state = start(simulation.draw(0))
    causes = np.zeros((3, len(state.fit.data)))
    causes[1] = (state.fit.residuals**2 * state.fit.weights - 25).clip(0)
    model = replace(state.fit.model, scatter=Scatter(causes, np.eye(3)[1]))
    return replace(state, fit=refine(state.fit.data, model))


def test_a_burst_is_taken_back_from_the_scatter(field):
    burst = Burst(start=700 * u.s, decay=8 * u.s, factor=1e9)
    source = PointSource("burst", field.at(0.5, 0.1), 1e-8 * PHOTON_FLUX, variability=burst)
    model = after(events.scatter_to_event, swallowed(field, source)).model
    assert (model.scatter, len(model.parts_of(Event)), len(model.points)) == (None, 1, 0)


def test_a_patch_gives_way_to_the_two_points_that_it_stands_for(field):
    observation = field.simulation((-0.4, 0, 0.004), (0.4, 0, 0.004)).draw(0)
    fit = after(instrument.drop_part, start(observation, patch=(0.008, 0.4, 0.2)))
    assert (len(fit.points), len(fit.model.parts_of(Diffuse))) == (2, 0)


def test_a_point_in_the_wrong_hollow_of_its_valley_is_moved(field):
    simulation = field.simulation((-4.0, -6.2, 1.0))
    state = start(simulation.draw(0).with_counts(simulation.expected), (-3.8, -5.6, 0.35))
    assert degrees_from(after(points.move_point, state), (-4.0, -6.2)) < 0.05


def test_a_point_on_the_axis_of_a_pointing_gives_way_to_a_flare(field):
    schedule = field.schedule
    axis = schedule.pointing[len(schedule) // 2].galactic
    (rows,) = np.nonzero(schedule.pointing.separation(axis) < 0.01 * u.deg)
    flare = Flare(start=schedule.time[rows[0]], duration=schedule.exposure[rows].sum(), factor=1.2)
    observation = field.simulation(background=flare).draw(0)
    fit = after(background.point_to_background, start(observation, (axis.l.deg, axis.b.deg, 0.01)))
    assert (len(fit.points), len(fit.model.parts_of(Segments))) == (0, 1)


def test_only_the_source_that_varies_gets_a_light_curve(field):
    wave = Wave(period=15 * u.h, amplitude=0.4)
    varying = PointSource("varying", field.at(0.6, 0.4), 0.1 * PHOTON_FLUX, variability=wave)
    observation = field.simulation((-1.5, -1.2, 0.02), varying).draw(0)
    state = start(observation, (-1.5, -1.2, 0.02), (0.6, 0.4, 0.1))
    assert after(variability.vary_sources, state).model.variable == [1]


def test_slats_wider_than_described_are_corrected(field):
    wider = Instrument([replace(d, fwhm=1.05 * d.fwhm) for d in field.instrument.detectors])
    counts = field.simulation((0.6, 0.4, 0.5), instrument=wider).draw(0).counts
    state = start(field.simulation().draw(0).with_counts(counts), (0.6, 0.4, 0.5))
    fit = after(instrument.correct_response, state)
    assert fit.model.parts_of(ResponseErrors)
    assert fit.chi_squared == pytest.approx(len(counts), abs=4 * np.sqrt(2 * len(counts)))


def test_errors_of_a_response_that_is_right_are_dropped(field):
    state = start(field.simulation((0.6, 0.4, 0.5)).draw(0), (0.6, 0.4, 0.5))
    errors = ResponseErrors.none(state.fit.data, sizes=constants.RESPONSE_ERRORS)
    state = replace(state, fit=refine(state.fit.data, state.fit.model.with_parts(errors)))
    assert not after(instrument.drop_part, state).model.parts_of(ResponseErrors)


def test_counts_that_scatter_too_much_get_wider_errors(field):
    simulation, rng = field.simulation(), np.random.default_rng(0)
    expected = simulation.expected
    counts = rng.poisson(expected + 2 * np.sqrt(expected) * rng.normal(size=expected.shape))
    fit = after(instrument.widen_errors, start(simulation.draw(0).with_counts(counts)))
    # The variance is five times the Poisson one, and is measured to sqrt(2 / rows).
    ratio = np.mean(1 / fit.weights / fit.variance)
    assert ratio == pytest.approx(5, rel=4 * np.sqrt(2 / len(counts)))


def test_a_cloud_is_added_as_one_patch(field):
    fit = after(diffuse.add_cloud, start(field.simulation(cloud(field, 0.2, 0.8)).draw(0)))
    (patch,) = fit.model.parts_of(Diffuse)
    assert not len(fit.points)
    assert patch.cells.sum() == pytest.approx(0.2, rel=0.1)


def test_lumps_on_a_cloud_become_a_patch(field):
    lumps = [(lon, lat, 0.01) for lon in (-0.6, 0, 0.6) for lat in (-0.6, 0, 0.6)]
    state = start(field.simulation(cloud(field, 0.1, 0.5)).draw(0), *lumps)
    fit = after(diffuse.points_to_diffuse, state)
    assert (len(fit.points), len(fit.model.parts_of(Diffuse))) == (0, 1)


def test_a_knot_of_a_patch_becomes_the_point_that_it_is(field):
    observation = field.simulation(cloud(field, 0.1, 0.6), (0.4, 0.3, 0.05)).draw(0)
    fit = after(diffuse.diffuse_to_point, start(observation, patch=(0.15, 0.6, 0.2)))
    assert len(fit.points) == 1
    assert degrees_from(fit, (0.4, 0.3)) < 0.05


def test_a_patch_whose_light_reaches_its_rim_is_drawn_wider(field):
    state = start(field.simulation(cloud(field, 0.2, 0.9)).draw(0), patch=(0.2, 0.3, 0.2))
    (old,), (new,) = (
        each.model.parts_of(Diffuse) for each in (state.fit, after(diffuse.redraw_patch, state))
    )
    assert len(new.cells) * new.spacing**2 > 1.5 * len(old.cells) * old.spacing**2


def test_a_smooth_patch_of_many_cells_gets_fewer(field):
    state = start(field.simulation(cloud(field, 0.2, 0.8)).draw(0), patch=(0.2, 0.8, 0.2))
    (old,), (new,) = (
        each.model.parts_of(Diffuse) for each in (state.fit, after(diffuse.coarsen_patch, state))
    )
    assert len(new.cells) < 0.7 * len(old.cells)
    assert new.cells.sum() == pytest.approx(old.cells.sum(), rel=0.05)


def test_bright_peaks_on_one_ridge_are_ranked_as_fitted_and_not_as_the_lattice_has_them(field):
    large, small = field.instrument.detectors
    instrument = Instrument([large, replace(small, area=small.area / 30)])
    pace = {"speed": 0.05 * u.deg / u.s, "spacing": 0.4 * u.deg, "bin_time": 2 * u.s}
    schedule = Schedule.scan(field.at(0, 0), size=3.5 * u.deg, **pace)
    simulation = field.simulation((0.3, 0.2, 30.0), instrument=instrument, schedule=schedule)
    observation = simulation.draw(0)
    data = Data.of(observation, Layout.of(observation))
    true = Points.at(simulation.sky.sources[0].direction, np.array([30.0]))
    exact = refine(data, steady_model(data).with_points(true))
    across, along = np.linalg.eigh(exact.covariance(true.index[0, -2:]))[1].T
    starts = true[[0, 0]].shifted(data.beam * np.array([0.25 * across, 0.6 * along]))
    linear = refine(data, steady_model(data)).linear
    peaks = Peaks.at(starts, data.layout.response, linear)
    assert peaks.ratios.argmax() == 1
    fitted = points._with_rivals_fitted(linear, peaks)
    best = fitted.points.directions[fitted.ratios.argmax()]
    assert separation(best, true.directions[0]) < 0.05 * data.beam


def test_an_event_on_the_axis_of_a_pointing_is_offered_to_the_background(field):
    there = field.schedule.pointing.separation(field.at(1, -1)).deg < 0.1
    start, length = field.schedule.time[there].min(), field.schedule.exposure[there].sum()
    observation = field.simulation(background=Step(start=start, duration=length, factor=2)).draw(0)
    data = Data.of(observation, layout := Layout.of(observation))
    state = State(refine(data, steady_model(data)), Scanner(layout.response, 0.01, 1e9))
    quiet, slots = Excess(state.fit, state.fit.residuals), np.flatnonzero(there)
    window, axis = Window(slots[0], slots[-1] + 1), unit_vectors(field.at(1, -1))
    price = state.threshold + events._flare_price(localize(Episode(quiet, window), state))
    event = EventCandidate(data, axis, window, quiet.counts, quiet.weights).by_flux().event
    model = steady_model(data).with_parts(replace(event, price=price))
    state = replace(state, fit=refine(data, model))
    (proposal,) = background.point_to_background(state)
    assert not proposal.model.parts_of(Event)
    assert state.score(refine(data, proposal.model)) < state.score(state.fit)
