"""The ladder's upper rungs: a catalogue's galaxies, stars and light curves, with distances and magnitudes drawn again.

In a volume cut on an apparent modulus s = μ + n, the density exp(K μ) N(n) S(s) is exp(K s) S(s) × exp(−K n) N(n).
So s is drawn by itself, and its error n from a normal whose mean is bright: the Malmquist bias.
That holds for each host's own error. One that the hosts share is there before any is chosen, and has no bias.
"""

from dataclasses import replace

import numpy as np

from simulator.catalogue import Catalogue, Stars
from simulator.generation.draws import PerStar
from simulator.generation.effects import amounts_for, chance_by_rule
from simulator.ladder.rungs import PER_MAG, coefficients_at, rungs_of, supernovae_of, table_of
from simulator.model.description import Model
from simulator.model.ladder import HOSTS
from simulator.physics import Array, Values, ln_distance_of

_TRIES = (4, 16, 64, 256, 1024, 4096)  # candidates for a host that the user's rules have not yet passed


class HostSource:
    """Draws a ladder for each of `rows` parameter sets."""

    def __init__(self, model: Model, template: Catalogue, values: Values, rows: int) -> None:
        self.model = model
        self.template = template
        self.values = values
        self.rows = rows
        self.table = table_of(model).hosts
        self.rungs = rungs = rungs_of(model, template)
        self.limited = rungs.limited(model)
        self.coefficients = np.broadcast_to(coefficients_at(model, values), (rows, len(rungs.names)))
        fiducial = coefficients_at(model, model.values({}))
        magnitudes = rungs.magnitudes_of(template)
        self.seen_at = rungs.by_cepheids.modulus(magnitudes, fiducial)
        if self.limited:  # its place and its softness are the template's, and no fit depends on them
            apparent = self.limited.modulus(magnitudes, fiducial)
            self.typical = apparent.mean()
            self.softness = np.sqrt(max(apparent.var() - PER_MAG**-2, 0))
            self.fainter = (self.coefficients - fiducial) @ self.limited.columns.T

    def draw(self, rng: np.random.Generator) -> tuple[Stars, dict[str, Array]]:
        """The magnitudes, and the true moduli."""
        rungs = self.rungs
        hosts = len(rungs.hosts)
        errors = rungs.draw_errors(self.rows, rng)
        if self.limited:
            errors -= PER_MAG * (self.limited.with_each_row.sum(axis=1) - rungs.shared_covariance(self.limited))
        moduli = np.tile(self.seen_at, (self.rows, 1))
        if self.table.rules:
            moduli[:, :hosts], errors = self._passing_the_rules(errors, rng)
        else:
            excess = errors @ self.limited.weights + self.fainter if self.limited else np.zeros((self.rows, hosts))
            moduli[:, :hosts] = self._moduli(excess, rng)
        is_filled = ~np.isnan(moduli).any(axis=1)
        moduli = np.where(np.isnan(moduli), self.seen_at, moduli)
        magnitudes = errors + self.coefficients @ rungs.columns.T + moduli @ rungs.membership.T + rungs.constant
        mW, mB = np.split(magnitudes, [rungs.stars], axis=1)
        if self.table.effects:
            self._add_effects(mW, moduli, rng)
        stars = {"mW": mW, "mB": mB, "valid": np.broadcast_to(is_filled[:, None], mW.shape)}
        return stars, {f"{name}.mu": own for name, own in zip(rungs.galaxies, moduli.T, strict=True)}

    def _moduli(self, excess: Array, rng: np.random.Generator) -> Array:
        """Of hosts that look this much farther than they are, under the model's own selection."""
        near, far = self.table.moduli
        if self.limited:
            within = (rng.standard_exponential(excess.shape) - 1) / PER_MAG
            return self.typical - within + self.softness * rng.standard_normal(excess.shape) - excess
        if self.table.selection == "flat":
            return rng.uniform(near, far, excess.shape)
        return far + np.log(rng.uniform(np.exp(PER_MAG * (near - far)), 1, excess.shape)) / PER_MAG

    def _split_errors(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return the variance of each host's own supernova error, and a draw of the errors that the hosts share."""
        average = self.rungs.by_supernovae
        total = np.diag(average.covariance)
        own = np.clip(total - self.rungs.shared_covariance(average) @ average.weights / len(total), 0, total)
        if not (covariance := average.covariance - np.diag(own)).any():
            return own, np.zeros((self.rows, len(own)))
        variances, axes = np.linalg.eigh(covariance)
        root = (axes * np.sqrt(np.maximum(variances, 0))) @ axes.T
        return own, rng.standard_normal((self.rows, len(own))) @ root

    def _passing_the_rules(self, errors: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draw each host, with its supernovae's own error, until it passes the rules. NaN if none passed."""
        average = self.rungs.by_supernovae
        own_variance, shared = self._split_errors(rng)
        expected = shared - PER_MAG * own_variance * bool(self.limited)
        passing = expected.copy()
        moduli = np.full(shared.shape, np.nan)
        for host, variance in enumerate(own_variance):
            for tries in _TRIES:
                if not len(row := np.repeat(np.flatnonzero(np.isnan(moduli[:, host])), tries)):
                    break
                error = expected[row, host] + np.sqrt(variance) * rng.standard_normal(len(row))
                modulus = self._moduli(error + self.fainter[row, host] if self.limited else error, rng)
                passed = self._passes(row, modulus, error, rng)
                first = np.flatnonzero(passed)[np.unique(row[passed], return_index=True)[1]]
                moduli[row[first], host] = modulus[first]
                passing[row[first], host] = error[first]
        change = passing - errors @ average.weights
        return moduli, errors + np.linalg.solve(average.covariance, change.T).T @ average.with_each_row.T

    def _passes(self, row: Array, modulus: Array, error: Array, rng: np.random.Generator) -> Array:
        values = PerStar(self.values, row)
        hosts = _placed(modulus) | {"mB": modulus + values["M_B"] + error}
        passed = np.ones(len(row), bool)
        for rule in self.table.rules:
            passed &= rng.random(len(row)) < chance_by_rule(self.model, HOSTS, rule, hosts, values)
        return passed

    def _add_effects(self, mW: Array, moduli: Array, rng: np.random.Generator) -> None:
        """To the Cepheids of the hosts."""
        rungs = self.rungs
        places, host = np.nonzero(rungs.membership[: rungs.stars, : len(rungs.hosts)])
        stars = {key: np.tile(self.template[key][places], self.rows) for key in ("logP", "OH", "mW_err")}
        stars |= {"mW": mW[:, places].ravel()} | {key: own[:, host].ravel() for key, own in _placed(moduli).items()}
        values = PerStar(self.values, np.repeat(np.arange(self.rows), len(places)))
        mW[:, places] += amounts_for(self.model, HOSTS, stars, values, rng)["mW"].reshape(self.rows, -1)


def _placed(modulus: Array) -> Stars:
    return {"modulus": modulus, "distance": np.exp(ln_distance_of(modulus))}


def with_magnitudes(template: Catalogue, mW: Array, mB: Array) -> Catalogue:
    """Without all that the template says of where it came from."""
    return replace(
        template,
        columns={**template.columns, "mW": mW},
        supernovae=supernovae_of(template).with_columns(mB=mB),
        notes=(),
        warnings=(),
        sources=(),
        hashes={},
    )
