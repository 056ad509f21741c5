"""Surveys: their geometry, what interrupts them, and folding."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord, get_sun
from astropy.time import Time
from astropy.utils import iers

from telescope_sim import (
    InputError,
    Instrument,
    Observation,
    Orbit,
    PointSource,
    Population,
    Schedule,
    Simulation,
    Sky,
    Wave,
)
from telescope_sim.modulation.geometry import normalized, rotate, separation
from telescope_sim.schedule.turns import rotation_vectors

START = "2020-03-01"
SPIN = {"period": 30 * u.min, "bin_time": 10 * u.s}
ORBIT = Orbit(node=70 * u.deg, phase=40 * u.deg, precession=True)
CRAB = SkyCoord(83.63, 22.01, unit="deg")


def middles(schedule):
    return (schedule.time + schedule.exposure / 2).value


def degrees_from_the_sun(schedule):
    times = Time(schedule.mjdref + middles(schedule) / 86400, format="mjd", scale="tt")
    with iers.conf.set_temp("auto_download", False):
        sun = normalized(get_sun(times).cartesian.xyz.value.T)
    return np.degrees(separation(sun, schedule.axes[:, 2]))


@pytest.mark.parametrize("offset", [90, 60])
def test_the_axis_follows_the_sun_through_the_year(offset):
    slow = {"period": 11 * u.d, "bin_time": 2 * u.d, "offset": offset * u.deg}
    schedule = Schedule.survey(START, duration=1 * u.yr, **slow)
    assert degrees_from_the_sun(schedule) == pytest.approx(offset, abs=0.01)
    assert schedule.mjdref == pytest.approx(58909 + 69.184 / 86400, abs=1e-9)


@pytest.mark.parametrize(
    "mode", [SPIN, {"mode": "zenith", "orbit": Orbit(anomaly=False, precession=False)}]
)
def test_each_sweep_ends_where_the_next_begins(mode):
    tilted = {"offset": 70 * u.deg, "roll": 25 * u.deg, "bin_time": 10 * u.s}
    schedule = Schedule.survey(START, duration=2 * u.h, **mode | tilted)
    half = rotation_vectors(schedule.axes, schedule.sweep.to_value(u.rad))[:, None] / 2
    ends, starts = rotate(schedule.axes, half), rotate(schedule.axes, -half)
    np.testing.assert_allclose(ends[:-1], starts[1:], atol=3e-6)  # The Sun moves 2e-6 in a bin.


def test_without_roll_the_u_axis_points_away_from_the_sun():
    schedule = Schedule.survey("2020-03-20T03:50", duration=30 * u.min, **SPIN)
    # At the equinox the Sun is at RA 0, less the 0.28 deg of precession since J2000.
    assert np.degrees(separation(schedule.axes[0, 0], [-1, 0, 0])) == pytest.approx(0.28, abs=0.02)


def test_the_zenith_mode_is_never_occulted_and_shuns_the_sun():
    orbit = Orbit(anomaly=False, precession=True, phase=40 * u.deg, limb_angle=89 * u.deg)
    zenith = {"mode": "zenith", "orbit": orbit, "duration": 20 * u.d, "bin_time": 20 * u.min}
    whole = Schedule.survey(START, **zenith | {"bin_time": 2 * u.min, "duration": 3 * u.d})
    assert whole.exposure.sum() == 3 * u.d
    assert np.abs(whole.pointing.icrs.dec.deg).max() == pytest.approx(43, abs=0.01)
    zenith["orbit"] = Orbit(anomaly=False)
    shy = Schedule.survey(START, **zenith, sun_angle=70 * u.deg)
    fine = Schedule.survey(START, **zenith | {"bin_time": 97 * u.s})
    far = np.mean(degrees_from_the_sun(fine.select(slice(None, None, 5))) > 70)
    assert far < 0.8
    assert float(shy.exposure.sum() / (20 * u.d)) == pytest.approx(far, abs=0.005)
    assert degrees_from_the_sun(shy).min() > 70


def test_the_orbit_applies_as_to_any_schedule():
    flown = Schedule.survey(START, duration=6 * u.h, **SPIN, orbit=ORBIT)
    later = Schedule.survey(START, duration=6 * u.h, **SPIN).in_orbit(ORBIT)
    np.testing.assert_array_equal(flown.time, later.time)
    np.testing.assert_allclose(flown.background_factor, later.background_factor)


@pytest.mark.parametrize(
    "mode",
    [
        SPIN | {"bin_time": 4 * u.s},
        {"period": 1 * u.min, "bin_time": 2 * u.s},
        {"mode": "zenith", "bin_time": 10 * u.s, "sun_angle": 60 * u.deg},
    ],
)
def test_folding_keeps_the_exposure_and_the_background_of_each_direction(mode):
    plain, folded = (
        Schedule.survey(START, duration=2.2 * u.d, **mode, orbit=ORBIT, fold=fold)
        for fold in (None, 12 * u.h)
    )

    def moments(schedule):
        dipole = np.column_stack([np.ones(len(schedule)), schedule.axes[:, 2]])
        levels = np.array([np.ones(len(schedule)), schedule.background_factor])
        levels = np.vstack(
            [levels, schedule.rigidity / (9 * u.GV), schedule.since_anomaly / (3 * u.h)]
        )
        return (levels * schedule.exposure.value) @ dipole

    assert len(folded) < len(plain) / 3
    # Folds hold whole turns, which may lengthen or shorten the survey by up to 2%.
    np.testing.assert_allclose(moments(folded), moments(plain), atol=0.02 * moments(plain)[0, 0])


def test_a_source_gives_the_same_counts_folded_or_not():
    sky, instrument = Sky([PointSource("Crab", CRAB, "1 Crab")]), Instrument.load("heao1-a4")
    counts = []
    for fold in (None, 6 * u.h):
        schedule = Schedule.survey("2020-03-12", duration=1 * u.d, **SPIN, fold=fold)
        lit, dark = (Simulation(instrument, schedule, each).expected for each in (sky, Sky()))
        counts.append([dark.sum(), (lit - dark).sum()])
    assert min(counts[0]) > 1e4
    np.testing.assert_allclose(*counts, rtol=1e-3)


def test_a_folded_survey_is_saved_with_rows_that_do_not_overlap(tmp_path):
    schedule = Schedule.survey(START, duration=2 * u.d, **SPIN, orbit=ORBIT, fold=7 * u.h)
    assert np.all(schedule.time[1:] > (schedule.time + schedule.exposure)[:-1] - 1e-6 * u.s)
    Simulation(Instrument.load("li-wu"), schedule, Sky()).draw(0).write(tmp_path / "counts.fits")
    schedule.write(tmp_path / "schedule.ecsv")
    assert Observation.read(tmp_path / "counts.fits").schedule.folded
    assert Schedule.join([Schedule.read(tmp_path / "schedule.ecsv")]).folded


def test_nothing_may_vary_in_a_folded_survey():
    schedule = Schedule.survey(START, duration=1 * u.d, **SPIN, fold=1 * u.d)
    wave, flux = Wave(period=1 * u.h, amplitude=0.5), "1 1/(cm2 s)"
    for name, sky, effects in [
        ("'X-1'", Sky([PointSource("X-1", CRAB, flux, variability=wave)]), {}),
        ("'source'", Sky(populations=[Population(count=1, flux=flux, variability=wave)]), {}),
        ("the background", Sky(), {"background": wave}),
        ("the jitter", Sky(), {"jitter": 1 * u.arcmin}),
    ]:
        with pytest.raises(InputError, match=f"{name} varies.*leave out fold"):
            Simulation(Instrument.load("li-wu"), schedule, sky, **effects)
    with pytest.raises(InputError, match="give the orbit to the survey"):
        schedule.in_orbit(ORBIT)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"start": "soon"}, "start must be a date"),
        ({"start": 58909}, "start must be a date"),
        ({"start": "2150-01-01"}, "from 1900 to 2099"),
        ({"period": None}, "give the period"),
        ({"mode": "moon"}, "'sun' or 'zenith'"),
        ({"mode": "zenith"}, "give an orbit, and no period"),
        ({"mode": "zenith", "period": None, "orbit": Orbit(eccentricity=0.05)}, "turns steadily"),
        ({"orbit": {}}, "must be an Orbit"),
        ({"fold": 1 * u.min}, "fold must be at least 1800"),
        ({"sun_angle": 100 * u.deg}, "interrupts every exposure"),
        ({"sun_angle": 100 * u.deg, "fold": 1 * u.d}, "interrupts every exposure"),
        ({"duration": 2 * u.yr}, "with fold"),
        ({"duration": 2 * u.yr, "fold": 30 * u.min}, "a longer fold"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(InputError, match=message):
        Schedule.survey(**{"start": START, "duration": 1 * u.d, **SPIN} | change)
