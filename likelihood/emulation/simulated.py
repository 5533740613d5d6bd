"""Simulated stars that estimate a campaign's detection probability Z(θ) by importance sampling (Geyer 1994).

The stars are simulated once, at a proposal θ₀, and kept with the probability q(x) of an envelope of the rule. Then

    Z(θ, φ) = Z_cuts(θ₀) / candidates × Σ_j R(x_j; φ) p(x_j | θ) / [q(x_j) p(x_j | θ₀)],

where the candidates are those that passed the built-in cuts. Every θ in a posterior predicts nearly the same selected
stars, so the terms are nearly equal. With M stars for a catalogue of N, the noise moves an estimate by √(N / M) σ.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from likelihood.density.exact import Data, Likelihood
from likelihood.density.structure import padded
from likelihood.numerics.compilation import Compiled, Tree, in_float64
from simulator.catalogue import Stars
from simulator.design import catalogued_columns, with_unit_error_scale
from simulator.generation.draws import keep
from simulator.generation.effects import rule_probability
from simulator.generation.mocks import source_of_stars
from simulator.generation.selection import observable_variables
from simulator.model.usage import without_rules
from simulator.physics import Array
from simulator.support.errors import InputError
from simulator.support.tasks import concatenate

_STARS_PER_CALL = 1024
_VECTORS_PER_CALL = 8
_CANDIDATES_PER_DRAW = 30_000
_MAX_CANDIDATES_PER_STAR = 300
_MIN_STARS = 50
_LEAST_PROBABILITY = 1e-30


class EmulationError(InputError):
    """The rules exclude one of a catalogue's stars, or nearly every simulated star."""


class WeightedStars(NamedTuple):
    """Selected stars, with the ln w_j for which Z(θ, φ) ≈ Σ_j w_j p(x_j | θ) R(x_j; φ)."""

    stars: Stars
    log_weights: np.ndarray

    def __len__(self) -> int:
        return len(self.log_weights)

    def subset(self, rows: np.ndarray, factors: Array) -> "WeightedStars":
        """Return the stars `rows`, with their weights multiplied by `factors`."""
        return WeightedStars(
            {k: column[rows] for k, column in self.stars.items()}, self.log_weights[rows] + np.log(factors)
        )


class EmulatedCampaign:
    """Simulates a campaign's stars and evaluates their density, to estimate the effect of a user's selection rules.

    A `vector` holds one value of each free parameter, in the order of `likelihood.priors`.
    """

    def __init__(self, likelihood: Likelihood, name: str) -> None:
        self.likelihood = likelihood
        self.device = likelihood.device
        self.model = likelihood.model
        self.name = name
        self.free = likelihood.rule_parameters[name]
        self.names = list(likelihood.priors)
        self.sample = likelihood.design[name]
        self.columns = catalogued_columns(self.model, name, self.sample)
        self._before_rules = without_rules(self.model)
        self._log_stars = Compiled(self._block_of_log_stars, self.device)
        self._log_cuts = Compiled(self._log_probability_of_cuts, self.device)

    def _block_of_log_stars(self, vectors: Array, stars: Stars, data: Data) -> Tree:
        campaign = self.likelihood.campaigns[self.name]
        return jax.lax.map(lambda vector: campaign.log_stars(self.likelihood.values(vector, data), stars), vectors)

    def _log_probability_of_cuts(self, vector: Array, data: Data) -> Tree:
        campaign = self.likelihood.campaigns[self.name]
        return campaign.log_detection_probability(self.likelihood.values(vector, data), data[self.name])

    @in_float64
    def log_densities(self, vectors: np.ndarray, stars: Stars, data: Data) -> np.ndarray:
        """Return ln p(x | θ) without the rules, as (vectors, stars)."""
        count = len(stars["mW"])
        blocks = np.pad(vectors, ((0, -len(vectors) % _VECTORS_PER_CALL), (0, 0)), mode="edge")
        blocks = blocks.reshape(-1, _VECTORS_PER_CALL, len(self.names))
        fixed = self.likelihood.fixed_part(data)
        parts = []
        for start in range(0, count, _STARS_PER_CALL):
            part = padded(
                {key: column[start : start + _STARS_PER_CALL] for key, column in stars.items()}, _STARS_PER_CALL
            )
            columns = jax.device_put(self.likelihood.star_columns(self.name, part), self.device)
            parts.append(np.vstack([self._log_stars(block, columns, fixed) for block in blocks]))
        return np.hstack(parts)[: len(vectors), :count]

    def probabilities(self, vectors: np.ndarray, stars: Stars) -> np.ndarray:
        """Return the product of the rules' probabilities, as (vectors, stars)."""
        visible = {key: stars[key] for key in self.columns}
        visible |= observable_variables(self.model, visible)
        parameters, row = np.unique(vectors[:, list(map(self.names.index, self.free))], axis=0, return_inverse=True)
        product = np.ones((len(parameters), len(stars["mW"])))
        for probability, given in zip(product, parameters, strict=True):
            by_star = {name: np.full(len(probability), value) for name, value in zip(self.free, given, strict=True)}
            for rule in self.model.campaigns[self.name].rules:
                probability *= rule_probability(self.model, self.name, rule, visible, self.model.values(by_star))
        return product[row.ravel()]

    def log_probabilities(self, vectors: np.ndarray, stars: Stars) -> np.ndarray:
        return np.log(self.probabilities(vectors, stars) + _LEAST_PROBABILITY)

    def shares_and_log_Z(
        self, vectors: np.ndarray, simulated: WeightedStars, data: Data
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each simulated star's share of the detection probability Z, as (vectors, stars), and each ln Z."""
        log_terms = self.log_densities(vectors, simulated.stars, data) + simulated.log_weights
        peak = log_terms.max(axis=1, keepdims=True)
        terms = np.exp(log_terms - peak) * self.probabilities(vectors, simulated.stars) + 1e-300
        total = terms.sum(axis=1, keepdims=True)
        return terms / total, (peak + np.log(total))[:, 0]

    def _with_loosest_cuts(self, centre: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """Return the parameters `centre`, with each cut's threshold and width at their loosest among `vectors`."""
        proposal = centre.copy()
        for cut in self.model.cuts_of(self.name):
            for key, direction in ((cut.at, -cut.sign), (cut.width, 1)):
                if self.model.is_free(key):
                    column = self.names.index(self.model.source_of(key))
                    proposal[column] = direction * np.max(direction * vectors[:, column])
        return proposal

    def _extremes(self, vectors: np.ndarray) -> np.ndarray:
        """Return the parameter vectors at which the rules' parameters, their sum or their difference are extreme."""
        free = vectors[:, list(map(self.names.index, self.free))]
        scaled = free / (free.std(axis=0) + 1e-300)
        directions = np.column_stack([scaled, scaled.sum(axis=1), np.diff(scaled, axis=1)])
        return vectors[np.unique([directions.argmin(axis=0), directions.argmax(axis=0)])]

    @in_float64
    def simulate(
        self, centre: np.ndarray, vectors: np.ndarray, count: int, data: Data, rng: np.random.Generator
    ) -> WeightedStars:
        """Simulate about `count` stars at `centre`, under a selection that is loose enough for each of `vectors`."""
        proposal = self._with_loosest_cuts(centre, vectors)
        extremes = self._extremes(vectors)
        values = with_unit_error_scale(self.model.values(dict(zip(self.names, proposal, strict=True))), self.sample)
        source = source_of_stars(self._before_rules, self.name, self.sample, values, rows=1)
        selected = candidates = 0

        def draws() -> Iterator[Stars]:
            nonlocal selected, candidates
            for _ in range(max(count * _MAX_CANDIDATES_PER_STAR // _CANDIDATES_PER_DRAW, 1)):
                drawn = source.selected(np.zeros(_CANDIDATES_PER_DRAW, int), rng)
                stars = {key: drawn[key] for key in self.columns}
                envelope = self.probabilities(extremes, stars).max(axis=0)
                kept = rng.random(len(envelope)) < envelope
                tried = min(int(np.searchsorted(np.cumsum(kept), count - selected)) + 1, len(kept))
                kept[tried:] = False
                selected, candidates = selected + int(kept.sum()), candidates + tried
                yield keep(stars | {"envelope": envelope}, kept)
                if selected >= count:
                    break

        stars = concatenate(draws())
        if selected < _MIN_STARS:
            raise EmulationError(
                f"Only {selected} of {candidates:,} simulated {self.name} stars passed its rules, too few to estimate "
                "the detection probability. Narrow its distance range, or declare its main cuts under `cuts`."
            )
        log_weights = float(self._log_cuts(proposal, data)) - np.log(candidates * stars.pop("envelope"))
        return WeightedStars(stars, log_weights - self.log_densities(proposal[None], stars, data)[0])
