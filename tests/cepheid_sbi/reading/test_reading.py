import gzip
from pathlib import Path

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.table import MaskedColumn, Table
from hypothesis import given
from hypothesis import strategies as st

import cepheid_sbi as cs
from cepheid_sbi.reading import for_model
from tests.support.models import c27_with

CLEAN = """name,l,b,logP,mW,mW_err,OH,parallax,parallax_err
Añ Car,10.5,-1.25,0.75,5.1,0.02,0.1,1.05,0.02
B Vel,200.25,2.5,0.8,4.9,0.03,-0.05,0.95,0.025
C Pup,300.0,0.5,0.65,5.3,0.02,0.2,1.1,0.03
"""


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(content, **options):
    Path("stars.txt").write_bytes(content if isinstance(content, bytes) else content.encode())
    return cs.read_catalogue("stars.txt", **options)


def assert_clean(catalogue, rows=slice(None), names=True):
    expected = Table.read(CLEAN, format="ascii.csv")[rows]
    assert not names or list(catalogue["name"]) == list(expected["name"])
    for key in expected.colnames[1:]:
        assert catalogue[key].dtype == np.dtype("=f8")
        np.testing.assert_allclose(catalogue[key], expected[key], rtol=1e-9)


@given(
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]),
    st.sampled_from([",", ";", "\t", "|", " ", ", "]),
    st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    st.sampled_from(["", "My Cepheids, 2021 edition\n", "# a comment\n\n", "Table 1\n,,,,\n"]),
    st.booleans(),
    st.booleans(),
    st.booleans(),
)
def test_a_file_as_people_save_it(encoding, delimiter, line_end, title, decimal_comma, unicode_minus, zipped):
    text = (
        CLEAN.replace("Añ Car", '"Añ Car"')
        .replace("B Vel", '"B Vel"')
        .replace("C Pup", '"C Pup"')
        .replace(",", delimiter)
    )
    text = text.replace(".", ",") if decimal_comma and "," not in delimiter else text
    text = text.replace("-", "−") if unicode_minus and encoding != "cp1252" else text
    content = (title + text).replace("\n", line_end).encode(encoding)
    assert_clean(read(gzip.compress(content) if zipped else content))


@given(st.binary(max_size=30), st.integers(0, len(CLEAN)), st.integers(0, 40))
def test_damage_gives_a_catalogue_or_a_clear_error(junk, start, length):
    try:
        assert 1 <= len(read(CLEAN.encode()[:start] + junk + CLEAN.encode()[start + length :])) <= 4
    except cs.InputError as error:
        assert "stars.txt" in str(error)


@given(
    st.lists(
        st.text().map(lambda name: " ".join(name.split())).filter(lambda name: name.isprintable() and name),
        min_size=22,
        max_size=22,
        unique=True,
    )
)
def test_our_own_files_keep_any_name_and_every_digit(names):
    mock = cs.simulate(c27_with())
    mock = cs.Catalogue({**mock.columns, "name": np.array(names)}, truth=mock.truth)
    cs.write_catalogue(mock, "mock.ecsv", overwrite=True)
    again = cs.read_catalogue("mock.ecsv")
    assert again.truth == mock.truth and all(np.array_equal(again[key], mock[key]) for key in mock.columns)


@pytest.mark.parametrize(
    "kind",
    [
        "fits",
        "votable",
        "ascii.ecsv",
        "ascii.mrt",
        "ascii.latex",
        "ascii.aastex",
        "ascii.tab",
        "ascii.basic",
        "Table",
        "DataFrame",
    ],
)
def test_every_format_gives_the_same_stars_and_a_blank_is_never_zero(kind):
    table = Table.read(CLEAN.replace("ñ", "n"), format="ascii.csv")
    table["parallax"] = MaskedColumn(table["parallax"], mask=[False, True, False])
    if "ascii" in kind or kind.islower():
        table.write("stars", format=kind)
    catalogue = cs.read_catalogue({"Table": table, "DataFrame": table.to_pandas()}.get(kind, "stars"))
    assert_clean(catalogue, [0, 2], names=False)
    assert (
        list(catalogue["name"]) == ["An Car", "C Pup"]
        and "B Vel" in catalogue.notes[0]
        and "no parallax" in catalogue.notes[0]
    )


@pytest.mark.parametrize("null", ["", "---", "...", "⋯", "NaN", " "])
def test_nulls(null):
    assert_clean(read(CLEAN.replace("0.95", null)), [0, 2])


def test_a_vizier_table_with_units_dashes_and_a_blank_in_the_middle():
    text = (
        "#\n#Title: x\n\nName\tGLON\tGLAT\tPer\tWmag\te_Wmag\tPlx\te_Plx\t[Fe/H]\n \tdeg\tdeg\td\tmag\t"
        "mag\tuas\tuas\t[Sun]\n"
    )
    text += (
        "----\t" * 8
        + "---\nA\t1\t2\t10\t5\t0.1\t900\t20\t0.1\nB\t1\t2\t10\t5\t0.1\t   \t20\t0.1\nC\t1\t2\t100\t5\t0.1\t800\t20\n"
    )
    stars = read(text)
    np.testing.assert_allclose(
        [stars[key] for key in ("logP", "parallax", "parallax_err", "OH")],
        [[1, 2], [0.9, 0.8], [0.02] * 2, [0.16, np.nan]],
    )


def test_equatorial_positions_bands_constants_and_row_choices():
    place = SkyCoord(l=30 * units.deg, b=-2 * units.deg, frame="galactic").icrs
    ra, dec = place.to_string("hmsdms", sep=":", precision=5).split()
    rows = "".join(
        f"{name};{ra};{dec};10;7;9;8;1;{mode}\n" for name, mode in zip("ABCD", ["F", "F", "1O", "F"], strict=True)
    )
    options = {"wesenheit": "H,0.4,V,I", "columns": {"mW_err": 0.02, "parallax_err": "0,05"}}
    text = "Star;RA;Dec;P;H;V;I;plx;Mode\n" + rows
    assert "overtone" in read(text, **options).notes[0]
    stars = read(text, where="Mode=F", exclude="b", **options)
    assert list(stars["name"]) == ["A", "D"] and "overtone" not in " ".join(stars.notes)
    np.testing.assert_allclose(
        [stars[key][0] for key in ("l", "b", "mW", "mW_err", "parallax_err")], [30, -2, 6.6, 0.02, 0.05], atol=1e-5
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("0.025", "0"), r"B Vel \(stars.txt, line 3\): parallax_err = 0 is not positive"),
        (CLEAN.replace("C Pup", "B Vel"), "Duplicate star.*line 4.*line 3"),
        (CLEAN.replace("4.9", "4.9x"), "line 3: '4.9x' in the column 'mW'"),
        (CLEAN.replace("1.05", "1050").replace("0.95", "950"), "looks like µas"),
        (CLEAN.replace("0.75", "5.6").replace("0.8,", "6.3,"), "looks like P in days"),
        (CLEAN.replace("OH", "Plx"), "which column is parallax: Plx or parallax"),
        (CLEAN.replace("OH", "parallax"), '"parallax": "parallax#1"'),
        (CLEAN.replace("OH", "Per").replace("-0.05", "3"), "use logP or Per"),
        (CLEAN.replace("mW,", "Hmag,"), "has no mW.*wesenheit="),
        (CLEAN.replace("4.9,", "4,9,"), "line 3: 10 cells under a header of 9"),
        (CLEAN.split("\n", 1)[1], "no header"),
        ("", "no rows"),
    ],
)
def test_bad_input_is_named(text, message):
    with pytest.raises(cs.InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("0.95", "0.45"), "B Vel.*impossible under the cut C27.parallax_min"),
        (CLEAN.replace("0.95", "14"), r"impossible under campaigns\.C27\.distance"),
        (CLEAN.replace("l,b", "x,y"), "no sky positions.*use_positions = false"),
        (CLEAN.replace("OH", "z"), 'no metallicities.*metallicity = "absent"'),
    ],
)
def test_what_a_model_cannot_use_is_named(text, message):
    with pytest.raises(cs.InputError, match=message):
        for_model(read(text, population="C27"), c27_with())


def test_an_unknown_population_is_named():
    with pytest.raises(cs.InputError, match=r"Unknown population 'c27'.*Did you mean 'C27'"):
        for_model(read(CLEAN, population="c27"), c27_with())


def test_a_covariance_follows_excluded_rows_and_must_be_positive_definite():
    matrix = np.array([[4, 1, 2], [1, 9, 0], [2, 0, 16]]) / 100
    np.savetxt("cov.txt", matrix)
    stars = read(CLEAN, covariances={"MW": "cov.txt"}, exclude="B Vel")
    np.testing.assert_allclose(stars.correlations["MW"] * np.outer(stars["mW_err"], stars["mW_err"]), matrix[::2, ::2])
    with pytest.raises(cs.InputError, match="not positive definite"):
        read(CLEAN, covariances={"MW": [[1, 2, 0], [2, 1, 0], [0, 0, 1]]})


def test_the_raw_riess_table_reads_as_a_plain_file(real_data):
    with pytest.raises(cs.InputError, match="pi_R16 or pi_EDR3"):
        cs.read_catalogue(real_data / "Cepheids_MW_R21.csv")
    stars = cs.read_catalogue(real_data / "Cepheids_MW_R21.csv", columns={"parallax": "pi_EDR3"})
    real = cs.read_catalogue("sh0es")
    assert len(stars) == 67 and len(stars.notes) == 7
    assert all(stars[key][0] == real[key][0] for key in ("logP", "mW", "mW_err", "OH", "parallax", "parallax_err"))
