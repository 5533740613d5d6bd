"""The training set: prior draws, simulated, summarised and whitened, in chunks."""

import numpy as np

from sbi_pipeline.compression.conditional import ConditionalSummaries
from sbi_pipeline.compression.summaries import Summaries, as_summarised
from simulator.catalogue import Batch
from simulator.design import Design
from simulator.generation.mocks import batch_size, draw_from_prior, simulate
from simulator.model.description import Model
from simulator.support.errors import InputError
from simulator.support.tasks import Chunk, ChunkRunner, chunk_sizes, concatenate, stream

_BATCHES_PER_CHUNK = 10
_MOST_UNFILLED = 0.5


AnySummaries = Summaries | ConditionalSummaries


def summarise(model: Model, design: Design, batch: Batch) -> AnySummaries:
    return (ConditionalSummaries if model.likelihood == "conditional" and model.campaigns else Summaries)(
        model, design, batch
    )


def summarise_prior_draws(
    model: Model, design: Design, count: int, rng: np.random.Generator, seen: Model | None = None
) -> tuple[AnySummaries, np.ndarray]:
    """Summaries and targets for those of `count` prior draws that fill their catalogues, as the model `seen`."""
    mocks = simulate(model, design, draw_from_prior(model, count, rng), rng, covariates=True).only_filled()
    if len(mocks) < (1 - _MOST_UNFILLED) * count - 3 * np.sqrt(count) or not len(mocks):
        raise InputError(
            f"Only {len(mocks)} of {count} draws from the prior could fill a catalogue. Loosen the cuts, or "
            "give the responsible priors a narrower range, as in { uniform = [0, 2], training = [0.5, 1.5] }."
        )
    summaries = summarise(seen or as_summarised(model), design, mocks.stars)
    return summaries, summaries.whitening.to_targets(mocks.values).astype(np.float32)


def training_set(model: Model, design: Design, count: int, seed: int, run: ChunkRunner) -> Chunk:
    """`targets` and `table`, with a row for each simulation that filled its catalogue."""
    batch, seen = max(batch_size(design), 8), as_summarised(model)
    sizes = chunk_sizes(count, batch * _BATCHES_PER_CHUNK)

    def chunk(number: int) -> Chunk:
        rng = stream(seed, "training set", number)
        parts = [
            summarise_prior_draws(model, design, max(size, 8), rng, seen) for size in chunk_sizes(sizes[number], batch)
        ]
        rows = concatenate({"table": summaries.table, "targets": targets} for summaries, targets in parts)
        return {key: value[: sizes[number]] for key, value in rows.items()}

    return concatenate(run("Simulating", chunk, len(sizes)))
