"""The anchors' geometric distances together, since some share an error."""

from collections.abc import Mapping

import numpy as np

from simulator.model.description import Model


def measured_moduli(model: Model) -> dict[str, str]:
    """By anchor, the parameter of which it has a geometric measurement."""
    return {name: f"{name}.mu" for name in model.geometric}


def share_errors(model: Model) -> bool:
    return sum(anchor.shared_err is not None for anchor in model.geometric.values()) > 1


def correlation_of(model: Model) -> np.ndarray:
    """Between the errors of `measured_moduli`."""
    anchors = model.geometric.values()
    shared = np.array([(anchor.shared_err or 0) / (anchor.modulus_err or 1) for anchor in anchors])
    return np.outer(shared, shared) + np.diag(1 - shared**2)


def correlated(model: Model, scores: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Independent normal scores of parameters, with those of the moduli made to share their errors."""
    if not share_errors(model):
        return dict(scores)
    names = list(measured_moduli(model).values())
    mixed = np.tensordot(np.linalg.cholesky(correlation_of(model)), [scores[name] for name in names], 1)
    return {**scores, **dict(zip(names, mixed, strict=True))}
