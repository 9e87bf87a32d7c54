"""Reading what a solver returned."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from mfbo.campaign.settings import Problem


def read_outcome(problem: Problem, level: int, y: Any) -> dict[str, Any]:
    """The `status`, `values`, `curve` and `reason` of a run that returned `y`. NaN or infinity makes it a failure."""
    names = problem.outputs
    if isinstance(y, Mapping):
        if missing := [name for name in names if name not in y]:
            raise ValueError(f"`y` lacks {missing[0]!r}. Give a value for each of {names}.")
        parts = [y[name] for name in names]
    elif len(names) == 1:
        parts = [y]
    else:
        parts = y.tolist() if hasattr(y, "tolist") else y
        if not isinstance(parts, list | tuple) or len(parts) != len(names):
            raise ValueError(f"`y` must give {names}, in that order or as a dict; got {_short(y)}.")
    series = [_series(problem, level, name, part) for name, part in zip(names, parts, strict=True)]
    values = [each[-1] for each in series]
    curve = [] if problem.checkpoints is None else [v if math.isfinite(v) else None for v in series[0]]
    for name, value in zip(names, values, strict=True):
        if not math.isfinite(value):
            others = "".join(f"; {k} is {v!r}" for k, v in zip(names, values, strict=True) if k != name)
            return {"status": "failed", "values": [], "curve": curve, "reason": f"{name} is {value}{others}"}
    return {"status": "done", "values": values, "curve": curve, "reason": None}


def _series(problem: Problem, level: int, name: str, value: Any) -> list[float]:
    """One number, or with checkpoints a history that ends at this level's."""
    try:
        array = np.asarray(value.tolist() if hasattr(value, "tolist") else value)
    except ValueError:
        array = np.array(None)  # a ragged list, which gets the error below
    if array.dtype.kind not in "fiub" or not array.size:
        raise ValueError(f"`y`: {name} must be a number, got {_short(value)}. Report a run without a result by fail().")
    numbers = array.astype(float).ravel().tolist()
    start, stop = problem.span(level)
    if len(numbers) == 1:
        return numbers
    if start is None or stop is None:
        raise ValueError(f"`y`: {name} must be one number, got {_short(value)}. Name other outputs in `constraints`.")
    diverged = len(numbers) <= stop and not math.isfinite(numbers[-1])
    if array.squeeze().ndim != 1 or (len(numbers) not in (stop - start, stop) and not diverged):
        raise ValueError(
            f"`y`: {name} has shape {array.shape}. Give iterations {start + 1} to {stop}, or 1 to {stop}, or the last "
            "value alone."
        )
    return numbers


def _short(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 200 else text[:200] + "..."
