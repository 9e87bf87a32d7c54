"""How well a model predicts, what it depends on, and how the levels agree."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import torch
from matplotlib.figure import Figure

from mfbo._campaign.results.figures.common import colour, legend, level_name, subject, text
from mfbo._campaign.results.findings import Findings, level_pairs, snapshot_of
from mfbo._surrogate.surrogate import Surrogate, contents
from mfbo.models import CrossValidation

MOST_BARS = 20


def cross_validation(source: Any, *, output: str | None = None) -> Figure:
    """Each top-level run against its prediction from the other runs, and that error in standard deviations.

    Args:
        source: A `CrossValidation`; or a `Result`, a `Surrogate` or a model, to call its `cross_validate`.
        output: Of a result; by default its objective.
    """
    if isinstance(source, CrossValidation):
        return validation_figure(source, None)
    found = subject(source, output=output)
    return validation_figure(found.cross_validate(), found)


def validation_figure(report: CrossValidation, source: Any) -> Figure:
    name, level = "value", "the top level"
    if isinstance(source, Surrogate):
        name, level = text(contents(source).runs.output), level_name(contents(source).runs.levels[-1])
    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 4.2), layout="constrained")
    bars = (torch.stack(report.bounds) - report.mean).abs().numpy()
    left.errorbar(
        report.observed, report.mean, bars, fmt="o", ms=4, elinewidth=0.8, label="a run, with its 95% interval"
    )
    left.axline((float(report.observed[0]),) * 2, slope=1, color="0.5", lw=1, label="a perfect prediction")
    left.set(xlabel=f"{name} in the run", ylabel=f"{name} predicted without it")
    seen = torch.cat([report.observed, report.mean]).numpy()
    if np.ptp(seen):
        left.set_ylim(np.clip(left.get_ylim(), seen.min() - np.ptp(seen), seen.max() + np.ptp(seen)))
    left.set_title(f"typical error {report.rmse:.3g}", fontsize=10)
    right.axhspan(-1.96, 1.96, color="0.9", label="where 95% should fall")
    right.plot(report.mean, report.standardized_residuals, "o", ms=4)
    right.set(xlabel=f"predicted {name}", ylabel="error, in standard deviations")
    right.set_title(f"{report.coverage():.0%} inside the 95% interval", fontsize=10)
    figure.suptitle(f"Predicting {name} at {level}, for runs that were held out")
    legend(figure)
    return figure


def importance(source: Any, *, output: str | None = None) -> Figure:
    """Each variable's share of the variance of the top level's prediction, interactions included.

    Args:
        source: A `Result` or a `Surrogate`.
        output: Of a result; by default its objective.
    """
    surrogate = subject(source, output=output)
    if not isinstance(surrogate, Surrogate):
        raise ValueError("This plot needs a result or a surrogate.")
    return importance_figure({contents(surrogate).runs.output: surrogate.importance()})


def importance_figure(shares: dict[str, dict[str, float]]) -> Figure:
    """`shares` has each variable's for each output."""
    first = next(iter(shares.values()))
    names = sorted(first, key=lambda name: max(each[name] for each in shares.values()))[-MOST_BARS:]
    figure, axes = plt.subplots(figsize=(7, 1.3 + 0.22 * len(names) * (len(shares) + 0.5)), layout="constrained")
    height = 0.8 / len(shares)
    for k, (output, own) in enumerate(shares.items()):
        places = np.arange(len(names)) + 0.4 - height * (k + 0.5)
        bars = axes.barh(places, [100 * own[name] for name in names], height, label=text(output))
        axes.bar_label(bars, fmt="%.0f%%", padding=3, fontsize=8)
    axes.set_yticks(range(len(names)), list(map(text, names)))
    axes.set(xlim=(0, 110), xlabel="share of the output's variance that the variable has a part in, %")
    legend(figure)
    return figure


def levels(result: Findings, *, output: str | None = None) -> Figure:
    """Each cheaper level's objective against the top level's, at the designs that the top level has run."""
    problem = snapshot_of(result).problem
    names = [each.name for each in problem.objectives]
    if output not in (None, *names):
        raise ValueError(f"`output` must be one of the objectives {names}, got {output!r}.")
    position = names.index(output or names[0])
    pairs = {level: found for level in range(problem.top) if len((found := level_pairs(result, level, position))[0])}
    if not pairs:
        raise ValueError("Comparing levels needs a top-level run, and three runs of a cheaper level.")
    columns = min(len(pairs), 3)
    rows = -(-len(pairs) // columns)
    size = (2.5 + 2.5 * columns, 0.6 + 3.2 * rows)
    figure, grid = plt.subplots(rows, columns, figsize=size, squeeze=False, sharey=True, layout="constrained")
    name = text(names[position])
    for axes, (level, (own, top, made)) in zip(grid.flat, pairs.items(), strict=False):
        style = {"color": colour(level, len(problem.levels)), "ms": 5}
        for which, fill, label in (
            (made, None, "run at both levels"),
            (~made, "none", "the cheaper value is predicted"),
        ):
            if which.any():
                axes.plot(own[which], top[which], "o", mfc=fill, label=label, **style)
        limits = {"xlim": axes.get_xlim()}
        axes.axline((top[0], top[0]), slope=1, color="0.5", lw=1, label="equal values")
        axes.set(xlabel=f"{name} at {level_name(problem.levels[level])}", **limits)
    for axes in grid.flat[len(pairs) :]:
        axes.remove()
    for axes in grid[:, 0]:
        axes.set_ylabel(f"{name} at {level_name(problem.levels[-1])}")
    legend(figure, columns=3 if columns > 1 else 2)
    return figure
