"""Posteriors side by side."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from cepheid_sbi.jobs.checks.compare_models import compare_models, why_not_the_same_data
from cepheid_sbi.jobs.common.summary import summary_of
from cepheid_sbi.records import ENGINE_NAMES
from cepheid_sbi.report import inherited, tables
from cepheid_sbi.report.page import Section
from cepheid_sbi.report.sections import check_sections
from cepheid_sbi.results import Check, Result, ResultLike, load_result
from simulator.support.errors import InputError
from simulator.support.tasks import stream
from validation.on_mocks.comparison import compare_draws
from validation.outcome import Outcome

_IF_BOTH_ARE_EXACT = (
    "Both are exact, so their priors, likelihoods or cuts differ. Quote the shift as a systematic error."
)


def compare(reference: ResultLike, other: ResultLike, *more: ResultLike, seed: int = 0) -> Check:
    """Hold a network against NUTS, ask whether the data need a term, or set bands and samples side by side.

    Parameters
    ----------
    reference, other : Result, str or path
        Any two results. Shifts are in units of the reference's standard deviation.
    *more : Result, str or path
        Further results. None of the whole may then be a raw network's.
    seed : int, default 0
        The same seed gives the same answer.

    Returns
    -------
    Check
        Two answers to one question must agree: the check fails if a coefficient of the relation differs by 0.25σ, or
        by 10% in width. Exact results with other terms, stars or bands may differ. For exact results,
        `summary["results"]` has each one's added terms and predictive score, and `summary["conclusions"]` says what
        follows. It has the results' warnings. It fails if all of them failed, or if one of two that must agree did.

    Raises
    ------
    InputError
        If two results have no parameter in common, or one of more than two is a raw network's.

    Examples
    --------
    >>> cs.compare(result, result).summary["parameters"]["M_W"]["shift"]
    0.0
    """
    given = (reference, other, *more)
    results = list(map(load_result, given))
    if len({(own.model.candle.name, own.model.candle.pivot, own.model.candle.metallicity) for own in results}) > 1:
        raise InputError("These results have different candles or pivots, so their coefficients mean different things.")
    engines = {result.summary["engine"] for result in results}
    if more and "npe" in engines:
        raise InputError("More than two results can be compared only if all are exact. Leave out the raw network's.")
    if more or engines == {"nuts"}:
        return _of_exact_results(dict(zip(_labels(given), results, strict=True)), seed)
    labelled = {f"{i}: {ENGINE_NAMES[result.summary['engine']]}": result for i, result in enumerate(results, 1)}
    outcome = _agreement(results[0], results[1], seed)
    if why_not_the_same_data(labelled):
        outcome.notes.append("The two results are of different catalogues.")
    summary = summary_of(outcome.joined(_inherited(labelled, must_agree=True)), check="compare", seed=seed)
    return Check(summary, "Comparison", tables.statistics(summary), lambda: [check_sections.overlay(labelled)])


def _labels(given: Sequence[ResultLike]) -> list[str]:
    """The folders' names, with numbers unless those tell them apart."""
    names = ["" if isinstance(own, Result) else Path(own).resolve().name for own in given]
    if all(names) and len(set(names)) == len(names):
        return names
    return [f"{number}: {name}" if name else f"result {number}" for number, name in enumerate(names, 1)]


def _inherited(results: Mapping[str, Result], must_agree: bool) -> Outcome:
    """Return the compared fits' failures and warnings. A failure is fatal if all fits failed, or if they must agree."""
    return inherited.from_fits(
        {label: result.summary for label, result in results.items()},
        must_pass=must_agree or not any(result.passed for result in results.values()),
        tests_network=any(result.summary["engine"] == "nuts" for result in results.values()),
    )


def _agreement(first: Result, second: Result, seed: int) -> Outcome:
    exact_against_neural = first.summary["engine"] == "nuts" != second.summary["engine"]
    trained = second.model.narrowed_to(second.summary.get("region", {})).for_training()
    within = trained.parameters if exact_against_neural else {}
    coefficients = {*first.model.coefficients, *second.model.coefficients}
    return compare_draws(first.draws, second.draws, stream(seed, "compare"), within, coefficients)


def _of_exact_results(results: dict[str, Result], seed: int) -> Check:
    described, conclusions, outcome = compare_models(results, seed)
    first, second, *more = results.values()
    is_one_question = False
    if not more:
        agreement = _agreement(first, second, seed)
        is_one_question = not why_not_the_same_data(results) and not any(
            row["added_terms"] for row in described.values()
        )
        if is_one_question:
            findings = [found._replace(advice=_IF_BOTH_ARE_EXACT) for found in agreement.findings]
            outcome = outcome.joined(replace(agreement, findings=findings))
        else:
            outcome = outcome.joined(Outcome(agreement.parameters, agreement.diagnostics))
    outcome = outcome.joined(_inherited(results, must_agree=is_one_question))
    pivot = {"pivot_logP": first.model.candle.pivot, "metallicity": first.model.candle.metallicity.label}
    summary = summary_of(
        outcome, check="compare", seed=seed, results=described, conclusions=conclusions, relation=pivot
    )

    def sections() -> list[Section]:
        shifts = [Section("Shifts", "From the first, in its σ.", tables.statistics(summary))] if not more else []
        return [check_sections.side_by_side(summary), check_sections.overlay(results), *shifts]

    return Check(summary, "Comparison", tables.side_by_side(summary), sections)
