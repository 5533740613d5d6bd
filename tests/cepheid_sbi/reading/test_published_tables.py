"""The ways in which public Cepheid tables are written, each on invented stars with the right values."""

import io
import json
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.io.votable import from_table, tree
from astropy.table import Table

import cepheid_sbi as cs
from cepheid_sbi.reading import for_model
from cepheid_sbi.reading.quantities.zero_point import offset_warnings
from tests.support.models import quick

pytestmark = pytest.mark.usefixtures("cli")  # for its empty folder
STARS = {
    "Name": ["Q Aaa", "R Bbb", "S Ccc", "T Ddd"],
    "Per": [4.5, 9.25, 15.0, 30.5],
    "mW": [6.51, 5.72, 5.13, 4.84],
    "e_mW": [0.02, 0.03, 0.04, 0.05],
    "Plx": [0.61, -0.02, 0.43, 0.34],
    "e_Plx": [0.011, 0.012, 0.013, 0.014],
    "FeH": [0.0, -0.2, 0.1, 0.3],
}
RA, DEC = np.array([97.5, 160.25, 283.125, 350.0]), np.array([4.5, -59.5, -0.25, 61.0])


def read(content, name="stars.txt", **options):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return cs.read_catalogue(name, **options)


def csv(without="", separator=",", **changes):
    columns = {key: column for key, column in (STARS | changes).items() if key not in without.split()}
    return "".join(separator.join(map(str, row)) + "\n" for row in [columns, *zip(*columns.values(), strict=True)])


def but(key, row, value):
    return {key: [value if i == row else cell for i, cell in enumerate(STARS[key])]}


def assert_right(stars, rows=(0, 1, 2, 3)):
    expected = {key: np.array(column)[list(rows)] for key, column in STARS.items()}
    assert list(stars["name"]) == list(expected["Name"])
    found = [
        10 ** stars["logP"],
        *(stars[key] for key in ("mW", "mW_err", "parallax", "parallax_err")),
        stars["OH"] - 0.06,
    ]
    np.testing.assert_allclose(found, list(expected.values())[1:], atol=1e-9)


def assert_placed(stars):
    place = SkyCoord(RA, DEC, unit="deg").galactic
    np.testing.assert_allclose([stars["l"], stars["b"]], [place.l.deg, place.b.deg], atol=1e-6)


@pytest.mark.parametrize(("recipe", "weights"), [("K,0.735,J,K", (0.735, 1.735)), ("J,0.5,J,K", (0.5, 0.5))])
def test_a_band_used_twice_has_one_error(recipe, weights):
    stars = read(csv("mW e_mW", J=[7] * 4, e_J=[0.03] * 4, K=[6] * 4, e_K=[0.04] * 4), wesenheit=recipe)
    np.testing.assert_allclose(stars["mW_err"], np.hypot(0.03 * weights[0], 0.04 * weights[1]))


@pytest.mark.parametrize(
    ("key", "value"),
    [
        *(("mW", v) for v in (-99.99, 99.999, 0, -9.99, -1)),
        *(("Plx", v) for v in (-9.99, 99.99, -999)),
        ("Per", -99),
        ("e_mW", 9.999),
    ],
)
def test_an_impossible_value_is_a_blank_and_is_noted(key, value):
    stars = read(csv(**but(key, 2, value)))
    assert_right(stars, (0, 1, 3))  # with the negative parallax, and the [Fe/H] of 0
    assert f"{key} is {value:g} in line 4" in stars.notes[0]


def test_placeholders_do_not_cancel_in_a_colour_and_null_names_others():
    bands = {"H": [6.0] * 4, "V": [9, 99.999, 9, 9], "I": [8, 99.999, 8, 7.77]}
    assert len(read(csv("mW", **bands), wesenheit="H,0.4,V,I")) == 3
    assert len(read(csv("mW", **bands), wesenheit="H,0.4,V,I", null=7.77)) == 2
    assert np.isnan(read(csv(**but("FeH", 1, "n.d.")), null=["FeH=0", "n.d."])["OH"]).tolist() == [
        True,
        True,
        False,
        False,
    ]
    assert np.isnan(read(csv(**but("FeH", 1, -9.99)))["OH"]).tolist() == [False, True, False, False]


def test_each_stars_metallicity_error_is_read_stored_and_named(cli):
    Path("a.csv").write_text(csv(**{"e_[Fe/H]": [0.1, 0.2, "", 0], "Remarks": list("abcd")}))
    assert "not used: Remarks." in cli("data", "show", "a.csv", "--out", "a.ecsv")[1]
    np.testing.assert_array_equal(cs.read_catalogue("a.ecsv")["OH_err"], [0.1, 0.2, np.nan, np.nan])
    model = quick().replace({"likelihood": "conditional", "galaxy": {"use_positions": False}})
    matched = for_model("a.csv", model)
    assert (
        matched["OH_err"].tolist() == [0.1, 0.2, 0.06, 0.06]
        and "2 C27 stars take the model's error" in matched.notes[-1]
    )


def machine_readable(extra=(), cells=("",) * 4, feh="", iron=STARS["FeH"]):
    """The description, and the rows."""
    columns = [("1-  5", "A5", "---", "Name"), ("7- 11", "F5.2", "d", "Per"), ("13- 16", "F4.2", "mag", "mW")]
    columns += [("18- 21", "F4.2", "mag", "e_mW"), ("23- 27", "F5.2", "mas", "Plx"), ("29- 33", "F5.3", "mas", "e_Plx")]
    rule, described = "-" * 80 + "\n", [*columns, ("35- 39", "F5.2", "[-]", f"[Fe/H] {feh}"), *extra]
    head = f"Byte-by-byte Description of file: table*.dat\n{rule}   Bytes Format Units Label Explanations\n{rule}"
    head += "".join(f"  {' '.join(column)} Text\n" for column in described) + rule
    rows = zip(*list(STARS.values())[:-1], iron, cells, strict=True)
    return head, "".join("{} {:5.2f} {:4.2f} {:4.2f} {:5.2f} {:5.3f} {:>5} {}\n".format(*row) for row in rows) + "\n"


@pytest.mark.parametrize(
    ("declared", "cell"), [("?=-1.5", "-1.50"), ("[-2/1]?=1.", "1.00"), ('?="x"', "x"), ("?", "---")]
)
def test_a_cds_null_in_any_spelling(declared, cell):
    stars = read("".join(machine_readable(feh=declared, iron=[0.0, cell, 0.1, 0.3])))
    assert np.isnan(stars["OH"]).tolist() == [False, True, False, False] and not stars.notes  # and no phantom row


def test_cds_positions_in_parts_and_unused_columns_that_repeat_or_hold_junk():
    parts = [
        ("41- 42", "I2", "h", "RAh"),
        ("44- 45", "I2", "min", "RAm"),
        ("47- 48", "I2", "s", "RAs"),
        ("50", "A1", "---", "DE-"),
    ]
    parts += [("51- 52", "I2", "deg", "DEd"), ("54- 55", "I2", "arcmin", "DEm"), *[("57- 59", "F3.1", "---", "x")] * 2]
    cells = ["06 30 00 +04 30 ---", "10 41 00 -59 30 1.0", "18 52 30 -00 15 <.1", "23 20 00 +61 00"]
    assert_right(stars := read("".join(machine_readable(parts, cells))))
    assert_placed(stars)


@pytest.mark.parametrize(("name", "options"), [("ReadMe", {}), ("readme.txt", {}), ("about", {"readme": "about"})])
def test_a_dat_file_through_its_readme(name, options):
    description, rows = machine_readable()
    Path(name).write_text(description)
    assert_right(read(rows, "table2.dat", **options))


@pytest.mark.parametrize(
    ("columns", "options"),
    [
        ({"RA": RA, "Decl": DEC}, {}),
        ({"RA (h)": RA / 15, "Dec": DEC}, {}),
        ({"RA": RA / 15, "Dec": DEC}, {"units": {"ra": "h"}}),
        ({"ra": RA, "dec": DEC, "B": [9.1] * 4, "L": [5.2] * 4}, {}),
    ],
)
def test_positions(columns, options):
    assert_placed(read(csv(**columns), **options))


def test_hours_without_a_unit_are_a_question_and_bands_are_no_position():
    with pytest.raises(cs.InputError, match=r'may be in hours.*"ra": "h"'):
        read(csv(RA=RA / 15, Dec=DEC))
    assert np.isnan(read(csv(B=[9.1] * 4, L=[5.2] * 4))["l"]).all()
    assert read(csv(B=[-1.0, 2.0, 0.5, 0.1], L=[10.0, 200, 300, 40]))["l"][1] == 200


def test_names_that_are_references_blanks_or_only_unique_within_a_host():
    assert read(csv("Name", Source=["Riess+ 2021", "Riess+ 2021", "Li et al.", "this work"]))["name"][0] == "star-1"
    assert_right(read(csv("Name", Source=STARS["Name"])))
    assert read(csv(Name=["NONE", "NONE", "A", "---"]))["name"].tolist() == ["star-1", "star-2", "A", "star-4"]
    hosts = read(csv("Plx e_Plx", Name=[7, 8, 7, 8], Host=["M1", "M1", "M2", "M2"]), columns={"population": "Host"})
    assert hosts.counts == {"M1": 2, "M2": 2} and hosts["name"][2] == "M2 7"
    with pytest.raises(cs.InputError, match="Duplicate star"):
        read(csv(Name=["A", "B", "A", "C"], population=["C22", "C22", "C27", "C27"]))


ARCHIVE = {
    "source_id": [5932173855446728064 + i for i in range(4)],
    "pf": [4.5, "", 15.0, 30.5],
    "p1_o": ["", 9.25, 10.5, ""],
    "metallicity": STARS["FeH"],
    "type_best_classification": ["DCEP", "DCEP", "DCEP", "T2CEP"],
    "mode_best_classification": ["FUNDAMENTAL", "FIRST_OVERTONE", "MULTI", "NOT_APPLICABLE"],
    "phot_g_mean_mag": [9.0, 5.5, 12.0, 14.0],
    "nu_eff_used_in_astrometry": [1.45, 1.4, "", 1.3],
    "pseudocolour": ["", "", 1.35, ""],
    "ecl_lat": [-20.0, -60.0, 22.0, 55.0],
    "astrometric_params_solved": [31, 31, 95, 3],
}


def test_the_gaia_archives_columns():
    stars = read(csv("Name Per FeH", **ARCHIVE))
    assert stars["name"][3] == "5932173855446728067" and stars["mode"].tolist() == ["F", "1O", "MULTI", "T2CEP"]
    np.testing.assert_allclose([10 ** stars["logP"], stars["OH"] - 0.06], [STARS["Per"], STARS["FeH"]], atol=1e-12)
    cs.write_catalogue(stars, "a.ecsv")
    old_model = cs.load_model("mock-gaia").replace({"galaxy": {"use_positions": False}})
    matched = for_model("a.ecsv", old_model)
    assert matched["mode"].tolist() == ["F", "MULTI", "T2CEP"] and matched.warnings  # p1_o is no fundamental's period


@pytest.mark.parametrize(
    "modes",
    [
        "F 1O 2O F/1O",
        "DCEP_F DCEP_1O DCEP_1O/2O DCEP_F/1O",
        "FU FO F1O multi",
        "FUNDAMENTAL FIRST_OVERTONE SECOND_OVERTONE MULTI",
    ],
)
def test_modes_in_their_usual_spellings(modes):
    for spelt in (modes.split(), [mode.replace("_", " ") for mode in modes.split()]):
        assert read(csv(Mode=spelt))["mode"].tolist() == ["F", "1O", *spelt[2:]]


def test_gaias_zero_point_is_applied_once_and_its_limits_are_named():
    from zero_point import zpt

    raw, stars = (read(csv("Name Per FeH", **ARCHIVE), gaia_zero_point=flag) for flag in (False, True))
    zpt.load_tables()
    expected = zpt.get_zpt(
        [9.0, 6.00001, 12.0], [1.45, 1.4, np.nan], [np.nan, np.nan, 1.35], [-20, -60, 22], [31, 31, 95]
    )
    np.testing.assert_allclose(stars["parallax"], raw["parallax"][:3] - expected, atol=2e-6)
    assert "phot_g_mean_mag outside" in stars.warnings[0] and stars["name"][1] in stars.warnings[0]
    assert "lack what the correction needs" in " ".join(stars.notes)
    cs.write_catalogue(stars, "a.ecsv")
    assert np.array_equal(cs.read_catalogue("a.ecsv", gaia_zero_point=True)["parallax"], stars["parallax"])
    with pytest.raises(cs.InputError, match="needs the columns pseudocolour, ecl_lat"):
        read(csv("Per pseudocolour ecl_lat", **ARCHIVE), gaia_zero_point=True)
    wide = quick().replace({"relation": {"parallax_offset": {"normal": [0, 100]}}})
    assert offset_warnings(quick(), raw, {}) and not offset_warnings(quick(), stars, {}) + offset_warnings(
        wide, raw, {}
    )


@pytest.mark.parametrize(
    "form",
    [
        "{} ± {}",
        "{}+/-{}",
        r"${}\pm{}$",
        "{0}^{{+{1}}}_{{-{1}}}",
        "{0}_{{-{1}}}^{{+{1}}}",
        "{0} +{1} -{1}",
        "{} ({})",
        "{}±{}:",
    ],
)
def test_a_value_and_its_error_in_one_cell(form):
    cells = {key: list(map(form.format, STARS[key], STARS[f"e_{key}"])) for key in ("mW", "Plx")}
    assert_right(read(csv("e_mW e_Plx", ";", **cells)))


def test_errors_in_the_last_digits_lopsided_errors_and_footnote_marks():
    assert_right(read(csv("e_mW", mW=["6.51(2)", "5.720(30)", "5.13^{+0.05}_{-0.03}", "4.84(5)*"])))
    stars = read(csv(**but("Name", 1, "R Bbb$^{a}$"), **but("Plx", 0, "0.61†"), **but("FeH", 2, "0.1:")))
    assert_right(stars)
    assert len(stars.notes) == 3


def latex(rows, head=True, lead=""):
    lines = csv(separator=" & ").splitlines()
    body = " \\\\[2pt]\n".join([*lines[:1] * head, *(lines[1 + row] for row in rows)])
    return (
        f"{lead}\n\\begin{{tabular}}{{lp{{2cm}}ccccc}}\n\\hline\\noalign{{\\smallskip}}\n{body} "
        f"\\\\\n\\end{{tabular}}\n"
    )


def test_a_latex_table_in_two_blocks_is_read_whole_or_asked_about():
    assert_right(read(latex([0, 1]) + latex([2, 3], lead=r"\caption{Continued.}")))
    assert_right(read(latex([0, 1]) + latex([2, 3], head=False)))
    with pytest.raises(cs.InputError, match=r"2 tables.*table=1"):
        read(latex([0, 1]) + latex([2, 3]))
    assert_right(cs.read_catalogue("stars.txt", table="1,2"))
    assert_right(cs.read_catalogue("stars.txt", table=2), (2, 3))


def several(kind, *tables):
    file = io.BytesIO()
    if kind == "fits":
        fits.HDUList([fits.PrimaryHDU(), *(fits.BinTableHDU(t, name=f"T{i}") for i, t in enumerate(tables))]).writeto(
            file
        )
    elif kind == "votable":
        whole = from_table(tables[0])
        whole.resources[0].tables.append(tree.TableElement.from_table(whole, tables[1]))
        whole.to_xml(file)
    elif kind == "hdf5":
        for i, table in enumerate(tables):
            table.convert_unicode_to_bytestring()
            table.write("made.hdf5", path=f"T{i}", append=bool(i), overwrite=not i)
        return Path("made.hdf5").read_bytes()
    else:
        book = openpyxl.Workbook(write_only=True)
        for i, table in enumerate(tables):
            sheet = book.create_sheet(f"T{i}")
            for row in [table.colnames, *zip(*(table[key].tolist() for key in table.colnames), strict=True)]:
                sheet.append(row)
        book.save(file)
    return file.getvalue()


@pytest.mark.parametrize("kind", ["fits", "votable", "hdf5", "xlsx"])
def test_of_several_tables_the_only_catalogue_is_chosen_and_two_are_a_question(kind, cli):
    assert_right(read(several(kind, Table({"Year": [1999.0], "Count": [3.0]}), Table(STARS))))
    Path("two").write_bytes(several(kind, Table(STARS)[:2], Table(STARS)[2:]))
    status, printed = cli("data", "show", "two")
    assert (
        status == 2 and "--table 1" in printed and cli("data", "show", "two", "--table", 2, "--out", "a.ecsv")[0] == 0
    )
    assert_right(cs.read_catalogue("a.ecsv"), (2, 3))


@pytest.mark.parametrize("table_kind", [fits.TableHDU, fits.BinTableHDU])
def test_fits_with_dashes_and_names_that_repeat(table_kind):
    is_text = table_kind is fits.TableHDU
    columns = [fits.Column("Name", "A5", array=STARS["Name"])]
    columns += [fits.Column(key, "F8.3" if is_text else "D", array=STARS[key]) for key in list(STARS)[1:]]
    columns += [fits.Column(key, "F8.3" if is_text else "D", array=[77.125] * 4) for key in ("spare1", "spare2")]
    table_kind.from_columns(columns).writeto("made.fits")
    assert_right(read(Path("made.fits").read_bytes().replace(b"77.125", b"   ---").replace(b"spare2", b"spare1")))


@pytest.mark.parametrize("layout", ["two spaces", "aligned", "aligned, no header", "no header"])
def test_layouts_in_text(layout):
    rows = [line.split(",") for line in csv().splitlines()]
    text = {
        "two spaces": "#" + csv(separator="  "),
        "aligned": "".join(" ".join(cell.ljust(5) for cell in row) + "\n" for row in rows),
        "aligned, no header": "".join(" ".join(cell.rjust(5) for cell in row) + "\n" for row in rows[1:]),
        "no header": csv().partition("\n")[2],
    }[layout]
    assert_right(read(text, names=",".join(STARS) if "no header" in layout else ()))


@pytest.mark.slow
def test_what_was_guessed_is_stored_and_reaches_a_fits_summary(cli):
    Path("a.csv").write_text(csv(**but("FeH", 0, 99.99)))
    assert cli("model", "--from", "a.csv", "--null", "Per=30.5", "--out", "a.toml")[0] == 0
    cli("fit", "a.csv", "--model", "a.toml", "--null", "Per=30.5", "--draws", 50)
    notes = " ".join(json.loads(Path("results/fit/summary.json").read_text("utf-8"))["notes"])
    assert (
        "Per=30.5" in notes
        and "FeH is 99.99" in notes
        and "FeH is 99.99" in " ".join(cs.load_result("results/fit").catalogue.notes)
    )


def test_trentins_table_opens_as_it_is(samples):
    path, bands = samples / "trentin2024_table1.fits", {"wesenheit": "Gmag,1.90,BPmag,RPmag"}
    stars = cs.read_catalogue(path, columns={"parallax": "plx", "parallax_correction": "plxcorr"}, **bands)
    assert len(stars) == 910 and np.sum(stars["mode"] == "F") == 581 and np.sum(stars["mode"] == "1O") == 282
    with pytest.raises(cs.InputError, match="parallax_correction"):
        cs.read_catalogue(path, columns={"parallax": "plxcorr"}, **bands)
