"""Two posteriors side by side."""

from cepheid_sbi.jobs.common.summary import summary_of
from cepheid_sbi.records import ENGINE_NAMES
from cepheid_sbi.report import check_sections, tables
from cepheid_sbi.results import Check, ResultLike, load_result
from simulator.support.tasks import stream
from validation.on_mocks.comparison import compare_draws


def compare(reference: ResultLike, other: ResultLike, *, seed: int = 0) -> Check:
    """Measure how far apart two posteriors are.

    Parameters
    ----------
    reference, other : Result, str or path
        Any two results. Shifts are in units of the reference's standard deviation.
    seed : int, default 0
        The same seed gives the same answer.

    Returns
    -------
    Check
        It fails if a coefficient of the relation differs by 0.25σ, or by 10% in width, and warns of the other
        parameters.

    Raises
    ------
    InputError
        If the two have no parameter in common.

    Examples
    --------
    >>> cs.compare(result, result).summary["parameters"]["M_W"]["shift"]
    0.0
    """
    first = load_result(reference)
    second = load_result(other)
    exact_against_neural = first.summary["engine"] == "nuts" != second.summary["engine"]
    trained = second.model.narrowed_to(second.summary.get("region", {})).for_training()
    within = trained.parameters if exact_against_neural else {}
    coefficients = {*first.model.coefficients, *second.model.coefficients}
    outcome = compare_draws(first.draws, second.draws, stream(seed, "compare"), within, coefficients)
    if first.summary["inputs"]["catalogue"] != second.summary["inputs"]["catalogue"]:
        outcome.notes.append("The two results are of different catalogues.")
    outcome.notes.extend(
        f"The {which} result did not pass its own checks."
        for which, r in (("first", first), ("second", second))
        if not r.passed
    )
    summary = summary_of(outcome, check="compare", seed=seed)
    results = {f"{i}: {ENGINE_NAMES[r.summary['engine']]}": r for i, r in enumerate((first, second), 1)}
    return Check(summary, "Comparison", tables.statistics(summary), lambda: [check_sections.overlay(results)])
