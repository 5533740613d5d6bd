"""Linear approximations to a user's effect, as terms that the pilot fit can include.

The effect is evaluated on simulated stars. Each parameter that shifts the stars deterministically gets a column: the
least-squares slope of each star's shift over the prior. A perceptron then learns that column from the star's data, so
that it can be computed without the user's function. If every catalogue has the same stars, the column is stored.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sbi_pipeline.learned_summaries.perceptron import Perceptron
from simulator.catalogue import Stars
from simulator.components.distances import fiducial_ln_distance
from simulator.generation.effects import Effect
from simulator.model.description import Model
from simulator.physics import MAS_PER_MICROARCSEC, Array, Values
from simulator.support.tasks import stream

PREFIX = "learnt "  # begins the name of each learned column
CONSTANT = ""  # the parameter name of the intercept, which is the effect with all its parameters at zero
_TRIALS = 32
# For each quantity, what its term adds to and the factor that converts to that term's units.
_TERM_TARGET_AND_FACTOR = {"mW": ("magnitude", 1.0), "parallax": ("parallax_offset", -1 / MAS_PER_MICROARCSEC)}


class Column(NamedTuple):
    """A learned column: the slope of an effect's shift in `quantity` with respect to `parameter`."""

    quantity: str  # "mW" or "parallax"
    parameter: str

    @property
    def target(self) -> str:
        return _TERM_TARGET_AND_FACTOR[self.quantity][0]


def with_latent_estimates(model: Model, population: str, stars: Stars) -> Stars:
    """Add estimates of what an effect may read but a catalogue lacks: the true distance and an absent metallicity."""
    if "OH" not in stars:
        stars = stars | {"OH": np.full(stars["logP"].shape, model.values({})[f"{population}.mu_OH"])}
    if model.likelihood == "conditional":
        return stars
    return stars | {"distance": np.exp(np.clip(fiducial_ln_distance(model, population, stars), -9, 15))}


def perceptron_inputs(stars: Stars, keys: list[str]) -> Array:
    """Stack the stars' columns `keys` as (..., inputs), each transformed to be roughly normal."""
    columns = []
    for key in keys:
        column = stars[key]
        if key == "l":
            columns += [column, np.cos(np.radians(column)), np.sin(np.radians(column))]
        elif key in ("b", "parallax"):
            columns.append(np.arcsinh(column / (1.0 if key == "b" else 0.1)))
        else:
            columns.append(np.log(column) if key in ("distance", "mW_err", "parallax_err") else np.nan_to_num(column))
    return np.stack(np.broadcast_arrays(*columns), axis=-1)


@dataclass(frozen=True)
class Tabulated:
    """Stored (stars, columns) for a conditional model's fixed stars, used because a perceptron would blur a step."""

    columns: Array

    def __call__(self, inputs: Array) -> Array:
        return np.broadcast_to(self.columns, (*inputs.shape[:-1], self.columns.shape[-1]))

    def arrays(self) -> list[Array]:
        return [self.columns]


@dataclass(frozen=True)
class Response:
    """One population's linearised response to one effect. `perceptron` computes `columns` from the stars' `inputs`."""

    population: str
    effect: str
    is_random: bool
    inputs: list[str]
    columns: list[Column]
    perceptron: Perceptron | Tabulated | None

    def name_of(self, column: Column) -> str:
        return f"{PREFIX}{self.effect} {column.quantity} {column.parameter}"

    def columns_for(self, model: Model, stars: Stars) -> Stars:
        """Return the learned columns of `stars`, in the units of the terms that read them."""
        if self.perceptron is None:
            return {}
        completed = stars if stars.keys() >= set(self.inputs) else with_latent_estimates(model, self.population, stars)
        outputs = np.moveaxis(self.perceptron(perceptron_inputs(completed, self.inputs)), -1, 0)
        return {
            self.name_of(column): _TERM_TARGET_AND_FACTOR[column.quantity][1] * output
            for column, output in zip(self.columns, outputs, strict=True)
        }


class _Trials:
    """Evaluates an effect on a fixed set of stars, at chosen parameter values and random seeds."""

    def __init__(self, model: Model, effect: Effect, stars: Stars, seed: int) -> None:
        self.model = model
        self.effect = effect
        self.stars = stars
        self.seed = seed
        self.priors = {name: model.parameters[name] for name in model.free_among(effect.parameters)}
        rng = stream(seed, "trial parameters")
        self.drawn = {name: prior.from_normal(rng.standard_normal(_TRIALS)) for name, prior in self.priors.items()}
        self.middle = {name: np.mean(values) for name, values in self.drawn.items()}

    def amounts(self, given: Values, noise: int) -> Array:
        """Return the effect's shifts of magnitude and parallax, as (quantities, stars). `noise` picks the seed."""
        values = self.model.values({**self.middle, **given})
        returned = self.effect(self.stars, values, stream(self.seed, "trial noise", noise))
        return np.array([returned.get(key, 0 * self.stars["logP"]) for key in _TERM_TARGET_AND_FACTOR])

    def at_trial(self, trial: int, names: list[str], noise: int) -> Array:
        return self.amounts({name: self.drawn[name][trial] for name in names}, noise)

    def is_deterministic(self, name: str) -> bool:
        """Return whether the change that parameter `name` causes is independent of the random numbers."""
        others = {key: values[0] for key, values in self.drawn.items()}
        low, high = ({**others, name: value} for value in np.quantile(self.drawn[name], [0.1, 0.9]))
        first, second = (self.amounts(high, noise) - self.amounts(low, noise) for noise in (0, 1))
        return bool(np.allclose(first, second, rtol=1e-6, atol=1e-9))


def learn_response(
    model: Model, population: str, name: str, stars: Stars, fixed_stars: Stars | None, seed: int
) -> Response:
    """Learn the response of a population to its effect `name`.

    `stars` are some thousands of stars from across the prior. `fixed_stars` are those that all mocks share, if any.
    """
    response, columns = _linearise_effect(model, population, name, stars, seed)
    if not response.columns:
        return response
    resimulated = {"parallax", "parallax_err", "mW_err", *(noisy.column for noisy in model.noisy_columns(population))}
    if fixed_stars is not None and resimulated.isdisjoint(response.inputs):
        response, columns = _linearise_effect(model, population, name, fixed_stars, seed)
        return replace(response, perceptron=Tabulated(columns) if response.columns else None)
    inputs = perceptron_inputs(with_latent_estimates(model, population, stars), response.inputs)
    return replace(response, perceptron=Perceptron.fitted(inputs, columns, seed, is_noisy=False))


def _linearise_effect(model: Model, population: str, name: str, stars: Stars, seed: int) -> tuple[Response, Array]:
    """Return the effect's response without a perceptron, and the values of its columns, as (stars, columns)."""
    effect = Effect(model, population, name)
    stars = with_latent_estimates(model, population, stars)
    trials = _Trials(model, effect, stars, seed)
    deterministic = list(filter(trials.is_deterministic, trials.priors))
    random = [key for key in trials.priors if key not in deterministic]
    design = np.column_stack([np.ones(_TRIALS), *(trials.drawn[key] for key in deterministic)])
    amounts = np.array([trials.at_trial(trial, deterministic, noise=0) for trial in range(_TRIALS)])
    slopes = np.tensordot(np.linalg.pinv(design), amounts, 1)
    # The pilot fit follows the ordinary stars, so the intercept takes the median of the effect's random part.
    scattered = np.array([trials.at_trial(trial, random, noise=trial) for trial in range(_TRIALS)])
    slopes[0] += np.median(scattered, axis=0) - trials.amounts({}, noise=0)
    is_random = bool(random) or not np.array_equal(scattered[0], scattered[1])
    sizes = np.abs(slopes).max(axis=-1) * np.abs(design).max(axis=0)[:, None]
    columns = {
        Column(quantity, parameter): slopes[i, j]
        for i, parameter in enumerate([CONSTANT, *deterministic])
        for j, quantity in enumerate(_TERM_TARGET_AND_FACTOR)
        if sizes[i, j] > 1e-9
    }
    inputs = [key for key in effect.read if key in stars] or [key for key in stars if key != "valid"]
    return Response(population, name, is_random, inputs, list(columns), None), np.array([*columns.values()]).T.copy()
