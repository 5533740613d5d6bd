"""Adds the tables of a ladder that the reading options name to a catalogue, which may have no stars."""

from dataclasses import fields, replace

from cepheid_sbi.data import h0dn, ladder
from cepheid_sbi.reading.ladder import indicators, moduli, supernovae
from cepheid_sbi.reading.ladder.exclusion import Excluded
from cepheid_sbi.reading.ladder.supernovae import SupernovaTable
from cepheid_sbi.reading.options import Options
from simulator.catalogue import Catalogue, as_note, tables_of
from simulator.support.errors import InputError
from simulator.support.spelling import option

_FOR_TABLES = {"supernovae", "supernova_columns", "indicators", "moduli", "moduli_columns", "groups"}
_FOR_STARS_OR_TABLES = {"exclude", "units", "null", "encoding", "covariances", "photometry_alone"}
_FLAGS = {"columns": "column", "covariates": "covariate"}


def with_ladder_tables(
    catalogue: Catalogue,
    options: Options,
    supernova_table: SupernovaTable | None,
    supernova_units: dict[str, str],
    excluded: Excluded,
) -> Catalogue:
    """Return the catalogue with the supernovae, published moduli, groups and other indicators of the `options`."""
    if supernova_table:
        chosen = options.supernova_columns or {}
        catalogue = supernovae.attach(catalogue, supernova_table, chosen, supernova_units, excluded)
    elif catalogue.supernovae or options.supernovae is not None:
        catalogue = catalogue if options.supernovae is None else supernovae.attach_sh0es(catalogue)
        catalogue = excluded.applied_to(catalogue)
    if options.moduli:
        catalogue = moduli.attach(catalogue, options.moduli, options.moduli_columns or {})
    elif options.moduli_columns:
        raise InputError(f"{option('moduli-column')} describes a table. Give that with {option('moduli', 'FILE')}")
    if options.groups is not None:
        catalogue = indicators.attach_groups(catalogue, options.groups)
    return indicators.attach(catalogue, options.indicators or {})


def refuse_options_for_stars(options: Options, star_units: dict[str, str], has_supernovae: bool) -> None:
    """Refuse the options that say how to read stars, when there are none."""
    given = [field.name for field in fields(options) if field.name not in _FOR_TABLES | _FOR_STARS_OR_TABLES]
    flags = [_FLAGS.get(name, name).replace("_", "-") for name in given if getattr(options, name)]
    others = {"unit": star_units, "covariance": options.covariances, "exclude": options.exclude and not has_supernovae}
    for flag in (*flags, *(flag for flag, is_given in others.items() if is_given)):
        raise InputError(
            f"{option(flag)} is for a table of stars, and there is none. Name the columns of published moduli with "
            f"{option('moduli-column')}, and leave out hosts with ladder.leave_out in the model."
        )


def refuse_nothing_to_read(catalogue: Catalogue) -> None:
    if not tables_of(catalogue):
        raise InputError(
            f"Give a table of stars, '{ladder.NAME}' or '{h0dn.NAME}', or the tables of a ladder, as with "
            f"{option('moduli', 'FILE')} and {option('supernovae', 'FILE')}"
        )


def distance_network() -> Catalogue:
    """Return the tables of the H0 Distance Network."""
    published = h0dn.tables()
    catalogue = indicators.attach_groups(moduli.attach(published.catalogue, [published.moduli], {}), published.groups)
    return replace(catalogue, notes=(*published.catalogue.notes, *map(as_note, catalogue.warnings)))
