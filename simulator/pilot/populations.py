"""The pilot fit of the distributions of the metallicities and covariates, for each catalogue of a batch."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from simulator.catalogue import Batch, Stars
from simulator.components import metallicity
from simulator.components.colours import PILOT_EBV
from simulator.components.distances import prepare_stars
from simulator.components.photometry import FROM_COLOURS
from simulator.components.population import field_of, relation_of
from simulator.design import Design
from simulator.model.description import Model
from simulator.model.schema import NoisyColumn
from simulator.physics import Array, Number, Values, add_up
from simulator.pilot.equations import linear_parameters
from simulator.pilot.scoring import ParameterGroup

_FIRST_STEPS = 3


class PopulationFit:
    """Fisher scoring in the `hyperparameters`: those parameters of the noisy columns that are no `coefficients` too.

    `prepared` holds each population's columns.
    """

    def __init__(self, model: Model, design: Design, batch: Batch) -> None:
        self.model = model
        self.size = len(next(iter(batch.values()))["valid"])
        self.prepared = {
            name: prepare_stars(model, name, self._columns(name, design[name].template, batch[name]))
            for name in (*model.anchors, *model.campaigns)
        }
        self.noisy_columns = [noisy for name in model.populations for noisy in model.noisy_columns(name)]
        coefficients = linear_parameters(model)
        coefficients += [key for name in model.populations for key in relation_of(model, name).coefficients]
        coefficients += [key for name in model.campaigns for key in field_of(model, name).distance.offset.coefficients]
        coefficients += [f"{name}.mu" for name in model.anchors]
        column_parameters = [key for noisy in self.noisy_columns for key in noisy.parameters]
        coefficients += [key for key in column_parameters if model.source_of(key) in coefficients]
        self.coefficients = coefficients
        self.hyperparameters = ParameterGroup(
            model, [key for key in column_parameters if key not in coefficients], self.size
        )

    def _columns(self, name: str, template: Stars | None, stars: Stars) -> Stars:
        """Return a population's columns. Those that all catalogues share come from `template`, and stay one row."""
        if template is None:
            return stars
        drawn = ["parallax", *(term.column for term in self.model.noisy_columns(name)), *FROM_COLOURS]
        drawn += [key for key in self.model.copied_columns(name) if key not in template]
        drawn += [*self.model.bands.columns, PILOT_EBV] if self.model.bands else []
        return template | {key: stars[key] for key in drawn if key in stars}

    @property
    def values(self) -> Values:
        return self.model.values(self.hyperparameters.values)

    def fit_measurements(self) -> None:
        """Fit the hyperparameters to the measured metallicities and covariates alone."""
        for _ in range(_FIRST_STEPS if self.hyperparameters.priors else 0):
            self._step_hyperparameters()

    def _step_hyperparameters(self) -> None:
        """Take one scoring step in the parameters that describe the metallicities and the covariates."""
        group = self.hyperparameters
        values = self.values
        # The score and the information of (σ², f²), keyed by a population scatter σ and its error factor f.
        scores = defaultdict[tuple[str | None, ...], Array](lambda: np.zeros((len(group.scores), 2)))
        precisions = defaultdict[tuple[str | None, ...], Array](lambda: np.zeros((len(group.scores), 2, 2)))
        gradient = 0 * group.scores
        information = 0 * group.precision
        for name, stars in self.prepared.items():
            for term in (term for term in self.model.noisy_columns(name) if term.measured != "absent"):
                if not group.sources.keys() & set(term.parameters):
                    continue
                residual, variance = metallicity.population_residual(term, values, stars)
                weight = np.broadcast_to(
                    stars.get("valid", 1.0) * metallicity.is_known(term, stars) / variance, residual.shape
                )
                slopes: dict[str, Number] = {term.mu: 1.0, **metallicity.trend_columns(term, stars)}
                slopes |= {key: column for offset in term.offsets for key, column in offset.columns(stars).items()}
                mean = group.stacked(slopes, residual.shape)
                gradient += np.matvec(mean, weight * residual)
                information += mean * weight[:, None] @ mean.mT
                if any(pair := (group.sources.get(term.sigma), group.sources.get(term.error_factor or ""))):
                    score, precision = self._variance_scores(name, term, values, residual, weight)
                    scores[pair] += score
                    precisions[pair] += precision
        group.step(gradient, information, longest=6)
        self._set_variances(values, scores, precisions)

    def _variance_scores(
        self, name: str, term: NoisyColumn, values: Values, residual: Array, weight: Array
    ) -> tuple[Array, Array]:
        """Return the score and the information of σ² and f², where a measurement has the variance σ² + f² ε²."""
        stars = self.prepared[name]
        stated = metallicity.stated_error(term, stars) ** 2
        variance_slopes = np.stack([weight, weight * stated], axis=1)
        score = np.matvec(variance_slopes, weight * residual**2 - 1) / 2
        precision = variance_slopes @ variance_slopes.mT / 2
        return score, precision

    def _set_variances(
        self,
        values: Values,
        scores: Mapping[tuple[str | None, ...], Array],
        precisions: Mapping[tuple[str | None, ...], Array],
    ) -> None:
        """Update each population scatter σ and error factor f, jointly if that σ and f occur only together."""
        sources = [source for pair in scores for source in pair if source]
        for source in dict.fromkeys(sources):
            places = [(pair, pair.index(source)) for pair in scores if source in pair]
            score = add_up(scores[pair][:, at] for pair, at in places)
            precision = add_up(precisions[pair][:, at, at] for pair, at in places)
            self.hyperparameters.set_sd_posterior(
                source, values[source][:, 0] ** 2 + score / precision, precision**-0.5
            )
        for spread, factor in scores:
            if spread and factor and sources.count(spread) == sources.count(factor) == 1:
                squares = np.hstack([values[spread], values[factor]]) ** 2
                self.hyperparameters.set_joint_sd_posterior(
                    (spread, factor), squares, scores[spread, factor], precisions[spread, factor]
                )
