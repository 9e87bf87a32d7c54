"""Where runs are made: in this thread, in local processes, or on the user's executor."""

import traceback
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor, Future
from dataclasses import dataclass
from numbers import Integral
from typing import Any


@dataclass(frozen=True)
class Crash:
    """The traceback of a run that raised, as text because an exception may not survive pickling."""

    text: str


def attempt(number: int, function: Callable[..., Any], *arguments: Any) -> Any:
    """Make one run. `number` keeps Dask from taking two runs for the same task."""
    try:
        return function(*arguments)
    except (Exception, SystemExit):  # noqa: BLE001 (recorded as the run's failure)
        return Crash(traceback.format_exc())


class Workers:
    """Makes up to `count` runs at once. This base class makes each one on the spot."""

    count = 1

    def submit(self, *task: Any) -> Future:
        future: Future = Future()
        future.set_result(attempt(*task))
        return future

    def close(self) -> None:
        """Stop what this object started."""


class Borrowed(Workers):
    """The user's executor, which is left running."""

    def __init__(self, executor: Executor, count: int) -> None:
        self._executor, self.count = executor, count

    def submit(self, *task: Any) -> Future:
        return self._executor.submit(attempt, *task)


class Processes(Workers):
    """Local processes. Each is a pool of its own, because a dead worker fails all the runs of its pool."""

    def __init__(self, count: int) -> None:
        self.count = count
        self._pools: dict[Any, Future] = {}

    def submit(self, *task: Any) -> Future:
        from loky import ProcessPoolExecutor

        for pool in [pool for pool, future in self._pools.items() if future.done()]:
            try:
                self._pools[pool] = pool.submit(attempt, *task)
                return self._pools[pool]
            except BrokenExecutor:
                del self._pools[pool]
                pool.shutdown(wait=False)
        pool = ProcessPoolExecutor(max_workers=1, timeout=60)  # the timeout ends a worker whose parent was killed
        self._pools[pool] = pool.submit(attempt, *task)
        return self._pools[pool]

    def close(self) -> None:
        for pool, future in self._pools.items():
            pool.shutdown(kill_workers=not future.done())


def choose_workers(workers: int | None, executor: Executor | None) -> Workers:
    """Check the two options. No process starts until the first run."""
    if workers is not None and (not isinstance(workers, Integral) or workers < 1):
        raise ValueError(f"`workers` must be a whole number of at least 1, got {workers!r}.")
    if executor is None:
        return Workers() if workers is None else Processes(int(workers))
    if not isinstance(executor, Executor):
        raise TypeError("`executor` must be a concurrent.futures.Executor. For Dask, give client.get_executor().")
    client = getattr(executor, "_client", None)
    count = workers or getattr(executor, "_max_workers", None) or (client and sum(client.nthreads().values()))
    if not count:
        raise ValueError("The size of `executor` is unknown. Give `workers`: how many runs to make at once.")
    return Borrowed(executor, int(count))
