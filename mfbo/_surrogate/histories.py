"""A surrogate's runs from convergence histories."""

from dataclasses import replace
from typing import Any

import numpy as np

from mfbo._hierarchy.observations import Observations, last_rows
from mfbo._surrogate.constants import LONG
from mfbo._surrogate.runs import Runs, read_runs
from mfbo.kernels._space_time import CONVERGED
from mfbo.models._space_time.histories import flatten


def read_histories(X: Any, histories: Any, times: Any, output: str, final_time: float | None) -> tuple[Runs, list[str]]:
    """The runs with a row for each value, and the warnings about them."""
    if hasattr(histories, "columns"):
        histories = histories.to_numpy()
    if not hasattr(histories, "__len__") or isinstance(histories, str):
        raise TypeError(f"`histories` must be a list with the values of each run, got {type(histories).__name__}.")
    # A run that overflows has diverged, and what came before is its history.
    listed = [np.array(each, dtype=float) for each in histories]
    listed = [np.where(np.cumsum(np.isinf(each)) > 0, np.nan, each) if each.ndim == 1 else each for each in listed]
    runs, cautions = read_runs([X], [np.zeros(len(listed))], ["converged" if final_time is None else "final"])
    points, values, _ = flatten(runs.data.x, listed, times)
    data = Observations(points[:, :-1].numpy(), points[:, -1].numpy(), values[:, 0].numpy(), np.zeros(len(values)))
    return replace(runs, output=output, data=data), cautions


def target_rows(data: Observations, target: float) -> np.ndarray:
    """Those at the target's time, or else the last ones of the longest runs."""
    if (data.s == target).any():
        return np.flatnonzero(data.s == target)
    before = np.flatnonzero(data.s < min(target, CONVERGED))
    rows = before[last_rows(data[before])]
    return rows[data.s[rows] >= LONG * data.s[rows].max(initial=0)]
