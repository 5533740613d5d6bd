"""The estimator's training loop, which uses the `loss` of sbi's estimator interface.

sbi's own trainer collates each batch row by row, which costs more than this network does, and cannot resume.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sbi_pipeline.network.soap import Soap
from sbi_pipeline.network.standardised import StandardisedEstimator
from sbi_pipeline.network.threads import one_torch_thread
from simulator.support.tasks import Chunk, Progress, stream

LEARNING_RATE = 0.025
SBI_LEARNING_RATE = 0.004  # sbi's estimators are deeper
_WARM_UP_STEPS = 20
_LARGEST_GRADIENT = 5.0
_CURVE_POINTS = 20
_CURVE_ROWS = 2000  # of the training simulations, and of the held-out ones, on which the loss curves are measured
CURVES = ("epoch", "training", "validation")


class Decay(NamedTuple):
    """The weight decay of the whole estimator, and the further decay of its linear targets."""

    of_all: float = 0.02
    of_linear: float = 0.4  # the pilot fit leaves those targets nearly N(0, 1), so their gradients are mostly noise


DECAY = Decay()
CONDITIONAL_DECAY = Decay(0.15)  # conditional networks have fewer simulations, and would overfit them


class Checkpoint(NamedTuple):
    """The last saved state of an interrupted training, and the function that saves the state after each epoch."""

    last: Chunk | None = None
    save: Callable[[Chunk], None] = lambda state: None


def _one_epoch(
    estimator: StandardisedEstimator,
    targets: Tensor,
    table: Tensor,
    batches: Tensor,
    epoch: int,
    epochs: int,
    decay: Decay,
    learning_rate: float,
    progress: Progress,
    measure: Callable[[float], None],
) -> None:
    """Train on each batch in turn, and call `measure` with the fractional epoch a few times."""
    measured_steps = np.ceil(np.linspace(0, len(batches), math.ceil(_CURVE_POINTS / epochs) + 1))
    weights = list(estimator.parameters())
    optimiser = Soap(weights, decay.of_all)  # restarted each epoch, so that a checkpoint needs only the weights
    for step, rows in enumerate(batches):
        done = epoch * len(batches) + step + 1
        total = epochs * len(batches)
        schedule = min((step + 1) / _WARM_UP_STEPS, 1) * (1 + math.cos(math.pi * done / total)) / 2
        loss = estimator.loss(targets[rows], table[rows]).mean()
        gradients = torch.autograd.grad(loss, weights, materialize_grads=True)
        if (norm := float(torch.nn.utils.get_total_norm(gradients, error_if_nonfinite=True))) > _LARGEST_GRADIENT:
            gradients = tuple(gradient * (_LARGEST_GRADIENT / norm) for gradient in gradients)
        optimiser.step(gradients, learning_rate * schedule)
        estimator.shrink_linear(1 - decay.of_linear * learning_rate * schedule)
        if step + 1 in measured_steps:
            measure(done / len(batches))
        progress("Training", done, total)


@one_torch_thread()
def fit_estimator(
    estimator: StandardisedEstimator,
    targets: np.ndarray,
    table: np.ndarray,
    *,
    epochs: int,
    seed: int,
    device: str,
    checkpoint: Checkpoint,
    progress: Progress,
    decay: Decay = DECAY,
    learning_rate: float = LEARNING_RATE,
) -> tuple[float, dict[str, list[float]]]:
    """Train the estimator in place, with a cosine learning rate and seeded batches.

    Return the final validation loss, and the `CURVES`.
    """
    if not (np.isfinite(targets).all() and np.isfinite(table).all()):
        raise ValueError("A training row is not finite, and dropping it would change the prior.")
    theta, x = (torch.as_tensor(part, dtype=torch.float32) for part in (targets, table))
    estimator.standardise_by(x)
    if last := checkpoint.last:
        estimator.load_state_dict({key: torch.tensor(last[key]) for key in estimator.state_dict()})
    estimator = estimator.to(device)
    theta = theta.to(device)
    x = x.to(device)
    rows = len(x) - min(len(x) // 20, 10_000)
    size = math.isqrt(2 * len(x))
    points = last["curves"].tolist() if last and "curves" in last else []

    @torch.no_grad()
    def loss_of(part: slice) -> float:
        return float(estimator.loss(theta[part], x[part]).mean())

    def measure(epoch: float) -> None:
        points.append([epoch, loss_of(slice(min(rows, _CURVE_ROWS))), loss_of(slice(rows, rows + _CURVE_ROWS))])

    for epoch in range(int(last["epoch"]) if last else 0, epochs):
        order = stream(seed, "batches", epoch).permutation(rows)[: rows - rows % size]
        batches = torch.from_numpy(order).reshape(-1, size)
        _one_epoch(estimator, theta, x, batches, epoch, epochs, decay, learning_rate, progress, measure)
        weights = {key: value.cpu().numpy().copy() for key, value in estimator.state_dict().items()}
        checkpoint.save(weights | {"epoch": np.array(epoch + 1), "curves": np.array(points)})
    if not points:  # the checkpoint is from a release without curves
        measure(epochs)
    return loss_of(slice(rows, None)), dict(zip(CURVES, np.transpose(points).tolist(), strict=True))
