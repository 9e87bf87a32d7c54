"""Reading what a solver returned."""

import difflib
import math
import numbers
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mfbo._campaign.records import Row
from mfbo._campaign.state.arguments import positive
from mfbo._campaign.state.settings import Problem
from mfbo.tables._labelled import by_label, labelled
from mfbo.tables._text import fold


def with_failure(row: Row, reason: str) -> Row:
    return replace(row, status="failed", outputs={}, curves={}, reason=reason, attempts=0, queued=False)


def with_outcome(problem: Problem, row: Row, y: Any, correcting: bool = False) -> Row:
    """The row of a run that returned `y`. NaN or infinity makes it a failure.

    When `correcting`, the outputs that `y` does not mention stay.
    """
    given = _by_name(problem, row, y, partial=correcting or row.level < problem.top)
    if correcting:
        _check_spelling(problem, [name for name in problem.outputs if name not in given], set(given) - set(row.outputs))
        before = {name: [math.nan if v is None else v for v in curve] for name, curve in row.curves.items()}
        given = {**row.outputs, **(before if row.status == "done" else {}), **given}
    reported = [name for name in problem.outputs if given.get(name) is not None]
    extra = _extra_outputs(problem, given)
    _check_missing(problem, row.level, given, extra)
    series = {name: _series(problem, row, name, given[name]) for name in reported}
    values = {name: each[-1] for name, each in series.items()}
    followed = [] if problem.checkpoints is None else [each.name for each in problem.objectives if each.name in series]
    curves = {name: [value if math.isfinite(value) else None for value in series[name]] for name in followed}
    for name, value in values.items():
        if not math.isfinite(value):
            reason = f"{name} is {value}" + "".join(f"; {k} is {v!r}" for k, v in values.items() if k != name)
            if math.isnan(value) and row.level < problem.top and any(map(math.isfinite, values.values())):
                reason += f". If this level does not report {name}, leave it out or give None."
            return replace(with_failure(row, reason), curves=curves)
    return replace(row, status="done", outputs=values | extra, curves=curves, reason=None, attempts=0, queued=False)


def with_returned(problem: Problem, row: Row, value: Any) -> Row:
    """The same for a value that may hold the run's measured `cost`."""
    named = value if isinstance(value, Mapping) else labelled(value)
    if named is None or "cost" not in named or "cost" in problem.outputs:
        return with_outcome(problem, row, value)
    if named["cost"] is not None:
        row = replace(row, cost=positive("cost", named["cost"], zero=True))
    return with_outcome(problem, row, {name: each for name, each in named.items() if name != "cost"})


def _by_name(problem: Problem, row: Row, y: Any, partial: bool) -> Mapping[Any, Any]:
    """If the outputs may be `partial`, one value alone is the objective."""
    names = problem.outputs
    if (given := by_label(y, names, "`y`")) is not None:
        return given
    if len(names) == 1:
        _series(problem, row, names[0], y)  # so that None gets the message about failures
        return {names[0]: y}
    parts = y.tolist() if hasattr(y, "tolist") else y
    if isinstance(parts, list | tuple) and len(parts) == len(names):
        return dict(zip(names, parts, strict=True))
    alone = isinstance(parts, numbers.Real) or (problem.checkpoints and isinstance(parts, list | tuple))
    if alone and partial and len(problem.objectives) == 1:
        return {names[0]: y}
    raise ValueError(f"`y` must give {names}, in that order or as a dict; got {_short(y)}.")


def _check_spelling(problem: Problem, missing: list[str], others: Iterable[Any]) -> list[str]:
    """A misspelt output must not pass for an extra one. Returns the names that the problem does not know."""
    known = {"cost", *problem.outputs, *(name for output in problem.outputs for name in problem.error_names(output))}
    unknown = {fold(str(name)): str(name) for name in others if name not in known}
    for name in missing:
        if close := difflib.get_close_matches(fold(name), unknown, 1, cutoff=0.75):
            raise ValueError(
                f"`y` lacks {name!r}, and has {unknown[close[0]]!r}. Correct that name; or if it is another output, "
                f"give {name!r} as None."
            )
    return list(unknown.values())


def _check_missing(problem: Problem, level: int, given: Mapping[Any, Any], extra: Iterable[str]) -> None:
    """Only a cheap level may leave outputs out."""
    unknown = _check_spelling(problem, [name for name in problem.outputs if name not in given], extra)
    missing = [name for name in problem.outputs if given.get(name) is None]
    no_objective = not any(each.name in given for each in problem.objectives)
    if missing and (level == problem.top or missing == problem.outputs or (no_objective and unknown)):
        raise ValueError(f"`y` lacks {missing[0]!r}. Give a value for each of {problem.outputs}.")


def _extra_outputs(problem: Problem, given: Mapping[Any, Any]) -> dict[str, Any]:
    """Those that are only recorded, and the standard errors. A whole row of a table may bring the design along."""
    known, extra = {*problem.outputs, *problem.space.names, *problem.label_names, "Index"}, dict[str, Any]()
    for name, value in given.items():
        value = value.tolist() if hasattr(value, "tolist") else value
        if isinstance(value, list | tuple) and value and (problem.checkpoints or len(value) == 1):
            value = value[-1]
        if name in known or value is None:
            continue
        if isinstance(value, str | bool):
            extra[str(name)] = value
        elif not isinstance(value, numbers.Real):
            warnings.warn(f"The output {name!r} is not kept: it is neither a number nor text.", stacklevel=5)
        elif math.isfinite(value):
            extra[str(name)] = float(value)
    for name in (name for output in problem.outputs for name in problem.error_names(output) if name in extra):
        if not isinstance(extra[name], float) or extra[name] < 0:
            raise ValueError(f"`y`: {name} is a standard error, and must be at least 0; got {extra[name]!r}.")
    return extra


def _series(problem: Problem, row: Row, name: str, value: Any) -> list[float]:
    """One number, or with checkpoints a history that ends at this level's."""
    try:
        array = np.asarray(value.tolist() if hasattr(value, "tolist") else value)
    except ValueError:
        array = np.array(None)  # a ragged list, which gets the error below
    if array.dtype.kind not in "fiub" or not array.size:
        raise ValueError(f"`y`: {name} must be a number, got {_short(value)}. Report a run without a result by fail().")
    values = array.astype(float).ravel().tolist()
    start, stop = row.start, problem.span(row.level)[1]
    if len(values) == 1:
        return values
    if start is None or stop is None:
        raise ValueError(f"`y`: {name} must be one number, got {_short(value)}. Give several outputs as a dict.")
    diverged = len(values) <= stop and not math.isfinite(values[-1])
    if array.squeeze().ndim != 1 or (len(values) not in (stop - start, stop) and not diverged):
        raise ValueError(
            f"`y`: {name} has shape {array.shape}. Give iterations {start + 1} to {stop}, or 1 to {stop}, or the last "
            "value alone."
        )
    return values


def _short(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 200 else text[:200] + "..."
