"""Matches a catalogue's published moduli and groups to a model, so that no anchor or star counts twice."""

from dataclasses import replace

import numpy as np

from cepheid_sbi.data import h0dn
from cepheid_sbi.reading.identity import some_of
from cepheid_sbi.reading.ladder.calibrator_moduli import METHOD
from cepheid_sbi.reading.real_sample import galaxies_of_the_ladder
from simulator.catalogue import Catalogue, tables_of, with_notes, with_tables, with_warnings
from simulator.measurements import ASSUMED_MODULUS, GALAXY_COLUMNS, GROUPS, LABEL_COLUMNS, MODULI, Measurements
from simulator.model.description import Model
from simulator.model.indicators import is_named
from simulator.support.errors import InputError, suggest
from simulator.support.galaxy_names import galaxy_key
from simulator.systems.indicators import ladder_section, with_rows

_MAX_RESCALING = 3.0  # in errors of the anchor's geometric modulus
_NEGLIGIBLE_RESCALING = 5e-4  # mag


def _named_rows(name: str, key: str, table: Measurements) -> np.ndarray:
    """Mark the rows of the table `key` whose indicator, host, anchor, group, method or source is `name`."""
    rows = np.full(len(table), galaxy_key(name) == galaxy_key(key))
    for column in table.columns.keys() & {*GALAXY_COLUMNS, *LABEL_COLUMNS}:
        is_a_galaxy = column in GALAXY_COLUMNS
        labels = [
            label
            for label in set(table[column].tolist()) - {""}
            if (galaxy_key(name) == galaxy_key(label) if is_a_galaxy else is_named(name, label))
        ]
        rows |= np.isin(table[column], np.array(labels, str))
    return rows


def _with_kept_stars_named(catalogue: Catalogue, name: str) -> Catalogue:
    """Say that the stars stay in the fit, if `name` in ladder.leave_out is their galaxy or stands for Cepheids."""
    count = sum(count for galaxy, count in catalogue.counts.items() if galaxy_key(galaxy) == galaxy_key(name))
    if count:
        return with_notes(
            catalogue, f"The {count} stars of {name} stay in the fit, since ladder.leave_out has no effect on stars."
        )
    if len(catalogue) and name.casefold().startswith("ceph"):
        warning = f"ladder.leave_out names {name}, but the catalogue's {len(catalogue)} stars stay in the fit."
        return with_warnings(catalogue, f"{warning} To do without them, fit the tables alone.")
    return catalogue


def without_left_out_rows(catalogue: Catalogue, model: Model) -> Catalogue:
    """Drop the tables' rows that ladder.leave_out names, and warn of a name that matches nothing."""
    if not model.ladder:
        return catalogue
    tables = tables_of(catalogue)
    kept = {key: np.ones(len(table), bool) for key, table in tables.items()}
    for name in model.ladder.leave_out:
        named = {key: _named_rows(name, key, table) for key, table in tables.items()}
        kept = {key: kept[key] & ~named[key] for key in tables}
        catalogue = _with_kept_stars_named(catalogue, name)
        if is_an_anchor := galaxy_key(name) in map(galaxy_key, model.ladder.anchors):
            catalogue = with_notes(catalogue, f"ladder.leave_out leaves out the geometric distance of {name}.")
        if count := sum(rows.sum() for rows in named.values()):
            catalogue = replace(catalogue, _excluded=tuple(dict.fromkeys((*catalogue._excluded, name))))
            catalogue = with_notes(catalogue, f"ladder.leave_out leaves out {name}, with {count} of the tables' rows.")
        elif not (is_an_anchor or name in catalogue._excluded or catalogue.truth):
            columns = (table.columns.get(key, ()) for table in tables.values() for key in (*LABEL_COLUMNS, "anchor"))
            known = [*tables, *(str(label) for column in columns for label in column if label)]
            warning = f"ladder.leave_out names {name}, which no table has, so nothing was left out for it."
            catalogue = with_warnings(catalogue, f"{warning} {suggest(name, dict.fromkeys(known))}")
    return with_rows(catalogue, kept)


def _without_the_fitted_stars(catalogue: Catalogue) -> Catalogue:
    """Drop the published moduli that are known to come from stars in the fit, and warn of those that may."""
    moduli = catalogue.indicators[MODULI]
    by_cepheids = np.char.startswith(np.char.lower(moduli["method"]), "ceph")
    is_duplicate = by_cepheids & np.isin(moduli["source"], h0dn.SH0ES_PHOTOMETRY)
    is_duplicate &= np.isin(moduli["host"], np.array(list(galaxies_of_the_ladder(catalogue)), str))
    if is_duplicate.any():
        sources = some_of(moduli["source"][is_duplicate])
        catalogue = with_notes(catalogue, f"Left out the Cepheid moduli of {sources}, whose stars are in the fit.")
    by_cepheids |= moduli["anchor"] == ""  # a table of supernovae does not say how its hosts were measured
    has_stars = by_cepheids & ~is_duplicate & np.isin(moduli["host"], np.array(list(catalogue.counts), str))
    is_remeasured = np.array([is_named("jwst", method) for method in moduli["method"].tolist()])
    if methods := some_of(moduli["method"][has_stars & is_remeasured]):
        catalogue = with_notes(
            catalogue, f"The moduli by {methods} are taken as independent of the fit's own Cepheids."
        )
    if (may_repeat := has_stars & ~is_remeasured).any():
        catalogue = with_warnings(
            catalogue,
            f"{some_of(moduli['host'][may_repeat])} have stars in the fit, and published moduli by "
            f"{some_of(moduli['method'][may_repeat])} too. If those are the same stars, they count twice. Name that "
            "method or source in ladder.leave_out.",
        )
    if is_duplicate.all():
        raise InputError("All the published moduli are from stars that are in the fit. Remove [ladder.moduli].")
    return with_rows(catalogue, {MODULI: ~is_duplicate})


def _without_moduli_given_twice(catalogue: Catalogue) -> Catalogue:
    """Drop the moduli from a table of supernovae whose hosts have published ones, which are likely their source."""
    moduli = catalogue.indicators[MODULI]
    has_anchor = moduli["anchor"] != ""
    if not (is_twice := ~has_anchor & np.isin(moduli["host"], moduli["host"][has_anchor])).any():
        return catalogue
    warning = (
        f"The moduli of {some_of(moduli['host'][is_twice])} in the table of supernovae were left out, since those "
        "hosts have published moduli, and one measurement could count twice."
    )
    return with_rows(with_warnings(catalogue, warning), {MODULI: ~is_twice})


def _with_assumed_moduli(catalogue: Catalogue, model: Model) -> Catalogue:
    """Check the anchors of the published moduli. A row without its anchor's modulus is taken to assume the model's."""
    moduli = catalogue.indicators[MODULI]
    assumed = moduli[ASSUMED_MODULUS].copy()
    for name in filter(None, dict.fromkeys(moduli["anchor"].tolist())):
        if (anchor := model.geometric.get(name)) is None:
            raise InputError(
                f"Some published moduli have the anchor {name}, and the model has no geometric distance for it. Add "
                f'its modulus and modulus_err under [ladder.anchors."{name}"], or name it in ladder.leave_out.'
            )
        assert isinstance(anchor.modulus, float) and anchor.modulus_err
        rows = moduli["anchor"] == name
        if (is_unstated := rows & np.isnan(assumed)).any():
            assumed[is_unstated] = anchor.modulus
            catalogue = with_notes(
                catalogue,
                f"{is_unstated.sum()} published moduli are taken to assume the model's {anchor.modulus:g} for {name}, "
                "so changing that value does not move them.",
            )
        farthest = assumed[rows][np.abs(assumed[rows] - anchor.modulus).argmax()]
        if abs(difference := anchor.modulus - farthest) > _NEGLIGIBLE_RESCALING:
            is_large = abs(difference) > _MAX_RESCALING * anchor.modulus_err
            catalogue = (with_warnings if is_large else with_notes)(
                catalogue,
                f"Published moduli assume {farthest:g} for {name}, and the model has {anchor.modulus:g}, so they are "
                f"moved by {difference:+.3f} mag.",
            )
    return with_tables(catalogue, tables_of(catalogue) | {MODULI: moduli.with_columns(**{ASSUMED_MODULUS: assumed})})


def _refuse_unmatched_offsets(moduli: Measurements, model: Model) -> None:
    table = ladder_section(model).moduli
    methods = list(dict.fromkeys(moduli["method"].tolist()))
    for name in table.offsets if table else ():
        if not any(is_named(name, method) for method in methods):
            raise InputError(
                f"ladder.moduli.offsets names {name}, which is the method of no usable row. {suggest(name, methods)}"
            )


def match(catalogue: Catalogue, model: Model) -> Catalogue:
    """Return the catalogue with the published moduli that the model can use. Its galaxies have the model's spelling."""
    if groups := catalogue.indicators.get(GROUPS):
        for name in (name for name in (*model.anchors, *model.geometric) if name in groups["host"]):
            raise InputError(f"{name} has a modulus of its own in the model. Take it out of the table of groups.")
    if MODULI not in catalogue.indicators:
        return catalogue
    catalogue = _with_assumed_moduli(_without_the_fitted_stars(_without_moduli_given_twice(catalogue)), model)
    _refuse_unmatched_offsets(catalogue.indicators[MODULI], model)
    table = ladder_section(model).moduli
    has_shared_error = table and METHOD in table.offsets
    if METHOD in catalogue.indicators[MODULI]["method"] and not (has_shared_error or catalogue.truth):
        return with_warnings(
            catalogue,
            "The hosts' moduli in the table of supernovae are taken as independent, so H0's error leaves out that of "
            f"their calibration. Add it as ladder.moduli.offsets.{METHOD} = {{ normal = [0, 0.025] }}, or give 0.0.",
        )
    return catalogue
