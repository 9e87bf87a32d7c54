"""The models that a result hands to the user."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from botorch.models.transforms.input import ChainedInputTransform, InputTransform, Log10, NumericToCategoricalEncoding

from mfbo.campaign.snapshot import Snapshot
from mfbo.designs.internal import Box, Categorical, Pool, Real
from mfbo.strategies.models import fit_users_model, model_kind, observations, recipe_of
from mfbo.strategies.review import levels_with_runs
from mfbo.surrogate import FittedRuns, Inputs, Runs, Surrogate, surrogate_of, tensors


def final_surrogate(snapshot: Snapshot) -> Surrogate | None:
    """The search's model of all finished runs, in the user's units. A `model=` function gives way to the default."""
    situation, problem = snapshot.situation(), snapshot.problem
    if not situation.having("done"):
        return None
    levels = levels_with_runs(situation)
    kind = model_kind(situation, levels)
    recipe = recipe_of(situation, "auto" if callable(kind) else kind, levels)
    data = observations(situation, levels, curves=kind == "space-time")
    if not problem.maximize:
        mirrored = replace(recipe.options, tails=tuple(-tail for tail in recipe.options.tails))
        data, recipe = replace(data, y=-data.y), replace(recipe, options=mirrored)
    inputs = _inputs(problem.space)
    if isinstance(problem.space, Pool):
        data = replace(data, x=data.x[:, [name in inputs.variables for name in inputs.names]])
    names = [problem.levels[level] for level in levels]
    return surrogate_of(FittedRuns.of(Runs(inputs, problem.objective, names, levels, [[]] * len(levels), data), recipe))


def _inputs(space: Box | Pool) -> Inputs:
    if isinstance(space, Box):
        return Inputs(space.names, dict(zip(space.names, space.variables, strict=True)), {}, positions=True)
    ranges = list(zip(space.names, space.x.min(0).tolist(), space.x.max(0).tolist(), strict=True))
    variables = {name: Real(low, high) for name, low, high in ranges if low < high}
    variables = variables or {name: Real(low, low + 1 + abs(low)) for name, low, _ in ranges}  # a pool of one design
    return Inputs(space.names, variables, {name: low for name, low, _ in ranges if name not in variables})


def final_model(snapshot: Snapshot) -> Any:
    """A BoTorch model of all finished runs, without a warp. A user's model function gets the data as they are, too."""
    situation = snapshot.situation()
    if not situation.having("done"):
        return None
    levels = levels_with_runs(situation)
    kind, exact = model_kind(situation, levels), snapshot.designs(situation)
    data = observations(situation, levels, curves=kind == "space-time")
    x = np.array([exact[u.tobytes()] for u in data.x])
    X, Y = tensors(replace(data, x=x, y=data.y if snapshot.problem.maximize else -data.y))
    if callable(kind):
        return fit_users_model(kind, X, Y, situation.seed)
    return recipe_of(situation, kind, levels).build(X, Y, input_transform=_encoding(situation.space)).fit()


def _encoding(space: Box | Pool) -> InputTransform | None:
    variables = dict(enumerate(space.variables if isinstance(space, Box) else []))
    steps: dict[str, InputTransform] = {}
    if logs := [i for i, variable in variables.items() if isinstance(variable, Real) and variable.log]:
        steps["log"] = Log10(logs)
    if sizes := {i: len(each.choices) for i, each in variables.items() if isinstance(each, Categorical)}:
        encoders: dict = {i: partial(torch.nn.functional.one_hot, num_classes=size) for i, size in sizes.items()}
        steps["choices"] = NumericToCategoricalEncoding(len(variables) + 1, sizes, encoders)
    return ChainedInputTransform(**steps) if steps else None
