"""Reads catalogues for the interfaces to other libraries, and issues the reader's warnings as Python warnings."""

import warnings

from cepheid_sbi.batches import MockBatch
from cepheid_sbi.reading import DataLike, for_model
from cepheid_sbi.reading.quantities.zero_point import offset_warnings
from simulator.catalogue import Catalogue
from simulator.model.description import Model
from simulator.support.errors import InputError

Catalogues = MockBatch | list[DataLike] | tuple[DataLike, ...]


def each_catalogue(data: DataLike | Catalogues) -> list[DataLike]:
    """Return `data` as a list of catalogues, whether it is a batch of mocks, a list or a single catalogue."""
    catalogues: list[DataLike] = list(data) if isinstance(data, MockBatch | list | tuple) else [data]
    if not catalogues:
        raise InputError("The list of catalogues is empty.")
    return catalogues


def read_and_warn(data: DataLike, model: Model) -> Catalogue:
    """Return the stars that the model can use, and issue each of their warnings as a Python warning."""
    catalogue = for_model(data, model)
    for warning in (*catalogue.warnings, *offset_warnings(model, catalogue, {})):
        warnings.warn(warning, stacklevel=3)
    return catalogue
