"""Changes of an instrument whose detectors share their keys."""

import pytest

from scenarios import Scenario
from telescope_sim import InputError

SCHEDULE = {
    "kind": "raster",
    "center": {"glon": 30, "glat": 0},
    "size": "2 deg",
    "step": "1 deg",
    "duration": "1 h",
}
FILE = """
detector = [{ name = "A" }, { name = "B" }, { name = "C", area = "7 cm2" }]
[detector_defaults]
area = "100 cm2"
fwhm = ["5 deg", "0.5 deg"]
dead_time = "3 us"
"""


@pytest.fixture
def scenario(tmp_path):
    (tmp_path / "mine.toml").write_text(FILE)
    return Scenario({"instrument": "mine.toml", "schedule": SCHEDULE}, directory=tmp_path)


def values(scenario, key):
    return [getattr(each, key).value.tolist() for each in scenario.instrument.detectors]


def test_a_default_reaches_the_detectors_that_do_not_state_it(scenario):
    other = scenario.with_settings({"instrument.detector.A.orientation": "10 deg"})
    other = other.with_settings({"instrument.detector_defaults.area": "400 cm2"})
    assert values(other, "area") == [400, 400, 7]


def test_the_defaults_of_a_scenario_and_of_a_preset_can_be_changed():
    satellite = Scenario.load("small-satellite")
    larger = satellite.with_settings({"instrument.detector_defaults.area": "200 cm2"})
    assert values(larger, "area") == [200] * 4
    scan = Scenario({"instrument": "hxmt-he", "schedule": SCHEDULE})
    half = scan.with_settings({"instrument.detector_defaults.open_fraction": 0.837 / 2})
    assert values(half, "open_area") == pytest.approx([a / 2 for a in values(scan, "open_area")])


@pytest.mark.parametrize(
    "change", [{"detector_defaults.area": "1 cm2"}, {"detector_defaults": {"area": "1 cm2"}}]
)
def test_a_default_that_no_detector_takes_is_refused(change):
    scenario = Scenario({"instrument": "li-wu", "schedule": SCHEDULE})
    with pytest.raises(InputError, match=r"set instrument\.detector\.\*\.area"):
        scenario.with_settings({f"instrument.{key}": value for key, value in change.items()})


def test_a_shared_part_is_changed_or_removed_for_one_detector_alone(scenario):
    changes = {"instrument.detector.B.fwhm.2": "1 deg", "instrument.detector.A.dead_time": None}
    changed = scenario.with_settings(changes)
    assert values(changed, "fwhm") == [[5, 0.5], [5, 1], [5, 0.5]]
    assert values(changed, "dead_time") == [0, 3, 3]
