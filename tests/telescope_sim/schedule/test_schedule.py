"""Rasters, scans, spins and tables."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord

from telescope_sim import InputError, Orbit, Schedule
from telescope_sim.modulation.geometry import rotate
from telescope_sim.schedule.turns import rotation_vectors, turn, turn_angles

CENTER = SkyCoord(0, 0, unit="deg", frame="galactic")
NORTH = SkyCoord(200, 70, unit="deg")
RASTER = {"size": 6 * u.deg, "step": 1 * u.deg, "duration": 24 * u.h}
SCAN = {"size": [6, 20] * u.deg, "speed": 0.06 * u.deg / u.s, "spacing": 5 * u.deg}
SPIN = {"period": 90 * u.s, "duration": 3 * u.min}


def test_the_papers_raster():
    schedule = Schedule.raster(CENTER, **RASTER)
    lon, lat = schedule.pointing.l.wrap_at("180d").deg, schedule.pointing.b.deg
    assert list(zip(lat[::8], lon[::8], strict=True)) == [
        (b, l)
        for b in range(-3, 4)
        for l in range(-3, 4)  # noqa: E741
    ]
    assert list(schedule.roll.value[:9]) == [*(22.5 * np.arange(8)), 0]
    assert u.allclose(schedule.time + schedule.exposure, np.arange(1, 393) / 392 * u.day)


@pytest.mark.parametrize("latitude", [90, -90, 89.999, 45])
def test_a_raster_has_the_same_shape_anywhere(latitude):
    center = SkyCoord(10, latitude, unit="deg")
    there, here = Schedule.raster(center, **RASTER), Schedule.raster(CENTER, **RASTER)
    apart = [each.axes[:, 2] @ each.axes[:, 2].T for each in (there, here)]
    np.testing.assert_allclose(*apart, atol=1e-12)
    assert there.pointing[196].separation(center).deg < 1e-9


def test_a_scan_goes_to_and_fro_at_its_speed_in_its_direction():
    scan = Schedule.scan(NORTH, **SCAN, direction=30 * u.deg, roll=75 * u.deg)
    lines = scan.pointing.reshape(5, 100)
    assert lines[2, :-1].separation(lines[2, 1:]).deg == pytest.approx(0.06)
    assert lines[2, -1].separation(lines[3, 0]).deg == pytest.approx(5)
    assert NORTH.position_angle(lines[2, -1]).deg == pytest.approx(30)
    assert scan.roll[249:251].mean().value == pytest.approx(75, abs=1e-3)


@pytest.mark.parametrize(
    "schedule",
    [
        Schedule.scan(NORTH, **SCAN, direction=30 * u.deg, roll=75 * u.deg).select(slice(100, 200)),
        Schedule.rotation(NORTH, **SPIN, offset=3 * u.deg),
        Schedule.rotation(CENTER, **SPIN).in_frame("icrs"),
    ],
)
def test_each_bin_ends_where_the_next_begins(schedule):
    half = rotation_vectors(schedule.axes, schedule.sweep.to_value(u.rad))[:, None] / 2
    starts, ends = rotate(schedule.axes, -half), rotate(schedule.axes, half)
    np.testing.assert_allclose(ends[:-1], starts[1:], atol=1e-10)


def test_a_spin_turns_east_of_north_once_in_a_period():
    assert Schedule.rotation(CENTER, **SPIN).roll.value[:3] == pytest.approx([2, 6, 10])
    cone = Schedule.rotation(NORTH, **SPIN, offset=3 * u.deg).pointing
    assert NORTH.separation(cone).deg == pytest.approx(3)
    assert NORTH.position_angle(cone[90:93]).deg == pytest.approx([2, 6, 10])


def test_turns_are_rotations():
    axes = Schedule.raster(NORTH, **RASTER).axes
    angles = np.random.default_rng(0).normal(size=(len(axes), 3))
    vectors = rotation_vectors(axes, angles)
    np.testing.assert_allclose(turn(angles) @ axes, rotate(axes, vectors[:, None]), atol=1e-12)
    np.testing.assert_allclose(turn_angles(axes, vectors), angles, atol=1e-12)


def test_dither_is_even_within_its_radius_and_seeded():
    plain = Schedule.raster(NORTH, **RASTER)
    dithered = plain.dither(0.2 * u.deg, seed=1)
    areas = (plain.pointing.separation(dithered.pointing).deg / 0.2) ** 2
    assert areas.max() <= 1
    assert abs(areas.mean() - 0.5) < 4 / np.sqrt(12 * len(plain))
    assert np.array_equal(plain.dither(0.2 * u.deg, seed=1).axes, dithered.axes)
    assert not np.allclose(plain.dither(0.2 * u.deg, seed=2).axes, dithered.axes)


def test_joined_schedules_follow_one_another_and_keep_their_attitudes():
    raster, spin = Schedule.raster(CENTER, **RASTER), Schedule.rotation(NORTH, **SPIN)
    late = Schedule(3 * u.day, 1 * u.s, NORTH)
    joined = Schedule.join([raster, spin, late])

    assert joined.frame == "galactic"
    np.testing.assert_allclose(
        joined.axes, np.vstack([raster.axes, spin.axes, late.axes]), atol=1e-9
    )
    assert u.allclose(joined.time[392:], np.append(spin.time + 1 * u.day, 3 * u.day))
    assert np.array_equal(joined.sweep[392:-1], spin.sweep)
    assert not joined.sweep[:392].value.any()


@pytest.mark.parametrize("suffix", ["csv", "ecsv", "fits"])
def test_a_schedule_survives_a_file(tmp_path, suffix):
    schedule = Schedule.scan(CENTER, **SCAN).in_orbit(Orbit(phase=200 * u.deg))
    schedule.write(tmp_path / f"scan.{suffix}")
    before, after = schedule.to_table(), Schedule.read(tmp_path / f"scan.{suffix}").to_table()
    assert before.colnames == after.colnames
    for name in before.colnames:
        assert u.allclose(before[name], after[name], rtol=1e-14)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("0,1,2,3,4\n1,-1,2,3,4", "row 2.*EXPOSURE.*negative"),
        ("0,1,2,3,nan", "row 1.*ROLL"),
        ("0,1,2,93,4", "row 1.*DEC"),
        ("0,0,2,3,4", "no row with any exposure"),
        ("", "no row"),
    ],
)
def test_faults_in_a_table_name_the_row(tmp_path, rows, message):
    (tmp_path / "mine.csv").write_text("TIME,EXPOSURE,RA,DEC,ROLL\n" + rows)
    with pytest.raises(InputError, match=rf"mine\.csv.*{message}"):
        Schedule.read(tmp_path / "mine.csv")


@pytest.mark.parametrize(
    ("make", "arguments", "message"),
    [
        (Schedule.raster, RASTER | {"step": "1e-6 deg"}, "GB of memory, and the limit"),
        (Schedule.raster, RASTER | {"rolls": 10**12}, "GB of memory, and the limit"),
        (Schedule.scan, SCAN | {"bin_time": "1 us"}, "GB of memory, and the limit"),
        (Schedule.rotation, SPIN | {"duration": "30 yr"}, "GB of memory, and the limit"),
        (Schedule.raster, RASTER | {"step": 1}, "step needs a unit"),
        (Schedule.raster, RASTER | {"rolls": 0}, "rolls must be a whole number"),
        (Schedule.raster, RASTER | {"size": [1, 2, 3] * u.deg}, "size must"),
        (Schedule.scan, SCAN | {"size": 0 * u.deg}, "size must"),
        (Schedule.scan, SCAN | {"speed": "1 deg"}, "speed needs a unit"),
    ],
)
def test_bad_patterns_are_refused_at_once(make, arguments, message):
    with pytest.raises(InputError, match=message):
        make(CENTER, **arguments)


def test_a_roll_in_another_frame_is_not_guessed_at():
    with pytest.raises(InputError, match="ICRS or Galactic"):
        Schedule(0 * u.s, 1 * u.s, NORTH.fk4)


@pytest.mark.parametrize("size", range(1, 9))
def test_a_schedule_may_be_repeated_without_a_pause(size):
    once = Schedule.raster(CENTER, **RASTER | {"size": size * u.deg}, rolls=1)
    twice = once.repeat(2, every=24 * u.h)
    assert u.allclose(twice.time, np.arange(len(twice)) / len(once) * u.day, rtol=1e-12)
    with pytest.raises(InputError, match="every must be at least 86400"):
        once.repeat(2, every=86399.99 * u.s)


def test_equal_times_in_different_units_are_equal():
    spin = Schedule.rotation(CENTER, period=1 * u.d, duration=66 * u.min, bin_time=1.1 * u.h)
    assert len(spin) == 1
    times = {"duration": 66 * u.min, "period": 1.1 * u.h, "fold": 66 * u.min}
    assert u.allclose(Schedule.survey("2030-01-31", **times).exposure.sum(), 3960 * u.s)
