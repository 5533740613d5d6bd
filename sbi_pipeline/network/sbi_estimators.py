"""The sbi package's density estimators, on this package's summaries and targets."""

import torch
from sbi.neural_nets import posterior_nn
from torch import Tensor

from sbi_pipeline.network.standardised import StandardisedEstimator, seeded_torch

SBI_ESTIMATORS = ("mdn", "maf", "nsf")


class SbiEstimator(StandardisedEstimator):
    """The estimator that `posterior_nn(name)` builds, with sbi's default sizes."""

    def __init__(self, name: str, targets: int, columns: int) -> None:
        build = posterior_nn(name, z_score_theta="none", z_score_x="none")  # both arrive standardised
        super().__init__(build(torch.randn(2, targets), torch.randn(2, columns)), targets, columns)
        self.arguments = {"name": name, "targets": targets, "columns": columns}

    def log_prob(self, input: Tensor, condition: Tensor, **_: object) -> Tensor:
        batch = max(input.shape[1], len(condition))
        return self.net.log_prob(input.expand(-1, batch, -1), self.standardised(condition).expand(batch, -1))

    def sample(
        self, sample_shape: torch.Size, condition: Tensor, generator: torch.Generator | None = None, **_: object
    ) -> Tensor:
        with seeded_torch(int(torch.randint(2**62, (), generator=generator))):
            return self.net.sample(sample_shape, self.standardised(condition))
