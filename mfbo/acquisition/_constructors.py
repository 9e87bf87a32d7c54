"""The input constructor, through which Ax builds the criteria."""

from collections.abc import Mapping
from typing import Any

import torch
from botorch.acquisition.input_constructors import acqf_input_constructor
from botorch.acquisition.objective import PosteriorTransform, ScalarizedPosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from torch import Tensor

from mfbo.acquisition._arguments import Constraint, Costs
from mfbo.acquisition._criteria import LogCostWeightedEI, LogStepOrStop, LogTopLevelEI
from mfbo.acquisition._screening import LogScreeningIndex


@acqf_input_constructor(LogCostWeightedEI, LogScreeningIndex, LogStepOrStop, LogTopLevelEI)
def _construct_inputs(
    model: Model,
    costs: Costs | None = None,
    target_fidelities: Mapping[int, float] | None = None,
    X_pending: Tensor | None = None,
    posterior_transform: PosteriorTransform | None = None,
    best_f: Any = None,
    levels: Any = None,
    constraints: Any = None,
    constraints_tuple: tuple[Tensor, Tensor] | None = None,
) -> dict[str, Any]:
    if constraints and constraints_tuple is None:
        raise UnsupportedError("These criteria take `constraints` as (model, lower, upper). Construct them directly.")
    limits = [] if constraints_tuple is None else _outcome_constraints(model, *constraints_tuple)
    if isinstance(posterior_transform, ScalarizedPosteriorTransform) and model.num_outputs > 1:
        model, weight = _weighted_output(model, torch.as_tensor(posterior_transform.weights))
        posterior_transform = ScalarizedPosteriorTransform(weight[None], posterior_transform.offset)
    levels = getattr(model, "levels", None) if levels is None else levels
    inputs = {
        "model": model,
        "X_pending": X_pending,
        "posterior_transform": posterior_transform,
        "best_f": best_f,
        "constraints": limits,
        "levels": levels,
    }
    if costs is not None:
        inputs["costs"] = costs
    if not target_fidelities:
        return inputs
    (column, target), *others = target_fidelities.items()
    if others or (levels is not None and float(max(levels)) != target):
        raise UnsupportedError(f"`target_fidelities` must name one column and its top level, got {target_fidelities}.")
    return inputs | {"fidelity_feature": column, "levels": [target] if levels is None else levels}


def _weighted_output(model: Any, weights: Tensor) -> tuple[Model, Tensor]:
    """The model of the one output that has a weight, and that weight."""
    outputs = weights.nonzero()[:, 0].tolist()
    if len(outputs) != 1:
        raise UnsupportedError("These criteria take one metric for the objective and for each constraint, and no sum.")
    return (model.subset_output(outputs) if model.num_outputs > 1 else model), weights[outputs[0]]


def _outcome_constraints(model: Model, rows: Tensor, bounds: Tensor) -> list[Constraint]:
    """From Ax's `rows @ outputs <= bounds`. Two limits on one output are one constraint."""
    by_output: dict[int, Constraint] = {}
    for row, bound in zip(rows, bounds.flatten(), strict=True):
        output = int(row.abs().argmax())
        own_model, weight = _weighted_output(model, row)
        _, lower, upper = by_output.get(output, (own_model, None, None))
        end = float(bound / weight)
        if weight > 0:
            upper = end if upper is None else min(upper, end)
        else:
            lower = end if lower is None else max(lower, end)
        by_output[output] = own_model, lower, upper
    return list(by_output.values())
