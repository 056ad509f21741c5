"""What a light curve says of each of its bands is compared with the instrument's."""

import astropy.units as u
import pytest
from astropy.io import fits
from astropy.table import Table

from telescope_sim import Band, Detector, InputError, Instrument, Observation

BANDS = [Band("soft", [2, 6] * u.keV), Band("hard", [6, 10] * u.keV)]
BANDED = Instrument([Detector("A", "100 cm2", ["5 deg", "1 deg"])], bands=BANDS)
CELLS = {"COUNTS": [[30, 40]]}
EDGES = {"E_MIN1": 2, "E_MAX1": 6, "E_MIN2": 6, "E_MAX2": 10}


@pytest.fixture
def read(write):
    def read_curve(values, header, energies=None, **options):
        track = write("att.fits", {"TIME": [0, 10], "RA": [0, 0], "DEC": [0, 0], "ROLL": [0, 0]})
        curve = write("a.lc", {"TIME": [5.0]} | values, TIMEDEL=10, **header)
        if energies:
            table = Table(rows=energies, names=["E_MIN", "E_MAX"])
            fits.append(curve, table.as_array(), fits.Header({"EXTNAME": "ENEBAND"}))
        return Observation.read_ogip(curve, track, BANDED, **options)

    return read_curve


def test_each_band_of_a_cell_has_its_own_dead_time(read):
    observation = read(CELLS, EDGES | {"E_MIN": 2, "E_MAX": 10, "DEADC1": 0.9, "DEADC2": 0.5})
    assert observation.live_time.tolist() == [9, 5]


@pytest.mark.parametrize(
    ("header", "energies"), [(EDGES | {"E_MAX2": 20}, None), ({}, [(2, 6), (6, 20)])]
)
def test_a_band_of_other_energies_is_refused(read, header, energies):
    with pytest.raises(InputError, match="covers 6 to 20 keV, unlike the band hard"):
        read(CELLS, header, energies)


def test_a_numbered_column_has_the_energies_of_its_number(read):
    observation = read({"RATE1": [3.0], "RATE2": [4.0]}, EDGES, columns={"RATE": "RATE2"})
    assert (observation.band_index.tolist(), observation.counts.tolist()) == ([1], [40])


def test_cells_that_run_over_time_are_not_taken_for_bands(read):
    with pytest.raises(InputError, match="runs over time"):
        read(CELLS, {"1CTYP2": "TIME"})
