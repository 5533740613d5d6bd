"""A numbered set of mocks. The same seed gives the same mocks to every engine and any number of workers."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from simulator.design import Design
from simulator.generation.mocks import Mocks, at_truth, draw_from_prior, expand_truth, simulate
from simulator.model.description import Model
from simulator.support.errors import MAX_MOCKS, InputError, check_count
from simulator.support.tasks import Chunk, ChunkRunner, chunk_sizes, concatenate, stream
from validation.findings import Finding, finding
from validation.outcome import Outcome

_MOCKS_PER_CHUNK = 10
MAX_FAILED_FRACTION = 0.02


def warn_if_too_few(row: Finding, too_few: bool) -> Finding:
    """Return the finding, with a pass made a warning if the mocks were too few for it to mean anything."""
    if too_few and row.status == "passed":
        return row._replace(status="warning", advice="Use more mocks.")
    return row


@dataclass(frozen=True)
class MockSet:
    """Mocks at a fixed `truth`, or drawn from the model's prior if there is none."""

    model: Model
    design: Design
    count: int
    seed: int
    truth: Mapping[str, float] | None = None

    def __post_init__(self) -> None:
        check_count("The number of mocks", self.count, 2, MAX_MOCKS)
        expand_truth(self.model, self.truth or {})

    def truths(self, mocks: Mocks, names: list[str]) -> np.ndarray:
        """Return the true values with shape (mocks, names). A parameter that the mocks' model lacks is NaN."""
        values = self.model.values(mocks.values)
        return np.column_stack([np.broadcast_to(values.get(name, np.nan), len(mocks)) for name in names])

    def measure(self, label: str, function: Callable[[Mocks, np.random.Generator], Chunk], run: ChunkRunner) -> Chunk:
        """Apply `function` to the mocks with full catalogues, and concatenate its arrays. "mock" has their indices."""
        sizes = chunk_sizes(self.count, _MOCKS_PER_CHUNK)

        def chunk(number: int) -> Chunk:
            rng = stream(self.seed, "mocks", number)
            size = _MOCKS_PER_CHUNK
            values = (
                draw_from_prior(self.model, size, rng)
                if self.truth is None
                else at_truth(self.model, self.truth, size, rng)
            )
            mocks = simulate(self.model, self.design, values, rng, covariates=True)
            rows = np.flatnonzero(mocks.filled[: sizes[number]])
            if not len(rows):
                return {}
            return function(mocks.select(rows), stream(self.seed, "fits", number)) | {"mock": number * size + rows}

        chunks = [chunk for chunk in run(label, chunk, len(sizes)) if chunk]
        if sum(len(chunk["mock"]) for chunk in chunks) < 2:
            raise InputError("The cuts leave the mocks without stars. Loosen them, or change the truth or priors.")
        return concatenate(chunks)

    def tally(self, measured: Chunk) -> Outcome:
        """Count the unfilled catalogues and the failed fits, and fail the check if too many fits failed."""
        failed = measured["mock"][measured["failed"]].tolist()
        unfilled = self.count - len(measured["mock"])
        counts = {"mocks": self.count, "unfilled": unfilled, "failed": len(failed), "failed_mocks": failed}
        notes = (
            [f"{unfilled} of {self.count} mocks are left out, since too few of their stars passed the cuts."]
            if unfilled
            else []
        )
        if any(sample.template is not None for sample in self.design.values()):
            notes.append("The mocks keep the catalogue's stars, and draw their parallaxes and metallicities again.")
        if failed:
            notes.append(
                f"The fit failed on {len(failed)} mocks, which are still counted in the results. "
                f"They include the mocks numbered {str(failed[:30])[1:-1]}."
            )
        max_failed = int(MAX_FAILED_FRACTION * self.count + 1)
        problems = (
            [f"More than {MAX_FAILED_FRACTION:.0%} of the mocks' fits failed."] if len(failed) > max_failed else []
        )
        convergence = finding("mock_fits", not problems, f"{len(failed)} failed", f"≤ {max_failed}")
        return Outcome({}, counts, problems, notes, findings=[convergence])
