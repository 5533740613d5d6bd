import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

import cepheid_sbi as cs
from sbi_pipeline.compression.summaries import Summaries
from sbi_pipeline.compression.tail_transform import TailWhitening
from sbi_pipeline.misspecification import FALSE_ALARM_RATE
from sbi_pipeline.network import training
from sbi_pipeline.network.estimator import Estimator, Layout
from sbi_pipeline.network.layout import layout_for
from sbi_pipeline.reweighting import reweight
from sbi_pipeline.simulations import Summariser
from simulator.catalogue import as_batch
from simulator.design import make_design
from simulator.generation.mocks import draw_from_prior, simulate
from tests.support.models import quick

on_network = pytest.mark.xdist_group("network")


def changed(catalogue, **columns):
    return replace(catalogue, columns={**catalogue.columns, **columns})


@pytest.mark.parametrize("preset", ["one-scatter", "spiral", "mw-q-colour", "mock-c27"])
def test_whitening_is_invertible_with_the_stated_jacobian(preset):
    model = cs.load_model(preset)
    catalogue = cs.simulate(model)
    whitening = Summaries(model, make_design(model), as_batch(catalogue)).whitening
    targets = whitening.to_targets({name: np.array([value]) for name, value in catalogue.truth.items()})
    values, log_slope = whitening.from_targets(targets)
    assert {name: value.item() for name, value in values.items()} == pytest.approx(catalogue.truth, abs=1e-8)
    assert np.abs(targets).max() < 6
    nudged = whitening.from_targets(targets + 1e-6 * np.eye(targets.shape[1])[:, None])[0]
    jacobian = np.column_stack([(nudged[name] - values[name]) / 1e-6 for name in values])
    assert log_slope[0] == pytest.approx(-np.linalg.slogdet(jacobian)[1], abs=1e-3)


def test_a_tamed_whitening_draws_in_a_wild_target_and_stays_invertible():
    model = cs.load_model("mock-c27")
    catalogue = cs.simulate(model)
    plain, tamed = (
        Summaries(model, make_design(model), as_batch(catalogue), *kind).whitening for kind in ([], [TailWhitening])
    )
    wild = {name: np.array([value + (name == "M_W")]) for name, value in catalogue.truth.items()}
    targets = tamed.to_targets(wild)
    assert 10 < np.abs(targets).max() < 0.8 * np.abs(plain.to_targets(wild)).max()
    values, log_slope = tamed.from_targets(targets)
    assert all(values[name] == pytest.approx(value, abs=1e-6) for name, value in wild.items())
    nudged = tamed.from_targets(targets + 1e-6 * np.eye(targets.shape[1])[:, None])[0]
    jacobian = np.column_stack([(nudged[name] - values[name]) / 1e-6 for name in values])
    assert log_slope[0] == pytest.approx(-np.linalg.slogdet(jacobian)[1], abs=1e-2)


def test_summaries_ignore_order_and_padding():
    model, rng = cs.load_model("mw"), np.random.default_rng(0)
    design = make_design(model, stars={"C22": (10, 200), "C27": (10, 200)})
    mocks = simulate(model, design, {"M_W": np.full(4, -5.9)}, rng)
    together = Summaries(model, design, mocks.stars).table
    for row in range(4):
        shuffled = (catalogue := mocks.catalogue(row)).select(rng.permutation(len(catalogue)))
        np.testing.assert_allclose(
            Summaries(model, design, as_batch(shuffled)).table[0], together[row], rtol=1e-4, atol=1e-5
        )


def test_reweighting_recovers_a_known_evidence_and_sees_a_narrow_proposal():
    x, target = np.random.default_rng(0).standard_normal(20_000), stats.norm(0.3, 0.8)
    good = reweight(stats.norm.logpdf(x), target.logpdf(x) + 5)
    assert abs(good.log_evidence - 5) < 4 * good.log_evidence_err and good.pareto_k < 0.5
    assert abs(x[good.resample(np.random.default_rng(1))].mean() - 0.3) < 4 * 0.8 / (good.efficiency * len(x)) ** 0.5
    assert reweight(stats.norm.logpdf(x), stats.norm.logpdf(x, 0, 6)).pareto_k > 0.7


@pytest.mark.parametrize("width", [1.2, 1.6, 3.0])
def test_pareto_k_is_arvizs(width):
    x = np.random.default_rng(0).standard_normal(20_000)
    ours = reweight(stats.norm.logpdf(x), stats.norm.logpdf(x, 0, width)).pareto_k
    with warnings.catch_warnings(action="ignore"):
        try:
            from arviz import psislw
        except ImportError:  # from ArviZ 1, which takes the negatives of the log weights
            from arviz_stats.base import array_stats

            def psislw(log_weights):
                return array_stats.psislw(-log_weights)

        theirs = psislw(stats.norm.logpdf(x, 0, width) - stats.norm.logpdf(x))[1]
    assert ours == pytest.approx(float(theirs), abs=0.03)  # ArviZ's prior pulls it by up to 10 / 424 towards 0.5


def test_training_uses_one_thread_and_restores_the_callers(monkeypatch):
    before, during = torch.get_num_threads(), set()
    loss = Estimator.loss
    monkeypatch.setattr(Estimator, "loss", lambda *given: during.add(torch.get_num_threads()) or loss(*given))
    torch.set_num_threads(3)
    try:
        cs.train(None, quick(), simulations=1000, epochs=1, progress=False)
        assert during == {1} and torch.get_num_threads() == 3
    finally:
        torch.set_num_threads(before)


def test_the_estimators_density_is_torchs_mixture():
    layout = Layout(columns=4, blocks=[(1, [0, 1, 2, 3])], strengths=[], linear=[], parents=[[]], width=8)
    torch.manual_seed(0)
    estimator, table, targets = Estimator(layout), torch.randn(1, 4), torch.linspace(-3, 3, 7)
    mean, log_sd, log_weight = (
        part[0, :, 0] for part in estimator._mixtures(torch.zeros(1, 1), table, estimator._read(table)[1], slice(0, 1))
    )
    laws = torch.distributions
    theirs = laws.MixtureSameFamily(laws.Categorical(logits=log_weight), laws.Normal(mean, log_sd.exp()))
    torch.testing.assert_close(estimator.log_prob(targets[:, None, None], table)[:, 0], theirs.log_prob(targets))


def test_a_new_network_uses_each_stars_metallicity_error_and_an_old_one_says_that_it_does_not(tmp_path):
    model = quick().replace({"campaigns": {"C27": {"sigma_OH": {"uniform": [0.05, 0.3]}}}})
    plain = cs.simulate(model)
    own = changed(plain, OH_err=np.resize([0.15, 0.3], 22))
    assert set(cs.simulate(model, like=own)["OH_err"]) == {0.15, 0.3}
    cs.train(own, model, simulations=4000, progress=False).save(tmp_path / "network")
    new, old = cs.load_network(tmp_path / "network"), cs.train(plain, model, simulations=600, epochs=1, progress=False)
    tables = [[net._posterior.summarise(as_batch(stars)).table for stars in (plain, own)] for net in (new, old)]
    assert not np.array_equal(*tables[0]) and np.array_equal(*tables[1])
    assert "ignores the stars' own" in " ".join(cs.infer(own, old, reweight=False).summary["warnings"])


def test_interrupted_training_resumes_to_the_same_weights(tmp_path, monkeypatch):
    def train(**options):
        return cs.train(
            None, quick(), simulations=2000, epochs=4, progress=False, **options
        )._posterior.estimator.state_dict()

    whole, epochs, original = train(), [], training._one_epoch

    def failing(*given):
        epochs.append(given[4])
        original(*given)
        if epochs == [0, 1, 2]:
            raise KeyboardInterrupt

    monkeypatch.setattr(training, "_one_epoch", failing)
    with pytest.raises(KeyboardInterrupt):
        train(checkpoint=tmp_path)
    resumed = train(checkpoint=tmp_path)
    assert epochs[:5] == [0, 1, 2, 2, 3]
    assert all(torch.allclose(resumed[key], whole[key], atol=1e-5) for key in whole)


def test_a_parameter_reads_only_its_topic_unless_a_rule_may_tie_it_to_others():
    def read_for(model, parameter):
        summaries = Summariser(model).example(make_design(model))
        layout, features = layout_for(model, summaries, 8), summaries.features
        by_target = [columns for size, columns in layout.blocks for _ in range(size)]
        own, first = by_target[list(model.parameters).index(parameter)], layout.columns - len(features)
        return {feature.name for i, feature in enumerate(features, first) if i in own}

    model, both = cs.load_model("mw"), {"mean OH", "smallest magnitude"}
    assert read_for(model, "C27.mu_OH") & both == {"mean OH"}
    assert read_for(model, "C27.mW_min") & both == {"smallest magnitude"}
    assert read_for(model.with_rule("C27", lambda stars: 1.0 * (stars["OH"] > -5)), "C27.mW_min") >= both


def test_a_row_that_is_not_finite_stops_training():
    with pytest.raises(ValueError, match="not finite"):
        training.fit_estimator(
            None,
            np.zeros((3, 1)),
            np.full((3, 1), np.nan),
            epochs=1,
            seed=0,
            device="cpu",
            checkpoint=None,
            progress=None,
        )


@pytest.mark.slow
def test_one_network_serves_a_range_of_sizes_and_errors():
    network = cs.train(
        None, quick(), stars={"C27": (10, 300)}, error_scale=(0.5, 2), simulations=8000, epochs=6, progress=False
    )
    for count in (12, 280):
        catalogue = cs.simulate(quick(), stars={"C27": count})
        exact = cs.infer(catalogue, network).summary["parameters"]["b_W"]
        assert (
            abs(exact["raw_mean"] - exact["mean"]) < 0.25 * exact["sd"]
            and abs(exact["raw_sd"] / exact["sd"] - 1) < 0.15
        )
    with pytest.raises(cs.InputError, match="takes 10 to 300 C27 stars, not 301"):
        cs.infer(cs.simulate(quick(), stars={"C27": 301}), network)


def test_a_rule_is_recorded_but_never_stored(tmp_path):
    def bright(stars, limit):
        return stars["mW"] < limit

    model = quick().with_rule("C27", bright, limit={"uniform": [4.5, 6.5]})
    cs.train(None, model, simulations=8000, epochs=8, progress=False).save(tmp_path / "network")
    bare, catalogue = cs.load_network(tmp_path / "network"), cs.simulate(model, truth={"limit": 5.0})
    assert bare.summary["needs_functions"] == ["bright"] and not bare.model.functions
    limit = cs.infer(catalogue, bare).summary["parameters"]["C27.limit"]
    assert abs(limit["mean"] - 5.0) < 3 * limit["sd"] < 0.5
    with pytest.raises(cs.InputError, match="needs the Python function 'bright'"):
        cs.validate_bias(network=bare, mocks=10, progress=False)
    whole = cs.load_network(tmp_path / "network", rules=[bright])
    right, wrong = (
        cs.validate_bias(network=whole, mocks=200, truth=truth, progress=False) for truth in ({}, {"f_parallax": 4.0})
    )
    assert right.passed and not right.summary["inconclusive"] and not wrong.passed
    with pytest.raises(cs.InputError, match=r"the rule 'bright' on C27.*train"):
        cs.fit(catalogue, model)


@on_network
def test_the_network_agrees_with_nuts_and_reweighting_closes_the_gap(network):
    catalogue = cs.simulate("mw")
    exact, raw, weighted = (
        cs.fit(catalogue, "mw", progress=False),
        cs.infer(catalogue, network, reweight=False),
        cs.infer(catalogue, network),
    )
    assert cs.compare(exact, raw).passed and weighted.passed and weighted.summary["diagnostics"]["efficiency"] > 0.1
    for name, nuts in exact.summary["parameters"].items():
        ours = weighted.summary["parameters"][name]
        assert abs(ours["mean"] - nuts["mean"]) < 4 * nuts["sd"] * (1 / ours["ess"] + 1 / nuts["ess"]) ** 0.5, name
    other = cs.compare(exact, cs.infer(cs.simulate("mw", truth={"M_W": -5.7}), network, reweight=False))
    assert not other.passed and other.summary["diagnostics"]["c2st"] > 0.7


@on_network
def test_false_alarms_come_at_the_stated_rate(network):
    posterior, rng = network._posterior, np.random.default_rng(5)
    mocks = simulate(posterior.model, posterior.design, draw_from_prior(posterior.model, 4000, rng), rng).only_filled()
    alarms = int(np.sum(posterior.misfit_p_values(posterior.summarise(mocks.stars)) <= FALSE_ALARM_RATE))
    assert stats.binomtest(alarms, len(mocks), FALSE_ALARM_RATE).pvalue > 0.001


def swapped():
    catalogue = cs.simulate("mw", stars={"C22": 22, "C27": 42})
    return changed(catalogue, population=np.where(catalogue["population"] == "C22", "C27", "C22"))


def scaled(factor):
    catalogue = cs.simulate("mw")
    return changed(catalogue, parallax=factor * catalogue["parallax"], parallax_err=factor * catalogue["parallax_err"])


def recut(name, **cuts):
    return cs.simulate(cs.load_model("mw").replace({"campaigns": {name: {"cuts": cuts}}}))


@on_network
@pytest.mark.parametrize(
    ("catalogue", "feature"),
    [
        (scaled(1000), "parallax"),
        (scaled(0.001), "parallax"),
        (swapped(), "C27"),
        (recut("C27", parallax_min={"at": 1.6}), "C27"),
        (recut("C22", logP_min=False), "C22"),
        (recut("C22", parallax_min={"at": 1.5}), "C22"),
    ],
)
def test_the_alarm_names_what_is_wrong_and_exits_1(network, cli, catalogue, feature):
    network.save("network")
    cs.write_catalogue(catalogue, "odd.ecsv")
    status, printed = cli("infer", "odd.ecsv", "--network", "network", "--draws", 500)
    assert status == 1 and "misspecification test failed" in printed
    assert feature in " ".join(cs.load_result("results/infer").summary["diagnostics"]["misfit_features"])


@on_network
def test_another_design_is_refused(network):
    with pytest.raises(cs.InputError, match="another design: it takes 42 C22 stars, not 41"):
        cs.infer(cs.simulate("mw", stars={"C22": 41}), network)
    with pytest.raises(cs.InputError, match="Unknown population 'LMC'"):
        cs.infer(cs.simulate("baseline"), network)
