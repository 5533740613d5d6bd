"""Effects that change errors, metallicities, periods and bands, or that add columns."""

import numpy as np
import pytest

import cepheid_sbi as cs
from tests.support import effects
from tests.support.models import c22_with, quick

STARS = 20_000
TOLERANCE = 4 / (2 * STARS) ** 0.5  # four standard errors of a standard deviation
BANDS = {"bands": {"filters": {"V": {"error": 0.01}, "I": {"error": 0.01}, "K": {"error": 0.01}}, "reference": "K"}}


def large():
    return quick().replace({"campaigns": {"C27": {"stars": STARS}}})


def returning(**shifts):
    def fixed(stars, rng):
        return shifts

    return fixed


def test_a_larger_error_brings_its_own_noise():
    def with_truth(stars, rng):
        return {"parallax_err": 3 * stars["parallax_err"] * (stars["mW"] < 5), "true": 1 / stars["distance"]}

    model = large().replace({"relation": {"parallax_offset": 0.0, "f_parallax": 1.2}})
    mock = cs.simulate(model.with_effect("C27", with_truth, adds=["true"]))
    bright = mock["mW"] < 5
    assert np.median(mock["parallax_err"][bright]) / np.median(mock["parallax_err"][~bright]) == pytest.approx(4, 0.03)
    assert np.std((mock["parallax"] - mock["true"]) / mock["parallax_err"]) == pytest.approx(1.2, TOLERANCE)


def test_errors_from_a_catalogue_are_not_inflated_twice():
    model = large().with_effect("C27", effects.noisy_when_bright, inflation=2.0)
    first = cs.simulate(model)
    second = cs.simulate(model, like=first, seed=1)
    assert second["parallax_err"].mean() == pytest.approx(first["parallax_err"].mean(), 0.03)
    assert "start from the model's errors" in " ".join(second.notes)


def test_a_metallicitys_error_can_be_changed_without_a_column_of_them():
    mock = cs.simulate(large().with_effect("C27", returning(OH_err=0.14)))
    assert np.allclose(mock["OH_err"], 0.2) and mock["OH"].std() == pytest.approx(np.hypot(0.15, 0.2), TOLERANCE)


def test_a_changed_period_is_cut_on_and_leaves_the_luminosity():
    model = c22_with(stars=STARS, cuts={"mW_max": False, "parallax_min": False}).replace({"relation": {"Z_W": 0.0}})
    mock = cs.simulate(model.with_effect("C22", returning(logP=0.1, OH=0.3)), truth={"parallax_offset": 0})
    assert 0.85 < mock["logP"].min() < 0.9 and mock["OH"].mean() == pytest.approx(0.45, abs=0.01)
    predicted = 10 ** (-(mock["mW"] + 5.9 + 3.3 * (mock["logP"] - 0.1 - 1) - 10) / 5)
    assert np.median(mock["parallax"] / predicted) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("population", ["C27", "LMC"])
@pytest.mark.parametrize("likelihood", ["forward", "conditional"])
def test_one_band_can_be_changed(population, likelihood):
    sizes = {"campaigns": {"C22": False, "C27": {"stars": 2000, "cuts": False}}}
    sizes["anchors"] = {"N4258": False, "LMC": {"stars": 2000, "scatter_in_errors": 0, "correlation": 0}}
    plain = cs.load_model("baseline").replace(sizes).replace(BANDS | {"likelihood": likelihood})
    like = cs.simulate(plain)
    colours = []
    for model in (plain, plain.with_effect(population, returning(V=0.5))):
        mock = cs.simulate(model, like=like)
        stars = mock.select(mock["population"] == population)
        colours.append([np.mean(stars["V"] - stars["I"]), np.mean(stars["I"] - stars["K"])])
    assert np.diff(colours, axis=0)[0] == pytest.approx([0.5, 0], abs=0.04)


def test_a_rule_sees_an_added_column_and_files_keep_it(tmp_path):
    def quiet(stars):
        return stars["noise"] < 1.5

    model = quick().with_effect("C27", effects.flagged_binaries, adds=["noise"], share=0.5)
    assert cs.simulate(model)["noise"].max() > 1.5 > cs.simulate(model.with_rule("C27", quiet))["noise"].max()
    cs.simulate_many(model, 2, progress=False).save(tmp_path / "batch.npz")
    cs.write_catalogue(mock := cs.load_batch(tmp_path / "batch.npz")[0], tmp_path / "mock.ecsv")
    assert np.array_equal(cs.read_catalogue(tmp_path / "mock.ecsv")["noise"], mock["noise"])


def test_training_survives_mocks_that_the_pilot_fit_misses_by_far():
    """In a few of these mocks, the pilot fit's outliers have 10¹⁸ times the variance of the other stars."""
    uncut = cs.load_model("mw").replace({"campaigns": {"C27": False, "C22": {"cuts": False}}})

    def binaries(stars, rng, share):
        is_binary = rng.random(len(share)) < share
        return {"mW": -0.3 * is_binary, "parallax_err": 0.02 * is_binary, "noise": rng.normal(1 + is_binary, 0.3)}

    model = uncut.with_effect("C22", binaries, adds=["noise"], share={"uniform": [0, 0.5]})
    network = cs.train(None, model, simulations=2000, epochs=1, progress=False)
    assert np.isfinite(cs.infer(cs.simulate(model), network).draws["M_W"]).all()


@pytest.mark.slow
def test_the_network_learns_from_an_added_column(tmp_path):
    """With 22 stars the flags give a share to 0.09, against the prior's 0.29. Without them it trades with M_W."""
    model = quick().with_effect("C27", effects.flagged_binaries, adds=["noise"], share={"uniform": [0, 1]})
    cs.train(None, model, simulations=10_000, progress=False).save(tmp_path / "network")
    mock = cs.simulate(model, truth={"C27.share": 0.0})
    share = cs.infer(mock, tmp_path / "network").draws["C27.share"]
    assert share.mean() < 0.15
    with pytest.raises(cs.InputError, match="no column noise for C27"):
        cs.infer(cs.simulate(quick()), tmp_path / "network")


@pytest.mark.parametrize(
    ("function", "adds", "said"),
    [
        (returning(mw=0.1), (), r"gave 'mw', but may change only mW.*adds=\['mw'\]"),
        (returning(mW_err=-0.001), (), "lowered mW_err"),
        (returning(mW=0.1), ["flag"], "No effect on C27 returned the column 'flag'"),
        (returning(mW=0.1), ["logP"], "'logP' has another use"),
    ],
)
def test_a_wrong_column_gets_a_clear_error(function, adds, said):
    with pytest.raises(cs.InputError, match=said):
        cs.simulate(quick().with_effect("C27", function, adds=adds))
