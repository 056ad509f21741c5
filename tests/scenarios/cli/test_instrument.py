"""The ``instrument`` command."""

import warnings
from pathlib import Path

import numpy as np


def test_it_prints_the_figures_and_keeps_an_earlier_plot(slatscope):
    first = slatscope("instrument", "li-wu")
    plot = Path("results/li-wu-instrument.png")
    assert first.status == 0
    assert "A 5 0.5 0 2.5 700 700 700 62.3" in " ".join(first.out.split())
    assert f"{5 * np.sqrt(0.089 / 1400 / 1e4):.3g} photons/cm2/s" in first.out
    assert plot.read_bytes().startswith(b"\x89PNG")

    plot.write_text("mine")
    assert "Kept the earlier" in slatscope("instrument", "li-wu").out
    assert "--overwrite" in slatscope("instrument", "li-wu", "--out", plot).err
    assert plot.read_text() == "mine"


def test_an_instrument_with_bands_is_rated_in_crab_units(slatscope):
    finished = slatscope("instrument", "hxmt-le", "--out", "le.svg")
    assert "mCrab in 1-6" in finished.out
    assert "Cosmic, open cells" in finished.out
    assert "Photon energy" in Path("le.svg").read_text()


def test_an_unknown_name_gets_a_suggestion(slatscope):
    finished = slatscope("instrument", "hxmt-h")
    assert finished.status == 1
    assert "did you mean 'hxmt-he'" in finished.err


def test_a_scenario_gives_its_instrument_and_each_detectors_matrix(slatscope):
    slatscope("new", "mine", "--from", "hxmt-scan")
    finished = slatscope("instrument", "mine.toml", "--responses", "matrices", "--out", "he.svg")
    assert finished.status == 0
    names = ["blind", "narrow-1", "narrow-2", "narrow-3", "wide"]
    assert sorted(each.name for each in Path("matrices").iterdir()) == [f"{n}.rsp" for n in names]
    assert all(words in Path("he.svg").read_text() for words in ("photopeak", "A line at"))
    assert "--overwrite" in slatscope("instrument", "hxmt-scan", "--responses", "matrices").err
    assert "a [[band]]" in slatscope("instrument", "galactic-center", "--responses", "none").err


def test_characters_that_the_font_lacks_give_one_warning(slatscope):
    # No font has glyphs for code points that Unicode has not assigned.
    detector = 'name = "\\u0378\\u0379"\narea = "9 cm2"\nfwhm = ["2 deg", "1 deg"]'
    Path("odd.toml").write_text(f"[[detector]]\n{detector}\n", encoding="utf-8")
    with warnings.catch_warnings(action="always"):
        finished = slatscope("instrument", "odd.toml")
    assert finished.status == 0
    assert finished.err.count("warning") == finished.err.count("font.family") == 1
