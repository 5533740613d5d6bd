"""Tests of raw supernovae: trends of their residuals, and their stretches and colours against posterior replicates."""

from collections.abc import Iterator, Mapping

import numpy as np
from scipy.special import stdtr

from simulator.catalogue import Catalogue, Stars
from simulator.design import Sample
from simulator.measurements import MASS, SURVEY, Measurements
from simulator.model.description import Model
from simulator.model.ladder import HOSTS
from simulator.model.supernovae import LightCurveModel
from simulator.support.tasks import no_progress
from simulator.systems.equations import supernovae_of
from validation.of_fits.predictive import replicates

_REPLICATES = 100
_FEWEST = 5  # supernovae for a statistic


def trend_columns(table: LightCurveModel, supernovae: Measurements) -> Iterator[tuple[str, list[np.ndarray]]]:
    """Yield each quantity with which the standardised residuals should have no trend, and the columns that test it."""
    for label, key in (("stretch", "x1"), ("colour", "c")):
        centred = supernovae[key] - supernovae[key].mean()
        yield label, [centred, centred**2]
    if not np.isnan(above_pivot := supernovae[MASS] - table.mass_pivot).all():
        yield "host mass", [np.nan_to_num(np.sign(above_pivot)), np.nan_to_num(above_pivot)]
    if len(surveys := np.unique(supernovae[SURVEY])) > 1:
        yield "survey", [supernovae[SURVEY] == survey for survey in surveys]


def _statistics(supernovae: Measurements, measured: Stars) -> Iterator[tuple[str, np.ndarray]]:
    """Yield statistics of stretches and colours that are (catalogues, supernovae), by the kind of misfit they show."""
    in_flow = supernovae.in_flow
    if in_flow.sum() >= _FEWEST:
        distance = np.log(supernovae["z"][in_flow])
        yield "colour selection", measured["c"][:, in_flow] @ (distance - distance.mean())
    if np.sum(~in_flow) >= _FEWEST:
        yield "calibrators' colours", measured["c"][:, ~in_flow].mean(axis=1)
        yield "calibrators' stretches", measured["x1"][:, ~in_flow].mean(axis=1)


def population_tests(
    model: Model, ladder: Catalogue, draws: Mapping[str, np.ndarray], rng: np.random.Generator
) -> Iterator[tuple[str, float]]:
    """Yield the name and the p-value of each statistic, from Student's t over the replicates of the upper rungs."""
    supernovae = supernovae_of(ladder)
    design = {HOSTS: Sample((len(ladder), len(ladder)), {}, ladder=ladder)}
    observed = dict(_statistics(supernovae, {key: supernovae[key][None] for key in ("x1", "c")}))
    batches = [
        dict(_statistics(supernovae, mocks.stars[HOSTS]))
        for mocks in replicates(model, design, draws, _REPLICATES, rng, no_progress)
    ]
    for name, (value,) in observed.items():
        predicted = np.concatenate([[], *(batch[name] for batch in batches)])
        if len(predicted) < _REPLICATES / 2:
            yield "supernova selection", 0.0
            return
        yield name, float(2 * stdtr(len(predicted) - 1, -abs(value - predicted.mean()) / predicted.std(ddof=1)))
