"""The geomagnetic field and its trapped particles, against aep8's own tracing of field lines."""

import aep8
import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import EarthLocation, SkyCoord
from astropy.time import Time

from telescope_sim import InputError, Orbit, Schedule
from telescope_sim.environment.belts import Belt
from telescope_sim.environment.earth import RADIUS
from telescope_sim.environment.geomagnetism import magnetic_coordinates
from telescope_sim.modulation.geometry import normalized

NORTH = SkyCoord(0, 90, unit="deg")


def lost(altitude, inclination, **limits):
    """The share of 20 days that a telescope loses at the zenith, where the Earth never is."""
    orbit = Orbit(altitude=altitude * u.km, inclination=inclination * u.deg, **limits)
    times = {"duration": 20 * u.d, "bin_time": 10 * u.min}
    survey = Schedule.survey("2030-01-01", mode="zenith", orbit=orbit, **times)
    return 1 - float(survey.exposure.sum() / times["duration"])


def above(lon, lat, **limits):
    """One second at 550 km above a place, looking up."""
    place = {"inclination": 90 * u.deg, "phase": lat * u.deg, "sidereal_time": -lon * u.deg}
    return Schedule(0 * u.s, 1 * u.s, SkyCoord(0, lat, unit="deg")), Orbit(**place, **limits)


@pytest.mark.parametrize("solar", ["min", "max"])
@pytest.mark.parametrize(("particle", "energy", "flux"), [("proton", 10, 1), ("electron", 1, 100)])
def test_the_table_reproduces_traced_field_lines(particle, energy, flux, solar):
    rng = np.random.default_rng(0)
    height = np.geomspace(250, 40_000, 400)[:, np.newaxis]
    position = normalized(rng.normal(size=(400, 3))) * (RADIUS + height)
    model, place = aep8.model(particle[0], solar), EarthLocation(*position.T * u.km)
    shell, ratio = model.geomagnetic_coordinates(place, Time("2020-01-01"))
    with np.errstate(invalid="ignore"):
        traced = model.integral_flux_for_geomagnetic_coordinates(shell, ratio, energy * u.MeV)
    coordinates = magnetic_coordinates(position)
    found = coordinates[1970 if (particle, solar) == ("proton", "max") else 1960]
    closed = (shell > 0) & (shell < 12)
    np.testing.assert_allclose(found.shell[closed], shell[closed], rtol=0.005)
    np.testing.assert_allclose(found.ratio[closed], ratio[closed], rtol=0.02)
    inside = Belt(particle, solar, energy, flux).contains(coordinates)
    assert inside.sum() > 50
    assert np.mean(inside != (traced.value > flux)) < 0.005


@pytest.mark.parametrize(
    ("altitude", "inclination", "share"),
    [(550, 0, 0), (350, 43, 0.084), (535, 25.6, 0.089), (550, 43, 0.152), (550, 97.6, 0.271)],
)
def test_the_time_lost_is_that_of_places_drawn_along_the_orbit(altitude, inclination, share):
    """The shares are those of 20,000 random places, whose fluxes came straight from aep8."""
    assert lost(altitude, inclination) == pytest.approx(share, abs=0.01)


def test_an_orbit_within_the_proton_belt_is_refused():
    assert lost(1500, 43) > 0.85
    with pytest.raises(InputError, match="trapped radiation interrupts every exposure, for 100%"):
        lost(5000, 0)


def test_a_margin_lengthens_each_passage_at_both_ends():
    day = Schedule(0 * u.s, 1 * u.d, NORTH)
    low = {"inclination": 10 * u.deg, "altitude": 900 * u.km, "limb_angle": 0}
    plain, wide = (day.in_orbit(Orbit(**low, margin=margin * u.s)) for margin in (0, 200))
    inner = plain.select(slice(1, -1))
    left = inner.select(inner.exposure > 400 * u.s)
    wide = wide.select((wide.time > inner.time[0]) & (wide.time < plain.time[-1]))
    assert len(left) > 10
    assert u.allclose(wide.time, left.time + 200 * u.s, atol=0.01 * u.s)
    assert u.allclose(wide.exposure, left.exposure - 400 * u.s, atol=0.01 * u.s)


@pytest.mark.parametrize(
    ("lon", "lat", "off"),
    [(-40, -25, True), (-40, 25, False), (99, -25, False), (-80, 50, True), (0, 88, False)],
    ids=["anomaly", "Atlantic", "Indian Ocean", "outer belt over Canada", "polar cap"],
)
def test_the_belts_come_down_over_the_south_atlantic_and_round_the_poles(lon, lat, off):
    second, orbit = above(lon, lat)
    if off:
        with pytest.raises(InputError, match="trapped radiation"):
            second.in_orbit(orbit)
    else:
        assert second.in_orbit(orbit).exposure == 1 * u.s


def test_the_date_turns_the_earth():
    """At noon of 2000-01-01, the right ascension above Greenwich was 280.46 deg."""
    hours = Schedule(np.arange(300) * u.min, 1 * u.min, NORTH)
    dated = hours.with_surroundings(Orbit(epoch="2000-01-01T12:00"))
    turned = hours.with_surroundings(Orbit(sidereal_time=280.46 * u.deg))
    assert u.allclose(dated.rigidity, turned.rigidity, rtol=1e-3)


def test_the_cutoff_is_highest_over_asia_and_vanishes_at_the_poles():
    """Stormer's cut-off above the magnetic equator is 14.5 GV / r^2, or 12.3 GV at 550 km."""

    def at(lon, lat):
        second, orbit = above(lon, lat, anomaly=False)
        flown = second.in_orbit(orbit)
        return flown.rigidity.value[0], flown.background_factor[0]

    highest = np.array([max(at(lon, lat) for lat in (-12, 0, 10)) for lon in range(-170, 180, 45)])
    assert highest.mean(axis=0) == pytest.approx([12.3, 1], rel=0.05)
    assert highest[:, 0].argmax() == 6  # at 100 deg east
    assert at(-80, 80) == pytest.approx((0, 1 + 1.5), abs=0.02)


def test_the_time_since_the_anomaly_restarts_with_protons_but_not_with_the_outer_belt():
    seconds = Schedule(np.arange(0, 86400, 5) * u.s, 5 * u.s, NORTH)
    since = seconds.with_surroundings(Orbit(inclination=90 * u.deg)).since_anomaly.value
    inside = since == 0
    assert 0.05 < inside.mean() < 0.12
    assert since.max() > 4 * 3600  # The outer belt is crossed four times in each revolution.
    steps = np.diff(since)[(since[:-1] > 5) & (np.diff(since) > 0)]
    assert np.median(steps) == pytest.approx(5)
    never = seconds.with_surroundings(Orbit(inclination=0 * u.deg)).since_anomaly
    assert u.allclose(never, 1 * u.d)
