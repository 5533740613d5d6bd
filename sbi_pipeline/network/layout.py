"""Which summaries and which other targets each part of the estimator reads: only those that can bear on it.

A real catalogue is unlike the simulations in small ways, and an input that should not matter would turn those
into noise in the posterior.
"""

from itertools import groupby

from sbi_pipeline.compression.conditional import FOR_THE_ALARM_ONLY, ConditionalSummaries
from sbi_pipeline.compression.summaries import Feature, Summaries
from sbi_pipeline.network.estimator import Layout
from simulator.model.description import Model


def _has_plain_cuts(model: Model, name: str) -> bool:
    """Whether a campaign has only soft cuts of fixed width, on the catalogue's own columns."""
    campaign = model.campaigns[name]
    return not (campaign.rules or campaign.footprint) and all(
        gate.on.is_column and 0 < min(width := model.range_of(gate.width)) == max(width) for gate in model.gates(name)
    )


def _bears_on_detection(model: Model, name: str, feature: Feature) -> bool:
    """Under plain cuts, the share of stars that pass follows from the parameters and the errors alone."""
    if feature.sets_detection:
        return True
    return feature.role == "observed" and not _has_plain_cuts(model, name)


def layout_for(model: Model, summaries: Summaries | ConditionalSummaries, width: int) -> Layout:
    if isinstance(summaries, ConditionalSummaries):
        return _joint_layout(summaries, width)
    names, linear = list(model.parameters), summaries.whitening.linear
    others = [i for i in range(len(names)) if i not in linear]
    owners = [next((p for p in model.populations if name.startswith(f"{p}.")), "") for name in names]
    frames = [
        Feature(owner, name, "weights" if name in summaries.scatters or (i in linear and prior.uniform) else "frame")
        for i, (owner, (name, prior)) in enumerate(zip(owners, model.parameters.items(), strict=True))
    ]
    responses = [Feature("", "", "frame")] * (sum(summaries.responses.values()) * len(linear))
    columns = [*frames, *frames, *responses, *summaries.features]
    terms = [term for name in model.populations for term in model.linear_terms(name)]
    in_the_fit = {*summaries.scatters, *(model.source_of(key) for term in terms for key in (term.mu, term.sigma))}

    def read_by(owner: str | None) -> list[int]:
        if owner is None:  # the relation's coefficients, whose shifts come through the responses
            return [i for i, column in enumerate(columns) if column.role == "weights" or column.parameter == "Z_W"]
        general = [(i, column) for i, column in enumerate(columns) if column.population or column.role != "frame"]
        return [i for i, column in general if not owner or column.population in ("", owner)]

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

    readers = [None if i in linear and not owner else owner for i, owner in enumerate(owners)]
    blocks = [(len(list(run)), read_by(reader)) for reader, run in groupby(readers)]
    strengths = [(count, read_by_strengths(name)) for name, count in summaries.responses.items()]
    return Layout(len(columns), blocks, strengths, linear, [parents(i) for i in range(len(names))], width)


def _joint_layout(summaries: ConditionalSummaries, width: int) -> Layout:
    """The metallicities' line is measured by itself. The noise comes next, and the coefficients last."""
    size, linear, line = len(summaries.whitening.priors), summaries.linear, summaries.line
    features = dict(enumerate(summaries.features, 2 * size + len(summaries.spreads) * len(linear)))

    def kind(target: int) -> int:
        return 0 if target in line else 2 if target in linear else 1

    def read_by(own: int) -> list[int]:
        targets = [i for i in range(size) if kind(i) == own]
        frames = [size + i for i in targets] + ([] if own == 2 else targets)
        return frames + [i for i, feature in features.items() if own and feature.name not in FOR_THE_ALARM_ONLY]

    order = sorted(range(size), key=linear.__contains__)
    parents = [[j for j in order[: order.index(i)] if kind(i) in (2, kind(j))] for i in range(size)]
    blocks = [(len(list(run)), read_by(own)) for own, run in groupby(range(size), kind)]
    columns = summaries.table.shape[1]  # after which come the targets
    strengths = [(1, [i, size + i, columns + i]) for i in summaries.spreads]
    return Layout(columns, blocks, strengths, linear, parents, width)
