"""Which summaries and which other targets each part of the estimator reads: only those that can bear on it.

A real catalogue is unlike the simulations in small ways, and an input that should not matter would turn those
into noise in the posterior.
"""

from itertools import groupby
from typing import NamedTuple

from sbi_pipeline.compression.conditional import ConditionalSummaries
from sbi_pipeline.compression.summaries import Feature, Summaries, Topic
from sbi_pipeline.network.estimator import Layout
from simulator.model.description import Model
from simulator.model.usage import has_effects, users_parameters


class _Reader(NamedTuple):
    """Neighbouring targets with the same reader share a block."""

    owner: str | None  # a population; "" for a parameter of them all; None for a coefficient of the relation
    topic: Topic | None = None  # without one, it reads all its owner's summaries


def _has_plain_cuts(model: Model, name: str) -> bool:
    """Whether a campaign has only soft cuts of fixed width, on the catalogue's own columns."""
    campaign = model.campaigns[name]
    return not (campaign.rules or campaign.footprint) and all(
        gate.on.is_column and 0 < min(width := model.range_of(gate.width)) == max(width) for gate in model.cuts_of(name)
    )


def _bears_on_detection(model: Model, name: str, feature: Feature) -> bool:
    """Under plain cuts, the share of stars that pass follows from the parameters and the errors alone."""
    if feature.sets_detection:
        return True
    return feature.role == "observed" and not _has_plain_cuts(model, name)


def _topic_of(model: Model, population: str, name: str) -> Topic:
    key = name.removeprefix(f"{population}.") if population else ""
    if key in ("sigma_int", "depth") or key.startswith("outlier_"):
        return "scatter"
    if key in ("mu", "photometric_offset", "tilt"):
        return "level"
    terms = model.noisy_columns(population) if population else []
    return "columns" if any(name in (term.mu, term.sigma) for term in terms) else "selection"


def _topics_are_apart(model: Model, population: str) -> bool:
    """A user's function may depend on anything, and a gradient ties the metallicities to the distances."""
    if model.populations[population].effects:
        return False
    if population in model.anchors:
        return model.anchors[population].is_gaussian
    metallicity = model.metallicity_of(population)
    return _has_plain_cuts(model, population) and not (metallicity.trends or metallicity.error_factor)


def _bears_on(topic: Topic, column: Feature) -> bool:
    """A population's selection, scatter and metallicities each have summaries of their own."""
    if column.topic == topic or column.sets_detection:
        return True
    # The scatter comes first, so only the cuts' rough estimates can tell it how the sample was selected.
    return topic != "selection" and (column.topic == "level" or (topic == "scatter" and column.role == "frame"))


def layout_for(model: Model, summaries: Summaries | ConditionalSummaries, width: int, by_topic: bool = True) -> Layout:
    if isinstance(summaries, ConditionalSummaries):
        return _joint_layout(summaries, width)
    names = list(model.parameters)
    linear = summaries.whitening.linear
    others = [i for i in range(len(names)) if i not in linear]
    owners = [next((p for p in model.populations if name.startswith(f"{p}.")), "") for name in names]
    topics = [_topic_of(model, owner, name) for owner, name in zip(owners, names, strict=True)]
    frames = [
        Feature(
            owner,
            name,
            "weights" if name in summaries.scatters or (i in linear and prior.uniform) else "frame",
            topic=topics[i],
        )
        for i, (owner, (name, prior)) in enumerate(zip(owners, model.parameters.items(), strict=True))
    ]
    responses = [Feature("", "", "frame")] * (sum(summaries.responses.values()) * len(linear))
    columns = [*frames, *frames, *responses, *summaries.features]
    terms = [term for name in model.populations for term in model.noisy_columns(name)]
    in_the_fit = {*summaries.scatters, *(model.source_of(key) for term in terms for key in (term.mu, term.sigma))}
    if has_effects(model) or model.ladder:
        in_the_fit |= set(users_parameters(model))

    def reader(i: int) -> _Reader:
        if not owners[i]:
            return _Reader(None if i in linear else "")
        return _Reader(owners[i], topics[i] if by_topic and _topics_are_apart(model, owners[i]) else None)

    def read_by(owner: str | None, topic: Topic | None = None) -> list[int]:
        if owner is None:  # the relation's coefficients, whose shifts come through the responses
            return [i for i, column in enumerate(columns) if column.role == "weights" or column.parameter == "Z_W"]
        general = [(i, column) for i, column in enumerate(columns) if column.population or column.role != "frame"]
        own = [(i, column) for i, column in general if not owner or column.population in ("", owner)]
        return [i for i, column in own if not topic or _bears_on(topic, column)]

    def read_by_strengths(name: str) -> list[int]:
        """After the table's columns come the targets, and then their scores."""
        own = [len(columns) + i for i in others if owners[i] in ("", name)]
        summarised = [i for i in read_by(name) if _bears_on_detection(model, name, columns[i])]
        return [*summarised, *own, *(i + len(names) for i in own)]

    def parents(i: int) -> list[int]:
        if i in linear:
            bearing = [j for j in others if names[j] in in_the_fit or owners[j] == owners[i]]
            return bearing + [j for j in linear if j < i]
        return [j for j in others if j < i and owners[j] in ("", owners[i])]

    runs = [(own, len(list(run))) for own, run in groupby(map(reader, range(len(names))))]
    blocks = [(size, read_by(*own)) for own, size in runs]
    shallow = [i for i, (own, _) in enumerate(runs) if own.topic not in (None, "selection")]
    strengths = [(count, read_by_strengths(name)) for name, count in summaries.responses.items()]
    return Layout(len(columns), blocks, strengths, linear, [parents(i) for i in range(len(names))], width, shallow)


def _joint_layout(summaries: ConditionalSummaries, width: int) -> Layout:
    """Order the targets as the metallicities' distribution and the noise, and then the relation's coefficients.

    A population scatter and the noise are tied through Z_W, since Z_W times a metallicity's error is further noise.
    """
    names = list(summaries.whitening.priors)
    size = len(names)
    linear = summaries.linear
    spreads = [i for group in summaries.drivers for i in group if i in summaries.line]
    features = dict(enumerate(summaries.features, 2 * size + len(summaries.drivers) * len(linear)))
    blocks_of = {
        name: "line" if i in summaries.line else "linear" if i in linear else "noise" for i, name in enumerate(names)
    }
    kinds = list(blocks_of.values())

    def bears_on(kind: str, feature: Feature) -> bool:
        if feature.parameter == "Z_W" and feature.role == "observed":
            return True
        if blocks_of.get(feature.parameter) == "line" and feature.role == "weights":
            return kind != "linear"
        if kind == "line" or feature.is_extreme:
            return False
        if (of_block := blocks_of.get(feature.parameter)) is None:
            return True
        return of_block == kind if feature.role == "weights" else (of_block, kind) == ("noise", "linear")

    def read_by(kind: str) -> list[int]:
        targets = [i for i in range(size) if kinds[i] == kind or i in spreads]
        centres = spreads if kind == "linear" else targets
        return [*(size + i for i in targets), *centres, *(i for i, own in features.items() if bears_on(kind, own))]

    def is_parent(j: int, i: int) -> bool:
        return kinds[i] in ("linear", kinds[j]) or (kinds[i] == "noise" and j in spreads)

    order = sorted(range(size), key=linear.__contains__)
    parents = [[j for j in order[: order.index(i)] if is_parent(j, i)] for i in range(size)]
    blocks = [(len(list(run)), read_by(kind)) for kind, run in groupby(kinds)]
    columns = summaries.table.shape[1]  # after which come the targets, and then their scores
    starts = (0, size, columns, columns + size)
    strengths = [(1, [start + i for i in group for start in starts]) for group in summaries.drivers]
    return Layout(columns, blocks, strengths, linear, parents, width)
