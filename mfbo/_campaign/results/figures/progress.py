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


def progress_by_seed(results: Mapping[int, Mapping[str, Findings]], optimum: float) -> Figure:
    """A panel for each seed, with its labelled searches' distances from the optimum against the cost spent."""
    columns = min(len(results), 3)
    rows = -(-len(results) // columns)
    size = (1 + 3 * columns, 0.8 + 2.4 * rows)
    figure, grid = plt.subplots(rows, columns, sharex=True, sharey=True, figsize=size, layout="constrained")
    panels, gaps = np.ravel(grid), list[float]()
    for axes, (seed, named) in zip(panels, results.items(), strict=False):
        for index, (label, result) in enumerate(named.items()):
            gaps.extend(_draw_approach(axes, result, optimum, color=_search_colour(index), label=text(label)))
        axes.set(title=f"seed {seed}", xlabel="cost spent")
        axes.tick_params(labelbottom=True)
    for unused in panels[len(results) :]:
        unused.remove()
    # The scale is logarithmic down to the decade of the least distance, and has a place for an exact hit below that.
    least = 10 ** np.floor(np.log10(min((gap for gap in gaps if gap), default=1)))
    panels[0].set_yscale("symlog", linthresh=least)
    panels[0].set(xlim=(0, None), ylim=(-0.3 * least, 2 * max([least, *gaps])))
    figure.supylabel("best feasible run's distance from the optimum", fontsize="medium")
    legend(figure)
    return figure


def _draw_approach(axes: Any, result: Findings, optimum: float, **style: Any) -> Array:
    """Draws and returns the best value's distance after each feasible top-level run. A mark shows the search's end."""
    at, values = _top_runs(result, feasible=True)
    gaps = np.abs((np.maximum if result.maximize else np.minimum).accumulate(values) - optimum)
    ends = [*at, result.cost] if len(at) else []
    axes.step(ends, [*gaps, *gaps[-1:]], where="post", marker="o", markevery=[-1] if ends else None, **style)
    return gaps


def _search_colour(index: int) -> str:
    """The first search is blue, and the others have none of the levels' usual colours."""
    return f"C{index + 6}" if index else "C0"


def _draw_hypervolumes(axes: Any, named: Mapping[str, Findings]) -> None:
    first = snapshot_of(next(iter(named.values())))
    scores = scores_of(first.problem, first.contenders)
    for index, (label, result) in enumerate(named.items() if len(scores) else ()):
        own = scores_of(first.problem, snapshot_of(result).contenders)
        at, volumes = _top_runs(result, feasible=True)[0], hypervolumes(own, reference_of(first.problem, scores))
        label = "the front so far" if len(named) == 1 else text(label)
        style = {"color": _search_colour(index), "label": label}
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
        top.step(ends, [*best, *best[-1:]], where="post", color=_search_colour(index), label=text(label))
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
