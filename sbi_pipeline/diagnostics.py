"""The TARP coverage test and the classifier two-sample test (C2ST), as sbi implements them."""

import numpy as np
import torch
from sbi.diagnostics import check_tarp
from sbi.utils.metrics import c2st


def tarp_p_value(ranks: np.ndarray) -> float:
    """Return the p-value of TARP's expected-coverage curve, given each mock's fractional rank."""
    levels = np.linspace(0, 1, 1001)
    coverage = np.searchsorted(np.sort(ranks), levels, side="right") / len(ranks)
    return float(check_tarp(torch.tensor(coverage), torch.tensor(levels), num_tarp_samples=len(ranks))[1])


def classifier_accuracy(first: np.ndarray, second: np.ndarray, seed: int) -> float:
    """Return the C2ST accuracy of a small classifier on two equal-sized sets of draws; 0.5 means indistinguishable."""
    # Early stopping ends the fit long before `max_iter`, which is high so that no warning need be silenced.
    options = {"hidden_layer_sizes": (40, 40), "early_stopping": True, "learning_rate_init": 5e-3, "max_iter": 5000}
    return float(c2st(torch.tensor(first), torch.tensor(second), seed, 3, classifier="mlp", classifier_kwargs=options))
