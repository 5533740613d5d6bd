"""A trained neural posterior: the estimator, with the model and the design that it belongs to."""

from dataclasses import dataclass
from functools import cached_property
from typing import NotRequired, Protocol, TypedDict

import numpy as np
import torch

from sbi_pipeline.compression.colours import BandWhitening
from sbi_pipeline.compression.conditional import JointWhitening
from sbi_pipeline.compression.whitening import Whitening
from sbi_pipeline.formats import Format, is_conditional
from sbi_pipeline.learned_summaries.summariser import LearnedSummaries, LearnedSummariser, learn_summariser
from sbi_pipeline.misspecification import MisspecificationTest
from sbi_pipeline.network.estimator import estimator_for
from sbi_pipeline.network.layout import layout_for
from sbi_pipeline.network.sbi_estimators import SbiEstimator
from sbi_pipeline.network.standardised import StandardisedEstimator, seeded_torch
from sbi_pipeline.network.training import (
    CONDITIONAL_DECAY,
    DECAY,
    LEARNING_RATE,
    SBI_LEARNING_RATE,
    Checkpoint,
    fit_estimator,
)
from sbi_pipeline.simulations import AnySummaries, Summariser, training_set
from simulator.catalogue import Batch
from simulator.design import Design
from simulator.generation.unaffected_errors import notes_on_errors, with_unaffected_errors
from simulator.model.description import Model
from simulator.model.priors import Prior
from simulator.model.usage import needed_functions, simulated_parameters
from simulator.physics import Values
from simulator.support.errors import InputError
from simulator.support.spelling import option
from simulator.support.tasks import ChunkRunner, Progress, chunk_sizes, no_progress, run_serially
from simulator.support.threads import one_blas_thread

_ROWS_PER_CALL = 4096


def find_device(name: str) -> str:
    """Return torch's name for a device, or raise InputError if the device is not available."""
    device = name.replace("gpu", "cuda")
    try:
        torch.zeros(1, device=device).cpu()
    except (RuntimeError, AssertionError, ImportError):
        raise InputError(f"torch has no device '{name}' here. Use {option('device', 'cpu')}.") from None
    return device


def monitored_columns(summaries: AnySummaries, table: np.ndarray) -> np.ndarray:
    """Return the columns of `table` that the misspecification test monitors."""
    return table[:, -len(summaries.features) :][:, [feature.role == "observed" for feature in summaries.features]]


class Summarised(Protocol):
    """The summaries and the whitening of a batch of catalogues, which are all that sampling needs."""

    @property
    def table(self) -> np.ndarray: ...

    @property
    def whitening(self) -> Whitening | JointWhitening | BandWhitening: ...


class TrainingRecord(TypedDict):
    simulations: int
    unfilled: int
    epochs: int
    seed: int
    validation_loss: float
    losses: NotRequired[dict[str, list[float]]]  # the loss curves, which earlier releases did not keep
    notes: NotRequired[list[str]]


@dataclass(frozen=True, eq=False)
class NeuralPosterior:
    """A trained density estimator with its misspecification test.

    `model` has the training prior. `format` is the stored network's format, which fixes its summaries.
    """

    model: Model
    design: Design
    estimator: StandardisedEstimator
    misspecification_test: MisspecificationTest
    record: TrainingRecord
    format: Format
    learned_summaries: LearnedSummaries | None = None

    @property
    def priors(self) -> dict[str, Prior]:
        return simulated_parameters(self.model)

    @cached_property
    def summariser(self) -> Summariser:
        if self.learned_summaries:
            return LearnedSummariser(self.model, self.learned_summaries, self.format)
        return Summariser(self.model, self.format)

    def summarise(self, batch: Batch, design: Design | None = None) -> AnySummaries:
        """Return a batch's summaries, ignoring per-star metallicity errors if the network was trained without them."""
        batch = {
            name: {key: column for key, column in stars.items() if key != "OH_err" or key in self.design[name].errors}
            for name, stars in batch.items()
        }
        return self.summariser(design or self.design, batch)

    def misfit(self, summaries: AnySummaries) -> tuple[float, list[str]]:
        """Return one catalogue's p-value in the misspecification test, and descriptions of the summaries that fail."""
        names = [f"{f.population} {f.name}".strip() for f in summaries.features if f.role == "observed"]
        return float(self.misfit_p_values(summaries)[0]), self.misspecification_test.culprits(
            monitored_columns(summaries, summaries.table), names
        )

    def misfit_p_values(self, summaries: AnySummaries) -> np.ndarray:
        return self.misspecification_test.p_values(monitored_columns(summaries, summaries.table))

    def _tensor(self, array: np.ndarray) -> torch.Tensor:
        return torch.as_tensor(array, dtype=torch.float32, device=self.estimator.median.device)

    @torch.no_grad()
    def sample(self, summaries: Summarised, count: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Return posterior draws of each parameter, as (count, catalogues)."""
        generator = torch.Generator().manual_seed(int(rng.integers(2**62)))
        table = self._tensor(summaries.table)
        sizes = chunk_sizes(count, max(_ROWS_PER_CALL // len(table), 1))
        targets = [self.estimator.sample(torch.Size([size]), table, generator=generator) for size in sizes]
        return summaries.whitening.from_targets(torch.cat(targets).cpu().numpy())[0]

    @torch.no_grad()
    def log_density(self, summaries: Summarised, values: Values) -> np.ndarray:
        """Return the log posterior density at `values`, in which each parameter is (draws, catalogues)."""
        targets = summaries.whitening.to_targets(values)
        table = self._tensor(summaries.table)
        blocks = self._tensor(targets).split(max(_ROWS_PER_CALL // len(table), 1))
        log_target_density = torch.cat([self.estimator.log_prob(block, table) for block in blocks]).cpu().numpy()
        return log_target_density + summaries.whitening.from_targets(targets)[1]


def summariser_for(
    model: Model, design: Design, format: Format, simulations: int, seed: int, progress: Progress
) -> Summariser:
    """Return a model's summariser, after learning the summaries of any rules and effects."""
    if not (format.learned_summaries and needed_functions(model)):
        return Summariser(model, format)
    progress("Learning summaries for your functions", 0, 1)
    with one_blas_thread():
        summariser = learn_summariser(model, design, simulations, seed)
    progress("Learning summaries for your functions", 1, 1)
    return summariser


def misspecification_test_for(
    model: Model, example: AnySummaries, table: np.ndarray, seed: int
) -> MisspecificationTest:
    """Fit the misspecification test to a `table` of simulated summaries, with a group for each population."""
    owners = [feature.population for feature in example.features if feature.role == "observed"]
    groups = [[i for i, owner in enumerate(owners) if owner in ("", name)] for name in model.populations_and_hosts]
    return MisspecificationTest.learn(monitored_columns(example, table[:100_000]), groups, seed)


def train(
    model: Model,
    design: Design,
    *,
    simulations: int,
    epochs: int,
    seed: int,
    device: str = "cpu",
    run: ChunkRunner = run_serially,
    checkpoint: Checkpoint | None = None,
    progress: Progress = no_progress,
    format: Format,
    misspecification_test: MisspecificationTest | None = None,
    sbi_estimator: str | None = None,
) -> NeuralPosterior:
    """Simulate a training set and train a neural posterior on it.

    Unless a misspecification test is given, one is fitted to the same simulations.
    """
    model = model.for_training()
    device = find_device(device)
    if not simulated_parameters(model):
        raise InputError("The model has no free parameter. Give at least one a prior.")
    notes = notes_on_errors(model, design)
    design = with_unaffected_errors(model, design)
    summariser = summariser_for(model, design, format, simulations, seed, progress)
    example = summariser.example(design)
    rows = training_set(summariser, design, simulations, seed, run)
    estimator: StandardisedEstimator
    with seeded_torch(seed):
        if sbi_estimator:
            estimator = SbiEstimator(sbi_estimator, rows["targets"].shape[1], rows["table"].shape[1])
        else:
            width = 32 if simulations <= 500_000 else 48
            estimator = estimator_for(layout_for(summariser.summary_model, example, width, format.splits_topics))
    loss, curves = fit_estimator(
        estimator,
        rows["targets"],
        rows["table"],
        epochs=epochs,
        seed=seed,
        device=device,
        checkpoint=checkpoint or Checkpoint(),
        progress=progress,
        decay=CONDITIONAL_DECAY if is_conditional(model) or sbi_estimator else DECAY,
        learning_rate=SBI_LEARNING_RATE if sbi_estimator else LEARNING_RATE,
    )
    unfilled = simulations - len(rows["table"])
    record = TrainingRecord(
        simulations=simulations,
        unfilled=unfilled,
        epochs=epochs,
        seed=seed,
        validation_loss=loss,
        losses=curves,
        notes=notes,
    )
    misspecification_test = misspecification_test or misspecification_test_for(model, example, rows["table"], seed)
    learned_summaries = summariser.learned_summaries if isinstance(summariser, LearnedSummariser) else None
    return NeuralPosterior(model, design, estimator.eval(), misspecification_test, record, format, learned_summaries)
