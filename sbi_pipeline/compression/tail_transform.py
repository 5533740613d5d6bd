"""Compression of extreme targets, so that training survives mocks in which a huge effect breaks the pilot fit."""

import numpy as np

from sbi_pipeline.compression.whitening import Whitening
from simulator.physics import Values

LARGEST_SUMMARY = 100.0
_TAIL_START = 10.0  # standard errors of the pilot estimate


class TailWhitening(Whitening):
    """A whitening whose targets grow only logarithmically beyond ±10."""

    def to_targets(self, values: Values) -> np.ndarray:
        targets = super().to_targets(values)
        clipped = np.clip(targets, -_TAIL_START, _TAIL_START)
        return clipped * (1 + np.log(np.maximum(np.abs(targets) / _TAIL_START, 1)))

    def from_targets(self, targets: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
        clipped = np.clip(targets.astype(float), -_TAIL_START, _TAIL_START)
        log_stretch = np.clip(np.abs(targets) / _TAIL_START - 1, 0, 30)
        values, log_jacobian = super().from_targets(clipped * np.exp(log_stretch))
        return values, log_jacobian - log_stretch.sum(axis=-1)
