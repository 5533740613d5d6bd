"""The ladder on mocks that the package did not make, on its own, and on users' tables."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import cepheid_sbi as cs
from cepheid_sbi.reading import for_model
from likelihood.density.exact import Likelihood
from simulator.design import make_design
from simulator.generation import mocks
from tests.support import ladders

pytestmark = pytest.mark.xdist_group("ladder")
QUIET = {"progress": False}
SMALL = {"mock": {"hosts": 20, "stars": 10, "flow": 30}}


def stated(selection="supernova", **ladder):
    return cs.load_model({"extends": "ladder-linear", "ladder": SMALL | {"hosts": {"selection": selection}} | ladder})


@pytest.fixture(scope="module")
def tables():
    return ladders.mock_tables(np.random.default_rng(0))


@pytest.fixture(scope="module")
def catalogue(tables):
    return cs.read_catalogue(tables[0], supernovae=tables[1])


@pytest.fixture(scope="module")
def model(catalogue):
    return cs.load_model(cs.propose_model(catalogue))


@pytest.fixture(scope="module")
def result(catalogue, model):
    return cs.fit(catalogue, model, **QUIET)


@pytest.mark.slow
@pytest.mark.parametrize("cut_on", ["supernova", "cepheids"])
def test_the_rule_that_cut_the_hosts_is_unbiased_and_a_volume_alone_is_not(cut_on):
    count = 30
    found = ladders.pulls(count, [cut_on, "volume"], cut_on)
    for pulls in found[cut_on].values():
        assert abs(np.mean(pulls)) < 3 / count**0.5 and abs(np.std(pulls) - 1) < 3 / (2 * count) ** 0.5
    assert np.mean(found["volume"]["M_W"]) < -3 / count**0.5 and np.mean(found["volume"]["H0"]) < -3 / count**0.5


def mean_scores(made_with, fitted_with, count=300):
    """The log-likelihood's slope at the truth, averaged over our own mocks, in units of its error."""
    rng = np.random.default_rng(0)
    design = make_design(made_with)
    made = mocks.simulate(made_with, design, mocks.at_truth(made_with, {"M_B": -19.0, "b_W": -3.1}, count, rng), rng)
    likelihood = Likelihood(fitted_with, design)
    slopes = []
    for row in range(count):
        truth = {name: made.values[name][row] for name in likelihood.priors}
        steps = {name: value + 1e-4 * np.array([own == name for own in (*truth, "")]) for name, value in truth.items()}
        values = likelihood.evaluate(steps, likelihood.prepare(made.catalogue(row)))
        slopes.append(values[:-1] - values[-1])
    return np.abs(np.mean(slopes, axis=0) / (np.std(slopes, axis=0) + 1e-12)).max() * count**0.5


@pytest.mark.slow
@pytest.mark.parametrize("selection", ["supernova", "cepheids", "flat"])
def test_each_rule_is_the_same_in_the_simulator_and_the_likelihood(selection):
    options = {"q0": 0.5, "cepheid_scatter": 0.3, "supernova_scatter": 0.1}
    made = stated(selection, **options).replace({"slope_break": {"change": {"normal": [0.3, 1]}, "period": 20.0}})
    assert mean_scores(made, made) < 4
    assert mean_scores(made, made.replace({"ladder": {"hosts": {"selection": "volume"}}})) > 4


def test_a_users_rule_makes_the_mocks_of_the_built_in_limit():
    by_rule = stated("volume", hosts={"selection": "volume", "moduli": [20, 34.5]})
    by_rule = by_rule.with_rule("hosts", ladders.bright_supernova, limit=14.0)
    assert cs.simulate(by_rule).supernovae["mB"][:20].max() < 14.0
    assert mean_scores(by_rule, stated("supernova")) < 4 < mean_scores(by_rule, stated("flat"))
    with pytest.raises(cs.InputError, match="no exact likelihood"):
        cs.fit(cs.simulate(by_rule), by_rule)


def test_a_fit_passes_and_finds_the_hosts(result, tables):
    fitted = result.summary["parameters"]
    pulls = [(fitted[f"{name}.mu"]["mean"] - true) / fitted[f"{name}.mu"]["sd"] for name, true in tables[2].items()]
    assert result.passed and np.abs(pulls).max() < 4 and "H0" in result.model.coefficients


def test_the_error_budget_is_what_each_rung_gives_by_itself(result, catalogue):
    budget = list(result.summary["ladder"]["budget"].values())
    per_mag = result.draws["H0"].mean() * np.log(10) / 5
    of_hosts = [host["residual"]["sd"] for host in result.summary["ladder"]["hosts"].values()]
    assert budget[1] == pytest.approx(per_mag * np.sum(np.power(of_hosts, -2.0)) ** -0.5, rel=0.05)
    assert budget[2] == pytest.approx(per_mag * 0.14 / 277**0.5, rel=0.05)


def test_it_is_saved_whole_with_its_figures(result, tmp_path):
    result.save(tmp_path / "out")
    again = cs.load_result(tmp_path / "out")
    assert again.summary == result.summary and np.array_equal(again.draws["G3.mu"], result.draws["G3.mu"])
    assert np.array_equal(again.catalogue.supernovae["z"], result.catalogue.supernovae["z"], equal_nan=True)
    assert {"H0", "ladder", "hosts"} <= {path.stem for path in (tmp_path / "out/figures").iterdir()}


def test_it_is_a_calibration_too(result, tables):
    found = cs.distances(result, tables[0][tables[0]["galaxy"] == "N4258"], **QUIET).summary["parameters"]["N4258.mu"]
    assert abs(found["mean"] - tables[2]["N4258"]) < 3 * found["sd"] < 0.3


def spoilt(catalogue, of_stars=0.0, of_supernovae=0.0):
    supernovae = catalogue.supernovae.with_columns(mB=catalogue.supernovae["mB"] + of_supernovae)
    return replace(catalogue, columns={**catalogue.columns, "mW": catalogue["mW"] + of_stars}, supernovae=supernovae)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "said"),
    [
        (lambda c: spoilt(c, of_stars=0.8 * np.maximum(c["logP"] - 1, 0)), "trend with period"),
        (lambda c: spoilt(c, of_stars=0.3 * np.sin(np.arange(len(c)))), "Cepheids, the residuals are larger"),
        (lambda c: spoilt(c, of_supernovae=1.0 * (c.supernovae["host"] == "G5")), "SN in G5"),
        (lambda c: spoilt(c, of_supernovae=2 * np.nan_to_num(c.supernovae["z"])), "flow, the residuals trend"),
        (lambda c: spoilt(c, of_stars=0.4 * (c["population"] == "N4258")), "stated modulus"),
        (lambda c: spoilt(c, of_supernovae=-1.2 * c.supernovae.in_flow), "end of its prior"),
    ],
)
def test_a_wrong_ladder_fails_and_says_where(catalogue, model, change, said):
    summary = cs.fit(change(catalogue), model, **QUIET).summary
    assert not summary["passed"] and said in " ".join(summary["problems"]), summary["problems"]


@pytest.mark.slow
def test_robustness_is_what_fitting_again_gives(result, catalogue, model):
    summary = cs.validate_robustness(result, **QUIET).summary
    variants = summary["variants"]
    assert summary["passed"] and sum("the host" in label for label in variants) == 37
    assert {"Without the anchor LMC", "A break at 10 days", "Periods under 60 days"} <= variants.keys()
    again = {
        "Hosts under a flat prior": (catalogue, model.replace({"ladder": {"hosts": {"selection": "flat"}}})),
        "Without the anchor LMC": (catalogue, model.replace({"ladder": {"anchors": {"LMC": False}}})),
        "Periods over 10 days": (catalogue.select(catalogue["logP"] > 1), model),
    }
    for label, (stars, changed) in again.items():
        H0 = cs.fit(stars, changed, check=False, **QUIET).draws["H0"]
        found = variants[label]["parameters"]["H0"]
        assert abs(found["mean"] - H0.mean()) < 0.07 * H0.std() and found["sd"] == pytest.approx(H0.std(), rel=0.06)
    rules = [
        variants[f"Hosts {rule}"]["parameters"]["H0"]["mean"]
        for rule in ("under a flat prior", "cut on their Cepheids")
    ]
    spread = np.abs(np.subtract(rules, result.draws["H0"].mean())).max()
    assert abs(summary["systematics"]["shifts"]["The hosts' selection"]["H0"]) == pytest.approx(spread)


def test_the_predictive_check_sees_hosts_that_no_limit_explains(result, catalogue):
    assert cs.validate_predictive(result, **QUIET).passed
    near = [f"G{number}" for number in range(25)]
    moved = spoilt(
        catalogue, -6.0 * np.isin(catalogue["population"], near), -6.0 * np.isin(catalogue.supernovae["host"], near)
    )
    assert not cs.validate_predictive(replace(result, catalogue=moved), **QUIET).passed


@pytest.mark.slow
def test_the_network_learns_the_selection_from_the_simulator(tmp_path):
    model = stated(mock={"hosts": 60, "stars": 10, "flow": 100})
    catalogue = cs.simulate(model)
    done = cs.run(catalogue, model, simulations=20_000, **QUIET)
    assert done.passed and "host3.mu" in done["npe-reweighted"].draws, done.summary["problems"]
    assert {"NUTS", "NUTS, hosts"} <= {row["part"] for row in done.summary["checks"]}
    flat = cs.fit(catalogue, model.replace({"ladder": {"hosts": {"selection": "flat"}}}), **QUIET)
    assert not cs.compare(flat, done["npe"]).passed
    done["network"].save(tmp_path / "network")
    again = cs.infer(catalogue, tmp_path / "network", reweight=False)
    assert np.array_equal(again.draws["H0"], done["npe"].draws["H0"])
    with pytest.raises(cs.InputError, match="another design"):
        cs.infer(replace(catalogue, supernovae=catalogue.supernovae.select(np.arange(160) > 0)), done["network"])


@pytest.mark.slow
def test_the_network_sees_an_effect_on_the_hosts():
    plain = stated(mock={"hosts": 60, "stars": 10, "flow": 100})
    model = plain.with_effect("hosts", ladders.crowding, depth={"normal": [0, 0.3], "truth": 0.4})
    network = cs.train(None, model, simulations=20_000, **QUIET)
    coverage = cs.validate_coverage(network=network, mocks=200, **QUIET).summary
    assert coverage["passed"] and coverage["parameters"]["hosts.depth"]["contraction"] > 0.8, coverage["problems"]
    ignored = cs.validate_bias(model, mocks=10, **QUIET).summary
    assert not ignored["passed"] and ignored["parameters"]["H0"]["pull_mean"] > 3


@pytest.mark.slow
def test_a_conditional_milky_way_goes_under_the_ladder_in_the_network_too():
    model = cs.load_model("mw-conditional").replace({"ladder": stated(zero_points=False).model_dump()["ladder"]})
    catalogue = cs.simulate(model, like=cs.simulate(model))
    result = cs.infer(catalogue, cs.train(catalogue, model, simulations=5000, **QUIET))
    H0 = result.summary["parameters"]["H0"]
    assert result.passed and abs(H0["raw_mean"] - H0["mean"]) < 0.25 * H0["sd"], result.summary["problems"]


def test_hosts_in_a_volume_follow_its_law():
    moduli = [
        value for name, value in cs.simulate(stated("volume", mock={"hosts": 300})).truth.items() if "host" in name
    ]
    assert stats.kstest(10 ** (0.6 * (np.array(moduli) - 33.5)), "uniform").pvalue > 0.001


def test_users_tables_by_commands(tables, cli):
    stars, supernovae = tables[0].copy(), tables[1].copy()
    stars["galaxy"] = [name.replace("G1", "NGC 01") for name in stars["galaxy"]]
    supernovae["host"] = [name.replace("G1", "N1").replace("G20", "G2O") for name in supernovae["host"]]
    supernovae["z"][-1] = 0.4
    stars.write("stars.csv")
    supernovae.write("sn.csv")
    status, printed = cli("data", "show", "stars.csv", "--supernovae", "sn.csv", "--out", "all.ecsv")
    assert status == 0 and "314 light curves" in printed
    assert cli("model", "--from", "all.ecsv", "--out", "all.toml")[0] == 0
    status, printed = cli("fit", "all.ecsv", "--model", "all.toml")
    assert status == 0 and "no Cepheids in their hosts: G2O" in printed and "z outside" in printed, printed
    assert len(cs.load_result("results/fit").summary["ladder"]["hosts"]) == 36
    assert "--supernovae" in cli("fit", "stars.csv", "--model", "all.toml", "--overwrite")[1]


@pytest.mark.parametrize(
    ("column", "row", "value", "said"),
    [("mB", 3, np.nan, "row 4: the supernova's mB is blank"), ("mB_err", 0, 0.0, "row 1"), ("z", 40, 9000.0, "row 41")],
)
def test_a_bad_supernova_is_named(tables, column, row, value, said):
    supernovae = tables[1].copy()
    supernovae[column][row] = value
    with pytest.raises(cs.InputError, match=said):
        cs.read_catalogue(tables[0], supernovae=supernovae)


def test_light_curves_of_one_supernova_need_their_covariance(tables):
    twice = tables[1][[0, *range(314)]]
    assert "give their covariance" in " ".join(cs.read_catalogue(tables[0], supernovae=twice).warnings)
    covariance = np.diag(twice["mB_err"] ** 2)
    covariance[0, 1] = covariance[1, 0] = 0.9 * covariance[0, 0]
    read = cs.read_catalogue(tables[0], supernovae=twice, covariances={"supernovae": covariance})
    assert not read.warnings and read.supernovae.correlation[0, 1] == pytest.approx(0.9)


def test_a_ladder_that_nothing_calibrates_or_in_another_band_is_refused(tables):
    with pytest.raises(cs.InputError, match="nothing calibrates"):
        stated(zero_points=False, anchors=False)
    with pytest.raises(cs.InputError, match="zero_points are for"):
        cs.fit(cs.read_catalogue(tables[0], supernovae=tables[1], magnitude="I,1.55,V,I"), "ladder-linear")


def test_a_stored_ladder_opens_whole():
    stored = cs.read_catalogue(Path(__file__).parents[2] / "formats" / "3" / "ladder.ecsv")
    assert stored.counts == {"LMC": 4, "N4258": 4, "host1": 4, "host2": 4}
    assert list(stored.supernovae["host"]) == ["host1", "host2", "", "", ""]
    assert stored.supernovae["z"][-1] == pytest.approx(0.15) and np.isfinite(stored.supernovae["mB"]).all()


def with_a_shared_zero_point(rng, error):
    """A ladder whose 37 hosts' supernovae share one error of this size, which its covariance declares."""
    stars, supernovae, _ = ladders.mock_tables(rng, flow=60, zero_point=rng.normal(0, error))
    covariance = np.diag(supernovae["mB_err"] ** 2)
    covariance[:37, :37] += error**2
    return cs.read_catalogue(stars, supernovae=supernovae, covariances={"supernovae": covariance})


@pytest.mark.slow
def test_an_error_that_the_hosts_share_widens_H0_and_does_not_move_it():
    """Taken as each host's own error, it would raise H0 by 3σ."""
    pulls = []
    for seed in range(12):
        catalogue = with_a_shared_zero_point(np.random.default_rng(seed), 0.08)
        H0 = cs.fit(catalogue, cs.propose_model(catalogue), chains=1, draws=400, check=False, **QUIET).draws["H0"]
        pulls.append((H0.mean() - ladders.TRUTH["H0"]) / H0.std())
    assert abs(np.mean(pulls)) < 3.5 / 12**0.5 and H0.std() > 0.08 * np.log(10) / 5 * H0.mean()


@pytest.mark.parametrize("has_rule", [False, True])
def test_the_simulator_biases_each_hosts_own_error_and_not_the_shared_one(has_rule):
    catalogue = with_a_shared_zero_point(np.random.default_rng(0), 0.08)
    model = cs.load_model(cs.propose_model(catalogue))
    if has_rule:
        model = model.replace({"ladder": {"hosts": {"selection": "volume", "moduli": [20, 34.5]}}})
        model = model.with_rule("hosts", ladders.bright_supernova, limit=14.0)
    design, rng = make_design(model, for_model(catalogue, model)), np.random.default_rng(1)
    made = mocks.simulate(model, design, mocks.at_truth(model, {}, 400, rng), rng)
    moduli = np.column_stack([made.values[f"G{host}.mu"] for host in range(37)])
    errors = np.mean(made.stars["hosts"]["mB"][:, :37] - moduli, axis=1) - made.values["M_B"]
    own_variance = np.mean(catalogue.supernovae["mB_err"][:37] ** 2) - 0.08**2
    assert errors.mean() == pytest.approx(-0.6 * np.log(10) * own_variance, abs=3.5 * errors.std() / 400**0.5)
    assert errors.std() == pytest.approx(np.sqrt(0.08**2 + own_variance / 37), rel=3.5 / 800**0.5)


def test_a_batch_holds_ladders(tmp_path):
    H0 = np.linspace(60, 80, 12)
    cs.simulate_many(stated(), 12, parameters={"H0": H0}, **QUIET).save(tmp_path / "ladders.npz")
    batch = cs.load_batch(tmp_path / "ladders.npz")
    in_flow = batch[0].supernovae.in_flow
    brightening = np.polyfit(5 * np.log10(H0), batch.supernovae["mB"][:, in_flow].mean(axis=1), 1)[0]
    assert brightening == pytest.approx(-1, abs=0.15)  # four standard errors
    assert list(batch.population) == list(batch[5]["population"]) and batch[5].truth["H0"] == H0[5]
    assert all(np.array_equal(batch.columns[key][5], batch[5][key]) for key in ("mW", "logP", "OH"))
    assert np.array_equal(batch.supernovae["mB"][5], batch[5].supernovae["mB"])
