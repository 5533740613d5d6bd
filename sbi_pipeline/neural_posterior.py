"""A trained neural posterior: the estimator, with the model and the design that it belongs to."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TypedDict

import numpy as np
import torch

from sbi_pipeline.alarm import Alarm
from sbi_pipeline.compression.summaries import Summaries, as_summarised
from sbi_pipeline.network.estimator import Estimator
from sbi_pipeline.network.layout import layout_for
from sbi_pipeline.network.training import Checkpoint, fit_estimator
from sbi_pipeline.simulations import summarise_prior_draws, training_set
from simulator.catalogue import Batch, Catalogue
from simulator.design import Design, make_design
from simulator.model.description import Model
from simulator.physics import Values
from simulator.support.errors import InputError
from simulator.support.spelling import option
from simulator.support.tasks import ChunkRunner, Progress, chunk_sizes, no_progress, run_serially, stream

FORMAT = 2
_ROWS_PER_CALL = 4096


def find_device(name: str) -> str:
    device = name.replace("gpu", "cuda")
    try:
        torch.zeros(1, device=device).cpu()
    except (RuntimeError, AssertionError, ImportError):
        raise InputError(f"torch has no device '{name}' here. Use {option('device', 'cpu')}.") from None
    return device


def _watched(summaries: Summaries, table: np.ndarray) -> np.ndarray:
    return table[:, -len(summaries.features) :][:, [feature.role == "observed" for feature in summaries.features]]


class TrainingRecord(TypedDict):
    simulations: int
    unfilled: int
    epochs: int
    seed: int
    validation_loss: float


@dataclass(frozen=True, eq=False)
class NeuralPosterior:
    """`model` has the training prior. `format` is that of the stored network, which fixes its summaries."""

    model: Model
    design: Design
    estimator: Estimator
    alarm: Alarm
    record: TrainingRecord
    format: int = FORMAT

    @cached_property
    def _seen(self) -> Model:
        return self.model if self.format == 1 else as_summarised(self.model)

    def check_counts(self, counts: Mapping[str, tuple[int, int]]) -> None:
        for name, (fewest, most) in counts.items():
            low, high = (1, parent) if (parent := self.design[name].parent) else self.design[name].stars
            if fewest < low or most > high:
                raise InputError(
                    f"The network is for another design: it takes {low if low == high else f'{low} to {high}'} "
                    f"{name} stars, not {fewest if fewest < low else most}. Train one on this catalogue, or over a "
                    f"range of counts with {option('stars', f'{name}=10:500')}."
                )

    def check_design(self, catalogue: Catalogue) -> None:
        """Refuse other star counts or anchors. Other error levels are for the alarm to find."""
        design = make_design(self.model, catalogue)
        self.check_counts({name: sample.stars for name, sample in design.items()})
        for name, found in design.items():
            trained = self.design[name]
            if name in self.model.anchors and not (
                np.allclose(np.sort(found.errors["mW_err"]), np.sort(trained.errors["mW_err"]), rtol=1e-4)
                and np.isclose(np.mean(found.correlation), np.mean(trained.correlation), rtol=1e-4)
            ):
                raise InputError(
                    f"The network is for another design: {name} has other errors. Train one on this catalogue."
                )

    def summarise(self, batch: Batch, design: Design | None = None) -> Summaries:
        """A network trained with one error for all metallicities keeps to it, whatever the stars' own are."""
        batch = {
            name: {key: column for key, column in stars.items() if key != "OH_err" or key in self.design[name].errors}
            for name, stars in batch.items()
        }
        return Summaries(self._seen, design or self.design, batch)

    def misfit(self, summaries: Summaries) -> tuple[float, list[str]]:
        names = [f"{f.population} {f.name}".strip() for f in summaries.features if f.role == "observed"]
        return float(self.misfit_p_values(summaries)[0]), self.alarm.culprits(
            _watched(summaries, summaries.table), names
        )

    def misfit_p_values(self, summaries: Summaries) -> np.ndarray:
        return self.alarm.p_values(_watched(summaries, summaries.table))

    def _tensor(self, array: np.ndarray) -> torch.Tensor:
        return torch.as_tensor(array, dtype=torch.float32, device=self.estimator.median.device)

    @torch.no_grad()
    def sample(self, summaries: Summaries, count: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Draws as (count, catalogues)."""
        generator, table = torch.Generator().manual_seed(int(rng.integers(2**62))), self._tensor(summaries.table)
        sizes = chunk_sizes(count, max(_ROWS_PER_CALL // len(table), 1))
        targets = [self.estimator.sample(torch.Size([size]), table, generator=generator) for size in sizes]
        return summaries.whitening.from_targets(torch.cat(targets).cpu().numpy())[0]

    @torch.no_grad()
    def log_density(self, summaries: Summaries, values: Values) -> np.ndarray:
        """At parameters (draws, catalogues)."""
        targets, table = summaries.whitening.to_targets(values), self._tensor(summaries.table)
        blocks = self._tensor(targets).split(max(_ROWS_PER_CALL // len(table), 1))
        learnt = torch.cat([self.estimator.log_prob(block, table) for block in blocks]).cpu().numpy()
        return learnt + summaries.whitening.from_targets(targets)[1]


def summaries_are_those_of_format_1(model: Model, design: Design) -> bool:
    """If so, the simulations of an interrupted training are still good, whichever format they were made for."""
    model = model.for_training()
    first, second = (summarise_prior_draws(model, design, 32, stream(0, "example"), seen) for seen in (model, None))
    return np.array_equal(first[0].table, second[0].table) and np.array_equal(first[1], second[1])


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
) -> NeuralPosterior:
    model, device = model.for_training(), find_device(device)
    if not model.parameters:
        raise InputError("The model has no free parameter. Give at least one a prior.")
    example, _ = summarise_prior_draws(model, design, 32, stream(seed, "example"))
    rows = training_set(model, design, simulations, seed, run)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        estimator = Estimator(layout_for(as_summarised(model), example, width=32 if simulations <= 500_000 else 48))
        loss = fit_estimator(
            estimator,
            rows["targets"],
            rows["table"],
            epochs=epochs,
            seed=seed,
            device=device,
            checkpoint=checkpoint or Checkpoint(),
            progress=progress,
        )
    unfilled = simulations - len(rows["table"])
    record = TrainingRecord(simulations=simulations, unfilled=unfilled, epochs=epochs, seed=seed, validation_loss=loss)
    owners = [feature.population for feature in example.features if feature.role == "observed"]
    groups = [[i for i, owner in enumerate(owners) if owner in ("", name)] for name in model.populations]
    return NeuralPosterior(
        model, design, estimator.eval(), Alarm.learn(_watched(example, rows["table"][:100_000]), groups, seed), record
    )
