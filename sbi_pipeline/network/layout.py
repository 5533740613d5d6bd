"""The estimator's connectivity: each subnetwork reads only the summaries and targets that can inform its own targets.

A real catalogue differs from the simulations in small ways, and an irrelevant input would turn those differences
into noise in the posterior.
"""

from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

from sbi_pipeline.compression.colours import BandSummaries
from sbi_pipeline.compression.conditional import ConditionalSummaries
from sbi_pipeline.compression.summaries import Feature, Summaries, Topic
from sbi_pipeline.network.estimator import Layout
from simulator.model.description import Model
from simulator.model.usage import has_effects, users_parameters


class _BlockKey(NamedTuple):
    """Selects the summaries that a target reads. Consecutive targets with the same key share a block."""

    owner: str | None  # a population; "" for a shared parameter; None for a coefficient of the relation
    topic: Topic | None = None  # None reads all of the owner's summaries


def _has_plain_cuts(model: Model, name: str) -> bool:
    """Return whether a campaign has only soft cuts of fixed width, on columns of the catalogue."""
    campaign = model.campaigns[name]
    return not (campaign.rules or campaign.footprint) and all(
        cut.on.is_column and 0 < min(width := model.range_of(cut.width)) == max(width) for cut in model.cuts_of(name)
    )


def _informs_detection(model: Model, name: str, feature: Feature) -> bool:
    """Return whether a summary informs a campaign's detection probability.

    Under plain cuts, that probability follows from the parameters and the errors alone.
    """
    if feature.sets_detection:
        return True
    return feature.role == "observed" and not _has_plain_cuts(model, name)


def _topic_of(model: Model, population: str, name: str) -> Topic:
    """Return the topic of a population's parameter `name`."""
    key = name.removeprefix(f"{population}.") if population else ""
    if key in ("sigma_int", "depth") or key.startswith("outlier_"):
        return "scatter"
    if key in ("mu", "photometric_offset", "tilt"):
        return "level"
    terms = model.noisy_columns(population) if population else []
    return "columns" if any(name in (term.mu, term.sigma) for term in terms) else "selection"


def _topics_are_separable(model: Model, population: str) -> bool:
    """Return whether a population's selection, scatter and metallicities can be inferred from separate summaries.

    They cannot with a user's function, which may depend on anything, or a gradient, which ties metallicity to distance.
    """
    if model.populations[population].effects:
        return False
    if population in model.anchors:
        return model.anchors[population].is_gaussian
    metallicity = model.metallicity_of(population)
    return _has_plain_cuts(model, population) and not (metallicity.trends or metallicity.error_factor)


def _informs_topic(topic: Topic, column: Feature) -> bool:
    """Return whether the parameters of a topic should read the summary `column`."""
    if column.topic == topic or column.sets_detection:
        return True
    # The scatter is drawn before the cuts, so only their pilot estimates can tell it how the sample was selected.
    return topic != "selection" and (column.topic == "level" or (topic == "scatter" and column.role == "whitening"))


def layout_for(
    model: Model, summaries: BandSummaries | Summaries | ConditionalSummaries, width: int, by_topic: bool = True
) -> Layout:
    """Return the estimator's layout for a model and an example of its summaries."""
    if isinstance(summaries, BandSummaries):
        is_selected = any(model.cuts_of(name) or table.functions for name, table in model.populations_and_hosts.items())
        grey = layout_for(model, summaries.grey, width, by_topic)
        return replace(grey, colours=len(summaries.whitening.colours.priors), is_selected=is_selected)
    if isinstance(summaries, ConditionalSummaries):
        return _joint_layout(summaries, width)
    names = list(model.parameters)
    linear = summaries.whitening.linear
    others = [i for i in range(len(names)) if i not in linear]
    owners = [next((p for p in model.populations if name.startswith(f"{p}.")), "") for name in names]
    topics = [_topic_of(model, owner, name) for owner, name in zip(owners, names, strict=True)]
    not_gaussian = {*summaries.scatters, *model.light_curve_parameters}
    whitening_columns = [
        Feature(
            owner,
            name,
            "weights" if name in not_gaussian or (i in linear and prior.uniform) else "whitening",
            topic=topics[i],
        )
        for i, (owner, (name, prior)) in enumerate(zip(owners, model.parameters.items(), strict=True))
    ]
    responses = [Feature("", "", "whitening")] * (sum(summaries.responses.values()) * len(linear))
    columns = [*whitening_columns, *whitening_columns, *responses, *summaries.features]
    terms = [term for name in model.populations for term in model.noisy_columns(name)]
    affect_pilot = {*summaries.scatters, *(model.source_of(key) for term in terms for key in (term.mu, term.sigma))}
    if has_effects(model) or model.ladder:
        affect_pilot |= {*users_parameters(model), *summaries.ladder_noise}

    def block_key(i: int) -> _BlockKey:
        if not owners[i]:
            return _BlockKey(None if i in linear else "")
        return _BlockKey(owners[i], topics[i] if by_topic and _topics_are_separable(model, owners[i]) else None)

    def input_columns(owner: str | None, topic: Topic | None = None) -> list[int]:
        if owner is None:  # the relation's coefficients, whose shifts come through the responses
            return [i for i, column in enumerate(columns) if column.role == "weights" or column.parameter == "Z_W"]
        general = [(i, column) for i, column in enumerate(columns) if column.population or column.role != "whitening"]
        relevant = [(i, column) for i, column in general if not owner or column.population in ("", owner)]
        return [i for i, column in relevant if not topic or _informs_topic(topic, column)]

    def strength_inputs(name: str) -> list[int]:
        """Return the inputs of a campaign's strengths, as indices into [table, targets, targets' normal scores]."""
        target_indices = [len(columns) + i for i in others if owners[i] in ("", name)]
        summarised = [i for i in input_columns(name) if _informs_detection(model, name, columns[i])]
        return [*summarised, *target_indices, *(i + len(names) for i in target_indices)]

    def parents(i: int) -> list[int]:
        if i in linear:
            relevant = [j for j in others if names[j] in affect_pilot or owners[j] == owners[i]]
            earlier = linear[: linear.index(i)] if model.light_curve_parameters else [j for j in linear if j < i]
            return relevant + earlier
        return [j for j in others if j < i and owners[j] in ("", owners[i])]

    runs = [(block, len(list(run))) for block, run in groupby(map(block_key, range(len(names))))]
    blocks = [(size, input_columns(*block)) for block, size in runs]
    shallow = [i for i, (block, _) in enumerate(runs) if block.topic not in (None, "selection")]
    strengths = [(count, strength_inputs(name)) for name, count in summaries.responses.items()]
    return Layout(len(columns), blocks, strengths, linear, [parents(i) for i in range(len(names))], width, shallow)


def _joint_layout(summaries: ConditionalSummaries, width: int) -> Layout:
    """Return a conditional model's layout: the metallicities' distribution and the noise, and then the coefficients.

    A population scatter and the noise are tied through Z_W, since Z_W times a metallicity's error is further noise.
    """
    names = list(summaries.whitening.priors)
    size = len(names)
    linear = summaries.linear
    spreads = [i for group in summaries.sensitivity_groups for i in group if i in summaries.hyperparameters]
    features = dict(enumerate(summaries.features, 2 * size + len(summaries.sensitivity_groups) * len(linear)))
    kind_of = {
        name: "hyperparameter" if i in summaries.hyperparameters else "linear" if i in linear else "noise"
        for i, name in enumerate(names)
    }
    kinds = list(kind_of.values())

    def informs(kind: str, feature: Feature) -> bool:
        """Return whether the targets of one kind read a summary."""
        about = kind_of.get(feature.parameter)
        if about is None:  # a description of the residuals
            return kind != "hyperparameter" and not feature.is_extreme
        if feature.role == "weights":  # a correlation or a profile, which describes the posterior's shape
            return about == kind or (about, kind) == ("hyperparameter", "noise")
        # The others are pilot estimates. Z_W couples every kind, and the noise weights the stars.
        return feature.parameter == "Z_W" or (about, kind) == ("noise", "linear")

    def input_columns(kind: str) -> list[int]:
        targets = [i for i in range(size) if kinds[i] == kind or i in spreads]
        centres = spreads if kind == "linear" else targets
        return [
            *(size + i for i in targets),
            *centres,
            *(i for i, feature in features.items() if informs(kind, feature)),
        ]

    def is_parent(j: int, i: int) -> bool:
        if i in spreads and names[j].endswith(".sigma_int"):
            return True
        return kinds[i] in ("linear", kinds[j]) or (kinds[i] == "noise" and j in spreads)

    order = sorted(range(size), key=linear.__contains__)
    parents = [[j for j in order[: order.index(i)] if is_parent(j, i)] for i in range(size)]
    blocks = [(len(list(run)), input_columns(kind)) for kind, run in groupby(kinds)]
    columns = summaries.table.shape[1]  # later indices are the targets, and then their normal scores
    starts = (0, size, columns, columns + size)
    strengths = [(1, [start + i for i in group for start in starts]) for group in summaries.sensitivity_groups]
    return Layout(columns, blocks, strengths, linear, parents, width)
