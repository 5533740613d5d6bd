"""Tests the sensitivity of a result to subsamples and to modelling choices."""

from pathlib import Path

import numpy as np

from cepheid_sbi.execution.runner import Job
from cepheid_sbi.jobs.common.summary import summary_of
from cepheid_sbi.report import inherited, tables, verdict
from cepheid_sbi.report.page import Section
from cepheid_sbi.report.sections import check_sections
from cepheid_sbi.report.systematics import without_robustness
from cepheid_sbi.results import Check, Result, ResultLike, load_result
from likelihood.density.tractability import require_likelihood
from simulator.catalogue import fingerprint
from simulator.support.errors import InputError
from validation.findings import SAMPLER_CHECKS
from validation.of_fits.consistency.conflicts import MATERIAL_SHIFT, ConsistencyTest
from validation.of_fits.ladder import robustness as ladder_robustness
from validation.of_fits.robustness import check_robustness, far_from_the_relation, with_conflicts


def validate_robustness(
    result: ResultLike,
    *,
    seed: int = 0,
    jobs: int = 1,
    scheduler: str | None = None,
    checkpoint: str | Path | None = None,
    device: str = "cpu",
    progress: bool = True,
) -> Check:
    """Refit a result's catalogue in subsamples and under other modelling choices, and total a systematic error.

    A ladder is fitted without each anchor, method, source, indicator and host, under each rule for the hosts'
    selection, with a broken slope, and with other ranges of period.

    Parameters
    ----------
    result : Result, str or path
        A result, or its folder.
    seed : int, default 0
        The same seed gives the same answer.
    jobs : int, default 1
        Worker processes of a local Dask cluster. 1 uses threads and no cluster.
    scheduler : str, optional
        The address of your own Dask cluster.
    checkpoint : str or path, optional
        A folder in which finished work is kept, so that an interrupted call resumes.
    device : str, default "cpu"
        The device to compute on: "cpu", or a GPU such as "cuda:0".
    progress : bool, default True
        Show progress on standard error.

    Returns
    -------
    Check
        Each refit is in `summary["variants"]`, and the error budget in `summary["systematics"]`. The check fails only
        if the original fit's checks reject its model or its sample. If you save the check inside the result's folder,
        the result's verdict and table show the check too.

    Raises
    ------
    InputError
        If the result has neither a Milky Way campaign nor a ladder, or its model has no exact likelihood.

    Examples
    --------
    >>> check = cs.validate_robustness(result, progress=False)
    >>> check.summary["variants"]["Near half"]["stars"]
    11
    """
    result = load_result(result)
    job = Job(seed, jobs, scheduler, checkpoint, device, progress)
    model = result.model
    catalogue = result.catalogue
    outlying = _outlying(result)
    if not (model.campaigns or model.ladder):
        raise InputError("A robustness check needs a result with a Milky Way campaign, or a ladder.")
    require_likelihood(model)
    runner = job.runner("robustness at the modes", model, fingerprint(catalogue), outlying, seed)
    fitted = result.summary["parameters"]
    test = ConsistencyTest(model, catalogue, device)
    is_split = test.applies
    consistency = result.summary.get("consistency", {})
    if is_split and not consistency:
        consistency = test.measure(fitted, result.summary.get("relation", {}))
    if model.ladder:
        outcome = ladder_robustness.check_robustness(model, catalogue, fitted, seed, runner, device)
    else:
        outcome = check_robustness(model, catalogue, fitted, outlying, consistency, runner, device)
    if is_split:
        outcome = with_conflicts(outcome, consistency, model)
    fit_summary = without_robustness(result.summary)
    new_warnings = [warning for warning in fit_summary.get("warnings", ()) if warning not in outcome.warnings]
    # The check inherits the fit's failures, except convergence failures, because it uses no chains.
    is_rejected = any(
        row["status"] == "failed" and row["name"] not in SAMPLER_CHECKS for row in verdict.checks(fit_summary)
    )
    summary = summary_of(
        outcome.joined(
            inherited.from_fits({"The result": fit_summary | {"warnings": new_warnings}}, must_pass=is_rejected)
        ),
        check="robustness",
        seed=seed,
        variants=outcome.variants,
        limit=outcome.limit,
        material=MATERIAL_SHIFT,
        systematics=outcome.systematics,
        **({"consistency": consistency} if consistency else {}),
        stars=result.summary["stars"],
        inputs=result.summary["inputs"],
        relation={"band": catalogue.band, "magnitude": catalogue.magnitude},
    )

    def sections() -> list[Section]:
        return [
            Section("Systematic errors", table=tables.budget(summary), text=outcome.systematics["rule"]),
            *check_sections.hubble_constant_by_variant(summary),
            check_sections.robustness(summary),
        ]

    return Check(summary, "Robustness", tables.robustness(summary), sections)


def _outlying(result: Result) -> np.ndarray:
    """Return a mask of the outliers, by outlier probability if the result has one, and otherwise by residual."""
    if (distances := result.distances) is None or "outlier_probability" not in distances.colnames:
        return far_from_the_relation(result.model, result.catalogue, result.draws)
    return np.isin(result.catalogue["name"], distances["name"][distances["outlier_probability"] > 0.5])
