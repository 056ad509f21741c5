"""Measured responses, from files written here as the OGIP memo describes them."""

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from scenarios import Scenario
from telescope_sim import Band, Detector, InputError, Instrument, PowerLaw, SpectralResponse

EDGES = np.arange(10.0, 111)
BINS = {"ENERG_LO": EDGES[:-1], "ENERG_HI": EDGES[1:]}
BANDS = [Band("low", [10, 30] * u.keV), Band("high", [40, 80.5] * u.keV)]


@pytest.fixture
def files(tmp_path):
    """Of each photon, 70% is recorded at its energy and 30% in the first channel; 50 cm2."""

    def write(first=1, area=1.0):
        groups = {
            "N_GRP": np.r_[1, np.full(99, 2)],
            "F_CHAN": first + np.outer(np.arange(100), [0, 1]),
            "N_CHAN": np.ones((100, 2), int),
            "MATRIX": area * np.vstack([[1, 0], np.tile([0.3, 0.7], (99, 1))]),
        }
        matrix = fits.BinTableHDU(Table(BINS | groups), name="MATRIX")
        if first != 1:
            matrix.header["TLMIN4"] = first
        bounds = fits.BinTableHDU(Table({"E_MIN": EDGES[:-1], "E_MAX": EDGES[1:]}), name="EBOUNDS")
        fits.HDUList([fits.PrimaryHDU(), bounds, matrix]).writeto(tmp_path / "a.rmf")
        ancillary = Table(BINS | {"SPECRESP": np.full(100, 0.005) * u.m**2})
        ancillary.write(tmp_path / "a.arf", format="fits")
        return tmp_path / "a.rmf", tmp_path / "a.arf"

    return write


def rates(instrument):
    return [channel.count_rate(PowerLaw(0)) for channel in instrument.channels]


def with_response(response, bands=BANDS, **more):
    detector = Detector("A", "60 cm2", ["1 deg", "1 deg"], spectral_response=response, **more)
    return Instrument(detector, bands=bands)


@pytest.mark.parametrize(("first", "area"), [(1, 1.0), (0, 1.0), (0, 50.0)])
def test_a_matrix_moves_photons_between_bands(files, first, area):
    rmf, arf = files(first, area)
    instrument = with_response(SpectralResponse.read(rmf, arf if area == 1 else None))
    np.testing.assert_allclose(rates(instrument), [50 * (20 + 0.3 * 80), 35 * 40.5], rtol=0.01)
    np.testing.assert_allclose(rates(Instrument.from_dict(instrument.to_dict())), rates(instrument))


def test_an_arf_alone_records_each_photon_at_its_energy(files):
    instrument = with_response(SpectralResponse.read(arf=files()[1], scale=0.5))
    np.testing.assert_allclose(rates(instrument), [25 * 20, 25 * 40.5])


def test_other_bands_need_the_files_which_a_scenario_keeps(files):
    instrument = with_response(SpectralResponse.read(*files()))
    saved = Instrument.from_dict(instrument.to_dict()).detectors[0].spectral_response
    with pytest.raises(InputError, match="give its files again"):
        rates(with_response(saved, [Band("other", [40, 60] * u.keV)]))
    changes = {"instrument": instrument, "instrument.band.high.energy": ["40 keV", "60 keV"]}
    changed = Scenario.load("roll-study").with_settings(changes).instrument
    assert rates(changed)[1] == pytest.approx(35 * 20, rel=0.01)


def test_an_area_is_counted_neither_twice_nor_never(files):
    rmf, arf = files()
    with pytest.raises(InputError, match="holds no effective area; give its 'arf'"):
        SpectralResponse.read(rmf)
    with pytest.raises(InputError, match="which file is 'rmf' and which 'arf'"):
        SpectralResponse.read(arf, rmf)
    with pytest.raises(InputError, match="includes the open_fraction"):
        with_response(SpectralResponse.read(rmf, arf), open_fraction=0.9)
    with pytest.raises(InputError, match="reaches 100 cm2, more than the area"):
        with_response(SpectralResponse.read(rmf, arf, scale=2))
    with pytest.raises(InputError, match="channels from 10 to 110 keV"):
        rates(with_response(SpectralResponse.read(rmf, arf), [Band("b", [50, 200] * u.keV)]))


@pytest.mark.parametrize(
    ("area", "keyword", "value", "expected"),
    [
        (0.25, "HDUCLAS3", "FULL", 0.25),
        (0.25, "TUNIT6", "cm**2", 0.25),
        (0.005, "TUNIT6", "m**2", 50),
    ],
)
def test_a_matrix_may_say_that_it_holds_an_area(files, area, keyword, value, expected):
    rmf, arf = files(area=area)
    fits.setval(rmf, keyword, value=value, extname="MATRIX")
    np.testing.assert_allclose(SpectralResponse.read(rmf).area.value.sum(axis=0), expected)
    with pytest.raises(InputError, match="includes the effective area; leave 'arf' out"):
        SpectralResponse.read(rmf, arf)


def test_probabilities_that_are_marked_as_full_take_an_arf_once_that_is_corrected(files):
    rmf, arf = files()
    fits.setval(rmf, "HDUCLAS3", value="FULL", extname="MATRIX")
    with pytest.raises(InputError, match="set HDUCLAS3 = REDIST"):
        SpectralResponse.read(rmf, arf)
    fits.setval(rmf, "HDUCLAS3", value="REDIST", extname="MATRIX")
    np.testing.assert_allclose(SpectralResponse.read(rmf, arf).area.value.sum(axis=0), 50)


@pytest.mark.parametrize(
    ("area", "factor", "with_arf", "expected"),
    [(0.8, 800, False, 640), (50, 0.5, False, 25), (1, 2, True, 100), (1, 0, True, 50)],
)
def test_effarea_multiplies_the_matrix(files, area, factor, with_arf, expected):
    rmf, arf = files(area=area)
    fits.setval(rmf, "EFFAREA", value=factor, extname="MATRIX")
    response = SpectralResponse.read(rmf, arf if with_arf else None)
    np.testing.assert_allclose(response.area.value.sum(axis=0), expected)


def test_the_channels_of_ebounds_number_the_matrix(files):
    rmf, arf = files(first=5)
    expected = SpectralResponse.read(rmf, arf).area

    def numbered(channels):
        bounds = Table({"CHANNEL": channels, "E_MIN": EDGES[:-1], "E_MAX": EDGES[1:]})
        fits.update(rmf, bounds.as_array(), ext=1)
        return SpectralResponse.read(rmf, arf).area

    with pytest.warns(UserWarning, match=r"from 5 \(TLMIN\), but CHANNEL from 0"):
        numbered(np.arange(100))
    fits.delval(rmf, "TLMIN4", extname="MATRIX")
    np.testing.assert_array_equal(numbered(5 + np.arange(100)), expected)
    with pytest.raises(InputError, match="CHANNEL must rise by 1"):
        numbered(5 + 2 * np.arange(100))


def test_what_a_matrix_cannot_mean_is_named(files):
    rmf, arf = files()
    fits.setval(rmf, "EFFAREA", value=-2.0, extname="MATRIX")
    with pytest.raises(InputError, match="EFFAREA = -2 is no factor"):
        SpectralResponse.read(rmf, arf)
    fits.delval(rmf, "EFFAREA", extname="MATRIX")
    for unit, message in [("keV-1", "must be an area"), ("odd", "'odd' of MATRIX")]:
        fits.setval(rmf, "TUNIT6", value=unit, extname="MATRIX")
        with pytest.raises(InputError, match=message):
            SpectralResponse.read(rmf, arf)
    with fits.open(rmf, mode="update") as hdus:
        hdus["MATRIX"].data["N_GRP"][3] = 3
    with pytest.raises(InputError, match="row 4: N_GRP"):
        SpectralResponse.read(rmf, arf)


def test_one_arf_may_fill_a_row_and_has_no_negative_area(tmp_path):
    columns = BINS | {"SPECRESP": np.r_[-1.0, np.full(99, 50)]}
    Table({name: [cells] for name, cells in columns.items()}).write(tmp_path / "row.fits")
    with pytest.warns(UserWarning, match="1 of 100 bins have a negative area"):
        response = SpectralResponse.read(arf=tmp_path / "row.fits")
    assert response.area.value.tolist() == [0] + 99 * [50]


def test_columns_of_another_type_are_converted_or_refused(files):
    rmf, arf = files()
    expected, table = SpectralResponse.read(rmf, arf).area, Table.read(rmf, hdu="MATRIX")
    for name in ("N_GRP", "F_CHAN", "N_CHAN"):
        table[name] = table[name].astype(float)
    fits.update(rmf, table.as_array(), ext=2)
    np.testing.assert_array_equal(SpectralResponse.read(rmf, arf).area, expected)
    Table(BINS | {"SPECRESP": ["wide"] * 100}).write(arf, format="fits", overwrite=True)
    with pytest.raises(InputError, match="damaged column SPECRESP"):
        SpectralResponse.read(arf=arf)


@pytest.mark.parametrize("area", [[25, 50], [2500, 5000] * u.mm**2, ["25 cm2", "50 cm2"]])
def test_an_area_has_a_unit_and_is_saved_in_cm2(area):
    response = SpectralResponse([1, 2, 3] * u.keV, area)
    assert u.allclose(response.area, [25, 50] * u.cm**2)
    assert response.to_dict()["area"] == pytest.approx([25, 50])
    assert SpectralResponse.from_dict(response.to_dict()) == response
    with pytest.raises(InputError, match="area"):
        SpectralResponse([1, 2, 3] * u.keV, [25, 50] * u.cm)


def diagonal(path, edges, first=1, listed_from=1, area=50.0, **header):
    """Write a matrix that records each bin between `edges` in a channel of the same energies."""
    low, high = np.sort([edges[:-1], edges[1:]], axis=0) * 1.0
    rows = np.arange(len(low))
    runs = {"N_GRP": rows**0, "F_CHAN": first + rows, "N_CHAN": rows**0, "MATRIX": area * rows**0}
    matrix = fits.BinTableHDU(Table({"ENERG_LO": low, "ENERG_HI": high} | runs))
    matrix.header.update(header)
    bounds = fits.BinTableHDU(Table({"CHANNEL": listed_from + rows, "E_MIN": low, "E_MAX": high}))
    fits.HDUList([fits.PrimaryHDU(), matrix, bounds]).writeto(path / "diagonal.rsp")
    return path / "diagonal.rsp"


@pytest.mark.parametrize(
    ("edges", "options"),
    [
        ([10, 30, 60], {"first": 1, "listed_from": 0}),
        ([10, 30, 60], {"first": 0, "listed_from": 0}),
        ([10, 10, 30, 30, 60], {}),
        ([60, 30, 10], {}),
        ([10, 30, 60], {"TUNIT6": "au"}),
    ],
)
def test_untidy_channels_and_bins_give_the_same_matrix(tmp_path, edges, options):
    response = SpectralResponse.read(diagonal(tmp_path, edges, **options))
    assert response.energy.value.tolist() == response.channels.value.tolist() == [10, 30, 60]
    assert response.area.value.tolist() == [[50, 0], [0, 50]]


def test_efficiencies_are_not_taken_for_an_area(tmp_path):
    path = diagonal(tmp_path, [10, 30, 90], area=0.5, HDUCLAS3="FULL")
    with pytest.raises(InputError, match=r"seems to hold efficiencies.*scale = 60"):
        with_response(SpectralResponse.read(path))
    assert rates(with_response(SpectralResponse.read(path, scale=60)))[0] == pytest.approx(30 * 20)
