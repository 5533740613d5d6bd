"""How long work is split up. The engines ask for chunks; the caller decides where they run and are kept."""

import os
from collections.abc import Callable, Iterable

import numpy as np

Chunk = dict[str, np.ndarray]
# (what the work is, the function of a chunk's number, how many chunks) -> the chunks in order
ChunkRunner = Callable[[str, Callable[[int], Chunk], int], Iterable[Chunk]]
# (what the work is, steps done, steps in all)
Progress = Callable[[str, int, int], None]


def usable_cores() -> int:
    """A batch job is often confined to fewer cores than its machine has."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_serially(label: str, function: Callable[[int], Chunk], count: int) -> Iterable[Chunk]:
    return map(function, range(count))


def no_progress(label: str, done: int, total: int) -> None:
    """Show nothing."""


def stream(seed: int, purpose: str, chunk: int = 0) -> np.random.Generator:
    """Random numbers that depend on the seed, their purpose and the chunk, never on the worker."""
    return np.random.default_rng([seed, chunk, *purpose.encode()])


def chunk_sizes(total: int, size: int) -> list[int]:
    return [min(size, total - start) for start in range(0, total, size)]


def concatenate(chunks: Iterable[Chunk]) -> Chunk:
    parts = list(chunks)
    return {key: np.concatenate([part.pop(key) for part in parts]) for key in list(parts[0])}


def working_threads() -> int:
    """For work in numpy or JAX. More than four would mostly wait for the interpreter lock."""
    return min(usable_cores(), 4)
