"""The template of a distance-ladder model, for a catalogue with a Hubble flow: a Milky Way template plus [ladder]."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cepheid_sbi.data.galaxies import lookup_galaxy
from cepheid_sbi.jobs.templates.indicators import with_indicators
from cepheid_sbi.jobs.templates.supernovae import with_light_curves
from cepheid_sbi.jobs.templates.terms import SINGLE_BAND_LEAK_PRIOR
from cepheid_sbi.reading.identity import extragalactic_populations
from cepheid_sbi.reading.real_sample import galaxies_of_the_ladder
from simulator.catalogue import Catalogue, definition_of
from simulator.model.file import load_model
from simulator.model.ladder import HOSTS
from simulator.support.galaxy_names import OVERTONE_SUFFIX, galaxy_key
from simulator.systems.indicators import GROUND
from validation.outcome import Json

Proposal = tuple[Json, dict[str, str]]

_RELATION_WITHOUT_PARALLAXES = {
    "M_W": {"normal": [-5.5, 2.0]},
    "b_W": {"normal": [-3.2, 1.0]},
    "Z_W": {"normal": [-0.2, 1.0]},
    "parallax_offset": 0.0,
}
_COMMENTS = {
    "ladder.cepheid_scatter": (
        "REVIEW: the Cepheids' intrinsic scatter, if their errors leave it out, as a number or a prior; "
        "the SH0ES errors include it [mag]"
    ),
    "ladder.supernova_scatter": (
        "REVIEW: the supernovae's intrinsic scatter, if their errors leave it out; "
        "errors in the Hubble flow must also include peculiar velocities [mag]"
    ),
    "ladder.hosts.selection": (
        "REVIEW: hosts are uniform in volume and limited by 'supernova' magnitude or by the distance from their "
        "'cepheids', or have a 'flat' prior in distance modulus"
    ),
}


def _ladder_table(catalogue: Catalogue, galaxies: list[str]) -> Json:
    """Return the [ladder] table. SH0ES galaxies follow the preset, and others with a published distance are anchors."""
    preset = load_model("ladder").model_dump(exclude_none=True)["ladder"]
    sh0es_galaxies = galaxies_of_the_ladder(catalogue)
    name_by_key = {galaxy_key(name): name for name in sh0es_galaxies}
    anchors = {
        name_by_key[galaxy_key(name)]: anchor
        for name, anchor in preset["anchors"].items()
        if galaxy_key(name) in name_by_key
    }
    for name in galaxies:
        if name not in sh0es_galaxies and (published := lookup_galaxy(name)) and not name.endswith(OVERTONE_SUFFIX):
            anchors[name] = {key: getattr(published, key) for key in ("modulus", "modulus_err", "shared_err")}
    shifted = {
        name_by_key[galaxy_key(name)]: name_by_key.get(galaxy_key(other), other)
        for name, other in preset["same_distance"].items()
        if galaxy_key(name) in name_by_key
    }
    ground = preset["ground_offset"] if GROUND in catalogue.columns else None
    return preset | {"anchors": anchors, "same_distance": shifted, "ground_offset": ground}


def _with_reddened_hosts(tables: Json, stars: Catalogue) -> Json:
    """Extend [reddening] to the ladder's `stars` if every galaxy has an E(B−V). A single band gains that table."""
    EBV = stars.columns.get("EBV", np.full(len(stars), np.nan))
    is_measured = set(stars["population"][~np.isnan(EBV)].tolist()) == stars.counts.keys()
    if stars.bands or not (
        is_measured and np.any(EBV > 0) and ("reddening" in tables or definition_of(stars).is_single_band)
    ):
        return tables
    reddening = tables.get("reddening", {"leak": {"normal": list(SINGLE_BAND_LEAK_PRIOR)}, "populations": []})
    populations = reddening.get("populations", list(tables.get("campaigns", ())))
    return tables | {"reddening": reddening | {"populations": [*populations, HOSTS]}}


def proposal(catalogue: Catalogue, milky_way_template: Callable[[Catalogue], Proposal]) -> Proposal:
    """Return the tables and comments of a ladder model, using `milky_way_template` for any Milky Way stars."""
    galaxies = extragalactic_populations(catalogue)
    ladder, of_indicators = with_indicators(_ladder_table(catalogue, galaxies), catalogue)
    if catalogue.supernovae and catalogue.supernovae.is_raw:
        ladder, of_supernovae = with_light_curves(ladder, catalogue.supernovae)
        of_indicators |= of_supernovae | {"ladder.supernova_scatter": "for standardised supernovae alone"}
    if not len(catalogue):
        return {"description": "Proposed from a catalogue", "ladder": ladder}, _COMMENTS | of_indicators
    milky_way = catalogue.select(~np.isin(catalogue["population"], galaxies))
    tables: Json = {"description": "Proposed from a catalogue", "relation": dict(_RELATION_WITHOUT_PARALLAXES)}
    comments: dict[str, str] = {}
    if len(milky_way):
        tables, comments = milky_way_template(replace(milky_way, supernovae=None, indicators={}))
    if np.isnan(catalogue["OH"]).all():
        tables["relation"]["Z_W"] = 0.0
    tables = _with_reddened_hosts(tables, catalogue.select(np.isin(catalogue["population"], galaxies)))
    return tables | {"ladder": ladder}, comments | _COMMENTS | of_indicators
