"""Reads a catalogue for `log_posterior` and `sbi_problem`, and issues the reader's warnings as Python warnings."""

import warnings

from cepheid_sbi.reading import DataLike, for_model
from cepheid_sbi.reading.quantities.zero_point import offset_warnings
from simulator.catalogue import Catalogue
from simulator.model.description import Model


def read_and_warn(data: DataLike, model: Model) -> Catalogue:
    """Return the stars that the model can use, and issue each of their warnings as a Python warning."""
    catalogue = for_model(data, model)
    for warning in (*catalogue.warnings, *offset_warnings(model, catalogue, {})):
        warnings.warn(warning, stacklevel=3)
    return catalogue
