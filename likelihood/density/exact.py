"""The likelihood of a whole catalogue. Its data are arguments, so one compilation serves many catalogues."""

from collections.abc import Callable
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np

from likelihood.density import parallax_space, sky
from likelihood.density import stars as per_star
from likelihood.density.anchors import log_anchor, prepare_anchor
from likelihood.density.detection import Detection, log_pass_observed
from likelihood.density.support import fitted_parameters, require_likelihood
from likelihood.numerics.compilation import VECTOR, compiled, find_device, in_float64
from simulator.catalogue import Catalogue, Stars, stars_of
from simulator.design import Design, make_design
from simulator.model.description import Model
from simulator.physics import Array, Values

Data = dict[str, Stars]
_BLOCK = 250  # parameter sets in one compiled call


def padded_size(count: int) -> int:
    """One of a few sizes, so that catalogues of varying size need few compilations."""
    return 40 * 2 ** max(int(np.ceil(np.log2(count / 40))), 0)


class Likelihood:
    """A model's likelihood for catalogues of one design."""

    def __init__(self, model: Model, design: Design, device: str = "cpu") -> None:
        require_likelihood(model)
        self.model, self.design, self.device = model, design, find_device(device)
        self.priors = fitted_parameters(model)
        campaigns = model.campaigns if model.likelihood == "forward" else ()
        self.detections = {name: Detection.sized_for(model, name, dict(design[name].errors)) for name in campaigns}

    @in_float64
    def prepare(self, catalogue: Catalogue) -> Data:
        """A catalogue as arrays. A campaign is padded to whole vectors, and further if its size may vary."""
        data, design = {}, make_design(self.model, catalogue)
        for name, sample in design.items():
            stars = stars_of(catalogue, name)
            if self.model.populations[name].metallicity == "absent":
                stars["OH"] = np.zeros(len(stars["mW"]))
            if name in self.model.anchors:
                known = self.design[name]
                same = np.array_equal(known.errors["mW_err"], sample.errors["mW_err"])
                same = same and np.array_equal(known.correlation, sample.correlation)
                data[name] = prepare_anchor(self.model, name, stars, known if same else sample)
            else:
                data[name] = self._prepare_campaign(name, stars)
        return jax.device_put(data, self.device)

    def _prepare_campaign(self, name: str, stars: Stars) -> Stars:
        count, sample = len(stars["mW"]), self.design[name]
        varies = sample.parent or sample.stars[0] < sample.stars[1]
        slots = np.arange(padded_size(count) if varies else count + -count % VECTOR)
        prepared = {key: column[slots % count] for key, column in stars.items()} | {"valid": 1.0 * (slots < count)}
        l, b = prepared.pop("l"), prepared.pop("b")
        if detection := self.detections.get(name):
            limits = self.model.campaigns[name].distance
            prepared |= sky.sightline_tables(self.model.galaxy, detection.extinction, limits, l, b)
            prepared["towards_centre"] = np.cos(np.radians(l)) * np.cos(np.radians(b))
            prepared |= {"sin_b": np.sin(np.radians(b)), "detection": detection.tables(stars)}
        return prepared

    def values(self, vector: Array) -> Values:
        return self.model.values(dict(zip(self.priors, jnp.unstack(vector), strict=True)))

    def log_likelihood(self, vector: Array, data: Data) -> Array:
        """Traceable, for parameters in the order of `priors`."""
        model, values = self.model, self.values(vector)
        total = sum(log_anchor(model, name, values, data[name]) for name in model.anchors)
        return total + sum(self._log_campaign(name, values, data[name]) for name in model.campaigns)

    def _log_campaign(self, name: str, values: Values, stars: Stars) -> Array:
        model = self.model
        if model.likelihood != "forward":
            simple = parallax_space.log_chi2 if model.likelihood == "chi2" else parallax_space.log_linearised
            return jnp.sum(stars["valid"] * simple(model, name, values, stars))
        terms = (
            per_star.log_measurements(model, name, values, stars)
            + per_star.log_population(model, name, values, stars)
            + log_pass_observed([g for g in model.gates(name) if g.quantity != "extinction"], stars, values)
            - self.detections[name].log_selected(values, stars["detection"])
        )
        return jnp.sum(stars["valid"] * terms)

    @cached_property
    def _over_block(self) -> Callable[..., Array]:
        return compiled(lambda block, data: jax.lax.map(lambda v: self.log_likelihood(v, data), block), self.device)

    @in_float64
    def evaluate(self, draws: Values, data: Data) -> np.ndarray:
        """The log-likelihood at each entry of the arrays in `draws`."""
        vectors = np.column_stack([draws[name] for name in self.priors]).astype(float)
        blocks = np.pad(vectors, ((0, -len(vectors) % _BLOCK), (0, 0)), mode="edge").reshape(
            -1, _BLOCK, len(self.priors)
        )
        return np.concatenate([self._over_block(block, data) for block in blocks])[: len(vectors)]

    def log_posterior(self, draws: Values, data: Data) -> np.ndarray:
        """Prior times likelihood; its integral is the evidence."""
        return self.evaluate(draws, data) + sum(p.log_density(draws[name]) for name, p in self.priors.items())

    @in_float64
    def detection_probability(self, name: str, given: Values) -> float:
        """p(S = 1) of a campaign at one set of parameter values."""
        bare = Detection(self.model.replace({"campaigns": {name: {"cuts": False}}}), name, 128, {})
        values, errors = self.model.values(given), dict(self.design[name].errors)
        selected, parent = (d.log_selected(values, d.tables(errors)) for d in (self.detections[name], bare))
        return float(jnp.exp(selected - parent))

    @cached_property
    def _draw_ln_distances(self) -> Callable[..., dict[str, Array]]:
        def draw(vector: Array, uniforms: Values, data: Data) -> dict[str, Array]:
            values = self.values(vector)
            return {n: per_star.draw_ln_distances(self.model, n, values, data[n], u) for n, u in uniforms.items()}

        return compiled(draw, self.device)

    @in_float64
    def draw_distances(self, draws: Values, data: Data, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """For each campaign, one distance [kpc] for each draw and star."""
        valid = {name: np.asarray(data[name]["valid"]) > 0 for name in self.detections}
        drawn = [
            self._draw_ln_distances(vector, {name: rng.random(len(slots)) for name, slots in valid.items()}, data)
            for vector in np.column_stack([draws[name] for name in self.priors]).astype(float)
        ]
        return {name: np.exp([np.asarray(row[name])[slots] for row in drawn]) for name, slots in valid.items()}
