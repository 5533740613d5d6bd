"""Forecasts from a result, against full fits."""

import numpy as np
import pytest
from astropy.table import Table

import cepheid_sbi as cs
from tests.support import forecasts
from tests.support.models import quick

pytestmark = pytest.mark.xdist_group("forecast")
QUIET = {"progress": False}
TABLE = {"name": ["near", "far"], "l": [30.0, 200.0], "b": [1.0, -1.0], "period": [5.0, 5.0], "distance": [0.4, 1.9]}


@pytest.fixture(scope="module")
def result():
    return cs.fit(cs.simulate(quick()), quick(), **QUIET)


def errors(forecast, key="forecast_sd"):
    return np.array([row[key] for row in forecast.summary["parameters"].values()])


def test_an_unchanged_survey_has_the_results_errors_and_later_releases_have_smaller_ones(result):
    assert errors(cs.forecast(result)) == pytest.approx(errors(cs.forecast(result), "sd"), 1e-6)
    worse, dr4, dr5 = (
        errors(cs.forecast(result, **one)) for one in ({"parallax_scale": 2}, {"gaia": "DR4"}, {"gaia": "DR5"})
    )
    assert np.all((dr5 < dr4) & (dr4 < errors(cs.forecast(result))) & (errors(cs.forecast(result)) < worse))


def test_one_candidate_adds_the_information_of_its_parallax():
    """With M_W alone free, that is 1 / (σ_int² + (Z_W σ_OH)² + σ_m² + (2.17 σ_ϖ / ϖ)²)."""
    fixed = {"relation": {"b_W": -3.3, "Z_W": 0.0, "parallax_offset": 0.0}, "campaigns": {"C27": {"sigma_int": 0.1}}}
    model = quick().replace(fixed)
    result = cs.fit(mock := cs.simulate(model), model, check=False, **QUIET)
    row = cs.forecast(result, Table(TABLE | {"parallax_err": [0.1, 0.1]})[:1]).summary["parameters"]["M_W"]
    variance = 0.1**2 + np.median(mock["mW_err"]) ** 2 + (5 / np.log(10) * 0.1 * 0.4) ** 2
    assert row["sd_with_candidates"] ** -2 - row["sd"] ** -2 == pytest.approx(1 / variance, 0.06)  # 3 × that of sd²


@pytest.mark.slow
def test_the_forecast_is_that_of_full_fits_and_the_best_candidates_beat_the_worst():
    sample, model, whole, table = forecasts.sample_and_candidates(150, 300)
    result = cs.fit(sample, model, check=False, **QUIET)
    truth = {name: float(values.mean()) for name, values in result.draws.items()}
    ranked = cs.forecast(result, table).candidates["name"]
    fitted = []
    for names in (ranked[:30], ranked[-30:]):
        like = forecasts.with_candidates(sample, whole, names)
        check = cs.validate_bias(model, mocks=10, truth=truth, like=like, parallax_scale=0.527, **QUIET)
        fitted.append(check.summary["parameters"]["M_W"]["sd"])
        forecast = cs.forecast(result, table[np.isin(table["name"], names)], gaia="DR5")
        assert forecast.summary["parameters"]["M_W"]["sd_with_candidates"] == pytest.approx(fitted[-1], 0.1)
    assert fitted[0] < 0.9 * fitted[1]


def test_a_distance_may_be_given_in_any_form(result):
    by_distance = cs.forecast(result, Table(TABLE)).candidates
    assert list(by_distance["name"]) == ["near", "far"] and list(by_distance["distance"]) == pytest.approx([0.4, 1.9])
    bare = {key: column for key, column in TABLE.items() if key != "distance"}
    forms = [
        ({"modulus": 10 + 5 * np.log10(TABLE["distance"])}, {}),
        ({"parallax": 1 / np.array(TABLE["distance"])}, {}),
        ({"D": [400, 1900]}, {"columns": {"distance": "D"}, "units": {"distance": "pc"}}),
    ]
    for columns, options in forms:
        errors = cs.forecast(result, Table(bare | columns), **options).candidates["error"]
        assert list(errors) == pytest.approx(list(by_distance["error"]))


@pytest.mark.parametrize(
    ("changes", "options", "said"),
    [
        ({"distance": [400, 1900]}, {}, "400 kpc is not in the Milky Way"),
        ({"distance": [0.0004, 0.0019]}, {}, "too near.*µas"),
        ({}, {"parallax_scale": 10}, "at most 2"),
        ({"distance": [np.nan, np.nan]}, {}, "has no distance, modulus, mW or parallax"),
        ({}, {"parameter": "MW"}, "no free parameter 'MW'"),
        ({}, {"gaia": "DR4", "parallax_scale": 0.5}, "not both"),
        ({}, {"sky_scale": 0.5}, r"no \[sky_errors\]"),
        ({}, {"population": "LMC"}, "cannot join 'LMC'"),
    ],
)
def test_bad_input_gets_a_clear_error(result, changes, options, said):
    with pytest.raises(cs.InputError, match=said):
        cs.forecast(result, Table(TABLE | changes), **options)


def test_a_fitted_star_under_another_name_is_left_out_and_a_repeated_candidate_is_warned_of(result):
    table = Table(TABLE)[[0, 0, 1]]
    table["name"] = ["one", "two", "old"]
    fitted = result.catalogue
    table["l"][2], table["b"][2], table["period"][2] = fitted["l"][0], fitted["b"][0], 10 ** fitted["logP"][0]
    forecast = cs.forecast(result, table)
    assert sorted(forecast.candidates["name"]) == ["one", "two"]
    assert any("position and period of earlier ones" in warning for warning in forecast.summary["warnings"])


def test_a_ranking_by_a_coefficient_needs_its_column():
    model = quick().replace({"reddening": {"leak": {"normal": [0, 0.5]}}})
    result = cs.fit(cs.simulate(model), model, check=False, **QUIET)
    blind = cs.forecast(result, Table(TABLE), parameter="leak")
    assert any("no column 'reddening'" in warning for warning in blind.summary["warnings"])
    seeing = cs.forecast(result, Table(TABLE | {"distance": [1, 1], "reddening": [0.5, 3]}), parameter="leak")
    assert seeing.candidates["name"][0] == "far" and "no column" not in str(seeing)


def test_the_command_writes_the_ranking_beside_the_result_and_can_be_repeated(result, cli, tmp_path):
    result.save("fit")
    Table(TABLE).write("candidates.csv")
    for _ in range(2):
        status, printed = cli("forecast", "fit", "--candidates", "candidates.csv", "--gaia", "DR4")
        assert status == 0 and "science performance" in " ".join(printed.split())
    assert [path.name for path in tmp_path.glob("fit/forecast/*.ecsv")] == ["candidates.ecsv"]
    assert list(Table.read("fit/forecast/candidates.ecsv")["rank"]) == [1, 2]
