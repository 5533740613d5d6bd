"""Drawing figures on several cores. matplotlib holds the interpreter lock, so it takes processes."""

import multiprocessing
import sys
from collections.abc import Callable, Sequence

_may_fork = False


def allow() -> None:
    """Only for a process of our own that has no threads. A fork shares the libraries that are already loaded."""
    global _may_fork
    _may_fork = sys.platform == "linux"


def run(tasks: Sequence[Callable[[], object]]) -> None:
    """Each must leave its work in files."""
    others = [multiprocessing.get_context("fork").Process(target=task) for task in tasks[:-1]] if _may_fork else []
    for process in others:
        process.start()
    try:
        for task in tasks[len(others) :]:
            task()
    finally:
        for process in others:
            process.join()
    if any(process.exitcode for process in others):
        raise ChildProcessError("A figure could not be drawn.")
