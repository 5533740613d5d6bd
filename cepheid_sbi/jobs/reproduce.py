"""Every fitted row of the paper's tables, beside ours."""

from collections.abc import Sequence
from pathlib import Path

from cepheid_sbi.data import sh0es
from cepheid_sbi.execution.progress import display
from cepheid_sbi.execution.runner import job_key
from cepheid_sbi.jobs.fit import fit
from cepheid_sbi.reading import for_model
from cepheid_sbi.report import paper_sections, tables
from cepheid_sbi.results import Check, Result, load_result, summary_of
from cepheid_sbi.storage import folders
from simulator.catalogue import fingerprint
from simulator.model.file import load_model
from simulator.support.errors import InputError, suggest
from validation.outcome import Outcome
from validation.published.paper import PUBLISHED, against_paper


def _fit_once(preset: str, as_published: bool, seed: int, device: str, checkpoint: str | Path | None) -> Result:
    model = load_model(preset, as_published=as_published)
    catalogue = for_model(sh0es.NAME, model)
    kept = Path(checkpoint, job_key(model, fingerprint(catalogue), seed)) if checkpoint else None
    if kept and (kept / folders.SUMMARY).exists():
        return load_result(kept)
    result = fit(catalogue, model, seed=seed, device=device, progress=False)
    if kept:
        with folders.staged(kept, overwrite=False) as folder:
            result._write_data(folder)
    return result


def reproduce(
    rows: Sequence[str] = (),
    *,
    seed: int = 0,
    checkpoint: str | Path | None = None,
    device: str = "cpu",
    progress: bool = True,
) -> Check:
    """Fit each row, named by its preset, as published and with one pivot. With a `checkpoint` folder it resumes."""
    for preset in (preset for preset in rows if preset not in PUBLISHED):
        raise InputError(f"The paper has no row '{preset}'. {suggest(preset, PUBLISHED)}")
    presets, show = list(dict.fromkeys(rows or PUBLISHED)), display(progress)
    published, compared, problems = {}, {}, []
    for done, preset in enumerate(presets):
        show("Fitting the paper's rows", done, len(presets))
        published[preset], ours = (_fit_once(preset, flag, seed, device, checkpoint) for flag in (True, False))
        compared[preset] = against_paper(preset, published[preset].summary["parameters"], bool(ours.model.anchors))
        problems += [
            f"{preset}: {problem}" for result in (published[preset], ours) for problem in result.summary["problems"]
        ]
        for name, row in compared[preset].items():
            row |= {f"one_pivot_{key}": ours.summary["parameters"][name][key] for key in ("mean", "sd")}
            if not row["agrees"]:
                problems.append(
                    f"{preset}: {name} differs from the paper by {row['shift']:+.2f}σ, and "
                    f"{row['width_ratio']:.2f} in width."
                )
    show("Fitting the paper's rows", len(presets), len(presets))
    notes = [note for result in published.values() for note in result.summary["notes"]]
    residuals = published["baseline"].summary["distance_residuals"] if "baseline" in published else {}
    summary = summary_of(
        Outcome({}, {}, problems, notes), check="reproduce", seed=seed, rows=compared, distance_residuals=residuals
    )
    return Check(
        summary,
        "The paper, reproduced",
        tables.reproduction(compared),
        lambda: paper_sections.of_results(published, seed),
    )
