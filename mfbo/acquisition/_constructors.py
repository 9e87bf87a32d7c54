"""Input constructors, through which Ax builds the criteria."""

from collections.abc import Mapping
from typing import Any

from botorch.acquisition.input_constructors import acqf_input_constructor
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from torch import Tensor

from mfbo.acquisition._base import Costs
from mfbo.acquisition._criteria import LogCostWeightedEI, LogStepOrStop, LogTopLevelEI
from mfbo.acquisition._screening import LogScreeningIndex


@acqf_input_constructor(LogTopLevelEI)
def _top_level_inputs(
    model: Model,
    target_fidelities: Mapping[int, float] | None = None,
    X_pending: Tensor | None = None,
    posterior_transform: PosteriorTransform | None = None,
    best_f: Any = None,
    levels: Any = None,
    constraints: Any = None,
) -> dict[str, Any]:
    if constraints:
        raise UnsupportedError("These criteria take `constraints` as (model, lower, upper). Construct them directly.")
    inputs = {"model": model, "X_pending": X_pending, "posterior_transform": posterior_transform, "best_f": best_f}
    levels = getattr(model, "levels", None) if levels is None else levels
    if not target_fidelities:
        return {**inputs, "levels": levels}
    (column, target), *others = target_fidelities.items()
    if others or (levels is not None and float(max(levels)) != target):
        raise UnsupportedError(f"`target_fidelities` must name one column and its top level, got {target_fidelities}.")
    return {**inputs, "fidelity_feature": column, "levels": [target] if levels is None else levels}


@acqf_input_constructor(LogCostWeightedEI, LogScreeningIndex, LogStepOrStop)
def _cost_aware_inputs(
    model: Model,
    costs: Costs,
    target_fidelities: Mapping[int, float] | None = None,
    X_pending: Tensor | None = None,
    posterior_transform: PosteriorTransform | None = None,
    best_f: Any = None,
    levels: Any = None,
    constraints: Any = None,
) -> dict[str, Any]:
    shared = _top_level_inputs(model, target_fidelities, X_pending, posterior_transform, best_f, levels, constraints)
    return {**shared, "costs": costs}
