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
MOST_FAILED = 0.02


def unless_too_few(found: Finding, too_few: bool) -> Finding:
    """Return the finding, with a pass made a warning if the mocks were too few for it to mean anything."""
    if too_few and found.status == "passed":
        return found._replace(status="warning", advice="Use more mocks.")
    return found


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
        """(mocks, names); NaN for a parameter that the mocks' model does not have."""
        values = self.model.values(mocks.values)
        return np.column_stack([np.broadcast_to(values.get(name, np.nan), len(mocks)) for name in names])

    def measure(self, label: str, function: Callable[[Mocks, np.random.Generator], Chunk], run: ChunkRunner) -> Chunk:
        """Join `function`'s arrays over the mocks that filled their catalogues, with their numbers in "mock"."""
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

    def account(self, measured: Chunk) -> Outcome:
        """What became of every mock."""
        failed = measured["mock"][measured["failed"]].tolist()
        unfilled = self.count - len(measured["mock"])
        counts = {"mocks": self.count, "unfilled": unfilled, "failed": len(failed), "failed_mocks": failed}
        notes = [f"{unfilled} of {self.count} parameter draws could not fill a catalogue."] if unfilled else []
        if any(sample.template is not None for sample in self.design.values()):
            notes.append("The mocks keep the catalogue's stars, and draw their parallaxes and metallicities again.")
        if failed:
            notes.append(f"The fit failed on {len(failed)} mocks, which stay in the figures: {str(failed[:30])[1:-1]}.")
        most = int(MOST_FAILED * self.count + 1)
        problems = [f"More than {MOST_FAILED:.0%} of the fits failed."] if len(failed) > most else []
        found = finding("mock_fits", not problems, f"{len(failed)} failed", f"≤ {most}")
        return Outcome({}, counts, problems, notes, findings=[found])
