"""The joint distribution of the anchors' geometric distance moduli, whose errors may be correlated."""

from collections.abc import Mapping

import numpy as np

from simulator.model.description import Model


def measured_moduli(model: Model) -> dict[str, str]:
    """Return the name of the modulus parameter of each anchor that has a geometric distance."""
    return {name: f"{name}.mu" for name in model.geometric}


def share_errors(model: Model) -> bool:
    """Return whether at least two geometric distances have a shared error."""
    return sum(anchor.shared_err is not None for anchor in model.geometric.values()) > 1


def correlation_of(model: Model) -> np.ndarray:
    """Return the correlation matrix of the geometric moduli's errors, in the order of `measured_moduli`."""
    anchors = model.geometric.values()
    shared = np.array([(anchor.shared_err or 0) / (anchor.modulus_err or 1) for anchor in anchors])
    return np.outer(shared, shared) + np.diag(1 - shared**2)


def correlated(model: Model, scores: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Give the moduli's independent standard normal scores their correlation, leaving other parameters unchanged."""
    if not share_errors(model):
        return dict(scores)
    names = list(measured_moduli(model).values())
    mixed = np.tensordot(np.linalg.cholesky(correlation_of(model)), [scores[name] for name in names], 1)
    return {**scores, **dict(zip(names, mixed, strict=True))}
