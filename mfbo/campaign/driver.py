"""`minimize`: the loop that keeps workers supplied from a campaign."""

import traceback
import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from typing import Any

from tqdm.auto import tqdm

from mfbo.campaign.campaign import Campaign
from mfbo.campaign.records import Trial
from mfbo.campaign.result import Result
from mfbo.campaign.workers import Crash, Workers, choose_workers
from mfbo.designs.internal import Bounds

HOPELESS = 6
"""A level that has failed this often without one success ends the search."""


class RunsFailedError(RuntimeError):
    """A level's function never succeeded. `result` holds the runs made."""

    result: Result


def minimize(
    functions: Callable[..., Any] | Sequence[Callable[..., Any]],
    bounds: Bounds | None = None,
    costs: Sequence[float] | None = None,
    budget: float | None = None,
    *,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool = True,
    **options: Any,
) -> Result:
    """Search for the best design until the budget is spent.

    A run that raises, returns NaN or loses its worker is recorded as failed. Ctrl-C returns what has finished. With
    `path`, the same call carries on after an interruption, and first makes the runs that were left pending.

    Args:
        functions: One per level, from least to most accurate. Each gets the design as a 1-D array (as a dict, if
            `bounds` or `candidates` is one), and returns what `Campaign.tell` takes; a dict may add the measured
            `"cost"`. With `checkpoints`, one function `(x, start, stop)` that returns those iterations' history.
        bounds, costs, budget: As for `Campaign`.
        workers: How many runs to make at once; in local processes, unless `executor` is given.
        executor: Makes the runs, such as Dask's `client.get_executor()`.
        progress: Whether to show a bar with the cost spent and the best value.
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
    pool, campaign = choose_workers(workers, executor), Campaign(bounds, costs, budget, **options)

    named = isinstance(bounds, Mapping) or isinstance(options.get("candidates"), Mapping)

    def task(trial: Trial) -> tuple:
        design = dict(trial.params) if named else trial.x.copy()
        return (listed[0], design, trial.start, trial.stop) if stepped else (listed[trial.level], design)

    layout = "cost {n:.4g} of {total:.4g} |{bar}| {elapsed}{postfix}"
    with tqdm(total=campaign.budget, disable=not progress, bar_format=layout) as bar:
        return _Loop(campaign, pool, task, bar).run()


class _Loop:
    def __init__(self, campaign: Campaign, workers: Workers, task: Callable[[Trial], tuple], bar: tqdm) -> None:
        self._campaign, self._workers, self._task, self._bar = campaign, workers, task, bar
        self._running: dict[Future, Trial] = {}
        self._earlier = {run.id for run in campaign.result().history}
        self._told: set[str] = set()

    def run(self) -> Result:
        interrupted = False
        try:
            self._supply()
        except KeyboardInterrupt:
            interrupted = True
        finally:
            try:
                self._salvage()
            finally:
                self._workers.close()
        result = self._campaign.result()
        result.interrupted = interrupted
        if interrupted:
            warnings.warn("Interrupted. The result holds the runs that had finished.", RuntimeWarning, stacklevel=3)
        elif not any(run.status == "done" for run in result.history):
            self._give_up_if(result, least=1)
        return result

    def _supply(self) -> None:
        waiting = self._campaign.pending()
        while True:
            self._report()
            # One at a time, so that a worker never waits for the others' trials to be chosen.
            full = len(self._running) >= self._workers.count
            waiting = waiting if waiting or full else self._campaign.ask()
            if waiting and not full:
                trial = waiting.pop(0)
                self._running[self._workers.submit(trial.id, *self._task(trial))] = trial
            elif self._running:
                wait(self._running, return_when=FIRST_COMPLETED)
            else:
                return
            for future in [future for future in self._running if future.done()]:
                self._record(future)

    def _salvage(self) -> None:
        """Keep the results that have arrived. The other trials stay pending, as Ctrl-C may be what ended them."""
        pending = {trial.id for trial in self._campaign.pending()} if self._running else set()
        for future, trial in list(self._running.items()):
            if not future.cancel() and future.done() and future.exception() is None and trial.id in pending:
                self._record(future)

    def _record(self, future: Future) -> None:
        trial = self._running[future]
        try:
            value = future.result()
        except Exception as error:  # noqa: BLE001 (a dead worker, recorded as the run's failure)
            value = Crash("".join(traceback.format_exception(error)))
        if isinstance(value, Crash):
            self._campaign.fail(trial, value.text)
        else:
            self._tell(trial, value)
        del self._running[future]

    def _tell(self, trial: Trial, value: Any) -> None:
        measured = isinstance(value, Mapping) and "cost" not in self._campaign._problem.outputs
        cost = value.get("cost") if measured else None
        try:
            self._campaign.tell(trial, value, cost=cost)
        except ValueError as error:
            if trial in self._campaign.pending():
                self._campaign.fail(trial, f"The function returned {value!r}. {error}")
            else:  # another process took it for abandoned, and finished first
                self._campaign.add(trial.x, trial.level, value)

    def _report(self) -> None:
        result = self._campaign.result()
        best = result._best_seen
        self._bar.n = min(result.cost, self._bar.total)
        self._bar.set_postfix_str("" if best is None else f"best {best.y:.6g}")
        for note in result.notes:
            if note not in self._told and not self._bar.disable:
                self._told.add(note)
                self._bar.write(note, file=self._bar.fp)
        self._give_up_if(result, HOPELESS)

    def _give_up_if(self, result: Result, least: int) -> None:
        """Only this call's failures count, so that a campaign can go on once its function is mended."""
        working = {run.level for run in result.history if run.status == "done"}
        for level in sorted({run.level for run in result.history} - working):
            failed = [run for run in result.history if run.level == level and run.id not in self._earlier]
            if len(failed) >= least:
                error = RunsFailedError(
                    f"All {len(failed)} runs at level {failed[0].level_name} failed. The first, at "
                    f"{failed[0].params}:\n{failed[0].reason}"
                )
                error.result = result
                raise error
