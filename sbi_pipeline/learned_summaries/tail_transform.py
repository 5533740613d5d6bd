"""An effect with a wide prior can be so large that the rough fit fails. Such a catalogue must not upset training."""

import numpy as np

from sbi_pipeline.compression.whitening import Whitening
from simulator.physics import Values

LARGEST_SUMMARY = 100.0
_FAR = 10.0  # rough errors


class TailWhitening(Whitening):
    """Far out, each target grows only as a logarithm."""

    def to_targets(self, values: Values) -> np.ndarray:
        targets = super().to_targets(values)
        near = np.clip(targets, -_FAR, _FAR)
        return near * (1 + np.log(np.maximum(np.abs(targets) / _FAR, 1)))

    def from_targets(self, targets: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
        near = np.clip(targets.astype(float), -_FAR, _FAR)
        log_stretch = np.clip(np.abs(targets) / _FAR - 1, 0, 30)
        values, log_slope = super().from_targets(near * np.exp(log_stretch))
        return values, log_slope - log_stretch.sum(axis=-1)
