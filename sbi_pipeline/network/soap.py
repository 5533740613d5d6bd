"""The SOAP optimiser (Vyas et al. 2024, algorithm 3): Adam in the eigenbasis of each weight array's gradients.

SOAP needs far fewer epochs than Adam on these small, ill-conditioned layers. With so many small arrays, calls to torch
dominate the time, so all elementwise operations act on one flat buffer. Training takes a quarter longer with
the library pytorch_optimizer, which updates the arrays one by one.
"""

import math
from collections.abc import Iterable, Sequence
from typing import cast

import torch
from torch import Tensor

# Adam's decay rates for the first and second moments
_BETA_1 = 0.9
_BETA_2 = 0.99
_STEPS_BETWEEN_BASIS_UPDATES = 20
_LONGEST_AXIS = 128  # longer axes are not rotated


def _rotated(array: Tensor, bases: Sequence[Tensor | None]) -> Tensor:
    """Return the array with each axis rotated into its basis. An axis whose basis is None is unchanged."""
    if array.ndim == 1:
        return array
    if array.ndim == 2:  # equivalent to the loop below, in fewer calls
        array = array if bases[0] is None else bases[0].T @ array
        return array if bases[1] is None else array @ bases[1]
    shape = array.shape
    for size, basis in zip(shape, bases, strict=True):
        array = array.reshape(size, -1).T
        array = array if basis is None else array @ basis
    return array.reshape(shape)


class _Preconditioner:
    """The running covariance of one array's gradients along each axis, and that covariance's eigenvectors."""

    def __init__(self, gradient: Tensor) -> None:
        rotated_axes = [
            axis for axis, size in enumerate(gradient.shape) if gradient.ndim > 1 and 1 < size <= _LONGEST_AXIS
        ]
        self.covariances = {axis: gradient.new_zeros([gradient.shape[axis]] * 2) for axis in rotated_axes}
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
            covariance.addmm_(rows, rows.T, beta=_BETA_2, alpha=1 - _BETA_2)

    def update_bases(self, mean: Tensor, square: Tensor) -> None:
        """Refine each basis by one power iteration, and carry Adam's two moments over to the new bases in place."""
        unrotated = _rotated(mean.clone(), self.inverses)
        for axis, covariance in self.covariances.items():
            image = covariance @ (basis := cast(Tensor, self.bases[axis]))
            order = (image * basis).sum(0).argsort(descending=True)
            square.copy_(square.index_select(axis, order))
            self.bases[axis] = torch.linalg.qr(image[:, order])[0]
        mean.copy_(_rotated(unrotated, self.bases))


class Soap:
    """SOAP with decoupled weight decay. The first step only initialises the bases."""

    def __init__(self, weights: Iterable[Tensor], decay: float) -> None:
        self.weights = list(weights)
        self.decay = decay
        self.steps = 0
        self.preconditioners: list[_Preconditioner] = []
        self.mean, self.square, self.change = self.weights[0].new_zeros(3, sum(w.numel() for w in self.weights))
        self.means, self.squares, self.changes = map(self._by_array, (self.mean, self.square, self.change))

    def _by_array(self, flat: Tensor) -> list[Tensor]:
        parts = flat.split([weight.numel() for weight in self.weights])
        return [part.view_as(weight) for part, weight in zip(parts, self.weights, strict=True)]

    @torch.inference_mode()
    def step(self, gradients: Sequence[Tensor], rate: float) -> None:
        if not self.preconditioners:
            self.preconditioners = list(map(_Preconditioner, gradients))
            return
        self.steps += 1
        rotated = torch.cat(
            [
                _rotated(g, preconditioner.bases).ravel()
                for g, preconditioner in zip(gradients, self.preconditioners, strict=True)
            ]
        )
        self.mean.lerp_(rotated, 1 - _BETA_1)
        self.square.lerp_(rotated.square_(), 1 - _BETA_2)
        torch.div(self.mean, self.square.sqrt().add_(1e-8), out=self.change)
        length = rate * math.sqrt(1 - _BETA_2**self.steps) / (1 - _BETA_1**self.steps)
        for weight, gradient, change, preconditioner in zip(
            self.weights, gradients, self.changes, self.preconditioners, strict=True
        ):
            weight.mul_(1 - rate * self.decay).sub_(_rotated(change, preconditioner.inverses), alpha=length)
            preconditioner.record(gradient)
        if self.steps % _STEPS_BETWEEN_BASIS_UPDATES == 0:
            for preconditioner, mean, square in zip(self.preconditioners, self.means, self.squares, strict=True):
                preconditioner.update_bases(mean, square)
