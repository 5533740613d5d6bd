"""RR Lyrae, and a user's own candle, through the reader, the three steps and `distances`."""

import json
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table

import cepheid_sbi as cs
from cepheid_sbi.reading import for_model
from simulator.model.file import to_toml
from tests.support.gaia_like import gaia_like
from tests.support.old_stars import RR_LYRAE, TYPE_II, rr_lyrae, type_ii
from tests.test_contract import LIMIT, scores, worst
from validation.of_fits.model_check import check_model
from validation.of_fits.reliability import slope_bias

ROOT = Path(__file__).parents[3]
TYPE_II_FILE = ROOT / "tests" / "formats" / "3" / "candle.toml"
pytestmark = [pytest.mark.xdist_group("candles"), pytest.mark.usefixtures("shorter_chains")]


def proposed(catalogue, **options):
    return cs.load_model(cs.propose_model(catalogue, **options))


def worst_pull(result, truth):
    return max(abs(result.draws[name].mean() - at) / result.draws[name].std() for name, at in truth.items())


def few(types, periods=0.55, **columns):
    count = len(types)
    given = {"period": np.resize(periods, count), "mW": np.linspace(9, 10, count), "mW_err": [0.02] * count}
    given |= {"FeH": [-1.5] * count, "parallax": np.linspace(1.2, 0.8, count), "parallax_err": [0.02] * count}
    return Table(given | ({"type": types} if any(types) else {}) | columns)


@pytest.fixture(scope="module")
def table():
    return rr_lyrae(500, np.random.default_rng(0))


@pytest.fixture(scope="module")
def result(table):
    table = table.copy()
    table["type"][:3] = "RRd"
    stars = cs.read_catalogue(table)
    return cs.fit(stars, proposed(stars), draws=1000, progress=False)


@pytest.mark.parametrize(
    "types",
    [
        ["RRab", "RRc", "RRd"],
        ["ab", "c", "d"],
        ["RRAB", "RRC", "RR(B)"],
        ["RRAB/BL", "RRC:", "RRE"],
        ["RRLyr-ab", "RR1", "aRRd"],
    ],
)
def test_every_spelling_gives_the_candle_and_the_mode(types, tmp_path):
    stars = cs.read_catalogue(few(types))
    assert list(stars["mode"]) == ["F", "1O", types[2]] and not stars.warnings
    assert stars["OH"] == pytest.approx(-1.5 + 1.36)
    cs.write_catalogue(stars, tmp_path / "stars.ecsv")
    again = cs.read_catalogue(tmp_path / "stars.ecsv")
    assert list(again["mode"]) == list(stars["mode"]) and np.array_equal(again["OH"], stars["OH"])
    assert proposed(again).candle.name == "RR Lyrae"


def test_gaias_columns_of_periods_give_the_modes():
    table = few([""] * 3, best_classification=["RRab", "RRc", "RRd"], pf=[0.55, np.nan, 0.5], p1_o=[np.nan, 0.3, 0.37])
    table.remove_column("period")
    stars = cs.read_catalogue(table)
    assert list(stars["mode"]) == ["F", "1O", "RRd"] and 10 ** stars["logP"][1] == pytest.approx(0.3)


def test_without_types_the_periods_decide_and_that_is_said():
    stars = cs.read_catalogue(few([""] * 6))
    assert proposed(stars).candle.name == "RR Lyrae"
    assert "By their periods" in stars.warnings[0] and "overtones may be hidden" in stars.warnings[1]
    assert not cs.read_catalogue(few([""] * 6), candle="rr-lyrae", columns={"mode": "F"}).warnings
    for cepheids in (few([""] * 6, 5.0), few(["DCEP_1O"] * 6), few(["1O"] * 6)):
        assert cs.read_catalogue(cepheids)["OH"] == pytest.approx(-1.5 + 0.06)


@pytest.mark.parametrize("types", [("DCEP", "RRab"), ("F", "RRab"), ("", "")])
def test_several_candles_get_a_question(types):
    table = few(list(types) * 12, [5.0, 0.55])
    with pytest.raises(cs.InputError, match=r"Which candle.* 12 of the 24"):
        cs.propose_model(table)
    for candle, period, where in (("cepheid", 5.0, "period>1"), ("rr-lyrae", 0.55, "period<1")):
        stars = cs.read_catalogue(table, candle=candle, where=() if any(types) else where)
        assert 10 ** for_model(stars, proposed(stars))["logP"] == pytest.approx([period] * 12)


def test_a_few_strays_among_cepheids_are_left_out_and_counted():
    stars = cs.read_catalogue(few(["DCEP"] * 9 + ["RRab"] * 2, [5.0] * 9 + [0.55] * 2))
    assert "Left out 2 stars of other modes or types: 2 RRab" in " ".join(for_model(stars, proposed(stars)).notes)


@pytest.mark.slow
def test_candles_are_never_mixed(result, table):
    cepheids = few(["DCEP"] * 6, 5.0)
    for refused in (
        lambda: cs.fit(table, proposed(cs.read_catalogue(cepheids))),
        lambda: cs.fit(cepheids, result.model),
        lambda: cs.join_catalogues([table, cepheids]),
        lambda: cs.distances(result, cepheids),
        lambda: cs.read_catalogue(table, anchors="sh0es"),
        lambda: cs.h0(result),
        lambda: cs.load_model({"extends": "ladder", "candle": "rr-lyrae"}),
    ):
        with pytest.raises(cs.InputError, match="Cepheid"):
            refused()
    with pytest.raises(cs.InputError, match=r"relation is in \[Fe/H\]"):
        cs.read_catalogue(Table({key.replace("FeH", "OH"): table[key] for key in table.colnames}))


@pytest.mark.slow
def test_the_unedited_proposal_finds_the_truth_and_the_report_follows_the_candle(result, tmp_path):
    assert result.summary["model_check"]["status"] == "passed" and worst_pull(result, RR_LYRAE) < 3.5
    assert "Left out 3 stars of other modes or types: 3 RRd" in " ".join(result.summary["notes"])
    assert not result.model.galaxy.warp and not [name for name in result.draws if "gradient" in name]
    result.save(tmp_path / "fit")
    page, latex = ((tmp_path / "fit" / name).read_text("utf-8") for name in ("report.html", "table.tex"))
    assert "RR Lyrae calibration" in page and "log P = −0.3 and [Fe/H] = −1.36" in page and "M^W_{-0.3}" in latex
    assert not [words for words in ("of [O/H]", "[O/H] =", "P = 10 d", "Feast", "spiral arms") if words in page + latex]
    assert cs.load_result(tmp_path / "fit").model == result.model


@pytest.mark.slow
def test_a_galaxy_and_single_stars_get_their_distances(result, table):
    rng = np.random.default_rng(1)
    is_overtone = np.arange(300) < 100
    fundamental = rng.normal(-0.28, 0.07, 300)
    mW = 19.6 + RR_LYRAE["M_W"] + RR_LYRAE["b_W"] * (fundamental + 0.3) + RR_LYRAE["Z_W"] * (-1.9 + 1.36)
    galaxy = Table({"logP": fundamental - 0.127 * is_overtone, "mW": rng.normal(mW, 0.06), "mW_err": [0.02] * 300})
    galaxy["type"] = np.where(is_overtone, "RRc", "RRab")
    found = cs.distances(result, galaxy, population="Sculptor", metallicity=(-1.9, 0.02), progress=False).summary
    for name in ("Sculptor.mu", "Sculptor_1O.mu"):
        assert abs(found["parameters"][name]["mean"] - 19.6) < 3.5 * found["parameters"][name]["sd"] < 0.12
    near = table[table["parallax"] > 1]
    stars = cs.distances(result, near, progress=False).stars
    assert np.median(stars["distance"].value) * np.median(near["parallax"]) == pytest.approx(1, abs=0.05)


@pytest.mark.slow
def test_overtones_without_labels_are_two_sequences(table):
    """The controls are the same stars without their overtones."""
    cepheids = gaia_like(600, np.random.default_rng(0), overtones=0.2)
    for stars, column, fundamental in ((table, "type", "RRab"), (cepheids, "mode", "DCEP_F")):
        for rows, is_found in ((slice(None), True), (stars[column] == fundamental, False)):
            catalogue = cs.read_catalogue(stars[rows][[key for key in stars.colnames if key != column]])
            model = proposed(catalogue).replace({"sky_errors": False, "outliers": False})
            catalogue = for_model(catalogue, model)
            rough = {name: np.full(200, prior.fiducial) for name, prior in model.parameters.items()}
            checked = check_model(model, catalogue, rough, np.random.default_rng(0))
            assert ("two parallel sequences" in checked.message) == is_found


@pytest.mark.slow
@pytest.mark.parametrize("likelihood", ["forward", "conditional"])
def test_another_candle_is_the_same_in_the_simulator_and_the_likelihood(likelihood, table):
    model = proposed(cs.read_catalogue(table)).replace({"sky_errors": False, "likelihood": likelihood})
    model = model.replace({"slope_break": {"period": 0.6, "change": {"normal": [0, 1], "truth": 1.0}}})
    assert worst(scores(model, model, 4000)) < LIMIT
    assert worst(scores(model, model.replace({"candle": {"first_overtone": {"shift": 0.1}}}), 4000)) > LIMIT


@pytest.mark.slow
def test_a_users_candle_is_a_file(cli):
    type_ii(300, np.random.default_rng(0)).write("stars.csv")
    guide = (ROOT / "docs" / "candles.md").read_text("utf-8")
    Path("mine.toml").write_text(guide.partition("```toml file=type-ii.toml")[2].partition("```")[0], "utf-8")
    assert cli("model", "--from", "stars.csv", "--candle", "mine.toml", "--out", "model.toml")[0] == 0
    Path("mine.toml").unlink()
    status, printed = cli("fit", "stars.csv", "--model", "model.toml", "--out", "fit")
    assert status == 0 and "log P = 0.7 and [Fe/H] = −1" in printed
    assert worst_pull(cs.load_result("fit"), TYPE_II) < 3.5
    Path("bad.toml").write_text(TYPE_II_FILE.read_text("utf-8").replace("periods", "period"))
    status, printed = cli("model", "--from", "stars.csv", "--candle", "bad.toml")
    assert status == 2 and "bad.toml: unknown key 'period'" in printed


def test_a_model_names_its_candle_and_mocks_keep_it(tmp_path):
    model = cs.load_model({"extends": "mw", "candle": str(TYPE_II_FILE)})
    assert cs.load_model(to_toml(model)) == model and "candle" not in to_toml(cs.load_model("mw"))
    cs.simulate_many(model, 2, progress=False).save(tmp_path / "mocks.npz")
    assert proposed(cs.load_batch(tmp_path / "mocks.npz")[0]).candle == model.candle


def test_stored_files_of_another_candle_open():
    stored = ROOT / "tests" / "formats" / "3"
    stars = cs.read_catalogue(stored / "rr-lyrae.ecsv")
    assert proposed(stars).candle.name == "RR Lyrae" and stars["OH"] == pytest.approx(-0.14)
    assert proposed(cs.load_batch(stored / "batch.npz")[0]).candle.name == "RR Lyrae"
    assert cs.read_catalogue(few(["BLHer", "RVTau"], 3.0), candle=stored / "candle.toml")["mode"][0] == "F"


PHOTOMETRY = ",".join(f"{band},e_{band}" for band in ("U", "B", "V", "R", "I", "J", "H", "Ks", "m36", "m45"))
PUBLISHED = {  # by least squares in parallax
    ("--wesenheit", "m36,0.203,EBV", "--column", "mW_err=e_m36"): [(-0.364, 0.030), (-2.51, 0.15), (0.169, 0.021)],
    ("--wesenheit", "I,1.467,V,I"): [(-0.379, 0.032), (-2.62, 0.16), (0.135, 0.022)],
}


def fit_the_real_stars(cli, folder, periods, magnitude):
    status, _ = cli(
        *("data", "join", folder / "milky_way_rrl.csv", "--on", "name", "--out", "stars.ecsv", *magnitude),
        *(periods, "--names", "name,period,epoch,rate,type,Blazhko,FeH,..."),
        *(folder / "neeley2019_magnitudes.txt", "--names", f"name,{PHOTOMETRY}"),
        *(
            folder / "neeley2019_parallaxes.txt",
            "--names",
            "name,DR2,ra2,dec2,plx2,e_plx2,G,e_G,BP,e_BP,RP,e_RP,EBV,...",
        ),
    )
    assert status == 0 and cli("model", "--from", "stars.ecsv", "--out", "model.toml")[0] == 0
    cli("fit", "stars.ecsv", "--model", "model.toml", "--out", "fit")
    return json.loads(Path("fit/summary.json").read_text("utf-8"))


@pytest.mark.slow
@pytest.mark.parametrize("magnitude", PUBLISHED)
def test_the_real_stars_from_their_four_files(magnitude, samples, cli):
    summary = fit_the_real_stars(cli, samples / "rr_lyrae", samples / "rr_lyrae" / "monson2017_periods.txt", magnitude)
    assert summary["passed"] and summary["stars"] == {"MW": 36, "MW_1O": 17}
    for name, (mean, sd) in zip(("M_W", "b_W", "Z_W"), PUBLISHED[magnitude], strict=True):
        assert abs(summary["parameters"][name]["mean"] - mean) < 0.7 * sd, name


@pytest.mark.slow
def test_the_real_stars_without_their_types_are_not_for_quoting(samples, cli):
    text = (samples / "rr_lyrae" / "monson2017_periods.txt").read_text("utf-8")
    Path("periods.txt").write_text(text.replace("RRab", "-").replace("RRc", "-").replace("RRd", "-"))
    summary = fit_the_real_stars(cli, samples / "rr_lyrae", "periods.txt", next(iter(PUBLISHED)))
    assert "overtones may be hidden" in " ".join(summary["warnings"]) and "Do not quote" in repr(cs.load_result("fit"))


@pytest.mark.slow
def test_robustness_takes_overtones_and_follows_the_candle():
    stars = cs.read_catalogue(rr_lyrae(40, np.random.default_rng(0)))
    check = cs.validate_robustness(cs.fit(stars, proposed(stars), draws=500, progress=False), progress=False)
    assert check.passed and {"Short periods", "With the sample's density"} <= check.summary["variants"].keys()
    assert "M_W_at_FeH_0" not in check.summary["systematics"]["total"]


def test_the_bias_from_metallicitys_trend_with_period_is_foreseen():
    """The control has the same stars with their metallicities shuffled."""
    rng = np.random.default_rng(0)
    FeH = rng.normal(-1.36, 0.5, 20_000)
    logP = rng.normal(-0.3 - 0.06 * (FeH + 1.36), 0.06)
    measured = rng.normal(FeH, 0.15)
    found = 0.16 * np.linalg.lstsq(np.column_stack([logP, measured, np.ones(len(FeH))]), FeH)[0][0]
    for metals, expected in ((measured, found), (rng.permutation(measured), 0.0)):
        stars = cs.read_catalogue(few(["RRab"] * len(FeH), 10**logP, FeH=metals, FeH_err=[0.15] * len(FeH)))
        model = proposed(stars)
        without_the_trend = model.replace({"campaigns": {"MW": {"OH_period_slope": None}}})
        assert slope_bias(without_the_trend, stars, 0.16) == pytest.approx(expected, abs=0.01)  # 3.5 standard errors
        assert slope_bias(model, stars, 0.16) == 0
    assert found < -0.04
