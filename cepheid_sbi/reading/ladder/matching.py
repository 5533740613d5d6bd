"""Matches a ladder's galaxies to a model, and assigns each row of its tables to a host or to the Hubble flow."""

from dataclasses import replace

import numpy as np

from cepheid_sbi.data import ladder
from cepheid_sbi.reading.identity import extragalactic_populations, renamed, respelling_note, some_of
from cepheid_sbi.reading.quantities.modes import is_fundamental
from cepheid_sbi.reading.quantities.spellings import FIRST_OVERTONE
from cepheid_sbi.reading.rows import drop_rows
from cepheid_sbi.reading.tables.flags import parse_flags
from simulator.catalogue import Catalogue, definition_of, tables_of, with_kept, with_notes, with_tables, with_warnings
from simulator.magnitude import Magnitude
from simulator.measurements import SUPERNOVAE, Measurements
from simulator.model.description import Model
from simulator.model.ladder import USUAL_REDSHIFTS
from simulator.support.errors import InputError, suggest
from simulator.support.galaxy_names import OVERTONE_SUFFIX, respellings
from simulator.support.spelling import either, option
from simulator.systems.indicators import GROUND, lacks_calibrator, ladder_section, system_name

_NEAR_A_LIMIT = 1.25  # as a factor in z


def galaxies_in(catalogue: Catalogue, model: Model) -> list[str]:
    """Return the extragalactic populations that belong to the model's ladder, not to a campaign or an anchor table."""
    return (
        [name for name in extragalactic_populations(catalogue) if name not in model.populations] if model.ladder else []
    )


def refuse_a_mismatch(catalogue: Catalogue, model: Model) -> None:
    """Refuse supernovae without a ladder, a ladder without supernovae, and zero-points for another magnitude."""
    if catalogue.supernovae and not model.ladder:
        propose = either("`cepheid-sbi model --from DATA`", "propose_model")
        raise InputError(
            f"The catalogue has supernovae, and the model has no [ladder]. Use {option('model', 'ladder')} or "
            f"{option('model', 'ladder-linear')}, or write one with {propose}."
        )
    if model.ladder and not catalogue.supernovae:
        raise InputError(
            f"The model has a [ladder], and the catalogue has no supernovae. Read '{ladder.NAME}', join its upper "
            f"rungs with {option('anchors', ladder.NAME)}, or give your own with {option('supernovae', 'FILE')}"
        )
    indicators = model.ladder.indicators if model.ladder else {}
    for key in catalogue.indicators.keys() - indicators.keys():
        raise InputError(f"The catalogue has the indicator {key}, and the model has no [ladder.{key}]. Add that table.")
    for key, table in indicators.items():
        if key not in (tables := tables_of(catalogue)):
            raise InputError(
                f"[ladder.{key}] needs its measurements. Give them with {option('indicator', f'{key}=FILE')}"
            )
        for column in table.reads:
            if (blank := np.isnan(tables[key].columns.get(column, np.full(len(tables[key]), np.nan)))).any():
                raise InputError(
                    f"[ladder.{key}] needs a column {column}, which {some_of(tables[key]['name'][blank])} lack."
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


def _with_hosts_respelt(catalogue: Catalogue) -> Catalogue:
    """Return the catalogue with each table's hosts spelt as its stars' galaxies are, or else as in the first table."""
    tables = tables_of(catalogue)
    galaxies = [name.removesuffix(OVERTONE_SUFFIX) for name in catalogue.counts]
    hosts = [host for table in tables.values() for host in table["host"].tolist() if host]
    spellings = respellings(hosts, galaxies)
    changes = {old: new for old, new in spellings.items() if new in galaxies or len(tables) > 1}
    respelt = {key: table.with_columns(host=renamed(table["host"], changes)) for key, table in tables.items()}
    return with_notes(with_tables(catalogue, respelt), *([respelling_note(changes)] if changes else []))


def _assigned_rows(catalogue: Catalogue, model: Model, key: str) -> tuple[Measurements, list[str], list[str]]:
    """Return the usable rows of the table `key`, with notes and warnings on the others.

    A row stays in its host if that has another indicator. Otherwise it joins the Hubble flow if its z is in range.
    """
    table = tables_of(catalogue)[key]
    rows = "light curves" if key == SUPERNOVAE else f"rows of {key}"
    host = np.where(lacks_calibrator(model, catalogue, key), "", table["host"])
    for name in (name for name in model.campaigns if name in host):
        raise InputError(f"{name} is a campaign of Milky Way stars, so it cannot be the host of {rows}.")
    low, high = ladder_section(model).redshifts
    is_used = (host != "") | ((low <= table["z"]) & (table["z"] <= high))
    notes, warnings = [], []
    if (lacks_host := ~is_used & ~(table["z"] >= low) & ~table.in_flow).any():
        warnings.append(
            f"{lacks_host.sum()} {rows} were left out, since the catalogue has no Cepheids in their hosts: "
            f"{some_of(table['host'][lacks_host])}."
        )
    if (outside := ~is_used & ~lacks_host).any():
        notes.append(
            f"Left out {outside.sum()} {rows} with z outside {low:g} to {high:g}: {some_of(table['name'][outside])}."
        )
    if not np.any(host != ""):
        one = "supernova" if key == SUPERNOVAE else f"row of {key}"
        raise InputError(f"No {one} is in a galaxy with Cepheids. The Cepheids are in {some_of(catalogue.counts)}.")
    return table.with_columns(host=host).select(is_used), notes, warnings


def with_hosts_assigned(catalogue: Catalogue, model: Model) -> Catalogue:
    """Assign each row of the ladder's tables to a galaxy or to the Hubble flow, or else drop it."""
    if not model.ladder:
        return catalogue
    catalogue = _with_hosts_respelt(catalogue)
    tables = {}
    for key in model.ladder.indicators:
        tables[key], notes, warnings = _assigned_rows(catalogue, model, key)
        catalogue = with_notes(with_warnings(catalogue, *warnings), *notes)
    with_stars = {system_name(model, name) for name in catalogue.counts}
    if not any(system_name(model, host) in with_stars for table in tables.values() for host in table["host"].tolist()):
        raise InputError(f"No supernova is in a galaxy with Cepheids. The Cepheids are in {some_of(catalogue.counts)}.")
    supernovae = tables[SUPERNOVAE]
    low, high = model.ladder.redshifts
    if not supernovae.in_flow.any():
        raise InputError(f"No supernova is in the Hubble flow, from z = {low:g} to {high:g}. See ladder.redshifts.")
    warnings = _redshift_range_warnings(supernovae["z"][supernovae.in_flow], low, high)
    hosts = {system_name(model, host) for host in supernovae["host"].tolist()}
    tabled = [name for name in model.anchors if name in hosts and name not in model.geometric]
    if tabled and model.ladder.hosts.selection != "flat":
        warnings.append(
            f"The supernova hosts {some_of(tabled)} take the distance prior of their tables under [anchors], so their "
            "selection is not modelled. To model it, remove those tables."
        )
    return with_warnings(with_tables(catalogue, tables), *warnings)


def refuse_missing_galaxies(catalogue: Catalogue, model: Model) -> None:
    """Refuse a ladder that has no galaxy, or that names an anchor or a galaxy's limit for which there is no star."""
    if not model.ladder:
        return
    galaxies = [name.removesuffix(OVERTONE_SUFFIX) for name in galaxies_in(catalogue, model)]
    for name in (name for name in model.ladder.anchors if name not in galaxies):
        raise InputError(
            f"The ladder has the anchor {name}, and the catalogue has no usable star in it. "
            f"{suggest(name, galaxies)} Or set ladder.anchors.{name} = false in a model file."
        )
    for name in (name for name in model.ladder.hosts.limits if name not in galaxies):
        raise InputError(
            f"ladder.hosts.limits names {name}, and the catalogue has no usable star in it. "
            f"{suggest(name, galaxies)} Or remove that limit."
        )
    if not galaxies:
        raise InputError("The ladder has no galaxy of its own. Remove the supernova hosts' tables under [anchors].")


def match(catalogue: Catalogue, model: Model) -> Catalogue:
    """Return the catalogue with the Cepheids that the model's ladder can use."""
    if not model.ladder:
        return catalogue
    catalogue = _with_ground_flags(_usable_cepheids(catalogue, model), model)
    refuse_missing_galaxies(catalogue, model)
    galaxies = [name.removesuffix(OVERTONE_SUFFIX) for name in galaxies_in(catalogue, model)]
    shifted = {name: other for name, other in model.ladder.same_distance.items() if name in galaxies}
    notes = (f"The {name} magnitudes are taken as shifted to the distance of {to}." for name, to in shifted.items())
    return with_notes(catalogue, *notes)
