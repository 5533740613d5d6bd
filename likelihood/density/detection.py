"""The detection probability: the share of a parent population that passes its cuts."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np

from likelihood.density import sky
from likelihood.density.cuts import (
    log_pass_gaussian,
    log_pass_gaussians,
    log_pass_observed,
    log_pass_window_and_cut,
    width_of,
)
from likelihood.density.structure import slots_for
from likelihood.numerics.elementary import log
from likelihood.numerics.normal import log_mixture, log_normal, log_sum
from likelihood.numerics.quadrature import panel_rule, rule_for_sample
from simulator import physics
from simulator.catalogue import Stars
from simulator.components import metallicity
from simulator.components.population import Field, field_of
from simulator.components.relation import Normal
from simulator.galaxy.disc import with_arms
from simulator.model.cuts import Cut
from simulator.model.description import Model
from simulator.model.terms.term import StarColumns
from simulator.physics import Array, Values

_RADIUS_NODES = 3


def error_rule(errors: np.ndarray, floor: float, count: int) -> np.ndarray:
    """Gauss quadrature over a sample of errors: `count` variances, and their weights.

    The rule is built in ln(floor + error²), in which a cut of squared width `floor` responds smoothly.
    """
    nodes, weights = rule_for_sample(np.log(floor + errors**2), np.ones(len(errors)), count)
    return np.array([np.maximum(np.exp(nodes) - floor, 0), weights])


def _averages(model: Model) -> bool:
    return model.detection_errors == "all" and not model.as_published


@dataclass(frozen=True)
class Detection:
    """One campaign's quadrature. Its size follows from the sharpest cut that the priors allow."""

    model: Model
    name: str
    distance_nodes: int
    error_nodes: dict[str, int]

    @classmethod
    def sized_for(cls, model: Model, name: str, errors: Stars) -> "Detection":
        sharpest = 0.25
        error_nodes = {}
        for quantity in ("mW", "parallax"):
            if not (gates := model.cuts_of(name, quantity)):
                continue
            variances = cls._floor(model, name, quantity) + errors[f"{quantity}_err"] ** 2
            spread = float(np.ptp(np.log(variances)))
            error_nodes[quantity] = min(int(1.6 + 5 * spread**0.6), 16) if _averages(model) else 1
            width = float(np.sqrt(variances.min()))
            if quantity == "mW":
                sharpest = min(sharpest, width * physics.LN_DISTANCE_PER_MAG)
            else:
                width *= max(model.range_of("f_parallax")[0], 0.1)
                highest = min(max(model.range_of(g.at)[1] for g in gates), 1 / model.campaigns[name].distance[0])
                sharpest = min(sharpest, width / (max(highest, 0) + width))
        near, far = model.campaigns[name].distance
        structured = model.galaxy.arms or model.cuts_of(name, "extinction")
        count = np.clip(1.25 * np.log(far / near) / sharpest + 8, 64 if structured else 32, 1024)
        return cls(model, name, 8 * int(np.ceil(count / 8)), error_nodes)

    @staticmethod
    def _floor(model: Model, name: str, quantity: str) -> float:
        """The least variance, in units of the catalogue's errors, that blurs a cut beside those errors."""
        width = min(model.range_of(gate.width)[0] for gate in model.cuts_of(name, quantity))
        if quantity == "mW":
            return width**2 + model.range_of(f"{name}.sigma_int")[0] ** 2
        return (width / max(model.range_of("f_parallax")[0], 0.1)) ** 2

    @property
    def extinction(self) -> sky.Extinction | None:
        values = self.model.values({})
        cuts = tuple(
            (g.sign, float(values[g.at]), float(values[g.width])) for g in self.model.cuts_of(self.name, "extinction")
        )
        return (self.model.dust, cuts) if cuts and self.model.dust else None

    @property
    def _follows_radius(self) -> bool:
        """Through a metallicity gradient, the chance to pass a magnitude cut varies over a shell."""
        return bool(self.model.metallicity_of(self.name).gradient and self.model.cuts_of(self.name, "mW"))

    @property
    def _grid(self) -> tuple[np.ndarray, np.ndarray]:
        """Nodes in ln d and their weights, with a break where the shells cross the Galactic centre's cusp."""
        (low, high) = np.log(self.model.campaigns[self.name].distance)
        centre = np.log(self.model.galaxy.sun_radius)
        panels = [(low, high, self.distance_nodes)]
        if self.model.galaxy.geometry == "disc" and low < centre < high:
            beyond = int(self.distance_nodes * (high - centre) / (high - low))
            panels = [(low, centre, max(self.distance_nodes - beyond, 8)), (centre, high, beyond + 8)]
        return panel_rule(panels, np)

    @cached_property
    def _population(self) -> Field:
        return field_of(self.model, self.name)

    @property
    def _told_apart_by(self) -> list[str]:
        """The catalogue's columns that, through a term, change a star's chance to pass."""
        terms = self.model.terms_of(self.name, "magnitude") if self.model.cuts_of(self.name, "mW") else ()
        terms += self._population.distance.offset.terms if self.model.cuts_of(self.name, "parallax") else ()
        return [key for key in self.model.copied_columns(self.name) if any(key in term.reads for term in terms)]

    def _kinds_of_star(self, stars: Stars) -> Stars:
        """The different rows of those columns, and the share of the stars that has each."""
        columns = np.column_stack([stars[key] for key in self._told_apart_by])
        kinds, counts = np.unique(columns, axis=0, return_counts=True)
        spare = slots_for(len(kinds)) - len(kinds)
        kinds = np.pad(kinds, ((0, spare), (0, 0)), mode="edge")
        return {"kinds": kinds, "shares": np.pad(counts, (0, spare)) / counts.sum()}

    def tables(self, errors: Stars) -> dict[str, np.ndarray]:
        """The arrays that `log_selected` needs, for a campaign with these errors and columns."""
        ln_distance, weights = self._grid
        profile, arms = sky.radial_profile(self.model.galaxy, self.extinction, tuple(np.exp(ln_distance)))
        tables = {"log_mass": np.log(profile * weights)} | ({"arms": arms} if self.model.galaxy.arms else {})
        if self._follows_radius:
            distances = tuple(np.exp(ln_distance))
            tables["radii"] = sky.radii_of_shells(self.model.galaxy, self.extinction, distances, _RADIUS_NODES)
        for quantity, count in self.error_nodes.items():
            sample = errors[f"{quantity}_err"]
            sample = sample if _averages(self.model) else np.median(sample, keepdims=True)
            tables[quantity] = error_rule(sample, self._floor(self.model, self.name, quantity), count)
        return tables | (self._kinds_of_star(errors) if self._told_apart_by else {})

    def log_selected(self, values: Values, tables: Stars) -> Array:
        """The mean over the stars of `log_chances`. The likelihood is conditional on the columns that terms read."""
        chances = self.log_chances(values, tables)
        return jnp.sum(tables["shares"] * chances) if self._told_apart_by else chances

    def log_chances(self, values: Values, tables: Stars) -> Array:
        """log ∫ dd dΩ ϱ P(pass | d, Ω), for each kind of star. Over ∫ ϱ, which cancels in a fit, it is p(S = 1)."""
        if not (columns := self._told_apart_by):
            return self._log_chance(values, tables, {})

        def of_kind(kind: Array) -> Array:
            return self._log_chance(values, tables, dict(zip(columns, jnp.unstack(kind), strict=True)))

        return jax.vmap(of_kind)(tables["kinds"])

    def _log_chance(self, values: Values, tables: Stars, star: StarColumns) -> Array:
        ln_distance = self._grid[0]
        modulus = physics.distance_modulus(ln_distance)
        terms = tables["log_mass"] + self._log_pass_photometry(values, tables, star, modulus)
        if gates := self.model.cuts_of(self.name, "parallax"):
            variances, weights = tables["parallax"][..., None]
            typical = {**star, "logP": values[f"{self.name}.mu_logP"]}
            mean = self._population.distance.offset.expected(values, typical, np.exp(-ln_distance))
            terms += log_sum(log_pass_gaussian(gates, values, mean, variances * values["f_parallax"] ** 2), weights)
        if self.model.galaxy.arms:
            terms += log(with_arms(values["f_arm"], _at_width(tables["arms"], values["sigma_arm"])))
        return log_sum(terms)

    def _log_pass_photometry(self, values: Values, tables: Stars, star: StarColumns, modulus: Array) -> Array:
        """The magnitude and period cuts, averaged over the scatter's components and each shell's radii."""
        relation = self._population.relation
        period_gates = self.model.cuts_of(self.name, "logP")
        mu = values[f"{self.name}.mu_logP"]
        sigma = values[f"{self.name}.sigma_logP"]
        if not (magnitude_gates := self.model.cuts_of(self.name, "mW")):
            return log_pass_gaussian(period_gates, values, mu, sigma**2)
        # The closed form needs a magnitude that is linear in log P, and at most three cuts.
        has_closed_form = relation.is_linear and len(magnitude_gates) + len(period_gates) <= 3
        if has_closed_form:
            star = {**star, "logP": mu}
        else:
            logP, log_weights = _period_nodes(period_gates, values, mu, sigma, relation.kinks)
            star = {**star, "logP": logP[:, None, None]}
        error_variances, error_weights = tables["mW"][..., None]
        chances = []
        weights = []
        for beyond_sun, share in tables["radii"] if self._follows_radius else [(0.0, 1.0)]:
            parents = {
                noisy.column: Normal(
                    metallicity.parent_mean(noisy, values, {"beyond_sun": beyond_sun}), values[noisy.sigma] ** 2
                )
                for noisy in relation.noisy
            }
            absolute = relation.over(values, star, parents)
            for part in self._population.scatter.components(values, star):
                magnitude = Normal(absolute.mean + modulus, absolute.variance + part.variance + error_variances)
                if has_closed_form:
                    by_error = self._log_pass_together(values, magnitude)
                else:
                    by_period = log_pass_gaussian(magnitude_gates, values, *magnitude)
                    by_error = log_sum(by_period + log_weights[:, None, None])
                chances.append(log_sum(by_error, error_weights))
                weights.append(share * part.weight)
        return log_mixture(chances, weights)

    def _log_pass_together(self, values: Values, at_mean_period: Normal) -> Array:
        """The magnitude and the period are jointly normal."""
        magnitude_gates = self.model.cuts_of(self.name, "mW")
        period_gates = self.model.cuts_of(self.name, "logP")
        mu = values[f"{self.name}.mu_logP"]
        variance_P = values[f"{self.name}.sigma_logP"] ** 2
        per_dex = self._population.relation.line.per_dex(values)
        mean = at_mean_period.mean
        variances = at_mean_period.variance + per_dex**2 * variance_P
        if not period_gates:
            return log_pass_gaussian(magnitude_gates, values, mean, variances)
        covariance = per_dex * variance_P
        if len(magnitude_gates) + len(period_gates) == 3:
            window, ((single,), centre, spread) = sorted(
                [(magnitude_gates, mean, variances), (period_gates, mu, variance_P)], key=lambda own: -len(own[0])
            )
            return log_pass_window_and_cut(values, window, (single, centre, spread), covariance)
        cuts = [(magnitude_gates[0], mean, variances), (period_gates[0], mu, variance_P)]
        # Cuts that favour the same stars are positively correlated, the easier integral.
        nodes = 16 if magnitude_gates[0].sign != period_gates[0].sign else 24
        return log_pass_gaussians(values, cuts, covariance, nodes)


def _period_nodes(gates: list[Cut], values: Values, mu: Array, sigma: Array, kinks: list[float]) -> tuple[Array, Array]:
    """Nodes and log weights for ∫ N(log P) S(log P), with a panel of its own for each cut's edge and between kinks."""
    mode = mu
    for gate in gates:
        at = values[gate.at]
        width = width_of(gate, values)
        mode = jnp.where(gate.sign * (mu - at) < 0, (mu * width**2 + at * sigma**2) / (width**2 + sigma**2), mode)
    reach = jnp.sqrt((mode - mu) ** 2 + 36 * sigma**2)
    ends = {1: mu - reach, -1: mu + reach}
    shoulders = {}
    for gate in gates:
        at = values[gate.at]
        width = width_of(gate, values)
        sign = gate.sign
        ends[sign] = sign * jnp.maximum(sign * ends[sign], jnp.minimum(sign * mode, sign * at) - 6 * width)
        shoulders[sign] = at + sign * 5 * width
    low = jnp.clip(shoulders.get(1, ends[1]), ends[1], ends[-1])
    high = jnp.clip(shoulders.get(-1, ends[-1]), low, ends[-1])
    edges = [low, *(jnp.clip(kink, low, high) for kink in sorted(kinks)), high]
    panels = [(start, stop, 32) for start, stop in pairwise(edges)]
    panels += [(ends[1], low, 16) if gate.sign > 0 else (high, ends[-1], 16) for gate in gates]
    logP, widths = panel_rule(panels, jnp)
    log_density = log_normal(logP - mu, sigma**2) + log_pass_observed(gates, {"logP": logP}, values)
    return logP, log_density + jnp.log(widths + 1e-200)  # a panel may be empty


def _at_width(table: Array, sigma_arm: Array) -> Array:
    """Cubic interpolation of the arms' table in ln σ_arm."""
    widths = np.log(sky.ARM_WIDTHS)
    position = jnp.clip((jnp.log(sigma_arm) - widths[0]) / (widths[1] - widths[0]), 1, len(widths) - 2)
    first = jnp.clip(position.astype(int), 1, len(widths) - 3) - 1
    x = jnp.abs(position - first - np.arange(4))
    kernel = jnp.where(x < 1, (x**2 - 1) * (x - 2) / 2, (1 - x) * (x - 2) * (x - 3) / 6)
    return jnp.maximum(jnp.sum(kernel[:, None] * jax.lax.dynamic_slice_in_dim(table, first, 4), axis=0), 0)
