"""The frame of the command line: help, errors, progress, and the commands list and new."""

import io
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import numba
import pytest

from scenarios import Scenario, progress_bar
from scenarios.library import builtin_names


def test_help_imports_nothing_numerical():
    script = """
import sys
from scenarios.cli import COMMANDS, main
assert all(main([*command, "--help"]) == 0 for command in [[], *zip(COMMANDS)])
sys.exit(", ".join({"numba", "matplotlib", "numpy", "astropy"} & set(sys.modules)) or 0)
"""
    finished = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (finished.returncode, finished.stderr) == (0, "")


def test_version(slatscope):
    assert slatscope("--version") == (0, f"slatscope {version('slatscope')}\n", "")


def test_list_names_every_scenario_and_instrument(slatscope):
    listed = {line.split()[0] for line in slatscope("list").out.splitlines() if line}
    assert listed >= {*builtin_names(), "li-wu", "hxmt-he"}


def test_new_writes_a_scenario_and_spares_an_edited_one(slatscope):
    assert slatscope("new", "mine").status == 0
    assert Scenario.load("mine.toml").instrument.name == "li-wu"
    Path("mine.toml").write_text("edited")
    assert slatscope("new", "mine").status == 1
    assert Path("mine.toml").read_text() == "edited"
    assert slatscope("new", "mine.toml", "--from", "galactic-center", "--overwrite").status == 0
    assert len(Scenario.load("mine").sky.sources) == 8


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("run galactic-centre", "did you mean 'galactic-center'?"),
        ("run missing.toml", "missing.toml: there is no such scenario file"),
        ("run galactic-center --set schedule.rols=4", "did you mean 'rolls'?"),
        ("run galactic-center --set rolls", "--set rolls: write it as NAME=VALUE"),
        ("run galactic-center --set imaging.method=lucy", "unknown method 'lucy'"),
        ("run galactic-center --set schedule.step=0.1arcsec", "GB"),
        ("run tomography --set parameters.trails=1", "did you mean 'trials'?"),
        ("simulate line-spectrum", "an experiment on arrays"),
        ("simulate galactic-center --out counts.xlsx", "must end in .fits, .ecsv or .csv"),
        ("image missing.csv", "missing.csv: no such file"),
        ("image a.csv a.csv", "given twice"),
        ("new folder/", "not a name for a file"),
        ("new mine --from galactic", "did you mean 'galactic-center'?"),
    ],
)
def test_bad_input_gives_one_line_and_leaves_nothing_behind(slatscope, tmp_path, command, message):
    status, out, err = slatscope(*command.split())
    assert (status, out) == (1, "")
    assert err.startswith("error: ")
    assert message in err
    assert err.count("\n") == 1
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_on_a_terminal_and_stays_out_of_logs(monkeypatch, terminal):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setenv("TERM", "xterm")
    for name in ("FORCE_COLOR", "TTY_COMPATIBLE", "TTY_INTERACTIVE"):
        monkeypatch.delenv(name, raising=False)
    with progress_bar("Trials of [this]") as progress:
        progress(1, 4)
        numba.njit(lambda: 1)()
    shown = stream.getvalue()
    words = "Trials of [this]", "25%", "compiling"
    assert all(word in shown for word in words) if terminal else shown == ""


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("imaging.bootstrap=10001", "at most 10,000 samples"),
        ("study." + "a." * 2000 + "a=1", "at most 32 levels"),
        ("study.a=" + "[" * 2000 + "]" * 2000, "at most 32 levels"),
    ],
    ids=["bootstrap", "key", "value"],
)
def test_a_setting_past_a_limit_is_one_line(slatscope, setting, words):
    finished = slatscope("run", "galactic-center", "--set", setting)
    assert (finished.status, finished.err.count("\n")) == (1, 1)
    assert words in finished.err
