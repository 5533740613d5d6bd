"""Which of several models of the same stars do the data prefer?"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtr

from simulator.model.description import Model

FALSE_NEED_RATE = 0.03  # how often a model's added terms are called needed, if none is


class AddedTerm(NamedTuple):
    name: str
    mean: float
    sd: float
    without: float  # its value in a model that lacks it
    needed: bool

    @property
    def significance(self) -> float:
        return (self.mean - self.without) / self.sd


def _optional_coefficients(model: Model) -> list[str]:
    """Those that are zero in a model without them."""
    of_terms = [name for term in model.further_terms for name in term.coefficients()]
    return [*of_terms, *(covariate.name for covariate in model.covariates.values())]


def _value_in(other: Model, name: str, is_optional: bool) -> float | None:
    """None if the other model infers it too, or has no such number."""
    if name in other.settings:
        return None if other.is_free(name) else other.range_of(name)[0]
    return 0.0 if is_optional else None


def added_terms(model: Model, draws: Mapping[str, np.ndarray], others: Sequence[Model]) -> list[AddedTerm]:
    """The coefficients that this model infers and another does not, and whether each differs from the other's value."""
    optional = _optional_coefficients(model)
    absent: dict[str, float] = {}
    for name in dict.fromkeys([*model.coefficients, *(name for name in optional if name in draws)]):
        values = [value for other in others if (value := _value_in(other, name, name in optional)) is not None]
        if values and name in draws:
            absent[name] = values[0]
    terms = []
    for name, without in absent.items():
        mean = float(draws[name].mean())
        sd = float(draws[name].std())
        p_value = 2 * ndtr(-abs(mean - without) / sd)
        terms.append(AddedTerm(name, mean, sd, without, bool(p_value * len(absent) < FALSE_NEED_RATE)))
    return terms


def left_out_scores(pointwise: np.ndarray) -> np.ndarray:
    """ln p(a star's datum | all the other data), from its log-likelihood at each draw, as (draws, stars).

    The importance weights are truncated at √draws times their mean (Ionides 2008), which bounds their variance.
    """
    count = len(pointwise)
    log_weights = -pointwise.astype(float)
    log_weights = np.minimum(log_weights, logsumexp(log_weights, axis=0) - np.log(count) / 2)
    return logsumexp(log_weights + pointwise, axis=0) - logsumexp(log_weights, axis=0)


def score_difference(scores: np.ndarray, reference: np.ndarray) -> tuple[float, float]:
    """Summed over the stars, with its error."""
    gains = scores - reference
    return float(gains.sum()), float(gains.std() * len(gains) ** 0.5)
