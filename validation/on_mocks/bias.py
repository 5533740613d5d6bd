"""The bias test, which averages the pulls, (posterior mean − truth) / posterior sd, over mocks at one truth."""

import math
from collections.abc import Mapping

import numpy as np
from scipy.special import stdtrit

from simulator.generation.mocks import Mocks
from simulator.model.description import Model
from simulator.model.usage import is_parallax_space
from simulator.physics import Number
from simulator.support.errors import InputError
from simulator.support.tasks import Chunk, ChunkRunner
from validation.engines import Engine
from validation.findings import finding
from validation.on_mocks.mock_sets import MockSet, warn_if_too_few
from validation.outcome import MockOutcome

DRAWS = 200
MAX_MEAN_PULL = 0.15
DETECTABLE_BIAS = 0.5  # in σ; a run that could not detect a bias of this size is inconclusive
_FALSE_FAILURE_RATE = 0.01  # of a run, over all the coefficients
_THREE_SIGMA = 0.0027  # the most that one coefficient may add to that rate


def with_likelihood(model: Model, likelihood: str, truth: Mapping[str, Number]) -> Model:
    """Return the model with another likelihood. A simpler likelihood gets the true values that it cannot infer."""
    changed = model.replace({"likelihood": likelihood})
    values = model.values({k: truth[k] for k in truth.keys() & model.settings})
    if not is_parallax_space(changed):
        return changed
    if likelihood == "linearised":
        names = (name for name, campaign in model.campaigns.items() if "parallax_min" in campaign.cuts)
        changed = changed.replace(
            {"campaigns": {name: {"cuts": {"parallax_min": {"at": values[f"{name}.parallax_min"]}}} for name in names}}
        )
    if likelihood == model.likelihood:
        return changed
    return changed.replace(
        {table: False for table in ("outliers", "sky_errors") if getattr(model, table)}
        | {"relation": {"f_parallax": values["f_parallax"]}}
        | {"campaigns": {name: {"sigma_int": values[f"{name}.sigma_int"]} for name in model.campaigns}}
    )


def _critical_t(mocks: int, coefficients: int) -> float:
    """Return the critical value of Student's t for a mean pull, with a Bonferroni correction over the coefficients."""
    rate = min(_THREE_SIGMA, _FALSE_FAILURE_RATE / coefficients)
    return float(stdtrit(mocks - 1, 1 - rate / 2))


def _mocks_needed(pull_sd: float, coefficients: int) -> int:
    """Return the fewest mocks with which the limit on a mean pull lies within DETECTABLE_BIAS."""
    ratio = pull_sd / (DETECTABLE_BIAS - MAX_MEAN_PULL)
    mocks = math.ceil((3 * ratio) ** 2)  # for a normal null, which needs slightly fewer mocks than Student's t
    while mocks < (_critical_t(mocks, coefficients) * ratio) ** 2:
        mocks += 1 + mocks // 1000
    return mocks


def check_bias(mock_set: MockSet, engine: Engine, fitted: Model, run: ChunkRunner) -> MockOutcome:
    """Test whether each parameter's mean pull exceeds that due to its prior. The engine assumes the model `fitted`."""
    names = [name for name in engine.names if name in mock_set.model.settings]
    if not names:
        raise InputError(
            "The fitted model has no free parameter in common with the mocks' model, so no bias can be measured."
        )
    judged = fitted.verdict_parameters(names)
    columns = [engine.names.index(name) for name in names]
    normal = [fitted.parameters[name].normal if name in fitted.coefficients else None for name in names]
    prior_mean, prior_sd = np.transpose([pair or (0, np.inf) for pair in normal])

    def measure(mocks: Mocks, rng: np.random.Generator) -> Chunk:
        fits = engine.fit(mocks, DRAWS, rng)
        draws = fits.draws[..., columns]
        truth = mock_set.truths(mocks, names)
        mean = draws.mean(axis=1)
        sd = draws.std(axis=1, ddof=1) + 1e-300
        centred = draws - mean[:, None]
        # A Gaussian prior moves even an exact posterior by its covariance times the gradient of the log prior.
        prior_pull = np.matvec(centred.mT @ centred / DRAWS, (prior_mean - truth) / prior_sd**2)
        return {"pulls": (mean - truth) / sd, "by_prior": prior_pull / sd, "sd": sd, "failed": fits.failed}

    measured = mock_set.measure("Fitting mocks", measure, run)
    tally = mock_set.tally(measured)
    problems = list(tally.problems)
    biases = []
    pulls = dict(zip(names, measured["pulls"].T, strict=True))
    warnings: list[str] = []
    parameters = {}
    max_pull_sd = 1.0
    count = int(np.isfinite(measured["pulls"][:, 0]).sum())
    for (name, pull), prior_pull in zip(pulls.items(), np.nanmean(measured["by_prior"], axis=0), strict=True):
        mean = float(np.nanmean(pull))
        sd = float(np.nanstd(pull, ddof=1))
        error = sd / max(count, 1) ** 0.5
        limit = MAX_MEAN_PULL + _critical_t(count, len(judged)) * error
        parameters[name] = {"pull_mean": mean, "pull_mean_err": error, "pull_sd": sd, "prior_pull": float(prior_pull)}
        widths = measured["sd"][:, names.index(name)]
        parameters[name] |= {"bias": float(np.nanmean((pull - prior_pull) * widths)), "sd": float(np.nanmedian(widths))}
        max_pull_sd = max(max_pull_sd, sd if name in judged else 0)
        biases += [(abs(mean - prior_pull), limit)] if name in judged else []
        if not abs(mean - prior_pull) < limit:
            message = f"{name} is biased by {mean - prior_pull:+.2f} ± {error:.2f}σ, beyond its prior's pull."
            (problems if name in judged else warnings).append(message)
    if unfitted := len(measured["mock"]) - count:
        problems.append(f"{unfitted} mocks are impossible under the fitted model, so their bias cannot be measured.")
    needed = _mocks_needed(max_pull_sd, len(judged))
    too_few = len(measured["mock"]) < needed
    needed = math.ceil(needed * mock_set.count / len(measured["mock"]))  # allows for unfilled catalogues
    bias, limit = max(biases, key=lambda pair: pair[0] / pair[1])
    unbiased = finding("bias", len(problems) == len(tally.problems), f"{bias:.2f}σ", f"< {limit:.2f}σ")
    findings = [
        warn_if_too_few(unbiased, too_few),
        finding("power", True, f"{mock_set.count} mocks", f"≥ {needed}", doubtful=too_few),
        *tally.findings,
    ]
    mocks_needed = needed if too_few and not problems else None
    return MockOutcome(
        parameters, tally.diagnostics, problems, tally.notes, warnings, pulls, mocks_needed, findings=findings
    )
