"""A table of supernovae has the safeguards of the stars' reader."""

import numpy as np
import pytest
from astropy.table import Table

import cepheid_sbi as cs

STARS = Table({"name": ["a", "b", "77"], "galaxy": ["G1", "G1", "G2"], "period": [20, 30, 40], "mW": [24, 23.5, 24.2]})
STARS["mW_err"] = 0.2
Z = np.array([0.004, 0.006, *np.geomspace(0.025, 0.1, 18)])
_rng = np.random.default_rng(0)
MB = np.round(5 * np.log10(299792.458 * Z * (1 + 0.775 * Z) / 70) + 25 - 19.3 + _rng.normal(0, 0.12, 20), 3)
X1, COLOUR, MASS = _rng.normal(0, 1, 20), _rng.normal(0, 0.09, 20), _rng.uniform(9, 11, 20)
RAW = MB - 0.15 * X1 + 3.1 * COLOUR
NAMES = [f"SN 20{number:02}ab" for number in range(20)]


def table(rows=20, **columns):
    """Return two calibrators and a Hubble flow. A column given as None is left out."""
    columns = {"name": NAMES, "host": ["G1", "G2", *[""] * 18], "mB": MB, "mB_err": 0.12, "z": Z} | columns
    kept = {key: np.broadcast_to(values, 20).copy() for key, values in columns.items() if values is not None}
    return Table(kept)[:rows]


def read(supernovae, **options):
    return cs.read_catalogue(STARS, supernovae=supernovae, **options)


@pytest.mark.parametrize("rows", [20, 2])
def test_a_hosts_mass_is_not_taken_for_the_magnitude(rows):
    masses = table(rows, mB=None, Bpeak=MB, m=MASS)
    with pytest.raises(cs.InputError, match=r'supernova_columns=\{"mB": "NAME"\}'):
        read(masses)
    masses["e_m"] = 0.3
    named = read(masses, supernova_columns={"mB": "Bpeak"}).supernovae
    assert np.array_equal(named["mB"], MB[:rows]) and set(named["mB_err"]) == {0.12}
    assert np.array_equal(read(table(rows, m=MASS)).supernovae["mB"], MB[:rows])
    assert np.array_equal(read(table(rows, mB=None, mB_err=None, m=MB, e_m=0.1)).supernovae["mB"], MB[:rows])


def test_an_error_goes_with_its_own_magnitude():
    fits = {"mB_err": None, "m_b_corr": MB, "mBERR": 0.03}
    both = read(table(**fits, mB=RAW, m_b_corr_err=0.15, x1=X1, c=COLOUR))
    assert np.array_equal(both.supernovae["mB"], MB) and set(both.supernovae["mB_err"]) == {0.15} and not both.warnings
    for lacking in (table(**fits, mB=None), table(mB=RAW, m_b_corr=MB)):
        with pytest.raises(cs.InputError, match="must be the error of m_b_corr"):
            read(lacking)
    constant = read(table(**fits, mB=None), supernova_columns={"mB_err": 0.14})
    assert set(constant.supernovae["mB_err"]) == {0.14}
    insisted = read(table(**fits, mB=None), supernova_columns={"mB_err": "mBERR"})
    assert "error of the raw magnitude" in insisted.warnings[0]


def test_raw_magnitudes_are_refused_or_warned_of():
    for raw in (table(mB=RAW, x1=X1, c=COLOUR), table(mB=None, m_b_corr=RAW, st=1 + X1 / 10, BV=COLOUR)):
        with pytest.raises(cs.InputError, match="must be standardised"):
            read(raw)
    assert "must be standardised" in read(table(4, mB=RAW, x1=X1, c=COLOUR)).warnings[0]
    assert np.array_equal(read(table(x1=X1, c=COLOUR)).supernovae["mB"], MB)


def test_redshifts_are_chosen_with_a_note_or_asked_for():
    three = read(table(z=None, zHEL=Z + 0.002, zCMB=Z + 0.001, zHD=Z))
    assert np.array_equal(three.supernovae["z"], Z) and "redshift is zHD" in " ".join(three.notes)
    with pytest.raises(cs.InputError, match=r'z or zCMB\? .*supernova_columns=\{"z": "z"\}'):
        read(table(zCMB=Z + 0.001))
    assert "heliocentric" in read(table(z=None, zhel=Z), supernova_columns={"z": "zhel"}).warnings[0]


def test_units_placeholders_and_nulls_are_the_readers():
    other_units = table(mB_err=120.0, z=None, cz=Z * 299792.458)
    other_units["mB_err"].unit, other_units["cz"].unit = "mmag", "km/s"
    converted = read(other_units, supernova_columns={"z": "cz"}).supernovae
    assert converted["mB_err"] == pytest.approx(0.12) and converted["z"] == pytest.approx(Z)
    assert read(table(mB_err=120.0), units={"mB_err": "mmag"}).supernovae["mB_err"] == pytest.approx(0.12)
    blanks = table(z=[-99, 0.5, *Z[2:]], host=["G1", "G2", *["field"] * 18])
    found = read(blanks, null=["z=0.5", "field"]).supernovae
    assert np.isnan(found["z"][:2]).all() and found.in_flow.sum() == 18
    damaged = table(mB=[*MB[:5], 99.99, *MB[6:]])
    with pytest.raises(cs.InputError, match=r"row 6.*placeholder.*SN 2005ab"):
        read(damaged)
    assert np.array_equal(read(damaged, exclude="2005ab").supernovae["mB"], np.delete(MB, 5))


def test_a_spreadsheets_mean_is_not_a_supernova():
    found = read(table(name=[*NAMES[:19], "Mean"]))
    assert np.array_equal(found.supernovae["mB"], MB[:19]) and "a summary of the other rows" in " ".join(found.notes)


def test_excluded_supernovae_take_their_covariance_with_them(tmp_path):
    variances = np.linspace(0.01, 0.03, 20)
    covariance = np.diag(variances) + 0.001 * np.outer(X1, X1)
    twice = table(name=[*NAMES[:4], "2003AB", "77", *NAMES[6:]])
    options = {"covariances": {"supernovae": covariance}}
    cs.write_catalogue(read(twice, **options), tmp_path / "saved.ecsv")
    excluded = ["sn2003ab", "77"]
    kept = np.delete(np.arange(20), [3, 4])
    for found in (
        read(twice, exclude=excluded, **options),
        cs.read_catalogue(tmp_path / "saved.ecsv", exclude=excluded),
    ):
        errors = found.supernovae["mB_err"]
        assert found.supernovae.correlation * np.outer(errors, errors) == pytest.approx(covariance[np.ix_(kept, kept)])
        assert np.array_equal(found.supernovae["mB"], MB[kept]) and list(found["name"]) == ["a", "b"]
        assert "Only the star was excluded" in " ".join(found.notes)
    with pytest.raises(cs.InputError, match="no star or supernova 'SN 2003ax'"):
        read(twice, exclude="SN 2003ax")


@pytest.mark.parametrize(
    ("supernovae", "options", "said"),
    [
        (None, {"supernova_columns": {"mB": "x"}}, "a table of your own"),
        ("sh0es-ladder", {"covariances": {"supernovae": np.eye(354)}}, "a table of your own"),
        (table(), {"supernova_columns": {"redshift": "z"}}, "not a column of supernovae"),
        (table(), {"supernova_columns": {"mB_err": 0.1}, "covariances": {"supernovae": np.eye(20)}}, "gives their"),
        (table(host=None), {}, '"host": "NAME"'),
    ],
)
def test_an_option_that_cannot_be_used_is_refused(supernovae, options, said, tmp_path, monkeypatch):
    monkeypatch.setenv("CEPHEID_SBI_DATA", str(tmp_path))
    with pytest.raises(cs.InputError, match=said):
        read(supernovae, **options)


def test_the_commands_name_columns_and_say_where_each_came_from(cli):
    STARS[:2].write("near.csv")
    STARS[2:].write("far.csv")
    table(name=None, host=None, mB=None, event=NAMES, where=table()["host"], Bpeak=MB).write("sn.csv")
    status, printed = cli("data", "show", "near.csv", "--supernovae", "sn.csv")
    assert status == 2 and "--supernova-column mB=NAME" in printed
    named = [word for pair in ("name=event", "host=where", "mB=Bpeak") for word in ("--supernova-column", pair)]
    for command in (["show"], ["join", "near.csv"]):
        status, printed = cli("data", *command, "far.csv", "--supernovae", "sn.csv", *named, "--exclude", "2019ab")
        assert status == 0 and "19 light curves" in printed, printed
        assert "name is from event; host is from where; mB is from Bpeak; mB_err is from mB_err; z is from z" in printed


@pytest.mark.parametrize(
    ("case", "said"), [("sn_mass_m", "not their apparent magnitude"), ("sn_raw_salt", "must be standardised")]
)
def test_the_shared_cases_that_are_refused(cases, case, said):
    with pytest.raises(cs.InputError, match=said):
        read(cases / "open" / f"{case}.csv")


@pytest.mark.parametrize(
    ("case", "key", "first"), [("sn_other_error", "mB_err", 0.175), ("sn_two_redshifts", "z", 0.00263)]
)
def test_the_shared_cases_that_are_read(cases, case, key, first):
    assert read(cases / "open" / f"{case}.csv").supernovae[key][0] == first


def test_a_covariance_in_pantheons_layout_is_read(tmp_path):
    covariance = 0.02 * np.eye(20) + 0.0001 * np.outer(X1, X1)
    written = covariance + 3e-8 * np.tri(20, k=-1)
    np.savetxt(tmp_path / "sn.cov", written.ravel(), "%.8f", header="20", comments="")
    found = read(table(), covariances={"supernovae": tmp_path / "sn.cov"}).supernovae
    assert found.correlation * np.outer(found["mB_err"], found["mB_err"]) == pytest.approx(covariance, abs=1e-7)


def test_the_supernovae_keep_their_named_column_when_stars_are_matched():
    options = {"supernovae": table(name=None, event=NAMES), "supernova_columns": {"name": "event"}}
    parts = [(STARS["name", "galaxy", "period"], options), STARS["name", "mW", "mW_err"]]
    assert list(cs.join_catalogues(parts, on="name").supernovae["name"]) == NAMES


@pytest.mark.parametrize("ending", ["csv", "tsv", "ecsv", "fits", "vot", "parquet", "xlsx"])
def test_the_table_reads_the_same_in_any_format(ending, tmp_path):
    path = tmp_path / f"sn.{ending}"
    if ending == "xlsx":
        table().to_pandas().to_excel(path, index=False)
    else:
        table().write(path, format={"tsv": "ascii.tab", "vot": "votable"}.get(ending))
    found = read(path).supernovae
    for key, column in read(table()).supernovae.columns.items():
        assert found[key].tolist() == (pytest.approx(column) if key == "z" else column.tolist())


def test_a_magnitude_that_the_user_names_is_not_doubted_beside_stretch_and_colour():
    beside = table(x1=X1, c=COLOUR)
    assert read(beside).warnings and not read(beside, supernova_columns={"mB": "mB"}).warnings


def test_a_row_that_copies_another_counts_once():
    stars = read(table()[[*range(20), 0, 5]])
    assert list(stars.supernovae["name"]) == NAMES and "Left out 2 rows" in " ".join(stars.warnings)


def test_pantheon_pasted_twice_counts_once(real_data, tmp_path):
    header, *rows = (real_data / "Pantheon+SH0ES.dat").read_text().splitlines()
    (tmp_path / "twice.dat").write_text("\n".join([header, *rows, *rows]))
    once, twice = read(real_data / "Pantheon+SH0ES.dat"), read(tmp_path / "twice.dat")
    assert len(once.supernovae) == len(twice.supernovae) == 354 and "Left out 354 rows" in " ".join(twice.warnings)
    np.testing.assert_allclose(twice.supernovae.correlation, once.supernovae.correlation)
    assert len(once.warnings) == 1


@pytest.mark.parametrize("name", ["PS1-14xw", "PS114xw", "SNF20080514-002", "2005df_ANU", "SN 2011fe*"])
def test_pantheons_supernovae_are_excluded_in_any_spelling(real_data, name):
    options = {"supernova_columns": {"flow": 1}, "exclude": name}
    assert len(read(real_data / "Pantheon+SH0ES.dat", **options).supernovae) < 1701


def test_copies_under_other_names_are_warned_of():
    copied = table()[[*range(20), *range(5, 15)]]
    copied["name"] = [f"x{row}" for row in range(30)]
    assert "10 supernovae of the table of supernovae have exactly the redshift" in " ".join(read(copied).warnings)


@pytest.mark.parametrize("column", ["Object", "ID", "SN Ia"])
def test_a_column_of_names_under_another_heading_ties_the_light_curves(column):
    names = [*NAMES[:19], NAMES[18]]
    found = read(table(name=None, **{column: names}))
    assert list(found.supernovae["name"]) == names and "further light curves" in " ".join(found.warnings)
    assert list(read(table(**{column: names})).supernovae["name"]) == NAMES


@pytest.mark.parametrize("columns", [{}, {"ID": np.arange(20)}, {"SN Ia": ["yes", "no"] * 10}])
def test_a_table_without_names_is_warned_of(columns):
    found = read(table(name=None, **columns))
    assert len(set(found.supernovae["name"])) == 20 and "no column of supernova names" in " ".join(found.warnings)


@pytest.mark.parametrize(("yes", "no"), [("Y", "N"), ("yes", ""), ("T", "F"), (True, False), (1.0, 0.0)])
def test_a_flag_is_read_in_any_usual_form(yes, no):
    assert list(read(table(USED_IN_SH0ES_HF=[yes] * 12 + [no] * 8)).supernovae["name"]) == NAMES[:12]


def test_a_cell_that_is_no_flag_is_refused():
    with pytest.raises(cs.InputError, match="the flag flow is 'maybe'"):
        read(table(USED_IN_SH0ES_HF=["maybe", *["yes"] * 19]))


def stacked(first, second):
    return cs.join_catalogues([(STARS[:2], {"supernovae": first}), (STARS[2:], {"supernovae": second})])


def test_a_two_digit_year_names_the_same_supernova_if_the_data_agree():
    short = [name.removeprefix("SN 20") for name in NAMES]
    for tables in ((table(), table(name=short, mB=MB + 0.02)), (table(name=short), table(mB=MB + 0.02))):
        assert np.array_equal(stacked(*tables).supernovae["mB"], MB)
    assert len(stacked(table(), table(name=short[::-1], mB=MB + 0.02)).supernovae) >= 36


def test_remeasured_supernovae_under_other_names_are_warned_of():
    joined = stacked(table(), table(name=[f"x{row}" for row in range(20)], mB=MB + 0.02))
    assert "20 light curves of table 2 have the redshifts" in " ".join(joined.warnings)


def test_different_designations_in_one_host_are_never_merged():
    joined = stacked(table(mB=MB.round(2)), table(1, name="2021x", mB=MB.round(2)))
    assert list(joined.supernovae["name"]) == [*NAMES, "2021x"] and "light curves" not in " ".join(joined.warnings)
