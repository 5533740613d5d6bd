"""The general generator of a campaign's stars, which draws every property of a star before applying the cuts.

This generator supports any model. The one in `candidates` is faster, but supports only some models.
"""

from functools import cached_property

import numpy as np

from simulator import physics
from simulator.catalogue import Stars
from simulator.components import density, metallicity, scatter, sky_errors
from simulator.components.population import field_of
from simulator.design import Sample, brightness_factor
from simulator.galaxy import disc
from simulator.generation.bands import draw_bands
from simulator.generation.candidates import draw_errors
from simulator.generation.draws import Categorical, PerStar, draw_periods, keep
from simulator.generation.effects import changed_columns
from simulator.generation.positions import Envelope
from simulator.generation.selection import Selection
from simulator.model.description import Model
from simulator.model.usage import fiducial_values
from simulator.physics import Values

_TRIAL_CANDIDATES = 1000


class RejectionSource:
    """Draws one campaign's stars for many parameter sets at once. `field` holds each catalogue's sky errors."""

    max_pass_fraction = 1.0

    def __init__(self, model: Model, name: str, sample: Sample, values: Values, field: np.ndarray | None) -> None:
        self.model = model
        self.name = name
        self.sample = sample
        self.values = values
        self.field = field
        self.population = field_of(model, name)
        near, far = self.limits = self.population.distance.limits
        if model.galaxy.warp:  # the warp moves stars across the distance limits in both directions
            near = near / 10
            far = float(np.hypot(far, 15 * model.galaxy.scale_height))
        self.envelope = Envelope(model.galaxy, (near, far))
        self.selection = Selection(model, name, values)
        self.shells = Categorical(self.envelope.weights[None])

    @cached_property
    def _fiducial(self) -> Values:
        return fiducial_values(self.model)

    def selected(self, row: np.ndarray, rng: np.random.Generator) -> Stars:
        """Propose a star for each catalogue index in `row`, and return the stars that pass every selection cut."""
        return self.select_from(self.parent(row, rng), rng)

    def select_from(self, parent: Stars, rng: np.random.Generator) -> Stars:
        return self.selection.apply_late(self.selection.apply_early(parent, rng), rng)

    def parent(self, row: np.ndarray, rng: np.random.Generator) -> Stars:
        """Propose a star for each catalogue index in `row`, and return a sample of the population before selection."""
        stars = self._before_effects(row, rng)
        return stars | changed_columns(self.model, self.name, stars, PerStar(self.values, stars["row"]), rng)

    def trial_stars(self) -> Stars:
        """Return the same few hundred stars of the first catalogue every time, before any effect or selection."""
        return self._before_effects(np.zeros(_TRIAL_CANDIDATES, int), np.random.default_rng(0))

    def _before_effects(self, row: np.ndarray, rng: np.random.Generator) -> Stars:
        stars = self._draw_positions(row, rng)
        stars |= {key: draw_errors(self.sample, key, self.values, stars["row"], rng) for key in self.sample.errors}
        if columns := self.sample.columns:
            copied = rng.integers(len(next(iter(columns.values()))), size=len(stars["row"]))
            stars |= {key: column[copied] for key, column in columns.items()}
        stars = self._with_magnitudes(stars, rng)
        stars["parallax_err"] *= brightness_factor(self.model.campaigns[self.name].parallax_err, stars["mW"])
        stars["parallax"] = self._draw_parallaxes(stars, rng)
        return stars

    def _draw_positions(self, row: np.ndarray, rng: np.random.Generator) -> Stars:
        galaxy = self.model.galaxy
        shell = self.shells.draw(np.zeros_like(row), rng)
        distance = self.envelope.draw_distances(shell, rng)
        l, b, accepted = self.envelope.draw_sky(shell, distance, PerStar(self.values, row), rng)
        if galaxy.warp:  # lift and stretch the flat disc's heights, which keeps its surface density
            midplane, flare = disc.warp_at(galaxy.warp, *disc.galactocentric(galaxy, distance, *np.radians([l, b])))
            in_plane = distance * np.cos(np.radians(b))
            height = distance * np.sin(np.radians(b))
            height = midplane + height * np.exp(flare)
            distance = np.hypot(in_plane, height)
            b = np.degrees(np.arctan2(height, in_plane))
            accepted &= (self.limits[0] < distance) & (distance < self.limits[1])
        stars = keep({"row": row, "distance": distance, "l": l, "b": b}, accepted)
        sight = density.sightlines(stars["l"], stars["b"])
        return stars | {"beyond_sun": density.beyond_sun(galaxy, stars["distance"], sight)}

    def _with_magnitudes(self, stars: Stars, rng: np.random.Generator) -> Stars:
        relation = self.population.relation
        values = PerStar(self.values, stars["row"])
        count = len(stars["row"])
        stars["logP"] = draw_periods(self.name, None, self.values, stars["row"], rng)
        noise, score, *others = rng.standard_normal((2 + len(relation.noisy), count))
        parts = self.population.scatter.components(values, stars)
        variance = np.choose(scatter.draw_component(parts, (count,), rng), [part.variance for part in parts])
        true_values = metallicity.observe(relation.noisy, others, stars, values, rng)
        if self.model.bands:
            masked = metallicity.with_blanks_masked(relation.metallicity, stars)
            modulus = physics.distance_modulus(np.log(stars["distance"]))
            photometry = self.population.photometry
            return stars | draw_bands(photometry, self.population.scatter, values, self._fiducial, masked, modulus, rng)
        true_mW = (
            relation.at(values, stars, true_values)
            + physics.distance_modulus(np.log(stars["distance"]))
            + np.sqrt(variance) * score
        )
        return stars | {"scatter": score, "true_mW": true_mW, "mW": true_mW + stars["mW_err"] * noise}

    def _draw_parallaxes(self, stars: Stars, rng: np.random.Generator) -> np.ndarray:
        values = PerStar(self.values, stars["row"])
        expected = self.population.distance.offset.expected(values, stars, 1 / stars["distance"])
        if self.model.sky_errors and self.field is not None and not self.population.distance.in_clusters:
            expected += sky_errors.errors_of(self.model.sky_errors, self.field, stars, stars["row"])
            stars = stars | {"sky_variance": sky_errors.unshared_variance(self.model.sky_errors)}
        return expected + self.population.distance.parallax_error(values, stars) * rng.standard_normal(len(expected))
