"""A calibration applied to galaxies and to stars of the disc, all from generators that share none of our code."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table, vstack

import cepheid_sbi as cs
from simulator.support.tasks import stream
from tests.support import galaxies
from tests.support.gaia_like import TRUTH

pytestmark = pytest.mark.xdist_group("distances")
BAND = {"magnitude": "G,1.9,BP,RP", "progress": False}
FORMATS = Path(__file__).parents[2] / "formats"


def far(seed, count=150, name="X", modulus=25.0, **options):
    return galaxies.galaxy(name, count, modulus, -0.1, stream(seed, name), **options)


def own_pulls(calibration, declared, **options):
    for seed in range(25):
        table, limit = far(seed, **options)
        found = cs.distances(calibration, table, metallicity=-0.16, faint_limit=limit if declared else None, **BAND)
        modulus = found.summary["parameters"]["X.mu"]
        yield (modulus["mean"] - 25) / modulus["sd_stars"], any("incomplete" in w for w in found.summary["warnings"])


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"blends": 0.08}, {"lost": 1 / 3}])
def test_a_modulus_is_unbiased_with_blends_and_with_a_limit(calibration, options):
    pulls, warned = np.transpose(list(own_pulls(calibration, "lost" in options, **options)))
    assert abs(pulls.mean()) < 3.5 / 25**0.5 and abs(pulls.std() - 1) < 3.5 / 50**0.5 and warned.sum() <= 1


@pytest.mark.slow
def test_ignoring_a_limit_is_biased_and_is_warned_of(calibration):
    pulls, warned = np.transpose(list(own_pulls(calibration, False, lost=1 / 3)))
    assert pulls.mean() < -3.5 / 25**0.5 and warned.sum() >= 23


@pytest.mark.slow
def test_the_error_is_split_and_the_calibrations_part_is_shared(calibration, tmp_path):
    first, second = far(0, 3000, blends=0.08)[0], far(1, name="<b>$Y", modulus=28.0)[0]
    found = cs.distances(calibration, vstack([first, second]), metallicity=(-0.16, 0.1), **BAND)
    modulus = found.summary["parameters"]["X.mu"]
    period = np.average(first["logP"] - 1, weights=1 / (0.15**2 + first["mW_err"] ** 2))
    assert modulus["sd_calibration"] == pytest.approx(np.linalg.norm([0.03, 0.04 * period, 0.1 * 0.1]), rel=0.04)
    assert modulus["sd_metallicity"] == pytest.approx(0.1 * np.hypot(0.42, 0.1), rel=0.04)
    parts = [modulus[f"sd_{key}"] for key in ("stars", "metallicity", "calibration")]
    assert modulus["sd"] == pytest.approx(np.linalg.norm(parts), rel=0.03)
    assert abs(modulus["mean"] - 25) < 4 * modulus["sd_stars"]
    assert found.summary["parameters"]["X.distance"]["median"] == pytest.approx(10 ** (modulus["median"] / 5 - 2))
    assert found.summary["covariance"]["matrix"][0][1] == pytest.approx(modulus["sd_calibration"] ** 2, rel=0.15)
    blends = first["name"][first["mW"] - galaxies.absolute(first["logP"], -0.1) - 25 < -0.85]
    assert len(blends) > 150 and set(blends) <= set(found.summary["galaxies"]["X"]["outliers"])
    found.save(tmp_path / "out")
    assert json.loads((tmp_path / "out" / "summary.json").read_text())["covariance"] == found.summary["covariance"]
    assert len(Table.read(tmp_path / "out" / "distances.ecsv")) == 3150
    assert "<b>" not in (tmp_path / "out" / "report.html").read_text()


def test_the_page_has_its_calibration_and_what_a_paper_needs(calibration, tmp_path):
    table, limit = far(0, lost=1 / 3)
    noted = replace(calibration, summary=calibration.summary | {"notes": ["The dust is approximate."]})
    cs.distances(noted, table, faint_limit=limit, prior="volume", **BAND).save(tmp_path / "out")
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    assert page.index("M = (") < page.index("dust is approximate") < page.index("The galaxy&#39;s modulus is")
    assert page.index("Methods") < page.index("(this software")
    assert f"to {len(table)} stars in X, with a prior that is uniform in volume" in page
    assert f"faint limit at {limit:g} mag in X" in page and "Milky Way star" not in page.partition("We applied")[2]


def test_a_prior_in_volume_moves_a_modulus_outwards(calibration):
    table = far(0, 12, scatter=0.4)[0]
    flat, volume = (cs.distances(calibration, table, prior=prior, **BAND).draws["X.mu"] for prior in ("flat", "volume"))
    assert volume.mean() - flat.mean() == pytest.approx(0.6 * np.log(10) * flat.var())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "given", "said"),
    [
        ({"slope": 0.6}, {"metallicity": -0.16}, "The slope of X is -2."),
        ({}, {"metallicity": -1.2}, "is outside the calibration's"),
        ({}, {}, "X has no metallicity"),
        ({}, {"metallicity": -0.16, "magnitude": None}, "It is not known whether"),
        ({}, {"metallicity": -0.16}, None),
    ],
)
def test_what_may_make_a_distance_wrong_is_said(calibration, options, given, said):
    warnings = cs.distances(calibration, far(0, **options)[0], **BAND | given).summary["warnings"]
    assert any(said in warning for warning in warnings) if said else not warnings


def test_periods_beyond_the_calibrations_are_said(calibration):
    table = far(0)[0]
    table["logP"] += 1.2
    table["mW"] += 1.2 * TRUTH["b_W"]
    assert "periods outside" in " ".join(cs.distances(calibration, table, **BAND).summary["warnings"])


@pytest.mark.parametrize(
    ("given", "said"),
    [
        ({"magnitude": "H,0.386,V,I"}, "cannot give their distances"),
        ({"faint_limit": {"Z": 20.0}}, "not one of the galaxies"),
        ({"faint_limit": 10.0}, "fainter than its limit"),
        ({"faint_limit": float("nan")}, "Give a number"),
        ({"colums": {}}, "Did you mean 'columns'"),
    ],
)
def test_bad_input_is_refused(calibration, given, said):
    with pytest.raises(cs.InputError, match=said):
        cs.distances(calibration, far(0)[0], **BAND | given)


def test_each_star_of_the_disc_has_its_own_distance(calibration):
    rng = stream(0, "disc")
    logP, modulus = rng.normal(0.9, 0.2, 4000), rng.normal(13, 1, 4000)
    own = calibration.model.without_truths().values({})
    (name,) = calibration.model.campaigns
    OH = rng.normal(own[f"{name}.mu_OH"], own[f"{name}.sigma_OH"], 4000)
    mW = galaxies.absolute(logP, OH) + modulus + rng.normal(0, np.hypot(own[f"{name}.sigma_int"], 0.02), 4000)
    measured = np.where(np.arange(4000) % 2, rng.normal(OH, 0.06), np.nan)
    parallax = np.where(np.arange(4000) < 10, 1.0, np.nan)
    table = Table({"logP": logP, "mW": mW, "OH": measured, "parallax": parallax, "parallax_err": 0.02 * parallax})
    stars = cs.distances(calibration, table, columns={"mW_err": 0.02}, **BAND).stars
    pulls = (stars["modulus"] - modulus) / np.sqrt(stars["modulus_err"] ** 2 - stars["calibration_err"] ** 2)
    assert abs(pulls.mean()) < 4 / 4000**0.5 and abs(pulls.std() - 1) < 4 / 8000**0.5


@pytest.mark.slow
@pytest.mark.parametrize("release", ["1", "2"])
def test_the_command_opens_results_of_earlier_releases(cli, release):
    far(0)[0].write("far.csv")
    _, printed = cli("distances", FORMATS / release / "result", "far.csv", "--faint-limit", "X=20.5", "--out", "far")
    assert "X.mu" in json.loads(Path("far/summary.json").read_text())["parameters"], printed
    assert "its width is inferred" in printed and Path("far/figures/galaxy-1.png").is_file()


def test_the_stars_of_m31_have_one_name_and_the_published_distance(real_data):
    stored = cs.load_result(FORMATS / "1" / "result")
    relation = {"M_W": -5.894, "b_W": -3.299, "Z_W": -0.217}  # Riess et al. 2022
    published = replace(stored, _by_chain={name: np.full((1, 10), value) for name, value in relation.items()})
    columns = {"mW_err": r"\sigma_{tot}^b", "population": "Field"}
    reading = {"wesenheit": "F160W,0.386,F555W-F814W", "columns": columns, "where": "Field=M31", "progress": False}
    summary = cs.distances(published, real_data / "table2.tex", **reading).summary
    modulus = summary["parameters"]["M31.mu"]
    assert summary["stars"] == {"M31": 55} and abs(modulus["mean"] - 24.38) < 3 * modulus["sd"]
