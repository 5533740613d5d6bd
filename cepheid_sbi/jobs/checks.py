"""The checks that work on finished results: comparison, posterior prediction, and H0."""

from pathlib import Path

from cepheid_sbi.data import sh0es
from cepheid_sbi.execution.progress import display
from cepheid_sbi.report import check_sections, tables
from cepheid_sbi.results import ENGINE_NAMES, Check, Result, load_result, summary_of
from simulator.support.errors import InputError
from simulator.support.tasks import stream
from validation.of_fits.predictive import check_predictive
from validation.outcome import Outcome
from validation.published import hubble


def compare(reference: str | Path | Result, other: str | Path | Result, *, seed: int = 0) -> Check:
    """Shifts, width ratios, Jensen–Shannon divergences and C2ST between any two results."""
    from validation.on_mocks.comparison import compare_draws

    first, second = load_result(reference), load_result(other)
    exact_against_neural = first.summary["engine"] == "nuts" != second.summary["engine"]
    within = second.model.for_training().parameters if exact_against_neural else {}
    outcome = compare_draws(first.draws, second.draws, stream(seed, "compare"), within)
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


def validate_predictive(result: str | Path | Result, *, seed: int = 0, progress: bool = True) -> Check:
    """Do catalogues simulated from the posterior match the real magnitudes, parallaxes and periods?"""
    result = load_result(result)
    outcome = check_predictive(
        result.model, result.catalogue, result.draws, stream(seed, "predictive"), display(progress)
    )
    outcome.notes.extend(result.catalogue.notes)
    summary = summary_of(
        outcome, check="predictive", seed=seed, stars=result.summary["stars"], inputs=result.summary["inputs"]
    )
    return Check(
        summary, "Posterior predictive check", tables.statistics(summary), lambda: [check_sections.predictive(outcome)]
    )


def _zero_point(result: Result) -> hubble.Gaussian:
    if result.model.anchors:
        raise InputError(
            f"This result was fitted with the anchors {', '.join(result.model.anchors)}. The ladder holds the anchors "
            "already, so its zero-point would count them twice. Fit the Milky Way alone, with --model mw."
        )
    if "M_W" not in result.summary["parameters"]:
        raise InputError("This result has M_W fixed, so it has no zero-point to give. Give M_W a prior.")
    return hubble.Gaussian(*(result.summary["parameters"]["M_W"][key] for key in ("mean", "sd")))


def h0(result: str | Path | Result | None = None, *, drop_hst: bool = False) -> Check:
    """H0 from the SH0ES ladder with a result's zero-point in place of the Gaia constraint, or with that kept."""
    loaded = None if result is None else load_result(result)
    zero_point = _zero_point(loaded) if loaded else hubble.GAIA
    if full := sh0es.ladder_covariance():
        method, note = "gls", f"Generalised least squares on the SH0ES ladder, with {full[1]}."
        value = hubble.from_ladder(*sh0es.ladder(), full[0], zero_point, drop_hst)
    else:
        method, value = "gaussian-summary", hubble.from_summary(zero_point, drop_hst)
        note = (
            "From the Gaussian summary of the SH0ES ladder, as its full covariance is absent "
            "(`cepheid-sbi data fetch`)."
        )
    notes = [
        note,
        f"The zero-point is M_W = {zero_point.mean:.3f} ± {zero_point.sd:.3f}, taken to be in the HST "
        "H-band Wesenheit system.",
    ]
    notes.append(f"The HST parallax constraint is {'dropped' if drop_hst else 'kept'}.")
    problems = ["The result behind the zero-point did not pass its own checks."] if loaded and not loaded.passed else []
    outcome = Outcome({"H0": value._asdict() | {"unit": "km/s/Mpc"}}, {}, problems, notes)
    summary = summary_of(outcome, check="h0", method=method, drop_hst=drop_hst, zero_point=zero_point._asdict())
    return Check(summary, "Hubble constant", tables.posteriors({"Ladder": summary}))
