"""Compares the posteriors of two or more results."""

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
from simulator.model.bands import is_band_coefficient
from simulator.support.errors import InputError
from simulator.support.tasks import stream
from validation.on_mocks.comparison import compare_draws
from validation.outcome import Outcome

_EXACT_DISAGREEMENT_ADVICE = (
    "Both are exact, so their priors, likelihoods or cuts differ. Quote the shift as a systematic error."
)


def compare(reference: ResultLike, other: ResultLike, *more: ResultLike, seed: int = 0) -> Check:
    """Compare posteriors: a network's with that of NUTS, models with and without a term, or other bands and samples.

    Parameters
    ----------
    reference, other : Result, str or path
        Any two results. Shifts are in units of the reference's standard deviation.
    *more : Result, str or path
        Further results. If any is given, none of the results may be from a raw (unweighted) network.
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
    given = (reference, other, *more)
    results = list(map(load_result, given))
    if len({(fit.model.candle.name, fit.model.candle.pivot, fit.model.candle.metallicity) for fit in results}) > 1:
        raise InputError("These results have different candles or pivots, so their coefficients mean different things.")
    engines = {result.summary["engine"] for result in results}
    if more and "npe" in engines:
        raise InputError("More than two results can be compared only if all are exact. Leave out the raw network's.")
    if more or engines == {"nuts"}:
        return _compare_exact_results(dict(zip(_labels(given), results, strict=True)), seed)
    labelled = {f"{i}: {ENGINE_NAMES[result.summary['engine']]}": result for i, result in enumerate(results, 1)}
    outcome = _agreement(results[0], results[1], seed)
    if why_not_the_same_data(labelled):
        outcome.notes.append("The two results are of different catalogues.")
    summary = summary_of(outcome.joined(_inherited_outcome(labelled, must_agree=True)), check="compare", seed=seed)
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


def _agreement(first: Result, second: Result, seed: int) -> Outcome:
    """Compare two results' draws, within the network's training prior if `first` is from NUTS and `second` is not."""
    exact_against_neural = first.summary["engine"] == "nuts" != second.summary["engine"]
    trained = second.model.narrowed_to(second.summary.get("region", {})).for_training()
    training_priors = trained.parameters if exact_against_neural else {}
    coefficients = {*first.model.coefficients, *second.model.coefficients}
    coefficients.update(name for name in first.draws if is_band_coefficient(first.model.bands, name))
    return compare_draws(first.draws, second.draws, stream(seed, "compare"), training_priors, coefficients)


def _compare_exact_results(results: dict[str, Result], seed: int) -> Check:
    """Compare exact results. Two results must agree only if they fit the same terms to the same data."""
    descriptions, conclusions, outcome = compare_models(results, seed)
    first, second, *more = results.values()
    must_agree = False
    if not more:
        agreement = _agreement(first, second, seed)
        must_agree = not why_not_the_same_data(results) and not any(row["added_terms"] for row in descriptions.values())
        if must_agree:
            findings = [finding._replace(advice=_EXACT_DISAGREEMENT_ADVICE) for finding in agreement.findings]
            outcome = outcome.joined(replace(agreement, findings=findings))
        else:
            outcome = outcome.joined(Outcome(agreement.parameters, agreement.diagnostics))
    outcome = outcome.joined(_inherited_outcome(results, must_agree=must_agree))
    pivot = {"pivot_logP": first.model.candle.pivot, "metallicity": first.model.candle.metallicity.label}
    summary = summary_of(
        outcome, check="compare", seed=seed, results=descriptions, conclusions=conclusions, relation=pivot
    )

    def sections() -> list[Section]:
        shifts = [Section("Shifts", "From the first result, in its σ.", tables.statistics(summary))] if not more else []
        return [check_sections.side_by_side(summary), check_sections.overlay(results), *shifts]

    return Check(summary, "Comparison", tables.side_by_side(summary), sections)
