"""An autoregressive density estimator: each target is a Gaussian mixture given the summaries and the earlier targets.

The targets of the linear parameters come last. Their selection bias depends on the cuts and the populations, and is
far easier to learn from those parameters than from a sample that constrains them weakly.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from sbi_pipeline.network.standardised import StandardisedEstimator, compress

_COMPONENTS = 5
_COLOUR_COMPONENTS = 3
_COLOUR_WIDTH = 8
_SELECTION_CONTEXT = 6  # the numbers to which the summaries are compressed for the colours' targets


@dataclass(frozen=True)
class Layout:
    """The estimator's architecture. Each block is (number of consecutive targets, summary columns that they read)."""

    columns: int
    blocks: list[tuple[int, list[int]]]
    strengths: list[tuple[int, list[int]]]  # likewise for each campaign's responses; indices past `columns` are targets
    linear: list[int]  # the targets that the responses act on
    parents: list[list[int]]  # for each target, the earlier targets on which it is conditioned
    width: int
    shallow: Sequence[int] = ()  # the blocks that need no hidden layers of their own
    colours: int = 0  # the number of further targets, for the colours of several bands
    is_selected: bool = False  # a selection on the bands may bias those targets, so they read all the summaries

    @property
    def targets(self) -> int:
        return sum(size for size, _ in self.blocks)

    @property
    def sampling_order(self) -> list[int]:
        """The targets in an order in which each follows its parents."""
        others = [i for i in range(self.targets) if i not in self.linear]
        return others + sorted(self.linear, key=lambda i: len(set(self.parents[i]) & set(self.linear)))


def _mlp(inputs: int, width: int, outputs: int) -> nn.Module:
    return nn.Sequential(
        nn.Linear(inputs, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU(), nn.Linear(width, outputs)
    )


def _apply(nets: nn.Module, blocks: list[tuple[int, list[int]]], inputs: Tensor) -> Tensor:
    """Apply each subnetwork to its block's columns, and concatenate the results as (outputs, batch)."""
    return torch.cat([net(inputs[:, columns]).T for net, (_, columns) in zip(nets.children(), blocks, strict=True)])


def _as_mixture(outputs: Tensor) -> tuple[Tensor, ...]:
    """Return the means, log sds and log weights in a last layer's outputs, each as (targets, components, batch)."""
    mean, log_sd, weight = outputs.chunk(3, dim=1)
    return mean, log_sd.clamp(-7, 5), weight.log_softmax(1)


def _log_mixture(targets: Tensor, mean: Tensor, log_sd: Tensor, log_weight: Tensor) -> Tensor:
    """Return the joint log density of (batch, targets), each under its own mixture."""
    terms = log_weight - log_sd - ((targets.T[:, None] - mean) * (-log_sd).exp()) ** 2 / 2
    return terms.logsumexp(1).sum(0) - len(mean) * math.log(2 * math.pi) / 2


def _draw_mixture(normal: Tensor, uniform: Tensor, mean: Tensor, log_sd: Tensor, log_weight: Tensor) -> Tensor:
    """Convert random numbers (targets, batch) to draws from each target's mixture."""
    chosen = (log_weight.exp().cumsum(1)[:, :-1] < uniform[:, None]).sum(1, keepdim=True)
    return (mean + log_sd.exp() * normal[:, None]).gather(1, chosen)[:, 0]


class _PerTarget(nn.Module):
    """A separate linear layer for each target, on (targets, inputs, batch)."""

    def __init__(self, targets: int, inputs: int, outputs: int, gain: float = 1.0) -> None:
        super().__init__()
        self.weight = nn.Parameter(gain * torch.randn(targets, inputs, outputs) / math.sqrt(inputs))
        self.bias = nn.Parameter(torch.zeros(targets, 1, outputs))

    def forward(self, x: Tensor, which: slice) -> Tensor:
        return torch.baddbmm(self.bias[which].mT, self.weight[which].mT, x)


class Estimator(StandardisedEstimator):
    earlier: Tensor

    def __init__(self, layout: Layout) -> None:
        targets = layout.targets
        width = layout.width
        blocks = nn.ModuleList(
            nn.Linear(len(columns), size * width)
            if i in layout.shallow
            else _mlp(len(columns), 2 * width, size * width)
            for i, (size, columns) in enumerate(layout.blocks)
        )
        super().__init__(blocks, targets + layout.colours, layout.columns + 2 * layout.colours, layout.columns)
        self.layout = layout
        self.strengths = nn.ModuleList(_mlp(len(columns), width, count) for count, columns in layout.strengths)
        self.from_earlier = nn.Linear(2 * targets, targets * width, bias=False)
        self.hidden = _PerTarget(targets, width, width)
        self.mixture = _PerTarget(targets, width, 3 * _COMPONENTS, 0.05)
        self.mixture.bias.data[..., :_COMPONENTS] = torch.linspace(-1, 1, _COMPONENTS)
        mask = torch.tensor([[float(i in parents) for i in range(targets)] for parents in layout.parents])
        self.register_buffer("earlier", mask.repeat_interleave(width, 0).repeat(1, 2), persistent=False)

    @torch.no_grad()
    def shrink_linear(self, factor: float) -> None:
        """Scale the weights that serve the linear targets alone, but not those of the responses' strengths."""
        for layer in (self.hidden, self.mixture):
            layer.weight[self.layout.linear] *= factor
        ends = accumulate(size for size, _ in self.layout.blocks)
        for block, (size, _), end in zip(self.net.children(), self.layout.blocks, ends, strict=True):
            if set(range(end - size, end)) <= set(self.layout.linear):
                for weights in block.parameters():
                    weights.mul_(factor)

    def _read(self, table: Tensor) -> tuple[Tensor, Tensor]:
        """Return the standardised summaries, and the targets' context vectors as (targets × width, batch)."""
        inputs = self.standardised(table)
        return inputs, _apply(self.net, self.layout.blocks, inputs)

    def _conditioning_inputs(self, offsets: Tensor, table: Tensor) -> Tensor:
        """Return the targets as inputs to other targets: clipped, and as approximate normal scores of their priors."""
        targets = self.layout.targets
        scores = table[:, :targets] + table[:, targets : 2 * targets].exp() * offsets
        return torch.cat([offsets.clamp(-15, 15), scores], dim=1)

    def _shift(self, targets: Tensor, table: Tensor, inputs: Tensor) -> Tensor:
        """Return the shift of the linear targets given the other targets: Σ learned strength × response."""
        layout = self.layout
        shift = torch.zeros_like(targets)
        if layout.strengths and layout.linear:
            inputs = torch.cat([inputs, self._conditioning_inputs(targets, table)], dim=1)
            strengths = 1 + _apply(self.strengths, layout.strengths, inputs).T
            responses = table[:, 2 * layout.targets :][:, : strengths.shape[1] * len(layout.linear)]
            shift[:, layout.linear] = (responses.unflatten(1, (strengths.shape[1], -1)) * strengths[..., None]).sum(1)
        return shift

    def _mixtures(self, offsets: Tensor, table: Tensor, context: Tensor, which: slice) -> tuple[Tensor, ...]:
        """Return the means, log sds and log weights of the targets `which`, each as (targets, components, batch)."""
        width = self.layout.width
        units = slice(which.start * width, which.stop * width)
        selected = context if len(self.earlier[units]) == len(context) else context[units]
        x = torch.addmm(
            selected, self.from_earlier.weight[units] * self.earlier[units], self._conditioning_inputs(offsets, table).T
        )
        x = self.hidden(silu(x.unflatten(0, (-1, width))), which)
        return _as_mixture(self.mixture(silu(x), which))

    def log_prob(self, input: Tensor, condition: Tensor, **_: object) -> Tensor:
        """Return the log density (draws, batch) of targets (draws, batch, targets) given summaries (batch, columns)."""
        draws = len(input)
        batch = max(input.shape[1], len(condition))
        count = self.layout.targets
        table = condition.expand(batch, -1)
        targets = input.expand(-1, batch, -1).flatten(0, 1)
        inputs, context = self._read(table)
        if draws > 1:
            table = table.repeat(draws, 1)
            inputs = inputs.repeat(draws, 1)
            context = context.repeat(1, draws)
        offsets = targets - self._shift(targets, table, inputs)
        mean, log_sd, log_weight = self._mixtures(offsets, table, context, slice(0, count))
        return _log_mixture(offsets, mean, log_sd, log_weight).reshape(draws, batch)

    def sample(
        self, sample_shape: torch.Size, condition: Tensor, generator: torch.Generator | None = None, **_: object
    ) -> Tensor:
        """Draw targets (draws, batch, targets) given summaries (batch, columns)."""
        (draws,) = sample_shape
        count = self.layout.targets
        inputs, context = self._read(condition)
        table = condition.repeat(draws, 1)
        inputs = inputs.repeat(draws, 1)
        context = context.repeat(1, draws)
        normal = torch.randn(count, len(table), generator=generator).to(table)
        uniform = torch.rand(count, len(table), generator=generator).to(table)
        offsets = table.new_zeros(len(table), count)
        for i in self.layout.sampling_order:
            one = slice(i, i + 1)
            offsets[:, i] = _draw_mixture(normal[one], uniform[one], *self._mixtures(offsets, table, context, one))[0]
        return (offsets + self._shift(offsets, table, inputs)).unflatten(0, (draws, -1))


class BandEstimator(Estimator):
    """An estimator with further targets for the colours, which the pilot fit leaves nearly independent and normal.

    Each has a small network of its own pilot estimate and error. Those are the table's first columns.
    """

    colour_mean: Tensor
    colour_spread: Tensor

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        count = layout.colours
        context = _SELECTION_CONTEXT * layout.is_selected
        self.selection = _mlp(layout.columns + 2 * count, layout.width, context) if context else None
        self.colour_hidden = _PerTarget(count, 2 + context, _COLOUR_WIDTH)
        self.colour_mixture = _PerTarget(count, _COLOUR_WIDTH, 3 * _COLOUR_COMPONENTS, 0.05)
        self.colour_mixture.bias.data[..., :_COLOUR_COMPONENTS] = torch.linspace(-0.3, 0.3, _COLOUR_COMPONENTS)
        self.register_buffer("colour_mean", torch.zeros(2 * count))
        self.register_buffer("colour_spread", torch.ones(2 * count))

    def _split(self, table: Tensor) -> tuple[Tensor, ...]:
        return table.tensor_split([2 * self.layout.colours], dim=-1)

    def standardise_by(self, table: Tensor) -> None:
        colours, grey = self._split(table)
        super().standardise_by(grey)
        self.colour_mean, self.colour_spread = colours.mean(0), colours.std(0) + 1e-3

    def _colour_mixtures(self, table: Tensor) -> tuple[Tensor, ...]:
        colours, grey = self._split(table)
        colours = compress((colours - self.colour_mean) / self.colour_spread)
        inputs = colours.T.unflatten(0, (2, -1)).transpose(0, 1)
        if self.selection:
            context = self.selection(torch.cat([colours, self.standardised(grey)], dim=1))
            inputs = torch.cat([inputs, context.T.expand(len(inputs), -1, -1)], dim=1)
        return _as_mixture(self.colour_mixture(silu(self.colour_hidden(inputs, slice(None))), slice(None)))

    def log_prob(self, input: Tensor, condition: Tensor, **_: object) -> Tensor:
        grey, colours = input.tensor_split([self.layout.targets], dim=-1)
        log_grey = super().log_prob(grey, self._split(condition)[1])
        draws, batch = log_grey.shape
        mixtures = (part.expand(-1, -1, batch).repeat(1, 1, draws) for part in self._colour_mixtures(condition))
        return log_grey + _log_mixture(colours.expand(-1, batch, -1).flatten(0, 1), *mixtures).reshape(draws, batch)

    def sample(
        self, sample_shape: torch.Size, condition: Tensor, generator: torch.Generator | None = None, **_: object
    ) -> Tensor:
        (draws,) = sample_shape
        grey = super().sample(sample_shape, self._split(condition)[1], generator)
        shape = self.layout.colours, draws * len(condition)
        numbers = (draw(shape, generator=generator).to(condition) for draw in (torch.randn, torch.rand))
        colours = _draw_mixture(*numbers, *(part.repeat(1, 1, draws) for part in self._colour_mixtures(condition)))
        return torch.cat([grey, colours.T.unflatten(0, (draws, -1))], dim=-1)


def estimator_for(layout: Layout) -> Estimator:
    return BandEstimator(layout) if layout.colours else Estimator(layout)
