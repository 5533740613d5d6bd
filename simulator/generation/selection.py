"""A campaign's selection: its cuts, its footprint and the user's own rules."""

from collections.abc import Collection

import numpy as np

from simulator import physics
from simulator.catalogue import Stars
from simulator.components.line import line_of
from simulator.galaxy.dust import load_dust
from simulator.generation.draws import PerStar, keep, passes
from simulator.generation.effects import chance_by_rule
from simulator.model.cuts import Cut
from simulator.model.description import Model
from simulator.model.populations import SkyBox
from simulator.physics import Values


def in_footprint(boxes: tuple[SkyBox, ...], l: np.ndarray, b: np.ndarray) -> np.ndarray:
    inside = np.zeros(len(l), bool)
    for box in boxes:
        span = (box.l[1] - box.l[0]) % 360 or 360
        inside |= ((l - box.l[0]) % 360 <= span) & (box.b[0] <= b) & (b <= box.b[1])
    return inside


class Selection:
    """`passed` are the cuts that every candidate was drawn to pass, which are not applied again."""

    def __init__(self, model: Model, name: str, values: Values, passed: Collection[Cut | None] = ()) -> None:
        self.model = model
        self.name = name
        self.values = values
        self.campaign = model.campaigns[name]
        gates = [gate for gate in model.cuts_of(name) if gate not in passed]
        self.early_gates = [gate for gate in gates if gate.on.is_column and gate.on.kind == "photometry"]
        self.late_gates = [gate for gate in gates if gate not in self.early_gates]

    def early(self, stars: Stars, rng: np.random.Generator) -> Stars:
        """The cuts that need neither parallax nor sky, which can then be drawn for fewer stars."""
        kept = self._passing(self.early_gates, stars, rng)
        return stars if kept.all() else keep(stars, kept)

    def late(self, stars: Stars, rng: np.random.Generator) -> Stars:
        quantities = stars | self._derived(stars, rng)
        kept = self._passing(self.late_gates, quantities, rng)
        if self.campaign.footprint:
            kept &= in_footprint(self.campaign.footprint, stars["l"], stars["b"])
        for rule in self.campaign.rules:
            values = PerStar(self.values, quantities["row"])
            kept &= rng.random(len(kept)) < chance_by_rule(self.model, self.name, rule, quantities, values)
        return stars if kept.all() else keep(stars, kept)

    def _passing(self, gates: list[Cut], quantities: Stars, rng: np.random.Generator) -> np.ndarray:
        values = PerStar(self.values, quantities["row"])
        kept = np.ones(len(quantities["row"]), bool)
        for gate in gates:
            kept &= passes(gate, quantities[gate.quantity], values, rng)
        return kept

    def _derived(self, stars: Stars, rng: np.random.Generator) -> Stars:
        """What a survey may select on beyond the catalogue's columns."""
        parallax = stars["parallax"]
        model = self.model
        with np.errstate(divide="ignore"):
            derived = {"fractional_parallax_error": stars["parallax_err"] / np.maximum(parallax, 0)}
        if relation := model.fiducial_relation:
            absolute = line_of(model.candle).at({"M_W": relation.M_W, "b_W": relation.b_W}, stars["logP"])
            absolute += relation.Z_W * np.nan_to_num(stars["OH"] - model.candle.metallicity.above_FeH)
            derived["photometric_parallax"] = np.exp(-physics.ln_distance_of(stars["mW"] - absolute))
        if model.dust:
            derived["extinction"] = load_dust(model.dust).extinction(stars["l"], stars["b"], stars["distance"])
        if model.dust and (colour := model.colour):
            own = np.sqrt(1 - colour.correlation**2) * rng.standard_normal(len(parallax))
            intrinsic = colour.zero_point + colour.slope * (stars["logP"] - model.candle.pivot)
            intrinsic += colour.scatter * (colour.correlation * stars["scatter"] + own)
            derived["V"] = stars["true_mW"] + intrinsic + colour.extinction_ratio * derived["extinction"]
        return derived
