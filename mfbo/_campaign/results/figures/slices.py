"""Predictions along each variable, with the others held."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from mfbo._campaign.results.figures.common import (
    band,
    colour,
    legend,
    level_name,
    model_curves,
    model_data,
    subject,
    text,
)
from mfbo._campaign.results.findings import Findings, snapshot_of
from mfbo._surrogate.surrogate import Surrogate, contents
from mfbo.designs._box import Box
from mfbo.designs._variables import Array, Categorical, Integer, Real, Variable
from mfbo.kernels._space_time import CONVERGED


@dataclass(frozen=True)
class _Slicer:
    """What `slices` draws.

    Attributes:
        centre: The design to slice through.
        runs: For each level, its label, its `n x d` designs and their outputs.
        curves: Maps `q x d` designs and a level's position to the lower ends, the predictions and the upper ends.
        broken: Maps them to whether each breaks a constraint.
    """

    variables: Mapping[str, Variable]
    output: str
    centre: Array
    runs: list[tuple[str, Array, Array]]
    curves: Callable[[Array, int], Any]
    broken: Callable[[Array], np.ndarray] = lambda points: np.zeros(len(points), dtype=bool)


def _model_slicer(model: Any, x: Any) -> _Slicer:
    designs, column, y = model_data(model)
    variables = {f"x{i}": Real(c.min(), c.max() if np.ptp(c) else c.max() + 1) for i, c in enumerate(designs.T)}
    levels = model.levels.tolist() if hasattr(model, "levels") else [float(np.median(column)), model.target_fidelity]
    centre = np.asarray((designs.min(0) + designs.max(0)) / 2 if x is None else x, dtype=float)
    if centre.shape != (len(variables),):
        raise ValueError(f"`x` must have {len(variables)} values, got shape {centre.shape}.")
    runs = [(f"{s:g}" if s < CONVERGED else "converged", designs[column == s], y[column == s]) for s in levels]
    return _Slicer(variables, "y", centre, runs, lambda points, k: model_curves(model, points, levels[k]))


def _surrogate_slicer(surrogate: Surrogate, x: Any) -> _Slicer:
    fitted = contents(surrogate)
    inputs, data = fitted.runs.inputs, fitted.runs.data
    centre = inputs.middle if x is None else inputs.design(x)
    rows = [data[data.s == fidelity] for fidelity in fitted.spec.fidelities]
    runs = [(name, inputs.box.decode(own.x), own.y) for name, own in zip(fitted.runs.levels, rows, strict=True)]

    def curves(points: Array, level: int) -> Array:
        return fitted.predict(inputs.box.encode(points), level, (0.025, 0.975))[[1, 0, 2]]

    return _Slicer(inputs.variables, fitted.runs.output, centre, runs, curves)


def _with_constraints(slicer: _Slicer, result: Findings) -> _Slicer:
    """Those on the design, and those on outputs as the top level is predicted to meet them."""
    problem = snapshot_of(result).problem
    space = problem.space

    def broken(points: Array) -> np.ndarray:
        given = dict(zip(slicer.variables, points.T, strict=True))
        middle = space.decode(np.full((1, space.width), 0.5))[0]  # for the constants
        designs = np.column_stack(
            [given.get(name, np.full(len(points), v)) for name, v in zip(space.names, middle, strict=True)]
        )
        found = (
            ~space.allows(space.snap(space.encode(designs))) if isinstance(space, Box) else np.zeros(len(points), bool)
        )
        for name, (lower, upper) in problem.constraints.items():
            if (surrogate := result.surrogate_for(name)) is not None:
                fitted = contents(surrogate)
                inputs = fitted.runs.inputs
                u = inputs.box.encode(designs[:, [each in inputs.variables for each in inputs.names]])
                values = fitted.predict(u, len(fitted.runs.levels) - 1)[0]
                found |= (values < (-np.inf if lower is None else lower)) | (
                    values > (np.inf if upper is None else upper)
                )
        return found

    return replace(slicer, broken=broken)


def _grid(variable: Variable) -> Array:
    if isinstance(variable, Categorical):
        return np.arange(float(len(variable.choices)))
    values = (np.geomspace if variable.log else np.linspace)(variable.low, variable.high, 200)
    return np.unique(values.round()) if isinstance(variable, Integer) else values


def slices(source: Any, x: Any = None, *, output: str | None = None) -> Figure:
    """Each level's prediction and 95% interval along each variable, with the others held, on one scale.

    Args:
        source: A `Result`, whose constraints are shaded; a `Surrogate`; or a model.
        x: The design to slice through; by default the result's best, or the middle of the data.
        output: Of a result; by default its objective.
    """
    return slices_figure(source, x, output, None)


def slices_figure(source: Any, x: Any, output: str | None, only: list[str] | None) -> Figure:
    found, through = subject(source, output=output), "the design held"
    if x is None and isinstance(source, Findings) and (front := source.pareto):
        several = len(snapshot_of(source).problem.objectives) > 1
        x, through = (
            dict(front[len(front) // 2 * several].params),
            "a design on the front" if several else "the best design",
        )
    slicer = _surrogate_slicer(found, x) if isinstance(found, Surrogate) else _model_slicer(found, x)
    slicer = _with_constraints(slicer, source) if isinstance(source, Findings) else slicer
    drawn = [k for k, name in enumerate(slicer.variables) if only is None or name in only]
    columns = 2 if len(drawn) == 4 else min(len(drawn), 3)
    rows = -(-len(drawn) // columns)
    size = (max(6.5, 1 + 2.7 * columns), 1 + 2.7 * rows)
    figure, grid = plt.subplots(rows, columns, figsize=size, squeeze=False, sharey=True, layout="constrained")
    middles = np.concatenate([_draw(axes, slicer, k) for axes, k in zip(grid.flat, drawn, strict=False)])
    if reach := np.ptp(middles):  # a vast interval at one end must not flatten all the predictions
        grid[0, 0].set_ylim(np.clip(grid[0, 0].get_ylim(), middles.min() - reach, middles.max() + reach))
    for axes in grid[:, 0]:
        axes.set_ylabel(text(slicer.output))
    for axes in grid.flat[len(drawn) :]:
        axes.remove()
    keys = [
        Patch(color="C0", alpha=0.2, lw=0, label="95% interval"),
        Line2D([], [], color="0.3", marker="o", ms=4, ls="", label="a run on the slice"),
        Line2D([], [], color="0.3", ls=":", label=through),
    ]
    legend(figure, keys)
    return figure


def _draw(axes: Any, slicer: _Slicer, position: int) -> Array:
    """One variable's panel. Returns the predictions in it."""
    name, variable = list(slicer.variables.items())[position]
    along, categorical, middles = _grid(variable), isinstance(variable, Categorical), []
    points = np.tile(slicer.centre, (len(along), 1))
    points[:, position] = along
    for k, (label, designs, y) in enumerate(slicer.runs):
        style = {"color": colour(k, len(slicer.runs)), "label": f"predicted at {level_name(label)}"}
        low, middle, high = curves = np.asarray(slicer.curves(points, k))
        shift = 0.12 * (k - (len(slicer.runs) - 1) / 2) * categorical
        if categorical:  # no line, as nothing lies between them
            axes.errorbar(along + shift, middle, np.abs([middle - low, high - middle]), fmt="_", ms=12, **style)
        else:
            band(axes, along, curves, **style)
        on_slice = np.delete(np.isclose(designs, slicer.centre, rtol=1e-9, atol=0), position, axis=1).all(1)
        axes.plot(designs[on_slice, position] + shift, y[on_slice], "o", color=style["color"], ms=4)
        middles.append(middle)
    axes.axvline(slicer.centre[position], color="0.3", ls=":", lw=1)
    margin = 0.5 * categorical
    edges = np.r_[along[0] - margin, (along[1:] + along[:-1]) / 2, along[-1] + margin]
    changes = np.flatnonzero(np.diff(slicer.broken(points), prepend=False, append=False))
    for first, last in changes.reshape(-1, 2):
        axes.axvspan(edges[first], edges[last], fc="none", ec="0.7", hatch="///", lw=0, label="breaks a constraint")
    if isinstance(variable, Categorical):
        axes.set_xticks(along, list(map(text, variable.choices)), rotation=45 * (len(along) > 3))
    elif variable.log:
        axes.set_xscale("log")
    axes.set(xlabel=text(name), xlim=edges[[0, -1]])
    return np.concatenate(middles)
