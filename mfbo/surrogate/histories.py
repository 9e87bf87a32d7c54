"""A surrogate's runs from convergence histories, and the warp that suits them."""

from dataclasses import replace
from typing import Any

import numpy as np

from mfbo.models.internal import CONVERGED, Observations, flatten
from mfbo.surrogate.choice import Options, choose
from mfbo.surrogate.runs import Runs, read_runs
from mfbo.surrogate.warps import Identity, Warp

LONG = 0.9
"""The runs that reach this share of the longest one's length stand for the target when a fit is validated."""


def read_histories(X: Any, histories: Any, times: Any, output: str, final_time: float | None) -> tuple[Runs, list[str]]:
    """The runs with a row for each value, and the warnings about them."""
    if hasattr(histories, "columns"):
        histories = histories.to_numpy()
    if not hasattr(histories, "__len__") or isinstance(histories, str):
        raise TypeError(f"`histories` must be a list with the values of each run, got {type(histories).__name__}.")
    # A run that overflows has diverged, and what came before is its history.
    listed = [np.array(each, dtype=float) for each in histories]
    listed = [np.where(np.cumsum(np.isinf(each)) > 0, np.nan, each) if each.ndim == 1 else each for each in listed]
    runs, doubts = read_runs([X], [np.zeros(len(listed))], ["converged" if final_time is None else "final"])
    points, values, _ = flatten(runs.data.x, listed, times)
    data = Observations(points[:, :-1].numpy(), points[:, -1].numpy(), values[:, 0].numpy(), np.zeros(len(values)))
    return replace(runs, output=output, data=data), doubts


def last_rows(data: Observations) -> np.ndarray:
    """Each design's latest."""
    order = np.argsort(-data.s, kind="stable")
    return np.sort(order[np.unique(data.x[order], axis=0, return_index=True)[1]])


def target_rows(data: Observations, target: float) -> np.ndarray:
    """Those at the target's time, or else the last ones of the longest runs."""
    if (data.s == target).any():
        return np.flatnonzero(data.s == target)
    before = np.flatnonzero(data.s < min(target, CONVERGED))
    rows = before[last_rows(data[before])]
    return rows[data.s[rows] >= LONG * data.s[rows].max(initial=0)]


def warp_of(data: Observations, options: Options) -> Warp:
    """The one that the runs' last values call for, extended to all their values."""
    if not options.tails:
        return Identity()
    lasts = data[last_rows(data)]
    lasts = replace(lasts, s=np.zeros(len(lasts), dtype=int)).distinct()[0]
    (fit,) = choose(lasts, replace(options, kernels=options.kernels[:1], noise=["auto"]))
    return fit.form.warp.moved(1.0, 0.0, data.y)
