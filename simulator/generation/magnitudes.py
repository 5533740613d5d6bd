"""A candidate's magnitude, as the relation at its distance plus independent Gaussian parts.

A magnitude cut sees only the parts' sum. That is drawn first, and split into the parts for the survivors alone.
"""

import numpy as np
from scipy.special import ndtri

from simulator import physics
from simulator.catalogue import Stars
from simulator.generation.draws import (
    PerStar,
    best_chance,
    draw_periods,
    keep,
    per_star,
    scores_given_sum,
)
from simulator.model.description import Model
from simulator.model.quantities import Gate
from simulator.physics import Array, Values
from simulator.pieces import metallicity
from simulator.pieces.relation import relation_of


class Magnitudes:
    """Draws periods and magnitudes that are already past `period_gate` and `gate`, either of which may be None."""

    def __init__(self, model: Model, name: str, values: Values, period_gate: Gate | None, gate: Gate | None) -> None:
        self.name, self.values, self.period_gate, self.gate = name, values, period_gate, gate
        self.relation, self.terms = relation_of(model, name), model.linear_terms(name)
        self.period_is_a_part = gate is not None and period_gate is None  # a cut period is not Gaussian
        self.mean = sum(values[term.coefficient] * values[term.mu] for term in self.terms)
        self.sds = [values[f"{name}.sigma_int"], *(values[t.coefficient] * values[t.sigma] for t in self.terms)]
        if self.period_is_a_part:
            self.mean = self.mean + self.relation.at(values, values[f"{name}.mu_logP"])
            self.sds.append(self.relation.per_dex(values) * values[f"{name}.sigma_logP"])
        self.sds += [values[gate.width]] if gate else []  # the cut's jitter
        self.variance = sum(sd**2 for sd in self.sds)

    def reach(self, edges: np.ndarray, errors: np.ndarray) -> Array:
        """For each catalogue and shell, the tail probability of the sum beyond which a star could pass the cut."""
        if (gate := self.gate) is None or not self.period_is_a_part:
            return 1.0
        mean, variance, at, scale = (
            np.reshape(value, (-1, 1))
            for value in (self.mean, self.variance, self.values[gate.at], self.values["mW_err scale"])
        )
        margin = gate.sign * (mean + physics.distance_modulus(np.log(edges[1:] if gate.sign > 0 else edges[:-1])) - at)
        return best_chance(margin, errors, scale, variance)

    def draw(self, stars: Stars, reach: np.ndarray, rng: np.random.Generator) -> tuple[Stars, Array]:
        """Those that pass, and the standard scores of their parts. `reach` is by catalogue and shell."""
        if not self.period_is_a_part:
            stars["logP"] = draw_periods(self.name, self.period_gate, self.values, stars["row"], rng)
        if self.gate is None:
            return stars, rng.standard_normal((1 + len(self.sds), len(stars["row"])))
        stars = self._passing(self.gate, stars, reach, rng)
        sds = [stars["mW_err"], *(per_star(sd, stars["row"]) for sd in self.sds)]
        return stars, scores_given_sum(sds, stars.pop("score"), rng)

    def _passing(self, gate: Gate, stars: Stars, reach: np.ndarray, rng: np.random.Generator) -> Stars:
        row, values = stars["row"], PerStar(self.values, stars["row"])
        magnitude = per_star(self.mean, row) + physics.distance_modulus(np.log(stars["distance"]))
        if self.period_is_a_part:
            score = -gate.sign * ndtri(reach[row, stars["shell"]] * rng.uniform(1e-16, 1, len(row)))
        else:
            score = rng.standard_normal(len(row))
            magnitude += self.relation.at(values, stars["logP"])
        magnitude += score * np.sqrt(stars["mW_err"] ** 2 + per_star(self.variance, row))
        return keep(stars | {"score": score}, gate.sign * (magnitude - values[gate.at]) > 0)

    def complete(self, stars: Stars, scores: Array, rng: np.random.Generator) -> Stars:
        """Add the true and measured magnitudes, and the period, metallicity and covariates behind them."""
        name, values, (noise, scatter, *others) = self.name, PerStar(self.values, stars["row"]), scores
        if self.period_is_a_part:
            stars["logP"] = values[f"{name}.mu_logP"] + values[f"{name}.sigma_logP"] * others[len(self.terms)]
        true = (
            self.relation.at(values, stars["logP"])
            + metallicity.observe(self.terms, others[: len(self.terms)], stars, values, rng)
            + physics.distance_modulus(np.log(stars["distance"]))
            + values[f"{name}.sigma_int"] * scatter
        )
        return stars | {"scatter": scatter, "true_mW": true, "mW": true + stars["mW_err"] * noise}
