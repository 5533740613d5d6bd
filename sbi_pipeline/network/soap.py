"""SOAP (Vyas et al. 2024, algorithm 3): Adam, along the principal axes of each weight array's gradients.

It needs far fewer passes than Adam on our small, ill-conditioned layers. With so many small arrays, the time goes in
calls to torch, so all that acts element by element acts on one flat buffer. Training takes a quarter longer with
the library pytorch_optimizer, which takes the arrays one by one.
"""

import math
from collections.abc import Iterable, Sequence
from typing import cast

import torch
from torch import Tensor

# Adam's β₁ and β₂
_MOMENTUM = 0.9
_MEMORY = 0.99
_STEPS_BETWEEN_TURNS = 20
_LONGEST_AXIS = 128  # a longer one is not rotated


def _rotated(array: Tensor, bases: Sequence[Tensor | None]) -> Tensor:
    """Each index in turn is taken to its basis and moved to the end."""
    if array.ndim == 1:
        return array
    if array.ndim == 2:  # the same in fewer calls
        array = array if bases[0] is None else bases[0].T @ array
        return array if bases[1] is None else array @ bases[1]
    shape = array.shape
    for size, basis in zip(shape, bases, strict=True):
        array = array.reshape(size, -1).T
        array = array if basis is None else array @ basis
    return array.reshape(shape)


class _Frame:
    """For each index of one array, the running covariance of its gradients and that covariance's eigenvectors."""

    def __init__(self, gradient: Tensor) -> None:
        turning = [axis for axis, size in enumerate(gradient.shape) if gradient.ndim > 1 and 1 < size <= _LONGEST_AXIS]
        self.covariances = {axis: gradient.new_zeros([gradient.shape[axis]] * 2) for axis in turning}
        self.bases: list[Tensor | None] = [None] * gradient.ndim
        self.record(gradient)
        for axis, covariance in self.covariances.items():
            self.bases[axis] = torch.linalg.eigh(covariance.cpu().double())[1].flip(1).to(gradient)

    @property
    def inverses(self) -> list[Tensor | None]:
        return [None if basis is None else basis.T for basis in self.bases]

    def record(self, gradient: Tensor) -> None:
        for axis, covariance in self.covariances.items():
            rows = gradient.transpose(0, axis).flatten(1)
            covariance.addmm_(rows, rows.T, beta=_MEMORY, alpha=1 - _MEMORY)

    def turn(self, mean: Tensor, square: Tensor) -> None:
        """One power iteration on each basis. Adam's two moments follow, in place."""
        unrotated = _rotated(mean.clone(), self.inverses)
        for axis, covariance in self.covariances.items():
            image = covariance @ (basis := cast(Tensor, self.bases[axis]))
            order = (image * basis).sum(0).argsort(descending=True)
            square.copy_(square.index_select(axis, order))
            self.bases[axis] = torch.linalg.qr(image[:, order])[0]
        mean.copy_(_rotated(unrotated, self.bases))


class Soap:
    """With decoupled weight decay. The first step only finds the axes."""

    def __init__(self, weights: Iterable[Tensor], decay: float) -> None:
        self.weights = list(weights)
        self.decay = decay
        self.steps = 0
        self.frames: list[_Frame] = []
        self.mean, self.square, self.change = self.weights[0].new_zeros(3, sum(w.numel() for w in self.weights))
        self.means, self.squares, self.changes = map(self._by_array, (self.mean, self.square, self.change))

    def _by_array(self, flat: Tensor) -> list[Tensor]:
        parts = flat.split([weight.numel() for weight in self.weights])
        return [part.view_as(weight) for part, weight in zip(parts, self.weights, strict=True)]

    @torch.inference_mode()
    def step(self, gradients: Sequence[Tensor], rate: float) -> None:
        if not self.frames:
            self.frames = list(map(_Frame, gradients))
            return
        self.steps += 1
        rotated = torch.cat([_rotated(g, frame.bases).ravel() for g, frame in zip(gradients, self.frames, strict=True)])
        self.mean.lerp_(rotated, 1 - _MOMENTUM)
        self.square.lerp_(rotated.square_(), 1 - _MEMORY)
        torch.div(self.mean, self.square.sqrt().add_(1e-8), out=self.change)
        length = rate * math.sqrt(1 - _MEMORY**self.steps) / (1 - _MOMENTUM**self.steps)
        for weight, gradient, change, frame in zip(self.weights, gradients, self.changes, self.frames, strict=True):
            weight.mul_(1 - rate * self.decay).sub_(_rotated(change, frame.inverses), alpha=length)
            frame.record(gradient)
        if self.steps % _STEPS_BETWEEN_TURNS == 0:
            for frame, mean, square in zip(self.frames, self.means, self.squares, strict=True):
                frame.turn(mean, square)
