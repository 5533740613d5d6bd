"""A small network that maps one star's columns to a few numbers. It is fitted with torch, and used with numpy."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch

from simulator.physics import Array

_WIDTH = 24
_ROWS_AT_ONCE = 8192  # few enough to stay in the processor's cache
_FARTHEST = 8.0  # mean deviations; inputs are held within this
_CORE = 1.0  # mean deviations; a star beyond this counts for less
_BATCH = 1024
_EXACT_ITERATIONS = 250
_NOISY_STEPS = 1000


@dataclass(frozen=True)
class Perceptron:
    """`layers` are weights and biases in turn, which end in the outputs' own units."""

    centre: Array
    scale: Array
    layers: Sequence[Array]

    @classmethod
    def fitted(cls, inputs: Array, outputs: Array, seed: int, *, is_noisy: bool) -> "Perceptron":
        """By least squares, to (rows, inputs) and (rows, outputs)."""
        centre = np.nan_to_num(np.nanmedian(inputs, axis=0))
        scale = np.nan_to_num(np.nanmean(np.abs(inputs - centre), axis=0)) + 1e-9
        mean = outputs.mean(axis=0)
        spread = outputs.std(axis=0)
        x = torch.as_tensor(_standardised(inputs, centre, scale))
        y = torch.as_tensor((outputs - mean) / (spread + 1e-30), dtype=torch.float32)
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed)
            linear = [torch.nn.Linear(*sizes) for sizes in pairwise([x.shape[1], _WIDTH, _WIDTH, y.shape[1]])]
            network = torch.nn.Sequential(linear[0], torch.nn.ReLU(), linear[1], torch.nn.ReLU(), linear[2])
            (_by_batches if is_noisy else _all_at_once)(network, x, y)
        layers = [part.detach().numpy() for layer in linear for part in (layer.weight.T, layer.bias)]
        layers[-2:] = layers[-2] * spread, layers[-1] * spread + mean
        return cls(centre, scale, [np.ascontiguousarray(part, np.float32) for part in layers])

    def __call__(self, inputs: Array) -> Array:
        """From (..., inputs) to (..., outputs)."""
        rows = inputs.reshape(-1, inputs.shape[-1])
        outputs = np.empty((len(rows), len(self.layers[-1])))
        for start in range(0, len(rows), _ROWS_AT_ONCE):
            x = _standardised(rows[start : start + _ROWS_AT_ONCE], self.centre, self.scale)
            for weights, bias in zip(self.layers[:-2:2], self.layers[1:-2:2], strict=True):
                x = np.maximum(x @ weights + bias, 0)
            outputs[start : start + _ROWS_AT_ONCE] = x @ self.layers[-2] + self.layers[-1]
        return outputs.reshape(*inputs.shape[:-1], -1)

    def arrays(self) -> list[Array]:
        return [self.centre, self.scale, *self.layers]

    @classmethod
    def of_arrays(cls, arrays: Sequence[Array]) -> "Perceptron":
        return cls(arrays[0], arrays[1], arrays[2:])


def _standardised(inputs: Array, centre: Array, scale: Array) -> Array:
    """A blank counts as the mean."""
    standard = np.clip(((inputs - centre) / scale).astype(np.float32), -_FARTHEST, _FARTHEST)
    standard[np.isnan(standard)] = 0
    return standard


def _all_at_once(network: torch.nn.Module, x: torch.Tensor, y: torch.Tensor) -> None:
    optimiser = torch.optim.LBFGS(
        network.parameters(), max_iter=_EXACT_ITERATIONS, history_size=20, line_search_fn="strong_wolfe"
    )

    # A wide prior makes some stars far odder than any real one. They need be right only in proportion.
    weights = 1 / (1 + x.square().mean(dim=1, keepdim=True) / _CORE**2) ** 2
    weights /= weights.mean()

    def loss() -> torch.Tensor:
        optimiser.zero_grad()
        error = torch.log(torch.mean(weights * (network(x) - y) ** 2) + 1e-6)
        error.backward()
        return error

    optimiser.step(loss)


def _by_batches(network: torch.nn.Module, x: torch.Tensor, y: torch.Tensor) -> None:
    optimiser = torch.optim.AdamW(network.parameters(), 0.01)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, _NOISY_STEPS)
    for rows in torch.randint(len(x), (_NOISY_STEPS, _BATCH)):
        optimiser.zero_grad()
        torch.mean((network(x[rows]) - y[rows]) ** 2).backward()
        optimiser.step()
        schedule.step()
