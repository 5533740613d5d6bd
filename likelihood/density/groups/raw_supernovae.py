"""The likelihood of raw supernovae: Σ ln p(mB, x1, c, selected) over the rows − Σ ln P(selected) over their bins."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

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
_FLOW, _CALIBRATORS, _BINS = " raw flow", " raw calibrators", " bins of raw supernovae"  # keys of the prepared data


class RawSupernovaLikelihood:
    def __init__(self, model: Model, systems: Systems) -> None:
        self.model = model
        self.indicator = systems.indicators[SUPERNOVAE]
        self.light_curves = light_curves_of(systems)

    def prepare(self, systems: Systems, ladder: Catalogue) -> dict[str, Stars]:
        """Return the padded rows and bins. A bin's entry in "valid" is its number of rows."""
        data, binned = {}, []
        for key, in_flow in ((_FLOW, True), (_CALIBRATORS, False)):
            member, rows, bins = raw_rows(systems, in_flow)
            if member.any():
                measured = {name: supernovae_of(ladder)[name][member] for name in LIGHT_CURVE}
                data[key] = padded(rows | measured, padded_length(int(member.sum())))
                binned.append(bins.rows | {name: bins.mean(column) for name, column in measured.items()})
                binned[-1]["valid"] = 1.0 * bins.counts
        together = {name: np.concatenate([part[name] for part in binned]) for name in binned[0]}
        count = len(together["valid"])
        size = padded_length(count) if count > MAX_UNBLOCKED - VECTOR else count + -count % VECTOR
        return data | {_BINS: padded(together, size)}

    def _log_density(self, values: Values, rows: Stars, in_flow: bool) -> Array:
        parameters = self.light_curves.parameters(values, rows)
        return self.light_curves.log_density(parameters, rows, self.indicator.prediction(values, rows), in_flow, _JAX)

    def log_of_calibrators(self, values: Values, data: dict[str, Stars], moduli: Array, coefficients: Array) -> Number:
        """Return the sum of the calibrators' log densities."""
        if (rows := data.get(_CALIBRATORS)) is None:
            return 0.0
        return jnp.sum(rows["valid"] * self._log_density(values, with_moduli(rows, moduli, coefficients, jnp), False))

    def other_terms(self, data: dict[str, Stars]) -> dict[str, Callable[[Values, Stars], Array]]:
        """Return the Hubble flow's log density and the bins' −ln P(selected), as functions by their key in `data`."""

        def placed(values: Values, rows: Stars) -> Stars:
            return with_flow_moduli(rows, coefficients_at(self.model, values, jnp), jnp)

        def of_flow(values: Values, rows: Stars) -> Array:
            return self._log_density(values, placed(values, rows), True)

        def of_bins(values: Values, bins: Stars) -> Array:
            prediction = self.indicator.prediction(values, placed(values, bins))  # unused for calibrators
            return -self.light_curves.log_selection(self.light_curves.parameters(values, bins), bins, prediction, _JAX)

        return {key: term for key, term in ((_FLOW, of_flow), (_BINS, of_bins)) if key in data}
