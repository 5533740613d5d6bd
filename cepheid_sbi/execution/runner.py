"""Runs chunks of work on threads or on Dask, and saves finished chunks so that an interrupted job can resume."""

import hashlib
import tomllib
from collections.abc import Callable, Generator
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from cepheid_sbi.execution import cluster
from cepheid_sbi.execution.progress import display
from cepheid_sbi.version import __version__
from simulator.catalogue import fingerprint
from simulator.design import Sample
from simulator.model.description import Model
from simulator.model.file import to_toml
from simulator.support.errors import InputError, check_count
from simulator.support.spelling import option
from simulator.support.storage import read_cached_arrays, write_atomically
from simulator.support.tasks import Chunk, Progress, stream, working_threads
from simulator.support.threads import one_blas_thread


def _identity(part: object) -> bytes:
    """Serialise one input of a job to the bytes that its key hashes."""
    if isinstance(part, Model):
        return repr(tomllib.loads(to_toml(part.replace({"misfit": "fail"})))).encode() + b"".join(
            map(cluster.serialise, part.functions.values())
        )
    if isinstance(part, Sample):
        optional: list[object] = [] if part.template is None else [part.template]
        optional += [dict(part.columns)] if part.columns else []
        optional += [fingerprint(part.ladder)] if part.ladder else []
        return _identity([part.stars, part.errors, part.parent, part.error_scale, part.correlation, *optional])
    if isinstance(part, dict | list | tuple):
        return b"[" + b",".join(map(_identity, part.items() if isinstance(part, dict) else part)) + b"]"
    return part.tobytes() if isinstance(part, np.ndarray) else repr(part).encode()


def job_key(*parts: object) -> str:
    """Return a hash of the package's version and of `parts`, the inputs on which a job's result depends."""
    return hashlib.sha256(_identity([__version__, *parts])).hexdigest()[:16]


def _on_threads(function: Callable[[int], Chunk], numbers: list[int]) -> Generator[tuple[int, Chunk], None, None]:
    """Yield each (number, chunk) from a thread pool. numpy and JAX release the GIL, so threads can use a few cores."""
    pool = ThreadPoolExecutor(working_threads())
    try:
        with one_blas_thread():
            futures = {pool.submit(function, number): number for number in numbers}
            for future in as_completed(futures):
                yield futures.pop(future), future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


@dataclass(frozen=True)
class Job:
    """The arguments that every long job takes."""

    seed: int = 0
    jobs: int = 1
    scheduler: str | None = None
    checkpoint: str | Path | None = None
    device: str = "cpu"
    progress: bool = True

    def __post_init__(self) -> None:
        check_count("The number of jobs", self.jobs, 1, 1024)
        if self.scheduler and self.jobs > 1:
            raise InputError(f"Give either {option('jobs')} or {option('scheduler')}, not both.")

    @cached_property
    def show(self) -> Progress:
        return display(self.progress)

    def stream(self, purpose: str) -> np.random.Generator:
        return stream(self.seed, purpose)

    def runner(self, *identity: object) -> "Runner":
        """Return a Runner whose checkpoints are keyed by `identity`: everything on which the work's result depends."""
        return Runner(job_key(*identity), self.jobs, self.scheduler, self.checkpoint, self.show)


class Runner:
    """A ChunkRunner on threads or on Dask. Given a `checkpoint` folder, it saves each chunk under the job's key."""

    def __init__(
        self, key: str, jobs: int, scheduler: str | None, checkpoint: str | Path | None, progress: Progress
    ) -> None:
        self.jobs = jobs
        self.scheduler = scheduler
        self.progress = progress
        self.folder = Path(checkpoint, key) if checkpoint else None

    def load(self, name: str) -> Chunk | None:
        return read_cached_arrays(self.folder / f"{name}.npz") if self.folder else None

    def keep(self, name: str, chunk: Chunk) -> None:
        if self.folder:
            write_atomically(self.folder / f"{name}.npz", chunk)

    def __call__(self, label: str, function: Callable[[int], Chunk], count: int) -> list[Chunk]:
        done = {number: chunk for number in range(count) if (chunk := self.load(f"chunk-{number}")) is not None}
        label = f"{label} (resumed)" if done else label
        self.progress(label, len(done), count)
        if missing := [number for number in range(count) if number not in done]:
            on_dask = self.scheduler or self.jobs > 1
            results = (
                cluster.on_dask(function, missing, self.jobs, self.scheduler)
                if on_dask
                else _on_threads(function, missing)
            )
            with closing(results):
                for number, chunk in results:
                    self.keep(f"chunk-{number}", chunk)
                    done[number] = chunk
                    self.progress(label, len(done), count)
        return [done[number] for number in range(count)]
