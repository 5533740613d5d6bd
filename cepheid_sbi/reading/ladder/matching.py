"""Matches a ladder's galaxies to a model, and assigns each supernova to a host or to the Hubble flow."""

from dataclasses import replace

import numpy as np

from cepheid_sbi.data import ladder
from cepheid_sbi.reading.identity import extragalactic_populations, renamed, respelling_note, some_of
from cepheid_sbi.reading.quantities.modes import is_fundamental
from cepheid_sbi.reading.rows import drop_rows
from cepheid_sbi.reading.tables.flags import parse_flags
from simulator.catalogue import Catalogue, definition_of, with_kept, with_notes, with_warnings
from simulator.ladder.rungs import GROUND, ladder_section, supernovae_of
from simulator.magnitude import Magnitude
from simulator.model.description import Model
from simulator.model.ladder import USUAL_REDSHIFTS
from simulator.support.errors import InputError, suggest
from simulator.support.galaxy_names import OVERTONE_SUFFIX, respellings
from simulator.support.spelling import either, option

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
    stated = model.ladder.magnitude if model.ladder and model.ladder.zero_points else None
    if stated and definition_of(catalogue).agreement_with(Magnitude.parse(stated)) == "different":
        raise InputError(
            f"The ladder's zero_points are for {stated}, and the stars' magnitude is {definition_of(catalogue)}. "
            "Replace the zero_points with measurements in the stars' magnitude."
        )


def _usable_cepheids(catalogue: Catalogue, model: Model) -> Catalogue:
    """Drop the ladder's Cepheids that are not of the fundamental mode, or lack a metallicity that the model needs."""
    member = np.isin(catalogue["population"], galaxies_in(catalogue, model))
    reasons = {"not of the fundamental mode": member & np.char.endswith(catalogue["population"], OVERTONE_SUFFIX)}
    if "mode" in catalogue.columns:
        reasons["not of the fundamental mode"] |= member & ~is_fundamental(catalogue)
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


def _with_hosts_assigned(catalogue: Catalogue, model: Model) -> Catalogue:
    """Assign each supernova to its Cepheid host, or else to the Hubble flow if its z is in range, or else drop it."""
    supernovae = supernovae_of(catalogue)
    spellings = respellings(supernovae["host"].tolist(), catalogue.counts)
    if changes := {old: new for old, new in spellings.items() if new in catalogue.counts}:
        catalogue = with_notes(catalogue, respelling_note(changes))
    host = renamed(supernovae["host"], changes)
    host = np.where(np.isin(host, list(catalogue.counts)), host, "")
    for name in (name for name in model.populations if name in host):
        raise InputError(f"{name} has a supernova, so the ladder must take it. Remove its table from the model.")
    low, high = ladder_section(model).redshifts
    is_used = (host != "") | ((low <= supernovae["z"]) & (supernovae["z"] <= high))
    below_flow = ~(supernovae["z"] >= low)
    if (lacks_host := ~is_used & below_flow & ~supernovae.in_flow).any():
        catalogue = with_warnings(
            catalogue,
            f"{lacks_host.sum()} light curves were left out, since the catalogue has no Cepheids in their hosts: "
            f"{some_of(supernovae['host'][lacks_host])}.",
        )
    if (outside := ~is_used & ~lacks_host).any():
        note = f"Left out {outside.sum()} light curves with z outside {low:g} to {high:g}"
        catalogue = with_notes(catalogue, f"{note}: {some_of(supernovae['name'][outside])}.")
    if not np.any(host != ""):
        raise InputError(f"No supernova is in a galaxy with Cepheids. The Cepheids are in {some_of(catalogue.counts)}.")
    if not np.any(is_used & (host == "")):
        raise InputError(f"No supernova is in the Hubble flow, from z = {low:g} to {high:g}. See ladder.redshifts.")
    catalogue = with_warnings(catalogue, *_redshift_range_warnings(supernovae["z"][is_used & (host == "")], low, high))
    return replace(catalogue, supernovae=supernovae.with_columns(host=host).select(is_used))


def match(catalogue: Catalogue, model: Model) -> Catalogue:
    """Return the catalogue with the Cepheids and supernovae that the model's ladder can use."""
    if not model.ladder:
        return catalogue
    catalogue = _with_ground_flags(_usable_cepheids(catalogue, model), model)
    galaxies = galaxies_in(catalogue, model)
    for name in (name for name in model.ladder.anchors if name not in galaxies):
        raise InputError(
            f"The ladder has the anchor {name}, and the catalogue has no usable star in it. {suggest(name, galaxies)} "
            f"Or set ladder.anchors.{name} = false in a model file."
        )
    shifted = {name: other for name, other in model.ladder.same_distance.items() if name in galaxies}
    for name in (name for name, other in shifted.items() if other in model.populations):
        raise InputError(
            f"ladder.same_distance puts {name} at the distance of {shifted[name]}, which has a table of its own and so "
            f"is not among the ladder's galaxies. Move {shifted[name]} to [ladder.anchors]."
        )
    notes = (f"The {name} magnitudes are taken as shifted to the distance of {to}." for name, to in shifted.items())
    catalogue = with_notes(catalogue, *notes)
    return _with_hosts_assigned(catalogue, model)
