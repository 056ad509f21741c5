"""Every key of a scenario file changes what comes out.

Each `Table` below is one table of the format: its keys as the code lists them, an example, and
another value for each key. A new key fails the test until it is given one here.
"""

import inspect
import re
from dataclasses import dataclass, field
from typing import Any

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table as AstropyTable

import telescope_sim as sim
from scenarios import Scenario, building, forecast, schema, study, sweep
from scenarios.studies.optimizer.plan import OPTIMIZE_KEYS, Plan
from scenarios.studies.optimizer.slat_limits import SlatLimits

HERE, THERE = {"ra": 80, "dec": 20}, {"ra": 80.4, "dec": 20.3}
RASTER = {"kind": "raster", "center": HERE, "size": "3 deg", "step": "1 deg", "duration": "3 h"}
SOURCE = {"name": "a", "position": THERE, "flux": "0.5 1/(cm2 s)"}
DETECTOR = {"area": "100 cm2", "fwhm": ["3 deg", "1 deg"], "background": "0.05 1/(cm2 s)"}
SLATS = {"height": "90 mm", "pitch": ["5 mm", "2 mm"], "thickness": "0.2 mm", "material": "W"}
SOFT, WAVE = {"kind": "power-law", "index": 3}, {"kind": "wave", "period": "1 h", "amplitude": 0.5}
BASE = {
    "instrument": {
        "band": [
            {"name": "soft", "energy": ["20 keV", "50 keV"]},
            {"name": "hard", "energy": ["50 keV", "90 keV"]},
        ],
        "detector_defaults": DETECTOR,
        "detector": [{"name": "A"}, {"name": "B"}],
    },
    "schedule": RASTER | {"rolls": 3},
    "sky": {"source": [SOURCE]},
    "imaging": {"method": "model"},
}
# These name things, or say how much memory to use; none may change a number.
WITHOUT_EFFECT = {"name", "description", "version", "memory"}


def counts(scenario):
    drawn = scenario.simulate()
    return drawn.counts, drawn.time.value, drawn.schedule.axes, drawn.background


def imaged(scenario):
    result = scenario.run().result
    tables = result.sources, result.photometry
    numbers = [table["FLUX_ERR"].value for table in tables if table is not None]
    threshold = result.summary["fit"]["threshold_sigma"]
    return result.image.value, list(result.maps), threshold, *numbers


def studied(scenario):
    expected = forecast(scenario)
    return (
        expected.sensitivity.value,
        expected.pair_flux.value,
        len(study(scenario, workers=1).trials),
    )


def planned(scenario):
    return [repr(Plan.of(scenario))]


def limited(scenario):
    return [repr(vars(SlatLimits.of(scenario)))]


@dataclass
class Table:
    place: str  #: the dotted key
    keys: Any  #: a constructor, a model of the schema, or a list
    example: dict
    others: dict  #: by key; None for a key that holds a table which is tried on its own
    given: dict = field(default_factory=dict)  #: further settings that it needs
    outcome: Any = counts

    def all_keys(self):
        if hasattr(self.keys, "model_fields"):
            return set(self.keys.model_fields)
        names = inspect.signature(self.keys).parameters if callable(self.keys) else self.keys
        return {"file" if name == "path" else name for name in names} - {"self"}


def of_kinds(place, kinds, *, shared=(), given=None, **tables):
    """A table for each kind, from its first and its other value of each key."""
    assert {name.replace("_", "-") for name in tables} == set(kinds), place
    for name, pairs in tables.items():
        kind, pairs = name.replace("_", "-"), dict(shared) | pairs
        example = {key: first for key, (first, _) in pairs.items() if first is not None}
        others = {key: other for key, (_, other) in pairs.items()}
        yield Table(place, kinds[kind], {"kind": kind, **example}, others, given or {})


LAYERS = {"material": "Si", "thickness": "2 mm", "density": "1 g/cm3"}
GRIDS = {"pitch": "2 mm", "separation": "100 mm"}
ACTIVATION = {"half_life": "25 min", "rate": "0.1 1/(cm2 s)"}
OF_DETECTORS = {
    "area": "200 cm2",
    "fwhm": ["2 deg", "1 deg"],
    "orientation": "30 deg",
    "background": "0.1 1/(cm2 s)",
    "response": "beam.csv",
    "correction": [0, 0, 0, 0.5],
    "misalignment": ["0 deg", "0.2 deg", "0 deg"],
    "open_fraction": 0.5,
    "efficiency": 0.5,
    "crystal": LAYERS,
    "window": LAYERS,
    "resolution": {"fwhm": "9 keV", "energy": "60 keV"},
    "dead_time": "1 ms",
    "threshold": "30 keV",
    "grids": GRIDS,
    "activation": ACTIVATION,
    "background_is_total": True,
    "bands": ["hard"],
    "spectral_response": {"arf": "a.arf"},
}
ALONE = dict.fromkeys(["slats", "shield", "shape", "blind", "backing"])
A = "instrument.detector.A"
SLATTED = {"instrument.detector_defaults.fwhm": None, "instrument.detector_defaults.slats": SLATS}
THIN = {
    "instrument.band.soft": None,  # The leakage of each band takes its own photons.
    "instrument.detector_defaults.fwhm": None,
    "instrument.detector_defaults.slats": SLATS | {"material": "Cu", "thickness": "0.7 mm"},
}
ENERGIES = ["10 keV", "100 keV"]
POINTED = {"center": (HERE, THERE)}
STARTING = {"start": ("1 h", "2 h"), "factor": (3, 9)}
FIELD = {"center": HERE, "size": "2 deg", "pixel": "0.5 deg"}
OTHER_FIELD = {"center": THERE, "size": "3 deg", "pixel": "0.25 deg"}
STARING = {
    "instrument.detector": [{"name": "A"}, {"name": "B", "blind": True}],
    "instrument.detector_defaults.fwhm": None,
    f"{A}.fwhm": DETECTOR["fwhm"],
    "schedule": {"kind": "stare", "center": THERE, "duration": "100 s"},
}
RENAMED = {"columns": {"RA": "X"}, "units": {"DEC": "arcmin"}}
TABLES = [
    Table(
        "",
        schema.ScenarioFile,
        {},
        {"seed": 1, "instrument": "li-wu", "orbit": {}, "background": WAVE, "gain": WAVE}
        | dict.fromkeys(["schedule", "sky", "attitude", "imaging", "study", "optimize"])
        | {"background_model": {}, "truth": {"sky.flux_factor": 2}}
        # These two hold changes of the others.
        | dict.fromkeys(["case", "sweep"]),
    ),
    Table("instrument.band.hard", sim.Band, {}, {"energy": ["60 keV", "90 keV"]}),
    Table("instrument.detector_defaults", sim.Detector, {}, OF_DETECTORS | ALONE),
    Table(A, sim.Detector, {}, OF_DETECTORS | ALONE | {"blind": True}),
    Table(A, ["shape"], {"name": "A", "fwhm": "2 deg", "shape": "round"}, {"shape": "hexagonal"}),
    Table(
        f"{A}.slats",
        sim.Slats,
        {},
        {
            "height": "70 mm",
            "pitch": ["5 mm", "3 mm"],
            "thickness": "0.8 mm",
            "material": "W",
            "density": "12 g/cm3",
        },
        THIN,
    ),
    Table(
        f"{A}.grids",
        sim.Grids,
        GRIDS,
        {"pitch": "3 mm", "separation": "70 mm", "phase": "90 deg", "open_fraction": 0.4},
    ),
    Table(
        f"{A}.shield",
        sim.Layer,
        {"material": "Cu", "thickness": "0.5 mm"},
        {"material": "Pb", "thickness": "9 mm", "density": "20 g/cm3"},
        THIN,  # It shows in the cosmic background that leaks in from the side.
    ),
    *(
        Table(f"{A}.{layer}", sim.Layer, {"material": "Al", "thickness": "1 mm"}, LAYERS)
        for layer in ("crystal", "window")
    ),
    Table(
        f"{A}.backing",
        sim.Backing,
        {"material": "Cu", "thickness": "0.05 mm", "veto": "5 keV"},
        LAYERS | {"veto": "90 keV"},
        {f"{A}.crystal": LAYERS},
    ),
    Table(
        f"{A}.resolution",
        sim.EnergyResolution,
        OF_DETECTORS["resolution"],
        {"fwhm": "3 keV", "energy": "20 keV"},
    ),
    Table(
        f"{A}.efficiency",
        sim.EfficiencyCurve,
        {"energy": ENERGIES, "value": [1, 0.5]},
        {"energy": ["10 keV", "300 keV"], "value": [0.5, 1]},
    ),
    Table(
        f"{A}.background",
        sim.BackgroundSpectrum,
        {"energy": ENERGIES, "rate": ["1 1/(cm2 s keV)", "0.1 1/(cm2 s keV)"]},
        {"energy": ["10 keV", "300 keV"], "rate": ["1 1/(cm2 s keV)"] * 2},
    ),
    Table(
        f"{A}.activation",
        sim.Activation,
        ACTIVATION,
        {"half_life": "2 h", "rate": "0.3 1/(cm2 s)", "proton_flux": "5 1/(cm2 s)"},
        {"orbit": {}},
    ),
    Table(
        f"{A}.spectral_response", ["arf", "scale"], {"arf": "a.arf"}, {"arf": "b.arf", "scale": 0.5}
    ),
    *of_kinds(
        "schedule",
        building.SCHEDULES,
        raster=POINTED
        | {
            "size": ("2 deg", "3 deg"),
            "step": ("1 deg", "2 deg"),
            "duration": ("1 h", "2 h"),
            "rolls": (2, 3),
            "roll_step": (None, "5 deg"),
        },
        scan=POINTED
        | {
            "size": ("2 deg", "3 deg"),
            "speed": ("0.2 deg/s", "0.3 deg/s"),
            "spacing": ("1 deg", "2 deg"),
            "bin_time": (None, "2 s"),
            "direction": (None, "5 deg"),
            "roll": (None, "5 deg"),
        },
        rotation=POINTED
        | {
            "period": ("20 s", "30 s"),
            "duration": ("40 s", "50 s"),
            "bin_time": (None, "2 s"),
            "offset": (None, "1 deg"),
        },
        stare=POINTED
        | {"duration": ("40 s", "50 s"), "bin_time": (None, "2 s"), "roll": (None, "5 deg")},
        rocking=POINTED
        | {
            "offset": ("3 deg", "4 deg"),
            "dwell": ("10 s", "5 s"),
            "duration": ("40 s", "50 s"),
            "roll": (None, "5 deg"),
        },
        survey={
            "start": ("2030-01-31", "2030-03-01"),
            "duration": ("1 h", "2 h"),
            "period": ("10 min", "20 min"),
            "bin_time": ("10 s", "20 s"),
            "offset": (None, "60 deg"),
            "roll": (None, "5 deg"),
            "fold": (None, "1 h"),
        }
        | dict.fromkeys(["mode", "sun_angle", "orbit"], (None, None)),
        table={"file": ("a.csv", "b.csv")} | {key: (None, other) for key, other in RENAMED.items()},
    ),
    Table(
        "schedule",
        ["sun_angle"],
        {},
        {"sun_angle": "80 deg"},
        {
            "orbit": {},
            "schedule": {
                "kind": "survey",
                "start": "2030-01-31",
                "duration": "2 h",
                "bin_time": "20 s",
                "mode": "zenith",
            },
        },
    ),
    Table(
        "schedule.dither",
        sim.Schedule.dither,
        {"radius": "0.1 deg"},
        {"radius": "0.2 deg", "seed": 1},
    ),
    Table(
        "schedule.repeat",
        sim.Schedule.repeat,
        {"count": 2, "every": "1 d"},
        {"count": 3, "every": "2 d"},
    ),
    Table(
        "orbit",
        building.ORBIT_KEYS,
        {"eccentricity": 0.01},
        {
            "altitude": "700 km",
            "inclination": "20 deg",
            "eccentricity": 0.03,
            "node": "50 deg",
            "perigee": "50 deg",
            "phase": "50 deg",
            "epoch": "2030-01-01",
            "sidereal_time": "50 deg",
            "precession": False,
            "limb_angle": "40 deg",
            "sun_angle": "135.5 deg",
            "moon_angle": "118 deg",
            "anomaly": False,
            "proton_threshold": "100 1/(cm2 s)",
            "proton_energy": "100 MeV",
            "electron_threshold": "1e4 1/(cm2 s)",
            "electron_energy": "0.1 MeV",
            "solar": "min",
            "margin": "2 min",
            "latitude_effect": 0,
        },
        {"schedule.start": "2030-01-25", "schedule.duration": "1 d"},
    ),
    Table(
        "orbit",
        ["file", "columns", "units"],
        {"file": "a.orbit"},
        {"file": "b.orbit", "columns": {"X": "Y", "Y": "X"}, "units": {"TIME": "0.995 s"}},
    ),
    Table(
        "schedule",
        ["start"],
        {},
        {"start": "2030-01-31T01:00"},
        {"orbit": {"epoch": "2030-01-31"}},
    ),
    Table(
        "attitude",
        schema.AttitudeTable,
        {},
        {"jitter": "0.1 deg", "bias": ["0.1 deg"] * 3, "drift": ["0.1 deg/h"] * 3},
    ),
    Table("background_model", schema.BackgroundModelTable, {"error": 0}, {"error": 0.1}),
    *(Table(place, ["detector"], WAVE, {"detector": "A"}) for place in ("background", "gain")),
    Table(
        "sky",
        schema.SkyTable,
        {"catalog": "a.csv", "default_flux": "1 Crab", "diffuse": "90 1/(cm2 s sr)"},
        {
            "catalog": "b.csv",
            "default_flux": "2 Crab",
            "diffuse": 0,
            "diffuse_spectrum": SOFT,
            "cosmic_background": False,
            "flux_factor": 2,
            "source": None,
            "population": None,
        }
        | RENAMED,
    ),
    *of_kinds(
        "sky.source.a",
        building.SOURCES,
        shared={
            "name": ("a", None),
            "flux": ("1 1/(cm2 s)", "2 Crab"),
            "band": (None, ENERGIES),
            "spectrum": (None, SOFT),
            "variability": (None, WAVE),
            "components": (None, [{"flux": "1 Crab"}]),
        },
        point={"position": (HERE, THERE)},
        gaussian={"position": (HERE, THERE), "sigma": ("0.1 deg", "0.2 deg")},
        disk={"position": (HERE, THERE), "radius": ("0.2 deg", "0.4 deg")},
        ring={
            "position": (HERE, THERE),
            "radius": ("0.3 deg", "0.4 deg"),
            "width": ("0.1 deg", "0.3 deg"),
        },
        image={"file": ("a.fits", "b.fits")},
    ),
    Table(
        "sky.source.a.components",
        sim.Component,
        {"flux": "1 Crab", "spectrum": SOFT},
        {"flux": "2 Crab", "band": ENERGIES, "spectrum": SOFT | {"index": 1}, "variability": WAVE},
    ),
    *of_kinds(
        "sky.source.a.spectrum",
        building.SPECTRA,
        power_law={"index": (1, 2)},
        cutoff_power_law={"index": (1, 2), "cutoff": ("20 keV", "40 keV")},
        absorbed_power_law={"index": (1, 2), "column": ("1e22 cm-2", "1e24 cm-2")},
        black_body={"temperature": ("9 keV", "20 keV")},
        line={"energy": ("49 keV", "60 keV"), "sigma": (None, "3 keV")},
        table={"file": ("a.csv", "b.csv")},
    ),
    *(
        table
        for place in ("sky.source.a.variability", "background")
        for table in of_kinds(
            place,
            building.VARIATIONS,
            step=STARTING | {"duration": (None, "10 min")},
            flare=STARTING | {"duration": ("10 min", "1 h")},
            burst=STARTING | {"decay": ("10 min", "1 h")},
            wave={"period": ("1 h", "2 h"), "amplitude": (0.2, 0.8), "phase": (None, "90 deg")},
            red_noise={"rms": (0.2, 0.4), "timescale": ("10 min", "1 h"), "seed": (1, 2)},
            light_curve={
                "time": (["0 h", "1 h"], ["0 h", "2 h"]),
                "factor": ([1, 2], [1, 3]),
                "period": (None, "2 h"),
            },
            table={"file": ("a.csv", "b.csv"), "period": (None, "2 h")},
        )
    ),
    Table(
        "sky.population",
        sim.Population,
        {"count": 9000, "flux": "0.1 Crab", "spectrum": {"kind": "power-law", "index": 1}},
        {
            "count": 20000,
            "flux": "0.2 Crab",
            "slope": 0.5,
            "faintest": "0.05 Crab",
            "brightest": "0.12 Crab",
            "scale_height": "9 deg",
            "band": ENERGIES,
            "spectrum": SOFT,
            "variability": WAVE,
        },
    ),
    Table(
        "imaging",
        schema.ImagingTable,
        {"method": "richardson-lucy", "iterations": 2, "catalog": "a.csv"},
        {
            "method": "gauss-seidel",
            "iterations": 3,
            "grid": FIELD,
            "pixel": "0.5 deg",
            "background": "steady",
            "background_accuracy": None,
            "false_alarm": 1e-6,
            "systematic": 0.1,
            "catalog": "b.csv",
            "interval": "1 h",
            "spectrum": SOFT,
            "bootstrap": 2,
            "moves": None,  # Only Python can give them.
        }
        | RENAMED,
        {
            "background": {"kind": "step", "start": "1 h", "factor": 2},
            f"{A}.resolution": OF_DETECTORS["resolution"],  # To an ideal one, no spectrum matters.
        },
        imaged,
    ),
    Table("imaging", ["background_accuracy"], {}, {"background_accuracy": 0.1}, STARING, imaged),
    Table("imaging.grid", FIELD, FIELD, OTHER_FIELD, outcome=imaged),
    Table(
        "study",
        ["trials", "region", "pair_flux"],
        {"trials": 1},
        {"trials": 2, "region": FIELD, "pair_flux": "1 1/(cm2 s)"},
        outcome=studied,
    ),
    Table("study.region", FIELD, FIELD, OTHER_FIELD, {"study.trials": 1}, studied),
    Table(
        "optimize",
        OPTIMIZE_KEYS,
        {"goal": "flux", "slew_speed": "1 deg/s"},
        {
            "goal": "position",
            "sources": ["b"],
            "duration": "1 h",
            "pointings": 9,
            "rolls": 2,
            "widths": ["1 deg", "2 deg"],
            "rounds": 3,
            "slew_speed": "2 deg/s",
            "settle_time": "1 s",
            "overhead": 0.2,
            "slats": None,
        },
        {"sky.source": [SOURCE, SOURCE | {"name": "b"}]},
        planned,
    ),
    Table(
        "optimize.slats",
        ["mass", "height", "widths", "thickness", "designs", "flux", "location"],
        {"mass": "9 kg", "height": "90 mm", "flux": "1 Crab"},
        {
            "mass": "8 kg",
            "height": "80 mm",
            "widths": ["2 deg", "3 deg"],
            "thickness": "0.07 mm",
            "designs": 3,
            "flux": "2 Crab",
            "location": "1 arcmin",
        },
        SLATTED,
        limited,
    ),
]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Two files of each kind. One table is pointings, catalogue, spectrum and light curve."""
    folder = tmp_path_factory.mktemp("settings")
    for name, n in (("a", 1), ("b", 2)):
        (folder / f"{name}.csv").write_text(
            "TIME,EXPOSURE,RA,DEC,ROLL,X,ENERGY,DENSITY,FACTOR\n"
            f"0,900,80,20,0,81,10,9,1\n3600,900,{80 + n / 2},20,0,79,100,{n},{n + 1}\n"
        )
        time = np.arange(0, 5 * 3600, 120) * u.s
        x, y, z = sim.Orbit(phase=n * u.rad).position(time).T
        track = AstropyTable({"TIME": time, "X": x, "Y": y, "Z": z}, meta={"MJDREF": 60000})
        track.write(folder / f"{name}.orbit", format="ascii.ecsv")
        grid = sim.Grid.covering(building.position(HERE, "center"), n * u.deg, 0.5 * u.deg)
        fits.writeto(folder / f"{name}.fits", np.ones(grid.shape), grid.wcs.to_header())
        AstropyTable(
            {"ENERG_LO": [1.0, 50], "ENERG_HI": [50.0, 200], "SPECRESP": [20.0 * n, 30]}
        ).write(folder / f"{name}.arf", format="fits")
    nodes = "".join(f"{a},{b},{int(a == b == 0)}\n" for a in (-2, 0, 2) for b in (-2, 0, 2))
    (folder / "beam.csv").write_text("ALPHA,BETA,TRANSMISSION\n" + nodes)
    return folder


@pytest.fixture(scope="module")
def base(folder):
    return Scenario(BASE, directory=folder)


@pytest.mark.parametrize(
    "table", TABLES, ids=lambda each: f"{each.place} {each.example.get('kind', '')}".strip()
)
@pytest.mark.filterwarnings("ignore:.*leakage is followed")
def test_each_key_changes_the_outcome(table, base):
    assert set(table.others) - WITHOUT_EFFECT == table.all_keys() - WITHOUT_EFFECT
    dotted = f"{table.place}.{{}}".lstrip(".").format
    example = {table.place: table.example} if table.example else {}
    first = base.with_settings(table.given | example)
    before, idle = table.outcome(first), []
    for key, value in table.others.items():
        if value is not None:
            after = table.outcome(first.with_settings({dotted(key): value}))
            if len(before) == len(after) and all(map(np.array_equal, before, after)):
                idle.append(key)
    assert idle == []


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sky.columns": {"RA": "X"}}, "are for a file"),
        ({"sky.units": {"RA": "rad"}}, "are for a file"),
        ({"orbit.units": {"X": "m"}}, "are for a file"),
        ({"orbit": {"file": "a.tle", "altitude": "500 km"}}, "altitude is set by the file"),
        ({"orbit": {"anomaly": False, "margin": "1 min"}}, "margin has no effect"),
        ({"orbit.perigee": "10 deg"}, "a circle has no perigee"),
        ({"sky.source": [], "sky.source.*.flux": "1 Crab"}, "the list is empty"),
    ],
)
def test_a_setting_that_could_change_nothing_is_refused(changes, message):
    with pytest.raises(sim.InputError, match=message):
        Scenario(BASE).with_settings(changes)


@pytest.mark.parametrize(
    "values",
    [
        {"imaging.bootstrap": [0, 9]},
        {"study.trials": [5, 9]},
        {"optimize.rounds": [5, 9]},
        {"instrument.detector.*.area": ["1 cm2", "2 cm2"], "instrument": ["li-wu", "hxmt-he"]},
    ],
    ids=lambda values: next(iter(values)),
)
def test_a_sweep_that_would_vary_nothing_is_refused(values):
    with pytest.raises(sim.InputError, match=f"{re.escape(next(iter(values)))} changes nothing"):
        sweep(Scenario(BASE), values, trials=0)


def test_a_sweep_of_the_shared_area_improves_the_sensitivity_as_its_root():
    values = {"instrument.detector_defaults.area": ["100 cm2", "400 cm2", "1600 cm2"]}
    forecasts = sweep(Scenario(BASE), values, trials=0).forecasts
    errors = np.array([each.sources["FLUX_ERR"].value[0] for each in forecasts])
    np.testing.assert_allclose(errors[:-1] / errors[1:], 2, rtol=1e-3)


def test_the_mode_of_a_survey_turns_it():
    survey = {"kind": "survey", "start": "2030-01-31", "duration": "2 h", "bin_time": "20 s"}
    zenith = Scenario(BASE | {"orbit": {}, "schedule": survey | {"mode": "zenith"}})
    sun = zenith.with_settings({"schedule.mode": "sun", "schedule.period": "96 min"})
    assert zenith.schedule.pointing[0].separation(sun.schedule.pointing[0]) > 1 * u.deg


def test_a_part_may_be_given_key_by_key():
    changes = {f"{A}.crystal.{key}": value for key, value in LAYERS.items()}
    crystal = Scenario(BASE).with_settings(changes).instrument.detectors[0].crystal
    assert crystal == sim.Layer(**LAYERS)
