"""The scores and information of raw supernovae, with which the pilot fit finds their slopes, populations and limits."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from simulator.catalogue import Stars
from simulator.components.light_curves import TILT
from simulator.measurements import LIGHT_CURVE, MASS, SUPERNOVAE, Measurements
from simulator.model.description import Model
from simulator.model.supernovae import CALIBRATORS, FLOW, SCATTER
from simulator.physics import Array, Values
from simulator.pilot.scoring import ParameterGroup
from simulator.systems.equations import Systems
from simulator.systems.raw_supernovae import light_curves_of, raw_rows

_DIFFERENCE_STEP = 1e-5
_COARSENING = 4
_USUAL_TAU = 0.7  # in standard deviations of the measured colours
_LIMIT_QUANTILE = 0.9  # of a survey's magnitudes, at which the search for its limit starts


class Scores(NamedTuple):
    """The log-likelihood's gradient and information, in each row's prediction and in the priors' normal scores."""

    of_prediction: Array  # (catalogues, rows)
    weight: Array  # the information about the prediction
    cross: Array  # (catalogues, parameters, rows)
    gradient: Array  # (catalogues, parameters)
    information: Array


class SupernovaRows:
    """The Hubble flow or the calibrators of a batch, with their log-likelihood."""

    def __init__(self, systems: Systems, batch: Stars, in_flow: bool) -> None:
        self.light_curves = light_curves_of(systems)
        self.in_flow = in_flow
        member, rows, self.bins = raw_rows(systems, in_flow, _COARSENING)
        measured = {key: np.ascontiguousarray(batch[key][:, member]) for key in LIGHT_CURVE}
        self.rows = rows | measured
        self.binned = self.bins.rows | {key: self.bins.mean(column) for key, column in measured.items()}

    def log_likelihood(self, values: Values, prediction: Array) -> Callable[..., Array]:
        """Return each row's log-likelihood, as a function of shifts in the `prediction` and in `Parameters`."""
        light_curves, in_flow = self.light_curves, self.in_flow
        of_rows, of_bins = (light_curves.parameters(values, rows) for rows in (self.rows, self.binned))
        binned = self.bins.mean(prediction)

        def shifted(by: float = 0.0, **fields: float) -> Array:
            density = light_curves.log_density(of_rows.shifted(fields), self.rows, prediction + by, in_flow)
            selection = light_curves.log_selection(of_bins.shifted(fields), self.binned, binned + by)
            density += self.rows[TILT] * (prediction + by)  # the hosts' volume, and the linear part of their limit
            return density - np.broadcast_to(selection, binned.shape)[:, self.bins.index]

        return shifted


class LightCurveScoring:
    """The parameters of [ladder.supernovae] for a batch, in `group`. They start from moments of the data.

    `residuals` are those of the supernovae's raw magnitudes from least squares, as (catalogues, rows).
    """

    def __init__(self, model: Model, systems: Systems, table: Measurements, batch: Stars, residuals: Array) -> None:
        self.model = model
        self.light_curves = light_curves_of(systems)
        self.rows = systems.indicators[SUPERNOVAE].rows | {key: batch[key] for key in LIGHT_CURVE}
        self.in_flow = table.in_flow
        self.calibrators, self.flow = (SupernovaRows(systems, batch, in_flow) for in_flow in (False, True))
        self.masses = table[MASS]
        self.group = ParameterGroup(model, dict(self.light_curves.table.quantities()), len(residuals))
        self._start(residuals)

    def _start(self, residuals: Array) -> None:
        rows = self.rows
        regressors = np.stack([rows[key] - rows[key].mean(axis=1, keepdims=True) for key in ("x1", "c")], axis=1)
        slopes = np.linalg.solve(
            regressors @ regressors.mT + 1e-6 * np.eye(2), np.matvec(regressors, residuals)[..., None]
        )[..., 0]
        scatter = 1.2 * np.median(np.abs(residuals - np.vecmat(slopes, regressors)), axis=1)
        guess = {"alpha": -slopes[:, 0], "beta": slopes[:, 1], SCATTER: scatter}
        for prefix, member in ((FLOW, self.in_flow), (CALIBRATORS, ~self.in_flow)):
            if member.sum() > 2:
                x1, c = (rows[key][:, member] for key in ("x1", "c"))
                tau = _USUAL_TAU * c.std(axis=1)
                moments = {"mu_x1": x1.mean(axis=1), "sigma_x1": x1.std(axis=1), "mu_c": c.mean(axis=1) - tau}
                moments |= {"sigma_c": c.std(axis=1) / 2, "tau_c": tau}
                guess |= {f"{prefix}.{key}": value for key, value in moments.items()}
        for name in self.light_curves.sources.get("limit", ()):
            if (member := np.asarray(self.light_curves.weight_of("limit", name, rows)) > 0).any():
                guess[name] = np.quantile(rows["mB"][:, member], _LIMIT_QUANTILE, axis=1)
        self.group.start_at(guess)

    @property
    def values(self) -> Values:
        return self.model.values(self.group.values)

    @property
    def standardisation(self) -> Array:
        """What each supernova's stretch and colour add to its magnitude, at the present parameters."""
        return self.light_curves.standardisation(self.light_curves.parameters(self.values, self.rows), self.rows)[0]

    def _by_parameter(self, by_field: dict[str, Array], rows: Stars, shape: tuple[int, ...]) -> Array:
        """Convert derivatives by field of `Parameters` to those in normal scores: (catalogues, parameters, rows)."""
        by_name: dict[str, Array] = {}
        for field, slope in by_field.items():
            for name in self.light_curves.sources[field]:
                by_name[name] = by_name.get(name, 0.0) + slope * self.light_curves.weight_of(field, name, rows)
        return self.group.stacked(by_name, shape) * self.group.chain[..., None]

    def _scores_of(self, part: SupernovaRows, prediction: Array) -> Scores:
        """Differentiate by finite differences. The information is the outer product of the rows' scores.

        A host has too few supernovae for that, so their part that acts through the mean has the expected information.
        """
        light_curves, rows, shape = self.light_curves, part.rows, prediction.shape
        steps = {
            field: {field: _DIFFERENCE_STEP}
            for field, names in light_curves.sources.items()
            if self.group.sources.keys() & set(names)
        }
        log_likelihood = part.log_likelihood(self.values, prediction)
        at_present = log_likelihood()
        of_prediction = (log_likelihood(_DIFFERENCE_STEP) - at_present) / _DIFFERENCE_STEP
        by_field = {field: (log_likelihood(**step) - at_present) / _DIFFERENCE_STEP for field, step in steps.items()}
        scores = self._by_parameter(by_field, rows, shape)
        if part.in_flow:
            cross = scores * of_prediction[:, None]
            return Scores(of_prediction, of_prediction**2, cross, scores.sum(axis=-1), scores @ scores.mT)
        p = light_curves.parameters(self.values, rows)
        mean, variance = light_curves.standardisation(p, rows)
        weight = np.broadcast_to(1 / (variance + light_curves.grey_scatter(p, rows)[1][0]), shape)
        by_field = {
            field: (light_curves.standardisation(p.shifted(step), rows)[0] - mean) / _DIFFERENCE_STEP
            for field, step in steps.items()
        }
        slopes = self._by_parameter(by_field, rows, shape)
        rest = scores - slopes * of_prediction[:, None]
        cross = slopes * weight[:, None]
        return Scores(of_prediction, weight, cross, scores.sum(axis=-1), cross @ slopes.mT + rest @ rest.mT)

    def scores(self, prediction: Array) -> Scores:
        """Return the scores at the present parameters, given each supernova's linear `prediction`."""
        parts = [
            self._scores_of(part, prediction[:, self.in_flow == part.in_flow]) for part in (self.calibrators, self.flow)
        ]
        order = np.argsort(np.argsort(self.in_flow, kind="stable"))
        of_prediction, weight, cross = (
            np.concatenate([part[i] for part in parts], axis=-1)[..., order] for i in range(3)
        )
        hosts, flow = parts
        return Scores(
            of_prediction, weight, cross, hosts.gradient + flow.gradient, hosts.information + flow.information
        )
