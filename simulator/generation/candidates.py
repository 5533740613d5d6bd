"""Candidate stars of one campaign, drawn in the order that wastes least on those that fail its cuts."""

import numpy as np
from scipy.special import ndtri

from simulator.catalogue import Stars
from simulator.components import astrometry
from simulator.components.population import field_of
from simulator.design import Sample, brightness_factor
from simulator.generation.draws import Choices, PerStar, as_columns, best_chance, noise_given_margin, per_star
from simulator.generation.effects import amounts_for, with_amounts
from simulator.generation.magnitudes import Magnitudes
from simulator.generation.positions import Envelope
from simulator.generation.selection import Selection
from simulator.model.description import Model
from simulator.physics import Array, Values
from simulator.support.errors import InputError

_TRIAL_STARS = 200


def draw_errors(sample: Sample, key: str, values: Values, row: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    errors = sample.errors[key]
    return errors[rng.integers(len(errors), size=len(row))] * per_star(values[f"{key} scale"], row)


class CandidateSource:
    """Draws one campaign's stars for many parameter sets at once.

    With `shortcuts`, the period and magnitude are drawn already past their first cuts, and pairs of distance and
    noise that are sure to fail a cut are never drawn. Neither changes the selected stars. A quantity that a user's
    effect changes gets no shortcut.
    """

    def __init__(self, model: Model, name: str, sample: Sample, values: Values, rows: int, shortcuts: bool) -> None:
        self.model = model
        self.name = name
        self.sample = sample
        self.values = values
        self.campaign = model.campaigns[name]
        population = field_of(model, name)
        self.offset = population.distance.offset
        self.envelope = Envelope(model.galaxy, self.campaign.distance)
        self.period_gate = next(iter(model.cuts_of(name, "logP")), None) if shortcuts else None
        self.changed = self._changed_by_effects(rows) if shortcuts and self.campaign.effects else {"mW", "parallax"}
        is_final = {
            key: shortcuts and not (self.campaign.effects and key in self.changed) for key in ("mW", "parallax")
        }
        self.magnitude_gate = next(iter(model.cuts_of(name, "mW")), None) if is_final["mW"] else None
        bounded_errors = is_final["parallax"] and not self.campaign.parallax_err.slope
        lower = [gate for gate in model.cuts_of(name, "parallax") if gate.sign > 0 and bounded_errors]
        self.parallax_gate = next(iter(lower), None)
        self.selection = Selection(model, name, values, (self.period_gate, self.magnitude_gate, self.parallax_gate))
        self.magnitudes = Magnitudes(population, values, self.period_gate, self.magnitude_gate)
        shape = rows, len(self.envelope.weights)
        self.parallax_reach = np.broadcast_to(self._parallax_reach(), shape)
        self.magnitude_reach = np.broadcast_to(
            self.magnitudes.reach(self.envelope.edges, sample.errors["mW_err"]), shape
        )
        weights = self.envelope.weights * self.parallax_reach
        self.shells = Choices(weights * self.magnitude_reach)
        self.most_passing = self.shells.totals / weights.sum(axis=1)  # a bound on the share past the magnitude cut

    @staticmethod
    def can_draw(model: Model, name: str, values: Values) -> bool:
        """It draws the sky last, so nothing else may depend on the sky, and the parallax on nothing but distance."""
        population = field_of(model, name)
        ignores_the_sky = not (model.sky_errors or model.galaxy.warp)
        has_plain_parallaxes = not (population.distance.offset.terms or population.distance.in_clusters)
        return ignores_the_sky and has_plain_parallaxes and Magnitudes.can_draw(population, values)

    def _changed_by_effects(self, rows: int) -> set[str]:
        """Found by trying them on a few stars."""
        trial = CandidateSource(self.model, self.name, self.sample, self.values, rows, shortcuts=False)
        rng = np.random.default_rng(0)
        stars = trial._place(trial._observe(np.arange(_TRIAL_STARS) % rows, rng), rng)
        return set(amounts_for(self.model, self.name, stars, PerStar(self.values, stars["row"]), rng))

    def _affected(self, stars: Stars, rng: np.random.Generator) -> Stars:
        amounts = amounts_for(self.model, self.name, stars, PerStar(self.values, stars["row"]), rng)
        if not amounts.keys() <= self.changed:
            raise InputError(f"The effects on {self.name} must return the same keys every time. Give 0 for no change.")
        return with_amounts(stars, amounts)

    def _parallax_reach(self) -> Array:
        """For each catalogue and shell, the tail probability of the noise beyond which a star could pass the cut."""
        if (gate := self.parallax_gate) is None:
            return np.ones(())
        values = as_columns(self.values)
        margin = self.offset.expected(values, {}, 1 / self.envelope.edges[:-1]) - values[gate.at]
        scale = values["parallax_err scale"] * values["f_parallax"]
        return best_chance(margin, self.sample.errors["parallax_err"], scale, values[gate.width] ** 2)

    def selected(self, row: np.ndarray, rng: np.random.Generator) -> Stars:
        """Those of one candidate for each entry of `row` that pass every cut."""
        if self.campaign.effects:
            return self.select_from(self.parent(row, rng), rng)
        stars = self.selection.early(self._observe(row, rng), rng)
        return self.selection.late(self._place(stars, rng), rng)

    def parent(self, row: np.ndarray, rng: np.random.Generator) -> Stars:
        """Real stars among one candidate for each entry of `row`, before any cut."""
        return self._affected(self._place(self._observe(row, rng), rng), rng)

    def select_from(self, parent: Stars, rng: np.random.Generator) -> Stars:
        return self.selection.late(self.selection.early(parent, rng), rng)

    def _observe(self, row: np.ndarray, rng: np.random.Generator) -> Stars:
        shell = self.shells.draw(row, rng)
        stars = {"row": row, "shell": shell, "distance": self.envelope.draw_distances(shell, rng)}
        stars["mW_err"] = draw_errors(self.sample, "mW_err", self.values, row, rng)
        stars, scores = self.magnitudes.draw(stars, self.magnitude_reach, rng)
        stars |= {
            key: draw_errors(self.sample, key, self.values, stars["row"], rng)
            for key in self.sample.errors
            if key != "mW_err"
        }
        stars = self.magnitudes.complete(stars, scores, rng)
        stars["parallax_err"] *= brightness_factor(self.campaign.parallax_err, stars["mW"])
        return stars

    def _observe_parallax(self, stars: Stars, rng: np.random.Generator) -> Stars:
        values = PerStar(self.values, stars["row"])
        count = len(stars["row"])
        expected = self.offset.expected(values, stars, 1 / stars["distance"])
        error = astrometry.parallax_error(values, stars)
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
