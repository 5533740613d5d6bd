"""A candidate's magnitude, as the relation at its distance plus independent Gaussian terms.

A magnitude cut depends only on the terms' sum. The sum is drawn first, and split into terms only for stars that pass.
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
    draw_periods,
    keep,
    max_pass_probability,
    per_star,
    scores_given_sum,
)
from simulator.model.cuts import Cut
from simulator.physics import Array, Values, add_up


class Magnitudes:
    """Draws periods and magnitudes that pass `period_cut` and the magnitude `cut`, either of which may be None."""

    def __init__(self, population: Population, values: Values, period_cut: Cut | None, cut: Cut | None) -> None:
        self.name = name = population.name
        self.relation = relation = population.relation
        self.values = values
        self.period_cut = period_cut
        self.cut = cut
        self.period_in_sum = cut is not None and period_cut is None  # a truncated log P is not Gaussian
        (scatter,) = population.scatter.components(values, {})
        self.scatter = np.sqrt(scatter.variance)
        self.mean = add_up(values[noisy.coefficient] * values[noisy.mu] for noisy in relation.noisy)
        self.sds = [self.scatter, *(values[noisy.coefficient] * values[noisy.sigma] for noisy in relation.noisy)]
        if self.period_in_sum:
            self.mean = self.mean + relation.line.at(values, values[f"{name}.mu_logP"])
            self.sds.append(relation.line.per_dex(values) * values[f"{name}.sigma_logP"])
        if cut:
            self.sds.append(values[cut.width])  # the cut's jitter
        self.variance = add_up(sd**2 for sd in self.sds)

    @staticmethod
    def can_draw(population: Population, values: Values) -> bool:
        """Return whether the magnitude is a sum of Gaussian terms that are the same everywhere in the Galaxy."""
        relation = population.relation
        is_uniform = not (relation.terms or relation.metallicity.trends or relation.metallicity.offsets)
        return is_uniform and not population.photometry.colours and population.scatter.is_one_gaussian(values)

    def tail_probability(self, edges: np.ndarray, errors: np.ndarray) -> Array:
        """Return, by catalogue and shell, the probability of the sum's tail in which a star could pass the cut."""
        if (cut := self.cut) is None or not self.period_in_sum:
            return np.ones(())
        mean, variance, limit, scale = (
            np.reshape(value, (-1, 1))
            for value in (self.mean, self.variance, self.values[cut.at], self.values["mW_err scale"])
        )
        margin = cut.sign * (mean + physics.distance_modulus(np.log(edges[1:] if cut.sign > 0 else edges[:-1])) - limit)
        return max_pass_probability(margin, errors, scale, variance)

    def draw(self, stars: Stars, tail: np.ndarray, rng: np.random.Generator) -> tuple[Stars, Iterable[Array]]:
        """Return the stars that pass, and their Gaussian terms' standard scores. `tail` is (catalogues, shells)."""
        if not self.period_in_sum:
            stars["logP"] = draw_periods(self.name, self.period_cut, self.values, stars["row"], rng)
        if self.cut is None:
            return stars, rng.standard_normal((1 + len(self.sds), len(stars["row"])))
        stars = self._passing(self.cut, stars, tail, rng)
        sds = [stars["mW_err"], *(per_star(sd, stars["row"]) for sd in self.sds)]
        return stars, scores_given_sum(sds, stars.pop("score"), rng)

    def _passing(self, cut: Cut, stars: Stars, tail: np.ndarray, rng: np.random.Generator) -> Stars:
        """Draw the standard score of each star's summed terms, and return the stars that pass the magnitude cut."""
        row = stars["row"]
        values = PerStar(self.values, stars["row"])
        magnitude = per_star(self.mean, row) + physics.distance_modulus(np.log(stars["distance"]))
        if self.period_in_sum:
            score = -cut.sign * ndtri(tail[row, stars["shell"]] * rng.uniform(1e-16, 1, len(row)))
        else:
            score = rng.standard_normal(len(row))
            magnitude += self.relation.line.at(values, stars["logP"])
        magnitude += score * np.sqrt(stars["mW_err"] ** 2 + per_star(self.variance, row))
        return keep(stars | {"score": score}, cut.sign * (magnitude - values[cut.at]) > 0)

    def complete(self, stars: Stars, scores: Iterable[Array], rng: np.random.Generator) -> Stars:
        """Add the true and measured magnitudes, and the period, metallicity and covariates behind them."""
        values = PerStar(self.values, stars["row"])
        noise, scatter, *others = scores
        noisy = self.relation.noisy
        if self.period_in_sum:
            stars["logP"] = values[f"{self.name}.mu_logP"] + values[f"{self.name}.sigma_logP"] * others[len(noisy)]
        true_values = metallicity.observe(noisy, others[: len(noisy)], stars, values, rng)
        true_mW = (
            self.relation.at(values, stars, true_values)
            + physics.distance_modulus(np.log(stars["distance"]))
            + per_star(self.scatter, stars["row"]) * scatter
        )
        return stars | {"scatter": scatter, "true_mW": true_mW, "mW": true_mW + stars["mW_err"] * noise}
