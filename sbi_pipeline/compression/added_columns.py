"""The summaries of the columns that a user's effects add to a catalogue."""

from collections.abc import Iterator

import numpy as np

from sbi_pipeline.compression.summaries import Feature
from simulator.catalogue import Batch, Stars
from simulator.model.description import Model
from simulator.physics import Array
from simulator.pilot import moments


def added_column_features(model: Model, batch: Batch, residuals: Stars) -> Iterator[tuple[Feature, Array]]:
    """Yield each added column's moments, and its correlations with the residuals, the period and the magnitude."""
    for name in model.populations:
        stars = batch[name]
        for key in model.added_columns(name):
            mean, sd = moments.mean_and_sd(stars, stars[key])
            standard = (stars[key] - mean[:, None]) / sd[:, None]
            yield Feature(name, f"mean {key}", "observed", True), np.arcsinh(mean)
            yield Feature(name, f"spread of {key}", "observed", True), np.log(sd + 1e-6)
            yield Feature(name, f"mean {key} for the relation", "weights"), np.arcsinh(mean)
            yield Feature(name, f"skew of {key}", "weights"), np.arcsinh(moments.mean(stars, standard**3))
            residual = np.arcsinh(residuals[name])
            others = {"residual": residual, "squared residual": residual**2, "log P": stars["logP"], "mW": stars["mW"]}
            for label, other in others.items():
                yield (
                    Feature(name, f"covariance of {key} with {label}", "weights"),
                    moments.mean(stars, standard * other),
                )
