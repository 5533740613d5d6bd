"""The SH0ES ladder against generalised least squares that share no code with the package."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

import cepheid_sbi as cs
from cepheid_sbi.data import downloads
from cepheid_sbi.report import verdict
from tests.support import ladders

pytestmark = pytest.mark.xdist_group("real ladder")
QUICK = {"check": False, "progress": False}
DRAWS = 10_000  # a chain; the 46 means then have Monte Carlo errors of 0.005σ


@pytest.fixture(scope="module")
def catalogue(real_data):
    return cs.read_catalogue("sh0es-ladder")


@pytest.fixture(scope="module")
def approximate(real_data):
    if downloads.full_covariance_file():
        pytest.skip("needs CEPHEID_SBI_DATA without the full covariance")
    return ladders.approximate_covariance(real_data)


@pytest.fixture(scope="module")
def linear(catalogue):
    return cs.fit(catalogue, "ladder-linear", draws=DRAWS, progress=False)


def worst_against(result, expected):
    fitted = result.summary["parameters"]
    assert fitted.keys() == expected.keys()
    shifts = [abs(fitted[name]["mean"] - mean) / sd for name, (mean, sd) in expected.items()]
    return max(shifts), max(abs(fitted[name]["sd"] / sd - 1) for name, (_, sd) in expected.items())


def test_it_has_every_star_and_light_curve(catalogue):
    counts = catalogue.counts
    assert (len(catalogue), counts["C22"] + counts["C27"], counts["LMC"], counts["N0691"]) == (3194, 64, 339, 28)
    assert (len(catalogue.supernovae), catalogue.supernovae.in_flow.sum()) == (354, 277)
    assert set(catalogue.supernovae["name"][catalogue.supernovae["host"] == "N5643"]) == {"2013aa", "2017cbv"}


def test_the_linear_ladder_is_least_squares(linear, approximate, real_data):
    expected, _, chi_squared = ladders.least_squares(real_data, approximate)
    shift, width = worst_against(linear, expected)
    assert shift < 0.05 and width < 0.03
    assert linear.summary["ladder"]["chi_squared"] == pytest.approx(chi_squared, abs=0.2)
    assert worst_against(linear, ladders.least_squares(real_data, np.diag(np.diag(approximate)))[0])[0] > 0.05


def test_the_approximate_covariance_is_not_for_quoting(linear, approximate):
    assert linear.passed and "half a sigma low" in " ".join(linear.summary["warnings"])
    assert "not for quoting" in verdict.meaning(linear.summary)


@pytest.mark.slow
def test_the_milky_ways_variants_shift_it_as_in_the_paper(catalogue, linear):
    for zero_points, published in ladders.VARIANTS.values():
        model = {"extends": "ladder-linear", "ladder": {"zero_points": zero_points}}
        shift = cs.fit(catalogue, model, draws=DRAWS, **QUICK).draws["H0"].mean() - linear.draws["H0"].mean()
        assert abs(shift - published) < 0.15


def test_a_full_covariance_is_read_from_a_file_in_its_format(approximate, real_data, tmp_path, monkeypatch):
    """This one ties the hosts to the Clouds and the supernovae to each other, as the approximate one does not."""
    rng = np.random.default_rng(0)
    shared = np.zeros((2, 3492))
    shared[0, :3130] = 0.03 * np.sin(np.arange(3130) / 300)
    shared[1, np.r_[3130:3207, 3215:3492]] = rng.normal(0.02, 0.03, 354)
    full = (approximate + shared.T @ shared).astype(">f4")
    (folder := tmp_path / "data").mkdir()
    for file in real_data.iterdir():
        (folder / file.name).symlink_to(file)
    fits.writeto(folder / downloads.FILES["C"].name, full)
    monkeypatch.setenv("CEPHEID_SBI_DATA", str(folder))
    result = cs.fit("sh0es-ladder", "ladder-linear", draws=DRAWS, **QUICK)
    shift, width = worst_against(result, ladders.least_squares(real_data, full.astype(float))[0])
    assert shift < 0.05 and width < 0.03
    assert worst_against(result, ladders.least_squares(real_data, approximate)[0])[1] > 0.03
    warnings = " ".join(result.summary["warnings"])
    assert "NOT the published file" in warnings and "half a sigma" not in warnings


def test_the_published_covariance_gives_the_published_answer(real_data, request):
    if not (file := downloads.full_covariance_file()):
        pytest.skip("needs SH0ES's full covariance (49 MB) in CEPHEID_SBI_DATA")
    expected, chi_squared, of_magnitudes = ladders.least_squares(real_data, fits.getdata(file).astype(float))
    summary = request.getfixturevalue("linear").summary
    assert chi_squared == pytest.approx(3552.76, abs=0.01) and expected["H0"][0] == pytest.approx(73.04, abs=0.005)
    assert summary["ladder"]["chi_squared"] == pytest.approx(of_magnitudes, abs=0.2)
    assert summary["parameters"]["H0"]["mean"] == pytest.approx(73.04, abs=0.05)


@pytest.mark.slow
def test_the_whole_ladder_by_commands(real_data, cli):
    status, printed = cli("fit", "sh0es-ladder", "--model", "ladder", "--out", "whole")
    assert status == 0 and "H0" in printed, printed
    result = cs.load_result("whole")
    assert {"H0", "M_B", "M101.mu", "N4258.mu", "C22.sigma_int"} <= result.draws.keys()
    budget = result.summary["ladder"]["budget"]
    assert np.linalg.norm(list(budget.values())) == pytest.approx(result.draws["H0"].std(), rel=1e-6)
    assert cli("validate", "robustness", "whole")[0] == 0
    summary = cs.load_result("whole").summary
    assert (
        0.2
        < abs(summary["systematics"]["shifts"]["The hosts' selection"]["H0"])
        <= summary["systematics"]["total"]["H0"]
    )
    assert cli("h0", "whole")[0] == 2 and "--model ladder" in cli("fit", "sh0es-ladder")[1]
    assert "sh0es-ladder" in cli("h0")[1]


def test_ones_own_milky_way_stars_go_under_the_real_ladder(real_data, cli):
    mine = cs.simulate("mw", truth={"M_W": -5.9})
    cs.write_catalogue(mine, "mine.ecsv")
    joined = cs.read_catalogue("mine.ecsv", anchors="sh0es-ladder")
    model = cs.load_model(cs.propose_model(joined))
    assert list(model.campaigns) == ["C22", "C27"] and list(model.ladder.anchors) == ["N4258", "LMC"]
    assert model.ladder.same_distance == {"SMC": "LMC"} and "same" in " ".join(joined.warnings)
    with pytest.raises(cs.InputError, match="One relation cannot describe both"):
        cs.read_catalogue("mine.ecsv", magnitude="G,1.9,BP,RP", anchors="sh0es-ladder")


def test_pantheon_as_published_has_the_ladders_light_curves_hosts_and_h0(catalogue, linear, approximate, real_data):
    read = cs.read_catalogue("sh0es-ladder", supernovae=real_data / "Pantheon+SH0ES.dat")
    ours, theirs = read.supernovae, catalogue.supernovae
    for key in ("host", "z", "mB_err"):
        assert sorted(zip(ours["name"], ours[key], strict=True)) == sorted(
            zip(theirs["name"], theirs[key], strict=True)
        )
    assert np.linalg.eigvalsh(ours.correlation) == pytest.approx(np.linalg.eigvalsh(theirs.correlation))
    H0 = cs.fit(read, "ladder-linear", **QUICK).draws["H0"]
    expected = linear.draws["H0"]
    # The two sets of magnitudes differ by 0.007 mag, which could move H0 by 0.23.
    assert abs(H0.mean() - expected.mean()) < 0.25 and H0.std() == pytest.approx(expected.std(), rel=0.05)
    assert "systematic covariance" in " ".join(read.warnings)


def test_pantheon_goes_with_ones_own_hosts_and_with_a_covariance_of_all_its_rows(real_data):
    stars = Table({"galaxy": ["NGC 5643"] * 2, "period": [20, 30], "mW": [23.6, 23.0], "mW_err": [0.2, 0.2]})
    published = Table.read(real_data / "Pantheon+SH0ES.dat", format="ascii.basic")
    variances = np.linspace(0.01, 0.02, len(published))
    options = {"supernovae": real_data / "Pantheon+SH0ES.dat", "exclude": "SN 2013aa"}
    read = cs.read_catalogue(stars, covariances={"supernovae": np.diag(variances)}, **options)
    kept = (published["IS_CALIBRATOR"] + published["USED_IN_SH0ES_HF"] > 0) & (published["CID"] != "2013aa")
    assert read.supernovae["mB_err"] ** 2 == pytest.approx(variances[kept]) and not read.warnings
    assert np.array_equal(read.supernovae["mB"], published["m_b_corr"][kept])
    assert set(read.supernovae["name"][read.supernovae["host"] == "N5643"]) == {"2017cbv"}
    assert len(cs.read_catalogue(stars, supernova_columns={"flow": 1}, **options).supernovae) == 1699


def test_the_real_ladders_supernovae_can_be_excluded(catalogue):
    read = cs.read_catalogue("sh0es-ladder", exclude=["SN 2007af", "ASASSN-15so", "2005df_ANU", "X Pup"])
    kept = ~np.isin(catalogue.supernovae["name"], ["2007af", "ASASSN15so", "2005df"])
    assert (len(read), len(read.supernovae)) == (len(catalogue) - 1, 354 - 7)
    assert np.array_equal(read.supernovae.correlation, catalogue.supernovae.correlation[np.ix_(kept, kept)])
