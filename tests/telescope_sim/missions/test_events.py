"""Event lists are counted as a histogram counts them."""

import shutil
from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import MaskedColumn, Table
from numpy.testing import assert_allclose, assert_array_equal

from telescope_sim import Band, Detector, InputError, Instrument, Observation

DETECTORS = [Detector(name, "100 cm2", ["5 deg", "1 deg"]) for name in ("A", "B")]
ONE = Instrument(DETECTORS[:1])
BANDED = Instrument(DETECTORS, bands=[Band("soft", [2, 6] * u.keV), Band("hard", [6, 10] * u.keV)])
RNG = np.random.default_rng(4)
TIME, UNIT, PI = RNG.uniform(0, 20, 2000), RNG.integers(0, 3, 2000), RNG.integers(0, 20, 2000)
EBOUNDS = {"CHANNEL": range(20), "E_MIN": np.arange(20) / 2, "E_MAX": np.arange(1, 21) / 2}
GROUPS = {"A": "0,2", "B": "1"}

pytestmark = pytest.mark.filterwarnings("ignore:.*events lie in no band")


@pytest.fixture
def read(write):
    def read_events(values, instrument=ONE, gti=((0, 20),), header=None, more=(), **options):
        track = write("att.fits", {"TIME": [-5, 25], "RA": [0, 0], "DEC": [0, 0], "ROLL": [0, 0]})
        events = write(
            "events.fits", {"TIME": TIME} | values, gti, EXTNAME="EVENTS", **header or {}
        )
        for name, table in more:
            fits.append(events, Table(table).as_array(), fits.Header({"EXTNAME": name}))
        return Observation.read_ogip(events, track, instrument, **options)

    return read_events


def test_bins_start_anew_in_each_good_interval_and_the_last_keeps_its_share(read):
    outside = np.sum((TIME < 1) | ((TIME > 6) & (TIME < 11.5)) | (TIME > 15.5))
    with pytest.warns(UserWarning, match=f"{outside:,} of 2,000 events lie outside"):
        observation = read({}, gti=[(11.5, 15.5), (1, 6)], bin_time=2 * u.s)
    counts, _ = np.histogram(TIME, [1, 3, 5, 6, 11.5, 13.5, 15.5])
    assert_array_equal(observation.counts, np.delete(counts, 3))
    assert observation.time.value.tolist() == [1, 3, 5, 11.5, 13.5]
    assert observation.exposure.value.tolist() == [2, 2, 1, 2, 2]


@pytest.mark.parametrize("way", ["energy", "ranges", "own bounds", "response"])
def test_events_are_sorted_by_detector_and_band(read, write, way):
    columns, options = {"DET_ID": UNIT, "PI": PI}, {}
    if way == "energy":
        columns["ENERGY"] = (500 * PI + 250) * u.eV
    elif way == "own bounds":
        options["more"] = [("EBOUNDS", EBOUNDS)]
    else:
        ranges = {"soft": "4-11", "hard": "12-15,16-19"}
        options["channels"] = ranges if way == "ranges" else write("response.rmf", EBOUNDS)
    observation = read(columns, BANDED, detectors=GROUPS, **options)
    edges = [np.arange(21), [0, 1, 2], [4, 12, 20]]
    assert_array_equal(observation.counts, np.histogramdd([TIME, UNIT % 2, PI], edges)[0].ravel())
    assert observation.channel_index.tolist() == [0, 1, 2, 3] * 20


def test_a_detector_without_events_is_absent_and_not_dark(read):
    with pytest.warns(UserWarning, match="events are of other detectors"):
        observation = read({"DETECTOR": np.array(["b", "C", "C"])[UNIT]}, Instrument(DETECTORS))
    assert set(observation.detector_index) == {1}
    assert observation.counts.sum() == np.sum(UNIT == 0)


def test_events_outside_the_bands_are_counted_and_still_cost_dead_time(read):
    slow = Instrument([replace(DETECTORS[0], dead_time="1 ms")])
    with pytest.warns(UserWarning, match=f"{np.sum(PI > 4):,} of 2,000 events lie in no band"):
        observation = read({"PI": PI}, slow, channels="0-4", bin_time="20 s")
    assert (observation.counts, observation.live_time) == (np.sum(PI <= 4), 18)
    assert_allclose(read({}, slow, header={"ONTIME": 20.0, "LIVETIME": 15.0}).live_time, 0.75)


def test_several_tables_of_good_times_must_all_hold(read):
    with pytest.warns(UserWarning, match="GTI") as caught:
        observation = read({}, more=[("GTI2", {"START": [-3.0, 12], "STOP": [4.0, 30]})])
    assert "2 GTI tables differ" in str(caught[0].message)
    assert observation.time.value.tolist() == [0, 1, 2, 3, *range(12, 20)]


def test_without_good_times_the_assumed_exposure_is_named(read):
    with pytest.warns(UserWarning, match="from TSTART to TSTOP counts as exposed"):
        observation = read({}, gti=None, header={"TSTART": 0.0, "TSTOP": 22.0, "TIMEZERO": 1.0})
    assert observation.time.value.tolist() == list(range(1, 23))
    assert_array_equal(observation.counts, np.histogram(TIME, np.arange(23))[0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"detectors": None}, "DET_ID holds 0, 1, 2; .* detectors={'A': '0'}"),
        ({"detectors": {"A": "0-1", "B": "1"}}, "B=1 must name detectors .* no other has taken"),
        ({"detectors": {"C": "0"}}, "unknown detector 'C'"),
        ({"channels": None}, "channels=FILE"),
        ({"channels": "4-11"}, "channels={'soft': '4-11'}"),
        ({"channels": {"soft": "4-12", "hard": "12-19"}}, "must not overlap"),
        ({"channels": {"soft": "11-4"}}, "from the first to the last"),
        ({"channels": {"soft": "50-60"}}, "no event lies in a band"),
        ({"header": {"TIMEDEL": 0.3}}, 'use bin_time="1.2 s"'),
        ({"gti": [(21, 22)]}, "no event lies within the good times"),
        ({"bin_time": 1 * u.ns}, "longer bin_time"),
    ],
)
def test_what_cannot_be_sorted_is_refused(read, options, message):
    usual = {"detectors": GROUPS, "channels": {"soft": "4-11"}}
    with pytest.raises(InputError, match=message):
        read({"DET_ID": UNIT, "PI": PI}, BANDED, **usual | options)


@pytest.mark.filterwarnings("ignore:.*outside the good times")
@pytest.mark.parametrize("way", ["column", "keyword"])
def test_each_detector_has_its_own_good_times(write, way):
    track = write("att.fits", {"TIME": [-5, 25], "RA": [0, 0], "DEC": [0, 0], "ROLL": [0, 0]})
    events = write("events.fits", {"TIME": TIME, "DET_ID": UNIT}, EXTNAME="EVENTS")
    good = Table({"START": [0.0, 0, 0], "STOP": [20.0, 5, 20], "DET_ID": [0, 1, 2]})
    parts = [(good["START", "STOP"][n : n + 1], {"DET_ID": n}) for n in range(3)]
    for table, header in [(good, {})] if way == "column" else parts:
        fits.append(events, table.as_array(), fits.Header(header))
    found = Observation.read_ogip(
        events, track, Instrument(DETECTORS), detectors=GROUPS, bin_time="20 s"
    )
    assert found.exposure.value.tolist() == [20, 5]
    assert found.counts.tolist() == [np.sum(UNIT != 1), np.sum((UNIT == 1) & (TIME < 5))]


@pytest.mark.parametrize("flags", [UNIT, np.c_[UNIT == 1, UNIT == 2]])
def test_events_that_are_marked_as_bad_are_left_out_but_cost_dead_time(read, flags):
    slow = Instrument(replace(DETECTORS[0], dead_time="1 ms"))
    with pytest.warns(UserWarning, match=f"{np.sum(UNIT > 0):,} of 2,000 events are marked as bad"):
        observation = read({"QUALITY": flags}, slow, bin_time="20 s")
    assert observation.counts.tolist() == [np.sum(UNIT == 0)]
    assert_allclose(observation.live_time, 20 - 2000 * 1e-3)


def test_events_with_a_null_channel_are_left_out_without_bands_too(read):
    with pytest.warns(UserWarning, match=f"{np.sum(PI == 0)} of 2,000 events have a null channel"):
        observation = read({"PI": MaskedColumn(PI, mask=PI == 0, fill_value=-1)}, bin_time="20 s")
    assert observation.counts.tolist() == [np.sum(PI > 0)]


def test_a_copied_event_list_counts_once(read, tmp_path):
    once = read({})
    shutil.copy(tmp_path / "events.fits", tmp_path / "copy.fits")
    files = [tmp_path / "events.fits", tmp_path / "copy.fits"]
    assert_array_equal(Observation.read_ogip(files, tmp_path / "att.fits", ONE).counts, once.counts)


def test_grades_and_flags_that_differ_are_asked_about_and_each_answer_holds(read):
    flags = {"GRADE": UNIT, "STATUS": UNIT == 1, "FLAG": 0 * UNIT}
    with pytest.raises(InputError, match=r'differ in GRADE, STATUS, .*"QUALITY": "none"'):
        read(flags)
    assert read(flags, columns={"QUALITY": "none"}).counts.sum() == len(UNIT)
    with pytest.warns(UserWarning, match="marked as bad"):
        assert read(flags, columns={"QUALITY": "STATUS"}).counts.sum() == np.sum(UNIT != 1)


def test_unlisted_channels_are_named(read):
    with pytest.warns(UserWarning, match=f"{np.sum(PI == 19)} events are in channels that it"):
        read({"DET_ID": UNIT, "PI": PI + 1}, BANDED, more=[("EBOUNDS", EBOUNDS)], detectors=GROUPS)


def test_a_bin_time_chooses_the_events_beside_a_light_curve(read):
    curve = ("RATE", {"TIME": [5.0, 15], "COUNTS": [1, 1]})
    assert read({}, more=[curve], bin_time="20 s").counts.tolist() == [len(TIME)]


def test_an_interval_of_no_weight_is_a_bad_one(read):
    intervals = {"START": [0, 8, 12], "STOP": [8, 12, 20], "WEIGHT": [1, 0, 1]}
    with pytest.warns(UserWarning, match="intervals|outside") as caught:
        observation = read({}, gti=None, more=[("GTI", intervals)], bin_time=8 * u.s)
    assert_array_equal(observation.counts, np.histogram(TIME, [0, 8, 12, 20])[0][::2])
    said = " ".join(str(each.message) for each in caught)
    assert "1 of 3 intervals are marked as bad" in said
    with pytest.raises(InputError, match=r"row 3: WEIGHT = 0\.5 must be 1 to use"):
        read({}, gti=None, more=[("GTI", intervals | {"WEIGHT": [1, 0, 0.5]})])


@pytest.mark.parametrize(
    ("columns", "kept", "enough", "options"),
    [
        ({"PI": PI}, "4:15", "4:19", {"more": [("EBOUNDS", EBOUNDS)]}),
        ({"PI": PI}, ":8,11:", "0:1,3:", {"channels": {"soft": "4-11"}}),
        ({"ENERGY": 500 * PI * u.eV}, "3e3:1e4", "2e3:1e4", {}),
    ],
)
def test_a_selection_that_cuts_into_a_band_is_refused(read, columns, kept, enough, options):
    header = {"DETNAM": "A", "DSTYP2": next(iter(columns))}
    read(columns, BANDED, header=header | {"DSVAL2": enough}, **options)
    with pytest.raises(InputError, match=f"in {kept} were kept"):
        read(columns, BANDED, header=header | {"DSVAL2": kept}, **options)


def test_rejected_events_are_refused_and_flags_of_good_times_are_named(read):
    with pytest.raises(InputError, match="counts of bad events"):
        read({}, header={"HDUCLAS2": "REJECTED"})
    with pytest.warns(UserWarning, match="their FLAG"):
        read({}, gti=None, more=[("GTI", {"START": [0], "STOP": [20], "FLAG": [1]})])


def test_a_table_of_exposures_needs_a_live_time_beside_it(read):
    more = [("EXPOSU01", {"TIME": [1], "FRACEXP": [0.5]})]
    with pytest.raises(InputError, match="give those the keyword DEADC"):
        read({}, more=more)
    with pytest.warns(UserWarning, match="live time of their own"):
        assert read({}, more=more, header={"DEADC": 0.5}).live_time.sum() == 10


def test_the_channels_are_those_that_the_energies_are_listed_for(read, tmp_path):
    bounds = Table(EBOUNDS, meta={"EXTNAME": "EBOUNDS", "CHANTYPE": "PHA"})
    bounds.write(tmp_path / "pha.rmf", format="fits")
    events, options = {"PI": 0 * PI, "PHA": PI}, {"channels": tmp_path / "pha.rmf"}
    low = Instrument(ONE.detectors, bands=Band("low", [2, 5] * u.keV))
    with pytest.raises(InputError, match='"CHANNEL": "PHA"'):
        read(events, low, **options)
    with pytest.raises(InputError, match=r'give the right response, or .*"CHANNEL": "PI"'):
        read({"PI": PI}, low, **options)
    confirmed = read({"PI": PI}, low, **options, columns={"CHANNEL": "PI"})
    assert confirmed.counts.sum() == np.sum((PI >= 4) & (PI < 10))
    options["columns"] = {"CHANNEL": "PHA"}
    assert read(events, low, **options).counts.sum() == np.sum((PI >= 4) & (PI < 10))
    with pytest.raises(InputError, match="cover 2 to 10 keV; give the instrument's band those"):
        read(events, Instrument(ONE.detectors, bands=Band("wide", [2, 20] * u.keV)), **options)


BAD = {"START": [4.0], "STOP": [9.0]}


@pytest.mark.filterwarnings("ignore:.*(outside the good times|no GTI table)")
@pytest.mark.parametrize(("name", "gti"), [("BTI", [(0, 20)]), ("BAD_TIMES", None)])
def test_bad_times_are_left_out(read, name, gti):
    observation = read({}, gti=gti, header={"TSTART": 0, "TSTOP": 20}, more=[(name, BAD)])
    assert observation.exposure.value.sum() == 15
    assert observation.counts.sum() == np.sum((TIME < 4) | (TIME > 9))


@pytest.mark.parametrize("name", ["SAA", "SAA_GTI", "NOT_GTI"])
def test_intervals_of_another_name_are_never_taken_as_good(read, name):
    with pytest.warns(UserWarning, match=f"intervals of {name} .* are not applied"):
        assert read({}, more=[(name, BAD)]).exposure.value.sum() == 20
    with pytest.raises(InputError, match="may be good or bad times; set its EXTNAME"):
        read({}, gti=None, more=[(name, BAD)])


@pytest.mark.filterwarnings("ignore:.*outside the good times")
def test_intervals_under_other_headings_are_applied_or_refused(read):
    assert read({}, more=[("BTI", {"BEGIN": [4.0], "END": [9.0]})]).exposure.value.sum() == 15
    with pytest.raises(InputError, match="give them the columns START and STOP"):
        read({}, more=[("BTI", {"OBT_START": [4.0], "OBT_END": [9.0]})])


@pytest.mark.parametrize(
    "header", [{"DETNAM": "PCU 2-3"}, {"ROWID1": "X1LSpecPcu0", "ROWID2": "X1LSpecPcu2"}]
)
def test_the_header_names_the_counters_in_several_ways(read, header):
    with pytest.raises(InputError, match=r"of 2 counters .* area to 2600 cm2"):
        read({"PHA": PI}, "rxte-pca", header=header, channels="0-19")


@pytest.mark.parametrize("header", [{"TLMIN2": 0, "TLMAX2": 79}, {"DETCHANS": 80}])
def test_a_response_for_another_number_of_channels_is_refused(read, write, header):
    one = Instrument(DETECTORS[0], bands=BANDED.bands)
    with pytest.raises(InputError, match=r"the events have 80 channels, but .* has 20"):
        read({"PI": PI}, one, header=header, channels=write("response.rmf", EBOUNDS))


def test_some_counters_do_not_get_the_area_of_all(read):
    columns, limits = {"PCUID": UNIT, "PHA": PI}, {"TLMIN2": 0, "TLMAX2": 4}
    for detectors in (None, {"PCA": "0-4"}):
        with pytest.raises(InputError, match=r"of 3 counters .* area to 3900 cm2"):
            read(columns, "rxte-pca", channels="0-19", detectors=detectors)
    with pytest.raises(InputError, match="area to 1300 cm2"):
        read({"PHA": PI}, "rxte-pca", header={"DETNAM": "PCU2"}, channels="0-19")
    with pytest.raises(InputError, match=r"only 3 of the 5 .*'A': '0,1,2'"):
        read(columns, header=limits)
    assert read(columns, header=limits, detectors={"A": "0,1,2"}).counts.sum() == len(TIME)
