"""From the options of `minimize` to its workers."""

from concurrent.futures import Executor
from numbers import Integral

from mfbo._campaign.execution.local import Processes
from mfbo._campaign.execution.workers import Borrowed, Workers
from mfbo._upstream.executors import dask_client, pool_size


def choose_workers(workers: int | None, executor: Executor | None, timed: bool) -> Workers:
    """Check the options. No process starts until the first run. Only a run in another process can be `timed` out."""
    if workers is not None and (not isinstance(workers, Integral) or workers < 1):
        raise ValueError(f"`workers` must be a whole number of at least 1, got {workers!r}.")
    count = None if workers is None else int(workers)
    if executor is None:
        return Processes(count or 1) if count or timed else Workers()
    if not isinstance(executor, Executor):
        raise TypeError("`executor` must be a concurrent.futures.Executor. For Dask, give client.get_executor().")
    if (client := dask_client(executor)) is not None:
        from mfbo._campaign.execution.cluster import Cluster

        return Cluster(executor, client, count)
    if not (count := count or pool_size(executor)):
        raise ValueError("The size of `executor` is unknown. Give `workers`: how many runs to make at once.")
    return Borrowed(executor, count)
