"""Turns any engine's posterior draws into a result, by running the checks that all engines share."""

from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from cepheid_sbi.execution.runner import Job
from cepheid_sbi.jobs.common.distances import distance_table, residual_summary
from cepheid_sbi.jobs.common.exact import ExactAnalysis
from cepheid_sbi.jobs.common.summary import provenance, summary_of
from cepheid_sbi.reading.identity import some_of
from cepheid_sbi.reading.omissions.extinction import taken_as_unreddened
from cepheid_sbi.reading.quantities.zero_point import offset_warnings
from cepheid_sbi.results import Result
from likelihood.density.exact import LATENTS
from likelihood.density.groups.gaussian import has_one_variance
from simulator.catalogue import Catalogue, definition_of, stars_of
from simulator.components.bands import inferred_band_relations
from simulator.components.population import group_of
from simulator.design import Design
from simulator.model.description import Model
from simulator.model.moduli import measured_moduli
from simulator.model.usage import rule_parameters
from simulator.support.coded_text import Code, has_code
from simulator.support.spelling import either, option
from validation.estimates import marginals
from validation.findings import SAMPLER_CHECKS, Finding
from validation.of_fits.bands import check_bands, extinction_warnings
from validation.of_fits.column_trends import reddening_axis
from validation.of_fits.consistency.verdict import covered_labels, judge_consistency, systematics_of
from validation.of_fits.emulator import check_emulator
from validation.of_fits.galaxies.checks import checks_not_run
from validation.of_fits.ladder.summary import check_ladder, ladder_summary
from validation.of_fits.model_check import ModelCheck, check_model, not_checked, without_trends_in
from validation.of_fits.reliability import (
    check_distance_prior,
    check_fitted_prior,
    check_sample,
    needs_reliability_checks,
)
from validation.of_fits.residuals import at_posterior_mean
from validation.outcome import Json, Outcome

_MAX_STARS_CHECKED_IN_BACKGROUND = 50_000  # the memory that another thread frees is not reused by the later checks


class Sampled(NamedTuple):
    """An engine's output before the shared checks: its draws, its diagnostics, and its entries for the summary."""

    draws: Mapping[str, np.ndarray]  # chains concatenated; includes any latent parameters
    outcome: Outcome
    context: Json
    statistics: dict[str, np.ndarray]  # sampler statistics of shape (chains, draws); "lp" is the log density
    exact: ExactAnalysis | None = None  # without it, the checks that need the exact likelihood are listed as not run
    is_trusted: bool = True


def conclude(
    sampled: Sampled,
    model: Model,
    catalogue: Catalogue,
    design: Design,
    job: Job,
    rng: np.random.Generator,
    *,
    check: bool,
    pointwise: bool = False,
) -> Result:
    """Run the engine-independent checks of a posterior, and return the result with its verdict."""
    all_draws, outcome, context, statistics, exact, is_trusted = sampled
    draws = {name: values for name, values in all_draws.items() if name != LATENTS}
    chains = len(statistics["lp"])
    distances = by_star = None
    moduli = {}

    @cache
    def model_check() -> ModelCheck:
        if not is_trusted:
            return not_checked("the network's draws cannot be trusted")
        if not check:
            return not_checked(f"{either('--no-check', 'check=False')} skipped it")
        return check_model(model, catalogue, draws, job.stream("model check"), job.show, design)

    if len(catalogue) > _MAX_STARS_CHECKED_IN_BACKGROUND:
        model_check()
    with ThreadPoolExecutor(1) as background:
        pending_check = background.submit(copy_context().run, model_check)
        if exact and needs_reliability_checks(model):
            outcome = outcome.joined(
                check_distance_prior(exact.likelihood, exact.data, catalogue, all_draws, exact.subsamples)
            )
        if is_trusted and needs_reliability_checks(model):
            outcome = outcome.joined(check_sample(model, catalogue, all_draws))
        if exact:
            outcome = outcome.joined(check_emulator(exact.emulator, draws)) if exact.emulator else outcome
            distances = distance_table(exact, all_draws, rng)
            by_star = exact.pointwise(all_draws, chains) if pointwise else None
            outcome = outcome.joined(exact.check_geometry(rng))
            if check and exact.consistency.applies:
                consistency = exact.consistency.measure(outcome.parameters, context["relation"], job.show)
                outcome = outcome.joined(judge_consistency(consistency, model))
                entries = {"consistency": consistency, "systematics": systematics_of(consistency)}
                context = context | {key: entry for key, entry in entries.items() if entry}
            moduli = exact.likelihood.draw_moduli(all_draws, catalogue, rng)
    derived = moduli | inferred_band_relations(model, draws)
    outcome = outcome.joined(Outcome(marginals(derived, model, catalogue)))
    if model.bands and is_trusted:
        means = at_posterior_mean(model, draws)
        outcome = outcome.joined(Outcome({}, warnings=list(extinction_warnings(model, catalogue, means))))
        outcome = outcome.joined(check_bands(model, catalogue, means, job.stream("bands"))) if check else outcome
    context = context | residual_summary(distances) | ladder_summary(model, catalogue, draws)
    checked = without_trends_in(
        covered_labels(context.get("consistency", {})), pending_check.result(), model, catalogue
    )
    summary = judged_summary(outcome, checked, model, catalogue, **context)
    by_chain = {name: values.reshape(chains, -1) for name, values in (draws | derived).items()}
    return Result(summary, by_chain, model, catalogue, distances, statistics, by_star)


def _skipped_checks(model: Model, findings: list[Finding]) -> list[Finding]:
    """Return a "not run" finding for each check that applies to the model and is missing from `findings`."""
    applies = dict.fromkeys(SAMPLER_CHECKS, True) | {
        "density": needs_reliability_checks(model),
        "precision": needs_reliability_checks(model) and model.is_free("M_W"),
        "geometry": bool(measured_moduli(model)),
        "consistency": bool(model.campaigns),
        "robustness": bool(model.campaigns or model.ladder),
    }
    rows = [
        Finding(name, "not run", "no chains" if name in SAMPLER_CHECKS else "") for name in applies if applies[name]
    ]
    rows += checks_not_run(model)
    listed = {(finding.name, finding.part) for finding in findings}
    return [row for row in rows if (row.name, row.part) not in listed]


def _approximations(model: Model, catalogue: Catalogue) -> Iterator[str]:
    """Yield a note on each approximation or convention that the model uses for this catalogue."""
    if model.likelihood == "forward" and (model.as_published or model.detection_errors == "median"):
        yield "The detection probability uses each campaign's median errors, as the paper does."
    if model.as_published and any(anchor.reference_slope is not None for anchor in model.anchors.values()):
        yield "As published: the anchors' magnitudes carry the paper's pivot offset."
    for name in (name for name, anchor in model.anchors.items() if anchor.is_measured and not anchor.has_volume_prior):
        yield f"The modulus of {name} is so uncertain that it is taken as a plain prior, with no weighting by volume."
    for name in model.anchors:
        is_correlated = np.any(catalogue.correlations.get(name, 0))
        if is_correlated and not has_one_variance(group_of(model, name), stars_of(catalogue, name)):
            yield f"The covariance of {name} includes its stars' unequal errors and scatters to first order only."
    if model.likelihood == "forward" and (
        copied := [key for name in model.campaigns for key in model.copied_columns(name)]
    ):
        yield f"The forward model takes {', '.join(dict.fromkeys(copied))} as independent of distance and period."
    for column, term in model.labels.items():
        subject = "M_W is" if term.adds_to == "magnitude" else "The metallicities are"
        yield f"{subject} on the scale of the stars whose {column} is not {' or '.join(term.offsets)}."
    if model.bands:
        yield (
            "Each star's E(B−V), R_V and place in the instability strip are integrated out as normal variables. The "
            "extinction's small non-linear terms take an estimate of E(B−V)."
        )
    if model.bands and model.likelihood == "conditional" and model.campaigns:
        yield (
            "The intrinsic colours are the sample's. If it is dusty and limited in an optical band, its faint stars "
            "are bluer than others, which can leave the zero-points too faint by 0.01 to 0.03 mag."
        )
    if model.bands and model.likelihood == "forward" and model.campaigns:
        yield "The forward model takes each star's E(B−V) as independent of its distance."
    if model.likelihood == "conditional" and (ruled := list(rule_parameters(model))):
        yield f"A rule of {', '.join(ruled)} on the given columns cancels in the conditional likelihood."
    unmodelled = [cut.at for name in model.campaigns for cut in model.cuts_of(name) if cut.on.kind == "distance"]
    if model.likelihood == "conditional" and unmodelled:
        yield f"The conditional likelihood treats {', '.join(unmodelled)} as part of the distance prior."


def _check_reddening(check: ModelCheck, model: Model, catalogue: Catalogue) -> Outcome:
    """Report whether reddening is modelled, ignored, or tested for in the residuals."""
    outcome = Outcome({})
    if unreddened := taken_as_unreddened(catalogue, model):
        advice = f"Give a Wesenheit index for {some_of(unreddened)}, or remove their extinction as the warning says."
        part = "galaxies" if model.campaigns and not model.models_dust else ""  # the Milky Way then has its own row
        outcome.findings.append(Finding("reddening", "warning", "taken as unreddened", part=part, advice=advice))
    if not model.campaigns:
        return outcome
    if model.models_dust:
        return outcome if unreddened else Outcome({}, findings=[Finding("reddening", "passed", "it is modelled")])
    if definition_of(catalogue).is_single_band:
        outcome.warnings.append(
            "The model has no [reddening], so this single band must have been corrected for dust already."
        )
    if reddening_axis(model, catalogue) is None:
        outcome.notes.append("Reddening could not be checked, since the catalogue has neither a colour nor E(B−V).")
        outcome.findings.append(Finding("reddening", "not run", "no colour", reason="no_colour"))
    else:
        outcome.findings.append(check.reddening_finding(model.misfit == "fail"))
    return outcome


def _check_ladder_fit(model: Model, catalogue: Catalogue, parameters: Mapping[str, Json]) -> Outcome:
    """Check a ladder's estimates, and warn if its covariance is approximate."""
    if not model.ladder:
        return Outcome({})
    outcome = check_ladder(model, catalogue, parameters)
    if has_code(catalogue.warnings, Code.APPROXIMATE_LADDER):
        outcome.findings.append(Finding("covariance", "warning", "approximate"))
    if has_code(catalogue.warnings, Code.APPROXIMATE_SUPERNOVAE):
        advice = f"Give Pantheon+'s covariance with `{option('covariance', 'supernovae=FILE')}`."
        outcome.findings.append(Finding("covariance", "warning", "approximate", part="supernovae", advice=advice))
    return outcome


def _check_pulsation_modes(catalogue: Catalogue) -> Outcome:
    """Warn if the catalogue gives no pulsation modes, and so may hide overtones."""
    modes_unknown = has_code(catalogue.warnings, Code.UNKNOWN_MODES)
    return Outcome({}, findings=[Finding("overtones", "warning", "no mode is given")] if modes_unknown else [])


def judged_summary(outcome: Outcome, check: ModelCheck, model: Model, catalogue: Catalogue, **context: object) -> Json:
    """Return the summary of a fit, with the goodness-of-fit check and the catalogue's warnings in its verdict.

    A gross misfit fails the result, unless the model sets `misfit = "warn"`.
    """
    outcome = outcome.joined(check.galaxy_checks)
    outcome = outcome.joined(_check_reddening(check, model, catalogue))
    outcome = outcome.joined(_check_pulsation_modes(catalogue))
    outcome = outcome.joined(check_fitted_prior(model, catalogue, outcome.parameters))
    outcome = outcome.joined(_check_ladder_fit(model, catalogue, outcome.parameters))
    fails = check.status == "gross misfit" and model.misfit == "fail"
    misfit_messages = [check.message] if check.message else []
    warnings = [*([] if fails else misfit_messages), *outcome.warnings, *catalogue.warnings]
    outcome = replace(
        outcome,
        problems=[*(misfit_messages if fails else []), *outcome.problems],
        warnings=warnings
        + offset_warnings(model, catalogue, {} if check.status == "gross misfit" else outcome.parameters),
        findings=[check.finding(model.misfit == "fail"), *outcome.findings, *_skipped_checks(model, outcome.findings)],
        notes=[*catalogue.notes, *outcome.notes, *_approximations(model, catalogue)],
    )
    return summary_of(outcome, **context, **provenance(model, catalogue), model_check=check.as_json())
