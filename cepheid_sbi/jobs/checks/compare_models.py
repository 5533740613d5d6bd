"""Compares exact results by their coefficients, their added terms and their leave-one-out predictive scores."""

from collections.abc import Mapping

import numpy as np

from cepheid_sbi.execution.runner import Job
from cepheid_sbi.jobs.common.exact import ExactAnalysis
from cepheid_sbi.report import tables
from cepheid_sbi.results import Result
from likelihood.density.tractability import intractable_terms, why_no_pointwise
from likelihood.marginal import marginal_log_posterior
from simulator.catalogue import Catalogue
from simulator.model.usage import is_parallax_space
from simulator.support.tasks import stream
from validation.of_fits.model_comparison import AddedTerm, added_terms, leave_one_out_scores, score_difference
from validation.outcome import Json, Outcome

_MAX_POINTWISE_VALUES = 20_000_000  # draws × stars in the pointwise log-likelihood of a score
_MAX_DRAWS = 2000
_MIN_DRAWS = 200


def _sorted_by_name(catalogue: Catalogue, column: str) -> np.ndarray:
    return catalogue[column][np.argsort(catalogue["name"])]


def why_not_the_same_data(results: Mapping[str, Result]) -> str:
    """Return how the results' catalogues differ, or an empty string if stars, magnitudes and parallaxes all match."""
    first, *others = (result.catalogue for result in results.values())
    if any(not np.array_equal(_sorted_by_name(first, "name"), _sorted_by_name(other, "name")) for other in others):
        return "the results are of different stars"
    for column, quantity in (("mW", "magnitudes"), ("parallax", "parallaxes")):
        reference = _sorted_by_name(first, column)
        if any(
            not np.allclose(reference, _sorted_by_name(other, column), rtol=0, atol=1e-9, equal_nan=True)
            for other in others
        ):
            return f"the stars have different {quantity}"
    return ""


def _why_no_scores(results: Mapping[str, Result]) -> str:
    """Return the reason that predictive scores cannot be compared, or an empty string if they can."""
    if simple := [
        label for label, result in results.items() if is_parallax_space(result.model) and result.model.campaigns
    ]:
        return f"the {results[simple[0]].model.likelihood} likelihood of {simple[0]} is not a probability of the data"
    for result in results.values():
        if result._log_likelihood is None and (reason := why_no_pointwise(result.model)):
            return reason
        if result._log_likelihood is None and intractable_terms(result.model):
            return "a model's likelihood needs a Python function that is not loaded"
    if len({frozenset(result.model.anchors) for result in results.values()}) > 1:
        return "the models have different anchors"
    return ""


def _leave_one_out_scores(result: Result, seed: int) -> np.ndarray:
    """Return each star's leave-one-out log predictive density, sorted by star name.

    The pointwise log-likelihood is recomputed if the result has none, or has the older kind named "stars".
    """
    stars = len(result.catalogue)
    wanted = int(np.clip(_MAX_POINTWISE_VALUES // stars, _MIN_DRAWS, _MAX_DRAWS))
    step = max(len(next(iter(result.draws.values()))) // wanted, 1)
    if (stored := result._log_likelihood) is not None and stored.name != "stars":
        pointwise = stored.values.reshape(-1, stars)[::step]
    else:
        exact = ExactAnalysis(result.model, result.catalogue, Job(seed, progress=False))
        draws = {name: values[::step] for name, values in result.draws.items()}
        _, with_latents = marginal_log_posterior(exact.likelihood, exact.data, draws, stream(seed, "scores"))
        pointwise = exact.pointwise(with_latents, 1).values[0]
    return leave_one_out_scores(pointwise)[np.argsort(result.catalogue["name"])]


def _term_conclusion(label: str, term: AddedTerm, unit: str) -> str:
    estimate = f"{term.name} = {tables.Estimate(term.mean, term.sd)} {unit}".rstrip()
    distance = f"{abs(term.significance):.1f}σ from {term.without:g}"
    return f"{estimate} in {label} is {distance}, so the term is {'needed' if term.needed else 'not needed'}."


def _describe(result: Result) -> Json:
    """Return a result's row in the comparison: its magnitude, star count, verdict and coefficients."""
    fitted = result.summary["parameters"]
    relation = result.summary.get("relation", {})
    estimates = {name: fitted[name] for name in result.model.coefficients if name in fitted}
    if "M_W_at_FeH_0" in relation:
        estimates["M_W_at_FeH_0"] = relation["M_W_at_FeH_0"]
    return {
        "magnitude": result.catalogue.magnitude or result.catalogue.band,
        "stars": len(result.catalogue),
        "passed": result.passed,
        "parameters": {name: {key: row[key] for key in ("mean", "sd", "unit")} for name, row in estimates.items()},
    }


def compare_models(results: Mapping[str, Result], seed: int) -> tuple[dict[str, Json], list[str], Outcome]:
    """Return each result's description by label, the conclusions as sentences, and an outcome with the notes."""
    descriptions = {label: _describe(result) for label, result in results.items()}
    conclusions = []
    if not (reason := why_not_the_same_data(results)):
        for label, result in results.items():
            others = [other.model for other in results.values() if other is not result]
            terms = added_terms(result.model, result.draws, others)
            descriptions[label]["added_terms"] = {
                term.name: {"mean": term.mean, "sd": term.sd, "significance": term.significance, "needed": term.needed}
                for term in terms
            }
            conclusions += [_term_conclusion(label, term, result.model.units[term.name]) for term in terms]
    if reason := reason or _why_no_scores(results):
        return descriptions, [*conclusions, f"No predictive scores are given, because {reason}."], Outcome({})
    scores = {label: _leave_one_out_scores(result, seed) for label, result in results.items()}
    first, *later = scores
    for label in later:
        gain, error = score_difference(scores[label], scores[first])
        descriptions[label]["score"] = {"mean": gain, "sd": error}
        judgement = "as well as" if abs(gain) <= 2 * error else "better than" if gain > 0 else "worse than"
        conclusions.append(f"{label} predicts the stars {judgement} {first}: its score is {gain:+.1f} ± {error:.1f}.")
    note = "A score is the log probability of each star's parallax, or an anchor's magnitude, given all the other data."
    return descriptions, conclusions, Outcome({}, notes=[f"{note} It is summed over the stars, less that of {first}."])
