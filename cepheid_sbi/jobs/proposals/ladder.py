"""A starting model for a catalogue with supernovae: the Milky Way's own proposal, under a ladder."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cepheid_sbi.data.galaxies import known
from cepheid_sbi.reading.ladder.matching import far_populations
from simulator.catalogue import COVARIANCE_ROW, Catalogue
from simulator.ladder.rungs import GROUND
from simulator.model.description import OVERTONE_SUFFIX
from simulator.model.file import load_model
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
    is_real = ~np.isnan(catalogue.columns.get(COVARIANCE_ROW, np.full(len(catalogue), np.nan)))
    real = set(catalogue["population"][is_real].tolist())
    anchors = {name: anchor for name, anchor in preset["anchors"].items() if name in real}
    for name in galaxies:
        if name not in real and (published := known(name)) and not name.endswith(OVERTONE_SUFFIX):
            anchors[name] = {key: getattr(published, key) for key in ("modulus", "modulus_err", "shared_err")}
    shifted = {name: other for name, other in preset["same_distance"].items() if name in real}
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
