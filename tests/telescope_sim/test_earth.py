"""The Earth in the field of view: what it hides, and what it sends."""

from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord

import telescope_sim as sim
from telescope_sim.modulation.geometry import normalized, sky_coordinates, tangent_axes
from telescope_sim.observation.diffuse import diffuse_counts, natural_glows
from telescope_sim.sources.cosmic import ATMOSPHERIC_GLOW, REFLECTED_BACKGROUND, glow_level

CENTER = SkyCoord(40, 10, unit="deg")
ORBIT = sim.Orbit(anomaly=False, limb_angle=3 * u.deg, precession=False)
BAND = sim.Band("hard", [20, 100] * u.keV)
WIDE = sim.Instrument(sim.Detector("A", "100 cm2", [30, 12] * u.deg, "25 deg"), bands=BAND)


def stare(rows, duration=6000, center=CENTER):
    step = duration / rows * u.s
    return sim.Schedule(np.arange(rows) * step, step, center)


def blank(schedule, instrument=WIDE):
    return sim.simulate(instrument, schedule, sim.Sky(), seed=0)


def around(center, count, spread=0.25):
    scatter = np.random.default_rng(0).normal(0, spread, (count, 3))
    return normalized(center.cartesian.xyz.value + scatter)


def without_earth(observation):
    return replace(observation, schedule=replace(observation.schedule, craft_position=None))


@pytest.mark.parametrize(
    ("rows", "duration", "center"),
    [(300, 6000, CENTER), (3, 6000, CENTER), (1, 15000, SkyCoord(270, 40, unit="deg"))],
)
def test_a_direction_counts_while_its_ray_passes_40_km_above_the_ground(rows, duration, center):
    observation = blank(stare(rows, duration, center).in_orbit(ORBIT))
    directions, phases = around(center, 60), (np.arange(6000 // rows) + 0.5) / (6000 // rows)
    times = observation.time[:, None] + observation.exposure[:, None] * phases
    craft = ORBIT.position(times).value
    ahead = np.minimum(craft @ directions.T, 0)
    clear = (np.sum(craft**2, axis=2, keepdims=True) - ahead**2 > 6418.137**2).mean(axis=1)
    free = without_earth(observation).response.columns(directions).toarray()
    found = observation.matrix(sky_coordinates(directions)).toarray()
    assert (free * (1 - clear)).sum() > 2e-3 * free.sum()
    assert np.all(np.abs(found - free * clear) <= free * 1.01 / len(phases))


def test_the_matrix_of_a_grid_and_the_slopes_hide_the_same():
    observation = blank(stare(20).in_orbit(ORBIT))
    grid = sim.Grid.covering(CENTER, 60 * u.deg, 4 * u.deg)
    response, directions = observation.response, grid.tiles.directions
    columns, east, _ = (each.toarray() for each in response.derivatives(directions))
    matrix = observation.matrix(grid).to_sparse().toarray()
    np.testing.assert_allclose(matrix, columns, atol=1e-6 * columns.max())
    step = 1e-6 * tangent_axes(directions)[0]
    rise = (response.columns(directions + step) - response.columns(directions - step)) / 2e-6
    free = without_earth(observation).response.columns(directions).toarray()
    partly = (columns > 0.05 * free) & (columns < 0.95 * free)
    assert partly.sum() > 10
    np.testing.assert_allclose(east[partly], rise.toarray()[partly], atol=1e-3 * np.abs(east).max())


def test_a_field_that_the_earth_never_enters_does_no_work_for_it():
    observation = blank(stare(3).in_orbit(sim.Orbit()), sim.Instrument.load("li-wu"))
    assert not len(observation.response.looks.earth)


@pytest.mark.parametrize("altitude", [550, 8000] * u.km)
def test_the_earth_takes_from_the_cosmic_background_what_it_hides_of_every_direction(altitude):
    orbit = replace(ORBIT, altitude=altitude, inclination=10 * u.deg)
    observation = blank(stare(40, orbit.period.value).in_orbit(orbit))
    glows = natural_glows(observation.schedule)
    found, whole = (diffuse_counts(e, glows) for e in (observation, without_earth(observation)))
    grid = sim.Grid.covering(CENTER, 80 * u.deg, 0.5 * u.deg)
    sky = np.ravel(grid.solid_angles)
    seen, free = (each.matrix(grid) @ sky for each in (observation, without_earth(observation)))
    hidden = 1 - seen / free
    assert hidden.max() > 0.05
    lost = 1 - found["COSMIC"].counts / whole["COSMIC"].counts
    np.testing.assert_allclose(lost, hidden, atol=0.02 * hidden.max())
    # An ideal detector counts the photons in its band from the part of its field that is filled.
    level = glow_level(observation.schedule.rigidity.value)
    glow = level * ATMOSPHERIC_GLOW.photon_integral(BAND.edges) * (free - seen)
    np.testing.assert_allclose(found["ATMOSPHERE"].counts, glow, atol=0.02 * glow.max())


def test_the_earth_is_as_bright_as_swift_measured_it():
    # Ajello et al. (2008) fitted this to 20-200 keV, in an orbit whose cut-off is near 11 GV.
    edges = np.geomspace(20, 200, 41)
    x = np.sqrt(edges[1:] * edges[:-1]) / 33.7
    measured = 1.48e-2 / (x**-5 + x**1.72) * np.diff(edges)
    ours = REFLECTED_BACKGROUND.photons(edges) + glow_level(11) * ATMOSPHERIC_GLOW.photons(edges)
    assert ours.sum() == pytest.approx(measured.sum(), rel=0.15)
    # The glow dominates above 100 keV, and the solar cycle changes that by 30% either way.
    assert ours[x > 3].sum() == pytest.approx(measured[x > 3].sum(), rel=0.3)


def test_a_fold_hides_as_much_as_the_exposures_that_it_adds_up():
    survey = {"duration": 2 * u.d, "period": 30 * u.min, "bin_time": 30 * u.s, "orbit": ORBIT}
    shares = []
    for fold in (None, 1 * u.d):
        observation = blank(sim.Schedule.survey("2030-01-01", **survey, fold=fold))
        parts = diffuse_counts(observation, natural_glows(observation.schedule))
        shares.append(parts["REFLECTED"].counts.sum() / parts["COSMIC"].counts.sum())
    assert shares[0] > 1e-3
    assert shares[1] == pytest.approx(shares[0], rel=0.1)


@pytest.mark.parametrize("offset", [90, 50] * u.deg)
def test_a_folded_zenith_survey_keeps_the_earth_where_it_is_beside_the_telescope(offset):
    survey = {"duration": 1 * u.d, "bin_time": 2 * u.min, "mode": "zenith", "offset": offset}
    for fold in (None, 1 * u.d):
        flown = sim.Schedule.survey("2030-01-01", **survey, orbit=ORBIT, fold=fold)
        zenith = np.einsum("nij,nj->ni", flown.axes, normalized(flown.craft_position.value))
        assert np.allclose(zenith, [np.cos(offset), 0, np.sin(offset)], atol=1e-6)
        turn = np.einsum("nij,nj->ni", flown.axes, flown.craft_turn.value)
        stride = np.linalg.norm(flown.sweep.value, axis=1, keepdims=True)
        assert np.allclose(turn / stride, [-np.sin(offset), 0, np.cos(offset)], atol=1e-3)
