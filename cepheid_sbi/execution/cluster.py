"""Runs chunks of work on a Dask cluster. No other module imports Dask."""

import logging
import pickle
import warnings
from collections.abc import Callable, Generator
from contextlib import ExitStack

from simulator.support.errors import InputError
from simulator.support.tasks import Chunk

_CONNECT_TIMEOUT = 10  # seconds to wait for a scheduler


def serialise(function: Callable[..., object]) -> bytes:
    """Pickle a user's function with its code, so that different versions of the function can be told apart."""
    import cloudpickle

    code = getattr(function, "__code__", None)
    return cloudpickle.dumps((function, code))


def _run_chunk(number: int, pickled_function: bytes) -> Chunk:
    function: Callable[[int], Chunk] = pickle.loads(pickled_function)
    return function(number)


def on_dask(
    function: Callable[[int], Chunk], numbers: list[int], jobs: int, scheduler: str | None
) -> Generator[tuple[int, Chunk], None, None]:
    """Yield each (number, chunk) once, as it finishes. The scheduler reassigns the chunks of a lost worker."""
    import cloudpickle
    from distributed import Client, KilledWorker, LocalCluster, as_completed

    pickled = cloudpickle.dumps(function)
    with ExitStack() as stack:
        address = scheduler or stack.enter_context(
            LocalCluster(
                n_workers=jobs,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                memory_limit=0,
                silence_logs=logging.CRITICAL,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            )
        )
        try:
            client = stack.enter_context(Client(address, timeout=_CONNECT_TIMEOUT, set_as_default=False))
        except (OSError, ValueError):
            raise InputError(
                f"No Dask scheduler answers at {scheduler}. Check the address, as in tcp://host:8786."
            ) from None
        # The function holds the job's data, which may take tens of MB. As a task's result it reaches each worker once,
        # and not with every chunk. Unlike scattered data, it also outlives the workers that hold it.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            shared = client.submit(bytes, pickled, pure=False)
        futures = client.map(_run_chunk, numbers, pickled_function=shared, pure=False)
        waiting = dict(zip(futures, numbers, strict=True))
        for future in as_completed(list(waiting), loop=client.loop):
            try:
                yield waiting.pop(future), future.result()
            except KilledWorker:
                raise InputError(
                    "Several Dask workers died on the same task. Give each worker more memory, and run again."
                ) from None
            future.release()
