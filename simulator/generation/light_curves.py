"""Mock light-curve fits of selected supernovae, drawn from their true stretches, colours and reddenings.

A limit may lie far into the tail of a distant supernova's magnitudes. So candidates are drawn from the population
tilted by exp(−t s), where s is the magnitude plus the limit's jitter, and one that passes is kept with the
probability exp(t (s − limit)). That is exact for any t ≥ 0. The hosts' limit in a volume is such a tilt itself.
"""

from typing import NamedTuple

import numpy as np

from simulator.catalogue import Stars
from simulator.components.light_curves import TILT, LightCurves, Parameters
from simulator.components.scatter import Component, draw_component
from simulator.generation.draws import PerStar, as_columns
from simulator.generation.effects import effect_shifts, rule_probability
from simulator.measurements import LIGHT_CURVE, MASS, SUPERNOVAE, SURVEY, Measurements, light_curve_covariance
from simulator.model.description import Model
from simulator.physics import Array, Values, ln_distance_of

_TRIES = (1, 1, 2, 4, 8, 16, 32, 64, 128, 256)  # candidates per round, for a supernova that has not yet passed
_MAX_CANDIDATES = 1_000_000  # at once
_MAX_BRIGHTENING = 1.0  # mag; the hosts' limit favours an effect up to this size


class DrawnLightCurves(NamedTuple):
    """Each array is (catalogues, supernovae). `magnitude_residual` is the magnitude minus its linear prediction."""

    magnitude_residual: Array
    x1: Array
    c: Array
    is_filled: Array  # false where no candidate passed


def _pick(array: Array, mock: Array, row: Array) -> Array:
    """Return the entries for some candidates of an array that broadcasts to (catalogues, supernovae)."""
    array = np.atleast_2d(array)
    return array[mock if array.shape[0] > 1 else 0, row if array.shape[1] > 1 else 0]


class LightCurveSource:
    """Draws the supernovae of a batch of ladders.

    `prediction` and `modulus` are (catalogues, supernovae). Where the hosts' limit acts, they are the values that a
    calibrator with no residual would have, since its apparent magnitude is drawn first.
    """

    def __init__(
        self,
        model: Model,
        light_curves: LightCurves,
        table: Measurements,
        rows: Stars,
        values: Values,
        prediction: Array,
        modulus: Array,
    ) -> None:
        self.model = model
        self.light_curves = light_curves
        self.table = table
        self.rows = rows
        self.values = values
        self.prediction = prediction
        self.modulus = modulus
        self.parameters = light_curves.parameters(as_columns(values), rows)

    def draw(self, rng: np.random.Generator) -> DrawnLightCurves:
        return self._from_populations(rng) if self.light_curves.table.population else self._at_measured_values(rng)

    def _at_measured_values(self, rng: np.random.Generator) -> DrawnLightCurves:
        """Keep each supernova's stretch and colour, and draw its magnitude."""
        shape = self.prediction.shape
        rows = self.rows | {key: self.table[key] for key in LIGHT_CURVE}
        parts, limit = distribution = self.light_curves.distribution(self.parameters, rows, self.prediction)
        tilt = rows[TILT]
        weights = [part.weight * np.exp(tilt**2 * part.variance / 2) for part in parts]
        tilted = [
            Component(weight / sum(weights), part.variance, part.mean - tilt * part.variance)
            for weight, part in zip(weights, parts, strict=True)
        ]
        magnitude_residual = distribution._replace(parts=tilted, limit=limit).draw(shape, rng) - self.prediction
        x1, c = (np.broadcast_to(rows[key], shape) for key in ("x1", "c"))
        return DrawnLightCurves(magnitude_residual, x1, c, np.ones(shape, bool))

    def _tilts(self) -> tuple[list[Component], list[Array]]:
        """Return the grey scatter's components, weighted by their bounds on P(pass), and the tilt of each."""
        p, rows = self.parameters, self.rows
        stretch = p.mu_x1 - self.light_curves.table.stretch_pivot
        slope = 2 * p.quadratic * stretch - p.alpha
        beyond_limit = self.prediction + (p.quadratic * stretch - p.alpha) * stretch + p.beta_intrinsic * p.mu_c
        beyond_limit = np.where(self.table.in_flow, beyond_limit + p.dust_offset - p.limit, 0.0)
        gaussian_variance = (
            (p.beta_intrinsic * p.sigma_c) ** 2 + rows["mB_err"] ** 2 + p.limit_width**2 * self.table.in_flow
        )
        # A negative quadratic or dust slope would make the tilted density improper at 0.5 or 1 in place of this 0.4.
        max_tilt = 0.4 / (np.maximum(-p.quadratic * p.sigma_x1**2, -p.beta_dust * p.tau).clip(0) + 1e-9)
        weights, greys = self.light_curves.grey_scatter(p, rows)
        tilts, log_bounds = [], []
        for grey in greys:
            of_limit = np.maximum(beyond_limit, 0) / (gaussian_variance + grey + (slope * p.sigma_x1) ** 2)
            # An effect moves a supernova before the limit acts, so its candidates cannot be tilted towards that.
            tilts.append(t := np.minimum(rows[TILT] + of_limit * (not self.light_curves.table.effects), max_tilt))
            narrowing = 1 + 2 * t * p.quadratic * p.sigma_x1**2
            variance = gaussian_variance + grey + (slope * p.sigma_x1) ** 2 / narrowing
            log_bounds.append(
                t**2 * variance / 2 - t * beyond_limit - np.log(narrowing**0.5 * (1 + t * p.beta_dust * p.tau))
            )
        bounds = [
            weight * np.exp(bound - np.max(log_bounds, axis=0))
            for weight, bound in zip(weights, log_bounds, strict=True)
        ]
        return [Component(bound / sum(bounds), grey) for bound, grey in zip(bounds, greys, strict=True)], tilts

    def _from_populations(self, rng: np.random.Generator) -> DrawnLightCurves:
        shape = self.prediction.shape
        self._parts, self._part_tilts = self._tilts()
        # An eigendecomposition allows for errors of zero.
        variances, axes = np.linalg.eigh(light_curve_covariance(self.table))
        self._error_roots = axes * np.sqrt(np.maximum(variances, 0))[:, None]
        drawn = np.zeros((len(LIGHT_CURVE), *shape))
        is_filled = np.zeros(shape, bool)
        for tries in _TRIES:
            waiting = np.flatnonzero(~is_filled)
            for part in np.array_split(waiting, tries * len(waiting) // _MAX_CANDIDATES + 1) if len(waiting) else ():
                slots = np.repeat(part, tries)
                measured, passed = self._candidates(*np.divmod(slots, shape[1]), rng)
                first = np.flatnonzero(passed)[np.unique(slots[passed], return_index=True)[1]]
                drawn.reshape(len(drawn), -1)[:, slots[first]] = measured[:, first]
                is_filled.flat[slots[first]] = True
        return DrawnLightCurves(drawn[0], drawn[1], drawn[2], is_filled)

    def _candidates(self, mock: Array, row: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draw a candidate for each `mock` and `row`. Return its three measurements, and whether it passed."""
        count = len(row)
        p = Parameters(*(_pick(field, mock, row) for field in self.parameters))
        parts = [
            Component(_pick(np.asarray(part.weight), mock, row), _pick(part.variance, mock, row))
            for part in self._parts
        ]
        chosen = draw_component(parts, (count,), rng)
        grey = np.choose(chosen, [part.variance for part in parts])
        t = np.choose(chosen, [_pick(tilt, mock, row) for tilt in self._part_tilts])
        normal = rng.standard_normal((7, count))

        centre = p.mu_x1 - self.light_curves.table.stretch_pivot
        variance = p.sigma_x1**2 / (1 + 2 * t * p.quadratic * p.sigma_x1**2)
        stretch = centre - t * (2 * p.quadratic * centre - p.alpha) * variance + variance**0.5 * normal[0]
        intrinsic = p.mu_c - t * p.beta_intrinsic * p.sigma_c**2 + p.sigma_c * normal[1]
        reddening = p.tau / (1 + t * p.beta_dust * p.tau) * rng.standard_exponential(count)
        magnitude = (p.quadratic * stretch - p.alpha) * stretch + p.beta_intrinsic * intrinsic + p.beta_dust * reddening
        magnitude += p.dust_offset + grey**0.5 * normal[2] - t * grey
        true = np.array([magnitude, stretch + self.light_curves.table.stretch_pivot, intrinsic + reddening])
        roots = self._error_roots[row]
        measured = true + np.matvec(roots, normal[3:6].T - t[:, None] * roots[:, 0]).T

        passed = np.ones(count, bool)
        if self.light_curves.table.effects:
            shifts = effect_shifts(
                self.model,
                SUPERNOVAE,
                self._visible(mock, row, measured, true, reddening),
                PerStar(self.values, mock),
                rng,
            )
            measured += np.array([shifts.get(key, np.zeros(count)) for key in LIGHT_CURVE])
            passed &= rng.random(count) < np.exp(-t * (shifts.get("mB", 0.0) + _MAX_BRIGHTENING))
        if self.light_curves.table.limits:
            margin = (
                p.limit - self.prediction[mock, row] - measured[0] - p.limit_width * (normal[6] - t * p.limit_width)
            )
            passed &= ~self.table.in_flow[row] | ((margin > 0) & (t * margin <= rng.standard_exponential(count)))
        for key, value in zip(LIGHT_CURVE, measured, strict=True):
            if f"{key}_min" in self.rows:
                passed &= (self.rows[f"{key}_min"][row] <= value) & (value <= self.rows[f"{key}_max"][row])
        for rule in self.light_curves.table.rules:
            visible = self._visible(mock, row, measured, true, reddening)
            passed &= rng.random(count) < rule_probability(
                self.model, SUPERNOVAE, rule, visible, PerStar(self.values, mock)
            )
        return measured, passed

    def _visible(self, mock: Array, row: Array, measured: Array, true: Array, reddening: Array) -> Stars:
        """Return the columns that a user's rule or effect may read."""
        modulus_shift = measured[0] * (self.rows[TILT][row] > 0)
        modulus = self.modulus[mock, row] - modulus_shift
        columns = {key: self.table[key][row] for key in ("z", MASS, SURVEY, *(f"{key}_err" for key in LIGHT_CURVE))}
        columns |= {"mB": self.prediction[mock, row] - modulus_shift + measured[0], "x1": measured[1], "c": measured[2]}
        columns |= {"true_x1": true[1], "true_c": true[2], "reddening": reddening, "in_flow": self.table.in_flow[row]}
        return columns | {"modulus": modulus, "distance": np.exp(ln_distance_of(modulus))}
