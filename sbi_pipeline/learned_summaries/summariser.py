"""The summaries of a model with rules or effects: the hand-made summaries, and learned ones.

- Each effect's `Response` adds terms to the pilot fit.
- If an effect is random, the pilot fit also allows for outliers.
- For each population, a perceptron predicts the user's parameters from one star's residual and columns. Its mean
  prediction over the stars is a summary. This embedding assumes nothing about the functions, so it serves rules too.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sbi_pipeline.compression.conditional import ConditionalSummaries
from sbi_pipeline.compression.summaries import Feature, Summaries
from sbi_pipeline.compression.tail_transform import LARGEST_SUMMARY
from sbi_pipeline.formats import Format, is_conditional
from sbi_pipeline.learned_summaries.perceptron import Perceptron
from sbi_pipeline.learned_summaries.responses import (
    CONSTANT,
    Column,
    Response,
    Tabulated,
    learn_response,
    perceptron_inputs,
)
from sbi_pipeline.simulations import GreySummaries, Summariser
from simulator.catalogue import Batch, Stars
from simulator.design import Design
from simulator.generation.mocks import batch_size
from simulator.model.description import Model
from simulator.model.usage import simulated_parameters, users_parameters
from simulator.physics import Array
from simulator.pilot import moments
from simulator.support.tasks import chunk_sizes, concatenate, stream

_TRIAL_STARS = 5000
_EMBEDDING_SHARE = 0.04  # further simulations for learning the embeddings, as a fraction of the training set
_EMBEDDING_STARS = 400_000
_COLUMNS = ("logP", "mW", "OH", "l", "b", "parallax", "mW_err", "parallax_err")
_TAILS = (-4.0, -2.5, -1.2, 1.2, 2.5, 4.0)  # residuals in σ, beyond which the stars are counted
_GENERIC_OUTLIERS = {"share": {"uniform": [0, 0.4]}, "scatter": {"uniform": [0.15, 1.5]}}


@dataclass(frozen=True)
class Embedding:
    population: str
    inputs: list[str]
    perceptron: Perceptron


@dataclass(frozen=True)
class LearnedSummaries:
    """The responses and embeddings, which are learned before the estimator and stored with it."""

    responses: list[Response]
    embeddings: list[Embedding]

    def stored(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """Return the JSON metadata and the named arrays that are saved with a network."""
        metadata: dict[str, Any] = {"responses": [], "embeddings": []}
        arrays: dict[str, Array] = {}
        for kind, entries in metadata.items():
            for number, item in enumerate(getattr(self, kind)):
                entries.append({key: value for key, value in vars(item).items() if key != "perceptron"})
                parts = item.perceptron.arrays() if item.perceptron else ()
                arrays |= {f"{kind} {number}/{index}": part for index, part in enumerate(parts)}
        return metadata, arrays

    @classmethod
    def restored(cls, metadata: Mapping[str, Any], groups: Mapping[str, Mapping[str, Array]]) -> "LearnedSummaries":
        """Rebuild the learned summaries from their saved metadata and arrays."""

        def perceptron(group: str) -> Any:
            if not (stored := groups.get(group)):
                return None
            arrays = [stored[str(index)] for index in range(len(stored))]
            return Tabulated(*arrays) if len(arrays) == 1 else Perceptron.from_arrays(arrays)

        responses = [
            Response(
                **fields | {"columns": [Column(*pair) for pair in fields["columns"]]},
                perceptron=perceptron(f"responses {i}"),
            )
            for i, fields in enumerate(metadata["responses"])
        ]
        embeddings = [
            Embedding(**fields, perceptron=perceptron(f"embeddings {i}"))
            for i, fields in enumerate(metadata["embeddings"])
        ]
        return cls(responses, embeddings)


def _with_terms(model: Model, responses: list[Response]) -> Model:
    """Return the model with a term for each learned column, whose coefficient is the effect's parameter by name."""
    tables = model.model_dump(exclude_none=True)
    for response in responses:
        name = response.population
        parameters = tables["campaigns" if name in model.campaigns else "anchors"][name]["effects"][response.effect]
        for column in response.columns:
            key = column.parameter.removeprefix(f"{name}.")
            term = {"column": response.name_of(column), "adds_to": column.target, "populations": [name]}
            if column.parameter.startswith(f"{name}.") and isinstance(parameters.get(key), dict):
                tables["terms"][column.parameter] = term | {"coefficient": parameters.pop(key)}
            else:
                coefficient = 1.0 if column.parameter == CONSTANT else column.parameter
                tables["terms"][f"{name}.term {len(tables['terms'])}"] = term | {"coefficient": coefficient}
    return model.model_validate(tables)


class LearnedSummariser(Summariser):
    has_learned_summaries = True

    def __init__(self, model: Model, learned_summaries: LearnedSummaries, format: Format | None = None) -> None:
        super().__init__(model, format)
        self.learned_summaries = learned_summaries
        self.without_terms = self.summary_model
        self.summary_model = _with_terms(self.without_terms, learned_summaries.responses)
        self.is_robust = any(response.is_random for response in learned_summaries.responses)
        adds_outliers = self.is_robust and not model.outliers
        self.with_outliers = (
            self.summary_model.replace({"outliers": _GENERIC_OUTLIERS}) if adds_outliers else self.summary_model
        )

    def of_one_magnitude(self, design: Design, batch: Batch) -> GreySummaries:
        batch = dict(batch)
        for response in self.learned_summaries.responses:
            name = response.population
            batch[name] = batch[name] | response.columns_for(self.without_terms, batch[name])
        summaries: GreySummaries
        if is_conditional(self.model):
            summaries = ConditionalSummaries(
                self.with_outliers, design, batch, self.format, simulated_parameters(self.summary_model)
            )
        else:
            summaries = Summaries(self.summary_model, design, batch, self.whitening_kind, self.is_robust, self.format)
        features = dict(self._features(batch, summaries.residuals))
        summaries.features += features
        table = np.column_stack([summaries.table, *features.values()])
        summaries.table = np.clip(table, -LARGEST_SUMMARY, LARGEST_SUMMARY).astype(np.float32)
        return summaries

    def _features(self, batch: Batch, residuals: Stars) -> Iterator[tuple[Feature, Array]]:
        """Yield the fractions of stars in the residuals' tails, and the mean of each embedding over the stars."""
        for name in (name for name, population in self.model.populations.items() if population.effects):
            for edge in _TAILS:
                beyond = np.clip(np.sign(edge) * (residuals[name] - edge) + 0.5, 0, 1)
                yield Feature(name, f"stars beyond {edge}σ", "weights"), np.sqrt(moments.mean(batch[name], beyond))
        for embedding in self.learned_summaries.embeddings:
            stars = batch[name := embedding.population]
            predictions = embedding.perceptron(_star_inputs(stars, residuals[name], embedding.inputs))
            for number, prediction in enumerate(np.moveaxis(predictions, -1, 0)):
                yield Feature(name, f"embedding {number}", "weights"), moments.mean(stars, prediction)


def _star_inputs(stars: Stars, residual: Array, keys: list[str]) -> Array:
    compressed = np.arcsinh(residual)[..., None]
    return np.concatenate([compressed, compressed**2, perceptron_inputs(stars, keys)], axis=-1)


def _choose_stars(stars: Stars, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return the catalogue and star indices of at most `count` random stars of a batch, excluding padding."""
    rows, positions = np.nonzero(stars["valid"])
    chosen = rng.permutation(len(rows))[:count]
    return rows[chosen], positions[chosen]


def _learn_responses(summariser: Summariser, design: Design, seed: int) -> list[Response]:
    model = summariser.model
    rng = stream(seed, "trial stars")
    fewest = min(design[name].stars[0] for name, population in model.populations.items() if population.functions)
    mocks = summariser.mocks(design, int(np.clip(2 * _TRIAL_STARS // fewest, 32, 1000)), rng)
    responses = []
    for name, population in model.populations.items():
        chosen = _choose_stars(mocks.stars[name], _TRIAL_STARS, rng)
        stars = {key: column[chosen] for key, column in mocks.stars[name].items()}
        first = {key: column[0] for key, column in mocks.stars[name].items()}
        fixed_stars = None if design[name].template is None else first
        responses += [learn_response(model, name, effect, stars, fixed_stars, seed) for effect in population.effects]
    return responses


def _learn_embeddings(summariser: LearnedSummariser, design: Design, count: int, seed: int) -> list[Embedding]:
    """Fit each population's embedding to the estimator's targets, so that it learns what the pilot fit missed."""
    model = summariser.model
    names = list(simulated_parameters(summariser.summary_model))
    if not (wanted := [names.index(name) for name in users_parameters(model) if name in names]):
        return []
    rng = stream(seed, "embeddings")
    inputs: dict[str, list[str]] = {}
    chunks = []
    for size in chunk_sizes(count, max(batch_size(design), 8)):
        mocks = summariser.mocks(design, max(size, 8), rng)
        summaries = summariser(design, mocks.stars)
        targets = summaries.whitening.to_targets(mocks.values)[:, wanted]
        chunk = {}
        for name in (name for name, population in model.populations.items() if population.functions):
            stars = mocks.stars[name]
            effect_inputs = [
                key
                for response in summariser.learned_summaries.responses
                if response.population == name
                for key in response.inputs
            ]
            inputs[name] = [
                key for key in dict.fromkeys([*_COLUMNS, *effect_inputs, *model.added_columns(name)]) if key in stars
            ]
            chosen = _choose_stars(stars, _EMBEDDING_STARS * size // count + 1, rng)
            columns = {key: stars[key][chosen] for key in inputs[name]}
            chunk[f"x {name}"] = _star_inputs(columns, summaries.residuals[name][chosen], inputs[name])
            chunk[f"y {name}"] = targets[chosen[0]]
        chunks.append(chunk)
    rows = concatenate(chunks)
    return [
        Embedding(name, keys, Perceptron.fitted(rows[f"x {name}"], rows[f"y {name}"], seed, is_noisy=True))
        for name, keys in inputs.items()
    ]


def learn_summariser(model: Model, design: Design, simulations: int, seed: int) -> LearnedSummariser:
    if not any(population.functions for population in model.populations.values()):  # a ladder has its own summaries
        return LearnedSummariser(model, LearnedSummaries([], []))
    learned_summaries = LearnedSummaries(_learn_responses(Summariser(model), design, seed), [])
    count = max(int(_EMBEDDING_SHARE * simulations), 100)
    embeddings = _learn_embeddings(LearnedSummariser(model, learned_summaries), design, count, seed)
    return LearnedSummariser(model, replace(learned_summaries, embeddings=embeddings))
