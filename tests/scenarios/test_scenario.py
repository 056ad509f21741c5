"""A scenario file gives the same observation as the Python that it stands for."""

import pickle
import re
import tomllib
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits

import telescope_sim as sim
from scenarios import Scenario
from scenarios.library import write_template
from telescope_sim import InputError

CENTER = SkyCoord(40, -20, unit="deg")
FLUX = u.Unit("1/(cm2 s)")

SMALL = """
instrument = "li-wu"
seed = 3
[schedule]
kind = "raster"
center = { ra = 40, dec = -20 }
size = "2 deg"
step = "1 deg"
rolls = 3
duration = "1 h"
[[sky.source]]
name = "1E 0240.0-2000 é"
position = { ra = 40.2, dec = -20.1 }
flux = "0.05 1/(cm2 s)"
"""


@pytest.fixture
def small():
    return Scenario(tomllib.loads(SMALL))


@pytest.fixture
def with_files(tmp_path):
    folder = tmp_path / "survey"
    folder.mkdir()
    (folder / "sources.csv").write_text("NAME,RA,DEC,FLUX\nstar,40,-20,0.5\n")
    (folder / "pointings.csv").write_text("TIME,EXPOSURE,RA,DEC,ROLL\n0,100,40,-20,0\n")
    (folder / "mine.toml").write_text(
        '[[detector]]\nname = "A"\narea = "10 cm2"\nfwhm = ["5 deg", "1 deg"]\n'
        'orientation = "0 deg"\nbackground = "0.1 1/(cm2 s)"\n'
    )
    (folder / "plan.toml").write_text(
        'instrument = "mine.toml"\nseed = 1\n[sky]\ncatalog = "sources.csv"\n'
        '[schedule]\nkind = "table"\nfile = "pointings.csv"\n'
    )
    return folder / "plan.toml"


def test_paths_start_from_the_scenario_file(with_files):
    expected = Scenario.load(with_files).simulation().expected
    assert expected == pytest.approx([10 * 100 * (0.5 + 0.1)])


@pytest.mark.parametrize("place", ["survey/copy.toml", "elsewhere/copy.toml", "copy.toml"])
def test_a_written_scenario_still_finds_its_files(with_files, tmp_path, place):
    Scenario.load(with_files).with_settings({"sky.flux_factor": 2}).write(tmp_path / place)
    expected = Scenario.load(tmp_path / place).simulation().expected
    assert expected == pytest.approx([10 * 100 * (1.0 + 0.1)])


def test_a_pickled_scenario_needs_no_files(with_files):
    sent = pickle.dumps(Scenario.load(with_files))
    for file in with_files.parent.iterdir():
        file.unlink()
    assert pickle.loads(sent).simulation().expected == pytest.approx([600])


def test_every_effect_reaches_the_simulation():
    scenario = Scenario(
        tomllib.loads("""
        instrument = "li-wu"
        [[schedule]]
        kind = "scan"
        center = { ra = 40, dec = -20 }
        size = "2 deg"
        speed = "0.01 deg/s"
        spacing = "1 deg"
        bin_time = "20 s"
        dither = { radius = "0.1 deg", seed = 4 }
        [[schedule]]
        kind = "rotation"
        center = { ra = "02:40:00", dec = "-20:00:00" }
        period = "10 min"
        duration = "100 min"
        bin_time = "100 s"
        [orbit]
        inclination = "30 deg"
        [attitude]
        jitter = "1 arcmin"
        bias = ["0.1 deg", "0 deg", "1 deg"]
        [[background]]
        kind = "wave"
        period = "1 h"
        amplitude = 0.2
        [[background]]
        kind = "step"
        start = "50 min"
        factor = 2
        [sky]
        diffuse = "3 1/(cm2 s sr)"
        [[sky.source]]
        name = "burster"
        position = { ra = 40, dec = -20 }
        flux = "100 mCrab"
        band = ["2 keV", "10 keV"]
        spectrum = { kind = "black-body", temperature = "2 keV" }
        variability = { kind = "burst", start = "1 min", decay = "1 h", factor = 5 }
        [[sky.source]]
        name = "shell"
        kind = "ring"
        position = { ra = 40, dec = -20 }
        flux = "0.2 1/(cm2 s)"
        radius = "1 deg"
        width = "0.2 deg"
        """)
    )
    scan = sim.Schedule.scan(
        CENTER, size=2 * u.deg, speed=0.01 * u.deg / u.s, spacing=1 * u.deg, bin_time=20 * u.s
    )
    spin = sim.Schedule.rotation(CENTER, period=600 * u.s, duration=6000 * u.s, bin_time=100 * u.s)
    schedule = sim.Schedule.join([scan.dither(0.1 * u.deg, seed=4), spin])
    burster = sim.PointSource(
        "burster",
        CENTER,
        "100 mCrab",
        band=[2, 10] * u.keV,
        spectrum=sim.BlackBody(2 * u.keV),
        variability=sim.Burst(start=60 * u.s, decay=1 * u.h, factor=5),
    )
    shell = sim.RingSource("shell", CENTER, 0.2 * FLUX, radius=1 * u.deg, width=0.2 * u.deg)
    by_hand = sim.simulate(
        sim.Instrument.load("li-wu"),
        schedule.in_orbit(sim.Orbit(inclination=30 * u.deg)),
        sim.Sky([burster, shell], diffuse=3 * FLUX / u.sr),
        background=sim.Wave(period=1 * u.h, amplitude=0.2) * sim.Step(start=3000 * u.s, factor=2),
        jitter=1 * u.arcmin,
        bias=[0.1, 0, 1] * u.deg,
        seed=7,
    )
    np.testing.assert_array_equal(scenario.simulate(7).counts, by_hand.counts)


def test_a_fits_image_can_be_a_source(small, tmp_path):
    grid = sim.Grid(CENTER, (3, 3), 0.1 * u.deg)
    fits.writeto(tmp_path / "cloud.fits", np.full((3, 3), 0.01), grid.wcs.to_header())
    changed = small.with_settings(
        {"sky.source": {"kind": "image", "file": tmp_path / "cloud.fits"}}
    )
    assert changed.sky.sources[0].flux.to_value(FLUX) == pytest.approx(0.09)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_saved_on_windows_and_typed_in_capitals_reads_the_same(small, tmp_path, encoding):
    text = SMALL.replace("[schedule]", "[Schedule]").replace("ra =", "RA =")
    text = text.replace('"raster"', '"Raster"').replace("\n", "\r\n")
    (tmp_path / "mine.toml").write_bytes(text.encode(encoding))
    loaded = Scenario.load(tmp_path / "mine")
    assert loaded.sky.sources[0].name == small.sky.sources[0].name
    np.testing.assert_array_equal(loaded.simulate().counts, small.simulate().counts)


def test_seed_zero_is_a_seed_of_its_own(small):
    assert (small.simulate().seed, small.simulate(0).seed) == (3, 0)


def test_settings_pick_entries_by_name_place_or_all(small):
    changed = small.with_settings(
        {
            "sky.source.1E 0240.0-2000 é.flux": 2 * FLUX,
            "instrument.detector.*.area": 1 * u.m**2,
            "instrument.detector.B.fwhm.1": "30 arcsec",
            "schedule.rolls": None,
            "schedule.center": SkyCoord(1, 2, unit="deg", frame="galactic"),
        }
    )
    first, second = changed.instrument.detectors
    assert changed.sky.sources[0].flux == 2 * FLUX
    assert first.area == second.area == 1e4 * u.cm**2
    assert u.allclose([first.fwhm[0], second.fwhm[0]], [5 * u.deg, 30 * u.arcsec])
    assert (len(changed.schedule), changed.schedule.frame) == (9 * 8, "galactic")
    assert small.settings == tomllib.loads(SMALL)


def test_the_only_entry_of_a_list_needs_no_picking():
    stronger = Scenario.load("variable-background").with_settings({"background.factor": 5})
    assert stronger.background.factor == 5


def test_a_case_may_leave_its_dotted_keys_unquoted():
    case = (
        "[[case]]\nname = 'few'\nset = { schedule.rolls = 1, schedule.center = { l = 1, b = 2 } }"
    )
    few = Scenario(tomllib.loads(SMALL + case)).cases()["few"]
    assert (len(few.schedule), few.schedule.frame, few.cases()) == (9, "galactic", {})


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ("seed", "sed", "unknown key 'sed'; did you mean 'seed'?"),
        ("rolls", "roles", "schedule: unknown key 'roles'; did you mean 'rolls'?"),
        ("sky.source", "sky.sources", "sky: unknown key 'sources'; did you mean 'source'?"),
        ('"raster"', '"rastor"', "schedule: unknown kind 'rastor'; did you mean 'raster'?"),
        ('"li-wu"', '"liwu"', "did you mean 'li-wu'?"),
        ('step = "1 deg"', "", "schedule: the key 'step' is missing"),
        ('"1 h"', '"1 deg"', "schedule: duration needs a unit like s"),
        ('"0.05 ', '"-0.05 ', "sky.source '1E 0240.0-2000 é': flux must be at least 0"),
        ("dec = -20.1", "dec = -120.1", "-120.1"),
        ("dec = -20.1", "glat = 2", "position must be { ra = ..., dec = ... } or"),
        ("seed = 3", "seed = 1.5", "seed must be a whole number, not 1.5"),
        ("seed = 3", "seed = 3\nSeed = 4", "the key 'seed' is given twice"),
        ("seed = 3", "version = 2", "format version 2 needs a newer slatscope"),
        ("seed = 3", "imaging.methd = 'paper'", "imaging: unknown key 'methd'; did you mean"),
    ],
)
def test_a_mistake_names_the_file_the_key_and_the_remedy(tmp_path, right, wrong, message):
    path = tmp_path / "mine.toml"
    path.write_text(SMALL.replace(right, wrong), encoding="utf-8")
    with pytest.raises(InputError, match=re.escape(message)) as raised:
        Scenario.load(path)
    assert str(raised.value).startswith(str(path))
    assert "\n" not in str(raised.value)


def test_the_template_is_valid_with_every_setting_switched_on(tmp_path):
    write_template(tmp_path / "mine.toml")
    text = Path(tmp_path / "mine.toml").read_text(encoding="utf-8")
    everything = Scenario(tomllib.loads(re.sub(r"(?m)^#(?=\S)", "", text)))
    assert everything.background(5.5 * u.h) == pytest.approx(3)
    assert len(everything.schedule) < len(Scenario.load(tmp_path / "mine.toml").schedule)
