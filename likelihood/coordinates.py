"""Unconstrained coordinates for the sampler, which straighten the ridge that a period cut puts in the posterior."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from scipy.special import logit

from simulator import physics
from simulator.catalogue import Catalogue, Stars, stars_of
from simulator.model.description import Model
from simulator.model.priors import Prior
from simulator.model.supernovae import CALIBRATORS, FLOW
from simulator.physics import Array
from simulator.pilot.estimates import needs_pilot_estimates, pilot_estimates


class Coordinates:
    """Maps x in Rⁿ to the parameters by a linear, exponential or logistic link, according to each one's bounds."""

    def __init__(self, model: Model, priors: dict[str, Prior]) -> None:
        self.model = model
        self.priors = priors
        self.names = list(priors)
        self.sharp_cuts = [  # inferred thresholds, which the most extreme observed star bounds
            (name, cut)
            for name in model.populations
            for cut in model.cuts_of(name)
            if model.source_of(cut.at) in priors and model.range_of(cut.width)[1] == 0
        ]
        self.has_low, self.has_high = np.isfinite([prior.bounds for prior in priors.values()]).T
        for _, cut in self.sharp_cuts:
            (self.has_high if cut.sign > 0 else self.has_low)[self.names.index(model.source_of(cut.at))] = True
        self.ridges = [  # populations whose period cut puts (mu_logP, sigma_logP) on a curved ridge
            name
            for name in model.populations
            if model.cuts_of(name, "logP") and {f"{name}.mu_logP", f"{name}.sigma_logP"} <= priors.keys()
        ]
        # A galaxy's stars fix μ + M_W + Z_W [O/H] far better than any of its parts, so that sum is made a coordinate.
        self.magnitude_sums = [
            [self.names.index(key) for key in keys]
            for name, anchor in model.anchors.items()
            if anchor.is_conditional and anchor.metallicity == "absent"
            if set(keys := (f"{name}.mu", "M_W", "Z_W", f"{name}.mu_OH")) <= priors.keys()
            if not np.isfinite(priors[f"{name}.mu"].bounds).any()
        ]
        # Likewise, supernovae fix their mean colour, mu_c + tau_c.
        self.colour_sums = [
            [self.names.index(key) for key in pair]
            for name in (FLOW, CALIBRATORS)
            if set(pair := (f"{name}.mu_c", f"{name}.tau_c")) <= priors.keys()
            if not np.isfinite(priors[f"{name}.mu_c"].bounds).any()
        ]
        self.mean = np.array([prior.normal[0] if prior.normal else 0.0 for prior in priors.values()])
        self.unit = np.array([prior.normal[1] if prior.normal else 1.0 for prior in priors.values()])
        self.precision = np.array([prior.normal[1] ** -2 if prior.normal else 0.0 for prior in priors.values()])

    def constants_for(self, catalogue: Catalogue) -> Stars:
        """Return the map's constants: the priors' bounds and scales, and each truncated period sample's moments."""
        low, high = np.array([prior.bounds for prior in self.priors.values()]).T
        for name, cut in self.sharp_cuts:
            index = self.names.index(self.model.source_of(cut.at))
            observed = stars_of(catalogue, name)[cut.quantity]
            if cut.sign > 0:
                high[index] = min(high[index], observed.min())
            else:
                low[index] = max(low[index], observed.max())
        values = self.model.values({})
        ridges = []
        centre = self.mean.astype(float)
        for name in self.ridges:
            logP = stars_of(catalogue, name)["logP"]
            cut = self.model.cuts_of(name, "logP")[0]
            inferred = self.model.source_of(cut.at) in self.priors
            threshold = cut.sign * np.min(cut.sign * logP) if inferred else values[cut.at]
            ridges.append([logP.mean(), logP.var() + 1e-6, threshold, values[cut.width] + 1e-3, logP.std() / 2 + 1e-3])
            index = self.names.index(f"{name}.mu_logP")
            centre[index] = 0
            low[index], high[index] = np.arcsinh((np.array([low[index], high[index]]) - logP.mean()) / ridges[-1][4])
        bounds = {"low": np.where(self.has_low, low, 0), "high": np.where(self.has_high, high, 0)}
        normals = {"mean": self.mean, "unit": self.unit, "precision": self.precision}
        return bounds | normals | {"ridges": np.array(ridges), "centre": centre, "ones": np.ones(len(centre))}

    def _link(self, x: Array, constants: Stars) -> tuple[Array, Array]:
        """Return each coordinate's constrained value and the log of its Jacobian, up to a constant."""
        both = self.has_low & self.has_high
        one = self.has_low ^ self.has_high
        growth = jnp.exp(jnp.clip(x, -100, 100))
        excess = jnp.maximum(jnp.abs(x) - 100, 0)
        linear = constants["centre"] + constants["unit"] * x
        span = jnp.where(both, constants["high"] - constants["low"], 1)
        one_sided = jnp.where(self.has_low, constants["low"] + growth, constants["high"] - growth)
        vector = jnp.where(both, constants["low"] + span * growth / (1 + growth), jnp.where(one, one_sided, linear))
        return vector, jnp.where(both, jnp.log(span * growth / (1 + growth) ** 2), x * one) - jnp.where(both, excess, 0)

    def _ridge_indicators(self, key: str) -> np.ndarray:
        """Return a (ridges, parameters) matrix with a one at each ridge population's parameter `key`."""
        return np.array([[float(name == f"{ridge}.{key}") for name in self.names] for ridge in self.ridges])

    def _link_along_ridges(self, x: Array, constants: Stars) -> tuple[Array, Array]:
        """Apply `_link`, with each sigma_logP measured from its ridge and each mu_logP stretched by a sinh.

        The sinh evens out the posterior of mu_logP: a steep edge near the sample mean, and a long tail beyond the cut.
        """
        is_mu = self._ridge_indicators("mu_logP")
        is_sigma = self._ridge_indicators("sigma_logP")
        *moments, unit = jnp.unstack(constants["ridges"], axis=1)
        growth = jnp.exp(jnp.sum(is_mu * self._link(x, constants)[0], axis=1))
        mu = moments[0] + unit * (growth - 1 / growth) / 2
        vector, log_jacobian = self._link(x + jnp.log(physics.period_ridge(mu, *moments)) @ is_sigma, constants)
        return jnp.where(is_mu.any(axis=0), mu @ is_mu, vector), log_jacobian + jnp.log(growth + 1 / growth) @ is_mu

    def _other_summands(self, vector: Array) -> Array:
        """Return what each coordinate that is a sum adds to its parameter: M_W + Z_W [O/H] to μ, and tau_c to mu_c."""
        basis = np.eye(len(self.names))
        parts = [(vector[M_W] + vector[Z_W] * vector[OH]) * basis[mu] for mu, M_W, Z_W, OH in self.magnitude_sums]
        parts += [vector[tau] * basis[mu] for mu, tau in self.colour_sums]
        return sum(parts, np.zeros(len(basis)))

    def to_parameters(self, x: Array, constants: Stars) -> tuple[Array, Array]:
        """Return the parameter vector at x, and the log prior density of x up to a constant."""
        vector, log_jacobian = (self._link_along_ridges if self.ridges else self._link)(x, constants)
        if self.magnitude_sums or self.colour_sums:
            vector -= self._other_summands(vector)
        vector /= constants["ones"]  # XLA would otherwise recompute the map wherever a parameter is read
        return vector, jnp.sum(log_jacobian - constants["precision"] * (vector - constants["mean"]) ** 2 / 2)

    def guess(self, catalogue: Catalogue, known: Mapping[str, float] | None = None) -> dict[str, float]:
        """Return a value of each parameter: the `known` one, else a pilot estimate, else its prior's median."""
        guess = {name: prior.median for name, prior in self.priors.items()}
        for name in self.model.populations:
            stars = stars_of(catalogue, name)
            for column in ["logP", *(t.column for t in self.model.noisy_columns(name) if t.measured != "absent")]:
                guess[f"{name}.mu_{column}"] = float(np.nanmean(stars[column]))
                guess[f"{name}.sigma_{column}"] = float(np.nanstd(stars[column]))
        if needs_pilot_estimates(self.model) and not self.priors.keys() <= (known or {}).keys():
            guess |= pilot_estimates(self.model, catalogue)
        return guess | dict(known or {})

    def start(self, catalogue: Catalogue, constants: Stars, known: Mapping[str, float] | None = None) -> np.ndarray:
        """Return the x of the `guess`, at which the mode search starts."""
        guess = self.guess(catalogue, known)
        guess |= {f"{name}.mu_logP": 0.0 for name in self.ridges}  # measured from the sample's mean
        value = np.array([guess[name] for name in self.names])
        above = value - constants["low"]
        below = constants["high"] - value
        with np.errstate(divide="ignore", invalid="ignore"):
            two_sided = logit(np.clip(above / (above + below), 0.02, 0.98))
        one_sided = np.log(np.maximum(np.where(self.has_low, above, below), 0.01))
        linear = (value + self._other_summands(value) - constants["centre"]) / self.unit
        x = np.where(self.has_low & self.has_high, two_sided, np.where(self.has_low | self.has_high, one_sided, linear))
        x[[self.names.index(f"{name}.sigma_logP") for name in self.ridges]] = 0  # on the ridge
        return x
