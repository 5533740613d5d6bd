"""The rows of a ladder's raw supernovae, split into the calibrators and the Hubble flow."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from simulator.catalogue import Stars
from simulator.components.light_curves import LightCurves
from simulator.components.selection_bins import SelectionBins
from simulator.measurements import SUPERNOVAE
from simulator.systems.equations import Systems


class RawRows(NamedTuple):
    member: np.ndarray  # the mask of these rows among the supernovae
    rows: Stars  # their columns from `Systems.rows_of`
    bins: SelectionBins


def light_curves_of(systems: Systems) -> LightCurves:
    light_curves = systems.indicators[SUPERNOVAE].light_curves
    assert light_curves
    return light_curves


@lru_cache(maxsize=4)
def raw_rows(systems: Systems, in_flow: bool, coarsening: int = 1) -> RawRows:
    """Return the rows of the Hubble flow, or else those of the calibrators."""
    indicator = systems.indicators[SUPERNOVAE]
    member = (indicator.system == "") == in_flow
    rows = {key: column[member] for key, column in systems.rows_of(SUPERNOVAE).items()}
    # Without a population, the probability of selection depends on each row's measured stretch and colour.
    is_binned = light_curves_of(systems).table.population is not None
    distance = indicator.constant[member] if in_flow else None
    return RawRows(member, rows, SelectionBins(rows, distance, is_binned, coarsening))
