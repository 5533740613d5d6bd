"""Our simulator, prior, network and density in the hands of other libraries."""

import pickle
from pathlib import Path

import emcee
import jax
import numpy as np
import numpyro
import pytest
import torch
from numpyro.infer import MCMC, NUTS, init_to_value
from sbi.analysis import pairplot
from sbi.diagnostics import check_sbc, check_tarp, run_sbc, run_tarp
from sbi.diagnostics.lc2st import LC2ST
from sbi.utils.user_input_checks import process_prior
from scipy import stats
from scipy.integrate import quad
from scipy.stats import kstest

import cepheid_sbi as cs
from tests.support.models import c27_with, quick

pytestmark = pytest.mark.xdist_group("interfaces")
FORMATS = Path(__file__).parents[2] / "formats"
QUIET = {"progress": False}
HARD_TO_FILL = c27_with(cuts={"parallax_min": {"at": {"uniform": [0.5, 30]}}})


@pytest.fixture(scope="module")
def mock():
    return cs.simulate(quick())


@pytest.fixture(scope="module")
def nuts(mock):
    return cs.fit(mock, quick(), **QUIET).draws


@pytest.fixture(scope="module")
def small_network():
    return cs.train(None, quick(), simulations=40_000, **QUIET)


def test_a_batch_from_the_prior_has_the_priors_parameters_and_matching_stars():
    batch = cs.simulate_many(quick(), 3000, **QUIET)
    assert len(batch) == 3000 and batch.columns["mW"].shape == (3000, 22)
    for name, prior in quick().parameters.items():
        assert kstest(prior.to_normal(batch.parameters[name]), "norm").pvalue > 1e-3
    np.testing.assert_array_equal(batch[-1]["parallax"], batch.columns["parallax"][-1])
    assert batch[7].truth["M_W"] == batch.parameters["M_W"][7] and len(list(batch)) == 3000


def test_a_batch_follows_the_parameters_given():
    zero_points = np.linspace(-7, -5, 500)
    batch = cs.simulate_many(quick(), 500, parameters={"M_W": zero_points}, **QUIET)
    stars = batch.columns
    implied = stars["mW"] - 5 * np.log10(100 / stars["parallax"]) + 3.3 * (stars["logP"] - 1) + 0.2 * stars["OH"]
    assert np.abs(np.median(implied, axis=1) - zero_points).max() < 0.2
    with pytest.raises(cs.InputError, match="one value, or 500"):
        cs.simulate_many(quick(), 500, parameters={"M_W": [1, 2]}, **QUIET)


def test_draws_that_fill_nothing_are_counted_and_kept():
    batch = cs.simulate_many(HARD_TO_FILL, 60, **QUIET)
    filled, unfilled = batch.parameters["C27.parallax_min"], batch.unfilled["C27.parallax_min"]
    assert len(batch) + len(unfilled) == 60 and filled.mean() < unfilled.mean()
    assert f"{len(unfilled)} of 60" in repr(batch)
    problem = cs.sbi_problem(c27_with(cuts={"parallax_min": {"at": {"uniform": [0.5, 1]}}}))
    theta = problem.prior.mean.repeat(2, 1)
    theta[1, problem.names.index("C27.parallax_min")] = 30
    assert problem.simulator(theta).isnan().all(dim=1).tolist() == [False, True]


@pytest.mark.slow
def test_a_batch_is_one_file_and_the_same_on_a_cluster(cli):
    assert cli("simulate", "--count", 2500, "--jobs", 2, "--out", "mocks.npz")[0] == 0
    stored, made = cs.load_batch("mocks.npz"), cs.simulate_many("baseline", 2500, **QUIET)
    np.testing.assert_equal((stored.columns, stored.parameters), (made.columns, made.parameters))
    np.testing.assert_equal(stored[3].correlations, made[3].correlations)
    Path("cut.npz").write_bytes(Path("mocks.npz").read_bytes()[:1000])
    with pytest.raises(cs.InputError, match="Simulate it again"):
        cs.load_batch("cut.npz")


def test_sbi_accepts_the_prior_whose_density_is_ours():
    problem, model = cs.sbi_problem("mw"), cs.load_model("mw").for_training()
    prior, size, _ = process_prior(problem.prior)
    theta = prior.sample((50,))
    ours = sum(model.parameters[n].log_density(theta[:, i].double().numpy()) for i, n in enumerate(problem.names))
    assert size == len(problem.names) and np.allclose(prior.log_prob(theta), ours, atol=1e-3)


def simulated(problem, count):
    torch.manual_seed(0)
    theta = problem.prior.sample((count,))
    return theta, problem.simulator(theta)


@pytest.mark.slow
def test_sbis_rank_tests_pass_the_network_and_fail_shifted_truths(small_network):
    posterior, (theta, x) = small_network.to_sbi(), simulated(cs.sbi_problem(small_network), 400)
    for shift, right in ((0, True), (0.05, False)):
        truths = theta + shift * torch.eye(5)[0]
        ranks, averaged = run_sbc(truths, x, posterior, num_posterior_samples=300, show_progress_bar=False)
        assert (check_sbc(ranks, truths, averaged, 300, num_c2st_repetitions=1)["ks_pvals"].min() > 0.002) == right
    for truths, right in ((theta, True), (theta.roll(1, 0), False)):
        points = posterior.sample_batched((1,), x, show_progress_bars=False)[0]
        coverage, levels = run_tarp(truths, x, posterior, points, 300, z_score_theta=False, show_progress_bar=False)
        assert (check_tarp(coverage, levels, num_tarp_samples=400)[1] > 0.001) == right


@pytest.mark.slow
def test_sbis_local_test_passes_the_network_and_fails_a_shifted_one(small_network, mock):
    """One run cannot give p under 1/31, so five on separate simulations are combined, and judged at 1%."""
    problem, posterior = cs.sbi_problem(small_network), small_network.to_sbi()
    (theta, x), observed = simulated(problem, 2000), problem.observation(mock)
    draws = posterior.sample_batched((1,), x, show_progress_bars=False)[0]
    at_ours = posterior.sample((500,), x=observed, show_progress_bars=False)
    forest = {"classifier": "random_forest", "classifier_kwargs": {"n_estimators": 20, "random_state": 0}}

    def p_value(rows, moved):
        test = LC2ST(theta[rows], x[rows], draws[rows] + moved, num_trials_null=30, **forest)
        test.train_under_null_hypothesis(verbosity=0)
        test.train_on_observed_data(verbosity=0)
        return test.p_value(at_ours + moved, observed)

    for shift, right in ((0, True), (1, False)):
        found = [p_value(rows, shift * torch.eye(5)[0]) for rows in torch.arange(2000).chunk(5)]
        assert (stats.combine_pvalues(found).pvalue > 0.01) == right


def test_a_network_of_format_1_gives_sbi_its_own_posterior():
    network, stars = cs.load_network(FORMATS / "1/network"), cs.read_catalogue(FORMATS / "1/catalogue.ecsv")
    problem, posterior = cs.sbi_problem(network), network.to_sbi()
    x, ours = problem.observation(stars), cs.infer(stars, network, reweight=False, check=False, draws=4000)
    theta = torch.tensor(np.column_stack([ours.draws[name][:50] for name in problem.names])).float()
    density = posterior.log_prob(theta, x, norm_posterior=False)
    assert np.median(np.abs(density.numpy() - ours.to_arviz().sample_stats["lp"].values[0, :50])) < 0.01
    torch.manual_seed(0)
    draws = posterior.sample((4000,), x=x, show_progress_bars=False)
    assert kstest(draws[:, 0], ours.draws["M_W"]).pvalue > 1e-3
    assert pairplot(draws[:, :3], labels=problem.names[:3])[1].shape == (3, 3)


def assert_agrees(draws, nuts, effective):
    for name, theirs in draws.items():
        assert abs(theirs.mean() - nuts[name].mean()) < 4 * nuts[name].std() * (1 / effective + 1 / 5000) ** 0.5, name
        assert abs(theirs.std() / nuts[name].std() - 1) < 4 / effective**0.5, name


@pytest.mark.slow
def test_emcee_samples_the_log_posterior_as_nuts_does(mock, nuts):
    density, rng = pickle.loads(pickle.dumps(cs.log_posterior(mock, quick()))), np.random.default_rng(0)
    sampler = emcee.EnsembleSampler(24, len(density.names), density)
    sampler.random_state = np.random.RandomState(0).get_state()
    sampler.run_mcmc(density.prior_transform(rng.uniform(0.4, 0.6, (24, 5))), 2500)
    draws = sampler.get_chain(discard=500, flat=True)
    effective = len(draws) / sampler.get_autocorr_time(discard=500, quiet=True).max()
    assert_agrees(dict(zip(density.names, draws.T, strict=True)), nuts, effective)


def test_the_gradient_the_prior_and_its_transform_belong_to_one_density(mock):
    density = cs.log_posterior(mock, quick())
    point, steps = density.prior_transform(np.full(5, 0.4)), 1e-6 * np.eye(5)
    numerical = [(density(point + step) - density(point - step)) / 2e-6 for step in steps]
    np.testing.assert_allclose(density.gradient(point), numerical, rtol=1e-4, atol=1e-5)
    np.testing.assert_allclose(jax.jit(jax.grad(density))(point), numerical, rtol=1e-2, atol=1e-3)  # single precision
    assert density([*point[:4], -1]) == -np.inf and not jax.config.jax_enable_x64

    def prior(scatter):
        return np.exp(density(vector := [*point[:4], scatter]) - density.log_likelihood(vector))

    low, top = quick().parameters["C27.sigma_int"].bounds[0], density.prior_transform(np.full(5, 1 - 1e-9))[4]
    assert quad(prior, low, point[4])[0] / quad(prior, low, top)[0] == pytest.approx(0.4, abs=1e-4)


@pytest.mark.slow
def test_a_users_term_extends_the_numpyro_model(mock, nuts):
    cepheids, mine = cs.to_numpyro(mock, quick()), numpyro.distributions.Normal(-5.95, 0.05)

    def extended():
        numpyro.factor("mine", mine.log_prob(cepheids()["M_W"]))

    start = init_to_value(values={name: values.mean() for name, values in nuts.items()})
    run = MCMC(
        NUTS(extended, dense_mass=True, init_strategy=start), num_warmup=500, num_samples=4000, progress_bar=False
    )
    run.run(jax.random.key(0))
    weights = np.exp(np.asarray(mine.log_prob(nuts["M_W"]), float))
    rows = np.random.default_rng(0).choice(len(weights), 20_000, p=weights / weights.sum())
    found = {name: np.asarray(values) for name, values in run.get_samples().items()}
    assert_agrees(found, {name: values[rows] for name, values in nuts.items()}, 1000)
    assert found["M_W"].std() < 0.8 * nuts["M_W"].std()


@pytest.mark.slow
def test_infer_draws_until_it_has_the_effective_samples_or_says_why_not(small_network, mock):
    result = cs.infer(mock, small_network, draws=1000, effective=30_000)
    assert result.passed and result.summary["parameters"]["M_W"]["ess"] >= 30_000
    poor = cs.train(None, "mw", simulations=500, epochs=1, **QUIET)
    result = cs.infer(cs.simulate("mw"), poor, draws=2000, effective=90_000, check=False)
    assert not result.passed and "of the 90,000 effective samples" in " ".join(result.summary["problems"])


@pytest.mark.slow
def test_a_second_round_keeps_the_posterior_and_refuses_other_catalogues(tmp_path):
    model = c27_with(cuts=False, mu_OH=0.1, sigma_OH=0.15)
    ours, other = (cs.simulate(model, truth={"mu_logP": centre}) for centre in (0.75, 0.0))
    cs.train(ours, model, simulations=20_000, rounds=2, **QUIET).save(tmp_path / "network")
    network = cs.load_network(tmp_path / "network")
    low, high = network.summary["region"]["C27.mu_logP"]
    assert 0 < low < 0.75 < high < 1.5
    assert cs.compare(cs.fit(ours, model, **QUIET), cs.infer(ours, network, reweight=False)).passed
    with pytest.raises(cs.InputError, match=r"lies outside it.*rounds=1"):
        cs.infer(other, network)


def test_the_networks_most_probable_point_is_found_without_a_gradient():
    folder = Path(__file__).parents[2] / "formats/2"
    network = cs.load_network(folder / "network")
    x = cs.sbi_problem(network).observation(cs.load_result(folder / "result").catalogue)
    posterior = network.to_sbi().set_default_x(x)
    torch.manual_seed(0)
    best, draws = posterior.map(), posterior.sample((5000,), show_progress_bars=False)
    assert posterior.log_prob(best, norm_posterior=False) > posterior.log_prob(draws, norm_posterior=False).max()


def test_the_prior_has_the_error_that_the_anchors_share():
    shared = {"LMC": {"shared_err": 0.024}, "N4258": {"shared_err": 0.028}}
    joint, apart = (cs.sbi_problem(cs.load_model("baseline").replace({"anchors": own})) for own in (shared, {}))
    columns = [joint.names.index(f"{name}.mu") for name in shared]
    covariance = np.array([[0.026**2, 0.024 * 0.028], [0.024 * 0.028, 0.032**2]])
    torch.manual_seed(0)
    theta = joint.prior.sample((100, 200))
    moduli = theta[..., columns].double().numpy().reshape(-1, 2)
    np.testing.assert_allclose(np.cov(moduli.T), covariance, rtol=0.05)
    mean = joint.prior.mean[columns].double().numpy()
    together, each = (stats.multivariate_normal(mean, own) for own in (covariance, np.diag(covariance)))
    gain = (joint.prior.log_prob(theta) - apart.prior.log_prob(theta)).ravel()
    np.testing.assert_allclose(gain, together.logpdf(moduli) - each.logpdf(moduli), atol=2e-3)
