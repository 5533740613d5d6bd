"""Detects overtraining and undertraining of a network from its loss curves."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

# In nats for each parameter. A Kullback–Leibler divergence of 0.02 is that of a shift by 0.2σ.
_MAX_GAP = 0.05  # about half of the gap between the two curves is a loss of accuracy
_MAX_FALL = 0.05  # after the first quarter; the cooling of the learning rate alone gives 0.02 to 0.04


def training_warnings(curves: Mapping[str, Sequence[float]], parameters: int) -> Iterator[str]:
    """Yield a warning if the network has overfitted its simulations, or else if it was still improving quickly."""
    epoch, training, validation = (np.array(curves[key]) for key in ("epoch", "training", "validation"))
    # The two sets differ by chance, so only the gap's growth since the first point counts.
    gap = (validation - training)[-1] - (validation - training)[0]
    fall = np.interp(epoch[-1] / 4, epoch, validation) - validation[-1]
    if gap > _MAX_GAP * parameters:
        yield (
            f"The network is overtrained: its loss fell by {gap:.2f} more on its own simulations than on others, so "
            "its posteriors may be too narrow. Train on more simulations, or for fewer epochs."
        )
    elif fall > _MAX_FALL * parameters:
        yield (
            f"The network is undertrained: its validation loss fell by {fall:.2f} after the first quarter of the "
            "training, so its posteriors may be too wide. Train for more epochs, or on more simulations."
        )
