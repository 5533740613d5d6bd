"""The fast generator of a campaign's stars, which orders its draws to spend least on stars that fail the cuts."""

from collections.abc import Collection

import numpy as np
from scipy.special import ndtri

from simulator.catalogue import Stars
from simulator.components import astrometry
from simulator.components.population import field_of
from simulator.design import Sample, brightness_factor
from simulator.generation.draws import (
    Categorical,
    PerStar,
    as_columns,
    max_pass_probability,
    noise_given_margin,
    per_star,
)
from simulator.generation.effects import changed_columns
from simulator.generation.magnitudes import Magnitudes
from simulator.generation.positions import Envelope
from simulator.generation.selection import Selection
from simulator.model.description import Model
from simulator.physics import Array, Values
from simulator.support.errors import InputError


def draw_errors(sample: Sample, key: str, values: Values, row: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Resample the design's errors `key`, times each catalogue's error scale. `row` is each star's catalogue."""
    errors = sample.errors[key]
    return errors[rng.integers(len(errors), size=len(row))] * per_star(values[f"{key} scale"], row)


class CandidateSource:
    """Draws one campaign's stars for many parameter sets at once.

    With `shortcuts`, the period and magnitude are drawn conditional on passing their first cuts, and pairs of distance
    and noise that are sure to fail a cut are never drawn. Neither shortcut changes the distribution of the selected
    stars. A quantity that is among those `changed` by a user's effect gets no shortcut.
    """

    def __init__(
        self,
        model: Model,
        name: str,
        sample: Sample,
        values: Values,
        rows: int,
        shortcuts: bool,
        changed: Collection[str] = (),
    ) -> None:
        self.model = model
        self.name = name
        self.sample = sample
        self.values = values
        self.campaign = model.campaigns[name]
        population = field_of(model, name)
        self.offset = population.distance.offset
        self.envelope = Envelope(model.galaxy, self.campaign.distance)
        self.changed = {
            *changed,
            *(key.removesuffix("_err") for key in changed),
            *(["true_mW"] if "mW" in changed else []),
        }
        allows_shortcut = {key: shortcuts and key not in self.changed for key in ("logP", "mW", "parallax")}
        self.period_cut = next(iter(model.cuts_of(name, "logP")), None) if allows_shortcut["logP"] else None
        self.magnitude_cut = next(iter(model.cuts_of(name, "mW")), None) if allows_shortcut["mW"] else None
        bounded_errors = allows_shortcut["parallax"] and not self.campaign.parallax_err.slope
        lower_limits = [cut for cut in model.cuts_of(name, "parallax") if cut.sign > 0 and bounded_errors]
        self.parallax_cut = next(iter(lower_limits), None)
        self.selection = Selection(model, name, values, (self.period_cut, self.magnitude_cut, self.parallax_cut))
        self.magnitudes = Magnitudes(population, values, self.period_cut, self.magnitude_cut)
        shape = rows, len(self.envelope.weights)
        self.parallax_tail = np.broadcast_to(self._parallax_tail_probability(), shape)
        self.magnitude_tail = np.broadcast_to(
            self.magnitudes.tail_probability(self.envelope.edges, sample.errors["mW_err"]), shape
        )
        weights = self.envelope.weights * self.parallax_tail
        self.shells = Categorical(weights * self.magnitude_tail)
        self.max_pass_fraction = self.shells.totals / weights.sum(axis=1)  # upper bound, from the magnitude cut

    @staticmethod
    def can_draw(model: Model, name: str, values: Values) -> bool:
        """Return whether this generator supports the campaign.

        Sky positions are drawn last, so nothing else may depend on them, and the parallax may depend only on distance.
        """
        population = field_of(model, name)
        ignores_the_sky = not (model.sky_errors or model.galaxy.warp)
        has_plain_parallaxes = not (population.distance.offset.terms or population.distance.in_clusters)
        return ignores_the_sky and has_plain_parallaxes and Magnitudes.can_draw(population, values)

    def _apply_effects(self, stars: Stars, rng: np.random.Generator) -> Stars:
        changed = changed_columns(self.model, self.name, stars, PerStar(self.values, stars["row"]), rng)
        if not changed.keys() <= self.changed:
            raise InputError(f"The effects on {self.name} must return the same keys every time. Give 0 for no change.")
        return stars | changed

    def _parallax_tail_probability(self) -> Array:
        """Return, by catalogue and shell, the probability of the noise tail in which a star could pass the cut."""
        if (cut := self.parallax_cut) is None:
            return np.ones(())
        values = as_columns(self.values)
        margin = self.offset.expected(values, {}, 1 / self.envelope.edges[:-1]) - values[cut.at]
        scale = values["parallax_err scale"] * values["f_parallax"]
        return max_pass_probability(margin, self.sample.errors["parallax_err"], scale, values[cut.width] ** 2)

    def selected(self, row: np.ndarray, rng: np.random.Generator) -> Stars:
        """Propose a star for each catalogue index in `row`, and return the stars that pass every selection cut."""
        if self.campaign.effects:
            return self.select_from(self.parent(row, rng), rng)
        stars = self.selection.apply_early(self._draw_photometry(row, rng), rng)
        return self.selection.apply_late(self._draw_astrometry(stars, rng), rng)

    def parent(self, row: np.ndarray, rng: np.random.Generator) -> Stars:
        """Propose a star for each catalogue index in `row`, and return a sample of the population before selection."""
        return self._apply_effects(self._draw_astrometry(self._draw_photometry(row, rng), rng), rng)

    def select_from(self, parent: Stars, rng: np.random.Generator) -> Stars:
        """Return the stars of `parent` that pass the selection."""
        return self.selection.apply_late(self.selection.apply_early(parent, rng), rng)

    def _draw_photometry(self, row: np.ndarray, rng: np.random.Generator) -> Stars:
        """Draw the candidates' distances, errors, periods, metallicities and magnitudes."""
        shell = self.shells.draw(row, rng)
        stars = {"row": row, "shell": shell, "distance": self.envelope.draw_distances(shell, rng)}
        stars["mW_err"] = draw_errors(self.sample, "mW_err", self.values, row, rng)
        stars, scores = self.magnitudes.draw(stars, self.magnitude_tail, rng)
        stars |= {
            key: draw_errors(self.sample, key, self.values, stars["row"], rng)
            for key in self.sample.errors
            if key != "mW_err"
        }
        stars = self.magnitudes.complete(stars, scores, rng)
        stars["parallax_err"] *= brightness_factor(self.campaign.parallax_err, stars["mW"])
        return stars

    def _draw_parallax(self, stars: Stars, rng: np.random.Generator) -> Stars:
        values = PerStar(self.values, stars["row"])
        count = len(stars["row"])
        expected = self.offset.expected(values, stars, 1 / stars["distance"])
        error = astrometry.parallax_error(values, stars)
        if (cut := self.parallax_cut) is None:
            return stars | {"parallax": expected + error * rng.standard_normal(count)}
        width = values[cut.width]
        score = -ndtri(self.parallax_tail[stars["row"], stars["shell"]] * rng.uniform(1e-16, 1, count))
        stars = stars | {"parallax": expected + noise_given_margin(error, width, score, rng)}
        return stars | {"passed": expected + score * np.sqrt(error**2 + width**2) > values[cut.at]}

    def _draw_astrometry(self, stars: Stars, rng: np.random.Generator) -> Stars:
        """Draw parallaxes and sky positions, dropping candidates that fail the parallax cut or the rejection step."""
        stars = self._draw_parallax(stars, rng)
        rows = np.flatnonzero(stars.pop("passed", np.ones(len(stars["row"]), bool)))
        values = PerStar(self.values, stars["row"][rows])
        l, b, accepted = self.envelope.draw_sky(stars["shell"][rows], stars["distance"][rows], values, rng)
        rows = rows[accepted]
        return {key: column[rows] for key, column in stars.items()} | {"l": l[accepted], "b": b[accepted]}
