"""What an orbit leaves of a schedule, and how files keep the craft's surroundings."""

from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord, get_body
from astropy.time import Time
from astropy.utils import iers

from telescope_sim import (
    InputError,
    Instrument,
    Observation,
    Orbit,
    PointSource,
    Schedule,
    Simulation,
    Sky,
)
from telescope_sim.modulation.geometry import normalized, separation
from telescope_sim.schedule.surroundings import columns_of

CRAB = SkyCoord(83.6, 22.0, unit="deg")
DATED = Orbit(epoch="2020-06-01", node=70 * u.deg)


def stare(pointing, duration, rows):
    return Schedule(np.arange(rows) * duration / rows, duration / rows, pointing)


def totals(schedule):
    levels = schedule.rigidity.value, schedule.since_anomaly.value, schedule.background_factor
    return np.array([np.ones(len(schedule)), *levels]) @ schedule.exposure.value


def test_the_earth_hides_the_orbits_plane_for_its_angular_size_and_never_the_pole():
    orbit = Orbit(anomaly=False, node=40 * u.deg, limb_angle=5 * u.deg, precession=False)
    turn = orbit.period.value
    in_plane = stare(SkyCoord(40, 0, unit="deg"), orbit.period, 1).in_orbit(orbit)
    at_pole = stare(SkyCoord(310, 47, unit="deg"), orbit.period, 7).in_orbit(orbit)

    seen = turn * (180 - np.degrees(np.arcsin(6378.137 / 6928.137)) - 5) / 360
    assert in_plane.exposure.value == pytest.approx([seen, seen], abs=0.01)
    assert in_plane.time.value == pytest.approx([0, turn - seen], abs=0.01)
    assert list(at_pole.exposure) == [orbit.period / 7] * 7


@pytest.mark.parametrize("rows", [1, 48, 864])
def test_usable_time_and_background_do_not_depend_on_the_binning(rows):
    coarse, fine = (stare(CRAB, 1 * u.d, each).in_orbit(Orbit()) for each in (rows, 43200))
    np.testing.assert_allclose(totals(coarse), totals(fine), rtol=1e-3)
    assert np.all(coarse.time[1:] >= (coarse.time + coarse.exposure)[:-1] - 1e-9 * u.s)


def test_a_shortened_sweep_gives_the_counts_of_the_part_that_is_left():
    """In rows of 15 minutes the boresight moves by 90 deg, in and out of the Earth."""
    spin = {"period": 1 * u.h, "duration": 12 * u.h, "offset": 90 * u.deg}
    axis = CRAB.directional_offset_by(40 * u.deg, 90 * u.deg)
    instrument, sky = Instrument.load("li-wu"), Sky([PointSource("Crab", CRAB, "1 1/(cm2 s)")])
    found = []
    for bin_time in (15 * u.min, 5 * u.s):
        flown = Schedule.rotation(axis, **spin, bin_time=bin_time).in_orbit(Orbit())
        lit, dark = (Simulation(instrument, flown, each).expected.sum() for each in (sky, Sky()))
        found.append([flown.exposure.sum().value, lit - dark])
    assert found[1][0] < 0.6 * 12 * 3600
    assert found[1][1] > 1000
    np.testing.assert_allclose(*found, rtol=0.01)


@pytest.mark.parametrize(("body", "angle"), [("sun", 10), ("moon", 30)])
def test_a_pointing_ends_where_the_sun_or_the_moon_comes_too_near(body, angle):
    free = replace(
        DATED, anomaly=False, altitude=40_000 * u.km, inclination=90 * u.deg, node=173 * u.deg
    )
    flown = stare(CRAB, 30 * u.d, 3).in_orbit(replace(free, **{f"{body}_angle": angle * u.deg}))
    assert flown.exposure.sum() < 26 * u.d
    edges = np.setxor1d(flown.time.value, (flown.time + flown.exposure).value)
    edges = edges[(edges > 0) & (edges < 30 * 86400)] * u.s
    with iers.conf.set_temp("auto_download", False):
        place = get_body(body, Time(flown.mjdref, format="mjd", scale="tt") + edges)
    toward = normalized((place.cartesian.xyz.T - free.position(edges)).value)
    assert len(edges) > 1
    assert np.degrees(separation(toward, flown.axes[0, 2])) == pytest.approx(angle, abs=0.02)


def test_the_schedules_date_says_where_in_its_orbit_the_craft_is():
    whole = stare(CRAB, 6 * u.h, 36).with_surroundings(DATED)
    later = stare(CRAB, 3 * u.h, 18).dated("2020-06-01T03:00").with_surroundings(DATED)
    assert u.allclose(later.rigidity, whole.rigidity[18:], rtol=1e-6)
    assert u.allclose(later.since_anomaly, whole.since_anomaly[18:], atol=0.01 * u.s)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda s: s.in_orbit(Orbit(sun_angle="9 deg")), "sun_angle needs a date"),
        (lambda s: s.in_orbit(replace(DATED, sun_angle="60 deg")), "the Sun interrupts every"),
        (lambda s: s.in_orbit(Orbit(phase="270 deg")), "the Earth interrupts every"),
        (lambda s: s.in_orbit("orbit.tle"), "must be an Orbit"),
        (lambda s: s.dated("2030-01-01").dated("2031-01-01"), "already count from 2030-01-01"),
        (lambda s: replace(s, exposure=30 * u.yr).in_orbit(DATED), "at most 20 years"),
        (lambda s: replace(s, sweep=[1e9, 0, 0] * u.deg).in_orbit(DATED), "turn more slowly"),
        (lambda s: replace(s, rigidity=-1 * u.GV), "rigidity must be at least 0"),
        (lambda s: replace(s, since_anomaly=5), "since_anomaly needs a unit"),
    ],
)
def test_what_cannot_be_flown_is_refused_with_its_cause(make, message):
    with pytest.raises(InputError, match=message):
        make(stare(CRAB, 10 * u.min, 2))


@pytest.mark.parametrize("fold", [None, 6 * u.h])
@pytest.mark.parametrize("form", ["csv", "ecsv", "fits", "ogip"])
def test_observations_keep_the_surroundings_but_not_the_simulated_background(tmp_path, form, fold):
    times = {"duration": 6 * u.h, "bin_time": 60 * u.s, "fold": fold}
    schedule = Schedule.survey("2020-06-01", mode="zenith", orbit=DATED, **times)
    observation = Simulation(Instrument.load("li-wu"), schedule, Sky()).draw(0)
    if form == "ogip":
        curves = observation.write_ogip(tmp_path / "out")
        again = Observation.read_ogip(curves, tmp_path / "out" / "attitude.fits")
    else:
        observation.write(tmp_path / f"counts.{form}")
        again = Observation.read(tmp_path / f"counts.{form}", "li-wu")
    assert again.schedule.background_factor is None
    halves = again.select(slice(0, 40)), again.select(slice(40, None))
    kept = columns_of(Observation.join(halves).schedule)
    assert kept.keys() >= {"COR", "T_SAA", "CRAFT_X", "CRAFT_TURN_Z"}
    for name, values in columns_of(schedule).items():
        assert u.allclose(kept[name], np.repeat(values, 2))


@pytest.mark.parametrize("suffix", ["csv", "fits"])
def test_rows_that_are_joined_from_no_orbit_have_unknown_surroundings(tmp_path, suffix):
    plain = stare(CRAB, 10 * u.min, 2)
    flown = plain.in_orbit(Orbit())
    Schedule.join([flown, plain]).write(tmp_path / f"both.{suffix}")
    both = Schedule.read(tmp_path / f"both.{suffix}")
    assert u.allclose(both.rigidity[:2], flown.rigidity)
    assert np.isnan(both.rigidity[2:]).all()
    assert list(both.background_factor[2:]) == [1, 1]
