"""Adds the tables of a ladder that the reading options name to a catalogue, which may have no stars."""

from dataclasses import fields, replace
from typing import NamedTuple

from cepheid_sbi.data import h0dn, ladder
from cepheid_sbi.reading.ladder import indicators, moduli, supernovae
from cepheid_sbi.reading.ladder.exclusion import Excluded
from cepheid_sbi.reading.ladder.supernovae import SupernovaTable
from cepheid_sbi.reading.ladder.table_columns import TableColumns
from cepheid_sbi.reading.options import Matrix, Options
from cepheid_sbi.reading.tables.raw import RawTable
from simulator.catalogue import Catalogue, as_note, tables_of
from simulator.measurements import GROUPS
from simulator.support.errors import InputError
from simulator.support.spelling import option

_FOR_TABLES = {"supernovae", "supernova_columns", "supernova_where", "indicators", "moduli", "moduli_columns", "groups"}
_FOR_STARS_OR_TABLES = {"exclude", "units", "null", "encoding", "covariances", "photometry_alone"}
_FLAGS = {"columns": "column", "covariates": "covariate"}


class LadderTables(NamedTuple):
    """The uninterpreted tables that the reading options name."""

    supernovae: SupernovaTable | None
    moduli: list[TableColumns]
    groups: TableColumns | None
    indicators: list[TableColumns]

    @classmethod
    def of(cls, options: Options, supernova_covariance: Matrix | None) -> "LadderTables":
        if options.moduli_columns and not options.moduli:
            raise InputError(f"{option(moduli.FLAG)} describes a table. Give that with {option('moduli', 'FILE')}")
        return cls(
            supernovae.raw_table(options, supernova_covariance),
            [moduli.open_moduli(source, options.encoding, options.moduli_columns or {}) for source in options.moduli],
            None if options.groups is None else TableColumns(options.groups, GROUPS, options.encoding),
            [TableColumns(source, key, options.encoding) for key, source in (options.indicators or {}).items()],
        )

    @property
    def raw(self) -> list[RawTable]:
        return [table.raw for table in (self.supernovae, *self.moduli, self.groups, *self.indicators) if table]


def with_ladder_tables(
    catalogue: Catalogue, options: Options, tables: LadderTables, supernova_units: dict[str, str], excluded: Excluded
) -> Catalogue:
    """Return the catalogue with the supernovae, published moduli, groups and other indicators of the `tables`."""
    if tables.supernovae:
        chosen = options.supernova_columns or {}
        catalogue = supernovae.attach(catalogue, tables.supernovae, chosen, supernova_units, excluded)
    elif catalogue.supernovae or options.supernovae is not None:
        catalogue = catalogue if options.supernovae is None else supernovae.attach_sh0es(catalogue)
        catalogue = excluded.applied_to(catalogue)
    if tables.moduli:
        catalogue = moduli.attach(catalogue, tables.moduli)
    if tables.groups:
        catalogue = indicators.attach_groups(catalogue, tables.groups)
    return indicators.attach(catalogue, tables.indicators)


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
    catalogue = moduli.attach(published.catalogue, [moduli.open_moduli(published.moduli, None, {})])
    catalogue = indicators.attach_groups(catalogue, TableColumns(published.groups, GROUPS))
    return replace(catalogue, notes=(*published.catalogue.notes, *map(as_note, catalogue.warnings)))
