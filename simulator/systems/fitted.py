"""A fitted distance ladder's magnitudes, transformed to have normal residuals for its checks and figures."""

from dataclasses import replace

import numpy as np

from simulator.catalogue import Catalogue
from simulator.components.mixture import Responsibilities
from simulator.model.description import Model
from simulator.physics import Values
from simulator.systems.equations import Systems, coefficients_at, systems_of, upper_rungs, with_moduli
from simulator.systems.errors import Errors
from simulator.systems.indicators import magnitudes_in

_SCORING_STEPS = 20
_MAX_STEP = 0.3  # mag


class FittedLadder:
    """The upper rungs of a catalogue at the parameter `values`, with each free modulus at its best fit.

    `measured` holds the observed magnitudes minus `constant`. In `magnitudes`, each non-Gaussian row is replaced by
    prediction + σ × quantile residual, so that least squares on `systems` and their tests hold for it too.
    Raw supernovae are standardised in both. `responsibilities` has an entry for each non-Gaussian indicator.
    """

    def __init__(self, model: Model, catalogue: Catalogue, values: Values) -> None:
        self.catalogue = upper_rungs(model, catalogue)
        self.systems = systems = systems_of(model, self.catalogue)
        self.coefficients = coefficients_at(model, values)
        self.measured = self.magnitudes = systems.stacked(observed := magnitudes_in(self.catalogue))
        self.responsibilities: dict[str, Responsibilities] = {}
        if not systems.non_gaussian:
            return
        self._rows = {key: systems.rows_of(key) | observed for key in systems.non_gaussian}
        moduli = self._fit_moduli(values)
        self.measured, self.magnitudes = self.measured.copy(), self.measured.copy()
        indicators = dict(systems.indicators)
        for key, indicator in systems.non_gaussian.items():
            distribution = indicator.distribution(values, with_moduli(self._rows[key], moduli, self.coefficients))
            magnitudes = indicator.photometry.observed(observed)
            variance = 1 / distribution._replace(parts=distribution.parts[:1]).responsibilities(magnitudes).information
            variance = np.broadcast_to(variance, magnitudes.shape)
            replaced = distribution.ordinary.mean + np.sqrt(variance) * distribution.quantile_residuals(magnitudes)
            standardisation = indicator.standardisation(values, self._rows[key])
            self.magnitudes[systems.slices[key]] = replaced - indicator.constant - standardisation
            self.measured[systems.slices[key]] -= standardisation
            indicators[key] = replace(indicator, errors=Errors(variance, key), is_gaussian=True)
        self.systems = Systems(model, indicators)

    def _fit_moduli(self, values: Values) -> np.ndarray:
        """Return the free moduli of maximum likelihood, by Fisher scoring, and store the `responsibilities` there."""
        systems = self.systems
        moduli = systems.by_calibrators.modulus(self.measured, self.coefficients)
        weighted = systems.solve(systems.membership, only_gaussian=True)
        for _ in range(_SCORING_STEPS):
            score = (self.measured - systems.columns @ self.coefficients - systems.membership @ moduli) @ weighted
            information = systems.membership.T @ weighted
            for key, indicator in systems.non_gaussian.items():
                rows = with_moduli(self._rows[key], moduli, self.coefficients)
                self.responsibilities[key] = by_row = indicator.responsibilities(values, rows)
                membership = systems.membership[systems.slices[key]]
                score += by_row.score @ membership
                information += membership.T * by_row.information @ membership
            moduli = moduli + np.clip(np.linalg.solve(information, score), -_MAX_STEP, _MAX_STEP)
        return moduli
