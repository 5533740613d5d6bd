"""The training set: prior draws, simulated, summarised and whitened, in chunks."""

import math

import numpy as np

from sbi_pipeline.compression.added_columns import added_column_features
from sbi_pipeline.compression.colours import BandSummaries
from sbi_pipeline.compression.conditional import ConditionalSummaries
from sbi_pipeline.compression.summaries import Summaries, model_for_summaries
from sbi_pipeline.compression.tail_transform import TailWhitening
from sbi_pipeline.compression.truncated import TruncatedWhitening
from sbi_pipeline.compression.whitening import Whitening
from sbi_pipeline.formats import Format, format_for, is_conditional
from simulator.catalogue import Batch
from simulator.design import Design
from simulator.generation.mocks import Mocks, batch_size, draw_from_prior, simulate
from simulator.model.description import Model
from simulator.pilot.colours import ColourFit
from simulator.support.errors import InputError
from simulator.support.tasks import Chunk, ChunkRunner, chunk_sizes, concatenate, stream

_BATCHES_PER_CHUNK = 10
_MAX_UNFILLED_FRACTION = 0.5


GreySummaries = Summaries | ConditionalSummaries
AnySummaries = GreySummaries | BandSummaries


class Summariser:
    """Computes the summaries and the targets of a model's catalogues, as networks of one format read them."""

    has_learned_summaries = False

    def __init__(self, model: Model, format: Format | None = None) -> None:
        self.model = model
        self.format = format or format_for(model)
        self.summary_model = model_for_summaries(model) if self.format.describes_exact_metallicities else model
        if model.bands:
            self._colour_model = self.summary_model
            self.summary_model = self.summary_model.fixed_at(
                {name: model.parameters[name].median for name in model.colour_parameters}
            )

    def __call__(self, design: Design, batch: Batch) -> AnySummaries:
        colours = ColourFit(self._colour_model, design, batch) if self.model.bands else None
        grey = self.of_one_magnitude(design, colours.with_columns(batch) if colours else batch)
        if features := dict(added_column_features(self.model, batch, grey.residuals)):
            grey.features += features
            grey.table = np.column_stack([grey.table, *features.values()]).astype(np.float32)
        return BandSummaries(colours, grey) if colours and colours.group.priors else grey

    def of_one_magnitude(self, design: Design, batch: Batch) -> GreySummaries:
        """Summarise stars that have one magnitude, or whose bands a fit of their colours has reduced to one."""
        if is_conditional(self.model):
            return ConditionalSummaries(self.summary_model, design, batch, self.format)
        return Summaries(self.summary_model, design, batch, self.whitening_kind, format=self.format)

    @property
    def whitening_kind(self) -> type[Whitening]:
        if self.model.light_curve_parameters:  # many of them lie near their priors' bounds
            return TruncatedWhitening
        ladder = self.model.ladder
        # A user's function, or a limit on the ladder's stars, can leave the pilot fit far from the truth.
        return TailWhitening if self.has_learned_summaries or (ladder and ladder.hosts.cuts) else Whitening

    def mocks(self, design: Design, count: int, rng: np.random.Generator) -> Mocks:
        """Simulate `count` draws from the prior, and return the mocks in which enough stars passed the cuts."""
        given = draw_from_prior(self.model, count, rng)
        mocks = simulate(self.model, design, given, rng, covariates=True).only_filled()
        if len(mocks) < (1 - _MAX_UNFILLED_FRACTION) * count - 3 * np.sqrt(count) or not len(mocks):
            raise InputError(
                f"Only {len(mocks)} of {count} draws from the prior could fill a catalogue. Loosen the cuts, or "
                "give the responsible priors a narrower range, as in { uniform = [0, 2], training = [0.5, 1.5] }."
            )
        return mocks

    def simulate_pairs(self, design: Design, count: int, rng: np.random.Generator) -> tuple[AnySummaries, np.ndarray]:
        """Return the summaries and the targets of mocks simulated from `count` draws from the prior."""
        mocks = self.mocks(design, count, rng)
        summaries = self(design, mocks.stars)
        return summaries, summaries.whitening.to_targets(mocks.values).astype(np.float32)

    def example(self, design: Design) -> AnySummaries:
        """Return the summaries of a few simulations, from which their names and shapes can be read."""
        return self.simulate_pairs(design, 32, stream(0, "example"))[0]


def training_set(summariser: Summariser, design: Design, count: int, seed: int, run: ChunkRunner) -> Chunk:
    """Return the arrays "targets" and "table" (the summaries), with a row for each mock that filled its catalogue."""
    batch = max(batch_size(design), 8)
    sizes = chunk_sizes(count, batch * _BATCHES_PER_CHUNK)
    if summariser.model.likelihood == "forward" and batch > 100:
        # These summaries take so many small steps that, with fewer rows, threads would wait for the interpreter lock.
        batch = math.ceil(batch * _BATCHES_PER_CHUNK / 4)

    def chunk(number: int) -> Chunk:
        rng = stream(seed, "training set", number)
        parts = [summariser.simulate_pairs(design, max(size, 8), rng) for size in chunk_sizes(sizes[number], batch)]
        rows = concatenate({"table": summaries.table, "targets": targets} for summaries, targets in parts)
        return {key: value[: sizes[number]] for key, value in rows.items()}

    return concatenate(run("Simulating", chunk, len(sizes)))
