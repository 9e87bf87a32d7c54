"""The trade-off between several objectives."""

from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

from mfbo._campaign.results.figures.common import INFEASIBLE, colour, direction, legend, level_name
from mfbo._campaign.results.findings import Findings, snapshot_of
from mfbo._campaign.state.pareto import scores_of


def front(result: Findings) -> Figure:
    """The Pareto front for each pair of objectives, with the other runs of every level behind it."""
    problem, pareto = snapshot_of(result).problem, result.pareto
    if len(problem.objectives) < 2:
        raise ValueError("A front needs a campaign with several `objectives`. For one, plot its progress.")
    pairs, signs = list(combinations(range(len(problem.objectives)), 2)), [each.sign for each in problem.objectives]
    columns = min(len(pairs), 3)
    rows = len(pairs) // columns
    size = (7, 5) if len(pairs) == 1 else (9.5, 0.8 + 3 * rows)
    figure, grid = plt.subplots(rows, columns, figsize=size, squeeze=False, layout="constrained")
    done, best = [run for run in result.history if run.status == "done"], scores_of(problem, pareto) * signs
    top = [run for run in done if run.level == problem.top and run not in pareto]
    groups = [
        ([run for run in done if run.level == k], ".", colour(k, problem.top + 1), f"run at {level_name(name)}")
        for k, name in enumerate(problem.levels[:-1])
    ]
    groups.append(([run for run in top if run.feasible], "o", "C0", "top-level run that another beats"))
    groups.append(([run for run in top if not run.feasible], "s", INFEASIBLE, "breaks a constraint or bound"))
    shown = scores_of(problem, [*top, *pareto]) * signs
    for axes, (i, j) in zip(grid.flat, pairs, strict=True):
        for runs, marker, tint, label in (group for group in groups if group[0]):
            values = scores_of(problem, runs) * signs
            axes.plot(
                values[:, i],
                values[:, j],
                marker,
                color=tint,
                mfc="none" if marker != "." else None,
                alpha=0.6,
                label=label,
            )
        joined = {"ls": "-", "drawstyle": "steps-post"} if len(pairs) == 1 else {"ls": ""}
        axes.plot(best[:, i], best[:, j], marker="o", color="C0", label="the front", **joined)
        for k, line, limit in ((i, axes.axvline, axes.set_xlim), (j, axes.axhline, axes.set_ylim)):
            if (worst := problem.objectives[k].worst) is not None:
                line(worst, color="0.4", ls=":", label="worst acceptable value")
            if len(shown) and (reach := np.ptp(shown[:, k])):  # a cheap level may be in other units
                limit(np.clip(limit(), shown[:, k].min() - reach, shown[:, k].max() + reach))
        axes.set(xlabel=direction(problem.objectives[i]), ylabel=direction(problem.objectives[j]))
    legend(figure)
    return figure
