"""The terms for Gaia's systematic errors, on a sample from a generator that shares no code with the product."""

import numpy as np
import pytest

import cepheid_sbi as cs
from tests.support.gaia_like import INDEX, SYSTEMATICS, TRUTH, gaia_like

pytestmark = pytest.mark.xdist_group("gaia systematics")
IN_THE_OFFSET = {"column": "Gmag", "adds_to": "parallax_offset"}
TERMS = {
    "sky_errors": {"magnitude": "Gmag", "decorrelation": SYSTEMATICS["decorrelation"], "modes": 80},
    "terms": {
        "faint": IN_THE_OFFSET | {"shape": "step", "at": 11, "width": 0.5, "coefficient": {"normal": [0, 30]}},
        "bright": {"column": "Gmag", "shape": "slope_below", "at": 9, "coefficient": {"normal": [0, 0.1]}},
    },
    "campaigns": {"MW": {"f_OH": {"normal": [1, 0.5], "low": 0.1}, "OH_period_slope": {"normal": [0, 0.5]}}},
}
PUT_IN = {name: SYSTEMATICS[name.removeprefix("MW.")] for name in ("faint", "bright", "MW.f_OH", "MW.OH_period_slope")}
WITHOUT_THEM = dict.fromkeys(PUT_IN, 0.0) | {"MW.f_OH": 1.0}
QUICK = {"chains": 1, "draws": 300, "progress": False}


def mock(count):
    table = gaia_like(count, np.random.default_rng(0), leak=-0.2, systematics=True)
    return cs.read_catalogue(table, keep=["Gmag"], **INDEX)


def proposed(stars):
    return cs.load_model(cs.propose_model(stars))


def pulls(result, values):
    return np.array([(result.draws[name].mean() - value) / result.draws[name].std() for name, value in values.items()])


@pytest.fixture(scope="module")
def stars():
    return mock(2000)


@pytest.fixture(scope="module")
def result(stars):
    return cs.fit(stars, proposed(stars).replace(TERMS), **QUICK)


def test_each_is_recovered_and_told_from_its_absence(result):
    assert np.abs(pulls(result, TRUTH | PUT_IN)).max() < 3.5
    assert np.abs(pulls(result, WITHOUT_THEM)).min() > 3.5
    assert result.summary["model_check"]["status"] == "passed"


def test_the_model_without_them_is_biased(stars):
    assert np.abs(pulls(cs.fit(stars, proposed(stars), check=False, **QUICK), TRUTH)).max() > 3.5


def test_a_saved_result_keeps_them_and_its_methods_name_them(result, tmp_path):
    result.save(tmp_path / "fit")
    assert cs.load_result(tmp_path / "fit").model == result.model
    page = (tmp_path / "fit" / "report.html").read_text("utf-8")
    for words in ("decorrelated over 1.2 mag in Gmag", "trend with period", "min(0, Gmag − 9)"):
        assert words in page


def test_a_network_learns_them():
    stars = mock(200)
    model = proposed(stars).replace(TERMS).replace({"sky_errors": {"modes": 40}})
    network = cs.train(stars, model, simulations=20_000, progress=False)
    exact = cs.fit(stars, model, progress=False)
    for reweight in (False, True):
        comparison = cs.compare(exact, cs.infer(stars, network, reweight=reweight))
        assert comparison.passed, comparison


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"sky_errors": {"magnitude": "Gmag"}}, "decorrelation"),
        ({"sky_errors": {"magnitude": "Vmag", "decorrelation": 1.2}}, "Vmag"),
        ({"sky_errors": {"magnitude": "parallax", "decorrelation": 1.2}}, "a column of magnitudes"),
        ({"terms": {"faint": IN_THE_OFFSET | {"width": 0.5, "coefficient": 1.0}}}, "has a width"),
        ({"campaigns": {"MW": {"f_OH": 0.0}}}, "must be positive"),
        ({"campaigns": {"MW": {"f_OH": 2.0, "metallicity": "exact"}}}, 'needs metallicity = "noisy"'),
    ],
)
def test_a_setting_that_cannot_be_used_is_refused(stars, changes, said):
    with pytest.raises(cs.InputError, match=said):
        cs.fit(stars, proposed(stars).replace(changes))
