"""A small network that maps one star's columns to a few numbers. It is fitted with torch, and used with numpy."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch

from sbi_pipeline.network.threads import one_torch_thread
from simulator.physics import Array

_WIDTH = 24
_ROWS_AT_ONCE = 8192  # few enough to stay in the processor's cache
_INPUT_LIMIT = 8.0  # mean absolute deviations, at which the inputs are clipped
_CORE = 1.0  # mean absolute deviations, beyond which a star is down-weighted
_BATCH = 1024
_LBFGS_ITERATIONS = 250
_ADAM_STEPS = 1000


@dataclass(frozen=True)
class Perceptron:
    """A multilayer perceptron. `layers` alternates weights and biases, and the last pair gives unscaled outputs."""

    centre: Array
    scale: Array
    layers: Sequence[Array]

    @classmethod
    def fitted(cls, inputs: Array, outputs: Array, seed: int, *, is_noisy: bool) -> "Perceptron":
        """Fit a perceptron by least squares to `inputs` (rows, inputs) and `outputs` (rows, outputs)."""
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
            (_fit_by_adam if is_noisy else _fit_by_lbfgs)(network, x, y)
        layers = [part.detach().numpy() for layer in linear for part in (layer.weight.T, layer.bias)]
        layers[-2:] = layers[-2] * spread, layers[-1] * spread + mean
        return cls(centre, scale, [np.ascontiguousarray(part, np.float32) for part in layers])

    def __call__(self, inputs: Array) -> Array:
        """Map an array (..., inputs) to an array (..., outputs)."""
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
    def from_arrays(cls, arrays: Sequence[Array]) -> "Perceptron":
        return cls(arrays[0], arrays[1], arrays[2:])


def _standardised(inputs: Array, centre: Array, scale: Array) -> Array:
    """Return (inputs − centre) / scale, clipped, with missing values put at the centre."""
    standard = np.clip(((inputs - centre) / scale).astype(np.float32), -_INPUT_LIMIT, _INPUT_LIMIT)
    standard[np.isnan(standard)] = 0
    return standard


@one_torch_thread()
def _fit_by_lbfgs(network: torch.nn.Module, x: torch.Tensor, y: torch.Tensor) -> None:
    optimiser = torch.optim.LBFGS(
        network.parameters(), max_iter=_LBFGS_ITERATIONS, history_size=20, line_search_fn="strong_wolfe"
    )

    # A wide prior makes some stars far more extreme than real ones, and for those only the relative error matters.
    weights = 1 / (1 + x.square().mean(dim=1, keepdim=True) / _CORE**2) ** 2
    weights /= weights.mean()

    def loss() -> torch.Tensor:
        optimiser.zero_grad()
        error = torch.log(torch.mean(weights * (network(x) - y) ** 2) + 1e-6)
        error.backward()
        return error

    optimiser.step(loss)


@one_torch_thread()
def _fit_by_adam(network: torch.nn.Module, x: torch.Tensor, y: torch.Tensor) -> None:
    optimiser = torch.optim.AdamW(network.parameters(), 0.01)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, _ADAM_STEPS)
    for rows in torch.randint(len(x), (_ADAM_STEPS, _BATCH)):
        optimiser.zero_grad()
        torch.mean((network(x[rows]) - y[rows]) ** 2).backward()
        optimiser.step()
        schedule.step()
