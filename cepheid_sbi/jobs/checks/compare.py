"""Compares the posteriors of two or more results."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from cepheid_sbi.jobs.checks.compare_models import compare_models, why_not_the_same_data
from cepheid_sbi.jobs.common.summary import summary_of
from cepheid_sbi.records import ENGINE_NAMES
from cepheid_sbi.report import inherited, tables
from cepheid_sbi.report.page import Section
from cepheid_sbi.report.sections import check_sections
from cepheid_sbi.results import Check, Result, ResultLike, load_result
from simulator.model.bands import is_band_coefficient
from simulator.support.errors import InputError, suggest
from simulator.support.tasks import stream
from validation.on_mocks.comparison import compare_draws
from validation.outcome import Outcome

if TYPE_CHECKING:
    from cepheid_sbi.jobs.interfaces.posteriors import UsersPosterior
    from cepheid_sbi.jobs.interfaces.sbi_problem import SbiProblem

_Value = TypeVar("_Value")
_USERS_DRAWS = 4000
_FEWEST_DRAWS = 100
_EXACT_DISAGREEMENT_ADVICE = (
    "Both are exact, so their priors, likelihoods or cuts differ. Quote the shift as a systematic error."
)


def compare(
    reference: ResultLike,
    other: "ResultLike | UsersPosterior | Mapping[str, ArrayLike]",
    *more: ResultLike,
    problem: "SbiProblem | None" = None,
    pairs: Mapping[str, str] | None = None,
    seed: int = 0,
) -> Check:
    """Compare posteriors: a network's with that of NUTS, models with and without a term, or other bands and samples.

    Parameters
    ----------
    reference : Result, str or path
        Any result. Shifts are in units of its standard deviation.
    other : Result, str, path, sbi posterior, callable or dict
        Another result, or your own posterior of the reference's catalogue: one of sbi's, a function
        `other(catalogue, count)` as for `validate_coverage`, or a dict of draws by parameter.
    *more : Result, str or path
        Further results. If any is given, none of the results may be from a raw (unweighted) network.
    problem : SbiProblem, optional
        The problem that your own posterior is for. The default is that of the reference's model.
    pairs : dict, optional
        For parameters whose names differ: each name in `reference`, with its name in `other`.
    seed : int, default 0
        The same seed gives the same answer.

    Returns
    -------
    Check
        Two fits of the same terms to the same data must agree: the check fails if a coefficient of the relation differs
        by 0.25σ, or by 10% in width. Exact results with other terms, stars or bands may differ. For exact results,
        `summary["results"]` has each one's added terms and predictive score, and `summary["conclusions"]` interprets
        them. The check inherits the results' warnings. It also fails if all the results failed, or if either of two
        that must agree failed.

    Raises
    ------
    InputError
        If two results have no parameter in common, or one of more than two is a raw network's.

    Examples
    --------
    >>> cs.compare(result, result).summary["parameters"]["M_W"]["shift"]
    0.0
    """
    if more and (pairs or not isinstance(other, ResultLike)):
        raise InputError("Names can be paired, or your own posterior compared, only with one reference. Give two.")
    if problem is not None and isinstance(other, ResultLike | Mapping):
        raise InputError("problem= is for one of sbi's posteriors or a function. Leave it out.")
    if not isinstance(other, ResultLike):
        return _compare_with_users(load_result(reference), other, problem, pairs or {}, seed)
    given = (reference, other, *more)
    results = list(map(load_result, given))
    if len({(fit.model.candle.name, fit.model.candle.pivot, fit.model.candle.metallicity) for fit in results}) > 1:
        raise InputError("These results have different candles or pivots, so their coefficients mean different things.")
    engines = {result.summary["engine"] for result in results}
    if more and "npe" in engines:
        raise InputError("More than two results can be compared only if all are exact. Leave out the raw network's.")
    if more or engines == {"nuts"}:
        return _compare_exact_results(dict(zip(_labels(given), results, strict=True)), pairs or {}, seed)
    labelled = {f"{i}: {ENGINE_NAMES[result.summary['engine']]}": result for i, result in enumerate(results, 1)}
    outcome = _agreement(results[0], results[1], pairs or {}, seed)
    if why_not_the_same_data(labelled):
        outcome.notes.append("The two results are of different catalogues.")
    summary = summary_of(outcome.joined(_inherited_outcome(labelled, must_agree=True)), check="compare", seed=seed)
    return Check(summary, "Comparison", tables.statistics(summary), lambda: [check_sections.overlay(labelled)])


def _paired(by_name: Mapping[str, _Value], pairs: Mapping[str, str]) -> dict[str, _Value]:
    """Rename the parameters in `by_name` to the reference posterior's names, which are the keys of `pairs`."""
    unpaired = {name: value for name, value in by_name.items() if name not in {*pairs, *pairs.values()}}
    return unpaired | {ours: by_name[theirs] for ours, theirs in pairs.items() if theirs in by_name}


def _check_pairs(pairs: Mapping[str, str], reference: Collection[str], other: Collection[str]) -> Outcome:
    """Refuse a pair that names an unknown parameter, and return a note on each pair."""
    for names, known, label in ((pairs.keys(), reference, "first"), (pairs.values(), other, "second")):
        for name in (name for name in names if name not in known):
            raise InputError(f"The {label} posterior has no parameter '{name}' to pair. {suggest(name, known)}")
    return Outcome(
        {}, notes=[f"{ours} is compared with {theirs} of the second posterior." for ours, theirs in pairs.items()]
    )


def _compare_with_users(
    reference: Result,
    other: "UsersPosterior | Mapping[str, ArrayLike]",
    problem: "SbiProblem | None",
    pairs: Mapping[str, str],
    seed: int,
) -> Check:
    """Compare a result with a user's own posterior of the same catalogue, with which it must agree."""
    from cepheid_sbi.jobs.interfaces import posteriors  # loads torch
    from cepheid_sbi.jobs.interfaces.sbi_problem import sbi_problem

    rng = stream(seed, "compare")
    if isinstance(other, Mapping):
        draws = posteriors.draws_by_name(other, list(reference.draws))
    else:
        problem = problem or sbi_problem(reference.model, like=reference.catalogue)
        draws = posteriors.draw(other, problem, reference.catalogue, _USERS_DRAWS, rng)
    for name in (
        name for name, values in draws.items() if not (len(values) >= _FEWEST_DRAWS and np.isfinite(values).all())
    ):
        raise InputError(f"Your posterior's draws of {name} must be at least {_FEWEST_DRAWS} finite numbers.")
    outcome = _check_pairs(pairs, reference.draws, draws)
    draws = _paired(draws, pairs)
    if unmatched := [name for name in draws if name not in reference.draws]:
        outcome.warnings.append(f"The reference has no {', '.join(unmatched)}, so that was not compared. Give pairs=.")
    outcome = outcome.joined(compare_draws(reference.draws, draws, rng, {}, reference.model.coefficients))
    labelled = {ENGINE_NAMES[reference.summary["engine"]]: reference}
    summary = summary_of(outcome.joined(_inherited_outcome(labelled, must_agree=True)), check="compare", seed=seed)
    labelled["Your posterior"] = replace(reference, _by_chain={name: values[None] for name, values in draws.items()})
    return Check(summary, "Comparison", tables.statistics(summary), lambda: [check_sections.overlay(labelled)])


def _labels(given: Sequence[ResultLike]) -> list[str]:
    """Label the results by their folder names, numbered unless every result has a distinct name."""
    names = ["" if isinstance(result, Result) else Path(result).resolve().name for result in given]
    if all(names) and len(set(names)) == len(names):
        return names
    return [f"{number}: {name}" if name else f"result {number}" for number, name in enumerate(names, 1)]


def _inherited_outcome(results: Mapping[str, Result], must_agree: bool) -> Outcome:
    """Return the compared fits' failures and warnings. A failure is fatal if all fits failed, or if they must agree."""
    return inherited.from_fits(
        {label: result.summary for label, result in results.items()},
        must_pass=must_agree or not any(result.passed for result in results.values()),
        tests_network=any(result.summary["engine"] == "nuts" for result in results.values()),
    )


def _agreement(first: Result, second: Result, pairs: Mapping[str, str], seed: int) -> Outcome:
    """Compare two results' draws, within the network's training prior if `first` is from NUTS and `second` is not."""
    exact_against_neural = first.summary["engine"] == "nuts" != second.summary["engine"]
    trained = second.model.narrowed_to(second.summary.get("region", {})).for_training()
    training_priors = trained.parameters if exact_against_neural else {}
    coefficients = {*first.model.coefficients, *second.model.coefficients}
    coefficients.update(name for name in first.draws if is_band_coefficient(first.model.bands, name))
    outcome = _check_pairs(pairs, first.draws, second.draws)
    draws, within = _paired(second.draws, pairs), _paired(training_priors, pairs)
    return outcome.joined(compare_draws(first.draws, draws, stream(seed, "compare"), within, coefficients))


def _compare_exact_results(results: dict[str, Result], pairs: Mapping[str, str], seed: int) -> Check:
    """Compare exact results. Two results must agree only if they fit the same terms to the same data."""
    descriptions, conclusions, outcome = compare_models(results, seed)
    first, second, *more = results.values()
    must_agree = False
    if not more:
        agreement = _agreement(first, second, pairs, seed)
        must_agree = not why_not_the_same_data(results) and not any(row["added_terms"] for row in descriptions.values())
        if must_agree:
            findings = [finding._replace(advice=_EXACT_DISAGREEMENT_ADVICE) for finding in agreement.findings]
            outcome = outcome.joined(replace(agreement, findings=findings))
        else:
            outcome = outcome.joined(Outcome(agreement.parameters, agreement.diagnostics, notes=agreement.notes))
    outcome = outcome.joined(_inherited_outcome(results, must_agree=must_agree))
    pivot = {"pivot_logP": first.model.candle.pivot, "metallicity": first.model.candle.metallicity.label}
    summary = summary_of(
        outcome, check="compare", seed=seed, results=descriptions, conclusions=conclusions, relation=pivot
    )

    def sections() -> list[Section]:
        shifts = [Section("Shifts", "From the first result, in its σ.", tables.statistics(summary))] if not more else []
        return [check_sections.side_by_side(summary), check_sections.overlay(results), *shifts]

    return Check(summary, "Comparison", tables.side_by_side(summary), sections)
