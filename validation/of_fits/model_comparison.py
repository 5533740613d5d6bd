"""Comparison of models of the same stars, by the significance of added terms and by leave-one-out scores."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtr

from simulator.model.description import Model

FALSE_POSITIVE_RATE = 0.03  # the probability that any added term is called needed when none is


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
    """Return the coefficients of further terms and covariates, which are zero in a model that lacks them."""
    term_coefficients = [name for term in model.further_terms for name in term.coefficients()]
    return [*term_coefficients, *(covariate.name for covariate in model.covariates.values())]


def _fixed_value_in(other: Model, name: str, is_optional: bool) -> float | None:
    """Return the value at which `other` fixes a coefficient, or None if that model infers it or implies no value."""
    if name in other.settings:
        return None if other.is_free(name) else other.range_of(name)[0]
    return 0.0 if is_optional else None


def added_terms(model: Model, draws: Mapping[str, np.ndarray], others: Sequence[Model]) -> list[AddedTerm]:
    """Return the coefficients that `model` infers and another model fixes, each tested against the fixed value."""
    optional = _optional_coefficients(model)
    null_values: dict[str, float] = {}
    for name in dict.fromkeys([*model.coefficients, *(name for name in optional if name in draws)]):
        values = [value for other in others if (value := _fixed_value_in(other, name, name in optional)) is not None]
        if values and name in draws:
            null_values[name] = values[0]
    terms = []
    for name, null_value in null_values.items():
        mean = float(draws[name].mean())
        sd = float(draws[name].std())
        p_value = 2 * ndtr(-abs(mean - null_value) / sd)
        terms.append(AddedTerm(name, mean, sd, null_value, bool(p_value * len(null_values) < FALSE_POSITIVE_RATE)))
    return terms


def leave_one_out_scores(pointwise: np.ndarray) -> np.ndarray:
    """Return each star's ln p(datum | all other data), from `pointwise` log-likelihoods of shape (draws, stars).

    The importance weights are truncated at √draws times their mean (Ionides 2008), which bounds their variance.
    """
    count = len(pointwise)
    log_weights = -pointwise.astype(float)
    log_weights = np.minimum(log_weights, logsumexp(log_weights, axis=0) - np.log(count) / 2)
    return logsumexp(log_weights + pointwise, axis=0) - logsumexp(log_weights, axis=0)


def score_difference(scores: np.ndarray, reference: np.ndarray) -> tuple[float, float]:
    """Return the difference in score summed over the stars, and its standard error."""
    differences = scores - reference
    return float(differences.sum()), float(differences.std() * len(differences) ** 0.5)
