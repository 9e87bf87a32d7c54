"""Figures of campaigns and models. Each function returns a matplotlib figure; matplotlib is the `plot` extra."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mfbo.campaign.result import Result
from mfbo.designs.internal import Array, Categorical, Integer, Real, Variable
from mfbo.kernels._space_time import CONVERGED
from mfbo.models import CrossValidation, SpaceTimeGP
from mfbo.surrogate import Surrogate, contents

try:
    import matplotlib.pyplot as plt
    from matplotlib.figure import Figure
except ImportError as error:
    raise ImportError("Plots need matplotlib. Install it with: pip install matplotlib", name="matplotlib") from error

__all__ = ["cross_validation", "histories", "progress", "slices"]


def progress(result: Result, others: Mapping[str, Result] | None = None, *, optimum: float | None = None) -> Figure:
    """The best feasible top-level value against the cost spent, over a strip that marks every run at its level.

    Args:
        result: The campaign to show.
        others: More results by label, whose best values are drawn for comparison.
        optimum: If it is known, the plot shows the distance from it on a logarithmic scale.
    """
    problem = result._snapshot.problem
    figure, (top, strip) = plt.subplots(2, sharex=True, figsize=(7, 4.6), height_ratios=(4, 1), layout="constrained")
    for index, (label, each) in enumerate(
        {"best so far" if not others else "multi-fidelity": result, **(others or {})}.items()
    ):
        spent, contenders = np.cumsum([run.cost for run in each.history]), set(each._contenders)
        at, values = (
            np.array([(c, run.y) for c, run in zip(spent, each.history, strict=True) if run in contenders])
            .reshape(-1, 2)
            .T
        )
        best = (np.maximum if each.maximize else np.minimum).accumulate(values)
        if optimum is not None:  # an exact hit has no logarithm
            best, values = (np.maximum(np.abs(v - optimum), 1e-5 * abs(optimum) or 1e-12) for v in (best, values))
        colour = "C0" if not index else f"C{index + 6}"
        top.step([*at, each.cost][: len(at) and None], [*best, *best[-1:]], where="post", color=colour, label=label)
        if not index:
            top.plot(at, values, "o", color=colour, ms=4, alpha=0.4, label="top-level run")
    top.set(ylabel=problem.objective if optimum is None else "distance from the optimum")
    top.set(yscale="linear" if optimum is None else "log")
    top.legend()
    for run, cost in zip(result.history, np.cumsum([run.cost for run in result.history]), strict=True):
        failed = run.status == "failed"
        strip.plot(
            cost, run.level, "x" if failed else "|", color="C3" if failed else _colour(run.level, len(problem.levels))
        )
    strip.set(xlabel="cost", ylabel="level", ylim=(-0.6, len(problem.levels) - 0.4))
    strip.set_yticks(range(len(problem.levels)), problem.levels)
    return figure


def _colour(level: int, count: int) -> str:
    return f"C{(count - 1 - level) % 10}"


def _subject(source: Any, of_result: str = "surrogate") -> Any:
    subject = getattr(source, of_result) if isinstance(source, Result) else source
    if subject is None:
        raise ValueError("There is no model to plot yet. Finish some runs first.")
    if not hasattr(subject, "cross_validate"):
        raise ValueError(
            f"This plot needs a result, a surrogate or one of mfbo's models, not {type(subject).__name__}."
        )
    return subject


def cross_validation(source: Any) -> Figure:
    """Held-out predictions with 95% intervals, and their standardised residuals.

    Args:
        source: A `CrossValidation`; or a `Result`, a `Surrogate` or a model, to call its `cross_validate`.
    """
    report = source if isinstance(source, CrossValidation) else _subject(source).cross_validate()
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
    bars = (torch.stack(report.bounds) - report.mean).abs()
    left.errorbar(report.observed, report.mean, bars, fmt="o", ms=4, elinewidth=0.8)
    left.axline((float(report.observed[0]),) * 2, slope=1, color="0.5", lw=1)
    left.set(xlabel="observed", ylabel="predicted without it", title=f"RMSE {report.rmse:.3g}, Q2 {report.q2:.3f}")
    right.axhspan(-1.96, 1.96, color="0.9")
    right.plot(report.mean, report.standardized_residuals, "o", ms=4)
    right.set(
        xlabel="predicted", ylabel="standardised residual", title=f"{report.coverage():.0%} inside the 95% interval"
    )
    return figure


@torch.no_grad()
def _curves(model: Any, x: Array, fidelity: Any) -> Tensor:
    """The `3 x q` lower ends of the 95% intervals, the means and the upper ends."""
    X = torch.from_numpy(np.insert(x, model.fidelity_feature, fidelity, axis=1)).unsqueeze(1)
    distribution = model(X)
    mean, margin = distribution.mean, 1.96 * distribution.covariance_matrix[..., 0].sqrt()
    curves = torch.stack([mean - margin, mean, mean + margin])
    return (model.outcome_transform.untransform(curves)[0] if model._warps_outputs else curves)[..., 0]


def _band(axes: Any, along: Array, curves: Any, **style: Any) -> None:
    low, middle, high = curves
    axes.plot(along, middle, **style)
    axes.fill_between(along, low, high, color=style["color"], alpha=0.2, lw=0)


def _data(model: Any) -> tuple[Array, Array, Array]:
    X = model.train_inputs[0].double().numpy()
    return np.delete(X, model.fidelity_feature, axis=1), X[:, model.fidelity_feature], model.train_Y[:, 0].numpy()


def _grid(variable: Variable) -> Array:
    if isinstance(variable, Categorical):
        return np.arange(float(len(variable.choices)))
    values = (np.geomspace if variable.log else np.linspace)(variable.low, variable.high, 200)
    return np.unique(values.round()) if isinstance(variable, Integer) else values


@dataclass(frozen=True)
class _Slicer:
    """What `slices` draws.

    Attributes:
        centre: The design to slice through.
        runs: For each level, its label, its `n x d` designs and their outputs.
        curves: Maps `q x d` designs and a level's position to the lower ends, the predictions and the upper ends.
    """

    variables: Mapping[str, Variable]
    output: str
    centre: Array
    runs: list[tuple[str, Array, Array]]
    curves: Callable[[Array, int], Any]


def _model_slicer(model: Any, x: Any) -> _Slicer:
    designs, column, y = _data(model)
    variables = {f"x{i}": Real(c.min(), c.max() if np.ptp(c) else c.max() + 1) for i, c in enumerate(designs.T)}
    levels = model.levels.tolist() if hasattr(model, "levels") else [float(np.median(column)), model.target_fidelity]
    centre = np.asarray((designs.min(0) + designs.max(0)) / 2 if x is None else x, dtype=float)
    if centre.shape != (len(variables),):
        raise ValueError(f"`x` must have {len(variables)} values, got shape {centre.shape}.")
    runs = [(f"{s:g}" if s < CONVERGED else "converged", designs[column == s], y[column == s]) for s in levels]
    return _Slicer(variables, "y", centre, runs, lambda points, k: _curves(model, points, levels[k]))


def _surrogate_slicer(surrogate: Surrogate, x: Any) -> _Slicer:
    fitted = contents(surrogate)
    inputs, data = fitted.runs.inputs, fitted.runs.data
    centre = inputs.middle if x is None else inputs.design(x)
    rows = [data[data.s == fidelity] for fidelity in fitted.recipe.fidelities]
    runs = [(name, inputs.box.decode(own.x), own.y) for name, own in zip(fitted.runs.levels, rows, strict=True)]

    def curves(points: Array, level: int) -> Array:
        return fitted.predict(inputs.box.encode(points), level, (0.025, 0.975))[[1, 0, 2]]

    return _Slicer(inputs.variables, fitted.runs.output, centre, runs, curves)


def slices(source: Any, x: Any = None) -> Figure:
    """Each level's prediction and 95% interval along each input, with the others held. Runs on a slice are marked.

    Args:
        source: A `Result`, a `Surrogate` or a model.
        x: The design to slice through; by default the result's best, or the middle of the data.
    """
    subject = _subject(source)
    x = source.x if x is None and isinstance(source, Result) else x
    slicer = _surrogate_slicer(subject, x) if isinstance(subject, Surrogate) else _model_slicer(subject, x)
    names, centre = list(slicer.variables), slicer.centre
    columns = min(len(names), 3)
    rows = -(-len(names) // columns)
    figure, grid = plt.subplots(
        rows, columns, figsize=(2.5 + 3.2 * columns, 3.4 * rows), squeeze=False, layout="constrained"
    )
    for i, (axes, (name, variable)) in enumerate(zip(grid.flat, slicer.variables.items(), strict=False)):
        along = _grid(variable)
        points = np.tile(centre, (len(along), 1))
        points[:, i] = along
        for k, (label, designs, y) in enumerate(slicer.runs):
            colour = _colour(k, len(slicer.runs))
            on_slice = np.delete(np.isclose(designs, centre, rtol=1e-9, atol=0), i, axis=1).all(1)
            _band(axes, along, slicer.curves(points, k), color=colour, label=label)
            axes.plot(designs[on_slice, i], y[on_slice], "o", color=colour, ms=4)
        if isinstance(variable, Categorical):
            axes.set_xticks(along, [str(choice) for choice in variable.choices])
        elif variable.log:
            axes.set_xscale("log")
        axes.set(xlabel=name, ylabel=slicer.output if i % columns == 0 else None)
    for axes in grid.flat[len(names) :]:
        axes.remove()
    figure.legend(*grid[0, 0].get_legend_handles_labels(), title="level", loc="outside right upper")
    return figure


def histories(source: Any, runs: int = 10) -> Figure:
    """Convergence histories, with each run's forecast and its 95% interval from where it stopped.

    Args:
        source: A `SpaceTimeGP`, or the `Result` of a campaign with checkpoints.
        runs: The most runs to draw. They are spread from the shortest to the longest.
    """
    model = _subject(source, "model")
    if not isinstance(model, SpaceTimeGP):
        raise ValueError("Histories need a space-time model: a campaign with `checkpoints` that has finished a design.")
    designs, times, y = _data(model)
    _, run_of_row = np.unique(designs, axis=0, return_inverse=True)
    stops = np.zeros(run_of_row.max() + 1)
    np.maximum.at(stops, run_of_row, np.where(times < CONVERGED, times, 0.0))
    end = model.target_fidelity if model.target_fidelity < CONVERGED else 1.2 * stops.max()
    figure, axes = plt.subplots(figsize=(7, 4.4), layout="constrained")
    for k, run in enumerate(np.argsort(stops)[np.unique(np.linspace(0, len(stops) - 1, runs).round().astype(int))]):
        rows = np.flatnonzero((run_of_row == run) & (times < CONVERGED))
        rows = rows[np.argsort(times[rows])]
        axes.plot(
            times[rows], y[rows], color=f"C{k % 10}", marker="o", markevery=[-1], ms=4, label=None if k else "run"
        )
        if len(rows) and stops[run] < end:
            ahead = np.linspace(stops[run], end, 60)
            style = {"color": f"C{k % 10}", "ls": "--", "lw": 1, "label": None if k else "forecast"}
            _band(axes, ahead, _curves(model, np.tile(designs[rows[0]], (60, 1)), ahead), **style)
    axes.set(xlabel="iteration", ylabel=source._snapshot.problem.objective if isinstance(source, Result) else "y")
    axes.legend()
    return figure
