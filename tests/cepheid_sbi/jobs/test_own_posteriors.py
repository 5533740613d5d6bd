"""Checks of a user's own posterior, sbi's estimators on our summaries, and the loss curves."""

import numpy as np
import pytest
import torch
from sbi.inference import NPE, NRE

import cepheid_sbi as cs
from tests.support.models import quick

pytestmark = pytest.mark.xdist_group("own posteriors")
QUIET = {"progress": False}


@pytest.fixture(scope="module")
def network():
    return cs.train(None, quick(), simulations=10_000, **QUIET)


@pytest.fixture(scope="module")
def result():
    return cs.fit(cs.simulate(quick()), quick(), **QUIET)


def sampler(network, width=1.0, shift=0.0):
    posterior, problem = network.to_sbi(), cs.sbi_problem(network)

    def sample(catalogue, count):
        draws = posterior.sample((count,), x=problem.observation(catalogue), show_progress_bars=False)
        return width * draws + (1 - width) * draws.mean(0) + shift * draws.std(0)

    return sample


@pytest.mark.slow
def test_coverage_passes_an_sbi_posterior_and_rejects_a_function_that_is_too_narrow(network):
    problem = cs.sbi_problem(network)
    assert cs.validate_coverage(problem, posterior=network.to_sbi(), mocks=200, **QUIET).passed
    assert not cs.validate_coverage(problem, posterior=sampler(network, width=0.8), mocks=200, **QUIET).passed


@pytest.mark.slow
def test_bias_is_found_in_a_shifted_function_alone(network):
    checks = [cs.validate_bias(quick(), posterior=sampler(network, shift=by), mocks=60, **QUIET) for by in (0, 1)]
    assert [check.passed for check in checks] == [True, False]


@pytest.mark.slow
@pytest.mark.parametrize("method", [NPE, NRE])
def test_sbis_own_posteriors_are_sampled(method, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    problem = cs.sbi_problem(quick())
    torch.manual_seed(0)
    theta = problem.prior.sample((500,))
    trainer = method(problem.prior, show_progress_bars=False)
    trainer.append_simulations(theta, problem.simulator(theta)).train(max_num_epochs=1)
    posterior = trainer.build_posterior()
    first, again = (cs.validate_coverage(problem, posterior=posterior, mocks=2, **QUIET).summary for _ in range(2))
    assert first["diagnostics"]["failed"] == 0 and first["parameters"] == again["parameters"]
    assert first["parameters"]["M_W"]["contraction"] < 0.98  # ours is 0.997, and one epoch cannot match that


def test_compare_takes_a_posterior_a_function_or_draws_under_other_names(network, result):
    assert cs.compare(result, network.to_sbi(), problem=cs.sbi_problem(network)).passed
    assert not cs.compare(result, sampler(network, shift=0.5)).passed
    theirs = {"zero point": result.draws["M_W"] + 1, "b_W": result.draws["b_W"]}
    assert "zero point" in " ".join(cs.compare(result, theirs).summary["warnings"])
    assert not cs.compare(result, theirs, pairs={"M_W": "zero point"}).passed
    with pytest.raises(cs.InputError, match="second posterior has no parameter 'zero'"):
        cs.compare(result, theirs, pairs={"M_W": "zero"})


@pytest.mark.parametrize(
    ("posterior", "said"),
    [
        (lambda catalogue, count: np.zeros((count, 2)), "a column for each of M_W"),
        (lambda catalogue, count: {"MW": np.arange(count)}, "'MW', which the model lacks"),
        (lambda catalogue, count: {"M_W": np.zeros(3)}, "must give 200 draws"),
        ("a name", "not a str"),
    ],
)
def test_a_faulty_posterior_gets_a_clear_error(posterior, said):
    with pytest.raises(cs.InputError, match=said):
        cs.validate_coverage(quick(), posterior=posterior, **QUIET)


def test_an_observation_may_be_a_batch():
    problem, batch = cs.sbi_problem(quick()), cs.simulate_many(quick(), 3, **QUIET)
    assert torch.equal(problem.observation(batch), torch.cat([problem.observation(mock) for mock in batch]))


@pytest.mark.parametrize("estimator", ["mdn", "maf", "nsf"])
def test_an_sbi_estimator_is_trained_stored_and_reweighted_to_the_exact_posterior(estimator, result, tmp_path):
    trained = cs.train(None, quick(), simulations=4000, epochs=3, estimator=estimator, **QUIET)
    trained.save(tmp_path / "network")
    first, second = (cs.infer(result.catalogue, one, check=False) for one in (trained, tmp_path / "network"))
    assert np.array_equal(first.draws["M_W"], second.draws["M_W"]) and cs.compare(result, first).passed


def test_loss_curves_are_stored_drawn_and_judged(network, result, tmp_path):
    network.save(tmp_path / "network")
    network.save(tmp_path / "network", overwrite=True)
    stored = cs.load_network(tmp_path / "network")
    assert stored.summary["training"]["losses"]["epoch"][-1] == 5 and not stored.summary["warnings"]
    assert [path.name for path in (tmp_path / "network").glob("*.png")] == ["loss.png"]
    assert "<img" in stored._repr_html_() and len(stored.figure("loss").axes[0].lines) == 2
    overtrained = cs.train(None, quick(), simulations=1000, epochs=20, **QUIET)
    assert "overtrained" in repr(overtrained)
    assert "overtrained" in " ".join(cs.infer(result.catalogue, overtrained, reweight=False).summary["warnings"])
    assert "undertrained" in repr(cs.train(None, "mw", simulations=2000, epochs=1, **QUIET))


@pytest.mark.slow
def test_coverage_passes_the_marginal_posterior_of_one_parameter(network):
    sample = sampler(network)
    check = cs.validate_coverage(
        quick(), posterior=lambda catalogue, count: {"M_W": sample(catalogue, count)[:, 0]}, mocks=200, **QUIET
    )
    assert check.passed


@pytest.mark.parametrize(
    ("draws", "said"),
    [
        ({"M_W": np.ones(500)}, "all equal"),
        ({"M_W": np.arange(5.0)}, "at least 100"),
        ({"M_W": np.ones(500), "b_W": np.ones(400)}, r"the shapes \(400,\), \(500,\)"),
    ],
)
def test_draws_that_cannot_be_compared_are_refused(result, draws, said):
    with pytest.raises(cs.InputError, match=said):
        cs.compare(result, draws)
