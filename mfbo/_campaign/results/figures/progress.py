"""A campaign's progress against its cost."""

from collections.abc import Mapping
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

from mfbo._campaign.results.figures.common import FAILED, INFEASIBLE, colour, direction, keep_to_the_bulk, legend, text
from mfbo._campaign.results.findings import Findings, snapshot_of
from mfbo._campaign.state.pareto import hypervolumes, reference_of, scores_of
from mfbo.designs._variables import Array


def progress(result: Findings, others: Mapping[str, Findings] | None = None, *, optimum: float | None = None) -> Figure:
    """The best feasible top-level value against the cost spent, over a strip that marks every run at its level.

    With several objectives it is the hypervolume: the size of the region of their values that the front beats.

    Args:
        result: The campaign to show.
        others: More results by label, whose best values are drawn for comparison.
        optimum: If it is known, the plot shows the distance from it on a logarithmic scale.
    """
    problem = snapshot_of(result).problem
    figure, (top, strip) = plt.subplots(2, sharex=True, figsize=(7, 4.8), height_ratios=(4, 1), layout="constrained")

    named = {"multi-fidelity" if others else "best so far": result, **(others or {})}
    if len(problem.objectives) > 1:
        _draw_hypervolumes(top, named)
    else:
        _draw_values(top, named, optimum)
    mark_runs(strip, result)
    legend(figure)
    return figure


def _draw_hypervolumes(axes: Any, named: Mapping[str, Findings]) -> None:
    first = snapshot_of(next(iter(named.values())))
    scores = scores_of(first.problem, first.contenders)
    for index, (label, result) in enumerate(named.items() if len(scores) else ()):
        own = scores_of(first.problem, snapshot_of(result).contenders)
        at, volumes = _top_runs(result, feasible=True)[0], hypervolumes(own, reference_of(first.problem, scores))
        label = "the front so far" if len(named) == 1 else text(label)
        style = {"color": f"C{index + 6}" if index else "C0", "label": label}
        axes.step([*at, result.cost][: len(at) and None], [*volumes, *volumes[-1:]], where="post", **style)
    axes.set(ylabel="hypervolume: how much the front beats", ylim=(0, None))


def _draw_values(top: Any, named: Mapping[str, Findings], optimum: float | None) -> None:
    result = next(iter(named.values()))

    def shown(values: Array) -> Array:  # an exact hit has no logarithm
        return values if optimum is None else np.maximum(np.abs(values - optimum), 1e-5 * abs(optimum) or 1e-12)

    for index, (label, each) in enumerate(named.items()):
        at, values = _top_runs(each, feasible=True)
        best = shown((np.maximum if each.maximize else np.minimum).accumulate(values))
        ends = [*at, each.cost] if len(at) else []
        top.step(ends, [*best, *best[-1:]], where="post", color=f"C{index + 6}" if index else "C0", label=text(label))
    (at, values), (broken_at, broken) = _top_runs(result, feasible=True), _top_runs(result, feasible=False)
    top.plot(at, shown(values), "o", color="C0", ms=5, alpha=0.5, label="top-level run")
    if len(broken):
        top.plot(
            broken_at, shown(broken), "s", color=INFEASIBLE, mfc="none", ms=5, label="breaks a constraint or bound"
        )
    if optimum is None:
        top.set(ylabel=direction(snapshot_of(result).problem.objectives[0]))
        keep_to_the_bulk(top, np.r_[values, broken], np.sort(values)[:: -1 if result.maximize else 1][:1])
    else:
        top.set(ylabel="distance from the optimum", yscale="log")


def _top_runs(result: Findings, feasible: bool) -> tuple[Array, Array]:
    """The cost spent up to each of the top level's results, and its value."""
    top, spent = snapshot_of(result).problem.top, np.cumsum([run.cost for run in result.history])
    found = [
        (cost, run.y)
        for cost, run in zip(spent, result.history, strict=True)
        if run.level == top and run.y is not None and run.feasible == feasible
    ]
    at, values = np.array(found).reshape(-1, 2).T
    return at, values


def mark_runs(strip: Any, result: Findings) -> None:
    """A mark for each run, at its level and the cost spent up to it."""
    names = snapshot_of(result).problem.levels
    spent, levels = np.cumsum([run.cost for run in result.history]), np.array([run.level for run in result.history])
    failed = np.array([run.status == "failed" for run in result.history], dtype=bool)
    for level in range(len(names)):
        own = (levels == level) & ~failed
        strip.plot(
            spent[own],
            levels[own],
            "|",
            color=colour(level, len(names)),
            label="a run at that level" * (level == len(names) - 1),
        )
    if failed.any():
        strip.plot(spent[failed], levels[failed], "x", color=FAILED, label="failed run")
    strip.set(xlabel="cost spent", ylabel="level", ylim=(-0.6, len(names) - 0.4))
    strip.set_yticks(range(len(names)), list(map(text, names)))
