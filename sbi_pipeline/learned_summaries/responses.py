"""What an effect does to a star, learnt as terms that the rough fit can take.

The effect is tried on simulated stars. A parameter that moves each of them by a definite amount gets a column: the
best straight line through that amount, over the prior. A small network then learns the column from the star's own,
so that it can be had without the function. Where every catalogue has the same stars, the column is simply kept.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sbi_pipeline.learned_summaries.perceptron import Perceptron
from simulator.catalogue import Stars
from simulator.components.photometry import fiducial_ln_distance
from simulator.generation.effects import Effect
from simulator.model.description import Model
from simulator.physics import MAS_PER_MICROARCSEC, Array, Values
from simulator.support.tasks import stream

PREFIX = "learnt "  # of the columns
CONSTANT = ""  # in place of a parameter, for what the effect does when they are all zero
_TRIALS = 32
_IN_TERMS = {"mW": ("magnitude", 1.0), "parallax": ("parallax_offset", -1 / MAS_PER_MICROARCSEC)}


class Column(NamedTuple):
    quantity: str  # "mW" or "parallax"
    parameter: str

    @property
    def target(self) -> str:
        return _IN_TERMS[self.quantity][0]


def with_the_unseen(model: Model, population: str, stars: Stars) -> Stars:
    """With estimates of what an effect may read and a catalogue lacks: the true distance, and an absent metallicity."""
    if "OH" not in stars:
        stars = stars | {"OH": np.full(stars["mW"].shape, model.values({})[f"{population}.mu_OH"])}
    if model.likelihood == "conditional":
        return stars
    return stars | {"distance": np.exp(np.clip(fiducial_ln_distance(model, population, stars), -9, 15))}


def inputs_from(stars: Stars, keys: list[str]) -> Array:
    """As (..., inputs), in forms that are not far from normal."""
    columns = []
    for key in keys:
        column = stars[key]
        if key == "l":
            columns += [column, np.cos(np.radians(column)), np.sin(np.radians(column))]
        elif key in ("b", "parallax"):
            columns.append(np.arcsinh(column / (1.0 if key == "b" else 0.1)))
        else:
            columns.append(np.log(column) if key in ("distance", "mW_err", "parallax_err") else column)
    return np.stack(np.broadcast_arrays(*columns), axis=-1)


@dataclass(frozen=True)
class Tabulated:
    """In place of a perceptron, which would blur a step: the (stars, columns) of a conditional model's own stars."""

    columns: Array

    def __call__(self, inputs: Array) -> Array:
        return np.broadcast_to(self.columns, (*inputs.shape[:-1], self.columns.shape[-1]))

    def arrays(self) -> list[Array]:
        return [self.columns]


@dataclass(frozen=True)
class Response:
    """Of one population to one effect. `perceptron` gives the `columns` from the stars' `inputs`."""

    population: str
    effect: str
    is_random: bool
    inputs: list[str]
    columns: list[Column]
    perceptron: Perceptron | Tabulated | None

    def name_of(self, column: Column) -> str:
        return f"{PREFIX}{self.effect} {column.quantity} {column.parameter}"

    def columns_for(self, model: Model, stars: Stars) -> Stars:
        """In the units of the terms that read them."""
        if self.perceptron is None:
            return {}
        seen = stars if stars.keys() >= set(self.inputs) else with_the_unseen(model, self.population, stars)
        outputs = np.moveaxis(self.perceptron(inputs_from(seen, self.inputs)), -1, 0)
        return {
            self.name_of(column): _IN_TERMS[column.quantity][1] * output
            for column, output in zip(self.columns, outputs, strict=True)
        }


class _Trials:
    """An effect on the same stars, at parameters and random numbers of our choosing."""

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
        """As (quantities, stars)."""
        values = self.model.values({**self.middle, **given})
        returned = self.effect(self.stars, values, stream(self.seed, "trial noise", noise))
        return np.array([returned.get(key, 0 * self.stars["mW"]) for key in _IN_TERMS])

    def at_trial(self, trial: int, names: list[str], noise: int) -> Array:
        return self.amounts({name: self.drawn[name][trial] for name in names}, noise)

    def is_definite(self, name: str) -> bool:
        """Whether what this parameter changes is the same, whatever the random numbers."""
        others = {key: values[0] for key, values in self.drawn.items()}
        low, high = ({**others, name: value} for value in np.quantile(self.drawn[name], [0.1, 0.9]))
        first, second = (self.amounts(high, noise) - self.amounts(low, noise) for noise in (0, 1))
        return bool(np.allclose(first, second, rtol=1e-6, atol=1e-9))


def learn_response(model: Model, population: str, name: str, stars: Stars, kept: Stars | None, seed: int) -> Response:
    """`stars` are some thousands of the population's, from across the prior. `kept` are those of every catalogue."""
    response, columns = _tried(model, population, name, stars, seed)
    if not response.columns:
        return response
    drawn = {"parallax", "parallax_err", "mW_err", *(noisy.column for noisy in model.noisy_columns(population))}
    if kept is not None and drawn.isdisjoint(response.inputs):
        response, columns = _tried(model, population, name, kept, seed)
        return replace(response, perceptron=Tabulated(columns) if response.columns else None)
    inputs = inputs_from(with_the_unseen(model, population, stars), response.inputs)
    return replace(response, perceptron=Perceptron.fitted(inputs, columns, seed, is_noisy=False))


def _tried(model: Model, population: str, name: str, stars: Stars, seed: int) -> tuple[Response, Array]:
    """The response without its perceptron, and its columns for these stars."""
    effect = Effect(model, population, name)
    stars = with_the_unseen(model, population, stars)
    trials = _Trials(model, effect, stars, seed)
    definite = list(filter(trials.is_definite, trials.priors))
    random = [key for key in trials.priors if key not in definite]
    design = np.column_stack([np.ones(_TRIALS), *(trials.drawn[key] for key in definite)])
    amounts = np.array([trials.at_trial(trial, definite, noise=0) for trial in range(_TRIALS)])
    lines = np.tensordot(np.linalg.pinv(design), amounts, 1)
    # The rough fit follows the ordinary stars, and so the median of whatever is random.
    scattered = np.array([trials.at_trial(trial, random, noise=trial) for trial in range(_TRIALS)])
    lines[0] += np.median(scattered, axis=0) - trials.amounts({}, noise=0)
    is_random = bool(random) or not np.array_equal(scattered[0], scattered[1])
    sizes = np.abs(lines).max(axis=-1) * np.abs(design).max(axis=0)[:, None]
    found = {
        Column(quantity, parameter): lines[i, j]
        for i, parameter in enumerate([CONSTANT, *definite])
        for j, quantity in enumerate(_IN_TERMS)
        if sizes[i, j] > 1e-9
    }
    inputs = [key for key in effect.read if key in stars] or [key for key in stars if key != "valid"]
    return Response(population, name, is_random, inputs, list(found), None), np.array([*found.values()]).T.copy()
