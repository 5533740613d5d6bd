"""Unbounded coordinates for the sampler, in which the period posterior's ridge is straight."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from scipy.special import logit

from likelihood.pilot_fit import LoosePrior, pilot_fit
from simulator import physics
from simulator.catalogue import Catalogue, Stars, stars_of
from simulator.components.photometry import in_context
from simulator.components.population import relation_of
from simulator.model.description import Model
from simulator.model.priors import Prior
from simulator.physics import Array

_MEDIAN_CHI_SQUARED = 0.455  # of one degree of freedom


class Coordinates:
    """Maps a vector x in Rⁿ to the parameters: linearly, exponentially or logistically, by their bounds."""

    def __init__(self, model: Model, priors: dict[str, Prior]) -> None:
        self.model = model
        self.priors = priors
        self.names = list(priors)
        self.walls = [  # inferred sharp cuts, which cannot lie beyond the last star
            (name, gate)
            for name in model.populations
            for gate in model.cuts_of(name)
            if model.source_of(gate.at) in priors and model.range_of(gate.width)[1] == 0
        ]
        self.has_low, self.has_high = np.isfinite([prior.bounds for prior in priors.values()]).T
        for _, gate in self.walls:
            (self.has_high if gate.sign > 0 else self.has_low)[self.names.index(model.source_of(gate.at))] = True
        self.ridges = [
            name
            for name in model.populations
            if model.cuts_of(name, "logP") and {f"{name}.mu_logP", f"{name}.sigma_logP"} <= priors.keys()
        ]
        # A galaxy's stars fix μ + M_W + Z_W [O/H] far better than any of its parts, so that sum is made a coordinate.
        self.levels = [
            [self.names.index(key) for key in keys]
            for name, anchor in model.anchors.items()
            if anchor.is_conditional and anchor.metallicity == "absent"
            if set(keys := (f"{name}.mu", "M_W", "Z_W", f"{name}.mu_OH")) <= priors.keys()
            if not np.isfinite(priors[f"{name}.mu"].bounds).any()
        ]
        self.mean = np.array([prior.normal[0] if prior.normal else 0.0 for prior in priors.values()])
        self.unit = np.array([prior.normal[1] if prior.normal else 1.0 for prior in priors.values()])
        self.precision = np.array([prior.normal[1] ** -2 if prior.normal else 0.0 for prior in priors.values()])

    def frame(self, catalogue: Catalogue) -> Stars:
        """The numbers that the map takes: the priors', and the moments of each truncated period sample."""
        low, high = np.array([prior.bounds for prior in self.priors.values()]).T
        for name, gate in self.walls:
            index = self.names.index(self.model.source_of(gate.at))
            observed = stars_of(catalogue, name)[gate.quantity]
            if gate.sign > 0:
                high[index] = min(high[index], observed.min())
            else:
                low[index] = max(low[index], observed.max())
        values = self.model.values({})
        ridges = []
        centre = self.mean.astype(float)
        for name in self.ridges:
            logP = stars_of(catalogue, name)["logP"]
            gate = self.model.cuts_of(name, "logP")[0]
            inferred = self.model.source_of(gate.at) in self.priors
            cut = gate.sign * np.min(gate.sign * logP) if inferred else values[gate.at]
            ridges.append([logP.mean(), logP.var() + 1e-6, cut, values[gate.width] + 1e-3, logP.std() / 2 + 1e-3])
            index = self.names.index(f"{name}.mu_logP")
            centre[index] = 0
            low[index], high[index] = np.arcsinh((np.array([low[index], high[index]]) - logP.mean()) / ridges[-1][4])
        bounds = {"low": np.where(self.has_low, low, 0), "high": np.where(self.has_high, high, 0)}
        normals = {"mean": self.mean, "unit": self.unit, "precision": self.precision}
        return bounds | normals | {"ridges": np.array(ridges), "centre": centre, "ones": np.ones(len(centre))}

    def _link(self, x: Array, frame: Stars) -> tuple[Array, Array]:
        both = self.has_low & self.has_high
        one = self.has_low ^ self.has_high
        growth = jnp.exp(jnp.clip(x, -100, 100))
        beyond = jnp.maximum(jnp.abs(x) - 100, 0)
        linear = frame["centre"] + frame["unit"] * x
        span = jnp.where(both, frame["high"] - frame["low"], 1)
        one_sided = jnp.where(self.has_low, frame["low"] + growth, frame["high"] - growth)
        vector = jnp.where(both, frame["low"] + span * growth / (1 + growth), jnp.where(one, one_sided, linear))
        return vector, jnp.where(both, jnp.log(span * growth / (1 + growth) ** 2), x * one) - jnp.where(both, beyond, 0)

    def _places(self, key: str) -> np.ndarray:
        """(ridges, parameters), with a one where each ridge's own `key` stands."""
        return np.array([[float(name == f"{ridge}.{key}") for name in self.names] for ridge in self.ridges])

    def _link_along_ridges(self, x: Array, frame: Stars) -> tuple[Array, Array]:
        """A mean has a wall near the sample's and a long tail beyond the cut; a sinh evens them out."""
        is_mu = self._places("mu_logP")
        is_sigma = self._places("sigma_logP")
        *moments, unit = jnp.unstack(frame["ridges"], axis=1)
        growth = jnp.exp(jnp.sum(is_mu * self._link(x, frame)[0], axis=1))
        mu = moments[0] + unit * (growth - 1 / growth) / 2
        vector, log_slope = self._link(x + jnp.log(physics.period_ridge(mu, *moments)) @ is_sigma, frame)
        return jnp.where(is_mu.any(axis=0), mu @ is_mu, vector), log_slope + jnp.log(growth + 1 / growth) @ is_mu

    def _rest_of_levels(self, vector: Array) -> Array:
        """M_W + Z_W [O/H], in the place of each galaxy's modulus."""
        places = np.eye(len(self.names))
        parts = [(vector[M_W] + vector[Z_W] * vector[OH]) * places[mu] for mu, M_W, Z_W, OH in self.levels]
        return sum(parts, np.zeros(len(places)))

    def to_parameters(self, x: Array, frame: Stars) -> tuple[Array, Array]:
        """The parameters, and the log of the prior density of x up to a constant."""
        vector, log_slope = (self._link_along_ridges if self.ridges else self._link)(x, frame)
        if self.levels:
            vector -= self._rest_of_levels(vector)
        vector /= frame["ones"]  # XLA would otherwise repeat all the above wherever a parameter is read
        return vector, jnp.sum(log_slope - frame["precision"] * (vector - frame["mean"]) ** 2 / 2)

    def _guess(self, coefficient: str) -> LoosePrior:
        prior = self.priors.get(self.model.source_of(coefficient))
        if prior is None:
            return LoosePrior(self.model.range_of(coefficient)[0], 1e-6)
        return LoosePrior(prior.median, float(prior.slope(0.0)))

    def _rough_relations(self, catalogue: Catalogue) -> dict[str, float]:
        """From a poor start every star looks like an outlier, and that is a mode of its own."""
        guess: dict[str, float] = {}
        for name in sorted(self.model.campaigns, key=catalogue.counts.__getitem__):  # the largest has the last word
            stars = stars_of(catalogue, name)
            relation = relation_of(self.model, name)
            measured = {noisy.column: np.nan_to_num(stars[noisy.column]) for noisy in relation.noisy}
            further = {
                key: (column, self._guess(key)) for key, column in relation.further_columns(stars, measured).items()
            }
            line = relation.line
            guess |= pilot_fit(self.model.candle, line, line.from_pivot(stars["logP"]), stars, further)
        return guess

    def _rough_galaxies(self, catalogue: Catalogue, guess: dict[str, float]) -> dict[str, float]:
        """The moduli that put each galaxy's stars on the guessed relation, and their scatter about it."""
        values = self.model.values(guess)
        found: dict[str, float] = {}
        for name in sorted(self.model.anchors, key=catalogue.counts.__getitem__):
            anchor = self.model.anchors[name]
            if anchor.is_gaussian and anchor.is_measured:
                continue
            stars = in_context(self.model, name, stars_of(catalogue, name))
            moduli = stars["mW"] - relation_of(self.model, name).at_face_value(values, stars)
            middle = float(np.median(moduli))
            excess = np.median((moduli - middle) ** 2) / _MEDIAN_CHI_SQUARED - np.median(stars["mW_err"]) ** 2
            found[self.model.source_of(f"{name}.mu")] = middle
            found[f"{name}.sigma_int"] = max(excess, 0.05**2) ** 0.5
        return found

    def start(self, catalogue: Catalogue, frame: Stars, known: Mapping[str, float] | None = None) -> np.ndarray:
        """A point to look for the mode from: any `known` values, the samples' moments, or the middle of each prior."""
        guess = {name: prior.median for name, prior in self.priors.items()}
        for name in self.model.populations:
            stars = stars_of(catalogue, name)
            for column in ["logP", *(t.column for t in self.model.noisy_columns(name) if t.measured != "absent")]:
                guess[f"{name}.mu_{column}"] = float(np.nanmean(stars[column]))
                guess[f"{name}.sigma_{column}"] = float(np.nanstd(stars[column]))
        if self.model.likelihood == "conditional" or self.model.outliers:
            guess |= self._rough_relations(catalogue)
        guess |= self._rough_galaxies(catalogue, {name: guess[name] for name in self.names})
        guess |= known or {}
        guess |= {f"{name}.mu_logP": 0.0 for name in self.ridges}  # measured from the sample's mean
        value = np.array([guess[name] for name in self.names])
        above = value - frame["low"]
        below = frame["high"] - value
        with np.errstate(divide="ignore", invalid="ignore"):
            two_sided = logit(np.clip(above / (above + below), 0.02, 0.98))
        one_sided = np.log(np.maximum(np.where(self.has_low, above, below), 0.01))
        linear = (value + self._rest_of_levels(value) - frame["centre"]) / self.unit
        x = np.where(self.has_low & self.has_high, two_sided, np.where(self.has_low | self.has_high, one_sided, linear))
        x[[self.names.index(f"{name}.sigma_logP") for name in self.ridges]] = 0  # on the ridge
        return x
