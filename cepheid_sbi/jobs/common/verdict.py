"""What every posterior's verdict adds to its engine's own: the model check, and the approximations made."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from cepheid_sbi.execution.runner import Job
from cepheid_sbi.jobs.common.summary import provenance, summary_of
from cepheid_sbi.reading.quantities.zero_point import offset_warnings
from simulator.catalogue import Catalogue, stars_of
from simulator.design import Design
from simulator.model.description import Model
from simulator.support.spelling import either
from validation.findings import Finding
from validation.of_fits.model_check import ModelCheck, check_model, not_checked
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


def _approximations(model: Model, catalogue: Catalogue) -> Iterator[str]:
    if model.likelihood == "forward" and (model.as_published or model.detection_errors == "median"):
        yield "The detection probability uses each campaign's median errors, as the paper does."
    if model.as_published and any(anchor.reference_slope is not None for anchor in model.anchors.values()):
        yield "As published: the anchors' magnitudes carry the paper's pivot offset."
    for name, anchor in model.anchors.items():
        errors = stars_of(catalogue, name).get("OH_err", np.zeros(1))
        if anchor.metallicity == "noisy" and np.ptp(errors) > 0 and np.any(catalogue.correlations.get(name, 0)):
            yield f"The covariance of {name} takes in its stars' unequal metallicity errors to first order only."
    unmodelled = [gate.at for name in model.campaigns for gate in model.gates(name) if gate.on.kind == "distance"]
    if model.likelihood == "conditional" and unmodelled:
        yield f"The conditional likelihood leaves {', '.join(unmodelled)} to the density of distances."


def judged_summary(outcome: Outcome, check: ModelCheck, model: Model, catalogue: Catalogue, **context: object) -> Json:
    """A gross misfit fails the result, unless its model says `misfit = "warn"`."""
    fails = check.status == "gross misfit" and model.misfit == "fail"
    found = [check.message] if check.message else []
    warnings = [*([] if fails else found), *outcome.warnings, *catalogue.warnings]
    untried = [Finding("robustness", "not run")] if model.campaigns else []
    outcome = replace(
        outcome,
        problems=[*(found if fails else []), *outcome.problems],
        warnings=warnings
        + offset_warnings(model, catalogue, {} if check.status == "gross misfit" else outcome.parameters),
        findings=[check.finding(model.misfit == "fail"), *outcome.findings, *untried],
        notes=[*catalogue.notes, *outcome.notes, *_approximations(model, catalogue)],
    )
    return summary_of(outcome, **context, **provenance(model, catalogue), model_check=check.as_json())
