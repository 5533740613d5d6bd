"""The base class of the neural networks, which standardises their inputs, and the seeding of torch's random numbers."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from sbi.neural_nets.estimators import ConditionalDensityEstimator
from torch import Tensor, nn

_GLOBAL_GENERATOR = threading.RLock()


@contextmanager
def seeded_torch(seed: int) -> Iterator[None]:
    """Seed torch's global generator for one thread at a time, and restore its state afterwards."""
    with _GLOBAL_GENERATOR, torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        yield


def compress(x: Tensor) -> Tensor:
    """Return x / √(1 + |x| / 2), which grows as a square root far out, so that no summary swamps the others."""
    return x * (1 + x.abs() / 2).rsqrt()


class StandardisedEstimator(ConditionalDensityEstimator):
    """A density of targets given summaries, of which it standardises `standardised` columns."""

    median: Tensor
    spread: Tensor

    def __init__(self, net: nn.Module, targets: int, columns: int, standardised: int | None = None) -> None:
        super().__init__(net, torch.Size([targets]), torch.Size([columns]))
        self.register_buffer("median", torch.zeros(standardised or columns))
        self.register_buffer("spread", torch.ones(standardised or columns))

    def standardise_by(self, table: Tensor) -> None:
        """Set each summary's median and spread (half its central 68% interval) from the training table."""
        low, self.median, high = torch.quantile(table[:50_000], torch.tensor([0.16, 0.5, 0.84]), dim=0)
        self.spread = torch.where(high - low > 1e-6, (high - low) / 2, 1.0)

    def standardised(self, table: Tensor) -> Tensor:
        return compress((table - self.median) / self.spread)

    def loss(self, input: Tensor, condition: Tensor, **_: object) -> Tensor:
        return -self.log_prob(input[None], condition)[0]

    def shrink_linear(self, factor: float) -> None:
        """Scale any weights that serve the targets of the linear parameters alone."""
