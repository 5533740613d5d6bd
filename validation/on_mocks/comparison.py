"""Measures of the difference between two posteriors, for one catalogue or over a set of mocks."""

from collections.abc import Collection, Mapping

import numpy as np
from scipy.spatial.distance import jensenshannon
from scipy.special import bdtrc

from likelihood.emulation.simulated import EmulationError
from likelihood.marginal import marginal_log_posterior
from sbi_pipeline.diagnostics import classifier_accuracy
from sbi_pipeline.neural_posterior import NeuralPosterior
from sbi_pipeline.reweighting import reweight
from simulator.generation.mocks import Mocks
from simulator.model.priors import Prior
from simulator.model.usage import as_simulated
from simulator.support.errors import InputError
from simulator.support.tasks import Chunk, ChunkRunner, concatenate
from validation.engines import ExactEngine
from validation.findings import Finding, finding
from validation.on_mocks.mock_sets import MockSet, warn_if_too_few
from validation.outcome import MockOutcome, Outcome

MAX_SHIFT = 0.25
MAX_WIDTH_ERROR = 0.10
MAX_OUTSIDE = 0.01
MEASURES = ("shift", "width_ratio", "jensen_shannon")
_DRAWS = 4000  # for the classifier, and for each mock
ENOUGH_MOCKS = 50  # with this many mocks, a median is compared with its limit without a sign test
_SIGN_TEST_LEVEL = 0.01

Draws = Mapping[str, np.ndarray]


def _measures(reference: np.ndarray, other: np.ndarray) -> list[float]:
    """Return the shift in units of the reference's sd, the width ratio, and the Jensen–Shannon divergence in bits."""
    edges = np.quantile(np.concatenate([reference, other]), np.linspace(0, 1, 21)[1:-1])
    counts = (np.bincount(np.searchsorted(edges, draws), minlength=20) for draws in (reference, other))
    sd = reference.std() + 1e-300
    return [(other.mean() - reference.mean()) / sd, other.std() / sd, jensenshannon(*counts, base=2) ** 2]


def _c2st(reference: Draws, other: Draws, names: list[str], rng: np.random.Generator) -> float:
    """Return the accuracy of a classifier two-sample test, which is 0.5 if the draws are indistinguishable."""
    first, second = (rng.permutation(np.column_stack([draws[name] for name in names])) for draws in (reference, other))
    count = min(len(first), len(second), _DRAWS)
    return classifier_accuracy(first[:count], second[:count], int(rng.integers(2**31)))


def _disagreements(parameters: Mapping[str, Mapping[str, float]], names: list[str], typically: str = "") -> list[str]:
    """Return a message for each of the parameters `names` whose mean or width differs by more than its limit."""
    messages = []
    for name in names:
        shift = parameters[name]["shift"]
        ratio = parameters[name]["width_ratio"]
        if not abs(shift) <= MAX_SHIFT:
            messages.append(f"The mean of {name} {typically}differs by {shift:+.2f}σ, more than {MAX_SHIFT}σ.")
        if not (error := parameters[name].get("width_error", abs(ratio - 1))) <= MAX_WIDTH_ERROR:
            messages.append(f"The width of {name} {typically}differs by {error:.0%}, more than {MAX_WIDTH_ERROR:.0%}.")
    return messages


def _findings(parameters: Mapping[str, Mapping[str, float]], names: list[str]) -> list[Finding]:
    shift = np.max([abs(parameters[name]["shift"]) for name in names])
    width = np.max([parameters[name].get("width_error", abs(parameters[name]["width_ratio"] - 1)) for name in names])
    return [
        finding("shift", shift <= MAX_SHIFT, f"{shift:.2f}σ", f"≤ {MAX_SHIFT}σ"),
        finding("width", width <= MAX_WIDTH_ERROR, f"{width:.0%}", f"≤ {MAX_WIDTH_ERROR:.0%}"),
    ]


def _nuisance_warnings(parameters: Mapping[str, Mapping[str, float]], judged: list[str]) -> list[str]:
    if differing := [name for name in parameters if name not in judged and _disagreements(parameters, [name])]:
        limits = f"{MAX_SHIFT}σ, or {MAX_WIDTH_ERROR:.0%} in width"
        return [
            f"These parameters do not decide the verdict, but differ by more than {limits}: {', '.join(differing)}."
        ]
    return []


def compare_draws(
    reference: Draws, other: Draws, rng: np.random.Generator, within: Mapping[str, Prior], coefficients: Collection[str]
) -> Outcome:
    """Compare two posteriors, with shifts in units of the reference's sd. `within` is any training prior of `other`.

    The `coefficients` decide the verdict. If the two posteriors share none, all their common parameters do.
    """
    if not (names := [name for name in reference if name in other]):
        raise InputError("The two results have no parameter in common.")
    parameters = {
        name: dict(zip(MEASURES, map(float, _measures(reference[name], other[name])), strict=True)) for name in names
    }
    judged = [name for name in names if name in coefficients] or names
    diagnostics = {"c2st": _c2st(reference, other, judged, rng)}
    problems = _disagreements(parameters, judged)
    findings = _findings(parameters, judged)
    if within:
        excluded = [np.isinf(within[name].log_density(reference[name])) for name in names if name in within]
        outside = np.any(excluded, axis=0).mean()
        diagnostics["outside_training_prior"] = float(outside)
        findings.append(
            finding("training_prior", outside < MAX_OUTSIDE, f"{outside:.1%} outside", f"< {MAX_OUTSIDE:.0%}")
        )
        if outside >= MAX_OUTSIDE:
            problems.append(
                f"{outside:.1%} of the reference posterior's draws lie outside the network's training prior. "
                "Widen that prior, and train again."
            )
    return Outcome(
        parameters, diagnostics, problems, warnings=_nuisance_warnings(parameters, judged), findings=findings
    )


def _sign_test(values: np.ndarray, limit: float) -> int:
    """Return 1 if a sign test puts the median of `values` above `limit`, −1 if it puts it below, and otherwise 0."""
    above, below = int(np.sum(values > limit)), int(np.sum(values <= limit))
    is_clear = bdtrc(max(above, below) - 1, above + below, 0.5) < _SIGN_TEST_LEVEL
    return int(np.sign(above - below)) if is_clear else 0


def judge_medians(measures: np.ndarray, names: list[str], judged: list[str], mocks: int) -> MockOutcome:
    """Judge the medians over mocks of `measures`, of shape (mocks, names, MEASURES).

    With fewer than ENOUGH_MOCKS the check is inconclusive, unless a sign test puts one median beyond its limit, or
    every median within its limit.
    """
    shift, ratio, divergence = measures.T
    shift, width_error = np.abs(shift), np.abs(ratio - 1)
    medians = np.nanmedian([shift, ratio, divergence, width_error], axis=-1).T
    parameters = {
        name: dict(zip((*MEASURES, "width_error"), row.tolist(), strict=True))
        for name, row in zip(names, medians, strict=True)
    }
    problems = _disagreements(parameters, judged, "typically ")
    warnings = _nuisance_warnings(parameters, judged)
    findings = _findings(parameters, judged)
    sides = [
        _sign_test(values[names.index(name)], limit)
        for name in judged
        for values, limit in ((shift, MAX_SHIFT), (width_error, MAX_WIDTH_ERROR))
    ]
    if mocks >= ENOUGH_MOCKS or 1 in sides or set(sides) == {-1}:
        return MockOutcome(parameters, {}, problems, warnings=warnings, findings=findings)
    findings = [warn_if_too_few(row._replace(status="passed"), True) for row in findings]
    return MockOutcome(parameters, warnings=problems + warnings, mocks_needed=ENOUGH_MOCKS, findings=findings)


def compare_on_mocks(
    mock_set: MockSet, posterior: NeuralPosterior, run: ChunkRunner, device: str = "cpu"
) -> MockOutcome:
    """Compare the unweighted neural posterior with NUTS by medians over mocks. `shift` is the median absolute shift."""
    exact = ExactEngine(as_simulated(posterior.model), mock_set.design, device)
    names = exact.names
    judged = posterior.model.verdict_parameters(exact.names)

    def measure_one(mock: Mocks, rng: np.random.Generator) -> Chunk:
        catalogue = mock.catalogue(0)
        try:
            data = exact.prepare(catalogue, rng)
        except EmulationError:  # counted as a failed fit
            unknown = dict.fromkeys(("c2st", "efficiency"), np.array([np.nan]))
            return unknown | {"measures": np.full((1, len(names), len(MEASURES)), np.nan), "failed": np.array([True])}
        draws, failed = exact.fit_one(catalogue, data, _DRAWS, rng.spawn(1)[0])
        summaries = posterior.summarise(mock.stars, mock.design)
        reference = dict(zip(names, draws.T, strict=True))
        drawn = posterior.sample(summaries, 2 * _DRAWS, rng)
        neural = {name: value[:, 0] for name, value in drawn.items()}
        log_posterior = marginal_log_posterior(exact.likelihood, data, neural, rng)[0]
        has_draws = np.isfinite(draws).all()
        return {
            "measures": np.array([[_measures(reference[name], neural[name]) for name in names]]),
            "c2st": np.array([_c2st(reference, neural, judged, rng) if has_draws else np.nan]),
            "efficiency": np.array([reweight(posterior.log_density(summaries, drawn)[:, 0], log_posterior).efficiency]),
            "failed": np.array([failed]),
        }

    measured = mock_set.measure(
        "Comparing on mocks",
        lambda mocks, rng: concatenate(measure_one(mocks.select(np.array([i])), rng) for i in range(len(mocks))),
        run,
    )
    compared = judge_medians(measured["measures"], names, judged, mock_set.count)
    compared.diagnostics.update({key: float(np.nanmedian(measured[key])) for key in ("c2st", "efficiency")})
    outcome = mock_set.tally(measured).joined(compared)
    return MockOutcome(**vars(outcome), mocks_needed=None if outcome.problems else compared.mocks_needed)
