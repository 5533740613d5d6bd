"""The Bayes factor between two models, from simulations alone."""

from pathlib import Path

import numpy as np

from cepheid_sbi.execution.runner import Job
from cepheid_sbi.jobs.common.summary import summary_of
from cepheid_sbi.jobs.interfaces.inputs import Catalogues, each_catalogue
from cepheid_sbi.jobs.train import MIN_SIMULATIONS, default_simulations
from cepheid_sbi.reading import DataLike, for_model
from cepheid_sbi.report import tables
from cepheid_sbi.report.sections import check_sections
from cepheid_sbi.results import Check
from sbi_pipeline.compatibility import check_design
from sbi_pipeline.model_classifier import Classified, ModelClassifier
from simulator.catalogue import UNITS, Batch, Catalogue
from simulator.design import Design, batch_of, make_design
from simulator.generation.unaffected_errors import notes_on_errors
from simulator.model.description import Model
from simulator.model.file import ModelLike, load_model
from simulator.model.usage import is_parallax_space
from simulator.support.errors import MAX_SIMULATIONS, InputError, check_count
from validation.on_mocks.odds import LIMIT, check_odds, check_resemblance
from validation.outcome import Json

_ORDINALS = ("first", "second")
_INCONCLUSIVE_BELOW = 1.0  # in |ln B|
_METHOD = (
    "ln B is that of the catalogue's summaries, and depends on both models' priors. Its ± is the scatter between "
    "networks, and leaves out any information that the summaries lose."
)


def bayes_factor(
    data: DataLike | Catalogues,
    first: ModelLike,
    second: ModelLike,
    *,
    simulations: int | None = None,
    seed: int = 0,
    jobs: int = 1,
    scheduler: str | None = None,
    checkpoint: str | Path | None = None,
    progress: bool = True,
) -> Check:
    """Estimate the Bayes factor between two models from their simulations, so that neither needs a likelihood.

    Parameters
    ----------
    data : Catalogue, str, path, Table, DataFrame, MockBatch or list
        The stars, or "sh0es" for the real sample. Several catalogues of one design share one training.
    first, second : Model, str, path or dict
        Two models of the same stars and columns. A positive ln B favours the first.
    simulations : int, optional
        The number of mocks of both models together. The default is that of `train`.
    seed : int, default 0
        The same seed gives the same answer.
    jobs : int, default 1
        Worker processes of a local Dask cluster. 1 uses threads and no cluster.
    scheduler : str, optional
        The address of your own Dask cluster.
    checkpoint : str or path, optional
        A folder in which finished simulations are kept, so that an interrupted call resumes.
    progress : bool, default True
        Show progress on standard error.

    Returns
    -------
    Check
        `summary["catalogues"]` has each catalogue's `log_bayes_factor` and its `sd`. Beyond ±5 that is only a bound,
        and `is_bound` is true. The check fails if the estimates are miscalibrated on held-out mocks, or if a single
        catalogue is unlike the mocks of both models.

    Raises
    ------
    InputError
        If the models differ in their likelihood, their stars or the columns that they simulate.

    Examples
    --------
    >>> no_offset = model.replace({"relation": {"parallax_offset": 0.0}})
    >>> check = cs.bayes_factor(cs.simulate(model), model, no_offset, simulations=2000, progress=False)
    >>> abs(check.summary["catalogues"][0]["log_bayes_factor"]) < 5
    True
    """
    models = [load_model(first), load_model(second)]
    job = Job(seed, jobs, scheduler, checkpoint, "cpu", progress)
    if any(map(is_parallax_space, models)) or models[0].likelihood != models[1].likelihood:
        raise InputError('A Bayes factor needs two models with the likelihood "forward", or two with "conditional".')
    simulations = min(map(default_simulations, models)) if simulations is None else simulations
    check_count("The number of simulations", simulations, 2 * MIN_SIMULATIONS, MAX_SIMULATIONS)
    catalogues = [_matched(one, models) for one in each_catalogue(data)]
    all_designs = [[make_design(*pair) for pair in zip(models, matched, strict=True)] for matched in catalogues]
    designs = all_designs[0]
    for matched in catalogues[1:]:
        for model, design, catalogue in zip(models, designs, matched, strict=True):
            check_design(model, design, catalogue)
    runner = job.runner("bayes factor", models, designs, simulations, seed)
    classifier = ModelClassifier(models, designs, simulations, seed, runner, job.show)
    rows = [
        _row(classifier.classify(pair, _batch(matched, pair)))
        for matched, pair in zip(catalogues, all_designs, strict=True)
    ]
    outcome = check_odds(classifier.held_out).joined(check_resemblance(np.array([row["p_values"] for row in rows])))
    outcome.notes.append(_METHOD)
    outcome.warnings.extend(warning for matched in catalogues for one in matched for warning in one.warnings)
    for ordinal, model, design, unfilled in zip(_ORDINALS, models, designs, classifier.unfilled, strict=True):
        outcome.notes.extend(notes_on_errors(model, design))
        if narrowed := [name for name, prior in model.parameters.items() if prior.training]:
            outcome.warnings.append(
                f"The {ordinal} model's evidence is for the `training` ranges of {', '.join(narrowed)}."
            )
        if unfilled:
            outcome.notes.append(
                f"{unfilled:.1%} of the {ordinal} model's prior cannot fill a catalogue, and is left out."
            )
    conclusions = [_conclusion(rows[0])] if len(rows) == 1 else []
    summary = summary_of(
        outcome, check="bayes factor", seed=seed, simulations=simulations, catalogues=rows, conclusions=conclusions
    )
    cells: list[list[tables.Cell]] = [
        [str(number), _in_words(row), *row["p_values"]] for number, row in enumerate(rows, 1)
    ]
    table = tables.Table(
        ["Catalogue", "ln B", *(f"p of the {ordinal} model" for ordinal in _ORDINALS)],
        cells,
        "Each p is that of the misspecification test.",
    )
    return Check(
        summary,
        "Bayes factor",
        table,
        lambda: [check_sections.odds(summary), *map(check_sections.model_listing, models)],
    )


def _matched(data: DataLike, models: list[Model]) -> list[Catalogue]:
    """Return the catalogue as each model reads it, which must be the same stars."""
    first, second = matched = [for_model(data, model, strict=False) for model in models]
    if not all(np.array_equal(first[key], second[key]) for key in ("name", "population")):
        raise InputError(
            f"The first model uses the stars {first.counts}, and the second {second.counts}. A Bayes factor compares "
            "models of the same stars, so leave out those that only one describes."
        )
    for key in (key for key in UNITS if not np.allclose(first[key], second[key], equal_nan=True)):
        raise InputError(f"The two models derive different values of {key}. Give them the same bands and candle.")
    return matched


def _batch(matched: list[Catalogue], designs: list[Design]) -> Batch:
    """Return one catalogue as a batch, with the columns that either model reads."""
    first, second = (batch_of(*pair) for pair in zip(matched, designs, strict=True))
    return {name: second[name] | stars for name, stars in first.items()}


def _row(classified: Classified) -> Json:
    value = float(classified.log_bayes_factor[0])
    row = {"log_bayes_factor": np.clip(value, -LIMIT, LIMIT), "sd": classified.sd[0], "is_bound": abs(value) > LIMIT}
    return row | {"p_values": classified.p_values[0].tolist()}


def _in_words(row: Json) -> str:
    value = row["log_bayes_factor"]
    return f"{'>' if value > 0 else '<'} {value:+g}" if row["is_bound"] else f"{value:+.2f} ± {row['sd']:.2f}"


def _conclusion(row: Json) -> str:
    value = row["log_bayes_factor"]
    if abs(value) < _INCONCLUSIVE_BELOW:
        return f"The data hardly tell the models apart: ln B is {_in_words(row)}."
    odds = f"{'more than' if row['is_bound'] else 'about'} {np.exp(abs(value)):.0f} to 1"
    return f"The data favour the {_ORDINALS[bool(value < 0)]} model by {odds}: ln B is {_in_words(row)}."
