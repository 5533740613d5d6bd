"""The coverage test of an engine's credible intervals, over mocks drawn from the prior."""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import ndtr

from likelihood.density.tractability import intractable_terms
from sbi_pipeline.compression.regression import Regression
from simulator.generation.mocks import Mocks
from simulator.model.priors import Prior
from simulator.model.usage import emulated_campaigns, fitted_parameters, has_effects, without_effects
from simulator.support.errors import InputError
from simulator.support.tasks import Chunk, ChunkRunner
from validation.engines import Engine, ExactEngine
from validation.findings import finding
from validation.on_mocks.calibration import FALSE_FAILURE_RATE, TARP, fractional_ranks, judge, tarp_distances
from validation.on_mocks.mock_sets import MockSet, warn_if_too_few
from validation.outcome import MockOutcome

DRAWS = 200
_SHIFT = 0.3
LOG_LIKELIHOOD = "log_likelihood"

Distortion = Callable[[np.ndarray, np.random.Generator], np.ndarray]

# Negative controls, which must each fail the test. They distort the normal scores (mocks, draws, parameters).
CONTROLS: dict[str, Distortion] = {
    "narrow": lambda scores, rng: 0.8 * scores + 0.2 * scores.mean(axis=1, keepdims=True),
    "shifted": lambda scores, rng: scores + _SHIFT * scores.std(axis=1, keepdims=True),
    "prior": lambda scores, rng: rng.standard_normal(scores.shape),
}


def _log_likelihoods(mocks: Mocks, given: Chunk, mock_set: MockSet, exact: ExactEngine | None) -> np.ndarray:
    """Return each mock's log-likelihood at the `given` parameter values, which have the shape (mocks, draws).

    The log-likelihood depends on the data, so its ranks expose a posterior that merely returns the prior.
    """
    values = {name: np.nan_to_num(value) for name, value in given.items()}
    shape = next(iter(values.values())).shape
    model = mock_set.model
    # A parameter that the posterior omits is held at its prior's median, since its truth would favour the other truths.
    medians = model.without_truths().values({})
    held = {name: value for name, value in mocks.values.items() if name not in model.parameters}
    held |= {name: medians[name] for name in model.parameters}
    values = {name: np.broadcast_to(np.reshape(v, (-1, 1)), shape) for name, v in model.values(held).items()} | values
    if exact:
        likelihood = exact.likelihood
        rows = ({name: value[row] for name, value in values.items()} for row in range(len(mocks)))
        return np.array(
            [likelihood.evaluate(row, likelihood.prepare(mocks.catalogue(i))) for i, row in enumerate(rows)]
        )
    fit = Regression(mock_set.model, mocks.design, mocks.stars)
    offsets = np.stack([values[name] for name in fit.linear], axis=-1) - fit.estimate[:, None]
    return -np.sum(offsets @ np.linalg.inv(fit.covariance) * offsets, axis=-1) / 2


def check_coverage(mock_set: MockSet, engine: Engine, run: ChunkRunner, device: str = "cpu") -> MockOutcome:
    """Test that the truth's ranks are uniform, and that the mocks are enough to reject the negative controls."""
    model = mock_set.model
    priors: dict[str, Prior] = {name: prior for name, prior in model.parameters.items() if name in engine.names}
    if not priors:
        raise InputError("The fit has no free parameter that the mocks draw from a prior, so there is nothing to rank.")
    columns = [engine.names.index(name) for name in priors]
    plain = without_effects(model)  # any function of the data and the parameters has uniform ranks
    exact = (
        None
        if intractable_terms(plain) or emulated_campaigns(plain) or not fitted_parameters(plain)
        else ExactEngine(plain, mock_set.design, device)
    )

    def measure(mocks: Mocks, rng: np.random.Generator) -> Chunk:
        fits = engine.fit(mocks, DRAWS, rng)
        pooled = np.concatenate([mock_set.truths(mocks, list(priors))[:, None], fits.draws[..., columns]], axis=1)
        scores = np.stack([prior.to_normal(pooled[..., i]) for i, prior in enumerate(priors.values())], axis=-1)
        variants = [
            scores,
            *(np.concatenate([scores[:, :1], distort(scores[:, 1:], rng)], axis=1) for distort in CONTROLS.values()),
        ]
        joined = np.concatenate(variants, axis=1)
        values = {name: prior.from_normal(joined[..., i]) for i, (name, prior) in enumerate(priors.items())}
        log_likelihoods = np.where(np.isnan(joined[..., 0]), np.nan, _log_likelihoods(mocks, values, mock_set, exact))
        ranks = [
            fractional_ranks(np.dstack([variant, log_likelihood, tarp_distances(variant, rng)]), rng)
            for variant, log_likelihood in zip(variants, np.split(log_likelihoods, len(variants), axis=1), strict=True)
        ]
        return {"ranks": np.stack(ranks, axis=1), "variance": scores[:, 1:].var(axis=1), "failed": fits.failed}

    measured = mock_set.measure("Fitting mocks", measure, run)
    names = [*priors, LOG_LIKELIHOOD, TARP]
    verdict, *control_verdicts = (judge(ranks, names) for ranks in measured["ranks"].swapaxes(0, 1))
    contraction = 1 - np.nanmean(measured["variance"], axis=0)
    parameters = {
        name: verdict.statistics[name] | {"contraction": float(c)} for name, c in zip(priors, contraction, strict=True)
    }
    tally = mock_set.tally(measured)
    notes = tally.notes
    problems = tally.problems + verdict.problems
    controls = {
        name: {"p_value": v.p_value, "failed": bool(v.problems)}
        for name, v in zip(CONTROLS, control_verdicts, strict=True)
    }
    if missed := [name for name, control in controls.items() if not control["failed"]]:
        notes.append(
            f"There are too few mocks to reject these deliberately wrong control posteriors: {', '.join(missed)}."
        )
    if exact is None:
        notes.append(
            "The model has no likelihood in closed form, so the rank test uses a least-squares log-likelihood."
        )
    elif has_effects(model):
        notes.append("The rank test uses the log-likelihood of the model without its user-defined effects.")
    diagnostics = {"p_value": verdict.p_value, "controls": controls, **tally.diagnostics}
    diagnostics |= {LOG_LIKELIHOOD: verdict.statistics[LOG_LIKELIHOOD], "tarp": verdict.statistics[TARP]}
    ranks = dict(zip(names, measured["ranks"][:, 0].T, strict=True))
    needed = _mocks_needed(len(names), mock_set.count) if missed and not problems else None
    calibrated = finding("coverage", not verdict.problems, f"p = {verdict.p_value:.1g}", f"≥ {FALSE_FAILURE_RATE}")
    findings = [
        warn_if_too_few(calibrated, bool(missed)),
        finding("controls", True, f"{len(controls) - len(missed)} of {len(controls)}", "all", doubtful=missed),
        *tally.findings,
    ]
    return MockOutcome(parameters, diagnostics, problems, notes, [], ranks, needed, findings=findings)


def _mocks_needed(quantities: int, tried: int) -> int:
    """Return enough mocks for one parameter's KS test to reject the shifted control, and at least twice `tried`."""
    distance = 2 * ndtr(_SHIFT / 2) - 1
    enough = math.log(2 * 3 * quantities / FALSE_FAILURE_RATE) / (2 * distance**2)  # each quantity has three tests
    return 50 * math.ceil(max(enough, 2 * tried) / 50)
