"""Matches a ladder's galaxies to a model, and assigns each row of its tables to a host or to the Hubble flow."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cepheid_sbi.data import ladder
from cepheid_sbi.reading.identity import extragalactic_populations, renamed, respelling_note, some_of
from cepheid_sbi.reading.ladder import published_moduli, raw_supernovae
from cepheid_sbi.reading.quantities.modes import is_fundamental
from cepheid_sbi.reading.quantities.spellings import FIRST_OVERTONE
from cepheid_sbi.reading.rows import drop_rows
from cepheid_sbi.reading.tables.flags import parse_flags
from cepheid_sbi.reading.tables.names import error_names, simplify
from simulator.catalogue import Catalogue, definition_of, tables_of, with_kept, with_notes, with_tables, with_warnings
from simulator.magnitude import Magnitude
from simulator.measurements import GALAXY_COLUMNS, GROUPS, MODULI, SUPERNOVAE, Z_CMB, Z_HELIOCENTRIC, Measurements
from simulator.model.description import Model
from simulator.model.indicators import SecondaryIndicator
from simulator.model.ladder import AS_TABULATED, USUAL_REDSHIFTS, Ladder
from simulator.support.errors import InputError, suggest
from simulator.support.galaxy_names import OVERTONE_SUFFIX, respellings
from simulator.support.spelling import either, option
from simulator.systems.flow import redshift_column
from simulator.systems.indicators import (
    GROUND,
    in_redshift_range,
    lacks_calibrator,
    ladder_section,
    measures_H0,
    system_name,
)

_NEEDS_A_ZERO_POINT = 0.025  # mag; no indicator is calibrated much better than this
_NEAR_A_LIMIT = 1.25  # as a factor in z


def galaxies_in(catalogue: Catalogue, model: Model) -> list[str]:
    """Return the extragalactic populations that belong to the model's ladder, not to a campaign or an anchor table."""
    return (
        [name for name in extragalactic_populations(catalogue) if name not in model.populations] if model.ladder else []
    )


def _section(key: str) -> str:
    """Return the part of a model file that declares the indicator `key`."""
    if key == SUPERNOVAE:
        return "ladder.M_B"
    return f"[ladder.{key}]" if key in Ladder.model_fields else f"[ladder.secondary.{key}]"


def refuse_a_mismatch(catalogue: Catalogue, model: Model) -> None:
    """Refuse stars or tables that only the catalogue or only the model has, and zero-points for another magnitude."""
    propose = either("`cepheid-sbi model --from DATA`", "propose_model")
    tables = tables_of(catalogue)
    if catalogue.supernovae and not model.ladder:
        presets = ("ladder", "ladder-linear") if len(catalogue) else ("h0dn", "h0dn-linear")
        raise InputError(
            f"The catalogue has supernovae, and the model has no [ladder]. Use {option('model', presets[0])} or "
            f"{option('model', presets[1])}, or write one with {propose}."
        )
    if len(catalogue) and not model.has_stars:
        raise InputError(f"The catalogue has stars, and the model has no [relation]. Write a model with {propose}.")
    if model.has_stars and not len(catalogue):
        raise InputError(f"The model has a [relation], and the catalogue has no stars. Write a model with {propose}.")
    raw_supernovae.refuse_a_mismatch(catalogue, model)
    indicators = model.ladder.indicators if model.ladder else {}
    if SUPERNOVAE in indicators and not catalogue.supernovae:
        raise InputError(
            f"The model has a [ladder], and the catalogue has no supernovae. Read '{ladder.NAME}', join its upper "
            f"rungs with {option('anchors', ladder.NAME)}, or give your own with {option('supernovae', 'FILE')}"
        )
    for key in (key for key in tables if key not in indicators):
        raise InputError(
            f"The catalogue has the indicator {key}, and the model has no {_section(key)}. Add it, or name {key} in "
            "ladder.leave_out."
        )
    for key, table in indicators.items():
        if key not in tables:
            given = option(key, "FILE") if key in (MODULI, GROUPS) else option("indicator", f"{key}=FILE")
            left_out = ", or leave fewer out under ladder.leave_out" * bool(model.ladder and model.ladder.leave_out)
            raise InputError(f"{_section(key)} needs its measurements. Give them with {given}{left_out}")
        for column in table.reads:
            if (blank := np.isnan(tables[key].columns.get(column, np.full(len(tables[key]), np.nan)))).any():
                raise InputError(
                    f"{_section(key)} needs a column {column}, which {some_of(tables[key]['name'][blank])} lack. "
                    "Remove those rows, or that slope."
                )
    stated = model.ladder.magnitude if model.ladder and model.ladder.zero_points else None
    if stated and definition_of(catalogue).agreement_with(Magnitude.parse(stated)) == "different":
        raise InputError(
            f"The ladder's zero_points are for {stated}, and the stars' magnitude is {definition_of(catalogue)}. "
            "Replace the zero_points with measurements in the stars' magnitude."
        )


def _usable_cepheids(catalogue: Catalogue, model: Model) -> Catalogue:
    """Drop the ladder's Cepheids that pulsate in a mode that the model excludes, or lack a required metallicity."""
    member = np.isin(catalogue["population"], galaxies_in(catalogue, model))
    is_overtone = np.char.endswith(catalogue["population"], OVERTONE_SUFFIX)
    is_other = is_overtone
    if "mode" in catalogue.columns:
        is_other = is_other | ~is_fundamental(catalogue)
        is_overtone = is_overtone | (catalogue["mode"] == FIRST_OVERTONE)
    if ladder_section(model).hosts.first_overtones:
        for name in catalogue.correlations.keys() & set(catalogue["population"][member & is_overtone].tolist()):
            raise InputError(f"{name} has a covariance, so it cannot keep its first overtones. Leave them out.")
        reasons = {"of neither the fundamental mode nor the first overtone": member & is_other & ~is_overtone}
    else:
        reasons = {"not of the fundamental mode": member & is_other}
        if (member & is_overtone).any():
            advice = (
                "To keep the ladder's first overtones, add [overtones], and set ladder.hosts.first_overtones = true."
            )
            catalogue = with_notes(catalogue, advice)
    blank = member & np.isnan(catalogue["OH"])
    if model.range_of("Z_W") == (0, 0):
        catalogue = replace(catalogue, columns={**catalogue.columns, "OH": np.where(blank, 0.0, catalogue["OH"])})
    elif lacking := sorted(set(catalogue["population"][blank]) - set(catalogue["population"][~blank])):
        raise InputError(
            f"The catalogue has no metallicities for {lacking[0]}. Point to them with {option('column', 'OH=NAME')}, "
            "or set Z_W = 0.0 under [relation]."
        )
    else:
        reasons["no OH"] = blank
    return drop_rows(catalogue, reasons, lambda row: catalogue["name"][row])


def _with_ground_flags(catalogue: Catalogue, model: Model) -> Catalogue:
    """Convert a text column `ground` to 0 and 1, if the ladder has an offset for ground-based photometry."""
    flags = catalogue.columns.get(GROUND)
    if flags is None or flags.dtype.kind == "f" or ladder_section(model).ground_offset is None:
        return catalogue
    return with_kept(catalogue, {GROUND: 1.0 * parse_flags(flags, GROUND, lambda row: catalogue["name"][row])})


def _redshift_range_warnings(z: np.ndarray, low: float, high: float) -> list[str]:
    """Warn if a limit of the Hubble flow was moved to where the catalogue has no supernovae."""
    usual_low, usual_high = USUAL_REDSHIFTS
    lacks_low = low < usual_low and z.min() > min(usual_low, _NEAR_A_LIMIT * low)
    lacks_high = high > usual_high and z.max() <= max(usual_high, high / _NEAR_A_LIMIT)
    gaps = [f"lowest redshift, {z.min():.4g}, is above the lower limit"] if lacks_low else []
    gaps += [f"highest redshift, {z.max():.4g}, is below the upper limit"] if lacks_high else []
    if not gaps:
        return []
    return [
        f"ladder.redshifts is {low:g} to {high:g}, but the Hubble flow's {', and its '.join(gaps)}, so the table may "
        f"be cut already. Give a table that reaches further with {option('supernovae', 'FILE')}, and if it flags a "
        f"Hubble flow of its own, as Pantheon+ does, also {option('supernova-column', 'flow=1')}"
    ]


def _with_hosts_respelt(catalogue: Catalogue, model: Model) -> Catalogue:
    """Return the catalogue with each table's galaxies spelt as by the stars, the model, or else the first table."""
    tables = tables_of(catalogue)
    galaxies = [*(name.removesuffix(OVERTONE_SUFFIX) for name in catalogue.counts), *model.geometric]
    columns = {key: [one for one in GALAXY_COLUMNS if one in table.columns] for key, table in tables.items()}
    names = [
        name for key, table in tables.items() for column in columns[key] for name in table[column].tolist() if name
    ]
    spellings = respellings(names, galaxies)
    changes = {old: new for old, new in spellings.items() if new in galaxies or len(tables) > 1}
    respelt = {
        key: table.with_columns(**{column: renamed(table[column], changes) for column in columns[key]})
        for key, table in tables.items()
    }
    return with_notes(with_tables(catalogue, respelt), *([respelling_note(changes)] if changes else []))


def _not_beside_cepheids(row: str, catalogue: Catalogue) -> InputError:
    return InputError(f"No {row} is in a galaxy with Cepheids. The Cepheids are in {some_of(catalogue.counts)}.")


def _assigned_rows(catalogue: Catalogue, model: Model, key: str) -> tuple[Measurements, list[str], list[str]]:
    """Return the usable rows of the table `key`, with notes and warnings on the others.

    A row stays in its host if that has another indicator. Otherwise it joins the Hubble flow if its z is in range.
    """
    section = ladder_section(model)
    table = tables_of(catalogue)[key]
    rows = "light curves" if key == SUPERNOVAE else f"rows of {key}"
    host = np.where(lacks_calibrator(model, catalogue, key), "", table["host"])
    for name in (name for name in model.campaigns if name in host):
        raise InputError(f"{name} is a campaign of Milky Way stars, so it cannot be the host of {rows}.")
    is_used = (host != "") | in_redshift_range(model, key, table)
    if key in (MODULI, GROUPS):
        note = f"Left out {np.sum(~is_used)} {rows}, whose galaxies have no other indicator: "
        return table.select(is_used), [] if is_used.all() else [f"{note}{some_of(table['host'][~is_used])}."], []
    low, high = section.flow_of(section.indicators[key]).redshifts
    distances = "other distance for" if section.moduli else "Cepheids in"
    notes, warnings = [], []
    if (lacks_host := ~is_used & ~(table["z"] >= low) & ~table.in_flow).any():
        warnings.append(
            f"{lacks_host.sum()} {rows} were left out, since the catalogue has no {distances} their hosts: "
            f"{some_of(table['host'][lacks_host])}."
        )
    if (outside := ~is_used & ~lacks_host).any():
        notes.append(
            f"Left out {outside.sum()} {rows} with z outside {low:g} to {high:g}: {some_of(table['name'][outside])}."
        )
    if not np.any(host != "") and not (key in section.secondary and section.secondary[key].is_absolute):
        one = "supernova" if key == SUPERNOVAE else f"row of {key}"
        if not section.moduli and len(catalogue):
            raise _not_beside_cepheids(one, catalogue)
        warnings.append(f"No {one} is in a galaxy that has another distance, so that indicator says nothing of H0.")
    return table.with_columns(host=host).select(is_used), notes, warnings


def _refuse_missing_redshifts(model: Model, key: str, table: Measurements) -> None:
    """Refuse rows of the Hubble flow that have no redshift under the model's correction for peculiar velocities."""
    section = ladder_section(model)
    correction = section.flow_of(section.indicators[key]).velocity_correction
    column = redshift_column(correction)
    if (lacking := table.in_flow & ~(table.columns.get(column, np.zeros(len(table))) > 0)).any():
        others = [name for name in table.columns if name.startswith("z_") and name not in (Z_HELIOCENTRIC, column)]
        known = [AS_TABULATED, *("none" if name == Z_CMB else name.removeprefix("z_") for name in others)]
        raise InputError(
            f"The velocity_correction '{correction}' needs a positive redshift in the column {column}, which these "
            f"rows of {key} lack: {some_of(table['name'][lacking])}. Add it, or choose from {', '.join(known)}."
        )


def _refuse_an_unlinked_ladder(catalogue: Catalogue, model: Model) -> None:
    """Refuse a ladder that has no row in the Hubble flow, or no chain of indicators from an anchor to one."""
    section = ladder_section(model)
    tables = tables_of(catalogue)
    if not any(table.in_flow.any() for table in tables.values()):
        low, high = section.redshifts
        one = "supernova" if SUPERNOVAE in section.indicators else "row"
        raise InputError(f"No {one} is in the Hubble flow, from z = {low:g} to {high:g}. See ladder.redshifts.")
    if measures_H0(model, catalogue):
        return
    if MODULI not in section.indicators and len(catalogue):
        raise _not_beside_cepheids("supernova", catalogue)
    raise InputError(
        "No indicator of the Hubble flow has a host with a published modulus or with stars, so nothing measures H0. "
        "Check the hosts' names, and ladder.leave_out."
    )


def _secondary_warnings(key: str, table: SecondaryIndicator, rows: Measurements) -> Iterator[str]:
    """Yield warnings on what a secondary indicator's table in the model assumes without saying so."""
    if table.is_absolute and table.distance is None:
        yield (
            f"The rows of {key} are taken as luminosity distances. If they are from a ruler, such as masers, H0 is too "
            f"high by {2 * np.nanmedian(rows['z']):.0%}. Say which by `distance` under {_section(key)}."
        )
    if table.is_absolute and (error := np.sum(rows["magnitude_err"] ** -2.0) ** -0.5) < _NEEDS_A_ZERO_POINT:
        yield (
            f"M_{key} is fixed, so its rows measure H0 to {error:.3f} mag with no error of calibration, and without "
            "any anchor. Give M a normal prior with that error, or a wide one if other galaxies calibrate it."
        )
    for column in (column for column in table.slopes if error_names([column]) & set(map(simplify, rows.columns))):
        yield (
            f"The errors of {column} in {key} are not used, so its slope may be too shallow. Add slope × error to the "
            "magnitude's error in quadrature."
        )


def with_hosts_assigned(catalogue: Catalogue, model: Model) -> Catalogue:
    """Assign each row of the ladder's tables to a galaxy or to the Hubble flow, or else drop it."""
    if not model.ladder:
        return catalogue
    catalogue = published_moduli.match(_with_hosts_respelt(raw_supernovae.within_cuts(catalogue, model), model), model)
    tables = {}
    for key in model.ladder.indicators:
        table, notes, warnings = _assigned_rows(catalogue, model, key)
        _refuse_missing_redshifts(model, key, table)
        tables[key] = table
        catalogue = with_notes(with_warnings(catalogue, *warnings), *notes)
    catalogue = with_tables(catalogue, tables)
    _refuse_an_unlinked_ladder(catalogue, model)
    for key in (key for key, table in tables.items() if not len(table)):
        raise InputError(f"No row of {key} can be used. Check its hosts and redshifts, or name it in ladder.leave_out.")
    for key in (key for key in model.ladder.secondary if key in tables):
        catalogue = with_warnings(catalogue, *_secondary_warnings(key, model.ladder.secondary[key], tables[key]))
    for key in (key for key, table in model.ladder.secondary.items() if table.is_absolute and key in tables):
        for name in (name for name in model.geometric if name in tables[key]["host"]):
            raise InputError(
                f"{name} is an anchor, so its distance among the {key} would count twice. Remove that row."
            )
    if not (supernovae := catalogue.supernovae):
        return catalogue
    in_flow = supernovae["z"][supernovae.in_flow]
    warnings = _redshift_range_warnings(in_flow, *model.ladder.redshifts) if len(in_flow) else []
    hosts = {system_name(model, host) for host in supernovae["host"].tolist()}
    tabled = [name for name in model.anchors if name in hosts and name not in model.geometric]
    if tabled and model.ladder.hosts.selection != "flat":
        warnings.append(
            f"The supernova hosts {some_of(tabled)} take the distance prior of their tables under [anchors], so their "
            "selection is not modelled. To model it, remove those tables."
        )
    return raw_supernovae.checked(with_warnings(catalogue, *warnings), model)


def refuse_missing_galaxies(catalogue: Catalogue, model: Model) -> None:
    """Refuse a ladder that has no galaxy, or that names an anchor or a galaxy's limit for which there is no star."""
    if not model.ladder:
        return
    galaxies = [name.removesuffix(OVERTONE_SUFFIX) for name in galaxies_in(catalogue, model)]
    has_moduli = model.ladder.moduli is not None  # an anchor may then have no stars
    for name in (name for name in model.ladder.used_anchors if name not in galaxies and not has_moduli):
        raise InputError(
            f"The ladder has the anchor {name}, and the catalogue has no usable star in it. "
            f"{suggest(name, galaxies)} Or set ladder.anchors.{name} = false in a model file."
        )
    for name in (name for name in model.ladder.hosts.limits if name not in galaxies):
        raise InputError(
            f"ladder.hosts.limits names {name}, and the catalogue has no usable star in it. "
            f"{suggest(name, galaxies)} Or remove that limit."
        )
    if not galaxies and model.has_stars and not has_moduli:
        raise InputError("The ladder has no galaxy of its own. Remove the supernova hosts' tables under [anchors].")


def match(catalogue: Catalogue, model: Model) -> Catalogue:
    """Return the catalogue with the Cepheids that the model's ladder can use."""
    if not (model.ladder and len(catalogue)):
        return catalogue
    catalogue = _with_ground_flags(_usable_cepheids(catalogue, model), model)
    refuse_missing_galaxies(catalogue, model)
    galaxies = [name.removesuffix(OVERTONE_SUFFIX) for name in galaxies_in(catalogue, model)]
    shifted = {name: other for name, other in model.ladder.same_distance.items() if name in galaxies}
    notes = (f"The {name} magnitudes are taken as shifted to the distance of {to}." for name, to in shifted.items())
    return with_notes(catalogue, *notes)
