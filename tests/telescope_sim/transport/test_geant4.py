"""The detectors' responses against those that Geant4 gives for the same modules."""

from dataclasses import replace
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table

from telescope_sim import (
    Backing,
    Band,
    Detector,
    Instrument,
    Layer,
    PointSource,
    Schedule,
    Simulation,
    Sky,
    Slats,
    TabulatedSpectrum,
    trace_photons,
)
from telescope_sim.instrument.detector import area_between, module_of
from telescope_sim.sources.cosmic import ATMOSPHERIC_GLOW, COSMIC_BACKGROUND
from telescope_sim.transport.beams import from_slopes

GEANT4 = Table.read(Path(__file__).with_name("geant4.csv"), format="ascii.csv", comment="#")
# Beyond the agreement that the manual states, so many of Geant4's own counting errors are allowed.
SIGMAS = 3


def module(side, crystal, window=None, slats=None, **more):
    """A square module; lengths are in mm, and layers are (material, thickness)."""
    layers = {"crystal": crystal, "window": window, "shield": more.pop("shield", None)}
    more |= {key: Layer(each[0], each[1] * u.mm) for key, each in layers.items() if each}
    if slats:
        more["slats"] = Slats(*(size * u.mm for size in slats[1:]), material=slats[0])
    fwhm = None if slats else [89.999, 89.999] * u.deg
    return Detector("A", (side * u.mm) ** 2, fwhm, threshold="0.5 keV", **more)


NAI = ("NaI", 3.5), ("Be", 1.5)
MODULES = {
    "nai": module(100, *NAI),
    "phoswich": module(168, *NAI, backing=Backing("CsI", "40 mm", veto="10 keV")),
    "czt": module(100, ("CZT", 5)),
    "labr3": module(50, ("LaBr3", 20), ("Al", 0.5)),
    "slats": module(120, *NAI, ("Ta", 300, [30, 6], 0.15), shield=("Pb", 4)),
    "bgo": module(30, ("BGO", 3)),
    "silicon": module(20, ("Si", 0.5), ("Be", 0.05)),
    "gagg": module(48, ("GAGG", 15), ("Al", 1), ("W", 60, [8, 4], 0.2)),
    "shielded-czt": module(84, ("CZT", 2), None, ("W", 100, [7, 3], 0.15), shield=("W", 2)),
    "germanium": module(
        60,
        ("Ge", 4),
        ("Al", 0.3),
        ("Cu", 40, [5, 5], 0.5),
        shield=("Sn", 1),
        backing=Backing("BGO", "20 mm", veto="50 keV"),
    ),
    "hexagonal": module(
        78, ("CZT", 3), None, ("Ta", 80, [6, 6], 0.2), shield=("W", 1.5), shape="hexagonal"
    ),
    "round": module(78, ("NaI", 8), ("Al", 0.3), ("Cu", 80, [6, 6], 0.5), shape="round"),
}


def beams(name, *, on_axis):
    rows = GEANT4[GEANT4["MODULE"] == name]
    rows = rows[((rows["ALPHA"] == 0) & (rows["BETA"] == 0)) == on_axis]
    for key in dict.fromkeys(map(tuple, rows["ENERGY", "ALPHA", "BETA"])):
        yield *key, rows[[tuple(row) == key for row in rows["ENERGY", "ALPHA", "BETA"]]]


@pytest.mark.parametrize("name", MODULES)
def test_the_photopeak_the_escape_peaks_and_the_continuum(name):
    for energy, _, _, rows in beams(name, on_axis=True):
        ours = np.ravel(
            [
                area_between(MODULES[name], np.array(edges), np.array([float(energy)]))
                for edges in zip(rows["LOW"], rows["HIGH"], strict=True)
            ]
        )
        theirs, each = np.array(rows["AREA"]), rows["AREA"][0] / rows["EVENTS"][0]
        total = theirs[0]
        for areas in (ours, theirs):
            areas[0] -= areas[1:].sum()  # What is in no peak is the continuum.
        allowed = np.full(len(rows), 0.02 * total)
        allowed[1] = 0.03 * theirs[1]
        errors = np.sqrt(np.abs(theirs) * each)
        assert np.all(np.abs(ours - theirs) < allowed + SIGMAS * errors), (energy, ours, theirs)


@pytest.mark.parametrize("name", [name for name in MODULES if MODULES[name].slats])
def test_the_area_off_the_axis(name):
    for energy, alpha, beta, rows in beams(name, on_axis=False):
        for row in rows:  # All events, and then those of the photopeak.
            detector = replace(MODULES[name], threshold=row["LOW"] * u.keV)
            angles = alpha * u.deg, beta * u.deg
            ours = trace_photons(detector, *angles, energy=energy * u.keV, photons=300_000).value
            allowed = 0.1 + SIGMAS / np.sqrt(row["EVENTS"])
            assert ours == pytest.approx(row["AREA"], rel=allowed), (energy, alpha, beta)


@pytest.mark.filterwarnings("ignore:.*leakage is followed")
@pytest.mark.parametrize("name", [name for name in MODULES if MODULES[name].slats])
@pytest.mark.long
def test_a_simulated_line_off_the_axis_gives_the_counts_of_geant4(name):
    instrument = Instrument(MODULES[name], bands=Band("all", [0.5, 700] * u.keV))
    stare = Schedule([0] * u.s, [1] * u.s, SkyCoord([0], [0], unit="deg"), [0] * u.deg)
    for energy, alpha, beta, rows in beams(name, on_axis=False):
        direction = np.append(np.tan(np.radians([alpha, beta])), 1) @ stare.axes[0]
        place = SkyCoord(SkyCoord(*direction, representation_type="cartesian").spherical)
        line = TabulatedSpectrum(energy * np.array([0.999, 1, 1.001]) * u.keV, [0, 1, 0])
        sky = Sky([PointSource("line", place, "1 1/(cm2 s)", spectrum=line)])
        (ours,), row = Simulation(instrument, stare, sky).expected, rows[0]
        allowed = row["AREA"] * (0.1 + SIGMAS / np.sqrt(row["EVENTS"]))
        assert abs(ours - row["AREA"]) < allowed, (energy, alpha, beta, ours)


@pytest.mark.parametrize(
    ("name", "band", "cosmic", "glow"),
    [
        ("slats", [20.5, 60.5], 0.429, 64.0),
        ("slats", [60.5, 200.5], 0.236, 132.6),
        ("shielded-czt", [20.5, 60.5], 0.210, 31.9),
        ("shielded-czt", [60.5, 200.5], 0.118, 64.5),
    ],
)
@pytest.mark.filterwarnings("ignore:.*leakage is followed")
def test_an_even_sky_gives_the_counts_of_geant4s_beams(name, band, cosmic, glow):
    """The counts/s are sums over 20,480 beams across the hemisphere and 20 to 800 keV, to 2-6%."""
    (channel,) = Instrument(MODULES[name], bands=Band("b", band * u.keV)).channels
    ours = [channel.diffuse_rate(each) for each in (COSMIC_BACKGROUND, ATMOSPHERIC_GLOW)]
    assert ours == pytest.approx([cosmic, glow], rel=0.15)


@pytest.mark.filterwarnings("ignore:.*leakage is followed")
@pytest.mark.parametrize(
    ("name", "energy"),
    [
        ("slats", 100),
        pytest.param("slats", 200, marks=pytest.mark.long),
        pytest.param("hexagonal", 100, marks=pytest.mark.long),
    ],
)
def test_a_table_holds_the_faint_light_that_slats_and_shield_scatter(name, energy):
    """Geant4's beams have few events there, so traced photons, which agree with them, stand in."""
    (channel,) = Instrument(MODULES[name], bands=Band("all", [0.5, 700] * u.keV)).channels
    line = TabulatedSpectrum(energy * np.array([0.999, 1, 1.001]) * u.keV, [0, 1, 0])
    on_axis = channel.count_rate(line) / line.photon_integral((1, 700))
    widths = np.array([[1, 0], [1.2, 0], [0, 1.5], [0, 2.7], [1.3, 1.3], [0.5, 6]])
    slopes = widths * (module := module_of(MODULES[name])).widths
    angles, photons = np.arctan(slopes.T), 2_000_000
    tabulated = on_axis * channel.aperture_for(line).transmission(*angles)
    given = {"energy": energy * u.keV, "photons": photons}
    traced = trace_photons(MODULES[name], *(angles * u.rad), **given).value
    events = traced / module.faces(from_slopes(*slopes.T)).sum(axis=1) * photons
    assert traced.min() < 1e-3 * on_axis
    np.testing.assert_array_less(np.abs(tabulated / traced - 1), 0.1 + SIGMAS / np.sqrt(events))
