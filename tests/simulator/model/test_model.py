import tomllib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from simulator.model.file import load_model, preset_names, to_toml
from simulator.model.priors import Prior
from simulator.support.errors import InputError


@pytest.mark.parametrize("name", preset_names())
def test_a_printed_preset_reads_back(name):
    assert load_model(tomllib.loads(to_toml(load_model(name)))) == load_model(name)


@given(st.text(min_size=1), st.floats(-1e3, 1e3), st.floats(1e-3, 1e3))
def test_any_name_and_prior_survive_the_round_trip(name, mean, sd):
    campaign = load_model("mw").campaigns["C27"].model_dump(exclude_none=True)
    changes = {"description": name, "campaigns": {f"x{name}": campaign}, "relation": {"M_W": {"normal": [mean, sd]}}}
    model = load_model("mw").replace(changes)
    assert load_model(tomllib.loads(to_toml(model))) == model


@given(
    st.sampled_from(
        [
            "relation.M_W",
            "galaxy",
            "campaigns",
            "campaigns.C22.cuts",
            "campaigns.C22.distance",
            "extends",
            "format",
            "shared",
        ]
    ),
    st.recursive(
        st.floats() | st.booleans() | st.text(max_size=3),
        lambda x: st.lists(x, max_size=2) | st.dictionaries(st.sampled_from(["normal", "at", "low"]), x),
    ),
)
def test_any_value_gives_a_model_or_a_clear_error(path, value):
    for key in reversed(path.split(".")):
        value = {key: value}
    try:
        assert load_model({"extends": "mw"} | value).populations
    except InputError as error:
        assert len(str(error)) > 20


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("campaigns.C22.sigma_itn = 0.1", "campaigns.C22: unknown key 'sigma_itn'. Did you mean 'sigma_int'"),
        ("campaigns.C22.cuts.paralax_max.at = 1", "Did you mean 'parallax_max'"),
        ("relation.M_W = { normall = [0, 1] }", "Did you mean 'normal'"),
        ("galxy.geometry = 'disc'", "Did you mean 'galaxy'"),
        ("campaigns.C22.sigma_int = { normal = [0, 1] }", "C22.sigma_int must stay between 0"),
        ("campaigns.C22.sigma_int = 'common'", r"\[shared\] does not define"),
        ("campaigns.C22.cuts.V_max.at = 12", r"needs a \[colour\] table"),
        ("relation.b_W = { uniform = [1, 0] }", "lower bound"),
        ("format = 2", "newer than this release"),
        ("oops", "not valid TOML"),
        pytest.param("x = " + "[" * 3000 + "]" * 3000, "more than 32 deep", id="brackets"),
        pytest.param("x = " + "{a = " * 3000, "more than 32 deep", id="braces"),
        pytest.param("a." * 100_000 + "a = 1", "more than 32 deep", id="dots"),
        pytest.param("#" * 300_000, "larger than 256 kB", id="size"),
        pytest.param("x = " + "9" * 5000, "not valid TOML", id="digits"),
    ],
)
def test_mistakes_are_named(tmp_path, line, message):
    (tmp_path / "m.toml").write_text(f'extends = "mw"\n{line}\n')
    with pytest.raises(InputError, match=message):
        load_model(tmp_path / "m.toml")


def test_a_dict_that_holds_itself_is_refused_and_brackets_in_text_are_not_counted(tmp_path):
    tables = {"extends": "mw"}
    tables["galaxy"] = tables
    with pytest.raises(InputError, match="more than 32 deep"):
        load_model(tables)
    (tmp_path / "m.toml").write_text(f'extends = "mw"\ndescription = "{"[." * 50}"  # {"{" * 50}')
    assert load_model(tmp_path / "m.toml").description == "[." * 50


def test_a_file_cannot_extend_itself(tmp_path):
    (tmp_path / "m.toml").write_text('extends = "m.toml"')
    with pytest.raises(InputError, match="extends itself"):
        load_model(tmp_path / "m.toml")


def test_the_baseline_has_the_papers_25_parameters_and_sharing_ties_them():
    assert len(load_model("baseline").parameters) == 25
    values = load_model("one-scatter").values({"sigma_int": 0.2})
    assert {values[f"{name}.sigma_int"] for name in ("C22", "C27", "LMC", "N4258")} == {0.2}


@pytest.mark.parametrize(
    ("prior", "reference"),
    [
        (Prior(normal=(1, 2)), stats.norm(1, 2)),
        (Prior(normal=(0, 2), low=0), stats.halfnorm(0, 2)),
        (Prior(normal=(0, 1), low=-1, high=3), stats.truncnorm(-1, 3)),
        (Prior(uniform=(2, 5)), stats.uniform(2, 3)),
    ],
)
def test_priors_match_scipy(prior, reference):
    scores = np.linspace(-5, 5, 21)
    values = prior.from_normal(scores)
    np.testing.assert_allclose(values, reference.ppf(stats.norm.cdf(scores)), atol=1e-8)
    np.testing.assert_allclose(prior.to_normal(values), scores, atol=1e-6)
    np.testing.assert_allclose(prior.log_density(values), reference.logpdf(values))


def test_a_threshold_alone_is_a_sharp_cut(tmp_path):
    def with_cuts(base, **cuts):
        return load_model({"extends": base, "campaigns": {"C27": {"cuts": cuts}}}).campaigns["C27"].cuts

    cuts = with_cuts("mw", parallax_min=0.2, mW_max={"uniform": [6, 9]})
    assert (cuts["parallax_min"].at, cuts["parallax_min"].width, cuts["mW_max"].at.bounds) == (0.2, 0, (6, 9))
    (parent := tmp_path / "parent.toml").write_text('extends = "mw"\ncampaigns.C27.cuts.parallax_min = 0.2')
    assert with_cuts(str(parent), parallax_min={"width": 0.1})["parallax_min"].at == 0.2
    assert "parallax_min" not in with_cuts(str(parent), parallax_min=False)


@pytest.mark.parametrize(("error", "shift"), [(0.03, 0.6 * np.log(10) * 0.03**2), (5.0, 0.0)])
def test_only_a_measured_modulus_is_weighted_by_volume(error, shift):
    model = load_model("baseline").replace({"anchors": {"LMC": {"modulus": 18.5, "modulus_err": error}}})
    assert model.parameters["LMC.mu"].normal == pytest.approx((18.5 + shift, error))
