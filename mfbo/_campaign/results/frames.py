"""Runs as the columns of a table."""

from collections.abc import Sequence
from importlib.util import find_spec
from typing import Any

from mfbo._campaign.records import Run
from mfbo._campaign.state.settings import Problem
from mfbo.tables._text import fold

OWN = ("id", "level", "status", "cost", "history", "reason", "feasible", "pareto", "started", "ended")


def _free(name: str, taken: set[str], prefix: str) -> str:
    while fold(name) in taken:
        name = prefix + name
    return name


def own_columns(problem: Problem) -> dict[str, str]:
    """The columns that are not variables or outputs. One whose name the user has taken gets `run_` in front."""
    taken = set(map(fold, [*problem.space.names, *problem.outputs]))
    return {key: _free(key, taken, "run_") for key in OWN}


def label_columns(problem: Problem) -> dict[str, str]:
    """A label that is called like one of those, or like a field of a trial, gets `label_` in front."""
    taken = {
        *map(fold, [*problem.space.names, *problem.outputs, *own_columns(problem).values()]),
        "index",
        "start",
        "stop",
    }
    return {name: _free(name, taken, "label_") for name in problem.label_names}


def columns_of(problem: Problem, runs: Sequence[Run], front: Sequence[Run]) -> dict[str, list[Any]]:
    """With None where a run has no value. With several objectives, a column marks the runs of the `front`."""
    own = own_columns(problem)
    columns: dict[str, list[Any]] = {
        own["id"]: [run.id for run in runs],
        own["level"]: [run.level if run.level_name == str(run.level) else run.level_name for run in runs],
        own["status"]: [run.status for run in runs],
    }
    columns |= {name: [run.params[name] for run in runs] for name in problem.space.names}
    columns |= {name: [run.outputs.get(name) for run in runs] for name in problem.outputs}
    columns[own["cost"]] = [run.cost for run in runs]
    if problem.checkpoints:
        columns[own["history"]] = [" ".join("nan" if v is None else repr(v) for v in run.curve) for run in runs]
    columns |= {own[key]: [getattr(run, key) for run in runs] for key in ("reason", "feasible", "started", "ended")}
    if len(problem.objectives) > 1:
        best = {run.id for run in front}
        columns[own["pareto"]] = [run.id in best for run in runs]
    columns |= {shown: [run.labels.get(name) for run in runs] for name, shown in label_columns(problem).items()}
    taken = {*map(fold, columns), own["history"]}
    for name in dict.fromkeys(name for run in runs for name in run.outputs if name not in problem.outputs):
        columns[_free(name, taken, "output_")] = [run.outputs.get(name) for run in runs]
    return columns


def frame_of(columns: dict[str, list[Any]], library: str) -> Any:
    if library not in ("pandas", "polars"):
        raise ValueError(f"`library` must be 'pandas' or 'polars', got {library!r}.")
    if not find_spec(library):
        raise ImportError(f"to_frame needs {library}. Install it with: pip install {library}", name=library)
    if library == "polars":
        import polars

        return polars.DataFrame(columns, strict=False)
    import pandas

    return pandas.DataFrame(columns)
