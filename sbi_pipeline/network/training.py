"""The estimator's training loop, which uses the `loss` of sbi's estimator interface.

sbi's own trainer collates each batch row by row, which costs more than this network does, and cannot resume.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sbi_pipeline.network.estimator import Estimator
from sbi_pipeline.network.soap import Soap
from simulator.support.tasks import Chunk, Progress, stream

_LEARNING_RATE = 0.025
_WARM_UP_STEPS = 20
_LARGEST_GRADIENT = 5.0


class Decay(NamedTuple):
    """The weight decay of the whole estimator, and the further decay of its linear targets."""

    of_all: float = 0.02
    of_linear: float = 0.4  # the pilot fit leaves those targets nearly N(0, 1), so their gradients are mostly noise


DECAY = Decay()
CONDITIONAL_DECAY = Decay(0.15)  # conditional networks have fewer simulations, and would overfit them
LIGHT_CURVE_DECAY = Decay(0.15, 0.0)  # the linear targets include the supernovae's, which are far from normal


class Checkpoint(NamedTuple):
    """The last saved state of an interrupted training, and the function that saves the state after each epoch."""

    last: Chunk | None = None
    save: Callable[[Chunk], None] = lambda state: None


def _one_epoch(
    estimator: Estimator,
    targets: Tensor,
    table: Tensor,
    batches: Tensor,
    epoch: int,
    epochs: int,
    decay: Decay,
    progress: Progress,
) -> None:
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
        optimiser.step(gradients, _LEARNING_RATE * schedule)
        estimator.shrink_linear(1 - decay.of_linear * _LEARNING_RATE * schedule)
        progress("Training", done, total)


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
    decay: Decay = DECAY,
) -> float:
    """Train the estimator in place, with a cosine learning rate and seeded batches, and return the validation loss."""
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
    for epoch in range(int(last["epoch"]) if last else 0, epochs):
        order = stream(seed, "batches", epoch).permutation(rows)[: rows - rows % size]
        _one_epoch(estimator, theta, x, torch.from_numpy(order).reshape(-1, size), epoch, epochs, decay, progress)
        weights = {key: value.cpu().numpy().copy() for key, value in estimator.state_dict().items()}
        checkpoint.save(weights | {"epoch": np.array(epoch + 1)})
    with torch.no_grad():
        return float(estimator.loss(theta[rows:], x[rows:]).mean())
