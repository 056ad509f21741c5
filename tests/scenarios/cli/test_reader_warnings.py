"""What the readers warn of stays with the counts, and reaches every result."""

import json
from pathlib import Path

import pytest

from reconstruction import reconstruct
from scenarios import Scenario
from telescope_sim import Observation

# The seconds of the position are missing, which the reader warns of.
CATALOG = "NAME,RAh,RAm,RAs,DEC,FLUX\nx,17,46,,-28.9,0.1\n"


@pytest.fixture
def flagged(slatscope):
    """A file of counts in which six rows hold nonsense, and are marked so."""
    table = Scenario.load("galactic-center").simulate().to_table()
    table["QUALITY"] = [int(100 <= row < 106) for row in range(len(table))]
    table["COUNTS"][100:106] *= 5
    table.write("flagged.ecsv")
    Path("known.csv").write_text(CATALOG)


@pytest.mark.filterwarnings("always::UserWarning")
@pytest.mark.usefixtures("without_pictures")
def test_the_summary_has_them_and_the_command_prints_each_once(slatscope, flagged):
    finished = slatscope("image", "flagged.ecsv", "--catalog", "known.csv", "--out", "out")
    summary = json.loads(Path("out/summary.json").read_text())
    assert (summary["fit"]["rows"], summary["transients"]) == (784 - 6, 0)
    for words in ("flagged.ecsv: 6 of 784 rows are marked as bad", "known.csv: RAs is blank"):
        assert sum(words in each for each in summary["warnings"]) == 1
        assert finished.err.count(words) == 1


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_they_outlast_saving_and_joining_even_if_they_are_not_shown(flagged):
    Observation.read("flagged.ecsv").write("saved.fits")
    saved = Observation.read("saved.fits")
    parts = saved.select(slice(400)), saved.select(slice(400, None))
    warnings = " ".join(reconstruct(parts, method="model", catalog="known.csv").warnings)
    assert (warnings.count("marked as bad"), warnings.count("known.csv")) == (1, 1)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_those_of_a_scenarios_files_reach_its_run(flagged):
    scenario = Scenario.load("galactic-center").with_settings({"sky": {"catalog": "known.csv"}})
    assert any("known.csv" in each for each in scenario.run().summary["warnings"])
