"""Mock bias: pulls, (posterior mean − truth) / posterior sd, over mocks at one truth."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from simulator.generation.mocks import Mocks
from simulator.model.description import SHARED, Model
from simulator.support.tasks import Chunk, ChunkRunner
from validation.on_mocks.engines import Engine
from validation.on_mocks.mock_sets import MockSet
from validation.outcome import Outcome

DRAWS = 200
MAX_MEAN_PULL = 0.15


def with_likelihood(model: Model, likelihood: str, truth: Mapping[str, float]) -> Model:
    """The model under another likelihood. A simpler one is told the true scatter and error factor."""
    changes: dict[str, Any] = {"likelihood": likelihood}
    if likelihood not in ("forward", model.likelihood):
        values = model.values({key: value for key, value in truth.items() if key in model.settings})
        changes["relation"] = {"f_parallax": values["f_parallax"]}
        changes["campaigns"] = {name: {"sigma_int": values[f"{name}.sigma_int"]} for name in model.campaigns}
    return model.replace(changes)


def check_bias(mock_set: MockSet, engine: Engine, fitted: Model, run: ChunkRunner) -> Outcome:
    """`fitted` is the model that the engine assumes."""
    names = [name for name in engine.names if name in mock_set.model.settings]
    columns = [engine.names.index(name) for name in names]
    normal = [fitted.parameters[name].normal if name in SHARED else None for name in names]
    prior_mean, prior_sd = np.transpose([pair or (0, np.inf) for pair in normal])

    def measure(mocks: Mocks, rng: np.random.Generator) -> Chunk:
        fits = engine.fit(mocks, DRAWS, rng)
        draws, truth = fits.draws[..., columns], mock_set.truths(mocks, names)
        mean, sd = draws.mean(axis=1), draws.std(axis=1, ddof=1) + 1e-300
        centred = draws - mean[:, None]
        # A Gaussian prior moves even an exact posterior by its covariance times the prior's force.
        by_prior = np.matvec(centred.mT @ centred / DRAWS, (prior_mean - truth) / prior_sd**2)
        return {"pulls": (mean - truth) / sd, "by_prior": by_prior / sd, "failed": fits.failed}

    measured = mock_set.measure("Fitting mocks", measure, run)
    counts, problems, notes = mock_set.account(measured)
    pulls = dict(zip(names, measured["pulls"].T, strict=True))
    parameters = {}
    for (name, pull), by_prior in zip(pulls.items(), np.nanmean(measured["by_prior"], axis=0), strict=True):
        mean, sd = float(np.nanmean(pull)), float(np.nanstd(pull, ddof=1))
        error = sd / len(pull) ** 0.5
        parameters[name] = {"pull_mean": mean, "pull_mean_err": error, "pull_sd": sd, "prior_pull": float(by_prior)}
        if name in SHARED and not abs(mean - by_prior) < MAX_MEAN_PULL + 3 * error:
            problems.append(f"{name} is biased by {mean - by_prior:+.2f} ± {error:.2f}σ, beyond the pull of its prior.")
    if without := int(np.isnan(measured["pulls"][:, 0]).sum()):
        problems.append(f"{without} mocks are impossible under the fitted model, and have no pull.")
    return Outcome(parameters, counts, problems, notes, {"pulls": pulls})
