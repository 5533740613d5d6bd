import subprocess
import sys
import warnings
from dataclasses import replace

import jax
import numpy as np
import pytest

import cepheid_sbi as cs
from likelihood.coordinates import Coordinates
from likelihood.numerics import compile_cache
from likelihood.sampling import nuts, transport
from likelihood.sampling.diagnostics import convergence
from likelihood.sampling.nuts import Chains, Transitions
from simulator.design import make_design
from simulator.generation.mocks import at_truth, simulate
from tests.support.models import c22_with, c27_with, inferred, quick
from validation.engines import ExactEngine


def test_the_learnt_map_inverts_its_draws_and_reports_its_jacobian():
    normal = np.random.default_rng(0).standard_normal((3, 2000))
    x = np.column_stack([np.exp(normal[0]), normal[0] ** 2 + 0.3 * normal[1], np.exp(normal[0] / 2) * normal[2]])
    shape, z = transport.learn(x)
    assert np.abs(np.corrcoef(np.abs(z).T) - np.eye(3)).max() < 0.2 < np.corrcoef(np.abs(x).T)[0, 2]
    with jax.enable_x64(True):
        for row in range(5):
            pushed, log_slope = transport.push_forward(shape, z[row])
            np.testing.assert_allclose(pushed, x[row], atol=1e-3)
            assert log_slope == pytest.approx(
                np.linalg.slogdet(jax.jacfwd(lambda z: transport.push_forward(shape, z)[0])(z[row]))[1]
            )


@pytest.mark.parametrize(
    "model", [cs.load_model("baseline"), c22_with(mu_logP={"normal": [1, 1]}, cuts={"mW_max": {"width": 0}})]
)
def test_the_coordinates_carry_the_prior_with_its_jacobian(model):
    coordinates = Coordinates(model, model.parameters)
    frame, constants = coordinates.constants_for(cs.simulate(model)), []
    with jax.enable_x64(True):
        jacobian = jax.jit(jax.jacfwd(lambda x: coordinates.to_parameters(x, frame)[0]))
        for x in np.random.default_rng(0).standard_normal((4, len(model.parameters))):
            vector, log_prior = coordinates.to_parameters(x, frame)
            prior = sum(
                p.log_density(value) for p, value in zip(model.parameters.values(), np.array(vector), strict=True)
            )
            constants.append(log_prior - prior - np.linalg.slogdet(jacobian(x))[1])
    assert np.ptp(constants) < 1e-8


def test_a_learnt_map_that_lengthens_the_trajectories_is_dropped(monkeypatch):
    """Sixty strongly correlated parameters, and one skewed one that keeps the warm-up from ending early."""
    mixing = np.eye(60) - np.linalg.qr(np.random.default_rng(0).standard_normal((60, 60)))[0] * 0.98

    class Target:
        device, latents = jax.devices("cpu")[0], 0
        names = judged = tuple(map(str, range(61)))

        def to_parameters(self, x, constants):
            return x, x[0] - jax.numpy.exp(x[0])

        def log_likelihood(self, vector, data):
            return -jax.numpy.sum((data @ vector[1:]) ** 2) / 2

    sampler = nuts.Sampler(Target())

    def steps():
        problem, plan = nuts.Problem(np.zeros(61), {}, mixing), nuts.Plan(4, 100, acceptance=(0.85,))
        return sampler.sample(problem, plan, np.random.default_rng(0)).rows.steps.mean()

    with_fallback = steps()
    monkeypatch.setattr(nuts, "_WORSE_MAP", np.inf)
    assert steps() > 1.25 * with_fallback


def test_diagnostics_match_arviz_and_see_a_stray_chain():
    with warnings.catch_warnings(action="ignore"):
        import arviz

    draws = np.random.default_rng(0).standard_normal((4, 2001)).cumsum(axis=1)
    draws = draws[:, 5:] - draws[:, :-5]
    (r_hat,), (ess,) = convergence(draws[..., None])
    assert r_hat == pytest.approx(float(arviz.rhat(draws)), abs=1e-4) and ess == pytest.approx(
        float(arviz.ess(draws)), rel=0.03
    )
    assert convergence((draws + np.array([[2], [0], [0], [0]]))[..., None])[0] > 1.05


@pytest.mark.parametrize(
    ("ess", "r_hat", "growth"), [(4900, 1.0, 1.12), (2000, 1.0, 1.4), (4900, 1.02, 1.4), (np.nan, np.nan, 1.4)]
)
def test_chains_that_nearly_suffice_are_lengthened_by_little(ess, r_hat, growth):
    values = np.random.default_rng(0).standard_normal((4, 100, 2))
    chains = Chains(["judged", "other"], ["judged"], Transitions(values, values, *np.zeros((4, 4, 100))), 0.85)
    chains.ess, chains.r_hat = np.array([ess, 100]), np.array([1.0, r_hat])
    assert chains.problems() and chains.growth_needed == pytest.approx(growth, abs=0.005)


def test_too_few_draws_fail_and_say_so():
    result = cs.fit(cs.simulate(quick()), quick(), draws=200, progress=False)
    assert not result.passed and "effective samples" in " ".join(result.summary["problems"])


@pytest.mark.slow
def test_a_sharp_inferred_cut_is_sampled_up_to_the_last_star():
    model = c27_with(cuts={"mW_min": False, "parallax_min": {"at": inferred(0.6, 1.0), "width": 0}})
    catalogue = cs.simulate(model)
    result = cs.fit(catalogue, model, progress=False)
    assert result.passed and 0 < catalogue["parallax"].min() - result.draws["C27.parallax_min"].max() < 1e-3


def test_many_mocks_share_one_compilation_and_give_different_answers(monkeypatch):
    from likelihood.density.exact import Likelihood

    compile_cache.forget()
    traces, original = [], Likelihood.log_likelihood
    monkeypatch.setattr(Likelihood, "log_likelihood", lambda *given: traces.append(1) or original(*given))
    model, rng = cs.load_model("mock-c27"), np.random.default_rng(0)
    mocks = simulate(model, design := make_design(model), at_truth(model, {}, 6, rng), rng)
    fits = ExactEngine(model, design).fit(mocks, 200, rng)
    assert len(set(mocks.stars["C27"]["valid"].sum(axis=1))) > 2
    assert len(traces) == 1
    assert fits.draws[..., 0].mean(axis=1).std() > 0.3 * fits.draws[..., 0].std(axis=1).mean()


@pytest.mark.slow
def test_a_covariates_coefficient_is_recovered():
    model = cs.load_model("mw-q-colour").replace({"campaigns": {"C22": False}})
    result = cs.fit(cs.simulate(model, stars={"C27": 300}, truth={"c_W": 0.5}), model, draws=500, progress=False)
    found = result.summary["parameters"]["c_W"]
    assert abs(found["mean"] - 0.5) < 3 * found["sd"] < 0.25


@pytest.mark.slow
@pytest.mark.parametrize(("name", "stars", "learns"), [("mock-gaia", {"MW": 6400}, False), ("mw", None, True)])
def test_warm_up_learns_no_map_where_the_posterior_is_already_gaussian(monkeypatch, name, stars, learns):
    learnt, learn = [], transport.learn
    monkeypatch.setattr(transport, "learn", lambda *given: learnt.append(1) or learn(*given))
    result = cs.fit(cs.simulate(name, stars=stars), name, chains=2, draws=100, check=False, progress=False)
    assert bool(learnt) == learns and result.summary["diagnostics"]["leapfrog_steps"] < 16


@pytest.mark.parametrize("shift", [0.0, 1.0])
def test_a_second_mode_is_found_and_named(shift):
    """Half the stars are brighter, and either half could be the outliers."""
    model = quick().replace({"outliers": {"share": 0.5, "scatter": 1.0}, "campaigns": {"C27": {"sigma_int": 0.03}}})
    stars = cs.simulate(model.replace({"outliers": False}), stars={"C27": 20})
    twins = stars.select(np.repeat(np.arange(20), 2))
    columns = {"name": np.arange(40).astype(str), "mW": twins["mW"] + shift * np.resize([0.5, -0.5], 40)}
    result = cs.fit(replace(twins, columns=twins.columns | columns), model, draws=300, check=False, progress=False)
    assert ("another mode" in " ".join(result.summary["warnings"])) == bool(shift)


@pytest.mark.slow
def test_a_fit_ignores_the_callers_strict_settings():
    code = """
import jax, cepheid_sbi as cs
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
cs.fit(stars := cs.simulate("mw"), cs.propose_model(stars), draws=20, progress=False)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
