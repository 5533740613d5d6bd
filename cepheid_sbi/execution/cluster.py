"""The only module that touches Dask."""

import logging
from collections.abc import Callable, Generator
from contextlib import ExitStack

from simulator.support.errors import InputError
from simulator.support.tasks import Chunk

_PATIENCE = 10  # seconds to wait for a scheduler


def serialise(function: Callable[..., object]) -> bytes:
    """A user's function as it would be sent to a worker, to tell one version of it from another."""
    import cloudpickle

    code = getattr(function, "__code__", None)
    return cloudpickle.dumps((function, code))


def on_dask(
    function: Callable[[int], Chunk], numbers: list[int], jobs: int, scheduler: str | None
) -> Generator[tuple[int, Chunk], None, None]:
    """Each chunk once, as it finishes. The scheduler hands a lost worker's chunks to the others."""
    from distributed import Client, KilledWorker, LocalCluster, as_completed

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
            client = stack.enter_context(Client(address, timeout=_PATIENCE, set_as_default=False))
        except (OSError, ValueError):
            raise InputError(
                f"No Dask scheduler answers at {scheduler}. Check the address, as in tcp://host:8786."
            ) from None
        waiting = dict(zip(client.map(function, numbers, pure=False), numbers, strict=True))
        for future in as_completed(list(waiting), loop=client.loop):
            try:
                yield waiting.pop(future), future.result()
            except KilledWorker:
                raise InputError(
                    "One chunk killed several workers in turn. Give each more memory, and run again."
                ) from None
            future.release()
