"""A starting model for a catalogue with supernovae: the Milky Way's own proposal, under a ladder."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cepheid_sbi.data.galaxies import known
from cepheid_sbi.reading.identity import far_populations
from cepheid_sbi.reading.real_sample import galaxies_of_the_ladder
from simulator.catalogue import Catalogue
from simulator.ladder.rungs import GROUND
from simulator.model.file import load_model
from simulator.support.galaxy_names import OVERTONE_SUFFIX, galaxy_key
from validation.outcome import Json

Proposal = tuple[Json, dict[str, str]]

_WITHOUT_PARALLAXES = {
    "M_W": {"normal": [-5.5, 2.0]},
    "b_W": {"normal": [-3.2, 1.0]},
    "Z_W": {"normal": [-0.2, 1.0]},
    "parallax_offset": 0.0,
}
_COMMENTS = {
    "ladder.cepheid_scatter": "REVIEW: the intrinsic scatter, if the errors leave it out; SH0ES's include it [mag]",
    "ladder.supernova_scatter": "REVIEW: likewise. In the flow, the errors must include peculiar velocities too [mag]",
    "ladder.hosts.selection": "REVIEW: a volume cut on the 'supernova' or on the 'cepheids', or a 'flat' prior",
}


def _ladder(catalogue: Catalogue, galaxies: list[str]) -> Json:
    """The real ladder's galaxies keep the preset's treatment, and any other takes its published distance."""
    preset = load_model("ladder").model_dump(exclude_none=True)["ladder"]
    real = galaxies_of_the_ladder(catalogue)
    spelt = {galaxy_key(name): name for name in real}
    anchors = {spelt[galaxy_key(name)]: own for name, own in preset["anchors"].items() if galaxy_key(name) in spelt}
    for name in galaxies:
        if name not in real and (published := known(name)) and not name.endswith(OVERTONE_SUFFIX):
            anchors[name] = {key: getattr(published, key) for key in ("modulus", "modulus_err", "shared_err")}
    shifted = {
        spelt[galaxy_key(name)]: spelt.get(galaxy_key(other), other)
        for name, other in preset["same_distance"].items()
        if galaxy_key(name) in spelt
    }
    ground = preset["ground_offset"] if GROUND in catalogue.columns else None
    return preset | {"anchors": anchors, "same_distance": shifted, "ground_offset": ground}


def proposal(catalogue: Catalogue, of_the_milky_way: Callable[[Catalogue], Proposal]) -> Proposal:
    galaxies = far_populations(catalogue)
    near = catalogue.select(~np.isin(catalogue["population"], galaxies))
    tables: Json = {"description": "Proposed from a catalogue", "relation": dict(_WITHOUT_PARALLAXES)}
    comments: dict[str, str] = {}
    if len(near):
        tables, comments = of_the_milky_way(replace(near, supernovae=None))
    if np.isnan(catalogue["OH"]).all():
        tables["relation"]["Z_W"] = 0.0
    return tables | {"ladder": _ladder(catalogue, galaxies)}, comments | _COMMENTS
