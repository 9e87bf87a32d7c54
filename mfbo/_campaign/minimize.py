"""`minimize`."""

import math
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

from mfbo._campaign.campaign import Campaign, ledger_of
from mfbo._campaign.execution.progress import Progress
from mfbo._campaign.records import Trial
from mfbo._campaign.results.result import Result
from mfbo._campaign.state.arguments import in_level_order, positive
from mfbo._campaign.state.settings import numbered_levels
from mfbo.designs._box import Bounds
from mfbo.designs._pool import has_names
from mfbo.designs._space import NamedDesign


def minimize(
    functions: Callable[..., Any] | Sequence[Callable[..., Any]],
    bounds: Bounds | None = None,
    costs: Sequence[float] | None = None,
    budget: float | None = None,
    *,
    workers: int | None = None,
    executor: Executor | None = None,
    timeout: float | Sequence[float | None] | None = None,
    callback: Callable[[Result], Any] | None = None,
    progress: bool = True,
    **options: Any,
) -> Result:
    """Search for the best design until the budget is spent.

    A run that raises, returns NaN or loses its worker is recorded as failed. Ctrl-C and SIGTERM stop the runs that
    are under way, and return what has finished. Any error that ends the search has that as its `result`. With `path`,
    the same call carries on afterwards, and first makes the runs that were left pending.

    Args:
        functions: One per level, from least to most accurate. Each gets the design as a 1-D array, or by name if
            the variables have names, and returns what `Campaign.tell` takes; a dict may add the measured `"cost"`.
            With `checkpoints`, one function `(x, start, stop)` that returns those iterations' history.
        bounds, costs, budget: As for `Campaign`.
        workers: How many runs to make at once; in local processes, unless `executor` is given.
        executor: Makes the runs, such as Dask's `client.get_executor()`.
        timeout: The seconds after which a run has failed: one number, or one per level. Without `executor`, runs are
            then made in another process, which is ended with all that it has started.
        callback: Gets the result so far after each run. If it returns a true value, no more runs are started.
        progress: Whether to show the cost spent and the best value.
        **options: `Campaign`'s other options.

    Raises:
        RunsFailedError: If a level fails six times before it first succeeds, or no run succeeds at all.
    """
    stepped = options.get("checkpoints") is not None
    listed = [functions] if callable(functions) else functions
    if not isinstance(listed, list | tuple) or not all(map(callable, listed)):
        raise TypeError(f"`functions` must be a list with one function per level, got {functions!r}.")
    if stepped and len(listed) != 1:
        raise ValueError("With `checkpoints`, `functions` must be one function (x, start, stop).")
    if not stepped and costs is not None and hasattr(costs, "__len__") and len(costs) != len(listed):
        raise ValueError(f"`costs` has {len(costs)} entries and `functions` has {len(listed)}. Give one per level.")
    if callback is not None and not callable(callback):
        raise TypeError(f"`callback` must be a function of the result so far, got {callback!r}.")
    from mfbo._campaign.execution.choice import choose_workers  # ask and tell do without the machinery for processes
    from mfbo._campaign.execution.loop import Loop
    from mfbo._campaign.execution.tasks import Task

    count = len(options["checkpoints"]) if stepped and hasattr(options["checkpoints"], "__len__") else len(listed)
    limits = check_timeouts(timeout, options.get("levels"), count)
    pool = choose_workers(workers, executor, timed=any(limits))
    campaign, given = (
        Campaign(bounds, costs, budget, **options),
        options.get("candidates") if bounds is None else bounds,
    )

    def task(trial: Trial) -> Task:
        design = _design_of(trial, given)
        if stepped:
            return Task(listed[0], (design, trial.start, trial.stop), limits[trial.level])
        return Task(listed[trial.level], (design,), limits[trial.level])

    with Progress(campaign.budget, progress) as shown:
        return Loop(ledger_of(campaign), pool, task, shown, callback).run()


def check_timeouts(timeout: Any, levels: Sequence[str] | None, count: int) -> list[float | None]:
    """The limit for each of `count` levels, or None."""
    limits = in_level_order("timeout", timeout, numbered_levels(count) if levels is None else levels)
    limits = limits.tolist() if hasattr(limits, "tolist") else limits
    limits = limits if isinstance(limits, list | tuple) else [limits] * count
    if len(limits) != count:
        raise ValueError(f"`timeout` must be a number of seconds, or {count} of them, one per level; got {timeout!r}.")
    return [None if each is None or each == math.inf else positive("timeout", each) for each in limits]


def _design_of(trial: Trial, space: Any) -> Any:
    """In the form of the `bounds` or `candidates`. A data frame of numbers is an array too, so its rows are both."""
    by_name = trial.labels | trial.params
    if not has_names(space):
        return trial.x.copy()
    if isinstance(space, Mapping | list | tuple) or any(isinstance(value, str) for value in trial.params.values()):
        return by_name
    return NamedDesign.of(trial.x, by_name)
