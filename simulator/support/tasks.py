"""Splitting long computations into chunks. The engines request chunks; the caller runs and stores them."""

import os
from collections.abc import Callable, Iterable

import numpy as np

Chunk = dict[str, np.ndarray]
# (label, function of the chunk index, number of chunks) -> the chunks in order
ChunkRunner = Callable[[str, Callable[[int], Chunk], int], Iterable[Chunk]]
# (label, steps done, total steps)
Progress = Callable[[str, int, int], None]


def usable_cores() -> int:
    """Return the number of cores available to this process, which in a batch job is often fewer than all."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_serially(label: str, function: Callable[[int], Chunk], count: int) -> Iterable[Chunk]:
    return map(function, range(count))


def no_progress(label: str, done: int, total: int) -> None:
    """Ignore a progress update."""


def stream(seed: int, purpose: str, chunk: int = 0) -> np.random.Generator:
    """Return a random generator that depends on the seed, the purpose and the chunk, but never on the worker."""
    return np.random.default_rng([seed, chunk, *purpose.encode()])


def chunk_sizes(total: int, size: int) -> list[int]:
    return [min(size, total - start) for start in range(0, total, size)]


def concatenate(chunks: Iterable[Chunk]) -> Chunk:
    """Concatenate the chunks' arrays key by key, emptying the chunks."""
    parts = list(chunks)
    return {key: np.concatenate([part.pop(key) for part in parts]) for key in list(parts[0])}


def working_threads() -> int:
    """Return the thread count for numpy or JAX work. More than four would mostly wait for the interpreter lock."""
    return min(usable_cores(), 4)
