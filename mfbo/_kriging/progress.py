"""A line on the terminal while a long computation runs. A log file gets nothing."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

PATIENCE = 3.0
"""The seconds after which the line appears."""


@dataclass
class _Work:
    label: str
    began: float
    steps: int = 0
    bar: Any = None


_current: ContextVar[_Work | None] = ContextVar("work", default=None)


def is_watched() -> bool:
    """Whether messages go to a terminal or a notebook."""
    return sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in sys.modules)


@contextmanager
def working(label: str) -> Iterator[None]:
    """Count the `tick`s inside. Of nested computations, the outermost is shown."""
    if _current.get() is not None or not is_watched():
        yield
        return
    work = _Work(label, time.monotonic())
    token = _current.set(work)
    try:
        yield
    finally:
        _current.reset(token)
        if work.bar is not None:
            work.bar.close()


def tick() -> None:
    """One more step is done. How many a fit needs is not known beforehand."""
    if (work := _current.get()) is None:
        return
    work.steps += 1
    if work.bar is not None:
        work.bar.update()
    elif time.monotonic() - work.began >= PATIENCE:
        from tqdm import tqdm

        work.bar = tqdm(desc=work.label, initial=work.steps, leave=False, bar_format="{desc}: step {n}, {elapsed}")
