"""Materials are understood by their usual names, and formulas by their letter case."""

import pytest

from telescope_sim import InputError
from telescope_sim.instrument.compounds import composition
from telescope_sim.instrument.materials import material_of


@pytest.mark.parametrize(
    ("names", "atoms", "density"),
    [
        (
            ["NaI(Tl)", "NaI:Tl", "NaI (Tl)", "NAI(TL)", "NaITl", "sodium iodide"],
            {"Na": 1, "I": 1},
            3.67,
        ),
        (["CsI(Na)", "CsI[Tl]", "CsI-Tl", "CSI"], {"Cs": 1, "I": 1}, 4.51),
        (["LaBr3(Ce)", "LaBr₃:Ce3+", "LaBr3(5% Ce)", "LaBr3(Ce,Sr)"], {"La": 1, "Br": 3}, 5.08),
        (["CZT", "CdZnTe", "Cd(Zn)Te"], {"Cd": 0.9, "Zn": 0.1, "Te": 1}, 5.78),
        (["BGO", "Bi4Ge3O12"], {"Bi": 4, "Ge": 3, "O": 12}, 7.13),
        (["GAGG", "GAGG(Ce)", "Ce:GAGG"], {"Gd": 3, "Al": 2, "Ga": 3, "O": 12}, 6.63),
        (["tin", "Tin", "Sn"], {"Sn": 1}, pytest.approx(7.3, abs=0.05)),
        (["aluminium", "Al"], {"Al": 1}, pytest.approx(2.7, abs=0.01)),
        (["HPGe", "Ge"], {"Ge": 1}, pytest.approx(5.32, abs=0.01)),
        (["CSi"], {"C": 1, "Si": 1}, None),
        (["TiN"], {"Ti": 1, "N": 1}, None),
        (["Ca(OH)2"], {"Ca": 1, "O": 2, "H": 2}, None),
        (["AlO(OH)"], {"Al": 1, "O": 2, "H": 1}, None),
    ],
)
def test_usual_names_give_the_host_crystal(names, atoms, density):
    for name in names:
        assert composition(name) == (atoms, density), name


def test_a_dopant_does_not_stop_photons():
    assert material_of("NaI(Tl)", None) == material_of("NaI", None)


def test_capitals_that_may_be_an_element_are_named():
    with pytest.warns(UserWarning, match="read as P and B; the element is 'Pb'"):
        composition("PB")
    with pytest.warns(UserWarning, match="if it is an abbreviation"):
        composition("PIN")
    for name in ("unobtainium", "P10"):
        with pytest.raises(InputError, match="in its letter case"):
            composition(name)
