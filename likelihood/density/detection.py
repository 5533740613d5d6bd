"""The detection probability: the fraction of a parent population that passes its selection cuts."""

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
from likelihood.density.structure import padded_length
from likelihood.numerics.elementary import log
from likelihood.numerics.normal import log_mixture, log_normal, log_sum
from likelihood.numerics.quadrature import gauss_rule_for_sample, panel_rule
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
    """Return a Gauss quadrature rule over a sample of errors, as (2, count): the variances and their weights.

    The rule is built in ln(floor + error²), in which a cut of squared width `floor` responds smoothly.
    """
    nodes, weights = gauss_rule_for_sample(np.log(floor + errors**2), np.ones(len(errors)), count)
    return np.array([np.maximum(np.exp(nodes) - floor, 0), weights])


def _averages_over_errors(model: Model) -> bool:
    return model.detection_errors == "all" and not model.as_published


def _magnitude_of(model: Model, name: str) -> str:
    """Return the column that a campaign's cuts on magnitude are on: mW, or one of several bands."""
    return next((cut.quantity for cut in model.magnitude_cuts(name)), "mW")


@dataclass(frozen=True)
class Detection:
    """The quadrature for one campaign's detection probability."""

    model: Model
    name: str
    distance_nodes: int
    error_nodes: dict[str, int]

    @classmethod
    def sized_for(cls, model: Model, name: str, errors: Stars) -> "Detection":
        """Return a quadrature with enough nodes for these errors and for the sharpest cut that the priors allow."""
        sharpest = 0.25
        error_nodes = {}
        for quantity in (_magnitude_of(model, name), "parallax"):
            if not (cuts := model.cuts_of(name, quantity)):
                continue
            variances = cls._variance_floor(model, name, quantity) + errors[f"{quantity}_err"] ** 2
            spread = float(np.ptp(np.log(variances)))
            error_nodes[quantity] = min(int(1.6 + 5 * spread**0.6), 16) if _averages_over_errors(model) else 1
            width = float(np.sqrt(variances.min()))
            if quantity != "parallax":
                sharpest = min(sharpest, width * physics.LN_DISTANCE_PER_MAG)
            else:
                width *= max(model.range_of("f_parallax")[0], 0.1)
                highest = min(max(model.range_of(cut.at)[1] for cut in cuts), 1 / model.campaigns[name].distance[0])
                sharpest = min(sharpest, width / (max(highest, 0) + width))
        near, far = model.campaigns[name].distance
        structured = model.galaxy.arms or model.cuts_of(name, "extinction")
        count = np.clip(1.25 * np.log(far / near) / sharpest + 8, 64 if structured else 32, 1024)
        return cls(model, name, 8 * int(np.ceil(count / 8)), error_nodes)

    @staticmethod
    def _variance_floor(model: Model, name: str, quantity: str) -> float:
        """Return the least variance that blurs a cut on `quantity` besides the catalogue's errors, in their units."""
        width = min(model.range_of(cut.width)[0] for cut in model.cuts_of(name, quantity))
        if quantity != "parallax":
            return width**2 + model.range_of(f"{name}.sigma_int")[0] ** 2
        return (width / max(model.range_of("f_parallax")[0], 0.1)) ** 2

    @property
    def extinction(self) -> sky.Extinction | None:
        """The dust model and the extinction cuts, or None if the campaign has no such cut."""
        values = self.model.values({})
        cuts = tuple(
            (cut.sign, float(values[cut.at]), float(values[cut.width]))
            for cut in self.model.cuts_of(self.name, "extinction")
        )
        return (self.model.dust, cuts) if cuts and self.model.dust else None

    @property
    def _depends_on_radius(self) -> bool:
        """Whether a metallicity gradient makes the probability of passing a magnitude cut vary over a shell."""
        return bool(self.model.metallicity_of(self.name).gradient and self.model.magnitude_cuts(self.name))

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
    def _selection_columns(self) -> list[str]:
        """The catalogue columns that change a star's probability of selection, through a term of the model."""
        terms = self.model.terms_of(self.name, "magnitude") if self.model.magnitude_cuts(self.name) else ()
        terms += self._population.distance.offset.terms if self.model.cuts_of(self.name, "parallax") else ()
        return [key for key in self.model.copied_columns(self.name) if any(key in term.reads for term in terms)]

    def _distinct_rows(self, stars: Stars) -> Stars:
        """Return the distinct rows of `_selection_columns` ("kinds"), and the fraction of stars in each ("shares")."""
        columns = np.column_stack([stars[key] for key in self._selection_columns])
        kinds, counts = np.unique(columns, axis=0, return_counts=True)
        spare = padded_length(len(kinds)) - len(kinds)
        kinds = np.pad(kinds, ((0, spare), (0, 0)), mode="edge")
        return {"kinds": kinds, "shares": np.pad(counts, (0, spare)) / counts.sum()}

    def tables(self, errors: Stars) -> dict[str, np.ndarray]:
        """Return the arrays that `log_detection_probability` needs, for a campaign with these errors and columns."""
        ln_distance, weights = self._grid
        profile, arms = sky.radial_profile(self.model.galaxy, self.extinction, tuple(np.exp(ln_distance)))
        tables = {"log_mass": np.log(profile * weights)} | ({"arms": arms} if self.model.galaxy.arms else {})
        if self._depends_on_radius:
            distances = tuple(np.exp(ln_distance))
            tables["radii"] = sky.shell_radius_rules(self.model.galaxy, self.extinction, distances, _RADIUS_NODES)
        for quantity, count in self.error_nodes.items():
            sample = errors[f"{quantity}_err"]
            sample = sample if _averages_over_errors(self.model) else np.median(sample, keepdims=True)
            tables[quantity] = error_rule(sample, self._variance_floor(self.model, self.name, quantity), count)
        return tables | (self._distinct_rows(errors) if self._selection_columns else {})

    def log_detection_probability(self, values: Values, tables: Stars) -> Array:
        """Average `log_probabilities` over the stars, as the likelihood conditions on the columns that terms read."""
        by_row = self.log_probabilities(values, tables)
        return jnp.sum(tables["shares"] * by_row) if self._selection_columns else by_row

    def log_probabilities(self, values: Values, tables: Stars) -> Array:
        """Return ln ∫ dd dΩ ϱ P(pass | d, Ω) for each distinct row of `_selection_columns`.

        The integral divided by ∫ ϱ, which cancels in a fit, is p(S = 1).
        """
        if not (columns := self._selection_columns):
            return self._log_probability(values, tables, {})

        def for_row(row: Array) -> Array:
            return self._log_probability(values, tables, dict(zip(columns, jnp.unstack(row), strict=True)))

        return jax.vmap(for_row)(tables["kinds"])

    def _log_probability(self, values: Values, tables: Stars, star: StarColumns) -> Array:
        ln_distance = self._grid[0]
        modulus = physics.distance_modulus(ln_distance)
        terms = tables["log_mass"] + self._log_pass_photometry(values, tables, star, modulus)
        if cuts := self.model.cuts_of(self.name, "parallax"):
            variances, weights = tables["parallax"][..., None]
            typical = {**star, "logP": values[f"{self.name}.mu_logP"]}
            mean = self._population.distance.offset.expected(values, typical, np.exp(-ln_distance))
            terms += log_sum(log_pass_gaussian(cuts, values, mean, variances * values["f_parallax"] ** 2), weights)
        if self.model.galaxy.arms:
            terms += log(with_arms(values["f_arm"], _interpolate_arm_width(tables["arms"], values["sigma_arm"])))
        return log_sum(terms)

    def _log_pass_photometry(self, values: Values, tables: Stars, star: StarColumns, modulus: Array) -> Array:
        """Return ln P(pass the magnitude and period cuts | d), averaged over errors, scatter components and radii."""
        photometry = self._population.photometry
        relation = photometry.relation
        period_cuts = self.model.cuts_of(self.name, "logP")
        mu = values[f"{self.name}.mu_logP"]
        sigma = values[f"{self.name}.sigma_logP"]
        if not (magnitude_cuts := self.model.magnitude_cuts(self.name)):
            return log_pass_gaussian(period_cuts, values, mu, sigma**2)
        # The closed form needs a magnitude that is linear in log P, and at most three cuts.
        has_closed_form = relation.is_linear and len(magnitude_cuts) + len(period_cuts) <= 3
        if has_closed_form:
            star = {**star, "logP": mu}
        else:
            logP, log_weights = _period_nodes(period_cuts, values, mu, sigma, relation.kinks)
            star = {**star, "logP": logP[:, None, None]}
        error_variances, error_weights = tables[magnitude_cuts[0].quantity][..., None]
        log_pass = []
        weights = []
        for beyond_sun, share in tables["radii"] if self._depends_on_radius else [(0.0, 1.0)]:
            parents = {
                noisy.column: Normal(
                    metallicity.parent_mean(noisy, values, {"beyond_sun": beyond_sun}), values[noisy.sigma] ** 2
                )
                for noisy in relation.noisy
            }
            absolute = photometry.parent_magnitude(magnitude_cuts[0].quantity, values, star, parents)
            for part in self._population.scatter.components(values, star):
                magnitude = Normal(absolute.mean + modulus, absolute.variance + part.variance + error_variances)
                if has_closed_form:
                    by_error = self._log_pass_jointly(values, magnitude)
                else:
                    by_period = log_pass_gaussian(magnitude_cuts, values, *magnitude)
                    by_error = log_sum(by_period + log_weights[:, None, None])
                log_pass.append(log_sum(by_error, error_weights))
                weights.append(share * part.weight)
        return log_mixture(log_pass, weights)

    def _log_pass_jointly(self, values: Values, at_mean_period: Normal) -> Array:
        """Return ln P(pass the magnitude and period cuts) in closed form, for a jointly normal mW and log P."""
        magnitude_cuts = self.model.magnitude_cuts(self.name)
        period_cuts = self.model.cuts_of(self.name, "logP")
        mu = values[f"{self.name}.mu_logP"]
        variance_P = values[f"{self.name}.sigma_logP"] ** 2
        per_dex = self._population.relation.line.per_dex(values)
        if colours := self._population.photometry.colours:
            per_dex = per_dex + colours.period_slope(magnitude_cuts[0].quantity, values)
        mean = at_mean_period.mean
        variances = at_mean_period.variance + per_dex**2 * variance_P
        if not period_cuts:
            return log_pass_gaussian(magnitude_cuts, values, mean, variances)
        covariance = per_dex * variance_P
        if len(magnitude_cuts) + len(period_cuts) == 3:
            window, ((single,), single_mean, single_variance) = sorted(
                [(magnitude_cuts, mean, variances), (period_cuts, mu, variance_P)], key=lambda group: -len(group[0])
            )
            return log_pass_window_and_cut(values, window, (single, single_mean, single_variance), covariance)
        cuts = [(magnitude_cuts[0], mean, variances), (period_cuts[0], mu, variance_P)]
        # Cuts that favour the same stars are positively correlated, the easier integral.
        nodes = 16 if magnitude_cuts[0].sign != period_cuts[0].sign else 24
        return log_pass_gaussians(values, cuts, covariance, nodes)


def _period_nodes(cuts: list[Cut], values: Values, mu: Array, sigma: Array, kinks: list[float]) -> tuple[Array, Array]:
    """Return nodes and log weights for ∫ N(log P) S(log P), with a panel for each cut's edge and between kinks."""
    mode = mu
    for cut in cuts:
        threshold = values[cut.at]
        width = width_of(cut, values)
        mode = jnp.where(
            cut.sign * (mu - threshold) < 0, (mu * width**2 + threshold * sigma**2) / (width**2 + sigma**2), mode
        )
    half_width = jnp.sqrt((mode - mu) ** 2 + 36 * sigma**2)
    ends = {1: mu - half_width, -1: mu + half_width}
    shoulders = {}
    for cut in cuts:
        threshold = values[cut.at]
        width = width_of(cut, values)
        sign = cut.sign
        ends[sign] = sign * jnp.maximum(sign * ends[sign], jnp.minimum(sign * mode, sign * threshold) - 6 * width)
        shoulders[sign] = threshold + sign * 5 * width
    low = jnp.clip(shoulders.get(1, ends[1]), ends[1], ends[-1])
    high = jnp.clip(shoulders.get(-1, ends[-1]), low, ends[-1])
    edges = [low, *(jnp.clip(kink, low, high) for kink in sorted(kinks)), high]
    panels = [(start, stop, 32) for start, stop in pairwise(edges)]
    panels += [(ends[1], low, 16) if cut.sign > 0 else (high, ends[-1], 16) for cut in cuts]
    logP, widths = panel_rule(panels, jnp)
    log_density = log_normal(logP - mu, sigma**2) + log_pass_observed(cuts, {"logP": logP}, values)
    return logP, log_density + jnp.log(widths + 1e-200)  # a panel may be empty


def _interpolate_arm_width(table: Array, sigma_arm: Array) -> Array:
    """Return the arms' mean profile at `sigma_arm`, by cubic interpolation of the table in ln σ_arm."""
    widths = np.log(sky.ARM_WIDTHS)
    position = jnp.clip((jnp.log(sigma_arm) - widths[0]) / (widths[1] - widths[0]), 1, len(widths) - 2)
    first = jnp.clip(position.astype(int), 1, len(widths) - 3) - 1
    x = jnp.abs(position - first - np.arange(4))
    kernel = jnp.where(x < 1, (x**2 - 1) * (x - 2) / 2, (1 - x) * (x - 2) * (x - 3) / 6)
    return jnp.maximum(jnp.sum(kernel[:, None] * jax.lax.dynamic_slice_in_dim(table, first, 4), axis=0), 0)
