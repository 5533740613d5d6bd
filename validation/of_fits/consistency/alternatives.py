"""Joint fits that give one half of the stars its own coefficients, or add a missing term to the model.

The fitted model is nested in each joint fit, so the null distribution of the shifts is known (Hausman 1978).
"""

from collections.abc import Sequence
from functools import cache
from itertools import count
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from likelihood.laplace import AddedTerms, Laplace
from simulator.catalogue import Catalogue
from simulator.model.description import Model
from validation.of_fits.consistency.halves import SplitCoefficients, splits
from validation.of_fits.consistency.missing_terms import missing_terms
from validation.outcome import AT_SOLAR_IRON, Json

_REFITTED_BELOW = 0.05  # a p-value; for more significant terms, one Newton step overshoots by a third or more
_REFITTED_SHIFT = 1.0  # in σ; a missing term that moves a coefficient further is refitted, whatever its p-value


def _combinations(model: Model, names: Sequence[str]) -> tuple[list[str], np.ndarray]:
    """Return the coefficients among `names` and the zero-point at [Fe/H] = 0, with the matrix that gives them."""
    judged = model.verdict_parameters(names)
    rows = {name: 1.0 * (np.array(names) == name) for name in judged}
    if "M_W" in rows and model.candle.metallicity.is_near_solar:
        rows[AT_SOLAR_IRON] = model.candle.at_solar_iron(rows)
    return list(rows), np.array(list(rows.values()))


def estimates_of(fit: Laplace) -> dict[str, Json]:
    """Return the mean and standard deviation of each coefficient, and of the zero-point at [Fe/H] = 0."""
    names, matrix = _combinations(fit.model, fit.names)
    means = (matrix @ fit.mean).tolist()
    sds = np.sqrt(np.diag(matrix @ fit.covariance @ matrix.T)).tolist()
    return {name: {"mean": mean, "sd": sd} for name, mean, sd in zip(names, means, sds, strict=True)}


class JointFit(NamedTuple):
    """The fit with some added coefficients free, each under a standard normal prior.

    `shift`, `chance` and `added_variance` have an entry for each coefficient of the model. `chance` is the standard
    deviation of the `shift` if the added coefficients are truly zero.
    """

    added: np.ndarray
    added_covariance: np.ndarray
    chi_squared: float
    degrees_of_freedom: int
    shift: np.ndarray
    chance: np.ndarray
    added_variance: np.ndarray

    @classmethod
    def of(cls, terms: AddedTerms) -> "JointFit":
        """Solve for the added coefficients. The χ² counts the directions in which the data outweigh the prior."""
        information, axes = np.linalg.eigh(terms.information)
        information = np.abs(information)  # negative only far from the mode, where the score is still informative
        score = axes.T @ terms.score
        variance = 1 / (1 + information)
        response = terms.response @ axes
        is_measured = information > 1
        return cls(
            added=axes @ (variance * score),
            added_covariance=(axes * variance) @ axes.T,
            chi_squared=float(np.sum(score[is_measured] ** 2 / information[is_measured])),
            degrees_of_freedom=int(is_measured.sum()),
            shift=response @ (variance * score),
            chance=np.sqrt(response**2 @ (information * variance**2)),
            added_variance=response**2 @ variance,
        )

    @property
    def p_value(self) -> float:
        return float(chdtrc(self.degrees_of_freedom, self.chi_squared)) if self.degrees_of_freedom else 1.0

    @property
    def significance(self) -> np.ndarray:
        """Each shift's z-score under the fitted model."""
        return self.shift / np.maximum(self.chance, 1e-300)


class Alternatives:
    """The joint fits of one catalogue, by the label of a half or of a missing term.

    In a half's fit the other half has its own coefficients, so the model's are measured by that half and any anchors.
    """

    def __init__(self, fit: Laplace, catalogue: Catalogue) -> None:
        model = fit.model
        self.splits = list(splits(model, catalogue))
        self.missing = list(missing_terms(model, catalogue, fit.values))
        self.estimates = estimates_of(fit)
        coefficients = SplitCoefficients(model, catalogue, fit.values)
        self._columns = {term.label: list(term.columns.values()) for term in self.missing}
        for first, second in (split.halves for split in self.splits):
            self._columns |= {first.label: coefficients.of(second), second.label: coefficients.of(first)}
        numbers = count()
        self._indices = {label: [next(numbers) for _ in columns] for label, columns in self._columns.items()}
        self._fit = fit
        self.fit = cache(self._fit_alternative)
        self._combinations = _combinations(model, fit.names)[1]
        self._added = fit.expansion_in([column for columns in self._columns.values() for column in columns])

    def _joint_fit(self, terms: AddedTerms, given: Sequence[int], kept: Sequence[int]) -> JointFit:
        """Solve for the added coefficients `kept`, with the coefficients `given` marginalised."""
        terms = terms.marginalised(given).only(kept)
        return JointFit.of(terms._replace(response=self._combinations @ terms.response))

    def _fit_alternative(self, label: str, given: str = "") -> JointFit:
        """Return the fit of one half or term, in the fitted model or with the term `given` added to it.

        One Newton step from the fitted model's mode is enough, unless the added coefficients are far from zero.
        """
        given_indices = self._indices.get(given, [])
        one_step = self._joint_fit(self._added, given_indices, self._indices[label])
        sds = np.array([row["sd"] for row in self.estimates.values()])
        is_term = any(term.label == label for term in self.missing)
        moves_far = is_term and np.any(np.abs(one_step.shift) > _REFITTED_SHIFT * sds)
        if one_step.p_value > _REFITTED_BELOW and not moves_far:
            return one_step
        columns = self._columns[label] + self._columns.get(given, [])
        start = JointFit.of(self._added.only(self._indices[label] + given_indices)).added
        refitted, mean, covariance = self._fit.refitted(columns, start)
        indices = list(range(len(columns)))
        size = len(self._columns[label])
        added_variance = np.diag(self._combinations @ (covariance - self._fit.covariance) @ self._combinations.T)
        return self._joint_fit(refitted, indices[size:], indices[:size])._replace(
            shift=self._combinations @ (mean - self._fit.mean), added_variance=np.maximum(added_variance, 0)
        )
