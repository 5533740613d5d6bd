"""Refits each row of the paper's results tables, and compares the estimates with the published ones."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from cepheid_sbi.data import sh0es
from cepheid_sbi.execution.runner import Job, job_key
from cepheid_sbi.jobs.common.exact import ExactAnalysis
from cepheid_sbi.jobs.common.summary import summary_of
from cepheid_sbi.jobs.fit import sample
from cepheid_sbi.reading import for_model
from cepheid_sbi.records import Fitted
from cepheid_sbi.report import tables
from cepheid_sbi.report.sections import paper_sections
from cepheid_sbi.results import Check, Result, load_result
from cepheid_sbi.storage import folders, manifests, result_folder
from likelihood.sampling.nuts import Plan
from simulator.catalogue import fingerprint
from simulator.model.file import load_model
from simulator.support.errors import InputError, suggest
from validation.findings import finding
from validation.of_fits.predictive import Prediction, check_predictive
from validation.outcome import Outcome
from validation.published.paper import PUBLISHED, against_paper


def _fit_or_load(preset: str, as_published: bool, job: Job) -> Result:
    """Fit a preset to the SH0ES sample, or load that fit from the job's checkpoint folder."""
    model = load_model(preset, as_published=as_published)
    catalogue = for_model(sh0es.NAME, model)
    saved = Path(job.checkpoint, job_key(model, fingerprint(catalogue), job.seed)) if job.checkpoint else None
    if saved and (saved / manifests.SUMMARY).exists():
        return load_result(saved)
    result = sample(ExactAnalysis(model, catalogue, job), Plan(), replace(job, progress=False), log_likelihood=False)
    if saved:
        with folders.staged(saved, overwrite=False) as folder:
            result_folder.write(folder, result)
    return result


def reproduce(
    rows: Sequence[str] = (),
    *,
    seed: int = 0,
    checkpoint: str | Path | None = None,
    device: str = "cpu",
    progress: bool = True,
) -> Check:
    """Fit the rows of the paper's results tables, both as published and with one pivot, and compare.

    Parameters
    ----------
    rows : sequence of str, default all
        The presets of the rows to fit.
    seed : int, default 0
        The same seed gives the same answer.
    checkpoint : str or path, optional
        A folder in which finished fits are kept, so that an interrupted call resumes.
    device : str, default "cpu"
        The device to compute on: "cpu", or a GPU such as "cuda:0".
    progress : bool, default True
        Show progress on standard error.

    Returns
    -------
    Check
        `summary["rows"]` has the published values beside the refitted ones.

    Raises
    ------
    InputError
        If the paper has no such row, or the real sample is unavailable.

    Examples
    --------
    >>> cs.reproduce(["mw-chi2"], progress=False).summary["rows"]["mw-chi2"]["M_W"]["agrees"]
    True
    """
    for preset in (preset for preset in rows if preset not in PUBLISHED):
        raise InputError(f"The paper has no row '{preset}'. {suggest(preset, PUBLISHED)}")
    job = Job(seed, checkpoint=checkpoint, device=device, progress=progress)
    presets = list(dict.fromkeys(rows or PUBLISHED))
    show = job.show
    published = {}
    compared = {}
    problems = []
    for done, preset in enumerate(presets):
        show("Fitting the paper's rows", done, len(presets))
        published[preset], one_pivot = (_fit_or_load(preset, flag, job) for flag in (True, False))
        compared[preset] = against_paper(preset, published[preset].summary["parameters"], bool(one_pivot.model.anchors))
        problems += [
            f"{preset}: {problem}"
            for result in (published[preset], one_pivot)
            for problem in result.summary["problems"]
        ]
        for name, row in compared[preset].items():
            row |= {f"one_pivot_{key}": one_pivot.summary["parameters"][name][key] for key in ("mean", "sd")}
            if not row["agrees"]:
                problems.append(
                    f"{preset}: {name} differs from the paper by {row['shift']:+.2f}σ, and "
                    f"{row['width_ratio']:.2f} in width."
                )
    show("Fitting the paper's rows", len(presets), len(presets))
    notes = [note for result in published.values() for note in result.summary["notes"]]
    warnings = [f"{preset}: {text}" for preset, r in published.items() for text in r.summary.get("warnings", ())]
    residuals = published["baseline"].summary["distance_residuals"] if "baseline" in published else {}
    agreed = [row["agrees"] for rows in compared.values() for row in rows.values()]
    findings = [
        finding("published", all(agreed), f"{sum(agreed)} of {len(agreed)} values", "all"),
        finding("source", len(problems) == agreed.count(False), "", ""),
    ]
    summary = summary_of(
        Outcome({}, {}, problems, notes, warnings, findings=findings),
        check="reproduce",
        seed=seed,
        rows=compared,
        relation={"band": "H"},
        distance_residuals=residuals,
    )

    def check_predictions(result: Fitted) -> Prediction:
        return check_predictive(result.model, result.catalogue, result.draws, job.stream("predictive"))

    return Check(
        summary,
        "The paper, reproduced",
        tables.reproduction(compared),
        lambda: paper_sections.sections_for(published, check_predictions),
    )
