"""Only a change of structure compiles again, and what is kept never changes a number."""

import os
import subprocess
import sys
from functools import partial

import jax
import numpy as np
import pytest

import cepheid_sbi as cs
from likelihood.density import exact
from likelihood.density.exact import Likelihood
from likelihood.density.tractability import intractable_terms
from likelihood.numerics import blocks, compilation, compile_cache
from likelihood.posterior import ExactPosterior
from simulator.components import astrometry
from simulator.design import make_design
from simulator.model.priors import Prior
from tests.support.models import c27_with, quick
from tests.support.schema import BASE, options


@pytest.fixture
def compilations(tmp_path, monkeypatch):
    """With nothing kept so far."""
    monkeypatch.setenv("CEPHEID_SBI_CACHE", str(tmp_path))
    compile_cache.forget()
    made, with_disk_cache = [], compile_cache.with_disk_cache
    monkeypatch.setattr(compile_cache, "with_disk_cache", lambda work: made.append(work) or with_disk_cache(work))
    return made


@pytest.mark.slow
def test_other_priors_values_thresholds_and_stars_reuse_the_code_and_get_their_own_answer(compilations):
    model = cs.load_model("baseline").replace({"campaigns": {"C22": False}, "anchors": {"N4258": False}})
    mock = cs.simulate(model)
    first, count = cs.fit(mock, model, progress=False), len(compilations)
    changes = {"relation": {"Z_W": {"normal": [0.3, 0.01]}}, "anchors": {"LMC": {"sigma_int": 0.07, "modulus": 18.6}}}
    changed = model.replace(changes | {"campaigns": {"C27": {"cuts": {"parallax_min": {"at": 0.7}}}}})
    fewer = mock.select(slice(3, -4))
    reused = cs.fit(fewer, changed, progress=False)
    assert len(compilations) == count > 0
    assert abs(reused.draws["Z_W"].mean() - 0.3) < 0.03 < abs(first.draws["Z_W"].mean() - 0.3)
    cs.log_posterior(mock, model.replace({"relation": {"Z_W": -0.2}})).gradient(np.ones(len(model.parameters) - 1))
    assert len(compilations) == count + 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "changed",
    [
        {"truth": {"sigma_int": 0.15}},
        {"fit_model": {"extends": "mock-c22", "relation": {"M_W": {"uniform": [-6.2, -5.8]}}}},
    ],
)
def test_a_second_study_of_bias_gives_what_a_new_process_does(compilations, changed):
    def pulls(**options):
        options = {"truth": {"sigma_int": 0.03}} | options
        return cs.validate_bias("mock-c22", method="chi2", mocks=40, progress=False, **options).summary["parameters"]

    first, second = pulls(), pulls(**changed)
    compile_cache.forget()
    assert second == pulls(**changed) != first


def test_a_second_study_of_bias_fails_where_the_method_is_biased(compilations):
    def study(scatter):
        return cs.validate_bias("mock-c22", method="chi2", truth={"sigma_int": scatter}, mocks=40, progress=False)

    study(0.03)
    summary = study(0.15).summary
    assert summary["parameters"]["M_W"]["pull_mean"] == pytest.approx(0.8, abs=0.15)
    assert not summary["passed"] and "M_W is biased by +0." in " ".join(summary["problems"])


def with_a_custom_derivative(x, number):
    function = jax.custom_jvp(lambda y: number * y)
    function.defjvps(lambda tangent, *_: number * tangent)
    return function(x)


@pytest.mark.parametrize(
    "function",
    [
        lambda x, number: number * x,
        lambda x, number: x + np.where(np.arange(2000) == 1000, number, 0.0),
        lambda x, number: jax.jit(lambda y: y + np.full(2000, number))(x),
        lambda x, number: jax.lax.fori_loop(0, 2, lambda _, y: y + np.full(2000, number), x),
        lambda x, number: jax.lax.cond(x[0] > 0, lambda: number * x, lambda: x),
        lambda x, number: (x + 1) ** (2 if number == 1 else 3),
        with_a_custom_derivative,
    ],
)
def test_a_number_in_a_closure_gets_its_own_code_wherever_it_hides(compilations, function):
    x = np.ones(2000)
    with jax.enable_x64(True):
        for number in (1.0, 1 + 1e-12, 1.0):
            compiled = exact.Compiled(partial(lambda n, y: function(y, n), number), jax.devices()[0])
            np.testing.assert_allclose(compiled(x), function(jax.numpy.asarray(x), number), rtol=1e-14)
    assert len(compilations) == 2


def density_as_in_a_new_process():
    compile_cache.forget()
    return cs.log_posterior(cs.simulate(quick()), quick())([-5.9, -3.3, -0.2, 20.0, 0.06])


def stored(folder):
    return {file: file.stat().st_mtime_ns for file in folder.glob("compiled/*-cache")}


def test_code_from_disk_or_from_a_damaged_cache_gives_the_same_number(compilations, tmp_path, recwarn):
    fresh, files = density_as_in_a_new_process(), stored(tmp_path)
    assert files and density_as_in_a_new_process() == fresh and stored(tmp_path) == files
    for file in files:
        file.write_bytes(file.read_bytes()[:-100])
    assert density_as_in_a_new_process() == fresh and not recwarn
    assert not jax.config.jax_compilation_cache_dir and jax.config.jax_enable_compilation_cache


def test_altered_code_does_not_outlive_its_process(compilations, monkeypatch):
    with monkeypatch.context() as notebook:
        notebook.setattr(astrometry, "MAS_PER_MICROARCSEC", 3e-3)
        altered = density_as_in_a_new_process()
    clean = density_as_in_a_new_process()
    monkeypatch.setenv(compile_cache.SWITCH, "off")
    assert altered != clean == density_as_in_a_new_process()


def test_a_setting_that_xla_has_lost_gives_plain_code_and_a_warning(compilations, monkeypatch):
    device = compilation.find_device("cpu")
    assert compilation.Compiled(jax.numpy.square, device).one_kernel
    monkeypatch.setitem(compilation._CPU_OPTIONS, "xla_cpu_no_such_setting", True)
    monkeypatch.setattr(compilation, "_knows_cpu_options", compilation._knows_cpu_options.__wrapped__)
    with pytest.warns(UserWarning, match="more slowly.*xla_cpu_no_such_setting"):
        square = compilation.Compiled(jax.numpy.square, device)
    assert not square.one_kernel and square(3.0) == 9


def test_code_that_loads_and_cannot_run_is_a_miss(compilations, monkeypatch):
    run, failures = jax.stages.Compiled.__call__, [jax.errors.JaxRuntimeError("NOT_FOUND")]

    def fails_once(*arguments):
        if failures:
            raise failures.pop()
        return run(*arguments)

    monkeypatch.setattr(jax.stages.Compiled, "__call__", fails_once)
    assert np.isfinite(density_as_in_a_new_process()) and not failures


@pytest.mark.slow
def test_a_users_own_jax_cache_serves_every_later_process(tmp_path):
    code = "import cepheid_sbi as cs; m = cs.load_model('mw-chi2'); print(cs.log_posterior(cs.simulate(m), m)([0] * 4))"
    theirs = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    printed = set()
    for ours in ("first", "second", "second"):
        environment = os.environ | theirs | {"CEPHEID_SBI_CACHE": str(tmp_path / ours)}
        printed.add(
            subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, check=True).stdout
        )
    assert len(printed) == 1 and any((tmp_path / "jax").iterdir())


def test_the_folder_is_private_and_can_be_turned_off(compilations, tmp_path, monkeypatch):
    with monkeypatch.context() as switched:
        switched.setenv(compile_cache.SWITCH, "off")
        density_as_in_a_new_process()
    folder = tmp_path / "compiled"
    assert not folder.exists()
    folder.mkdir()
    folder.chmod(0o777)
    (folder / "planted-cache").touch()
    density_as_in_a_new_process()
    assert folder.stat().st_mode & 0o777 == 0o700 and not (folder / "planted-cache").exists()


def test_what_is_kept_is_bounded(compilations, tmp_path, monkeypatch):
    monkeypatch.setattr(compile_cache, "MAX_IN_MEMORY", 3)
    monkeypatch.setattr(compile_cache, "MAX_ON_DISK", 8000)
    for number in range(8):
        assert exact.Compiled(lambda x, n=number: x + n, jax.devices()[0])(np.ones(1)) == number + 1
    assert len(compile_cache._slots) == 3 and 0 < len(stored(tmp_path)) < 8


def with_other_numbers(model):
    """Every prior, and every fixed value that could have one, a little different."""

    def nudged(node):
        if isinstance(node, Prior):
            if node.normal:
                return node.model_copy(update={"normal": (node.normal[0] + 0.001, 1.01 * node.normal[1])})
            return node.model_copy(update={"uniform": (node.uniform[0], node.uniform[1] - 1e-6)})
        if isinstance(node, dict):
            return {key: nudged(value) for key, value in node.items()}
        if not hasattr(type(node), "model_fields"):
            return node
        changed = {key: nudged(value) for key, value in node}
        for key, field in type(node).model_fields.items():
            is_number = "Prior" in str(field.annotation) or key in ("modulus", "modulus_err")
            if (is_number or type(node).__name__ == "FiducialRelation") and isinstance(changed[key], float):
                changed[key] *= 1 if changed[key] == 1 else 0.99999
        return node.model_copy(update=changed)

    return cs.load_model(nudged(model).model_dump(exclude_none=True))


@pytest.mark.slow
def test_other_priors_and_fixed_values_trace_to_the_same_program_under_any_option():
    from likelihood.numerics.programs import checksum_of

    models = [cs.load_model(name) for name in ("mw-chi2", "mw-conditional")] + [
        c27_with().replace({"likelihood": "linearised"})
    ]
    models += {repr(model): model for model in (BASE.replace(change) for _, change in options())}.values()
    for model in (model for model in models if not intractable_terms(model) and not model.dust):
        mock, traced = cs.simulate(model), []
        for own in (model, with_other_numbers(model)):
            posterior = ExactPosterior(Likelihood(own, make_design(own, mock)))

            def density(x, frame, data, posterior=posterior):
                vector, log_prior = posterior.to_parameters(x, frame)
                return log_prior + posterior.log_likelihood(vector, data)

            arguments = posterior.coordinates.constants_for(mock), posterior.likelihood.prepare(mock)
            with jax.enable_x64(True):
                start = np.zeros(len(posterior.names) + posterior.latents)
                traced.append(checksum_of(jax.jit(density).trace(start, *arguments)))
        assert own != model and traced[0] == traced[1]


@pytest.mark.parametrize("changes", [{}, {"likelihood": "conditional", "sky_errors": {}}])
def test_blocks_of_stars_give_the_same_density_and_gradient(changes, monkeypatch):
    model = cs.load_model("mock-gaia").replace(changes)
    mock, found = cs.simulate("mock-gaia", stars={"MW": 1500}), []
    for least in (blocks.MAX_UNBLOCKED, 10**6):
        monkeypatch.setattr(blocks, "MAX_UNBLOCKED", least)
        likelihood = Likelihood(model, make_design(model, mock))
        point = np.array([prior.median for prior in likelihood.priors.values()] + [0.3] * likelihood.sky_modes)
        with jax.enable_x64(True):
            found.append(
                np.hstack(jax.jit(jax.value_and_grad(likelihood.log_likelihood))(point, likelihood.prepare(mock)))
            )
    np.testing.assert_allclose(*found, rtol=1e-8)
