"""The real sample against published numbers."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

import cepheid_sbi as cs
from cepheid_sbi.data import downloads, sh0es
from cepheid_sbi.jobs import reproduce as reproduction
from cepheid_sbi.jobs.fit import sample
from cepheid_sbi.reading import for_model
from likelihood.laplace import Laplace, ShiftedPotential
from simulator.catalogue import fingerprint
from tests.support.models import without_gaia_terms
from validation.of_fits.consistency.alternatives import estimates_of
from validation.published import hubble

pytestmark = [pytest.mark.usefixtures("real_data"), pytest.mark.xdist_group("real")]


@pytest.fixture(scope="module")
def baseline(real_data):
    return cs.fit("sh0es", progress=False)


@pytest.fixture
def made_up_covariance(real_data, tmp_path, monkeypatch):
    folder, rng = tmp_path / "data", np.random.default_rng(0)
    folder.mkdir()
    for file in real_data.iterdir():
        if file.name != downloads.FILES["C"].name:
            (folder / file.name).symlink_to(file.resolve())
    common = rng.uniform(0, 0.03, sh0es.LADDER_ROWS)
    covariance = (np.diag(rng.uniform(0.1, 0.3, len(common)) ** 2) + np.outer(common, common)).astype("f4")
    fits.writeto(folder / downloads.FILES["C"].name, covariance)
    monkeypatch.setenv("CEPHEID_SBI_DATA", str(folder))
    return covariance.astype(float)


def test_the_sample_and_the_stars_that_can_be_put_back():
    assert cs.read_catalogue("sh0es").counts == {"C22": 42, "C27": 22, "LMC": 69, "N4258": 443}
    assert cs.read_catalogue(
        "sh0es", include=["S Vul", "sv vul", "AG Cru"], exclude="V339 Cen", where="parallax>0"
    ).counts == {"C22": 43, "C27": 23}


@pytest.mark.slow
def test_the_baseline_matches_an_independent_implementation(baseline):
    assert baseline.passed and baseline.summary["diagnostics"]["leapfrog_steps"] < 20
    for name, (mean, sd) in {
        "M_W": (-5.899, 0.016),
        "b_W": (-3.315, 0.027),
        "Z_W": (-0.27, 0.08),
        "parallax_offset": (-11.9, 5.1),
    }.items():
        ours = baseline.summary["parameters"][name]
        assert abs(ours["mean"] - mean) < 0.2 * sd and abs(ours["sd"] / sd - 1) < 0.1


@pytest.mark.slow
def test_the_predictive_check_passes_the_baseline_and_fails_a_model_without_selection(baseline):
    assert cs.validate_predictive(baseline, progress=False).passed
    wrong = cs.fit("sh0es", "mw-volume-no-selection", progress=False)
    assert not cs.validate_predictive(wrong, progress=False).passed
    # That preset is wrong on purpose, so its own check of the model only warns.
    assert wrong.passed and "does not describe" in wrong.summary["warnings"][0]
    assert baseline.summary["model_check"]["status"] == "passed" and not baseline.summary["warnings"]


def test_the_real_sample_once_read_suits_a_model_of_part_of_it():
    by_name, once_read = (for_model(data, cs.load_model("mw")) for data in ("sh0es", cs.read_catalogue("sh0es")))
    assert fingerprint(once_read) == fingerprint(by_name) and "LMC, N4258" in once_read.notes[-1]


@pytest.mark.slow
def test_the_conditional_likelihood_matches_an_independent_prototype():
    ours = cs.fit("sh0es", {"extends": "mw-conditional", "distance_density": "galaxy"}, progress=False)
    prototype = {"M_W": (-5.909, 0.036), "b_W": (-3.292, 0.059), "Z_W": (-0.22, 0.15), "parallax_offset": (-16.3, 5.8)}
    assert ours.passed
    assert all(
        abs(ours.summary["parameters"][name]["mean"] - mean) < 0.7 * sd for name, (mean, sd) in prototype.items()
    )


@pytest.mark.slow
def test_the_three_steps_calibrate_ripepis_stars_and_the_forward_model_says_that_it_cannot(cli, samples):
    reading = "--where Mode=DCEP_F --wesenheit Gmag,1.90,GBP-GRP --column parallax=plxcorr --column mW_err=0.02"
    assert cli("data", "show", samples / "ripepi2022.fit", *reading.split(), "--out", "gaia.ecsv")[0] == 0
    assert cli("model", "--from", "gaia.ecsv", "--likelihood", "forward", "--out", "forward.toml")[0] == 0
    status, printed = cli("fit", "gaia.ecsv", "--model", "forward.toml", "--draws", 500, "--out", "forward")
    assert status == 1 and "does not describe" in printed and "RX Cam" in printed and "conditional" in printed
    assert not cs.load_result("forward").passed
    assert cli("model", "--from", "gaia.ecsv", "--out", "gaia.toml")[0] == 0
    assert cli("fit", "gaia.ecsv", "--model", "gaia.toml", "--out", "gaia")[0] == 0
    draws = cs.load_result("gaia").draws
    at_solar_iron = draws["M_W"] + 0.06 * draws["Z_W"]
    assert abs(at_solar_iron.mean() + 5.988) < 2 * at_solar_iron.std()  # Ripepi et al. 2022
    # The terms for Gaia's systematic errors double that error, so the precision is tested without them.
    stars = for_model("gaia.ecsv", model := without_gaia_terms(cs.load_model("gaia.toml")))
    plain = estimates_of(Laplace(ShiftedPotential(model, stars)))["M_W_at_FeH_0"]
    assert abs(plain["mean"] + 5.988) < 2 * plain["sd"] < 0.1
    assert "RX Cam" in Path("gaia/report.html").read_text("utf-8").partition("Likely outliers")[2].partition("<h2")[0]


@pytest.mark.slow
def test_reproduce_resumes_and_h0_takes_its_zero_point(cli, monkeypatch):
    fitted = []

    def interrupted_once(*given, **options):
        if len(fitted) == 1 and fitted[0] is not None:
            fitted.append(None)
            raise OSError("No space left on device")
        fitted.append(sample(*given, **options))
        return fitted[-1]

    monkeypatch.setattr(reproduction, "sample", interrupted_once)
    assert cli("reproduce", "--row", "mw")[0] == 2 and not Path("results/reproduce").exists()
    assert cli("reproduce", "--row", "mw")[0] == 0 and len(fitted) == 3
    assert all(
        row["agrees"] for row in json.loads(Path("results/reproduce/summary.json").read_text())["rows"]["mw"].values()
    )
    found = cs.h0(fitted[0], drop_hst=True).summary["parameters"]["H0"]
    assert (found["mean"], found["sd"]) == pytest.approx(
        (73.12, 1.08), abs=0.08
    )  # 0.05, and the fit's Monte Carlo error
    errors = fitted[0].summary["consistency"]["errors"]["M_W"]
    zero_point = hubble.Gaussian(fitted[0].draws["M_W"].mean() + errors["systematic"], errors["statistical"])
    moved = hubble.from_summary(zero_point, True)
    systematic = cs.h0(fitted[0], drop_hst=True).summary.get("systematics", {}).get("total", {}).get("H0", 0)
    assert systematic == pytest.approx(moved.mean - found["mean"], abs=0.01)


def test_h0_from_the_summary_gives_the_papers_values():
    assert hubble.from_summary(hubble.GAIA, True) == pytest.approx((72.91, 1.01), abs=0.05)
    assert hubble.from_summary(hubble.Gaussian(-5.889, 0.040), True) == pytest.approx((73.12, 1.08), abs=0.05)


@pytest.mark.parametrize("drop_hst", [False, True])
def test_h0_from_the_summary_swaps_a_constraint_as_the_whole_ladder_does(made_up_covariance, monkeypatch, drop_hst):
    """On a covariance of our own, whose summary is worked out here, with a zero-point far from the ladder's."""
    (y, design), covariance = sh0es.ladder(), made_up_covariance.copy()
    for row, constraint in ((3207, hubble.HST), (3208, hubble.GAIA)):
        covariance[row], covariance[:, row], covariance[row, row], y[row] = 0, 0, constraint.sd**2, constraint.mean
    weighted = np.linalg.solve(covariance, design)
    variance = np.linalg.inv(design.T @ weighted)
    mean = variance @ weighted.T @ y
    for name, column in (("_ZERO_POINT", 38), ("_FIVE_LOG_H0", 46)):
        monkeypatch.setattr(hubble, name, hubble.Gaussian(mean[column], variance[column, column] ** 0.5))
    monkeypatch.setattr(hubble, "_SLOPE", variance[38, 46] / variance[38, 38])
    other = hubble.Gaussian(-5.7, 0.03)
    swapped = hubble.from_summary(other, drop_hst)
    assert swapped == pytest.approx(hubble.from_ladder(y, design, covariance, other, drop_hst), rel=1e-6)
    assert abs(swapped.mean - 10 ** (mean[46] / 5)) > 1


@pytest.mark.slow
def test_h0_refuses_to_count_the_anchors_twice(baseline):
    with pytest.raises(cs.InputError, match="count them twice"):
        cs.h0(baseline)


def test_the_full_covariance_is_used_when_present(made_up_covariance, tmp_path):
    catalogue, block = cs.read_catalogue("sh0es"), made_up_covariance[2150:2593, 2150:2593]
    cs.write_catalogue(catalogue, tmp_path / "saved.ecsv")
    for stars in (catalogue, cs.read_catalogue(tmp_path / "saved.ecsv")):
        errors = stars["mW_err"][stars["population"] == "N4258"]
        np.testing.assert_allclose(stars.correlations["N4258"] * np.outer(errors, errors), block)
        assert "NOT the published file" in " ".join(stars.notes)


def test_h0_by_least_squares_on_the_real_ladder(made_up_covariance):
    y, design = sh0es.ladder()
    covariance = made_up_covariance.copy()
    covariance[3208], covariance[:, 3208], covariance[3208, 3208], y[3208] = 0, 0, 0.025**2, -5.9034
    kept = np.arange(len(y)) != 3207
    weighted = np.linalg.solve(covariance[np.ix_(kept, kept)], design[kept])
    variance = np.linalg.inv(design[kept].T @ weighted)
    expected = 10 ** ((variance @ weighted.T @ y[kept])[46] / 5)
    summary = cs.h0(drop_hst=True).summary
    assert summary["method"] == "gls" and summary["parameters"]["H0"]["mean"] == pytest.approx(expected)
    assert summary["parameters"]["H0"]["sd"] == pytest.approx(expected * np.log(10) / 5 * variance[46, 46] ** 0.5)


def test_the_literal_cuts_constants_come_from_the_published_tables(real_data, samples):
    rows = list(csv.DictReader((real_data / "Cepheids_MW_R21.csv").read_text("utf-8").splitlines()))
    star = {key: np.array([float(row[key].replace("⋯", "nan")) for row in rows]) for key in rows[0] if key != "Cepheid"}
    listed = [line.split() for line in (samples / "skowron2019_table1.dat").read_text().splitlines() if line[0] != "#"]
    A_Ks = {sh0es.star_key(fields[1]): float(fields[25]) for fields in listed if float(fields[4]) > 0}
    A_H = 1.55 * np.array([A_Ks.get(sh0es.star_key(row["Cepheid"].rstrip("fgh")), np.nan) for row in rows])
    base, model, known = (
        np.column_stack([np.ones(len(rows)), star["logP"] - 1]),
        cs.load_model("mw-literal-cuts"),
        ~np.isnan(A_H),
    )
    relation = np.linalg.lstsq(
        np.column_stack([base, star["[Fe/H]"]]), star["m_W"] + 5 * np.log10(star["pi_R16"]) - 10
    )[0]
    fiducial = model.fiducial_relation
    assert [fiducial.M_W, fiducial.b_W, fiducial.Z_W] == pytest.approx(relation, abs=0.005)
    ratio = np.linalg.lstsq(np.column_stack([base, star["V"] - star["I"]]), star["V"] - star["m_W"])[0][2] / 0.386
    colour = star["V"] - star["m_W"] - ratio * A_H
    line = np.linalg.lstsq(base[known], colour[known])[0]
    residual, near = colour - base @ line, known & (star["pi_EDR3"] > 0.7)
    wesenheit = star["m_W"] + 5 * np.log10(star["pi_EDR3"] - 0.012) + 3.3 * star["logP"]
    measured = [*line, np.nanstd(residual), np.corrcoef(residual[near], wesenheit[near])[0, 1], ratio]
    assert list(dict(model.colour).values()) == pytest.approx(measured, abs=0.005, rel=0.005)
