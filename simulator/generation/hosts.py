"""Mocks of the ladder's upper rungs: a catalogue's galaxies, stars and light curves, with new distances and magnitudes.

In a volume cut on an apparent modulus s = μ + n, the density exp(K μ) N(n) S(s) is exp(K s) S(s) × exp(−K n) N(n).
So s is drawn by itself, and its error n from a normal whose mean is bright: the Malmquist bias.
The bias applies to each host's independent error. An error common to all hosts precedes selection, and is unbiased.
"""

from dataclasses import replace

import numpy as np

from simulator.catalogue import Catalogue, Stars
from simulator.generation.draws import PerStar
from simulator.generation.effects import effect_shifts, rule_probability
from simulator.ladder.rungs import LN_VOLUME_PER_MAG, coefficients_at, ladder_section, rungs_of, supernovae_of
from simulator.model.description import Model
from simulator.model.ladder import HOSTS
from simulator.physics import Array, Values, ln_distance_of

_TRIES = (4, 16, 64, 256, 1024, 4096)  # candidates per round, for a host that has not yet passed the user's rules


class HostSource:
    """Draws a ladder for each of `rows` parameter sets."""

    def __init__(self, model: Model, template: Catalogue, values: Values, rows: int) -> None:
        self.model = model
        self.template = template
        self.values = values
        self.rows = rows
        self.section = ladder_section(model).hosts
        self.rungs = rungs = rungs_of(model, template)
        self.limited_on = rungs.limited_average(model)
        self.coefficients = np.broadcast_to(coefficients_at(model, values), (rows, len(rungs.names)))
        fiducial = coefficients_at(model, model.values({}))
        magnitudes = rungs.magnitudes_of(template)
        self.template_moduli = rungs.by_cepheids.modulus(magnitudes, fiducial)
        if self.limited_on:  # the limit's location and width come from the template, and no fit depends on them
            apparent = self.limited_on.modulus(magnitudes, fiducial)
            self.mean_apparent = apparent.mean()
            self.limit_width = np.sqrt(max(apparent.var() - LN_VOLUME_PER_MAG**-2, 0))
            self.fiducial_offset = (self.coefficients - fiducial) @ self.limited_on.columns.T

    def draw(self, rng: np.random.Generator) -> tuple[Stars, dict[str, Array]]:
        """Draw the Cepheid and supernova magnitudes, and return them with the galaxies' true distance moduli."""
        rungs = self.rungs
        hosts = len(rungs.hosts)
        errors = rungs.draw_errors(self.rows, rng)
        if self.limited_on:
            errors -= LN_VOLUME_PER_MAG * (
                self.limited_on.row_covariance.sum(axis=1) - rungs.shared_covariance(self.limited_on)
            )
        moduli = np.tile(self.template_moduli, (self.rows, 1))
        if self.section.rules:
            moduli[:, :hosts], errors = self._draw_until_passed(errors, rng)
        else:
            excess = (
                errors @ self.limited_on.weights + self.fiducial_offset
                if self.limited_on
                else np.zeros((self.rows, hosts))
            )
            moduli[:, :hosts] = self._draw_moduli(excess, rng)
        is_filled = ~np.isnan(moduli).any(axis=1)
        moduli = np.where(np.isnan(moduli), self.template_moduli, moduli)
        magnitudes = errors + self.coefficients @ rungs.columns.T + moduli @ rungs.membership.T + rungs.constant
        mW, mB = np.split(magnitudes, [rungs.stars], axis=1)
        if self.section.effects:
            self._add_effects(mW, moduli, rng)
        stars = {"mW": mW, "mB": mB, "valid": np.broadcast_to(is_filled[:, None], mW.shape)}
        return stars, {f"{name}.mu": modulus for name, modulus in zip(rungs.galaxies, moduli.T, strict=True)}

    def _draw_moduli(self, excess: Array, rng: np.random.Generator) -> Array:
        """Draw true moduli under the model's built-in selection. `excess` is the apparent minus the true modulus."""
        near, far = self.section.moduli
        if self.limited_on:
            inside_limit = (rng.standard_exponential(excess.shape) - 1) / LN_VOLUME_PER_MAG
            return self.mean_apparent - inside_limit + self.limit_width * rng.standard_normal(excess.shape) - excess
        if self.section.selection == "flat":
            return rng.uniform(near, far, excess.shape)
        return far + np.log(rng.uniform(np.exp(LN_VOLUME_PER_MAG * (near - far)), 1, excess.shape)) / LN_VOLUME_PER_MAG

    def _split_errors(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return the variance of each host's independent supernova error, and a draw of the hosts' shared errors."""
        average = self.rungs.by_supernovae
        total = np.diag(average.covariance)
        independent = np.clip(total - self.rungs.shared_covariance(average) @ average.weights / len(total), 0, total)
        if not (covariance := average.covariance - np.diag(independent)).any():
            return independent, np.zeros((self.rows, len(independent)))
        variances, eigenvectors = np.linalg.eigh(covariance)
        root = (eigenvectors * np.sqrt(np.maximum(variances, 0))) @ eigenvectors.T
        return independent, rng.standard_normal((self.rows, len(independent))) @ root

    def _draw_until_passed(self, errors: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Redraw each host's modulus and independent supernova error until the host passes the user's rules.

        Return the moduli (NaN where no draw passed), and `errors` conditioned on the accepted supernova errors.
        """
        average = self.rungs.by_supernovae
        independent_variance, shared = self._split_errors(rng)
        expected = shared - LN_VOLUME_PER_MAG * independent_variance * bool(self.limited_on)
        accepted_errors = expected.copy()
        moduli = np.full(shared.shape, np.nan)
        for host, variance in enumerate(independent_variance):
            for tries in _TRIES:
                if not len(row := np.repeat(np.flatnonzero(np.isnan(moduli[:, host])), tries)):
                    break
                error = expected[row, host] + np.sqrt(variance) * rng.standard_normal(len(row))
                modulus = self._draw_moduli(error + self.fiducial_offset[row, host] if self.limited_on else error, rng)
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

    def _add_effects(self, mW: Array, moduli: Array, rng: np.random.Generator) -> None:
        """Add the user's effects to the magnitudes `mW` of the hosts' Cepheids, in place."""
        rungs = self.rungs
        indices, host = np.nonzero(rungs.membership[: rungs.stars, : len(rungs.hosts)])
        stars = {key: np.tile(self.template[key][indices], self.rows) for key in ("logP", "OH", "mW_err")}
        stars |= {"mW": mW[:, indices].ravel()} | {
            key: column[:, host].ravel() for key, column in _distance_columns(moduli).items()
        }
        values = PerStar(self.values, np.repeat(np.arange(self.rows), len(indices)))
        mW[:, indices] += effect_shifts(self.model, HOSTS, stars, values, rng)["mW"].reshape(self.rows, -1)


def _distance_columns(modulus: Array) -> Stars:
    return {"modulus": modulus, "distance": np.exp(ln_distance_of(modulus))}


def with_magnitudes(template: Catalogue, mW: Array, mB: Array) -> Catalogue:
    """Return the template with new magnitudes, and without its notes, warnings and provenance."""
    return replace(
        template,
        columns={**template.columns, "mW": mW},
        supernovae=supernovae_of(template).with_columns(mB=mB),
        notes=(),
        warnings=(),
        sources=(),
        hashes={},
    )
