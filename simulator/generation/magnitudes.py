"""A candidate's magnitude, as the relation at its distance plus independent Gaussian parts.

A magnitude cut sees only the parts' sum. That is drawn first, and split into the parts for the survivors alone.
"""

from collections.abc import Iterable

import numpy as np
from scipy.special import ndtri

from simulator import physics
from simulator.catalogue import Stars
from simulator.components import metallicity
from simulator.components.population import Population
from simulator.generation.draws import (
    PerStar,
    best_chance,
    draw_periods,
    keep,
    per_star,
    scores_given_sum,
)
from simulator.model.cuts import Cut
from simulator.physics import Array, Values, add_up


class Magnitudes:
    """Draws periods and magnitudes that are already past `period_gate` and `gate`, either of which may be None."""

    def __init__(self, population: Population, values: Values, period_gate: Cut | None, gate: Cut | None) -> None:
        self.name = name = population.name
        self.relation = relation = population.relation
        self.values = values
        self.period_gate = period_gate
        self.gate = gate
        self.period_is_a_part = gate is not None and period_gate is None  # a cut period is not Gaussian
        (scatter,) = population.scatter.components(values, {})
        self.scatter = np.sqrt(scatter.variance)
        self.mean = add_up(values[noisy.coefficient] * values[noisy.mu] for noisy in relation.noisy)
        self.sds = [self.scatter, *(values[noisy.coefficient] * values[noisy.sigma] for noisy in relation.noisy)]
        if self.period_is_a_part:
            self.mean = self.mean + relation.line.at(values, values[f"{name}.mu_logP"])
            self.sds.append(relation.line.per_dex(values) * values[f"{name}.sigma_logP"])
        if gate:
            self.sds.append(values[gate.width])  # the cut's jitter
        self.variance = add_up(sd**2 for sd in self.sds)

    @staticmethod
    def can_draw(population: Population, values: Values) -> bool:
        """Whether the magnitude is such a sum, and the same one everywhere in the Galaxy."""
        relation = population.relation
        is_uniform = not (relation.terms or relation.metallicity.trends or relation.metallicity.offsets)
        return is_uniform and population.scatter.is_one_gaussian(values)

    def reach(self, edges: np.ndarray, errors: np.ndarray) -> Array:
        """For each catalogue and shell, the tail probability of the sum beyond which a star could pass the cut."""
        if (gate := self.gate) is None or not self.period_is_a_part:
            return np.ones(())
        mean, variance, at, scale = (
            np.reshape(value, (-1, 1))
            for value in (self.mean, self.variance, self.values[gate.at], self.values["mW_err scale"])
        )
        margin = gate.sign * (mean + physics.distance_modulus(np.log(edges[1:] if gate.sign > 0 else edges[:-1])) - at)
        return best_chance(margin, errors, scale, variance)

    def draw(self, stars: Stars, reach: np.ndarray, rng: np.random.Generator) -> tuple[Stars, Iterable[Array]]:
        """Those that pass, and the standard scores of their parts. `reach` is by catalogue and shell."""
        if not self.period_is_a_part:
            stars["logP"] = draw_periods(self.name, self.period_gate, self.values, stars["row"], rng)
        if self.gate is None:
            return stars, rng.standard_normal((1 + len(self.sds), len(stars["row"])))
        stars = self._passing(self.gate, stars, reach, rng)
        sds = [stars["mW_err"], *(per_star(sd, stars["row"]) for sd in self.sds)]
        return stars, scores_given_sum(sds, stars.pop("score"), rng)

    def _passing(self, gate: Cut, stars: Stars, reach: np.ndarray, rng: np.random.Generator) -> Stars:
        row = stars["row"]
        values = PerStar(self.values, stars["row"])
        magnitude = per_star(self.mean, row) + physics.distance_modulus(np.log(stars["distance"]))
        if self.period_is_a_part:
            score = -gate.sign * ndtri(reach[row, stars["shell"]] * rng.uniform(1e-16, 1, len(row)))
        else:
            score = rng.standard_normal(len(row))
            magnitude += self.relation.line.at(values, stars["logP"])
        magnitude += score * np.sqrt(stars["mW_err"] ** 2 + per_star(self.variance, row))
        return keep(stars | {"score": score}, gate.sign * (magnitude - values[gate.at]) > 0)

    def complete(self, stars: Stars, scores: Iterable[Array], rng: np.random.Generator) -> Stars:
        """Add the true and measured magnitudes, and the period, metallicity and covariates behind them."""
        values = PerStar(self.values, stars["row"])
        noise, scatter, *others = scores
        noisy = self.relation.noisy
        if self.period_is_a_part:
            stars["logP"] = values[f"{self.name}.mu_logP"] + values[f"{self.name}.sigma_logP"] * others[len(noisy)]
        true_values = metallicity.observe(noisy, others[: len(noisy)], stars, values, rng)
        true = (
            self.relation.at(values, stars, true_values)
            + physics.distance_modulus(np.log(stars["distance"]))
            + per_star(self.scatter, stars["row"]) * scatter
        )
        return stars | {"scatter": scatter, "true_mW": true, "mW": true + stars["mW_err"] * noise}
