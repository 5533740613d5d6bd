"""The diagnostics that come from sbi."""

import warnings

import numpy as np
import torch
from sbi.diagnostics import check_tarp
from sbi.utils.metrics import c2st


def tarp_p_value(ranks: np.ndarray) -> float:
    """The p-value of TARP's expected-coverage curve, from each mock's fractional rank."""
    levels = np.linspace(0, 1, 1001)
    coverage = np.searchsorted(np.sort(ranks), levels, side="right") / len(ranks)
    return float(check_tarp(torch.tensor(coverage), torch.tensor(levels), num_tarp_samples=len(ranks))[1])


def classifier_accuracy(first: np.ndarray, second: np.ndarray, seed: int) -> float:
    """C2ST: how well a small network tells two equal sets of draws apart; 0.5 is not at all."""
    options = {"hidden_layer_sizes": (40, 40), "early_stopping": True, "learning_rate_init": 5e-3, "max_iter": 100}
    with warnings.catch_warnings(action="ignore"):  # that a classifier with nothing to learn has not converged
        return float(
            c2st(torch.tensor(first), torch.tensor(second), seed, 3, classifier="mlp", classifier_kwargs=options)
        )
