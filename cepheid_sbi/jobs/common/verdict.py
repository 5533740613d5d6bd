"""What every posterior's verdict adds to its engine's own: the model check, and the approximations made."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from cepheid_sbi.data.ladder import NOT_FOR_QUOTING
from cepheid_sbi.data.pantheon import WITHOUT_SYSTEMATICS
from cepheid_sbi.execution.runner import Job
from cepheid_sbi.jobs.common.exact import Exact
from cepheid_sbi.jobs.common.summary import provenance, summary_of
from cepheid_sbi.reading.identity import some_of
from cepheid_sbi.reading.omissions.extinction import taken_as_unreddened
from cepheid_sbi.reading.quantities.zero_point import offset_warnings
from likelihood.density.groups.gaussian import has_one_variance
from simulator.catalogue import Catalogue, definition_of, stars_of
from simulator.design import Design
from simulator.model.description import Model
from simulator.model.moduli import measured_moduli
from simulator.model.usage import is_simple
from simulator.pieces.population import group_of
from simulator.support.spelling import either, option
from validation.findings import HIDDEN_OVERTONES, NO_COLOUR, OF_CHAINS, Finding
from validation.of_fits.column_trends import reddening_axis
from validation.of_fits.consistency.conflicts import can_be_split, measure_consistency
from validation.of_fits.consistency.verdict import judge_consistency, systematics_of
from validation.of_fits.galaxies.checks import checks_not_run
from validation.of_fits.ladder.account import check_ladder
from validation.of_fits.model_check import ModelCheck, check_model, not_checked
from validation.of_fits.reliability import check_density, check_sample, needs_reliability_checks
from validation.outcome import Json, Outcome


def model_check(
    model: Model,
    catalogue: Catalogue,
    draws: Mapping[str, np.ndarray],
    job: Job,
    wanted: bool,
    design: Design | None = None,
) -> ModelCheck:
    if not wanted:
        return not_checked(f"{either('--no-check', 'check=False')} skipped it")
    return check_model(model, catalogue, draws, job.stream("model check"), job.show, design)


def reliability(model: Model, catalogue: Catalogue, draws: Mapping[str, np.ndarray], exact: Exact | None) -> Outcome:
    """Check that the sample can give a trustworthy answer. The distance prior's part needs the `exact` likelihood."""
    if not needs_reliability_checks(model):
        return Outcome({})
    of_the_density = check_density(exact.likelihood, exact.data, catalogue, draws) if exact else Outcome({})
    return of_the_density.joined(check_sample(model, catalogue, draws))


def consistency(
    model: Model, catalogue: Catalogue, parameters: Mapping[str, Json], relation: Json, job: Job, wanted: bool
) -> tuple[Outcome, Json]:
    """Test whether the Milky Way's stars agree with each other. Return the verdict, and the summary's entries."""
    if not (wanted and can_be_split(model, catalogue)) or is_simple(model):
        return Outcome({}), {}
    job.show("Comparing halves of the sample", 0, 1)
    measured = measure_consistency(model, catalogue, parameters, relation, job.device)
    job.show("Comparing halves of the sample", 1, 1)
    entries = {"consistency": measured, "systematics": systematics_of(measured)}
    return judge_consistency(measured, model), {key: entry for key, entry in entries.items() if entry}


def _not_run(model: Model, made: list[Finding]) -> list[Finding]:
    """Return a row for each check that this model can have, and that its engine did not make."""
    applies = dict.fromkeys(OF_CHAINS, True) | {
        "density": needs_reliability_checks(model),
        "precision": needs_reliability_checks(model) and model.is_free("M_W"),
        "geometry": bool(measured_moduli(model)),
        "consistency": bool(model.campaigns),
        "robustness": bool(model.campaigns or model.ladder),
    }
    rows = [Finding(name, "not run", "no chains" if name in OF_CHAINS else "") for name in applies if applies[name]]
    rows += checks_not_run(model)
    listed = {(found.name, found.part) for found in made}
    return [row for row in rows if (row.name, row.part) not in listed]


def _approximations(model: Model, catalogue: Catalogue) -> Iterator[str]:
    if model.likelihood == "forward" and (model.as_published or model.detection_errors == "median"):
        yield "The detection probability uses each campaign's median errors, as the paper does."
    if model.as_published and any(anchor.reference_slope is not None for anchor in model.anchors.values()):
        yield "As published: the anchors' magnitudes carry the paper's pivot offset."
    for name in model.anchors:
        is_correlated = np.any(catalogue.correlations.get(name, 0))
        if is_correlated and not has_one_variance(group_of(model, name), stars_of(catalogue, name)):
            yield f"The covariance of {name} takes in its stars' unequal errors and scatters to first order only."
    if model.likelihood == "forward" and (
        copied := [key for name in model.campaigns for key in model.copied_columns(name)]
    ):
        yield f"The forward model takes {', '.join(dict.fromkeys(copied))} as independent of distance and period."
    for column, term in model.labels.items():
        what = "M_W is" if term.adds_to == "magnitude" else "The metallicities are"
        yield f"{what} on the scale of the stars whose {column} is not {' or '.join(term.offsets)}."
    unmodelled = [gate.at for name in model.campaigns for gate in model.gates(name) if gate.on.kind == "distance"]
    if model.likelihood == "conditional" and unmodelled:
        yield f"The conditional likelihood leaves {', '.join(unmodelled)} to the density of distances."


def _of_reddening(check: ModelCheck, model: Model, catalogue: Catalogue) -> Outcome:
    outcome = Outcome({})
    if unreddened := taken_as_unreddened(catalogue, model):
        advice = f"Give a Wesenheit index for {some_of(unreddened)}, or remove their extinction as the warning says."
        part = "galaxies" if model.campaigns and not model.reddening else ""  # the Milky Way then has its own row
        outcome.findings.append(Finding("reddening", "warning", "taken as unreddened", part=part, advice=advice))
    if not model.campaigns:
        return outcome
    if model.reddening:
        return outcome if unreddened else Outcome({}, findings=[Finding("reddening", "passed", "it is modelled")])
    if definition_of(catalogue).is_single_band:
        outcome.warnings.append(
            "The model has no [reddening], so this single band must have been corrected for dust already."
        )
    if reddening_axis(model, catalogue) is None:
        outcome.notes.append("Reddening could not be checked, since the catalogue has neither a colour nor E(B−V).")
        outcome.findings.append(Finding("reddening", "not run", NO_COLOUR))
    else:
        outcome.findings.append(check.finding_of_reddening(model.misfit == "fail"))
    return outcome


def _of_the_ladder(model: Model, catalogue: Catalogue, parameters: Mapping[str, Json]) -> Outcome:
    if not model.ladder:
        return Outcome({})
    outcome = check_ladder(model, parameters)
    if NOT_FOR_QUOTING in catalogue.warnings:
        outcome.findings.append(Finding("covariance", "warning", "approximate"))
    if WITHOUT_SYSTEMATICS in catalogue.warnings:
        advice = f"Give Pantheon+'s covariance with `{option('covariance', 'supernovae=FILE')}`."
        outcome.findings.append(Finding("covariance", "warning", "approximate", part="supernovae", advice=advice))
    return outcome


def _of_the_modes(catalogue: Catalogue) -> Outcome:
    may_hide = any(HIDDEN_OVERTONES in warning for warning in catalogue.warnings)
    return Outcome({}, findings=[Finding("overtones", "warning", "no mode is given")] if may_hide else [])


def judged_summary(outcome: Outcome, check: ModelCheck, model: Model, catalogue: Catalogue, **context: object) -> Json:
    """A gross misfit fails the result, unless its model says `misfit = "warn"`."""
    outcome = outcome.joined(check.of_galaxies)
    outcome = outcome.joined(_of_reddening(check, model, catalogue))
    outcome = outcome.joined(_of_the_modes(catalogue))
    outcome = outcome.joined(_of_the_ladder(model, catalogue, outcome.parameters))
    fails = check.status == "gross misfit" and model.misfit == "fail"
    found = [check.message] if check.message else []
    warnings = [*([] if fails else found), *outcome.warnings, *catalogue.warnings]
    outcome = replace(
        outcome,
        problems=[*(found if fails else []), *outcome.problems],
        warnings=warnings
        + offset_warnings(model, catalogue, {} if check.status == "gross misfit" else outcome.parameters),
        findings=[check.finding(model.misfit == "fail"), *outcome.findings, *_not_run(model, outcome.findings)],
        notes=[*catalogue.notes, *outcome.notes, *_approximations(model, catalogue)],
    )
    return summary_of(outcome, **context, **provenance(model, catalogue), model_check=check.as_json())
