"""What `concurrent.futures.Executor` does not tell."""

from concurrent.futures import Executor
from typing import Any


def pool_size(executor: Executor) -> int | None:
    return getattr(executor, "_max_workers", None)


def pool_processes(executor: Executor) -> list[int]:
    """The ids of a process pool's workers."""
    return list(getattr(executor, "_processes", None) or ())


def dask_client(executor: Executor) -> Any:
    """The client behind `client.get_executor()`, or None."""
    client = getattr(executor, "_client", None)
    return client if hasattr(client, "nthreads") else None
