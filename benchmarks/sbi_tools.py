"""The figures for users' rules, effects and posteriors, Bayes factors and forecasts.

Run `python -m benchmarks.sbi_tools [GROUP ...]`.
"""

import os
import tempfile
import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import logsumexp

import cepheid_sbi as cs
from benchmarks.groups import run_groups
from cepheid_sbi.reading import for_model
from simulator.design import make_design
from simulator.support.tasks import stream
from tests.support import effects, forecasts
from tests.support import rules as ruled
from tests.support.models import c27_with, quick
from validation.engines import ExactEngine

QUIET: dict[str, Any] = {"progress": False}
COEFFICIENTS = ("M_W", "b_W", "Z_W", "parallax_offset")


def _timed(work: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    return work(*arguments, **options), time.perf_counter() - start


def _against(reference: Mapping[str, np.ndarray], other: Mapping[str, np.ndarray], names: Any = COEFFICIENTS) -> str:
    shift = max(abs(other[name].mean() - reference[name].mean()) / reference[name].std() for name in names)
    width = max(abs(other[name].std() / reference[name].std() - 1) for name in names)
    return f"{shift:.2f}σ and {width:.1%}"


def _coverage(label: str, *arguments: Any, **options: Any) -> None:
    check, seconds = _timed(cs.validate_coverage, *arguments, **options, **QUIET)
    summary = check.summary
    state = "inconclusive" if summary["inconclusive"] else "passed" if check.passed else "failed"
    details = f"p = {summary['diagnostics']['p_value']:.1g}, {summary['diagnostics']['failed']} failed fits"
    print(f"{label}: {state}, {details}, {seconds:.0f} s.", *summary["problems"][:2], flush=True)


def rules() -> None:
    """Fit three built-in cuts again as rules, with no compiled code and then again. Ignoring them is the control."""
    for stars in (64, 640):
        mock = cs.simulate(ruled.built_in(stars))
        with tempfile.TemporaryDirectory() as folder:
            os.environ["CEPHEID_SBI_CACHE"] = folder
            for run in ("first", "again"):
                (exact, of_cuts), (emulated, of_rules) = (
                    _timed(cs.fit, mock, model(stars), **QUIET) for model in (ruled.built_in, ruled.as_rules)
                )
                print(f"{stars} stars, {run}: {of_rules:.1f} s against {of_cuts:.1f} s", flush=True)
            ignored = cs.fit(mock, ruled.uncut(stars), check=False, **QUIET)
        print(f"  The coefficients: {_against(exact.draws, emulated.draws)}")
        print(f"  All the parameters: {_against(exact.draws, emulated.draws, exact.draws)}")
        print(
            f"  Ignoring the rules: {_against(exact.draws, ignored.draws)}", emulated.summary["diagnostics"]["emulator"]
        )


def completeness() -> None:
    """Test `fit` and the raw network under a completeness in magnitude and longitude."""
    model = ruled.incomplete()
    _coverage("Coverage of fit", model, mocks=200)
    both = cs.run(None, model, **QUIET)
    names = [*COEFFICIENTS, "C22.depth"]
    print(f"The raw network against fit: {_against(both['nuts'].draws, both['npe'].draws, names)}", flush=True)


def inflated() -> None:
    """Test the coverage of a network for an effect that inflates the errors of bright stars."""
    model = cs.load_model("mw").with_effect("C27", effects.noisy_when_bright, inflation={"uniform": [0, 2]})
    _coverage("Inflated errors", network=cs.train(None, model, **QUIET), mocks=500)


def estimators() -> None:
    """Train sbi's own NPE and NRE, and test each as it is and made 20% too narrow."""
    import torch
    from sbi.inference import NPE, NRE
    from sbi.neural_nets import posterior_nn

    problem = cs.sbi_problem(quick())
    torch.manual_seed(0)
    theta = problem.prior.sample((30_000,))
    x = problem.simulator(theta)
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)  # sbi writes its logs in the working folder
        trainers = {"NPE": NPE(problem.prior, posterior_nn("mdn", num_components=2)), "NRE": NRE(problem.prior, "mlp")}
        for label, trainer in trainers.items():
            trainer.append_simulations(theta, x).train(training_batch_size=256, max_num_epochs=40)
            _coverage(f"\n{label}", problem, posterior=trainer.build_posterior(), mocks=100)
    network = cs.train(None, quick(), simulations=60_000, estimator="mdn", **QUIET)
    posterior, problem = network.to_sbi(), cs.sbi_problem(network)

    def narrow(catalogue: cs.Catalogue, count: int) -> torch.Tensor:
        draws = posterior.sample((count,), x=problem.observation(catalogue), show_progress_bars=False)
        return 0.8 * draws + 0.2 * draws.mean(0)

    _coverage("sbi's mdn on our targets", problem, posterior=posterior, mocks=200)
    _coverage("The same, 20% too narrow", problem, posterior=narrow, mocks=200)


def _log_evidences(model: cs.Model, catalogues: list[cs.Catalogue]) -> np.ndarray:
    """Return each exact log evidence, by importance sampling from a Student's t that is fitted to NUTS's draws."""
    engine = ExactEngine(model, make_design(model, for_model(catalogues[0], model)))
    priors = engine.likelihood.priors
    evidences = []
    for number, catalogue in enumerate(catalogues):
        rng, data = stream(0, "evidence", number), engine.likelihood.prepare(catalogue)
        draws = engine.fit_one(catalogue, data, 400, rng)[0]
        scores = np.array([prior.to_normal(column) for prior, column in zip(priors.values(), draws.T, strict=True)])
        proposal = stats.multivariate_t(scores.mean(axis=1), np.cov(scores), df=6)
        points = proposal.rvs(4000, random_state=rng)
        values = {name: prior.from_normal(points[:, i]) for i, (name, prior) in enumerate(priors.items())}
        log_weights = engine.likelihood.evaluate(values, data) + stats.norm.logpdf(points).sum(axis=1)
        evidences.append(logsumexp(log_weights - proposal.logpdf(points)) - np.log(len(points)))
    return np.array(evidences)


def evidence() -> None:
    """Hold Bayes factors of effects, which have no likelihood, against the exact ones of the same built-in terms."""
    plain = c27_with(stars=64, mu_logP=0.9, sigma_logP=0.25, mu_OH=0.1, sigma_OH=0.15)
    change, share = {"normal": [0, 0.5]}, {"uniform": [0, 0.2]}
    pairs = {
        "A break": ({"slope_break": {"change": change}}, effects.broken_slope, {"change": change}),
        "Outliers": (
            {"outliers": {"share": share, "scatter": 0.3}},
            effects.outliers,
            {"share": share, "scatter": 0.3},
        ),
    }
    for label, (tables, function, priors) in pairs.items():
        built_in = plain.replace(tables)
        mocks = [
            mock
            for seed, model in enumerate((built_in, plain))
            for mock in cs.simulate_many(model, 50, seed=seed, **QUIET)
        ]
        check, seconds = _timed(cs.bayes_factor, mocks, plain.with_effect("C27", function, **priors), plain, **QUIET)
        exact = _log_evidences(built_in, mocks) - _log_evidences(plain, mocks)
        errors = np.array([row["log_bayes_factor"] for row in check.summary["catalogues"]] - exact)[np.abs(exact) < 3]
        within = f"{np.mean(np.abs(errors) < 0.5):.0%} of {len(errors)} within 0.5"
        print(
            f"{label}: {within}, rms {np.mean(errors**2) ** 0.5:.2f}, in {seconds:.0f} s.",
            f"The exact values have an sd of {exact[np.abs(exact) < 3].std():.2f}.",
            *check.summary["problems"],
            flush=True,
        )


def _mean_errors(result: cs.Result, like: cs.Catalogue, scale: float) -> dict[str, float]:
    """Return the mean errors of 50 full fits of mocks at the result's fitted values."""
    truth = {name: float(values.mean()) for name, values in result.draws.items()}
    check = cs.validate_bias(result.model, mocks=50, truth=truth, like=like, parallax_scale=scale, **QUIET)
    return {name: check.summary["parameters"][name]["sd"] for name in COEFFICIENTS}


def _show_forecast(label: str, forecast: cs.Check, key: str, fitted: Mapping[str, float]) -> None:
    ratios = (f"{name} {forecast.summary['parameters'][name][key] / sd - 1:+.0%}" for name, sd in fitted.items())
    print(f"{label}: M_W ± {fitted['M_W']:.4f} in the fits. The forecast:", *ratios, flush=True)


def forecast() -> None:
    """Hold forecasts against the errors of 50 full fits, and its best 30 of 300 candidates against a random 30."""
    paper = cs.fit(cs.simulate("mw"), "mw", **QUIET)
    _show_forecast(
        "The paper's design, DR5",
        cs.forecast(paper, gaia="DR5"),
        "forecast_sd",
        _mean_errors(paper, paper.catalogue, 0.527),
    )
    sample, model, whole, table = forecasts.sample_and_candidates(150, 300)
    result, of_fit = _timed(cs.fit, sample, model, **QUIET)
    ranked, of_forecast = _timed(cs.forecast, result, table)
    print(f"The forecast takes {of_forecast:.2f} s, and the fit {of_fit:.1f} s")
    _show_forecast(
        "Gaia-like, DR4", cs.forecast(result, gaia="DR4"), "forecast_sd", _mean_errors(result, sample, 0.749)
    )
    chosen = {
        "The best 30": ranked.candidates["name"][:30],
        "A random 30": stream(0, "candidates").permutation(table["name"])[:30],
    }
    for label, names in (chosen | {"All 300": table["name"]}).items():
        fitted = _mean_errors(result, forecasts.with_candidates(sample, whole, names), 1.0)
        _show_forecast(label, cs.forecast(result, table[np.isin(table["name"], names)]), "sd_with_candidates", fitted)


if __name__ == "__main__":
    run_groups(rules, completeness, inflated, estimators, evidence, forecast)
