"""The likelihood of raw supernovae: Σ ln p(mB, x1, c, selected) over the rows − Σ ln P(selected) over their bins."""

from collections.abc import Callable

import jax.numpy as jnp

from likelihood.density.structure import padded, padded_length
from likelihood.numerics.blocks import MAX_UNBLOCKED
from likelihood.numerics.compilation import VECTOR
from likelihood.numerics.elementary import exp, log
from likelihood.numerics.normal import log_cdf
from simulator.catalogue import Catalogue, Stars
from simulator.components.light_curves import Maths
from simulator.measurements import LIGHT_CURVE, SUPERNOVAE
from simulator.model.description import Model
from simulator.physics import Array, Number, Values
from simulator.systems.equations import Systems, coefficients_at, supernovae_of, with_flow_moduli, with_moduli
from simulator.systems.raw_supernovae import light_curves_of, raw_rows

_JAX = Maths(jnp, exp, log, log_cdf)
# Keys of the prepared data, for the rows and for their bins.
_FLOW = " raw supernovae in the flow", " bins of the flow"
_CALIBRATORS = " raw calibrators", " bins of the calibrators"


class RawSupernovaLikelihood:
    def __init__(self, model: Model, systems: Systems) -> None:
        self.model = model
        self.indicator = systems.indicators[SUPERNOVAE]
        self.light_curves = light_curves_of(systems)

    def prepare(self, systems: Systems, ladder: Catalogue) -> dict[str, Stars]:
        """Return the padded rows and bins. A bin's entry in "valid" is its number of rows."""
        data = {}
        for (of_rows, of_bins), in_flow in ((_FLOW, True), (_CALIBRATORS, False)):
            member, rows, bins = raw_rows(systems, in_flow)
            if not member.any():
                continue
            measured = {key: supernovae_of(ladder)[key][member] for key in LIGHT_CURVE}
            data[of_rows] = padded(rows | measured, padded_length(int(member.sum())))
            binned = bins.rows | {key: bins.mean(column) for key, column in measured.items()}
            count = len(bins.counts)
            size = padded_length(count) if count > MAX_UNBLOCKED - VECTOR else count + -count % VECTOR
            data[of_bins] = padded(binned | {"valid": 1.0 * bins.counts}, size)
        return data

    def _log_density(self, values: Values, rows: Stars, in_flow: bool) -> Array:
        parameters = self.light_curves.parameters(values, rows)
        return self.light_curves.log_density(parameters, rows, self.indicator.prediction(values, rows), in_flow, _JAX)

    def _log_selection(self, values: Values, bins: Stars, prediction: Array, in_flow: bool) -> Number:
        parameters = self.light_curves.parameters(values, bins)
        return self.light_curves.log_selection(parameters, bins, prediction, in_flow, _JAX)

    def log_of_calibrators(self, values: Values, data: dict[str, Stars], moduli: Array, coefficients: Array) -> Number:
        if _CALIBRATORS[0] not in data:
            return 0.0
        rows, bins = (data[key] for key in _CALIBRATORS)
        density = self._log_density(values, with_moduli(rows, moduli, coefficients, jnp), False)
        selection = self._log_selection(values, bins, jnp.zeros(()), False)
        return jnp.sum(rows["valid"] * density) - jnp.sum(bins["valid"] * selection)

    def terms_of_flow(self, data: dict[str, Stars]) -> dict[str, Callable[[Values, Stars], Array]]:
        """Return the function to sum over each of the flow's entries in `data`. No latent affects them."""

        def placed(values: Values, rows: Stars) -> Stars:
            return with_flow_moduli(rows, coefficients_at(self.model, values, jnp), jnp)

        def of_rows(values: Values, rows: Stars) -> Array:
            return self._log_density(values, placed(values, rows), True)

        def of_bins(values: Values, bins: Stars) -> Array:
            prediction = self.indicator.prediction(values, placed(values, bins))
            return -jnp.asarray(self._log_selection(values, bins, prediction, True))

        return {key: term for key, term in zip(_FLOW, (of_rows, of_bins), strict=True) if key in data}
