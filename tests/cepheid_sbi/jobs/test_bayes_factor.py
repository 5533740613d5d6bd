"""Bayes factors from simulations."""

import numpy as np
import pytest
from scipy import stats

import cepheid_sbi as cs
from tests.support.models import quick
from validation.on_mocks.odds import check_odds

QUIET = {"progress": False}
WIDE = quick().replace({"relation": {"parallax_offset": {"normal": [0, 60]}}})
FIXED = quick().replace({"relation": {"parallax_offset": 0.0}})


@pytest.mark.slow
def test_the_bayes_factor_is_the_savage_dickey_ratio_and_a_strange_catalogue_is_named(tmp_path):
    mocks = [cs.simulate(WIDE, truth={"parallax_offset": offset}) for offset in (0, 50, 250)]
    strange = cs.Catalogue({**mocks[0].columns, "parallax": mocks[0]["parallax"][::-1]})
    check = cs.bayes_factor([*mocks, strange], WIDE, FIXED, simulations=200_000, **QUIET)
    rows = check.summary["catalogues"]
    for mock, row in zip(mocks[:2], rows, strict=False):
        offset = cs.fit(mock, WIDE, check=False, **QUIET).draws["parallax_offset"]
        exact = stats.norm.logpdf(0, 0, 60) - stats.norm.logpdf(0, offset.mean(), offset.std())
        assert row["log_bayes_factor"] == pytest.approx(exact, abs=0.5)
    assert rows[2]["is_bound"] and rows[2]["log_bayes_factor"] == 5
    assert check.passed and "4 is unlike both" in " ".join(check.summary["warnings"])
    check.save(tmp_path / "odds")
    assert (tmp_path / "odds/figures/odds.png").exists()


def test_the_calibration_passes_exact_odds_and_fails_overconfident_ones():
    x = np.random.default_rng(0).normal([[1], [-1]], 1, (2, 10_000))  # so that ln B = 2 x
    assert not check_odds(2 * x).problems and check_odds(3 * x).problems and check_odds(-9 * np.sign(x)).problems


def test_models_of_different_data_are_refused():
    mock = cs.simulate(WIDE)
    with pytest.raises(cs.InputError, match='two with "conditional"'):
        cs.bayes_factor(mock, WIDE, FIXED.replace({"likelihood": "conditional"}))
    with pytest.raises(cs.InputError, match="Only the first model simulates the column OH"):
        cs.bayes_factor(mock, WIDE, FIXED.replace({"campaigns": {"C27": {"metallicity": "absent"}}}), **QUIET)
