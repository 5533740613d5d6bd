"""The formats of stored networks. A format fixes the summaries and the targets, on which the weights depend.

No format may ever change. To improve a summary, add a field that is off in the existing formats.
"""

from typing import NamedTuple

from simulator.model.description import Model
from simulator.model.usage import needed_functions


class Format(NamedTuple):
    number: int
    describes_exact_metallicities: bool = False  # the summaries include the metallicities' mean and sd
    asymmetric_variances: bool = False  # the targets allow for a variance rising more on one side than on the other
    splits_topics: bool = False  # a population's selection, scatter and metallicities have separate subnetworks
    learned_summaries: bool = False  # summaries are learned for the user's rules and effects
    refined_pilot: bool = False  # the conditional pilot fit has observed information, and profiles its noise


_FIRST = Format(1)
_SECOND = _FIRST._replace(number=2, describes_exact_metallicities=True, asymmetric_variances=True, splits_topics=True)
_THIRD = _SECOND._replace(number=3, learned_summaries=True)
_FOURTH = _THIRD._replace(number=4, refined_pilot=True)
FORMATS = {format.number: format for format in (_FIRST, _SECOND, _THIRD, _FOURTH)}


def is_conditional(model: Model) -> bool:
    """Return whether a model's mocks keep the Milky Way stars of a catalogue."""
    return model.likelihood == "conditional" and bool(model.campaigns)


def format_for(model: Model, sbi_estimator: str | None = None) -> Format:
    """Return the format of a new network: the earliest that has every improvement that applies to its model."""
    if is_conditional(model) or model.bands or model.added_columns() or model.light_curve_parameters or sbi_estimator:
        return _FOURTH
    return _THIRD if needed_functions(model) else _SECOND
