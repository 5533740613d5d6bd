"""Network designs on the same simulations: `python -m benchmarks.network_designs`.

The score is the mean log posterior density at the truth, on simulations that none was trained on. A
difference in it is a difference in Kullback–Leibler divergence from the exact posterior, in nats.
"""

import time
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from cepheid_sbi import load_model
from cepheid_sbi.execution.runner import Runner
from sbi_pipeline.compression.summaries import Summaries
from sbi_pipeline.network.estimator import Estimator, Layout
from sbi_pipeline.network.layout import layout_for
from sbi_pipeline.network.training import Checkpoint, fit_estimator
from sbi_pipeline.simulations import Summariser
from simulator.design import make_design
from simulator.generation.mocks import draw_from_prior, simulate
from simulator.support.tasks import Chunk, concatenate, no_progress, stream

TRAINING, TESTING, EPOCHS = 60_000, 10_000, 5
MODEL = load_model("mw")
DESIGN = make_design(MODEL)
STAR_COLUMNS = ("logP", "mW", "OH", "parallax", "mW_err", "parallax_err")


class WithSetEmbedding(Estimator):
    """Also reads the stars, which follow the summaries in each row, through a mean-pooled network for each campaign."""

    def __init__(self, layout: Layout, summaries: int) -> None:
        super().__init__(layout)
        self.summaries = summaries
        self.per_star = nn.ModuleList(
            nn.Sequential(nn.Linear(6, 24), nn.SiLU(), nn.Linear(24, 24), nn.SiLU()) for _ in DESIGN
        )
        self.to_context = nn.Linear(24 * len(DESIGN), layout.targets * layout.width)

    def _read(self, table: Tensor) -> tuple[Tensor, Tensor]:
        inputs, context = super()._read(table)
        campaigns = table[:, self.summaries :].unflatten(1, (-1, 6)).split([s.stars[0] for s in DESIGN.values()], dim=1)
        pooled = [net(stars).mean(dim=1) for net, stars in zip(self.per_star, campaigns, strict=True)]
        return inputs, context + self.to_context(torch.cat(pooled, dim=1))


def widened(layout: Layout, table: np.ndarray) -> Layout:
    """The layout for a table with further columns, past which the targets now stand."""
    added = table.shape[1] - layout.columns
    strengths = [(count, [c + added * (c >= layout.columns) for c in columns]) for count, columns in layout.strengths]
    return replace(layout, columns=table.shape[1], strengths=strengths)


def chunk(number: int) -> Chunk:
    rng = stream(0, "designs", number)
    mocks = simulate(MODEL, DESIGN, draw_from_prior(MODEL, 1000, rng), rng).only_filled()
    summaries, priors = Summaries(MODEL, DESIGN, mocks.stars), MODEL.parameters
    targets = summaries.whitening.to_targets(mocks.values)
    scores = np.column_stack([prior.to_normal(mocks.values[name]) for name, prior in priors.items()])
    stars = np.concatenate(
        [np.stack([own[key] for key in STAR_COLUMNS], axis=-1) for own in mocks.stars.values()], axis=1
    )
    stars = (stars - [1, 6, 0, 0.6, 0.02, 0.02]) / [0.7, 2.5, 0.8, 0.5, 0.01, 0.01]
    # Whitening only the relation's four: the others stay normal scores of their priors.
    to_scores = (
        sum(prior.log_density(mocks.values[name]) for name, prior in priors.items())
        + np.sum(scores**2 + np.log(2 * np.pi), axis=1) / 2
    )
    linear = np.log(summaries.whitening.scale[:, :4] * np.diagonal(summaries.whitening.factor, axis1=1, axis2=2)).sum(
        axis=1
    )
    return {
        "table": summaries.table,
        "stars": stars.reshape(len(stars), -1).astype(np.float32),
        "targets": targets,
        "slope": summaries.whitening.from_targets(targets)[1],
        "plain targets": np.column_stack([targets[:, :4], scores[:, 4:]]),
        "plain slope": to_scores - linear,
    }


def score(
    label: str,
    estimator: Estimator,
    rows: Chunk,
    table: np.ndarray,
    kind: str = "",
    count: int = TRAINING,
    seed: int = 0,
) -> np.ndarray:
    start, targets = time.perf_counter(), rows[f"{kind}targets"].astype(np.float32)
    fit_estimator(
        estimator,
        targets[:count],
        table[:count],
        epochs=EPOCHS,
        seed=seed,
        device="cpu",
        checkpoint=Checkpoint(),
        progress=no_progress,
    )
    with torch.no_grad():
        densities = (
            rows[f"{kind}slope"][TRAINING:]
            - estimator.loss(torch.tensor(targets[TRAINING:]), torch.tensor(table[TRAINING:])).numpy()
        )
    print(f"{label}: {densities.mean():.2f} after {time.perf_counter() - start:.0f} s")
    return densities


def main() -> None:
    torch.manual_seed(0)
    rows = concatenate(Runner("", 1, None, None, no_progress)("", chunk, (TRAINING + TESTING) // 1000))
    layout, table = (
        layout_for(MODEL, Summariser(MODEL).example(DESIGN), 32),
        rows["table"],
    )
    pair = [score(f"As shipped, seed {seed}", Estimator(layout), rows, table, seed=seed) for seed in (0, 1)]
    print(f"An ensemble of those two: {np.mean(np.logaddexp(*pair) - np.log(2)):.2f}")
    score("Half the simulations", Estimator(layout), rows, table, count=TRAINING // 2)
    unframed = np.column_stack([table, table[:, : 2 * layout.targets]])  # the frames stay as inputs, but frame nothing
    unframed[:, 4 : layout.targets], unframed[:, layout.targets + 4 : 2 * layout.targets] = 0, 0
    moved = [
        (size, [c + table.shape[1] * (c < 2 * layout.targets) for c in columns]) for size, columns in layout.blocks
    ]
    score(
        "Nuisance parameters not whitened",
        Estimator(replace(widened(layout, unframed), blocks=moved)),
        rows,
        unframed,
        "plain ",
    )
    with_stars = np.column_stack([table, rows["stars"]])
    score(
        "With a learnt set embedding",
        WithSetEmbedding(widened(layout, with_stars), table.shape[1]),
        rows,
        with_stars,
    )


if __name__ == "__main__":
    main()
