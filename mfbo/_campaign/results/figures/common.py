"""What the figures share."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from mfbo._campaign.results.analysis import final_model
from mfbo._campaign.results.findings import Findings, snapshot_of
from mfbo._campaign.state.settings import Objective
from mfbo.designs._variables import Array

FAILED, INFEASIBLE = "C3", "0.35"


def text(name: object) -> str:
    """A user's name as matplotlib shows it literally: no formula, and not hidden from a legend by an underscore."""
    shown = str(name) if len(str(name)) <= 40 else f"{str(name)[:39]}…"
    return " " * shown.startswith("_") + shown.replace("$", r"\$")


def level_name(name: str) -> str:
    return f"level {name}" if name.isdigit() else text(name)


def direction(objective: Objective) -> str:
    return f"{text(objective.name)} ({'higher' if objective.maximize else 'lower'} is better)"


def colour(level: int, count: int) -> str:
    """The top level is always blue, and none is the red of failures."""
    return ("C0", "C1", "C2", "C4", "C5", "C6", "C8", "C9")[(count - 1 - level) % 8]


def legend(figure: Figure, handles: Sequence[Any] | None = None, columns: int = 3) -> None:
    """One legend under the whole figure, with each label once."""
    found = [each for axes in figure.axes for each in axes.get_legend_handles_labels()[0]]
    unique: dict[Any, Any] = {each.get_label(): each for each in [*found, *(handles or ())]}
    if unique:
        figure.legend(unique.values(), unique, loc="outside lower center", ncols=columns, frameon=False, fontsize=9)


def subject(source: Any, of_result: str = "surrogate", output: str | None = None) -> Any:
    found = source
    if isinstance(source, Findings):
        snapshot = snapshot_of(source)
        found = (
            final_model(snapshot)
            if of_result == "model"
            else source.surrogate_for(output or snapshot.problem.objective)
        )
    elif output is not None:
        raise ValueError("`output` picks among the outputs of a result. Leave it out for a surrogate or a model.")
    if found is None:
        raise ValueError("There is no model to plot yet. Finish some runs first.")
    if not hasattr(found, "cross_validate"):
        raise ValueError(f"This plot needs a result, a surrogate or one of mfbo's models, not {type(found).__name__}.")
    return found


@torch.no_grad()
def model_curves(model: Any, x: Array, fidelity: Any) -> Tensor:
    """The `3 x q` lower ends of the 95% intervals, the means and the upper ends."""
    X = torch.from_numpy(np.insert(x, model.fidelity_feature, fidelity, axis=1)).unsqueeze(1)
    distribution = model(X)
    mean, margin = distribution.mean, 1.96 * distribution.covariance_matrix[..., 0].sqrt()
    curves = torch.stack([mean - margin, mean, mean + margin])
    return (curves if model.gaussian else model.outcome_transform.untransform(curves)[0])[..., 0]


def model_data(model: Any) -> tuple[Array, Array, Array]:
    """The designs, fidelities and outputs."""
    X = model.train_inputs[0].double().numpy()
    return np.delete(X, model.fidelity_feature, axis=1), X[:, model.fidelity_feature], model.train_Y[:, 0].numpy()


def band(axes: Any, along: Array, curves: Any, **style: Any) -> None:
    low, middle, high = curves
    axes.plot(along, middle, **style)
    axes.fill_between(along, low, high, color=style["color"], alpha=0.2, lw=0)


def keep_to_the_bulk(axes: Any, values: Array, wanted: Array) -> None:
    """Leave out a few extreme values, such as penalties, that would flatten the others, and say so."""
    if len(values) < 4:
        return
    lower, upper = np.quantile(values, [0.25, 0.75], method="nearest")
    near = values[(values >= lower - 20 * (upper - lower)) & (values <= upper + 20 * (upper - lower))]
    shown = np.r_[near, wanted]
    if (hidden := int(((values < shown.min()) | (values > shown.max())).sum())) and np.ptp(shown):
        axes.set_ylim(shown.min() - 0.05 * np.ptp(shown), shown.max() + 0.1 * np.ptp(shown))
        axes.text(0.99, 0.98, f"{hidden} off the scale", transform=axes.transAxes, ha="right", va="top", fontsize=8)
