"""Checks of the criteria's arguments."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model, ModelList
from torch import Tensor

from mfbo._upstream.botorch import training_inputs
from mfbo.acquisition._constants import MAX_OBJECTIVES

Constraint = tuple[Model, float | None, float | None]
Costs = Sequence[float] | Tensor | Model


def objective_models(model: Any, transform: PosteriorTransform | None) -> list[Model]:
    """The model of each objective. A `posterior_transform` makes one objective of any model."""
    several = isinstance(model, Sequence) or (isinstance(model, ModelList) and transform is None)
    members = list(getattr(model, "models", model)) if several else [model]
    if several and (transform is not None or not 1 <= len(members) <= MAX_OBJECTIVES):
        raise ValueError(f"A list of models must have 1 to {MAX_OBJECTIVES}, and no `posterior_transform`.")
    if transform is None and any(each.num_outputs != 1 for each in members):
        raise ValueError("`model` must have one output. Give a list for several objectives, and `constraints` apart.")
    return members


def observed_runs(model: Model, X_observed: Tensor | None) -> Tensor:
    runs = training_inputs(model) if X_observed is None else X_observed
    if not isinstance(runs, Tensor) or runs.dim() != 2:
        raise ValueError("`X_observed` is needed for a model without n x (d+1) training inputs. Give the runs so far.")
    return runs.detach().double()


def checked_constraint(constraint: Any) -> tuple[Model, float, float]:
    """With infinities for the missing bounds."""
    if not isinstance(constraint, tuple | list) or len(constraint) != 3 or not isinstance(constraint[0], Model):
        raise ValueError("`constraints` must be a list of (model, lower, upper), with None for a missing bound.")
    model, lower, upper = constraint
    lower = -math.inf if lower is None else float(lower)
    upper = math.inf if upper is None else float(upper)
    if not lower < upper or (math.isinf(lower) and math.isinf(upper)):
        raise ValueError(f"`constraints` has the bounds ({lower}, {upper}). Give at least one, and lower below upper.")
    return model, lower, upper


def checked_costs(costs: Costs, levels: Tensor) -> Tensor | Model:
    if isinstance(costs, Model):
        return costs
    values = torch.as_tensor(costs, dtype=torch.float64)
    if values.shape != levels.shape or not (values.isfinite() & (values > 0)).all():
        raise ValueError(
            f"`costs` must be {len(levels)} positive numbers, one per level, or a BoTorch model; got {costs}."
        )
    return values


def checked_reference(ref_point: Any, inferred: Tensor) -> Tensor:
    """With the inferred value wherever none is given."""
    if ref_point is None:
        return inferred
    if len(ref_point) != len(inferred) or not all(each is None or math.isfinite(each) for each in ref_point):
        raise ValueError(f"`ref_point` must have a finite number or None for each model, got {ref_point}.")
    return inferred.new_tensor(
        [own if given is None else given for own, given in zip(inferred, ref_point, strict=True)]
    )
