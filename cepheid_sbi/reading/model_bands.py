"""Matches a catalogue's bands to a model's [bands]."""

from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np

from cepheid_sbi.reading.rows import drop_rows
from simulator.catalogue import Catalogue, with_notes, with_warnings
from simulator.components.bands import ASSUMED_EBV_ERROR, with_model_magnitudes
from simulator.model.bands import EBV, SYNONYMS
from simulator.model.description import Model
from simulator.model.passbands import effective_wavelength
from simulator.support.errors import InputError
from simulator.support.spelling import either, option

_SAME_WAVELENGTH = 0.1  # the largest fractional difference between two passbands that count as one band


def refuse_a_mismatch(catalogue: Catalogue, model: Model) -> None:
    """Refuse several bands for a model of one magnitude, and the reverse."""
    if catalogue.bands and not model.bands:
        raise InputError(
            f"The catalogue has several bands, and the model has no [bands]. Write one with "
            f"{either('`cepheid-sbi model --from DATA`', 'propose_model')}, or read one magnitude with "
            f"{option('wesenheit')} or {option('band')}."
        )
    if model.bands and not catalogue.bands:
        listed = ",".join(model.bands.filters)
        raise InputError(f"The model has [bands], and the catalogue has one magnitude. Give {option('bands', listed)}")
    for name in catalogue.correlations if model.bands else ():
        raise InputError(f"{name} has a covariance, which is of one magnitude, and does not go with [bands].")


def with_synonyms_from(catalogue: Catalogue, wanted: Collection[str]) -> Catalogue:
    """Return the catalogue with each band renamed to its synonym, such as Ks for K, if only that is among `wanted`."""
    names = {name: SYNONYMS.get(name, name) for name in catalogue.bands if name not in wanted}
    names = {old: new for old, new in names.items() if new in wanted and new not in catalogue.bands}
    keys = {old + suffix: new + suffix for old, new in names.items() for suffix in ("", "_err")}
    return replace(
        catalogue,
        columns={keys.get(key, key): column for key, column in catalogue.columns.items()},
        bands={names.get(name, name): passband for name, passband in catalogue.bands.items()},
        _kept=tuple(keys.get(key, key) for key in catalogue._kept),
    )


def with_the_models_bands(catalogue: Catalogue, model: Model, owner: str = "model") -> Catalogue:
    """Return the catalogue with its bands named as in the model, and report those that either of the two lacks."""
    assert model.bands
    passbands = model.bands.passbands
    catalogue = with_synonyms_from(catalogue, passbands)
    given = catalogue.bands
    if not given.keys() & passbands.keys():
        raise InputError(
            f"The {owner} has the bands {', '.join(passbands)}, and the stars have {', '.join(given)}. If one of those "
            f"is the same band, name it so, as in {option('bands', f'{model.bands.reference_band}=COLUMN')}"
        )
    for name in (name for name in given if name in passbands and given[name] != passbands[name]):
        theirs, ours = (effective_wavelength(passband) for passband in (given[name], passbands[name]))
        message = f"{name} was read at {theirs:.3g} µm, and takes the {owner}'s passband, at {ours:.3g} µm."
        catalogue = (with_warnings if abs(theirs / ours - 1) > _SAME_WAVELENGTH else with_notes)(catalogue, message)
    if unused := [name for name in given if name not in passbands]:
        catalogue = with_warnings(catalogue, f"The {owner} lacks the bands {', '.join(unused)}, which are not used.")
    for name in (name for name in passbands if name not in given):  # a kept column of that name is not a band
        blank = np.full(len(catalogue), np.nan)
        catalogue = replace(catalogue, columns={**catalogue.columns, name: blank, f"{name}_err": blank})
    is_measured = np.any([~np.isnan(catalogue[name] + catalogue[f"{name}_err"]) for name in passbands], axis=0)
    reasons = {f"none of the {owner}'s bands": ~is_measured}
    return drop_rows(replace(catalogue, bands=passbands), reasons, lambda row: catalogue["name"][row])


def reddening_error_notes(catalogue: Catalogue) -> Iterator[str]:
    values, errors = (catalogue.columns.get(key, np.nan) for key in (EBV, f"{EBV}_err"))
    if lacking := np.sum(~np.isnan(values) & np.isnan(errors)):
        yield f"{lacking} values of E(B−V) have no error, and take {ASSUMED_EBV_ERROR} mag."


def match(catalogue: Catalogue, model: Model) -> Catalogue:
    """Return the stars that have every band on which their population is cut, with the columns that [bands] reads."""
    if not model.bands:
        return catalogue
    owners = np.array([model.owner_of(name) for name in catalogue["population"].tolist()])
    reasons: dict[str, np.ndarray] = {}
    for name in model.populations_and_hosts:
        for band in (band for cut in model.cuts_of(name) for band in cut.bands):
            reason = f"no {band}, on which its population is cut"
            reasons[reason] = reasons.get(reason, False) | ((owners == name) & np.isnan(catalogue[band]))
    usable = drop_rows(catalogue, reasons, lambda row: catalogue["name"][row]) if reasons else catalogue
    return with_model_magnitudes(with_notes(usable, *reddening_error_notes(usable)), model)
