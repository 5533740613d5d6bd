"""Text tables whose layout could put a cell in the wrong column, each with the right values."""

from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table

import cepheid_sbi as cs
from tests.support.real_tables import OPTIONS

pytestmark = pytest.mark.usefixtures("cli")  # for its empty folder
PERIODS = [13.25, 5.5, 3.125, 8.75]
MAGNITUDES = [12.1, 13.4, 14.2, 12.7]
ONE_WORD = ["K01", "K02", "K03", "K04"]
TWO_WORDS = ["SW And", "XX And", "WY Ant", "DW Per"]
MIXED = ["SW And", "Polaris", "HD 12345", "Gaia DR3 4056"]


def read(text, **options):
    Path("stars.txt").write_text(text)
    return cs.read_catalogue("stars.txt", **options)


def table(layout, names=ONE_WORD):
    rows = zip(names, ["F", "FO", "F", "F"], PERIODS, MAGNITUDES, ["", "a remark", "7", ""], strict=True)
    return "".join(layout.format(name=n, mode=m, P=P, W=W, rest=rest) + "\n" for n, m, P, W, rest in rows)


def assert_right(stars, names=ONE_WORD):
    assert stars["name"].tolist() == names
    np.testing.assert_allclose([10 ** stars["logP"], stars["mW"], stars["mW_err"]], [PERIODS, MAGNITUDES, [0.03] * 4])


@pytest.mark.parametrize("stars", [ONE_WORD, TWO_WORDS, MIXED, ["Cep 1", "Cep 2", "Cep 3", "Cep 4"]])
@pytest.mark.parametrize("ending", [" 0.5 0.6", " {rest}"])
@pytest.mark.parametrize(
    ("layout", "names"),
    [
        ("{name} {mode} {P} {W} 0.03", "name,Type,period,mW,mW_err"),
        ("{name:14} {mode:2} {P:7.3f} {W:6} 0.03", "name,mode,period,mW,mW_err"),
        ("{name} N9101 {mode} {P} {W} 0.03", "name,galaxy,Type,period,mW,mW_err"),
        ("N9101 {name} {P} {mode} {W} 0.03", "galaxy,name,period,Type,mW,mW_err"),
        ("{P} {mode} {name} {W} 0.03", "period,Type,name,mW,mW_err"),
        ("{name} b {P} {W} 0.03 {mode}", "name,flag,period,mW,mW_err,Type"),
        ("{name},{mode},{P},{W},0.03,1.5,2.5,", "name,Type,period,mW,mW_err"),
    ],
)
def test_ignoring_the_rest_of_each_line_shifts_no_column(layout, names, ending, stars):
    found = read(table(layout + ending, stars), names=names + ",...")
    assert_right(found, stars)
    assert found["mode"].tolist() == ["F", "1O", "F", "F"]


@pytest.mark.parametrize("stars", [ONE_WORD, TWO_WORDS])
def test_a_column_of_numbers_after_the_name_stays_out_of_it(stars):
    assert_right(read(table("{name} 2457 {P} {W} 0.03 {rest}", stars), names="name,epoch,period,mW,mW_err,..."), stars)


def test_cells_that_seem_to_line_up_make_no_blank_in_rows_of_equal_length():
    text = "K1  0.03  7.315  14.902  -  14\nK2  0.03  16.035  10.661  14.819  2\nK3  0.03  29.395  10.185  -  3\n"
    assert read(text, names="name,mW_err,period,mW,V,N,...")["mW"].tolist() == [14.902, 10.661, 10.185]


def test_an_angle_is_not_taken_for_the_period():
    names = ["K0", "Cl1 x", "Cl2 x", "K3"]
    text = table("{name:5}  584  05:12:33.1  {P:6.3f}  {W}  0.03  {rest}", names)
    assert_right(read(text, names="name,ID2,ra,period,mW,mW_err,..."), names)


def test_a_word_that_may_end_the_name_or_be_the_next_cell_is_a_question():
    with pytest.raises(cs.InputError, match="is the mW_err of K01"):
        read(table("{name} b {P} {W} 0.03 0.5"), names="name,x,period,mW,mW_err,...")
    assert_right(read(table("{name} b {P} {W} 0.03 0.5"), names="name,x,period,mW,mW_err,y"))


@pytest.mark.parametrize("last", ["amplitude", "..."])
@pytest.mark.parametrize("stars", [ONE_WORD, TWO_WORDS])
@pytest.mark.parametrize(("filled", "blank"), [("-  ", "   "), ("b  ", "   "), ("1.5", "   ")])
def test_a_blank_cell_in_columns_that_line_up(filled, blank, stars, last):
    lines = table("{name} {mode:2} " + filled + " {P:6.3f} {W} 0.03 0.45", stars).splitlines()
    lines[2] = lines[2].replace(f" {filled} ", f" {blank} ", 1)
    extra = "V_err" if filled == "1.5" else "flag"
    assert_right(read("\n".join(lines), names=f"name,Type,{extra},period,mW,mW_err,{last}"), stars)


def test_a_short_line_is_refused_without_the_advice_to_ignore_its_end():
    with pytest.raises(cs.InputError, match="line 5: 3 cells") as raised:
        read(table("{name} {P} {W} 0.03") + "K5 1.25 15.25\n", names="name,period,mW,mW_err")
    assert "..." not in str(raised.value)


@pytest.mark.parametrize(("header", "count"), [("#name period mW mW_err note", 5), ("# name period mW", 3)])
def test_a_commented_header_of_the_wrong_length_is_named(header, count):
    text = f"{header}\n" + table("{name} {P} {W} 0.03")
    with pytest.raises(cs.InputError, match=f"line 1 has {count} names .* over 4 cells in line 2"):
        read(text)
    assert_right(read(text, names="name,period,mW,mW_err"))


@pytest.mark.parametrize(
    ("header", "layout"),
    [("# Columns: name period mW mW_err", "{name} {P} {W} 0.03"), ("#name,period,mW,mW_err,", "{name},{P},{W},0.03")],
)
def test_a_commented_header_with_a_lead_in_or_a_last_comma(header, layout):
    assert_right(read(f"{header}\n" + table(layout)))


def printed():
    return Table(
        {
            "Star": TWO_WORDS,
            "Alias": TWO_WORDS,
            "RAJ2000": ["09 11 34.00"] * 4,
            "DEJ2000": ["-31 42 16.0"] * 4,
            "period": PERIODS,
            "mW": MAGNITUDES,
            "mW_err": [0.03] * 4,
        }
    )


@pytest.mark.parametrize("format", ["ascii.fixed_width_two_line", "ascii.rst", "ascii.rdb"])
def test_tables_that_astropy_prints(format):
    printed().write("stars", format=format)
    assert_right(stars := cs.read_catalogue("stars"), TWO_WORDS)
    np.testing.assert_allclose(stars["b"], cs.read_catalogue(printed())["b"])


def test_an_aligned_header_whose_names_have_spaces():
    stars = printed()["Star", "period", "mW", "mW_err"]
    stars["Gaia DR3 Parallax"], stars["e_Plx"] = [0.512345, 0.6, 0.7, 0.8], 0.02
    text = stars.to_pandas().to_string(index=False, float_format="%.9f")
    assert read(text)["parallax"].tolist() == [0.512345, 0.6, 0.7, 0.8]


def test_a_markdown_table():
    text = "|name|period|mW|mW_err|\n|:---|---:|---:|---:|\n" + table("|{name}|{P}|{W}|0.03|")
    assert_right(read(text))


def test_units_as_latex_writes_them():
    columns = {"name": ONE_WORD, "l": [10.0] * 4, "b": [2.0] * 4, "period": PERIODS, "mW": MAGNITUDES}
    columns |= {"mW_err": [0.03] * 4, "plx": [510.0] * 4, "e_plx": [20.0] * 4}
    units = {"l": "deg", "b": "deg", "period": "d", "plx": "uas", "e_plx": "uas"}
    Table(columns, units=units).write("stars", format="ascii.latex")
    assert_right(stars := cs.read_catalogue("stars"))
    assert [stars[key][0] for key in ("l", "parallax", "parallax_err")] == pytest.approx([10, 0.51, 0.02])


def test_an_accent_is_the_same_however_it_is_stored():
    assert_right(read(table("{name},{P},{W},0.03", ["e\u0301", *"BCD"]), names="name,P,mW,e_mW"), ["é", *"BCD"])


@pytest.mark.parametrize(
    ("file", "measure", "expected"),
    [
        ("names_rest_shift.txt", lambda stars: stars["name"].tolist(), [f"K0{number}" for number in range(1, 9)]),
        ("names_rest_shift.txt", lambda stars: 10 ** np.sort(stars["logP"])[[0, -1]], pytest.approx([3.189, 13.377])),
        ("aligned_blank_flag.txt", lambda stars: 10 ** stars["logP"][[4, 7]], pytest.approx([2.248, 2.229])),
        ("metal_offset.txt", lambda stars: stars["OH"][:2], pytest.approx([-0.2, -0.17])),
        ("parallax_over_error.csv", lambda stars: stars["parallax_err"], pytest.approx([0.02] * 10)),
        ("vizier_twin_positions.tsv", lambda stars: np.isfinite(stars["l"]).sum(), 8),
        ("labels_so_t2.csv", lambda stars: stars.warnings, ()),
    ],
)
def test_the_open_cases(cases, file, measure, expected):
    assert measure(cs.read_catalogue(cases / "open" / file, **OPTIONS.get(file, {}))) == expected


def test_a_header_with_a_spare_name_is_refused(cases):
    file = "spare_header_name.txt"
    with pytest.raises(cs.InputError, match=r"5 names .* 4 cells"):
        cs.read_catalogue(cases / "open" / file, **OPTIONS.get(file, {}))
