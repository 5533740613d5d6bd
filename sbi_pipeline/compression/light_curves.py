"""The network's summary statistics of supernova light-curve fits, beyond the estimates of their parameters."""

from collections.abc import Iterator

import numpy as np

from simulator.physics import Array
from simulator.pilot.light_curves import LightCurveScoring

NamedSummaries = Iterator[tuple[str, Array]]

_LIMIT_SHIFTS = (-0.3, 0.3, 1.5)  # mag
_QUANTILES = (0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98)


def _standardised(column: Array) -> Array:
    return (column - column.mean(axis=-1, keepdims=True)) / (column.std(axis=-1, keepdims=True) + 1e-9)


def limit_profiles(fit: LightCurveScoring, prediction: Array) -> NamedSummaries:
    """Yield the change of the log-likelihood as each inferred limit moves, since its posterior is often one-sided."""
    light_curves, rows = fit.light_curves, fit.flow.rows
    if not (names := [name for name in light_curves.sources.get("limit", ()) if name in fit.group.sources]):
        return
    log_likelihood = fit.flow.log_likelihood(fit.values, prediction[:, fit.in_flow])
    at_fit, *shifted = (log_likelihood(limit=shift) for shift in (0.0, *_LIMIT_SHIFTS))
    for name in names:
        for shift, moved in zip(_LIMIT_SHIFTS, shifted, strict=True):
            yield f"{name} moved by {shift}", np.arcsinh((moved - at_fit) @ light_curves.weight_of("limit", name, rows))


def descriptions(fit: LightCurveScoring, prediction: Array, in_detail: bool) -> NamedSummaries:
    """Yield moments of the stretches, colours and residuals, and their trends.

    A user's function may act on anything, so `in_detail` adds quantiles, and trends with host mass.
    """
    residuals = fit.rows["mB"] - prediction - fit.standardisation
    for label, member in (("flow", fit.in_flow), ("calibrators", ~fit.in_flow)):
        if member.sum() < 3:
            continue
        columns = {"x1": fit.rows["x1"][:, member], "c": fit.rows["c"][:, member], "residual": residuals[:, member]}
        axes = {"distance": _standardised(prediction[:, member])}
        if in_detail:
            axes["distance squared"] = _standardised(axes["distance"] ** 2)
            axes["host mass"] = _standardised(np.nan_to_num(np.tanh(2 * (fit.masses[member] - 10))))
        scores = {key: _standardised(column) for key, column in columns.items()}
        for key, column in columns.items():
            yield f"mean {key} of the {label}", column.mean(axis=1)
            yield f"spread of {key} of the {label}", np.log(column.std(axis=1) + 1e-6)
            for axis, along in axes.items():
                yield f"trend of {key} with {axis} in the {label}", np.mean(scores[key] * along, axis=1)
                if in_detail:
                    yield f"trend of {key}² with {axis} in the {label}", np.mean(scores[key] ** 2 * along, axis=1)
            if in_detail or key != "x1":  # real stretches are skewed, unlike any mock's
                yield f"skew of {key} of the {label}", np.mean(np.clip(scores[key], -4, 4) ** 3, axis=1)
            if in_detail and label == "flow":
                for level, at in zip(_QUANTILES, np.quantile(scores[key], _QUANTILES, axis=1), strict=True):
                    yield f"quantile {level} of {key} of the {label}", at
        yield (
            f"tails of the residuals of the {label}",
            np.sqrt(np.mean(np.clip(np.abs(scores["residual"]) - 2, 0, 2), axis=1)),
        )
        for key in ("x1", "c") if in_detail else ():
            for power in (1, 2, 3):
                yield (
                    f"residuals × {key}^{power} in the {label}",
                    np.mean(scores["residual"] * scores[key] ** power, axis=1),
                )
        if in_detail:
            yield f"correlation of x1 and c in the {label}", np.mean(scores["x1"] * scores["c"], axis=1)
