"""Clocks, good times and dead time: every way to state them gives the same bins."""

from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from numpy.testing import assert_allclose

from telescope_sim import Detector, InputError, Instrument, Observation, Schedule

ONE = Instrument([Detector("A", "100 cm2", ["5 deg", "1 deg"])])
SLOW = Instrument([replace(ONE.detectors[0], dead_time="1 ms")])
HXMT = {"MJDREFI": 55927, "MJDREFF": 66.184 / 86400, "TIMESYS": "TT"}  # 2012-01-01 UTC
# 2018-05-03T00:00 UTC, which is 2314 days and three leap seconds after that.
MJD, MET = 58241, 2314 * 86400 + 3
SECONDS = np.arange(-200.0, 300, 5)
BINS, COUNTS = np.array([5.0, 15, 25, 35]), [100, 100, 100, 100]


@pytest.fixture
def read(write):
    """Read a curve with a telescope that passes RA 100 at MET, and moves at 0.01 deg/s."""

    def read_curve(columns, instrument=ONE, units=None, text=None, **header):
        track = {"TIME": MET + SECONDS, "RA": 100 + SECONDS / 100, "DEC": 0 * SECONDS}
        attitude = write("att.fits", track | {"ROLL": 0 * SECONDS}, **HXMT)
        curve = write("curve.lc", columns, **header)
        if text:
            curve.write_text(text)
        return Observation.read_ogip(curve, attitude, instrument, units=units)

    return read_curve


def timed(**columns):
    return {"TIME": MET + BINS} | {name: np.broadcast_to(x, 4) for name, x in columns.items()}


@pytest.mark.parametrize(
    ("time", "header"),
    [
        (MET + BINS - 30, HXMT | {"TIMEOFFS": 30.0}),
        (MET + BINS - 30, HXMT | {"TIMEOFFS": 30.0, "TIMEZERO": 30.0}),
        (MET + BINS, {"MJDREF": 55927, "TIMESYS": "UTC", "TREFPOS": "TOPOCENTER"}),
        (MJD + BINS / 86400, {"MJDREFI": 0, "MJDREFF": 0.0, "TIMEUNIT": "d", "TIMESYS": "UTC"}),
        (MJD + (BINS + 69.184) / 86400, {"TIMEUNIT": "d", "TIMESYS": "MJD"}),
        ((MJD - 40587) * 86400 + BINS, {"MJDREF": 40587, "TIMESYS": "UTC"}),
        (BINS, {"DATEREF": "2018-05-03T00:00:00"}),
        (BINS + 37, {"DATEREF": "2018-05-03", "TIMESYS": "TAI"}),
        (BINS + 69.184, {"JDREF": MJD + 2400000.5, "TIMESYS": "TT(TAI)"}),
        (BINS + 18, {"JDREFI": MJD + 2400000, "JDREFF": 0.5, "TIMESYS": "GPS"}),
        (BINS, {"MJDREF": MJD, "JDREF": 1.0, "DATEREF": "1999-01-01", "TIMESYS": "UTC"}),
        ((BINS - 60) / 60, {"MJDREF": MJD, "TIMESYS": "UTC", "TIMEUNIT": "min", "TIMEOFFS": 1}),
    ],
)
def test_every_clock_of_the_fits_standard_gives_the_same_pointings(read, time, header):
    observation = read({"TIME": time, "COUNTS": COUNTS}, **header)
    assert_allclose(observation.schedule.pointing.ra.deg, 100 + BINS / 100, atol=1e-6, rtol=0)
    assert_allclose(observation.exposure.value, 10, atol=1e-5)


def test_a_column_s_own_time_scale_outranks_the_header_s(read, write, tmp_path):
    read(timed(COUNTS=100))
    curve = write("own.lc", {"TIME": BINS + 37, "COUNTS": COUNTS}, MJDREF=MJD, TIMESYS="UTC")
    with fits.open(curve, mode="update") as hdus:
        hdus[1].columns["TIME"].coord_type = "TAI"
    observation = Observation.read_ogip(curve, tmp_path / "att.fits", ONE)
    assert_allclose(observation.schedule.pointing.ra.deg, 100 + BINS / 100)


def test_a_date_within_a_leap_second_is_read(tmp_path):
    dates = ["2016-12-31T23:59:59.5", "2016-12-31T23:59:60.5", "2017-01-01T00:00:00.5"]
    rows = "".join(f"{date},1,0,0,0\n" for date in dates)
    (tmp_path / "leap.csv").write_text("TIME,EXPOSURE,RA,DEC,ROLL\n" + rows)
    assert_allclose(np.diff(Schedule.read(tmp_path / "leap.csv").time.value), 1)


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ({"TREFPOS": "BARYCENTER", "TIMESYS": "TDB"}, "barycentred .*TREFPOS"),
        ({"TIMEREF": "HELIOCENTRIC"}, "TIMEREF says HELIOCENTRIC"),
        ({"TIMEZERO": 1.0, "TIMEOFFS": 2.0}, "TIMEZERO and TIMEOFFS differ"),
        ({"TIMEDEL": 12.0}, "12 s long, but they are 10 s apart"),
        ({"DATEREF": "03/05/18"}, "DATEREF is '03/05/18'"),
    ],
)
def test_times_that_cannot_be_right_are_refused(read, header, message):
    with pytest.raises(InputError, match=message):
        read(timed(COUNTS=100), **header)


@pytest.mark.parametrize("width", [10, 10 / 86400])
def test_a_bare_width_beside_dates_is_in_the_unit_that_fits_the_spacing(read, width):
    rows = "".join(f"{MJD + time / 86400:.11f} {width:.12f} 10\n" for time in BINS)
    curve = read(timed(COUNTS=1), text="MJD TIMEDEL RATE\n" + rows)
    assert_allclose([curve.exposure.value, curve.counts], [[10] * 4, COUNTS], rtol=1e-6)


def test_bare_julian_dates_are_not_taken_for_seconds(read):
    curve = {"TIME": MJD + BINS / 86400, "COUNTS": COUNTS}
    with pytest.raises(InputError, match="may be a Julian date or seconds"):
        read(curve)
    with pytest.warns(UserWarning, match="TIME is not applied to this file"):
        assert_allclose(read(curve, units={"TIME": "mjd"}).exposure.value, 10, rtol=1e-6)


@pytest.mark.parametrize("suffix", ["fits", "ecsv", "csv"])
def test_the_clock_survives_import_saving_and_export(read, tmp_path, suffix):
    read(timed(COUNTS=100), **HXMT).write(tmp_path / f"counts.{suffix}")
    (curve,) = Observation.read(tmp_path / f"counts.{suffix}", ONE).write_ogip(tmp_path / "out")
    header = fits.getheader(curve, "RATE")
    assert (header["DATE-OBS"], header["TSTART"]) == ("2018-05-03T00:01:09.184", MET)


def test_observations_on_different_clocks_are_joined_on_one(read):
    first = read(timed(COUNTS=100), **HXMT)
    later = read({"TIME": BINS + 100, "COUNTS": COUNTS}, MJDREF=MJD, TIMESYS="UTC")
    joined = Observation.join([first, later])
    assert_allclose(joined.time.value[[0, 4]] - MET, [0, 100], atol=1e-5)


CUT = MET + np.array([(0, 12), (12.1, 22), (22.1, 32), (32.1, 40)])


@pytest.mark.parametrize(
    ("columns", "counts"),
    [
        ({"COUNTS": 100}, [100, 100, 100, 100]),
        ({"RATE": 10}, [100, 99, 99, 99]),
        ({"COUNTS": 100, "FRACEXP": 1}, [100, 99, 99, 99]),
    ],
)
def test_bins_cut_by_good_times_keep_their_share(read, columns, counts):
    with pytest.warns(UserWarning, match="3 of 4 bins are cut"):
        observation = read(timed(**columns), gti=list(CUT))
    assert_allclose([observation.exposure.value, observation.counts], [[10, 9.9, 9.9, 9.9], counts])


def test_a_cut_that_the_exposure_holds_already_is_not_made_twice(read):
    curve = timed(COUNTS=100, FRACEXP=[1, 0.5, 1, 1])
    with pytest.warns(UserWarning, match="1 of 4 bins lie outside the good times"):
        observation = read(curve, gti=[(MET, MET + 15), (MET + 30, MET + 50)])
    assert observation.counts.tolist() == [100, 100, 100]
    assert_allclose(observation.exposure.value, [10, 5, 10])
    assert_allclose(observation.schedule.pointing.ra.deg, [100.05, 100.125, 100.35])


@pytest.mark.parametrize(
    ("columns", "header"),
    [
        ({"COUNTS": 101, "LIVETIME": 5}, {}),
        ({"COUNTS": 101, "LIVETIME": 5, "DEADC": 0.5}, {"DEADC": 0.5}),
        ({"COUNTS": 101, "EXPOSURE": 5, "DEADC": 0.5}, {}),
        ({"COUNTS": 101, "EXPOSURE": 10, "DEADC": 0.5}, {}),
        ({"COUNTS": 101, "EXPOSURE": 5}, {"DTCOR": 0.5}),
        ({"COUNTS": 101, "EXPOSURE": 5, "FRACEXP": 1}, {}),
        ({"COUNTS": 101, "FRACEXP": 0.5}, {"ONTIME": 40.0, "LIVETIME": 20.0}),
        ({"COUNTS": 101}, {"ONTIME": 40.0, "LIVETIME": 20.0}),
        ({"COUNTS": 101}, {"ONTIME": 40.0, "EXPOSURE": 20.0}),
        ({"COUNTS": 101}, {"ONTIME": 40.0, "LIVETIME": 20.0, "DEADC": 0.5}),
        ({"RATE": 20.2, "LIVETIME": 5}, {"DEADAPP": "T"}),
        ({"RATE": 10.1, "LIVETIME": 5}, {"DEADAPP": False}),
        ({"RATE": 10.1, "LIVETIME": 5}, {}),
    ],
)
def test_dead_time_counts_once_however_it_is_stated(read, columns, header):
    observation = read(timed(**columns), SLOW, TIMEDEL=10.0, **header)
    assert_allclose([observation.counts, observation.live_time], [[101] * 4, [5] * 4])


def test_dead_times_that_disagree_are_refused(read):
    with pytest.raises(InputError, match=r"row 1: DEADC = 0.9 contradicts LIVETIME"):
        read(timed(COUNTS=100, LIVETIME=5, DEADC=0.9))


@pytest.mark.parametrize(("corrected", "counts"), [("T", 50), ("F", 100)])
def test_a_rate_that_may_be_corrected_for_dead_time_needs_its_keyword(read, corrected, counts):
    rows = "TIME,RATE,LIVETIME\n" + "".join(f"{MET + time},10,5\n" for time in BINS)
    with pytest.raises(InputError, match=f"'# DEADAPP = {corrected}'"):
        read(timed(), text=rows)
    assert_allclose(read(timed(), text=f"# DEADAPP = {corrected}\n{rows}").counts, counts)


def test_a_table_of_counts_honours_the_same_columns_and_keywords():
    columns = {"TIME": 5, "EXPOSURE": 10, "FRACEXP": 0.8, "DEADC": 0.5, "COUNTS": 7}
    meta = {"TIMEZERO": 100.0, "TIMEPIXR": 0.5}
    table = Table([columns | {"RA": 0, "DEC": 0, "ROLL": 0}], meta=meta)
    observation = Observation.from_table(table, ONE)
    assert observation.time == 101 * u.s
    assert (observation.exposure.value, observation.live_time) == (8, 4)


def test_a_heading_may_say_where_in_its_row_a_time_lies(tmp_path):
    (tmp_path / "plan.csv").write_text("t_mid,EXPOSURE,RA,DEC,ROLL\n5,10,0,0,0\n")
    assert Schedule.read(tmp_path / "plan.csv", columns={"TIME": "t_mid"}).time == 0 * u.s


def test_bins_that_are_left_out_are_counted(read, caplog):
    curve = timed(RATE=[1, np.nan, 3, 4], QUALITY=[0, 0, 1, 0], FRACEXP=[1, 1, 1, 0], OTHER=0)
    with pytest.warns(UserWarning, match="1 of 4 bins") as caught:
        assert read(curve).counts.tolist() == [10]
    assert ["no value" in str(each.message) for each in caught] == [True, False]
    assert "1 of 4 rows have no exposure" in caplog.text
    assert "1 column is not used: OTHER" in caplog.text


@pytest.mark.parametrize(
    ("columns", "header"),
    [
        (timed(TSTART=MET + BINS - 5, TSTOP=MET + BINS + 5), {"TIMEPIXR": 0.5}),
        (timed(TIME_MIN=MET + BINS - 5, TIME_MAX=MET + BINS + 5), {"TIMEDEL": 3.2}),
        (timed(TSTOP=MET + BINS + 5), {"TIMEPIXR": 0.5}),
        (timed(TIME=MET + BINS - 5, END_TIME=MET + BINS + 5), {}),
    ],
)
def test_the_edges_of_bins_outrank_their_middles(read, columns, header):
    observation = read(columns | {"COUNTS": COUNTS}, **header)
    assert_allclose(observation.exposure.value, 10)
    assert_allclose(observation.schedule.pointing.ra.deg, 100 + BINS / 100)


@pytest.mark.parametrize(
    ("columns", "header", "message", "remedy", "live"),
    [
        ({"TSTOP": MET + BINS + 5}, {}, "half of the time", {"TIMEPIXR": 0.5}, 10),
        ({"TSTOP": MET + BINS + 5}, {}, "half of the time", {"TIMEPIXR": 0}, 5),
        ({"DEADTIME": 0.1}, {}, "DEADTIME may hold seconds", {"DEADC": 0.9}, 9),
        ({}, {"DEADTIME": 0.1}, "keyword DEADTIME may be seconds", {"DEADC": 0.9}, 9),
        ({}, {"DEADC": 0.9, "ONTIME": 40, "LIVETIME": 20}, "ONTIME is 0.5", {"DEADC": None}, 5),
        ({}, {"ONTIME": 20}, "exposed for 40 s, but the keyword ONTIME", {"ONTIME": None}, 10),
        ({}, {"EXPOSURE": 20.0}, "add the keyword DEADC = 0.5", {"DEADC": 0.5}, 5),
        ({}, {"TIMESYS": "TDB"}, "TDB, as in barycentred files", {"TIMEREF": "LOCAL"}, 10),
        ({}, {"TIMEDEL": 0.01}, "0.01 s long, but they are 10 s apart", {"TIMEDEL": 10}, 10),
        ({}, {"VIGNAPP": True}, "corrected for the collimator", {"VIGNAPP": False}, 10),
        ({}, {"HDUCLAS2": "BKG"}, "counts of the background", {"HDUCLAS2": "TOTAL"}, 10),
    ],
)
@pytest.mark.filterwarnings("ignore:.*whatever their DEADTIME")
def test_a_curve_in_doubt_is_refused_and_its_remedy_works(
    read, columns, header, message, remedy, live
):
    curve = timed(COUNTS=100, **columns)
    with pytest.raises(InputError, match=message):
        read(curve, **header)
    mended = {key: value for key, value in (header | remedy).items() if value is not None}
    assert_allclose(read(curve, **mended).live_time, live)


def test_a_live_time_that_may_be_a_share_needs_its_unit(read):
    with pytest.raises(InputError, match=r'never above 1.*"DEADC": "LIVETIME".*"LIVETIME": "s"'):
        read(timed(COUNTS=100, LIVETIME=0.9))
    assert_allclose(read(timed(COUNTS=100, LIVETIME=0.9), units={"LIVETIME": "s"}).live_time, 0.9)


def test_a_column_of_times_is_scaled_and_keeps_its_own_clock(write):
    track = {"TIME": [0, 200], "RA": [0, 2], "DEC": [0, 0], "ROLL": [0, 0]}
    attitude = write("att.fits", track, MJDREF=58000)
    curve = write("a.lc", {"TIME": [1, 2, 3], "COUNTS": [5, 5, 5]}, **{"MJD-REF": 58000})
    with fits.open(curve, "update") as hdus:
        hdus[0].header["MJDREFI"] = 50000
        hdus[1].header.update(TCTYP1="TIME", TCUNI1="min", TCRPX1=1, TCRVL1=1.0, TCDLT1=0.5)
    observation = Observation.read_ogip(curve, attitude, ONE)
    assert_allclose(observation.schedule.pointing.ra.deg, [0.6, 0.9, 1.2])


def test_good_times_without_a_timezero_take_the_one_that_fits(read):
    columns, header = {"TIME": BINS, "COUNTS": COUNTS}, {"TIMEZERO": float(MET)}
    with pytest.warns(UserWarning, match="has no TIMEZERO, and is taken to share"):
        assert_allclose(read(columns, gti=[(0, 40)], **header).time.value, MET + BINS - 5)
    assert_allclose(read(columns, gti=[(MET, MET + 40)], **header).time.value, MET + BINS - 5)


def test_a_table_of_counts_names_exposures_in_days_and_unused_good_times(write):
    rows = {"MJD": MJD + BINS / 86400, "EXPOSURE": [10 / 86400] * 4, "COUNTS": COUNTS}
    rows |= dict.fromkeys(["RA", "DEC", "ROLL"], np.zeros(4))
    with pytest.warns(UserWarning, match='units={"EXPOSURE": "d"}'):
        Observation.read(write("counts.fits", rows), ONE)
    path = write("counts.fits", rows, [(0, 1)])
    with pytest.raises(InputError, match=r"good times \(GTI\) are not applied.*fits\[1\]"):
        Observation.read(path, ONE, units={"EXPOSURE": "d"})
    found = Observation.read(f"{path}[1]", ONE, units={"EXPOSURE": "d"})
    assert_allclose(found.exposure.value, 10)


@pytest.mark.parametrize(
    "text",
    [
        "DATE-OBS,DATE-END,COUNTS\n2018-05-03T00:00:00,2018-05-03T00:00:10,1\n",
        "TIME (GPS),TIMEDEL [s],COUNTS\n2018-05-03T00:00:23,10,1\n",
        "TIME_TDB,TIMEDEL [s],COUNTS\n2018-05-03T00:01:14.184,10,1\n",
        f"MJD_START,MJD_STOP,COUNTS\n{MJD},{MJD + 10 / 86400},1\n",
        f"TSTART [ms],TSTOP,COUNTS\n{MET}000,{MET + 10}000,1\n",
    ],
)
def test_headings_tell_the_scale_and_the_edges(read, text):
    observation = read(timed(), text=text)
    found = [observation.schedule.pointing.ra.deg[0], observation.exposure.value[0]]
    assert_allclose(found, [100.05, 10], atol=1e-4)


def test_what_text_says_of_its_times_is_read_or_named(read):
    rows = f"TIME,COUNTS\n{MET + 5},1\n{MET + 15},1\n"
    assert_allclose(read(timed(), text="# ONTIME = 2D1\n# LIVETIME = 10\n" + rows).live_time, 5)
    with pytest.raises(InputError, match="a comment says 'since 2014-01-01'"):
        read(timed(), text="# Seconds since 2014-01-01\n" + rows)
    with pytest.raises(InputError, match="the time zone CST is not read"):
        read(timed(), text="TIME (CST),TIMEDEL [s],COUNTS\n2018-05-03T08:00:05,10,1\n")


def test_good_times_in_the_metadata_are_applied(read, tmp_path):
    meta = {"gti": MET + np.array([[0.0, 20]])}
    Table(timed(COUNTS=100), meta=meta).write(tmp_path / "curve.ecsv")
    with pytest.warns(UserWarning, match="2 of 4 bins lie outside the good times"):
        assert len(read(timed(), text=(tmp_path / "curve.ecsv").read_text())) == 2


def test_the_pointings_of_an_observation_are_read_without_a_word_on_dead_time(read, tmp_path):
    read(timed(COUNTS=100, LIVETIME=5)).write(tmp_path / "counts.fits")
    assert_allclose(Schedule.read(tmp_path / "counts.fits").exposure.value, 10)


@pytest.mark.parametrize(
    "header",
    [{"TSTART": MET}, {"TIMEZERO": MET + 5, "TSTART": MET}, {"TIMEOFFS": MET - 70, "TSTART": 70}],
)
def test_without_a_column_the_header_times_the_bins(read, header):
    observation = read({"COUNTS": COUNTS}, TIMEDEL=10, **HXMT | header)
    assert_allclose(observation.schedule.pointing.ra.deg, 100 + BINS / 100)
    with pytest.raises(InputError, match="barycentred"):
        read({"COUNTS": COUNTS}, TIMEDEL=10, TIMEREF="SOLARSYSTEM", **HXMT | header)


def test_xposure_is_the_live_total_in_the_unit_of_time(read):
    columns = {"TIME": (MET + BINS) / 60, "COUNTS": COUNTS}
    observation = read(columns, TIMEUNIT="min", ONTIME=40, XPOSURE=0.5, **HXMT)
    assert_allclose(observation.live_time, 7.5)


def test_a_clock_that_is_corrected_in_one_file_alone_is_refused(write):
    still = {"TIME": [0, 40], "RA": [0, 0], "DEC": [0, 0], "ROLL": [0, 0]}
    curve = write("a.lc", {"TIME": BINS, "COUNTS": COUNTS}, CLOCKAPP=True)
    with pytest.raises(InputError, match=r"att.fits: its clock is not corrected \(CLOCKAPP\)"):
        Observation.read_ogip(curve, write("att.fits", still, CLOCKAPP=False), ONE)


def curve_text(first_line, heading="COUNTS", times=BINS):
    return f"{first_line}\nTIME,{heading}\n" + "".join(f"{MET + time},100\n" for time in times)


@pytest.mark.parametrize("value", ["30 s", "0.5 min", "30 (seconds)", "30 / offset"])
def test_a_keyword_in_text_may_have_its_unit(read, value):
    observation = read(timed(), text=curve_text(f"# TIMEZERO = {value}"))
    assert_allclose(observation.time.value - MET, BINS + 25)


def test_words_after_a_keyword_in_text_are_not_dropped(read):
    with pytest.raises(InputError, match="MJDREF is '55927 UTC', not a number"):
        read(timed(), text=curve_text("# MJDREF = 55927 UTC"))


@pytest.mark.parametrize("heading", ["Counts/s", "counts_per_sec", "cps"])
def test_counts_per_second_are_a_rate(read, heading):
    assert read(timed(), text=curve_text("", heading)).counts.tolist() == [1000] * 4


def test_a_share_of_exposure_has_other_names(read):
    observation = read(timed(COUNTS=COUNTS, EXP_FRAC=0.5), TIMEDEL=10.0)
    assert observation.exposure.value.tolist() == [5] * 4


def test_a_slower_cadence_is_not_taken_for_gaps(read):
    gaps, slower = np.r_[0:10, 15, 30:35], np.r_[0:10, 15:50:10]
    assert read(timed(), text=curve_text("", times=gaps)).exposure.value.sum() == len(gaps)
    with pytest.raises(InputError, match="do not tell the length of a bin; add TIMEDEL"):
        read(timed(), text=curve_text("", times=slower))


def test_counts_that_are_not_whole_are_questioned(read):
    rows = "TIME;COUNTS\n" + "".join(f"{MET + time};{{}}\n" for time in BINS)
    with pytest.raises(InputError, match=r"row 2 .*COUNTS = 1\.205 may hold thousands"):
        read(timed(), text=rows.format(987, "1.205", "1.100", 999))
    with pytest.warns(UserWarning, match="not whole, yet taken as Poisson"):
        read(timed(), text=rows.format(9.5, 1.25, 1.1, 9))
