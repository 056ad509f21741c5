"""A catalogue's frames and units are honoured, or named in a refusal or a warning."""

import astropy.units as u
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from numpy.testing import assert_allclose

from telescope_sim import Detector, InputError, PointSource, Sky
from telescope_sim.units import CRAB

ERG, PHOTONS = u.Unit("erg/(cm2 s)"), u.Unit("1/(cm2 s)")
# Fifty years of precession move (80, 20) by 3.075 + 1.336 sin(RA) tan(Dec) s a year in RA, and by
# 20.04 cos(RA) arcsec a year in Dec.
PRECESSED = [80.741, 20.047]


@pytest.fixture
def read(tmp_path):
    def read_sky(text, suffix="", **choices):
        (tmp_path / "sky.txt").write_text(text, encoding="utf-8")
        return Sky.read(f"{tmp_path / 'sky.txt'}{suffix}", **choices).sources

    return read_sky


def place(source):
    return [source.position.icrs.ra.deg, source.position.icrs.dec.deg]


def votable(*rows, head="", ref="", names=("RA", "DEC")):
    fields = "".join(f'<FIELD name="{name}" datatype="double" unit="deg" {ref}/>' for name in names)
    tables = "".join(
        f'<TABLE>{fields}<FIELD name="FLUX" datatype="double"/><DATA><TABLEDATA>'
        f"<TR><TD>{lon}</TD><TD>{lat}</TD><TD>1</TD></TR></TABLEDATA></DATA></TABLE>"
        for lon, lat in rows
    )
    return f'<VOTABLE version="1.3"><RESOURCE>{head}{tables}</RESOURCE></VOTABLE>'


def cds(*columns):
    """A CDS table of one row, from the label, unit, cell and explanation of each column."""
    lines, start, rule = [], 1, "-" * 80
    for label, unit, cell, explanation in columns:
        kind = "A" if label.endswith("-") or label.startswith("l_") else "F"
        form = f"{kind}{len(cell)}" + ".1" * (kind == "F")
        lines.append(f" {start:3}-{start + len(cell) - 1:3} {form} {unit} {label} {explanation}")
        start += len(cell) + 1
    head = [
        "Byte-by-byte Description of file: t.dat",
        rule,
        " Bytes Format Units Label Explanations",
    ]
    return "\n".join([*head, rule, *lines, rule, " ".join(column[2] for column in columns), ""])


FK4 = '<COOSYS ID="c" system="eq_FK4" equinox="B1950"/>'
PLAIN = ("RAdeg", "deg", "80.0", "RA"), ("DEdeg", "deg", "20.0", "Dec")
OLD_FRAMES = {
    "COOSYS": votable((80, 20), head=FK4, ref='ref="c"'),
    "COOSYS without a reference": votable((80, 20), head=FK4),
    "COOSYS of a group": votable((80, 20), head=FK4 + '<COOSYS ID="other" system="ICRS"/>')
    .replace('name="RA"', 'name="RA" ID="lon"')
    .replace("<DATA>", '<GROUP ref="c"><FIELDref ref="lon"/></GROUP><DATA>'),
    "PARAM of a resource": votable(
        (80, 20), head='<PARAM name="EQUINOX" datatype="double" value="1950"/>'
    ),
    "column of epochs": "RA,DEC,EPOCH,FLUX\n80,20,1950,1\n",
    "column of frames": "RA,DEC,FRAME,FLUX\n80,20,fk4,1\n",
    "headings": "RA (B1950),Dec (B1950),FLUX\n80,20,1\n",
    "names": "RAB1950,DEB1950,FLUX\n80,20,1\n",
    "names with units": "ra_1950_deg,dec_1950_deg,FLUX\n80,20,1\n",
    "keyword in a comment": "# EQUINOX = 1950.0\nRA,DEC,FLUX\n80,20,1\n",
    "column": "RA,DEC,EQUINOX,FLUX\n80,20,B1950,1\n",
    "IPAC": "\\EQUINOX = 'B1950'\n|ra  |dec |flux|\n|real|real|real|\n 80   20   1\n",
    "CDS": cds(
        ("RAdeg", "deg", "80.0", "Right ascension (1950)"), PLAIN[1], ("Flux", "Crab", "1.0", "F")
    ),
}


@pytest.mark.parametrize("way", OLD_FRAMES)
def test_b1950_is_converted_wherever_it_is_stated(read, way):
    assert_allclose(place(*read(OLD_FRAMES[way])), PRECESSED, atol=1e-3)


@pytest.mark.parametrize(
    ("meta", "expected"),
    [
        ({"EQUINOX": 1950.0}, PRECESSED),
        ({"EPOCH": 1950.0}, PRECESSED),
        ({"RADECSYS": "FK4"}, PRECESSED),
        ({"RADESYS": "FK5", "EQUINOX": 1975.0}, [80.370, 20.024]),
        ({"RADESYS": "ICRS", "EPOCH": 2016.0}, [80, 20]),
    ],
)
def test_the_keywords_of_fits_set_the_frame(tmp_path, meta, expected):
    Table({"RA": [80], "DEC": [20], "FLUX": [1]}, meta=meta).write(tmp_path / "sky.fits")
    assert_allclose(place(*Sky.read(tmp_path / "sky.fits").sources), expected, atol=1e-3)


def test_ecliptic_and_supergalactic_positions_are_converted(read):
    assert_allclose(place(*read("ELON,ELAT,FLUX\n90,0,1\n")), [90, 23.439], atol=1e-3)
    ecliptic = '<COOSYS ID="c" system="ecl_FK5" equinox="J2000"/>'
    table = votable((90, 0), head=ecliptic, ref='ref="c"', names=("lon", "lat"))
    assert_allclose(
        place(*read(table, columns={"RA": "lon", "DEC": "lat"})), [90, 23.439], atol=1e-3
    )
    pole = read("SGL,SGB,FLUX\n0,90,1\n")[0].position.galactic
    assert_allclose([pole.l.deg, pole.b.deg], [47.37, 6.32], atol=1e-4)


@pytest.mark.parametrize(
    ("lon", "lat", "expected"),
    [
        ("RA50", "DE50", [90.641, -0.002]),
        ("lambda_ecl", "beta_ecl", [90, 23.439]),
        ("l", "b", [318.004, 48.330]),
    ],
)
def test_a_chosen_column_keeps_the_frame_of_its_heading(read, lon, lat, expected):
    (source,) = read(f"{lon},{lat},FLUX\n90,0,1\n", columns={"RA": lon, "DEC": lat})
    assert_allclose(place(source), expected, atol=2e-3)


def test_j2000_columns_outrank_older_ones_and_frames_must_agree(read):
    assert place(*read("RA1950,DE1950,RAJ2000,DEJ2000,FLUX\n1,2,3,4,1\n")) == [3, 4]
    with pytest.raises(InputError, match="said to be in 1950 and J2000"):
        read("RA1950,DEJ2000,FLUX\n1,2,1\n")
    with pytest.raises(InputError, match="'GAPPT' is not known"):
        read("# RADESYS = GAPPT\nRA,DEC,FLUX\n1,2,1\n")


@pytest.mark.parametrize(("year", "expected"), [(1950, PRECESSED), (2000, [80, 20])])
def test_an_equinox_in_a_comment_must_be_stated(read, year, expected):
    text = "# Positions were B1950\nRA,DEC,FLUX\n80,20,1\n"
    with pytest.raises(InputError, match=f"mentions B1950.*'# EQUINOX = {year}'"):
        read(text)
    assert_allclose(place(*read(f"# EQUINOX = {year}\n{text}")), expected, atol=2e-3)


SPLIT = cds(
    *[("RAh", "h", "17", "h"), ("RAm", "min", "45", "m"), ("RAs", "s", "30.0", "s")],
    *[("DE-", "---", "-", "sign"), ("DEd", "deg", "00", "d"), ("DEm", "arcmin", "30", "m")],
    *[("DEs", "arcsec", "36", "s"), ("Flux", "mW/m2", "2e-10", "F")],
)


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        (SPLIT, None),
        (SPLIT, {"RA": "RAh", "DEC": "DEd"}),
        ("RAh,RAm,RAs,DE-,DEd,DEm,DEs,FLUX\n17,45,30,-,0,30,36,1\n", None),
        ("RAh,DEC,FLUX\n17.758333333,-0.51,1\n", None),
        ("ra_h ra_m ra_s dec_d dec_m dec_s flux\n17 45 30 -00 30 36 1\n", None),
        ("RAh;RAm;RAs;DEd;DEm;FLUX\n17;45;30,0;-0;30,6;1\n", None),
    ],
)
def test_a_position_split_over_columns_is_joined(read, text, columns):
    assert_allclose(place(*read(text, columns=columns)), [266.375, -0.51])


def test_blank_parts_of_a_position_are_counted(read):
    header = "RAh,RAm,RAs,Sign,DEd,DEm,FLUX\n"
    with pytest.warns(UserWarning, match="RAs is blank in 1 of 1 rows"):
        assert_allclose(place(*read(header + "17,45.5,,-,0,30.6,1\n")), [266.375, -0.51])
    assert read(header) == ()


@pytest.mark.parametrize(
    ("heading", "flux"),
    [
        ("FluxInMCrab", 0.04 * CRAB),
        ("flux in mcrab", 0.04 * CRAB),
        ("flux_milli_crab", 0.04 * CRAB),
        ("FLUXMCRAB", 0.04 * CRAB),
        ("Flux (milliCrab)", 0.04 * CRAB),
        ("Flux [0.1mCrab]", 0.004 * CRAB),
        ("peak_brightness_mCrab", 0.04 * CRAB),
        ("Fx_1e-11_erg_cm2_s", 4e-10 * ERG),
        ("Flux [10-11mW/m2]", 4e-10 * ERG),
        ("Flux (10^-11 erg/s/cm^2)", 4e-10 * ERG),
        ("F [10-3ph.cm-2.s-1]", 0.04 * PHOTONS),
        ("brightness", 40 * PHOTONS),
        ("low_energy_flux", 40 * PHOTONS),
    ],
)
def test_a_unit_is_read_from_a_heading_in_any_spelling(read, heading, flux):
    (source,) = read(f"RA,DEC,{heading}\n80,20,40\n", columns={"FLUX": heading})
    assert u.isclose(source.flux, flux)


@pytest.mark.parametrize(
    "heading",
    [
        "flux_cgs",
        "mCrabFlux",
        "F_ergcm2s",
        "logFlux",
        "Flux_uJy",
        "Fx_1e-11",
        "F_e-11",
        "flux_W_m2",
        "Flux [UFU]",
    ],
)
def test_a_unit_that_is_not_understood_is_never_replaced_by_the_default(read, heading):
    text, columns = f"RA,DEC,{heading}\n80,20,40\n", {"FLUX": heading}
    with pytest.raises(InputError, match=r'with units={"FLUX": "UNIT"}'):
        read(text, columns=columns)
    assert u.isclose(read(text, columns=columns, units={"FLUX": "mCrab"})[0].flux, 0.04 * CRAB)


@pytest.mark.parametrize(("unit", "flux"), [("mCrab", 0.04 * CRAB), ("10-14W/m2", 4e-10 * ERG)])
def test_the_units_of_cds_and_the_band_of_its_description(read, unit, flux):
    (source,) = read(cds(*PLAIN, ("Flux", unit, "40.0", "Flux in 17-60 keV")))
    assert u.isclose(source.flux, flux)
    assert source.band.value.tolist() == [17, 60]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("RA,DEC,FLUX [erg/cm2/s]\n80,20,40\n", "outshine any X-ray source"),
        ("RA,DEC,FLUX [Crab]\n80,20,1000\n", "outshine any X-ray source"),
        (votable((80, 20), head='<INFO name="QUERY_STATUS" value="OVERFLOW"/>'), "cut the table"),
    ],
)
def test_what_is_possible_but_unlikely_is_named(read, text, message):
    with pytest.warns(UserWarning, match=message):
        read(text)


def test_bare_fluxes_of_the_size_of_energy_fluxes_are_not_taken_for_photons(read):
    with pytest.raises(InputError, match=r"looks like erg/cm2/s; give the right unit with units="):
        read("RA,DEC,FLUX\n80,20,2e-10\n")


def test_one_of_two_votables_must_be_chosen(read):
    two = votable((80, 20), (81, 20))
    with pytest.raises(InputError, match=r"choose one .*sky.txt\[1\]"):
        read(two)
    assert [place(*read(two, f"[{number}]"))[0] for number in (1, 2)] == [80, 81]


def test_tables_and_columns_that_are_left_out_are_named(tmp_path, caplog):
    row = {"RA": 1, "DEC": 2, "FLUX": 3}
    tables = [Table([row]), Table([row | {"NAME": "x", "NH": 0}]), Table([{"REMARK": "y"}])]
    fits.HDUList([fits.PrimaryHDU(), *map(fits.BinTableHDU, tables)]).writeto(tmp_path / "sky.fits")
    with pytest.warns(UserWarning, match=r"table \[1\] is left out"):
        assert Sky.read(tmp_path / "sky.fits").sources[0].name == "x"
    assert "1 table is not used: [3]" in caplog.text
    assert "1 column is not used: NH" in caplog.text


def test_names_with_control_characters_are_refused_on_entry(read):
    with pytest.raises(InputError, match=r"row 2 .*NAME .* holds a control character"):
        read("NAME,RA,DEC,FLUX\na,1,2,3\nb\x07,1,2,3\n")
    with pytest.raises(InputError, match="control character"):
        PointSource("a\x1b[2J", SkyCoord(0, 0, unit="deg"), "1 Crab")
    with pytest.raises(InputError, match="control character"):
        Detector("two\nlines", "1 cm2", ["1 deg", "1 deg"])


@pytest.mark.parametrize(
    "stated", [{"head": '<COOSYS ID="c" system="GALACTIC"/>'}, {"ref": 'ucd="pos.galactic"'}]
)
def test_columns_of_any_name_keep_the_frame_of_their_votable(read, stated):
    table = votable((0, 0), names=("lon", "lat"), **stated)
    (center,) = read(table, columns={"RA": "lon", "DEC": "lat"})
    assert_allclose(place(center), [266.405, -28.936], atol=1e-3)


@pytest.mark.parametrize(
    "cards",
    [
        {"TTYPE1": ("RA", "Right ascension (B1950)"), "TTYPE3": ("FLUX", "[mCrab] peak flux")},
        {"RADE1": "FK4", "EQUI1": 1950.0, "TCOMM3": "Flux in mCrab"},
    ],
)
def test_the_keywords_and_comments_of_fits_columns_are_read(tmp_path, cards):
    hdu = fits.BinTableHDU(Table({"RA": [80], "DEC": [20], "FLUX": [40]}))
    hdu.header.update(cards)
    hdu.writeto(tmp_path / "sky.fits")
    (source,) = Sky.read(tmp_path / "sky.fits").sources
    assert_allclose([*place(source), source.flux.to_value(CRAB)], [*PRECESSED, 0.04], atol=1e-3)


@pytest.mark.parametrize(
    ("text", "flux"),
    [
        (cds(*PLAIN, ("Flux", "10-3ph/cm2/s", "4.0", "F")), 0.004 * PHOTONS),
        (cds(*PLAIN, ("Flux", "---", "4.0", "Flux in units of 1e-11 erg/cm2/s")), 4e-11 * ERG),
        ("RA,DEC,FLUX,FLUX_UNIT\n80,20,4,mCrab\n", 0.004 * CRAB),
    ],
)
def test_a_unit_is_found_in_a_description_or_a_column(read, text, flux):
    assert u.isclose(read(text)[0].flux, flux)


@pytest.mark.parametrize(
    "text",
    [
        "RA,RAm,RAs,DEC,DECm,DECs,FLUX\n5,20,0,-20,30,0,1\n",
        "RAh,RAm,DEd,DEm,N/S,FLUX\n5,20,20,30,S,1\n",
    ],
)
def test_other_ways_to_split_an_angle(read, text):
    assert_allclose(place(*read(text)), [80, -20.5])


@pytest.mark.parametrize(
    ("text", "columns", "message"),
    [
        ("RA,DEC,FmCrab\n0,0,4\n", {"FLUX": "FmCrab"}, "unit .* is not understood"),
        (cds(*PLAIN, ("Flux", "---", "4.0", "Log of erg/cm2/s")), {}, "unit .* is not understood"),
        ("RA,DEC,FLUX,UNIT\n0,0,4,mCrab\n0,0,4,Crab\n", {}, "row 2 .*UNIT changes"),
        ("RA_deg,RA_min,DEC,FLUX\n40.5,40.4,0,1\n", {}, "row 1: RA_min cannot be the minutes"),
    ],
)
def test_what_has_two_readings_is_refused(read, text, columns, message):
    with pytest.raises(InputError, match=message):
        read(text, columns=columns)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("# COORDSYS = ecliptic\nRA,DEC,FLUX\n0,0,4\n", "the frame is given as ecliptic"),
        ("RA,DEC,GLON,GLAT,FLUX\n265.611,-28.917,0,0,1\n", "lie 0.70 deg from GLON and GLAT"),
        ("RA,DEC,FLUX,GAMMA\n0,0,1,-2.1\n", "row 1 .* = -2.1 is unlike any"),
    ],
)
def test_what_hints_at_another_meaning_is_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("heading", "limit", "value"),
    [("l_Flux", "<", ""), ("UL", 1, 0), ("is_upper_limit", True, False), ("FLUX_LIM", "y", "n")],
)
def test_upper_limits_are_no_sources(read, heading, limit, value):
    text = f"RA,DEC,{heading},Flux [Crab]\n1,2,{limit},5\n3,4,{value},6\n"
    with pytest.warns(UserWarning, match="1 of 2 rows have only an upper limit"):
        (source,) = read(text)
    assert (source.name, source.flux.value) == ("source 2", 6)


def test_a_column_of_the_limits_themselves_marks_no_rows(read):
    assert len(read("RA,DEC,FLUX,UPPER_LIMIT\n1,2,0.5,1\n3,4,0.6,1.2\n")) == 2


@pytest.mark.parametrize(
    ("mark", "message"), [("<", "every flux is an upper limit"), (">", "row 1.* is no upper limit")]
)
def test_limits_that_leave_no_sky_or_no_flux_are_refused(read, mark, message):
    with pytest.raises(InputError, match=message):
        read(cds(*PLAIN, ("l_Flux", "---", mark, "Limit"), ("Flux", "mCrab", "4.0", "F")))


def test_keywords_give_every_row_its_band_and_index(tmp_path):
    meta = {"E_MIN": 500, "E_MAX": 2000, "EUNIT": "eV", "PHOINDEX": 1.5}
    Table({"RA": [80], "DEC": [20], "FLUX": [0.1]}, meta=meta).write(tmp_path / "sky.fits")
    (source,) = Sky.read(tmp_path / "sky.fits").sources
    assert_allclose([*source.band.to_value(u.keV), source.spectrum.index], [0.5, 2, 1.5])


@pytest.mark.parametrize(
    ("words", "band"),
    [
        ("50 keV-2 MeV", [50, 2000]),
        (".3-8keV", [0.3, 8]),
        ("0.1 to 10 MeV", [100, 10000]),
        ("500\u20132000 eV", [0.5, 2]),
    ],
)
def test_a_band_in_any_unit_is_no_part_of_the_flux(read, words, band):
    for text in (
        f"RA,DEC,Flux ({words}) [ph/cm2/s]\n80,20,3\n",
        f"RA,DEC,Flux\ndeg,deg,ph/cm2/s ({words})\n80,20,3\n",
        cds(*PLAIN, ("Flux", "ph/cm2/s", "3.0", f"Flux in the {words} band")),
    ):
        (source,) = read(text)
        assert u.isclose(source.flux, 3 * PHOTONS)
        assert_allclose(source.band.value, band)


@pytest.mark.parametrize(
    "heading",
    ["F (>20 keV)", "F 0,5-2 keV", "F_0p5_2keV", "F05-2keV", "F20-40", "F 2-10 keV or 1-5 keV"],
)
def test_a_band_that_is_not_plain_is_asked_for(read, heading):
    text, columns = f"RA;DEC;{heading}\n80;20;3\n", {"FLUX": heading}
    with pytest.raises(InputError, match="the band of FLUX is not plain"):
        read(text, columns=columns, units={"FLUX": "mCrab"})
    (source,) = read(text, columns=columns, units={"FLUX": "mCrab in 0.5-2 keV"})
    assert u.isclose(source.flux, 0.003 * CRAB)
    assert source.band.value.tolist() == [0.5, 2]


@pytest.mark.parametrize(
    "header",
    [
        "RA,DEC,Flux (1 keV) [ph/cm2/s]",
        "RA,DEC,Flux (2) [mCrab]",
        "RA,DEC,FLUX\n#deg,deg,1e-11 cgs",
        "RA,DEC,FLUX\ndeg,deg,mCrb",
        "RA,DEC,FLUX\n#deg,deg,1e-12",
        "RA,DEC,FLUX\n#,,ph/cm2/sek",
        "RA,DEC,FLUX\n# The last column is in erg/cm2/s",
        "# Fluxes in mCrab\nRA,DEC,FLUX",
    ],
)
def test_a_unit_that_is_not_plain_is_asked_for(read, header):
    with pytest.raises(InputError, match=r'with units={"FLUX": "UNIT"}'):
        read(f"{header}\n80,20,4\n")
    (source,) = read(f"{header}\n80,20,4\n", units={"FLUX": "mCrab (2-10 keV)"})
    assert u.isclose(source.flux, 0.004 * CRAB)


@pytest.mark.parametrize(
    "second",
    [
        "\nFaint ones\nNAME;RA;DEC;FLUX 2 - 10 keV [Crab]\nb;10;5;2\n",
        "# DEC RA FLUX[Crab]\n5 10 2\n",
        "RA,DEC,FLUX\n#deg,deg,Crab\n10,5,2\n",
    ],
)
def test_one_of_two_tables_in_a_text_must_be_chosen(read, second):
    text = "RA,DEC,FLUX\ndeg,deg,mCrab\n80,20,2\n" + second
    with pytest.raises(InputError, match=r"choose one .*sky.txt\[\d\]"):
        read(text)
    (one,), (two,) = read(text, "[1]"), read(text, "[2]")
    assert_allclose([place(one), place(two)], [[80, 20], [10, 5]])
    assert u.allclose([one.flux, two.flux], [0.002, 2] * CRAB)


@pytest.mark.parametrize(
    "text",
    [
        "<HEADER>\ntable_name = heasarc_x\nfield[ra] = float8_degree (index) // Right Ascension\n"
        "field[dec] = float8_degree // Declination\n"
        "field[flux] = float8:.1e_mCrab // Flux (2-10 keV)\n"
        "line[1] = ra dec flux\n<DATA>\n80|20|4|\n<END>\n",
        "RA\tDEC\tFLUX (2-10 keV) [mCrab]\nN\tN\tN\n80\t20\t4\n",
        "\\begin{tabular}{ccc}\nRA & DEC & FLUX (2-10 keV) [mCrab] \\\\\n80 & 20 & 4 \\\\\n"
        "\\end{tabular}\n",
        "# 1 ALPHA_J2000 RA [deg]\n# 2 DELTA_J2000 Dec [deg]\n# 3 FLUX 2-10 keV [mCrab]\n80 20 4\n",
    ],
    ids=["TDAT", "RDB", "LaTeX", "SExtractor"],
)
def test_the_other_formats_of_astropy(read, text):
    (source,) = read(text)
    assert_allclose([*place(source), source.flux.to_value(CRAB)], [80, 20, 0.004])
    assert source.band.value.tolist() == [2, 10]


@pytest.mark.parametrize(
    "words",
    ["log of flux", "flux x 1000", "Flux, 1e-3 ph/cm2/s", "flux in cgs", "Flux in photons/m2/s"],
)
def test_a_scale_in_prose_is_asked_for(read, words):
    for text in (cds(*PLAIN, ("Flux", "---", "4.0", words)), f"# {words}\nRA,DEC,FLUX\n80,20,4\n"):
        with pytest.raises(InputError, match=r'with units={"FLUX": "UNIT"}'):
            read(text)


def test_a_scale_beside_a_described_unit_is_not_dropped(read):
    with pytest.raises(InputError, match="is not understood"):
        read(cds(*PLAIN, ("Flux", "---", "4.0", "Flux (ph/cm2/s) times 1e-3")))


def test_a_unit_below_plain_columns_may_hold_a_space(read):
    assert u.isclose(read("RA DEC FLUX\n# deg deg 1e-3 Crab\n80 20 4\n")[0].flux, 0.004 * CRAB)


@pytest.mark.parametrize(
    "text",
    [
        "# E_MIN = 500 eV\n# E_MAX = 2\nRA,DEC,FLUX\n80,20,4\n",
        "RA,DEC,FLUX,E_LO,E_HI\n80,20,4,0.5,2\n",
    ],
)
def test_other_ways_to_state_a_band(read, text):
    assert read(text)[0].band.value.tolist() == [0.5, 2]


@pytest.mark.parametrize(
    "text", ["# Fluxes in 20-40 keV\nRA,DEC,FLUX\n80,20,4\n", "RA,DEC,FLUX,BAND\n80,20,4,20-40 keV"]
)
def test_a_band_outside_the_column_of_fluxes_is_asked_for(read, text):
    with pytest.raises(InputError, match=r"the band of FLUX is not plain from .*20-40 keV"):
        read(text)
    assert read(text, units={"FLUX": "mCrab in 20-40 keV"})[0].band.value.tolist() == [20, 40]


def test_a_footnote_counts_as_a_comment_above_the_table_does(read):
    table = "RA,DEC,FLUX\n80,20,5\n"
    with pytest.raises(InputError, match="a comment mentions 'mCrab'"):
        read(f"{table}# Fluxes are in mCrab\n")
    with pytest.raises(InputError, match="mentions B1950"):
        read(f"{table}# Positions are B1950\n")
    expected = SkyCoord(80, 20, unit="deg", frame="fk4").icrs
    assert read(f"{table}# EQUINOX = 1950\n")[0].position.separation(expected).arcsec < 1


@pytest.mark.parametrize(
    ("above", "ra", "flux"), [("hour,deg,1/(m2 s)", 75, 5e-4), ("Sources,near,M 1", 5, 5)]
)
def test_units_may_stand_above_the_header(read, above, ra, flux):
    (source,) = read(f"{above}\nRA,DEC,FLUX\n5,20,5\n")
    assert_allclose([source.position.ra.deg, source.flux.value], [ra, flux])


def test_a_second_table_in_another_frame_is_not_passed_over(read):
    with pytest.raises(InputError, match="several tables"):
        read("RA,DEC,FLUX\n80,20,4\n\nGLON,GLAT,FLUX\n1,2,3\n")


def test_the_comments_of_vizier_describe_its_columns(read):
    (source,) = read(
        "#Column\tRA\t(F5.1)\tRight ascension (B1950)\t[ucd=pos.eq.ra]\n"
        "#Column\tFlux\t(F5.1)\tFlux in the 14-195keV band\t[ucd=phot.flux]\n"
        "RA\tDE\tFlux\ndeg\tdeg\tmCrab\n---\t---\t---\n80\t20\t2\n"
    )
    assert_allclose([*place(source), *source.band.value], [*PRECESSED, 14, 195], atol=1e-3)
