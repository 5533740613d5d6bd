"""Single measurements. Each runs in a process of its own, so that its time and peak memory are its own."""

import json
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import cepheid_sbi as cs
from cepheid_sbi.reading import for_model
from simulator.design import make_design
from simulator.generation import mocks
from simulator.model.schema import SHARED

_MW, _SOFT = cs.load_model("mw"), {"at": 2.5, "width": 0.3}
_OUTLIERS = {"outliers": {"share": {"uniform": [0, 0.3]}, "scatter": {"uniform": [0.2, 1]}}}
_GRADIENT = {"campaigns": {name: {"OH_gradient": {"normal": [0, 0.1]}} for name in _MW.campaigns}}
_CHANGES = {
    "a bright cut too": {"campaigns": {"C22": {"cuts": {"mW_min": _SOFT}}}},
    "two cuts on magnitude and two on period": {
        "campaigns": {"C22": {"cuts": {"mW_min": _SOFT, "logP_max": {"at": 2.0, "width": 0.05}}}}
    },
    "outliers": _OUTLIERS,
    "a gradient": _GRADIENT,
    "a warp": {"galaxy": {"warp": {}}},
    "conditional, with its parallax cuts": {"likelihood": "conditional"},
}
OPTIONS = {label: _MW.replace(change) for label, change in _CHANGES.items()}
_AS_FOR_GAIA = cs.load_model("mw-conditional").replace(_OUTLIERS | _GRADIENT | {"sky_errors": {}})
_SIGNAL_TO_NOISE = {"cuts": {"fractional_parallax_error_max": {"at": 0.5}}}
OPTIONS["conditional, with outliers, a gradient and errors on the sky"] = _AS_FOR_GAIA
OPTIONS["the same, with a cut on signal-to-noise"] = _AS_FOR_GAIA.replace(
    {"campaigns": dict.fromkeys(_MW.campaigns, _SIGNAL_TO_NOISE)}
)
OPTIONS["mw-conditional, with a cut on signal-to-noise"] = cs.load_model("mw-conditional").replace(
    {"campaigns": dict.fromkeys(_MW.campaigns, _SIGNAL_TO_NOISE)}
)


def _seconds(work: Callable[[], Any], repeats: int = 1) -> float:
    """The median."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def gradients(*other_models: str) -> dict[str, float]:
    """Seconds a gradient, inside a compiled loop as a sampler has it. All take turns, so that all share the noise."""
    import jax
    from jax.flatten_util import ravel_pytree
    from numpyro.infer.util import init_to_value, initialize_model

    from benchmarks import recipe
    from benchmarks.inner_loops import gradient_loop
    from likelihood.density.exact import Likelihood
    from likelihood.numerics.compilation import Compiled

    jax.config.update("jax_enable_x64", True)
    catalogue = cs.read_catalogue("sh0es")

    def looped(function: Callable[..., Any], x: Any, arrays: Any, count: int, jit: Any) -> Callable[[], float]:
        run = jit(gradient_loop(function, count))
        arrays = jax.device_put(arrays)
        assert np.isfinite(run(x, arrays)[0])
        return lambda: _seconds(lambda: jax.block_until_ready(run(x, arrays))) / count

    def ours(name: str) -> Callable[[], float]:
        model, stars = OPTIONS.get(name) or cs.load_model(name), catalogue
        is_real = model.populations.keys() <= stars.counts.keys() and not name.startswith("mock")
        stars = for_model("sh0es" if is_real else cs.simulate(model), model)
        likelihood = Likelihood(model, make_design(model, stars))
        point = np.pad([prior.fiducial for prior in likelihood.priors.values()], (0, likelihood.sky_modes))
        jit = partial(Compiled, device=likelihood.device)
        return looped(likelihood.log_likelihood, point, likelihood.prepare(stars), 1000, jit)

    def theirs(settings: dict[str, Any] | None) -> Callable[[], float]:
        data = recipe.prepare(catalogue)
        start = init_to_value(values=recipe.start(data))
        plain = initialize_model(
            jax.random.key(0), recipe.model, model_args=(data,), dynamic_args=True, init_strategy=start
        )
        (point, unravel), jit = ravel_pytree(plain.param_info.z), partial(jax.jit, compiler_options=settings)
        return looped(lambda x, arrays: plain.potential_fn(arrays)(unravel(x)), point, data, 20, jit)

    timers = {"ours": ours("mw"), "recipe": theirs(None), "tuned recipe": theirs(recipe.FASTEST_SETTINGS)}
    timers |= {preset: ours(preset) for preset in other_models}
    return dict(zip(timers, np.median([[timer() for timer in timers.values()] for _ in range(31)], 0), strict=True))


def recipe_posterior(draws: str) -> dict[str, Any]:
    import numpyro

    from benchmarks import recipe

    numpyro.set_host_device_count(2)
    numpyro.enable_x64()
    data = recipe.prepare(cs.read_catalogue("sh0es"))
    return _with_numpyro(recipe.model, data, recipe.start(data), int(draws))


def _with_numpyro(model: Callable[..., None], data: Any, start: Any, draws: int) -> dict[str, Any]:
    import jax
    from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
    from numpyro.infer import MCMC, NUTS, init_to_value

    kernel = NUTS(model, init_strategy=init_to_value(values=start))
    run = MCMC(kernel, num_warmup=draws, num_samples=draws, num_chains=2, progress_bar=False)
    seconds = _seconds(
        lambda: (run.run(jax.random.key(0), data, extra_fields=["num_steps"]), jax.block_until_ready(run.get_samples()))
    )
    chains = {name: np.asarray(run.get_samples(group_by_chain=True)[name]) for name in SHARED}
    return {
        "seconds": seconds,
        "diagnostics": {"leapfrog_steps": run.get_extra_fields()["num_steps"].mean()},
        "parameters": {
            n: {"mean": c.mean(), "sd": c.std(), "ess": effective_sample_size(c), "r_hat": split_gelman_rubin(c)}
            for n, c in chains.items()
        },
    }


def our_posterior(model: str) -> dict[str, Any]:
    """With compilation, without imports, as for the recipe."""
    fit, catalogue, found = cs.fit, cs.read_catalogue("sh0es", where="parallax>0"), {}
    seconds = _seconds(lambda: found.update(fit(catalogue, model, progress=False).summary))
    return found | {"seconds": seconds}


def _gaia(stars: str) -> tuple[cs.Catalogue, cs.Model]:
    from benchmarks.accuracy import proposed
    from tests.support.gaia_like import gaia_like

    catalogue = cs.read_catalogue(gaia_like(int(stars), np.random.default_rng(0)))
    return for_model(catalogue, model := proposed(catalogue)), model


def write_gaia(stars: str) -> dict[str, float]:
    catalogue = _gaia(stars)[0]
    cs.write_catalogue(catalogue, f"gaia-{stars}.ecsv", overwrite=True)
    return {"stars": len(catalogue)}


def our_conditional(stars: str) -> dict[str, Any]:
    fit, (catalogue, model), found = cs.fit, _gaia(stars), {}
    seconds = _seconds(lambda: found.update(fit(catalogue, model, progress=False).summary))
    return found | {"seconds": seconds}


def latent_conditional(stars: str, draws: str) -> dict[str, Any]:
    import numpyro

    from benchmarks import latent_distances
    from cepheid_sbi.jobs.common.exact import ExactAnalysis

    numpyro.set_host_device_count(2)
    numpyro.enable_x64()
    catalogue, model = _gaia(stars)
    data = {
        key: column[..., : len(catalogue)] for key, column in ExactAnalysis(model, catalogue, "cpu").data["MW"].items()
    }
    start = {name: prior.fiducial for name, prior in model.parameters.items()} | {"sky": np.zeros(40)}
    start["ln_d"] = 0.4605 * (data["mW"] - start["M_W"] - start["b_W"] * (data["logP"] - 1) - 10)
    start["ln_d"] += np.random.default_rng(0).normal(0, 0.05, len(catalogue))  # or it starts in a funnel
    return _with_numpyro(partial(latent_distances.model, model.parameters), data, start, int(draws))


def model_check(stars: str) -> dict[str, float]:
    """Beside the fit that it checks."""
    from validation.of_fits.model_check import check_model

    model = cs.load_model("mw" if stars == "64" else "mock-gaia")
    mock, found = cs.simulate(model), {}
    fitting = _seconds(lambda: found.update(cs.fit(mock, model, check=False, progress=False).draws))
    return {"fit": fitting, "check": _seconds(lambda: check_model(model, mock, found, np.random.default_rng(0)), 3)}


def refits() -> dict[str, float]:
    """The peak memory in MB after ten fits, and after a hundred."""
    import resource

    peaks, mock = {}, cs.simulate("mock-c27")
    for number in range(1, 101):
        model = cs.load_model("mock-c27").replace({"relation": {"Z_W": {"normal": [-0.2, 0.3 + number / 500]}}})
        cs.fit(mock, model, seed=number, progress=False)
        peaks[str(number)] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000
    return {key: peaks[key] for key in ("10", "100")}


def simulator() -> dict[str, float]:
    """Catalogues of 64 stars a second, with sky positions, on the same threads."""
    from cepheid_sbi.execution.runner import Runner
    from simulator.support.tasks import no_progress, stream
    from tests.support.brute_force import brute_force

    model = cs.load_model("mw").for_training()
    design, values, run = make_design(model), model.values({}), Runner("", 1, None, None, no_progress)

    def ours(from_prior: bool) -> Callable[[int], Any]:
        def chunk(number: int) -> Any:
            rng = stream(0, "benchmark", number)
            given = mocks.draw_from_prior(model, 1000, rng) if from_prior else mocks.at_truth(model, {}, 1000, rng)
            return {"filled": mocks.simulate(model, design, given, rng).filled}

        return chunk

    def plain(number: int) -> Any:
        rng = stream(0, "plain", number)
        for name, sample in design.items():
            found = 0
            while found < 100 * sample.stars[0]:
                found += len(
                    brute_force(model, name, sample.errors, values, 10_000 if name == "C27" else 100_000, rng)[0]["l"]
                )
        return {}

    rates = {
        name: 40_000 / _seconds(lambda f=function: run("", f, 40), 3)
        for name, function in (("fiducial", ours(False)), ("prior", ours(True)))
    }
    rates["public"] = 40_000 / _seconds(lambda: cs.simulate_many("mw", 40_000, progress=False), 3)
    return rates | {"plain": 400 / _seconds(lambda: run("", plain, 4), 3)}


def loaded_infer(network: str, catalogue: str) -> dict[str, float]:
    loaded, stars = cs.load_network(network), cs.read_catalogue(catalogue)
    return {"seconds": _seconds(lambda: cs.infer(stars, loaded, reweight=False), 3)}


def training_set(count: str) -> dict[str, float]:
    return {"seconds": _seconds(lambda: cs.train(None, "mw", simulations=int(count), epochs=1, progress=False))}


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:]), default=float))
