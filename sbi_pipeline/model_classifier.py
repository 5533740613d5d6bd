"""The Bayes factor of two simulators, from a classifier of their mocks.

A classifier that is trained on equal numbers of mocks from two models learns the log odds ln p(s | first) −
ln p(s | second) of the summaries s (Jeffrey & Wandelt 2024). Its inputs are the summaries of both models.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid

from sbi_pipeline.formats import format_for
from sbi_pipeline.misspecification import MisspecificationTest
from sbi_pipeline.network.standardised import StandardisedEstimator, seeded_torch
from sbi_pipeline.network.training import Checkpoint, Decay, fit_estimator
from sbi_pipeline.neural_posterior import misspecification_test_for, monitored_columns, summariser_for
from simulator.catalogue import Batch
from simulator.design import Design
from simulator.generation.mocks import batch_size
from simulator.generation.unaffected_errors import with_unaffected_errors
from simulator.model.description import Model
from simulator.support.errors import InputError
from simulator.support.tasks import Chunk, ChunkRunner, Progress, chunk_sizes, concatenate, stream

_NETWORKS = 3
_WIDTH = 64
_EPOCHS = 4
_DECAY = Decay(0.3)
_HELD_OUT = 0.1  # of the simulations, for the test of calibration
_BATCHES_PER_CHUNK = 5
_EXTREME = 1e4  # a summary that is not finite takes this value, which the misspecification test rejects


class _Classifier(StandardisedEstimator):
    """The probability of the label 1, for the first model, or 0."""

    def __init__(self, columns: int) -> None:
        layers = [nn.Linear(columns, _WIDTH), nn.SiLU(), nn.Linear(_WIDTH, _WIDTH), nn.SiLU(), nn.Linear(_WIDTH, 1)]
        super().__init__(nn.Sequential(*layers), 1, columns)

    def log_odds(self, table: Tensor) -> Tensor:
        return self.net(self.standardised(table))[:, 0]

    def log_prob(self, input: Tensor, condition: Tensor, **_: object) -> Tensor:
        return logsigmoid((2 * input[..., 0] - 1) * self.log_odds(condition))

    def sample(self, sample_shape: torch.Size, condition: Tensor, **_: object) -> Tensor:
        return torch.bernoulli(self.log_odds(condition).sigmoid().expand(*sample_shape, -1))[..., None]


class Classified(NamedTuple):
    """Arrays over catalogues: ln B, its sd between the networks, and each model's p-value of misspecification."""

    log_bayes_factor: np.ndarray
    sd: np.ndarray
    p_values: np.ndarray  # (catalogues, 2)


class ModelClassifier:
    """An ensemble of classifiers, trained on `simulations` mocks in all from the training priors of two models.

    `held_out` has ln B for further mocks as (2, mocks), and `unfilled` each model's fraction of unusable prior draws.
    """

    def __init__(
        self,
        models: Sequence[Model],
        designs: Sequence[Design],
        simulations: int,
        seed: int,
        run: ChunkRunner,
        progress: Progress,
    ) -> None:
        models = [model.for_training() for model in models]
        self.designs = [with_unaffected_errors(model, design) for model, design in zip(models, designs, strict=True)]
        self.summarisers = [
            summariser_for(model, design, format_for(model), simulations, seed, progress)
            for model, design in zip(models, self.designs, strict=True)
        ]
        self._refuse_other_columns()
        self._examples = [one.example(design) for one, design in zip(self.summarisers, self.designs, strict=True)]
        tables = self._simulate(simulations // 2, seed, run)
        self.unfilled = [1 - len(table) / (simulations // 2) for table in tables]
        count = min(map(len, tables))
        held_out, training = np.split(np.stack([table[:count] for table in tables], axis=1), [int(_HELD_OUT * count)])
        self._tests: list[MisspecificationTest] = [
            misspecification_test_for(model, example, self._own_columns(table, number), seed)
            for number, (model, example, table) in enumerate(zip(models, self._examples, tables, strict=True))
        ]
        labels = np.tile([[1.0], [0.0]], (len(training), 1))
        self._networks = []
        for number in range(_NETWORKS):
            with seeded_torch(network_seed := int(stream(seed, "classifiers", number).integers(2**62))):
                network = _Classifier(training.shape[-1])
            fit_estimator(
                network,
                labels,
                training.reshape(len(labels), -1),
                epochs=_EPOCHS,
                seed=network_seed,
                device="cpu",
                checkpoint=Checkpoint(),
                progress=lambda _, done, total, number=number: progress(
                    "Training", number * total + done, _NETWORKS * total
                ),  # type: ignore[misc]
                decay=_DECAY,
            )
            self._networks.append(network)
        self.held_out = np.array([self._log_odds(held_out[:, number]).mean(axis=0) for number in range(2)])

    def _refuse_other_columns(self) -> None:
        first, second = (
            {(name, key) for name, stars in one.mocks(design, 8, stream(0, "example")).stars.items() for key in stars}
            for one, design in zip(self.summarisers, self.designs, strict=True)
        )
        for name, key in sorted(first ^ second)[:1]:
            raise InputError(
                f"Only the {'first' if (name, key) in first else 'second'} model simulates the column {key} of {name}. "
                "A Bayes factor compares models of the same data, so give the other one that term or effect at zero."
            )

    def _table(self, designs: Sequence[Design], batch: Batch) -> np.ndarray:
        with np.errstate(all="ignore"):  # one model's pilot fit may fail on the other's mocks, which tells them apart
            tables = [one(design, batch).table for one, design in zip(self.summarisers, designs, strict=True)]
        return np.nan_to_num(np.hstack(tables), nan=_EXTREME).clip(-_EXTREME, _EXTREME)

    def _own_columns(self, table: np.ndarray, number: int) -> np.ndarray:
        return np.hsplit(table, [self._examples[0].table.shape[1]])[number]

    def _simulate(self, count: int, seed: int, run: ChunkRunner) -> list[np.ndarray]:
        """Return the summaries of each model's mocks."""
        batch = max(batch_size(self.designs[0]), 8)
        sizes = chunk_sizes(count, batch * _BATCHES_PER_CHUNK)

        def chunk(number: int) -> Chunk:
            rng = stream(seed, "mocks of two models", number)
            summariser, design = self.summarisers[number % 2], self.designs[number % 2]
            mocks = (summariser.mocks(design, max(size, 8), rng) for size in chunk_sizes(sizes[number // 2], batch))
            table = concatenate({"table": self._table(self.designs, one.stars)} for one in mocks)["table"]
            return {"table": table[: sizes[number // 2]]}

        chunks = list(run("Simulating", chunk, 2 * len(sizes)))
        return [concatenate(chunks[number::2])["table"] for number in range(2)]

    @torch.no_grad()
    def _log_odds(self, table: np.ndarray) -> np.ndarray:
        return np.array(
            [network.log_odds(torch.as_tensor(table, dtype=torch.float32)).numpy() for network in self._networks], float
        )

    def classify(self, designs: Sequence[Design], batch: Batch) -> Classified:
        """Return the Bayes factors of a batch of catalogues, whose design under each model is in `designs`."""
        table = self._table(designs, batch)
        log_odds = self._log_odds(table)
        p_values = [
            test.p_values(monitored_columns(example, self._own_columns(table, number)))
            for number, (test, example) in enumerate(zip(self._tests, self._examples, strict=True))
        ]
        return Classified(log_odds.mean(axis=0), log_odds.std(axis=0, ddof=1), np.transpose(p_values))
