"""Mocks of the ladder's upper rungs: a catalogue's systems and indicators, with new distances and magnitudes.

In a volume cut on an apparent modulus s = μ + n, the density exp(K μ) N(n) S(s) is exp(K s) S(s) × exp(−K n) N(n).
So s is drawn by itself, and its error n from a normal whose mean is bright: the Malmquist bias.
The bias applies to each host's independent error. An error common to all hosts precedes selection, and is unbiased.
"""

from functools import partial

import numpy as np

from simulator.catalogue import Catalogue, Stars
from simulator.generation.bands import draw_selected_bands
from simulator.generation.draws import PerStar, as_columns
from simulator.generation.effects import Effects, changed_columns, rule_probability
from simulator.generation.groups import with_effects
from simulator.generation.light_curves import DrawnLightCurves, LightCurveSource
from simulator.measurements import GROUPS, SUPERNOVAE
from simulator.model.description import Model
from simulator.model.ladder import HOSTS
from simulator.model.usage import fiducial_values
from simulator.physics import LN_VOLUME_PER_MAG, Array, Values, ln_distance_of
from simulator.support.errors import InputError
from simulator.systems.equations import coefficients_at, supernovae_of, systems_of, with_moduli
from simulator.systems.indicators import MODULUS, STARS, ladder_section, magnitudes_in, star_measurements

_TRIES = (4, 16, 64, 256, 1024, 4096)  # candidates per round, for a host that has not yet passed the user's rules
_IN_HOST = "in a host"  # a column that marks the stars on which the user's effects act


class HostSource:
    """Draws a ladder for each of `rows` parameter sets.

    With a limit on the Cepheids, mocks keep each supernova's observed magnitude, so that each host stays near the
    distance that its periods suit. The likelihood may condition on it under a "supernova" or a "flat" selection.
    """

    def __init__(self, model: Model, template: Catalogue, values: Values, rows: int) -> None:
        self.model = model
        self.template = template
        self.values = values
        self.rows = rows
        self.section = section = ladder_section(model).hosts
        self.systems = systems = systems_of(model, template)
        if section.selection == "cepheids" and any(not one.light_curves for one in systems.non_gaussian.values()):
            raise InputError(
                'Mocks of hosts with selection = "cepheids" need fixed Gaussian errors, so no outliers, limit or '
                'inferred scatter. Use selection = "supernova".'
            )
        self.selection_average = systems.limited_average
        self.keeps_supernovae = bool(section.cuts and section.selection in ("supernova", "flat") and not section.rules)
        self.coefficients = np.broadcast_to(coefficients_at(model, values), (rows, len(systems.names)))
        fiducial = coefficients_at(model, model.values({}))
        magnitudes = systems.stacked(magnitudes_in(template))
        self.template_moduli = systems.by_calibrators.modulus(magnitudes, fiducial)
        # The limit's location and width come from the template, and no fit depends on them.
        self.average = self.selection_average or systems.by_supernovae
        self.apparent = self.average.modulus(magnitudes, fiducial)
        self.fiducial_offset = (self.coefficients - fiducial) @ self.average.columns.T

    def draw(self, rng: np.random.Generator) -> tuple[Stars, dict[str, Array]]:
        """Draw every indicator's magnitudes, and return them with the free systems' true distance moduli."""
        systems = self.systems
        hosts = len(systems.hosts)
        errors = systems.draw_errors(self.rows, rng)
        if self.selection_average:
            errors -= LN_VOLUME_PER_MAG * (
                self.selection_average.row_covariance.sum(axis=1) - systems.shared_covariance(self.selection_average)
            )
        moduli = np.tile(self.template_moduli, (self.rows, 1))
        light_curves = None
        if systems.has_light_curves:
            light_curves = self._draw_light_curves(moduli, errors, rng)
        elif hosts and self.section.rules:
            moduli[:, :hosts], errors = self._draw_until_passed(errors, rng)
        elif hosts:
            moduli[:, :hosts] = self._host_moduli(errors, rng)
        is_filled = ~np.isnan(moduli).any(axis=1) & (light_curves is None or light_curves.is_filled.all(axis=1))
        moduli = np.where(np.isnan(moduli), self.template_moduli, moduli)
        without_moduli = errors + self.coefficients @ systems.columns.T
        if in_groups := systems.slices.get(GROUPS):  # each member is drawn about its group, so that its row is 0
            members = [systems.free.index(name) for name in systems.system[in_groups]]
            moduli[:, members] -= without_moduli[:, in_groups] + moduli @ systems.membership[in_groups].T
        stacked = without_moduli + moduli @ systems.membership.T + systems.constant
        drawn = {one.photometry.magnitude: stacked[:, systems.slices[key]] for key, one in systems.indicators.items()}
        drawn |= {"x1": light_curves.x1, "c": light_curves.c} if light_curves else {}
        by_row = as_columns(self.values)
        for key, indicator in systems.non_gaussian.items():
            if indicator.photometry.colours or indicator.light_curves:
                continue
            distribution = indicator.distribution(by_row, with_moduli(systems.rows_of(key), moduli, self.coefficients))
            if self.section.effects:  # the limit acts after them
                distribution = distribution._replace(limit=None)
            drawn[indicator.photometry.magnitude] = distribution.draw((self.rows, len(indicator.system)), rng)
        # A ladder without stars keeps one column, to say whether its hosts were filled.
        valid = np.broadcast_to(is_filled[:, None], (self.rows, max(len(self.template), 1)))
        if self.model.bands:
            stars, effects = self._stars_and_effects(moduli, rng)
            indicator, fiducial = systems.indicators[STARS], fiducial_values(self.model)
            applied = effects if self.section.effects else None
            bands = draw_selected_bands(indicator, self.values, fiducial, stars, valid.shape, applied, rng)
            drawn |= {key: bands[key] for key in star_measurements(self.template)}
            valid = valid & bands["valid"]
        elif self.section.effects:
            stars, effects = self._stars_and_effects(moduli, rng)
            changed = with_effects(systems.indicators[STARS], stars | {"mW": drawn["mW"]}, by_row, effects, rng)
            drawn["mW"], valid = changed["mW"], valid & changed["valid"]
        return drawn | {"valid": valid}, {f"{name}.mu": mu for name, mu in zip(systems.free, moduli.T, strict=True)}

    def _host_moduli(self, errors: Array, rng: np.random.Generator) -> Array:
        excess = errors @ self.average.weights + self.fiducial_offset
        return self.apparent - excess if self.keeps_supernovae else self._draw_moduli(excess, rng)

    def _draw_light_curves(self, moduli: Array, errors: Array, rng: np.random.Generator) -> DrawnLightCurves:
        """Draw raw supernovae. Put the hosts' moduli in `moduli`, and the magnitudes' residuals in `errors`."""
        systems = self.systems
        indicator, part, hosts = systems.indicators[SUPERNOVAE], systems.slices[SUPERNOVAE], len(systems.hosts)
        assert indicator.light_curves
        errors[:, part] = 0
        if hosts:
            moduli[:, :hosts] = self._host_moduli(errors, rng)
        rows = with_moduli(systems.rows_of(SUPERNOVAE), moduli, self.coefficients)
        prediction = indicator.prediction(as_columns(self.values), rows)
        table = supernovae_of(self.template)
        drawn = LightCurveSource(
            self.model, indicator.light_curves, table, rows, self.values, prediction, rows[MODULUS]
        ).draw(rng)
        errors[:, part] = drawn.magnitude_residual
        if self.keeps_supernovae or systems.selection == "supernova":  # their apparent magnitudes are drawn already
            moduli[:, :hosts] -= drawn.magnitude_residual @ systems.by_supernovae.weights[part]
        return drawn

    def _draw_moduli(self, excess: Array, rng: np.random.Generator) -> Array:
        """Draw true moduli under the model's built-in selection. `excess` is the apparent minus the true modulus."""
        near, far = self.section.moduli
        if self.selection_average:
            inside_limit = (rng.standard_exponential(excess.shape) - 1) / LN_VOLUME_PER_MAG
            limit_width = np.sqrt(max(self.apparent.var() - LN_VOLUME_PER_MAG**-2, 0))
            return self.apparent.mean() - inside_limit + limit_width * rng.standard_normal(excess.shape) - excess
        if self.section.selection == "flat":
            return rng.uniform(near, far, excess.shape)
        return far + np.log(rng.uniform(np.exp(LN_VOLUME_PER_MAG * (near - far)), 1, excess.shape)) / LN_VOLUME_PER_MAG

    def _split_errors(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return the variance of each host's independent supernova error, and a draw of the hosts' shared errors."""
        average = self.systems.by_supernovae
        total = np.diag(average.covariance)
        independent = np.clip(total - self.systems.shared_covariance(average) @ average.weights / len(total), 0, total)
        if not (covariance := average.covariance - np.diag(independent)).any():
            return independent, np.zeros((self.rows, len(independent)))
        variances, eigenvectors = np.linalg.eigh(covariance)
        root = (eigenvectors * np.sqrt(np.maximum(variances, 0))) @ eigenvectors.T
        return independent, rng.standard_normal((self.rows, len(independent))) @ root

    def _draw_until_passed(self, errors: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Redraw each host's modulus and independent supernova error until the host passes the user's rules.

        Return the moduli (NaN where no draw passed), and `errors` conditioned on the accepted supernova errors.
        """
        average = self.systems.by_supernovae
        independent_variance, shared = self._split_errors(rng)
        expected = shared - LN_VOLUME_PER_MAG * independent_variance * bool(self.selection_average)
        accepted_errors = expected.copy()
        moduli = np.full(shared.shape, np.nan)
        for host, variance in enumerate(independent_variance):
            for tries in _TRIES:
                if not len(row := np.repeat(np.flatnonzero(np.isnan(moduli[:, host])), tries)):
                    break
                error = expected[row, host] + np.sqrt(variance) * rng.standard_normal(len(row))
                modulus = self._draw_moduli(
                    error + self.fiducial_offset[row, host] if self.selection_average else error, rng
                )
                passed = self._passes_rules(row, modulus, error, rng)
                first = np.flatnonzero(passed)[np.unique(row[passed], return_index=True)[1]]
                moduli[row[first], host] = modulus[first]
                accepted_errors[row[first], host] = error[first]
        change = accepted_errors - errors @ average.weights
        return moduli, errors + np.linalg.solve(average.covariance, change.T).T @ average.row_covariance.T

    def _passes_rules(self, row: Array, modulus: Array, error: Array, rng: np.random.Generator) -> Array:
        values = PerStar(self.values, row)
        hosts = _distance_columns(modulus) | {"mB": modulus + values["M_B"] + error}
        passed = np.ones(len(row), bool)
        for rule in self.section.rules:
            passed &= rng.random(len(row)) < rule_probability(self.model, HOSTS, rule, hosts, values)
        return passed

    def _stars_and_effects(self, moduli: Array, rng: np.random.Generator) -> tuple[Stars, Effects]:
        """Return the columns of the ladder's stars, and the function that applies the user's effects in the hosts."""
        indicator = self.systems.indicators[STARS]
        rows = with_moduli(self.systems.rows_of(STARS), moduli, self.coefficients)
        copied = ["logP", "OH", "mW_err", *self.model.copied_columns(HOSTS)]
        stars = rows if indicator.limit or self.model.bands else {MODULUS: rows[MODULUS]}
        stars |= {key: self.template[key] for key in copied} | {_IN_HOST: np.isin(indicator.system, self.systems.hosts)}
        return stars, partial(self._changed_columns, [*copied, *star_measurements(self.template)], rng)

    def _changed_columns(self, visible: list[str], rng: np.random.Generator, stars: Stars, values: Values) -> Stars:
        in_host = stars[_IN_HOST]
        columns = {key: stars[key][in_host] for key in visible} | _distance_columns(stars[MODULUS][in_host])
        changed = {}
        for key, column in changed_columns(
            self.model, HOSTS, columns, PerStar(self.values, stars["row"][in_host]), rng
        ).items():
            changed[key] = stars[key].copy()
            changed[key][in_host] = column
        return changed


def _distance_columns(modulus: Array) -> Stars:
    return {"modulus": modulus, "distance": np.exp(ln_distance_of(modulus))}
