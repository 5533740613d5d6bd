"""Candidate stars of one campaign: draw them, and apply the cuts."""

import numpy as np
from scipy.special import ndtr, ndtri

from simulator import physics
from simulator.catalogue import Stars
from simulator.design import Sample, brightness_factor
from simulator.draws import (
    PerStar,
    draw_periods,
    noise_given_margin,
    observe_linear_terms,
    passes,
    per_star,
    scores_given_sum,
)
from simulator.dust import load_dust
from simulator.errors import InputError
from simulator.model import Model
from simulator.physics import Array, Values
from simulator.positions import Envelope
from simulator.sections import SkyBox


def in_footprint(boxes: tuple[SkyBox, ...], l: np.ndarray, b: np.ndarray) -> np.ndarray:
    inside = np.zeros(len(l), bool)
    for box in boxes:
        span = (box.l[1] - box.l[0]) % 360 or 360
        inside |= ((l - box.l[0]) % 360 <= span) & (box.b[0] <= b) & (b <= box.b[1])
    return inside


def _search_rows(table: np.ndarray, row: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """`searchsorted` within a row of `table` for each level. The rows' length is a power of two."""
    start = row * table.shape[1]
    cell, step = start.copy(), table.shape[1]
    while step := step // 2:
        cell += step * (table.ravel()[step - 1 :].take(cell) <= levels)
    return cell - start


def _keep(stars: Stars, kept: np.ndarray) -> Stars:
    rows = np.flatnonzero(kept)
    return {key: column[rows] for key, column in stars.items()}


class CandidateSource:
    """Draws one campaign's stars for many parameter sets at once.

    With `shortcuts`, the period is drawn already past its first cut, the first magnitude cut sees only the sum of
    the magnitude's noise, and pairs of distance and parallax noise that are sure to fail the lower parallax cut
    are never drawn. None of these changes the selected stars.
    """

    def __init__(self, model: Model, name: str, sample: Sample, values: Values, rows: int, shortcuts: bool) -> None:
        self.model, self.name, self.sample, self.values = model, name, sample, values
        self.campaign, self.terms = model.campaigns[name], model.linear_terms(name)
        self.envelope = Envelope(model.galaxy, self.campaign.distance)
        self.period_gate = next(iter(model.gates(name, "logP")), None) if shortcuts else None
        self.magnitude_gate = next(iter(model.gates(name, "mW")), None) if shortcuts else None
        bounded_errors = shortcuts and not self.campaign.parallax_err.slope
        lower = [gate for gate in model.gates(name, "parallax") if gate.sign > 0 and bounded_errors]
        self.parallax_gate = next(iter(lower), None)
        self.reach = np.broadcast_to(self._parallax_reach(), (rows, len(self.envelope.weights)))
        cumulative = np.cumsum(self.envelope.weights * self.reach, axis=1)
        self.shell_table = cumulative / cumulative[:, -1:]

    def _parallax_reach(self) -> Array:
        """For each catalogue and shell, a share of the noise that holds every star able to pass the cut."""
        if (gate := self.parallax_gate) is None:
            return 1.0
        values = {key: np.reshape(value, (-1, 1)) for key, value in self.values.items()}
        margin = physics.observed_parallax(values, 1 / self.envelope.edges[:-1]) - values[gate.at]
        errors = self.sample.errors["parallax_err"]
        error = np.where(margin > 0, errors.min(), errors.max()) * values["parallax_err scale"]
        return ndtr(np.maximum(margin / np.hypot(error * values["f_parallax"], values[gate.width]), -30))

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
        shell = _search_rows(self.shell_table, row, rng.random(len(row)))
        stars = {"row": row, "shell": shell, "distance": self.envelope.draw_distances(shell, rng)}
        stars["logP"] = draw_periods(self.name, self.period_gate, self.values, row, rng)
        stars["mW_err"] = self._draw_errors("mW_err", row, rng)
        relation = physics.period_luminosity(PerStar(self.values, row), stars["logP"])
        stars["true_mW"] = relation + physics.distance_modulus(np.log(stars["distance"]))
        stars, (noise, scatter, *scores) = self._magnitude_scores(stars, rng)
        values = PerStar(self.values, stars["row"])
        stars |= {key: self._draw_errors(key, stars["row"], rng) for key in self.sample.errors if key != "mW_err"}
        stars["true_mW"] += observe_linear_terms(self.terms, scores, stars, values, rng)
        stars["true_mW"] += values[f"{self.name}.sigma_int"] * scatter
        stars["mW"] = stars["true_mW"] + stars["mW_err"] * noise
        stars["parallax_err"] *= brightness_factor(self.campaign.parallax_err, stars["mW"])
        return stars | {"scatter": scatter}

    def _draw_errors(self, key: str, row: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        errors = self.sample.errors[key]
        return errors[rng.integers(len(errors), size=len(row))] * PerStar(self.values, row)[f"{key} scale"]

    def _magnitude_scores(self, stars: Stars, rng: np.random.Generator) -> tuple[Stars, Array]:
        """Those that pass the magnitude gate, and the standard scores of their error, scatter and linear terms."""
        if (gate := self.magnitude_gate) is None:
            return stars, rng.standard_normal((2 + len(self.terms), len(stars["row"])))
        values, row = self.values, stars["row"]
        sds = [values[f"{self.name}.sigma_int"], *(values[t.coefficient] * values[t.sigma] for t in self.terms)]
        sds.append(values[gate.width])  # the cut's jitter
        limit = values[gate.at] - sum(values[term.coefficient] * values[term.mu] for term in self.terms)
        score = rng.standard_normal(len(row))
        noise = score * np.sqrt(stars["mW_err"] ** 2 + per_star(sum(sd**2 for sd in sds), row))
        stars = _keep(stars | {"score": score}, gate.sign * (stars["true_mW"] + noise - per_star(limit, row)) > 0)
        sds = [stars["mW_err"], *(per_star(sd, stars["row"]) for sd in sds)]
        return stars, scores_given_sum(sds, stars.pop("score"), rng)[:-1]

    def _observe_parallax(self, stars: Stars, rng: np.random.Generator) -> Stars:
        values, count = PerStar(self.values, stars["row"]), len(stars["row"])
        expected = physics.observed_parallax(values, 1 / stars["distance"])
        error = stars["parallax_err"] * values["f_parallax"]
        if (gate := self.parallax_gate) is None:
            return stars | {"parallax": expected + error * rng.standard_normal(count)}
        width = values[gate.width]
        score = -ndtri(self.reach[stars["row"], stars["shell"]] * rng.uniform(1e-16, 1, count))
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
        return stars if kept.all() else _keep(stars, kept)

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
