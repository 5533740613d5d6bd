"""Reading a catalogue from whatever it was saved in."""

from collections.abc import Mapping, Sequence
from typing import Any

from cepheid_sbi.reading import matching, rows
from cepheid_sbi.reading.loading import Options, describe, load
from simulator.catalogue import Catalogue
from simulator.model.description import Model


def read_catalogue(
    source: Any,
    *,
    columns: Mapping[str, str | float] | None = None,
    units: Mapping[str, str] | None = None,
    wesenheit: str | None = None,
    where: str | Sequence[str] = (),
    exclude: str | Sequence[str] = (),
    include: str | Sequence[str] = (),
    population: str | None = None,
    anchors: str | None = None,
    covariances: Mapping[str, Any] | None = None,
    covariates: str | Sequence[str] = (),
    encoding: str | None = None,
) -> Catalogue:
    """Read a file, an astropy Table, a pandas DataFrame, or `"sh0es"`, the real sample.

    The options are the command line's; see docs/catalogues.md. What was left out, and why, is in `notes`.
    """
    where, exclude, include, covariates = (
        [x] if isinstance(x, str) else x for x in (where, exclude, include, covariates)
    )
    options = Options(
        columns, units, wesenheit, where, exclude, include, population, anchors, covariances, covariates, encoding
    )
    catalogue = load(source, None, options)[0]
    rows.refuse_wrong_units(catalogue, describe(source))
    return catalogue


def for_model(data: Any, model: Model, *, strict: bool = True) -> Catalogue:
    """The stars of `data` that the model can use. Without `strict`, implausible ones are left for the misfit alarm."""
    catalogue = matching.match(load(data, model, Options())[0], model)
    if strict:
        rows.refuse_wrong_units(catalogue, describe(data))
        matching.refuse_impossible_stars(catalogue, model)
    return catalogue
