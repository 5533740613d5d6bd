"""Simulates many mock catalogues in vectorised batches."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from cepheid_sbi.batches import MockBatch
from cepheid_sbi.execution.runner import Job
from cepheid_sbi.jobs.simulate import design_like
from cepheid_sbi.reading import DataLike
from simulator.design import Design, StarCounts
from simulator.generation import mocks
from simulator.generation.conditional import fit_population_parameters
from simulator.generation.unaffected_errors import notes_on_errors
from simulator.model.description import Model
from simulator.model.file import ModelLike, load_model
from simulator.support.errors import MAX_SIMULATIONS, InputError, check_count
from simulator.support.tasks import Chunk, chunk_sizes, stream

_MAX_STARS = 200_000_000  # over all catalogues, at about 70 bytes each


def simulate_many(
    model: ModelLike,
    count: int,
    parameters: Mapping[str, ArrayLike] | None = None,
    like: DataLike | None = None,
    stars: StarCounts | None = None,
    seed: int = 0,
    *,
    jobs: int = 1,
    scheduler: str | None = None,
    checkpoint: str | Path | None = None,
    progress: bool = True,
) -> MockBatch:
    """Make many mock catalogues at once, from the prior or at parameters of your own.

    Parameters
    ----------
    model : Model, str, path or dict
        A model in any form that `load_model` accepts.
    count : int
        The number of parameter draws. Draws at which too few stars pass the cuts are in the batch's `unfilled`.
    parameters : dict, optional
        One value or `count` values for each named parameter. The other parameters take their true values, as in
        `simulate`. By default all parameters are drawn from the prior.
    like : Catalogue, str, path, Table or DataFrame, optional
        A catalogue whose star counts and errors the mocks copy. Under the conditional likelihood the mocks keep its
        stars and redraw their parallaxes, and also their metallicities if the parameters are drawn from the prior.
        With several bands, they always redraw their metallicities and colours.
    stars : dict, optional
        Star counts by population, or ranges of them.
    seed : int, default 0
        The same seed gives the same answer.
    jobs : int, default 1
        Worker processes of a local Dask cluster. 1 uses threads and no cluster.
    scheduler : str, optional
        The address of your own Dask cluster.
    checkpoint : str or path, optional
        A folder in which finished work is kept, so that an interrupted call resumes.
    progress : bool, default True
        Show progress on standard error.

    Returns
    -------
    MockBatch

    Raises
    ------
    InputError
        If a name is unknown, a value is out of range, or the batch would hold over 200 million stars.

    Examples
    --------
    >>> batch = cs.simulate_many("mw", 200, progress=False)
    >>> len(batch) + len(batch.unfilled["M_W"])
    200
    """
    model = load_model(model)
    job = Job(seed, jobs, scheduler, checkpoint, progress=progress)
    design = design_like(model, like, stars)
    limit = min(MAX_SIMULATIONS, _MAX_STARS // sum(sample.max_rows for sample in design.values()))
    check_count("The number of catalogues", count, 1, limit)
    given = None if parameters is None else _expand_parameters(model, design, parameters, count)
    size = mocks.batch_size(design)
    sizes = chunk_sizes(count, size)

    def chunk(number: int) -> Chunk:
        rng = stream(seed, "many mocks", number)
        rows = sizes[number]
        if given is None:
            values = mocks.draw_from_prior(model, rows, rng)
        else:
            values = mocks.at_truth(model, {}, rows, rng) | {k: v[number * size :][:rows] for k, v in given.items()}
        batch = mocks.simulate(model, design, values, rng, rows, covariates=given is None or bool(model.bands))
        columns = {f"{i}/{key}": c for i, stars in enumerate(batch.stars.values()) for key, c in stars.items()}
        return columns | {f"value/{name}": value for name, value in batch.values.items()} | {"filled": batch.filled}

    chunks = job.runner("many mocks", model, design, count, given, seed)("Simulating", chunk, len(sizes))
    return _assemble_batch(model, design, chunks, seed)


def _expand_parameters(
    model: Model, design: Design, parameters: Mapping[str, ArrayLike], count: int
) -> dict[str, np.ndarray]:
    """Validate the given parameters, and return `count` values of each under its full name."""
    given: dict[str, np.ndarray] = {}
    merged = {**fit_population_parameters(model, design), **parameters}
    arrays = {key: np.asarray(value, float) for key, value in merged.items()}
    for key, values in arrays.items():
        if values.shape not in ((), (1,), (count,)):
            raise InputError(f"The parameter {key} has the shape {values.shape}. Give one value, or {count:,}.")
    for key, values in mocks.as_colours(model, arrays).items():
        mocks.expand_truth(model, {key: values.min()})
        given |= dict.fromkeys(mocks.expand_truth(model, {key: values.max()}), np.broadcast_to(values, count))
    return given


def _concatenate_column(chunks: list[Chunk], key: str) -> np.ndarray:
    """Concatenate the filled rows of one column, padded to the widest chunk. Pop it from the chunks to free memory."""
    parts = [chunk.pop(key) if chunk["filled"].all() else chunk.pop(key)[chunk["filled"]] for chunk in chunks]
    width = max(part.shape[1] for part in parts)
    return np.concatenate([p if p.shape[1] == width else np.pad(p, ((0, 0), (0, width - p.shape[1]))) for p in parts])


def _assemble_batch(model: Model, design: Design, chunks: list[Chunk], seed: int) -> MockBatch:
    filled = np.concatenate([chunk["filled"] for chunk in chunks])
    keys = [key.split("/", 1) for key in chunks[0]]
    values = {key[1]: np.concatenate([c["/".join(key)] for c in chunks]) for key in keys if key[0] == "value"}
    stars = {
        name: {key[1]: _concatenate_column(chunks, "/".join(key)) for key in keys if key[0] == str(i)}
        for i, name in enumerate(design)
    }
    notes = [f"Mock catalogues, made with seed {seed}."]
    if model.dust:
        notes.append(f"Their dust is '{model.dust.map}'.")
    notes += notes_on_errors(model, design)
    if not filled.all():
        notes.append(f"{np.sum(~filled):,} of {len(filled):,} parameter draws could not fill a catalogue.")
    filled_values = {name: value[filled] for name, value in values.items()}
    simulated = mocks.Mocks(
        stars, filled_values, filled[filled], design, model.candle, model.bands, tuple(model.added_columns())
    )
    return MockBatch(simulated, {name: value[~filled] for name, value in values.items()}, tuple(notes))
