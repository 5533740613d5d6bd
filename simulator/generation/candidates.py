"""Candidate stars of one campaign: draw them, and apply the cuts."""

import numpy as np
from scipy.special import ndtri

from simulator import physics
from simulator.catalogue import Stars
from simulator.design import Sample, brightness_factor
from simulator.galaxy.dust import load_dust
from simulator.generation.draws import Choices, PerStar, best_chance, keep, noise_given_margin, passes, per_star
from simulator.generation.magnitudes import Magnitudes
from simulator.generation.positions import Envelope
from simulator.model.description import Model
from simulator.model.sections import SkyBox
from simulator.physics import Array, Values
from simulator.support.errors import InputError


def in_footprint(boxes: tuple[SkyBox, ...], l: np.ndarray, b: np.ndarray) -> np.ndarray:
    inside = np.zeros(len(l), bool)
    for box in boxes:
        span = (box.l[1] - box.l[0]) % 360 or 360
        inside |= ((l - box.l[0]) % 360 <= span) & (box.b[0] <= b) & (b <= box.b[1])
    return inside


class CandidateSource:
    """Draws one campaign's stars for many parameter sets at once.

    With `shortcuts`, the period and magnitude are drawn already past their first cuts, and pairs of distance and
    noise that are sure to fail a cut are never drawn. Neither changes the selected stars.
    """

    def __init__(self, model: Model, name: str, sample: Sample, values: Values, rows: int, shortcuts: bool) -> None:
        self.model, self.name, self.sample, self.values = model, name, sample, values
        self.campaign = model.campaigns[name]
        self.envelope = Envelope(model.galaxy, self.campaign.distance)
        self.period_gate = next(iter(model.gates(name, "logP")), None) if shortcuts else None
        self.magnitude_gate = next(iter(model.gates(name, "mW")), None) if shortcuts else None
        bounded_errors = shortcuts and not self.campaign.parallax_err.slope
        lower = [gate for gate in model.gates(name, "parallax") if gate.sign > 0 and bounded_errors]
        self.parallax_gate = next(iter(lower), None)
        self.magnitudes = Magnitudes(model, name, values, self.period_gate, self.magnitude_gate)
        shape = rows, len(self.envelope.weights)
        self.parallax_reach = np.broadcast_to(self._parallax_reach(), shape)
        self.magnitude_reach = np.broadcast_to(
            self.magnitudes.reach(self.envelope.edges, sample.errors["mW_err"]), shape
        )
        weights = self.envelope.weights * self.parallax_reach
        self.shells = Choices(weights * self.magnitude_reach)
        self.most_passing = self.shells.totals / weights.sum(axis=1)  # a bound on the share past the magnitude cut

    def _parallax_reach(self) -> Array:
        """For each catalogue and shell, a share of the noise that holds every star able to pass the cut."""
        if (gate := self.parallax_gate) is None:
            return 1.0
        values = {key: np.reshape(value, (-1, 1)) for key, value in self.values.items()}
        margin = physics.observed_parallax(values, 1 / self.envelope.edges[:-1]) - values[gate.at]
        scale = values["parallax_err scale"] * values["f_parallax"]
        return best_chance(margin, self.sample.errors["parallax_err"], scale, values[gate.width] ** 2)

    def selected(self, row: np.ndarray, rng: np.random.Generator) -> Stars:
        """Those of one candidate for each entry of `row` that pass every cut."""
        stars = self._cut(self._observe(row, rng), rng, early=True)
        return self._cut(self._place(stars, rng), rng, early=False)

    def parent(self, row: np.ndarray, rng: np.random.Generator) -> Stars:
        """Real stars among one candidate for each entry of `row`, before any cut."""
        return self._place(self._observe(row, rng), rng)

    def select_from(self, parent: Stars, rng: np.random.Generator) -> Stars:
        return self._cut(self._cut(parent, rng, early=True), rng, early=False)

    def _observe(self, row: np.ndarray, rng: np.random.Generator) -> Stars:
        shell = self.shells.draw(row, rng)
        stars = {"row": row, "shell": shell, "distance": self.envelope.draw_distances(shell, rng)}
        stars["mW_err"] = self._draw_errors("mW_err", row, rng)
        stars, scores = self.magnitudes.draw(stars, self.magnitude_reach, rng)
        stars |= {key: self._draw_errors(key, stars["row"], rng) for key in self.sample.errors if key != "mW_err"}
        stars = self.magnitudes.complete(stars, scores, rng)
        stars["parallax_err"] *= brightness_factor(self.campaign.parallax_err, stars["mW"])
        return stars

    def _draw_errors(self, key: str, row: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        errors = self.sample.errors[key]
        return errors[rng.integers(len(errors), size=len(row))] * per_star(self.values[f"{key} scale"], row)

    def _observe_parallax(self, stars: Stars, rng: np.random.Generator) -> Stars:
        values, count = PerStar(self.values, stars["row"]), len(stars["row"])
        expected = physics.observed_parallax(values, 1 / stars["distance"])
        error = stars["parallax_err"] * values["f_parallax"]
        if (gate := self.parallax_gate) is None:
            return stars | {"parallax": expected + error * rng.standard_normal(count)}
        width = values[gate.width]
        score = -ndtri(self.parallax_reach[stars["row"], stars["shell"]] * rng.uniform(1e-16, 1, count))
        stars = stars | {"parallax": expected + noise_given_margin(error, width, score, rng)}
        return stars | {"passed": expected + score * np.sqrt(error**2 + width**2) > values[gate.at]}

    def _place(self, stars: Stars, rng: np.random.Generator) -> Stars:
        stars = self._observe_parallax(stars, rng)
        rows = np.flatnonzero(stars.pop("passed", np.ones(len(stars["row"]), bool)))
        values = PerStar(self.values, stars["row"][rows])
        l, b, real = self.envelope.draw_sky(stars["shell"][rows], stars["distance"][rows], values, rng)
        rows = rows[real]
        return {key: column[rows] for key, column in stars.items()} | {"l": l[real], "b": b[real]}

    def _cut(self, stars: Stars, rng: np.random.Generator, *, early: bool) -> Stars:
        """Early cuts need neither parallax nor sky, which are then drawn for fewer stars."""
        values, kept = PerStar(self.values, stars["row"]), np.ones(len(stars["row"]), bool)
        quantities = stars if early else stars | self._derived(stars, rng)
        passed = (self.period_gate, self.magnitude_gate, self.parallax_gate)
        for gate in self.model.gates(self.name):
            if (gate.quantity in ("mW", "logP")) == early and gate not in passed:
                kept &= passes(gate, quantities[gate.quantity], values, rng)
        if not early and self.campaign.footprint:
            kept &= in_footprint(self.campaign.footprint, stars["l"], stars["b"])
        for rule in () if early else self.campaign.rules:
            kept &= rng.random(len(kept)) < self._rule_probability(rule, quantities, values)
        return stars if kept.all() else keep(stars, kept)

    def _derived(self, stars: Stars, rng: np.random.Generator) -> Stars:
        """What a survey may select on beyond the catalogue's columns."""
        parallax, model = stars["parallax"], self.model
        with np.errstate(divide="ignore"):
            derived = {"fractional_parallax_error": stars["parallax_err"] / np.maximum(parallax, 0)}
        if relation := model.fiducial_relation:
            absolute = physics.period_luminosity(dict(relation), stars["logP"])
            absolute += relation.Z_W * (stars["OH"] - physics.OH_MINUS_FEH)
            derived["photometric_parallax"] = np.exp(-physics.ln_distance_of(stars["mW"] - absolute))
        if model.dust:
            derived["extinction"] = load_dust(model.dust).extinction(stars["l"], stars["b"], stars["distance"])
        if model.dust and (colour := model.colour):
            own = np.sqrt(1 - colour.correlation**2) * rng.standard_normal(len(parallax))
            intrinsic = colour.zero_point + colour.slope * (stars["logP"] - 1)
            intrinsic += colour.scatter * (colour.correlation * stars["scatter"] + own)
            derived["V"] = stars["true_mW"] + intrinsic + colour.extinction_ratio * derived["extinction"]
        return derived

    def _rule_probability(self, rule: str, quantities: Stars, values: Values) -> Array:
        if rule not in self.model.functions:
            raise InputError(
                f"Simulating {self.name} needs the Python function '{rule}', which is never stored in a file. "
                f"Pass rules=[{rule}] to load_network or load_result, or call Model.with_rule."
            )
        visible = {k: v.copy() for k, v in quantities.items() if k not in ("row", "shell", "scatter", "true_mW")}
        parameters = {key: values[f"{self.name}.{key}"] for key in self.campaign.rules[rule]}
        probability = np.asarray(self.model.functions[rule](visible, **parameters), float)
        if probability.shape not in ((), visible["mW"].shape) or not np.all((probability >= 0) & (probability <= 1)):
            raise InputError(f"The rule '{rule}' must return one probability between 0 and 1 for each star.")
        return probability
