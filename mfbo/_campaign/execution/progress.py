"""How far a search has come: a bar in a terminal, and a line now and then in a log file."""

import sys
import time
from typing import Any, Self

from mfbo._campaign.results.findings import Findings, snapshot_of
from mfbo._kriging.progress import is_watched

LOG_LINES, LOG_SECONDS = 10, 600.0
"""A log file gets a line for each tenth of the budget, and one after a run that ends this long after the last line."""


class Progress:
    def __init__(self, budget: float, shown: bool) -> None:
        self._budget, self._shown, self._told = budget, shown, set[str]()
        self._line, self._logged, self._step, self._time = "", "", 0, time.monotonic()
        self._bar: Any = None

    def __enter__(self) -> Self:
        if self._shown and is_watched():
            from tqdm.auto import tqdm

            self._bar = tqdm(total=self._budget, bar_format="cost {n:.4g} of {total:.4g} |{bar}| {elapsed}{postfix}")
        return self

    def __exit__(self, *error: object) -> None:
        if self._bar is not None:
            self._bar.close()
        elif self._shown and self._line != self._logged:
            self._write(self._line)

    def _write(self, text: str) -> None:
        if self._bar is not None:
            self._bar.write(text, file=sys.stderr)
        elif sys.stderr is not None:
            print(text, file=sys.stderr, flush=True)

    def show(self, result: Findings) -> None:
        if not self._shown:
            return
        for note in (note for note in result.notes if note not in self._told):
            self._told.add(note)
            self._write(note)
        snapshot = snapshot_of(result)
        best, failed = snapshot.best_seen, sum(run.status == "failed" for run in result.history)
        facts = [f"{len(result.history)} runs", *[f"{failed} failed"] * bool(failed)]
        facts += [] if best is None else [f"best {best.y:.6g}"]
        facts += [f"{len(snapshot.front_seen)} on the front"] if len(snapshot.problem.objectives) > 1 else []
        self._line = ", ".join([f"cost {result.cost:.4g} of {snapshot.policy.budget:.4g}", *facts])
        if self._bar is not None:
            self._bar.total = snapshot.policy.budget
            self._bar.n = min(result.cost, self._bar.total)
            self._bar.set_postfix_str(", ".join(facts))
        elif (step := int(LOG_LINES * result.cost / self._budget)) > self._step or self._silence > LOG_SECONDS:
            self._step, self._time, self._logged = step, time.monotonic(), self._line
            self._write(self._line)

    @property
    def _silence(self) -> float:
        return time.monotonic() - self._time
