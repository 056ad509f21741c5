"""Every form of attitude file gives the attitude that it states, or names a conflict."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from telescope_sim import Detector, InputError, Instrument, Observation

ONE = Instrument([Detector("A", "100 cm2", ["5 deg", "1 deg"])])
TIME = np.arange(0.0, 50, 10)
STATED = {"RA": 80, "DEC": 20, "ROLL": 30}
# Body X looks at (80, 20). Body Y begins due east, and a turn about X lifts it toward north.
ON_X = Rotation.from_euler("ZYX", [80, -20, 60], degrees=True)
# Swift's body Y lies at the position angle of its roll plus 90 deg.
SWIFT = Rotation.from_euler("ZYX", [80, -20, -30], degrees=True)
ON_Z = ON_X * Rotation.from_euler("Y", 90, degrees=True)


def parts(rotation):
    return dict(zip(["Q1", "Q2", "Q3", "Q4"], rotation.as_quat(canonical=True).T, strict=True))


@pytest.fixture
def attitude(write):
    """RA, DEC and ROLL of a bin at 15 s. Values that are no array of 5 hold for all rows."""

    def read(values, columns=None, boresight=None, instrument=ONE, **header):
        rows = {k: v if np.shape(v) == (5,) else [v] * 5 for k, v in values.items()}
        track = write("att.fits", {"TIME": TIME} | rows, **header)
        curve = write("a.lc", {"TIME": [15.0], "COUNTS": [1]}, TIMEDEL=2.0)
        options = {"columns": columns, "boresight": boresight}
        schedule = Observation.read_ogip(curve, track, instrument, **options).schedule
        return [schedule.pointing.ra.deg[0], schedule.pointing.dec.deg[0], schedule.roll.value[0]]

    return read


@pytest.mark.parametrize(
    ("values", "header"),
    [
        ({"QPARAM": ON_X.as_quat()}, {"TELESCOP": "XTE"}),
        ({"QPARAM": SWIFT.as_quat()}, {"TELESCOP": "SWIFT"}),
        ({"QPARAM": SWIFT.as_quat(), "POINTING": [80.0, 20, 30]}, {"TELESCOP": "SWIFT"}),
        (STATED | {"POINTING": [80.0, 20, 30], "FLAG": 0}, {}),
        ({"POINTING": [80.0, 20, 30]}, {}),
        ({"QPARAM": ON_X.as_quat(), "POINTING": [80.0, 20, 30]}, {}),
        (STATED | parts(ON_X), {}),
        ({"RA": 80, "DEC": 20} | parts(ON_X), {}),
        ({"VIEWRA": 80, "VIEWDECL": 20, "ROLLANG": -30}, {}),
        (STATED | {"ROLL": -30}, {"ALIGNMEN": "NORTH"}),
        (STATED | {"ROLLANG": 330}, {}),
    ],
)
def test_every_form_gives_the_same_attitude(attitude, values, header):
    assert_allclose(attitude(values, **header), [80, 20, 30])


def test_stated_angles_outrank_quaternions_with_other_body_axes(attitude):
    with pytest.warns(UserWarning, match="by up to 90.00 deg in pointing"):
        assert_allclose(attitude(STATED | parts(ON_Z)), [80, 20, 30])


@pytest.mark.parametrize(
    ("boresight", "body"),
    [
        ("x", ON_X),
        ("Y", ON_X * Rotation.from_matrix([[0, 1, 0], [0, 0, 1], [1, 0, 0]])),
        ("Z", ON_X * Rotation.from_matrix([[0, 0, 1], [1, 0, 0], [0, 1, 0]])),
        ("-X", ON_X * Rotation.from_euler("Y", 180, degrees=True)),
    ],
)
def test_quaternions_of_an_unknown_mission_need_their_boresight(attitude, boresight, body):
    renamed = {f"ATT_{name}": part for name, part in parts(body).items()}
    columns = {f"attitude:{name}": f"ATT_{name}" for name in parts(body)}
    with pytest.raises(InputError, match="which body axis looks out"):
        attitude(renamed, columns, TELESCOP="OTHER")
    assert_allclose(attitude(renamed, columns, boresight, TELESCOP="OTHER"), [80, 20, 30])


@pytest.mark.parametrize("header", [{}, {"ALIGNMEN": "NORTH"}])
def test_a_missing_roll_is_asked_for_unless_the_cells_are_round(attitude, header):
    values = {"RA": 80, "DEC": 20, "TWIST": -30 if header else 30}
    with pytest.raises(InputError, match=r'no ROLL among .*TWIST.*"attitude:ROLL"'):
        attitude(values, **header)
    assert_allclose(attitude(values, {"attitude:ROLL": "TWIST"}, **header), [80, 20, 30])
    tubes = Instrument([Detector("A", "100 cm2", "1 deg", shape="round")])
    assert_allclose(attitude(values, instrument=tubes, **header)[:2], [80, 20])


def test_a_boresight_that_cannot_apply_is_refused(attitude):
    with pytest.raises(InputError, match="must be X, Y, Z"):
        attitude(parts(ON_X), boresight="up")
    with pytest.raises(InputError, match="is for quaternions"):
        attitude(STATED, boresight="Z")


def test_angles_may_trail_their_quaternions_in_a_slew(write):
    time = np.arange(30.0)
    ra, trailing = (80 + 1.5 * np.clip(time - lag - 10, 0, 10) for lag in (0, 0.2))
    turns = Rotation.from_euler("ZYX", [[each, -20, 60] for each in ra], degrees=True)
    angles = {"RA": trailing, "DEC": [20] * 30, "ROLL": [30] * 30}
    track = write("att.fits", {"TIME": time} | angles | parts(turns))
    curve = write("a.lc", {"TIME": [5.0, 15, 25], "COUNTS": [1, 1, 1], "TIMEDEL": [1, 10, 1]})
    pointing = Observation.read_ogip(curve, track, ONE).schedule.pointing
    assert_allclose(pointing.ra.deg, [80, 87.5, 95])


def test_a_slower_cadence_is_no_gap_but_a_pause_is(write):
    time = np.r_[0:20:0.25, 20:101:10, 200:300:10]
    track = write("att.fits", Table([{"TIME": each} | STATED for each in time]))
    curve = write("a.lc", {"TIME": np.arange(5.0, 290, 10), "COUNTS": [1] * 29}, TIMEDEL=10.0)
    with pytest.warns(UserWarning, match="10 of 29 bins reach"):
        observation = Observation.read_ogip(curve, track, ONE)
    assert_allclose(observation.time.value, np.r_[0:100:10, 200:290:10])


def test_a_conflict_is_refused_until_one_side_is_chosen(attitude):
    drifting = STATED | {"RA": 80 + TIME / 10} | parts(ON_X)
    with pytest.raises(InputError, match=r'"attitude:RA": "RA".*"attitude:Q1": "Q1"'):
        attitude(drifting)
    assert attitude(drifting, {"attitude:RA": "RA"})[0] == pytest.approx(81.5)
    assert attitude(drifting, {"attitude:Q1": "Q1"})[0] == pytest.approx(80)


def test_two_rolls_must_agree(attitude):
    with pytest.raises(InputError, match="ROLLANG = 30 contradicts ROLL"):
        attitude(STATED | {"ROLLANG": 30})
    assert attitude(STATED | {"ROLLANG": 30}, {"ROLLANG": "ROLLANG"})[2] == pytest.approx(-30)


def test_pointings_in_another_extension_check_the_quaternions(write, tmp_path):
    curve = write("a.lc", {"TIME": [15.0], "COUNTS": [1]}, TIMEDEL=2.0)
    tables = [
        Table([{"Time": time + 3, "Ra": 81, "Dec": 20} for time in TIME]),
        Table([{"Time": time} | parts(ON_X) for time in TIME]),
    ]
    fits.HDUList([fits.PrimaryHDU(), *map(fits.BinTableHDU, tables)]).writeto(tmp_path / "two.fits")
    with pytest.raises(InputError, match=r"by up to 0.94 deg in pointing"):
        Observation.read_ogip(curve, tmp_path / "two.fits", ONE)


def test_a_roll_is_converted_with_its_frame(attitude):
    # At the vernal equinox the ecliptic climbs northward, so its north lies to the west.
    found = attitude({"ELON": 0.0001, "ELAT": 0, "ROLL": 0})
    assert_allclose(found, [0, 0, -23.439], atol=1e-3)


@pytest.mark.parametrize(
    ("values", "header", "message"),
    [
        ({"POINTING": [80.0, 23, 30]}, {}, r"\(POINTING\): it is left out, but points up to 3.00"),
        ({"FLAGS": 1}, {}, "whatever their FLAGS"),
        (
            {"QUALITY": np.array([0, 0, 1, 0, 0]), "RA": np.array([80, 80, 0, 80, 80])},
            {},
            "1 of 5 rows are marked as bad",
        ),
        (
            {"RA": np.array([80, 80, 81, 80, 80])},
            {"gti": [(0, 15), (25, 40)]},
            "1 of 5 rows lie outside the good times",
        ),
    ],
)
def test_what_is_left_out_of_an_attitude_is_named(attitude, values, header, message):
    with pytest.warns(UserWarning, match=message):
        assert_allclose(attitude(STATED | values, **header), [80, 20, 30])


def test_flags_that_differ_between_attitudes_are_asked_about(attitude):
    flagged = STATED | {"FLAGS": np.array([0, 0, 1, 0, 0]), "RA": np.array([80, 80, 0, 80, 80])}
    with pytest.raises(InputError, match=r'differ in FLAGS.*"attitude:QUALITY": "FLAGS"'):
        attitude(flagged)
    with pytest.warns(UserWarning, match="1 of 5 rows are marked as bad"):
        assert_allclose(attitude(flagged, {"attitude:QUALITY": "FLAGS"}), [80, 20, 30])
    assert_allclose(attitude(flagged | {"RA": 80}, {"attitude:QUALITY": "none"}), [80, 20, 30])


def test_a_roll_without_a_position_checks_the_quaternions(attitude):
    turns = {"QPARAM": ON_X.as_quat()}
    assert_allclose(attitude(turns | {"ROLL": 390}, TELESCOP="XTE"), [80, 20, 30])
    with pytest.warns(UserWarning, match=r'by up to 5.00 deg.*"attitude:Q1": "Q1"'):
        attitude(turns | {"ROLL": 35}, TELESCOP="XTE")
    assert_allclose(attitude(turns | {"ROLL": 35}, {"attitude:Q1": "Q1"}, "X"), [80, 20, 30])


def test_a_scalar_part_under_another_name_is_asked_for(attitude):
    # These are the same rotation, but not if the scalar part is taken to be positive.
    values = dict(zip(["Q1", "Q2", "Q3", "QS"], -ON_X.as_quat(canonical=True), strict=True))
    with pytest.raises(InputError, match=r'QS may be the scalar part.*"attitude:Q4": "QS"'):
        attitude(values, boresight="X")
    assert_allclose(attitude(values, {"attitude:Q4": "QS"}, "X"), [80, 20, 30])
