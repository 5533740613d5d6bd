"""A campaign's selection: its cuts, its footprint and the user's own rules."""

from collections.abc import Collection

import numpy as np

from simulator import physics
from simulator.catalogue import Stars
from simulator.components.line import line_of
from simulator.galaxy.dust import load_dust
from simulator.generation.draws import PerStar, keep, passes
from simulator.generation.effects import rule_probability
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


def parallax_variables(stars: Stars) -> Stars:
    with np.errstate(divide="ignore"):
        return {"fractional_parallax_error": stars["parallax_err"] / np.maximum(stars["parallax"], 0)}


def observable_variables(model: Model, stars: Stars) -> Stars:
    """Return the selection variables that are not catalogue columns, but follow from them."""
    derived = parallax_variables(stars)
    if relation := model.fiducial_relation:
        absolute = line_of(model.candle).at({"M_W": relation.M_W, "b_W": relation.b_W}, stars["logP"])
        absolute += relation.Z_W * np.nan_to_num(stars.get("OH", np.nan) - model.candle.metallicity.above_FeH)
        derived["photometric_parallax"] = np.exp(-physics.ln_distance_of(stars["mW"] - absolute))
    return derived


class Selection:
    """Applies a campaign's selection, skipping the cuts in `passed`, which every candidate was drawn to pass."""

    def __init__(self, model: Model, name: str, values: Values, passed: Collection[Cut | None] = ()) -> None:
        self.model = model
        self.name = name
        self.values = values
        self.campaign = model.campaigns[name]
        cuts = [cut for cut in model.cuts_of(name) if cut not in passed]
        self.early_cuts = [cut for cut in cuts if cut.on.is_column and cut.on.kind == "photometry"]
        self.late_cuts = [cut for cut in cuts if cut not in self.early_cuts]

    def apply_early(self, stars: Stars, rng: np.random.Generator) -> Stars:
        """Apply the cuts that need no parallax or sky position, so that those can be drawn for fewer stars."""
        kept = self._passes_cuts(self.early_cuts, stars, rng)
        return stars if kept.all() else keep(stars, kept)

    def apply_late(self, stars: Stars, rng: np.random.Generator) -> Stars:
        """Apply the remaining cuts, the footprint and the user's rules."""
        quantities = stars | self._derived_variables(stars, rng)
        kept = self._passes_cuts(self.late_cuts, quantities, rng)
        if self.campaign.footprint:
            kept &= in_footprint(self.campaign.footprint, stars["l"], stars["b"])
        for rule in self.campaign.rules:
            values = PerStar(self.values, quantities["row"])
            kept &= rng.random(len(kept)) < rule_probability(self.model, self.name, rule, quantities, values)
        return stars if kept.all() else keep(stars, kept)

    def _passes_cuts(self, cuts: list[Cut], quantities: Stars, rng: np.random.Generator) -> np.ndarray:
        values = PerStar(self.values, quantities["row"])
        kept = np.ones(len(quantities["row"]), bool)
        for cut in cuts:
            kept &= passes(cut, quantities[cut.quantity], values, rng)
        return kept

    def _derived_variables(self, stars: Stars, rng: np.random.Generator) -> Stars:
        """Return the selection variables that are not catalogue columns."""
        model = self.model
        derived = observable_variables(model, stars)
        if model.dust:
            derived["extinction"] = load_dust(model.dust).extinction(stars["l"], stars["b"], stars["distance"])
        derived |= {cut.quantity: stars[cut.bands[0]] - stars[cut.bands[1]] for cut in self.late_cuts if cut.bands}
        if model.dust and (colour := model.colour):
            independent = np.sqrt(1 - colour.correlation**2) * rng.standard_normal(len(stars["mW"]))
            intrinsic = colour.zero_point + colour.slope * (stars["logP"] - model.candle.pivot)
            intrinsic += colour.scatter * (colour.correlation * stars["scatter"] + independent)
            derived["V"] = stars["true_mW"] + intrinsic + colour.extinction_ratio * derived["extinction"]
        return derived
