"""Orbits from elements, TLEs and tables: where they put the craft, and what is refused."""

import os
import pickle
from dataclasses import replace
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import GCRS, TEME, CartesianRepresentation, SkyCoord
from astropy.io import fits
from astropy.table import QTable
from astropy.time import Time
from astropy.utils import iers
from scipy.integrate import solve_ivp
from sgp4.api import Satrec
from sgp4.io import fix_checksum

from telescope_sim import InputError, Orbit, Schedule
from telescope_sim.environment.earth import GM, earth_fixed
from telescope_sim.modulation.geometry import normalized, separation

# A made-up satellite, on 2020-03-01 at noon.
FIRST = fix_checksum("1 99999U 20001A   20061.50000000  .00000000  00000-0  10000-4 0  999")
SECOND = fix_checksum("2 99999  43.0000 120.0000 0010000  90.0000 270.0000 15.05000000    1")
ORBIT = Orbit(epoch="2020-03-01", node=70 * u.deg, eccentricity=0.01, perigee=30 * u.deg)
TARGET = SkyCoord(83.6, 22.0, unit="deg")


def stare(hours):
    return Schedule(np.arange(hours * 6) * 10 * u.min, 10 * u.min, TARGET)


def read_tle(folder, *lines):
    (folder / "craft.tle").write_text("\n".join(lines) + "\n")
    return Orbit.read(folder / "craft.tle")


def track(step=60):
    """Six hours of ORBIT, on a mission's clock."""
    time = np.arange(0, 6 * 3600 + 1, step) * u.s
    x, y, z = ORBIT.position(time).to(u.m).T
    clock = {"MJDREF": ORBIT.epoch.mjd - 1000, "TIMESYS": "TT"}
    return QTable({"Time": time + 1000 * u.d, "X": x, "Y": y, "Z": z}, meta=clock)


def read_track(folder, table, **options):
    table.write(folder / "orbit.fits")
    return Orbit.read(folder / "orbit.fits", **options)


@pytest.mark.parametrize(("altitude", "eccentricity"), [(550, 0), (9000, 0.5), (1e6, 0.99)])
def test_elements_follow_newtons_law_of_gravity(altitude, eccentricity):
    shape = {"altitude": altitude * u.km, "eccentricity": eccentricity}
    orbit = Orbit(**shape, phase=100 * u.deg, precession=False)
    before, start, after = orbit.position([-0.5, 0, 0.5] * u.s).value
    time = np.linspace(0, orbit.period.value, 200)
    flown = solve_ivp(
        lambda _, y: np.r_[y[3:], -GM * y[:3] / np.linalg.norm(y[:3]) ** 3],
        time[[0, -1]],
        np.r_[start, after - before],
        method="DOP853",
        t_eval=time,
        rtol=1e-10,
    )
    np.testing.assert_allclose(orbit.position(time * u.s).value, flown.y[:3].T, atol=altitude / 1e4)


def test_the_angles_place_the_perigee():
    angles = {"node": 30 * u.deg, "perigee": 90 * u.deg, "phase": 90 * u.deg}
    place = Orbit(altitude=9000 * u.km, eccentricity=0.5, **angles).position(0 * u.s)
    highest = SkyCoord(120, 43, unit="deg").cartesian.xyz.value
    np.testing.assert_allclose(place.value, 0.5 * (6378.137 + 9000) * highest)


def test_a_sun_synchronous_orbit_turns_once_a_year():
    orbit = Orbit(altitude=705 * u.km, inclination=98.2 * u.deg)  # Landsat's
    node = orbit.position(np.round(0.25 * u.yr / orbit.period.to(u.yr)) * orbit.period)
    assert np.degrees(separation(normalized(node.value), [0, 1, 0])) < 0.5


@pytest.mark.parametrize(("inclination", "stays"), [(63.435, True), (30, False)])
def test_the_perigee_stands_still_at_the_critical_inclination(inclination, stays):
    shape = {"altitude": 20200 * u.km, "eccentricity": 0.7, "inclination": inclination * u.deg}
    orbit = Orbit(**shape)
    first, later = np.linalg.norm(orbit.position([0, 200] * orbit.period).value, axis=1)
    assert (abs(later - first) < 1) == stays


def test_a_tle_is_turned_into_the_icrs_as_astropy_does(tmp_path):
    orbit = read_tle(tmp_path, "MY CRAFT", FIRST, SECOND)
    with iers.conf.set_temp("auto_download", False), iers.conf.set_temp("auto_max_age", None):
        date = Time("2020-03-02T15:00:00")
        _, teme, _ = Satrec.twoline2rv(FIRST, SECOND).sgp4(date.jd1, date.jd2)
        place = TEME(CartesianRepresentation(teme * u.km), obstime=date)
        expected = place.transform_to(GCRS(obstime=date)).cartesian.xyz
        found = pickle.loads(pickle.dumps(orbit)).position((date - orbit.epoch).to(u.s))
    assert u.allclose(found, expected, atol=0.05 * u.km)
    assert orbit.inclination.value == pytest.approx(43)
    assert "epoch 2020-03-01T12:00:00 UTC" in repr(orbit)


def test_the_period_of_a_tle_is_that_from_node_to_node(tmp_path):
    orbit = read_tle(tmp_path, FIRST, SECOND)
    height = orbit.position(np.arange(86400) * u.s).value[:, 2]
    nodes = np.flatnonzero((height[:-1] < 0) & (height[1:] >= 0))
    assert orbit.period.value == pytest.approx(np.diff(nodes).mean(), abs=0.2)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ([FIRST], "needs its line 1, and then its line 2"),
        ([SECOND, FIRST], "needs its line 1, and then its line 2"),
        ([FIRST, SECOND] * 2, "4 lines of elements"),
        (["NAME", FIRST, SECOND.replace("43.0", "44.0")], "line 3: the checksum is"),
        ([" ".join(FIRST.split()), SECOND], "line 1: .* 69 plain characters"),
        ([FIRST, SECOND[:60]], "line 2: .* but this has 60"),
        ([FIRST, fix_checksum(SECOND.replace("99999", "99998"))], "two satellites"),
        ([FIRST, fix_checksum(SECOND.replace("120.0", "12O.0"))], "out of its columns"),
        ([FIRST, fix_checksum(SECOND.replace("15.05", "00.00"))], "no possible value"),
        ([FIRST, fix_checksum(SECOND.replace(" 43.0", "243.0"))], "inclination is 243"),
        ([FIRST, fix_checksum(SECOND.replace("0010000", "3000000"))], "SGP4 fails.*decayed"),
    ],
)
def test_a_bad_tle_is_refused_with_its_cause(tmp_path, lines, message):
    with pytest.raises(InputError, match=rf"craft\.tle.*{message}"):
        read_tle(tmp_path, *lines)


def test_a_stale_tle_is_warned_of_and_one_that_has_decayed_is_refused(tmp_path):
    late = stare(2).dated("2021-03-01")
    with pytest.warns(UserWarning, match="365 days from the TLE's epoch"):
        late.in_orbit(read_tle(tmp_path, FIRST, SECOND))
    falling = read_tle(tmp_path, fix_checksum(FIRST.replace("10000-4", "50000-0")), SECOND)
    with pytest.raises(InputError, match="SGP4 fails at 2020-03-2"):
        stare(2).dated("2020-03-25").in_orbit(falling)


@pytest.mark.parametrize("step", [1, 60, 300])
def test_a_table_gives_the_same_schedule_as_the_orbit_that_made_it(tmp_path, step):
    read = read_track(tmp_path, track(step), margin="1 min")
    schedule = stare(4).dated("2020-03-01T01:00")
    found, expected = schedule.in_orbit(read), schedule.in_orbit(replace(ORBIT, margin="1 min"))
    assert 0.3 < expected.exposure.sum() / (4 * u.h) < 0.7
    assert u.allclose(found.time, expected.time, atol=0.1 * u.s)
    assert u.allclose(found.exposure, expected.exposure, atol=0.1 * u.s)
    assert u.allclose(found.rigidity, expected.rigidity, rtol=1e-3)


def test_a_schedule_without_a_date_starts_at_the_first_row(tmp_path):
    placed = stare(6).with_surroundings(read_track(tmp_path, track()))
    expected = stare(6).with_surroundings(ORBIT)
    assert placed.mjdref == pytest.approx(58909 + 69.184 / 86400, abs=1e-9)
    # The last passage is unknown until the file has shown one.
    known = np.isfinite(placed.since_anomaly)
    assert list(known) == sorted(known) != [True] * len(known)
    assert known.any()
    assert u.allclose(placed.since_anomaly[known], expected.since_anomaly[known], atol=0.1 * u.s)


def test_a_text_table_may_have_dates_bare_metres_and_rows_out_of_order(tmp_path):
    table = track()[::-1]
    dates = np.datetime64("2020-03-01") + np.arange(360, -1, -1) * np.timedelta64(60, "s")
    plain = {"UTC": dates.astype(str)} | {f"POS_{each}": table[each].value for each in "XYZ"}
    QTable(plain).write(tmp_path / "orbit.csv")
    read = Orbit.read(tmp_path / "orbit.csv", columns={each: f"POS_{each}" for each in "XYZ"})
    assert u.allclose(read.position(1234 * u.s), ORBIT.position(1234 * u.s), atol=1 * u.m)


def test_positions_may_share_a_cell(tmp_path):
    table = track()
    table["SC_POSITION"] = np.column_stack([table.columns.pop(each) for each in "XYZ"])
    read = read_track(tmp_path, table)
    assert u.allclose(read.position(1234 * u.s), ORBIT.position(1234 * u.s), atol=1 * u.m)


@pytest.mark.parametrize(
    ("schedule", "message"),
    [
        (stare(7), "spans 2020-03-01T00:00:00 to 2020-03-01T06:00:00 UTC, but .*T07:00:00"),
        (stare(1).dated("2020-02-29T23:59"), "the schedule spans 2020-02-29T23:59:00"),
        (stare(3), "no row from 2020-03-01T01:59:00 to 2020-03-01T02:30:00"),
    ],
)
def test_a_table_that_does_not_span_the_schedule_is_refused(tmp_path, schedule, message):
    table = track()
    del table[120:150]
    orbit = read_track(tmp_path, table)
    with pytest.raises(InputError, match=rf"orbit\.fits.*{message}"):
        schedule.in_orbit(orbit)
    after_the_gap = stare(3).dated("2020-03-01T02:30")
    assert u.allclose(*(after_the_gap.in_orbit(o).exposure.sum() for o in (orbit, ORBIT)), 1e-4)


def test_faulty_tables_are_refused(tmp_path):
    turning, undated, in_km, empty_row = (track() for _ in range(4))
    position = np.column_stack([turning[each].value for each in "XYZ"])
    turning["X"], turning["Y"], _ = earth_fixed(position, turning["Time"].value, 0).T * u.m
    undated.meta.clear()
    for each in "XYZ":
        in_km[each] /= 1000
        empty_row[each][7] = 0
    for table, message in [
        (turning, "not fixed to the Earth"),
        (undated, "TIME has no date"),
        (in_km, "row 1.*within the Earth.*units="),
        (empty_row, "row 8.*within the Earth"),
        (track(1200), "too few to follow the orbit"),
        (track()[:1], "too few to follow the orbit"),
        (track()["Time", "X", "Y"], "no Z column"),
    ]:
        table.write(tmp_path / "orbit.fits", overwrite=True)
        with pytest.raises(InputError, match=rf"orbit\.fits.*{message}"):
            Orbit.read(tmp_path / "orbit.fits")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"eccentricity": 0.1}, "perigee lies within the Earth; keep eccentricity below 0.0794"),
        ({"epoch": "soon"}, "epoch must be a date"),
        ({"epoch": "2030-01-01", "sidereal_time": "5 deg"}, "follows from the epoch"),
        ({"proton_energy": "1 GeV"}, "proton_energy must be at most 400"),
        ({"electron_threshold": 0}, "electron_threshold must be at least 1"),
        ({"solar": "mean"}, "'max' or 'min'"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        Orbit(**arguments)


@pytest.mark.skipif("SLATSCOPE_SAMPLES" not in os.environ, reason="needs the sample files")
def test_rxte_observed_a_pulsar_when_its_orbit_file_allows_it():
    samples = Path(os.environ["SLATSCOPE_SAMPLES"])
    orbit = Orbit.read(samples / "pint_FPorbit_Day6223.fits", limb_angle=0)
    nodal = fits.getdata(samples / "pint_FPorbit_Day6223.fits")
    rising = nodal["Time"][1:][(nodal["Z"][:-1] < 0) & (nodal["Z"][1:] >= 0)]
    assert orbit.period.value == pytest.approx(np.diff(rising).mean(), abs=3)
    events, header = fits.getdata(samples / "pint_B1509_RXTE_short.fits", header=True)
    pulsar = SkyCoord(228.48, -59.14, unit="deg")
    mjdref = header["MJDREFI"] + header["MJDREFF"]
    seen = Schedule(np.unique(events["TIME"] // 10) * 10 * u.s, 10 * u.s, pulsar, mjdref=mjdref)
    assert seen.in_orbit(orbit).exposure.sum() == seen.exposure.sum()
    half_a_turn_later = replace(seen, time=seen.time + orbit.period / 2)
    assert half_a_turn_later.in_orbit(orbit).exposure.sum() < 0.7 * seen.exposure.sum()
