"""Fitting the estimator with sbi's NPE trainer. The only module that drives that trainer."""

import copy
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from sbi.inference import NPE
from torch import Tensor

from sbi_pipeline.network.estimator import Estimator
from simulator.support.tasks import Chunk, Progress, stream

_LEARNING_RATE, _WARM_UP_STEPS = 0.014, 20
# SOAP (Vyas et al. 2024) needs far fewer passes than Adam on these small, ill-conditioned layers.
_SOAP: dict[str, Any] = {
    "betas": (0.9, 0.99),
    "weight_decay": 0.02,
    "precondition_frequency": 20,
    "max_precondition_dim": 128,
}


class Checkpoint(NamedTuple):
    """Where an interrupted training left off, and how to record where this one is."""

    last: Chunk | None = None
    save: Callable[[Chunk], None] = lambda state: None


class _Silent:
    """Takes sbi's logging calls, which would otherwise create a folder."""

    log_dir = None

    def __getattr__(self, name: str) -> Callable[..., None]:
        return lambda *args, **options: None


class _Batches:
    """Stands in for a DataLoader, whose row-by-row collation costs more than the network does."""

    def __init__(self, rows: int, batch_size: int, epoch: Callable[[], Iterator[tuple[Tensor, ...]]]) -> None:
        self.batch_size, self._count, self._epoch = batch_size, rows // batch_size, epoch

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[tuple[Tensor, ...]]:
        return self._epoch()


class _Trainer(NPE):
    """NPE with SOAP, a cosine learning rate, seeded batches, and a checkpoint before each epoch."""

    def __init__(
        self, estimator: Estimator, epochs: int, seed: int, device: str, checkpoint: Checkpoint, progress: Progress
    ) -> None:
        # The targets range over all of Rⁿ, and sbi needs no more than that of a prior in one round.
        zeros = torch.zeros(estimator.layout.targets, device=device)
        prior = torch.distributions.Independent(torch.distributions.Normal(zeros, 1.0), 1)
        super().__init__(prior, lambda *_: estimator, device, tracker=_Silent(), show_progress_bars=False)
        self.estimator, self.epochs, self.seed = estimator, epochs, seed
        self.checkpoint, self.progress = checkpoint, progress
        self.first_epoch = int(checkpoint.last["epoch"]) if checkpoint.last else 0
        if checkpoint.last:
            estimator.load_state_dict({key: torch.tensor(checkpoint.last[key]) for key in estimator.state_dict()})

    def give(self, targets: Tensor, table: Tensor) -> None:
        """sbi would copy the rows three times, so it gets a few to probe shapes with and the batches read the rest."""
        self.data = [part.to(self._device) for part in (targets, table, torch.ones(len(table), 1, dtype=torch.bool))]
        self.append_simulations(targets[:100], table[:100], exclude_invalid_x=False, data_device="cpu")
        self.train_indices = self.val_indices = torch.arange(2)

    def get_dataloaders(self, *_: Any, **__: Any) -> Any:
        total = len(self.data[0])
        held_out = min(total // 20, 10_000)
        self.rows, self.batch = total - held_out, math.isqrt(total)
        validation = [tuple(part[self.rows :] for part in self.data)]
        return _Batches(self.rows, self.batch, self._one_epoch), _Batches(held_out, held_out, validation.__iter__)

    def _one_epoch(self) -> Iterator[tuple[Tensor, ...]]:
        from pytorch_optimizer import SOAP  # takes a second, which inference need not wait for

        epoch, steps = self.first_epoch + self.epoch, self.rows // self.batch
        if epoch == self.epochs:  # sbi counts one epoch more than it is asked for
            self.final_weights = copy.deepcopy(self.estimator.state_dict())
            return
        if self.epoch:
            weights = {key: value.cpu().numpy().copy() for key, value in self.estimator.state_dict().items()}
            self.checkpoint.save(weights | {"epoch": np.array(epoch)})
        # A new optimiser for each epoch, so that the weights are all that a checkpoint needs.
        self.optimizer = SOAP(self.estimator.parameters(), **_SOAP)
        order = torch.from_numpy(stream(self.seed, "batches", epoch).permutation(self.rows))
        for step in range(steps):
            done = epoch * steps + step + 1
            schedule = min((step + 1) / _WARM_UP_STEPS, 1) * (1 + math.cos(math.pi * done / (self.epochs * steps))) / 2
            self.optimizer.param_groups[0]["lr"] = _LEARNING_RATE * schedule
            rows = order[step * self.batch : (step + 1) * self.batch]
            yield tuple(part[rows] for part in self.data)
            self.progress("Training", done, self.epochs * steps)


def fit_estimator(
    estimator: Estimator,
    targets: np.ndarray,
    table: np.ndarray,
    *,
    epochs: int,
    seed: int,
    device: str,
    checkpoint: Checkpoint,
    progress: Progress,
) -> float:
    """Train in place on every row given; returns the loss on the rows held out."""
    theta, x = (torch.as_tensor(part, dtype=torch.float32) for part in (targets, table))
    if not (np.isfinite(targets).all() and np.isfinite(table).all()):
        raise ValueError("A training row is not finite, and dropping it would change the prior.")
    estimator.standardise_by(x)
    trainer = _Trainer(estimator, epochs, seed, device, checkpoint, progress)
    with warnings.catch_warnings(action="ignore"):  # of its own z-scoring and early stopping, both unused here
        trainer.give(theta, x)
        trainer.train(max_num_epochs=epochs - trainer.first_epoch, stop_after_epochs=epochs + 2, clip_max_norm=5.0)
    # sbi goes back to the best epoch that it saw, which would depend on where a run was interrupted.
    estimator.load_state_dict(trainer.final_weights)
    return float(trainer.summary["validation_loss"][-1])
