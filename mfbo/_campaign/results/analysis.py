"""The models that a result hands to the user."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from botorch.models.transforms.input import ChainedInputTransform, InputTransform, Log10, NumericToCategoricalEncoding

from mfbo._campaign.state.snapshot import Snapshot
from mfbo._hierarchy.observations import Observations
from mfbo._strategies.diagnostics import levels_with_runs
from mfbo._strategies.models import fit_users_model, model_kind, model_spec, observations
from mfbo._surrogate.fitted import FittedRuns
from mfbo._surrogate.inputs import Inputs
from mfbo._surrogate.runs import Runs
from mfbo._surrogate.surrogate import Surrogate, surrogate_of
from mfbo.designs._box import Box
from mfbo.designs._pool import Pool
from mfbo.designs._variables import Array, Categorical, Integer, Numeric, Real, Variable, is_constant
from mfbo.models._spec import tensors


def final_surrogate(snapshot: Snapshot, output: int = 0) -> Surrogate | None:
    """The search's model of an output, in the user's units. A `model=` function gives way to the default."""
    state, problem = snapshot.search_state(), snapshot.problem
    if not state.reporting(output):
        return None
    levels = levels_with_runs(state, output)
    kind = model_kind(state, levels, output)
    spec = model_spec(state, "auto" if callable(kind) else kind, levels, output)
    data = _as_given(snapshot, observations(state, levels, output, curves=kind == "space-time"), output)
    if _minimised(snapshot, output):
        spec = replace(spec, choices=replace(spec.choices, tails=tuple(-tail for tail in spec.choices.tails)))
    inputs = _inputs(problem.space, data.x)
    data = replace(data, x=inputs.box.encode(data.x[:, [name in inputs.variables for name in inputs.names]]))
    names = [problem.levels[level] for level in levels]
    runs = Runs(inputs, problem.outputs[output], names, levels, [[]] * len(levels), data)
    return surrogate_of(FittedRuns.of(runs, spec))


def _minimised(snapshot: Snapshot, output: int) -> bool:
    objectives = snapshot.problem.objectives
    return output < len(objectives) and not objectives[output].maximize


def _as_given(snapshot: Snapshot, data: Observations, output: int) -> Observations:
    """A strategy's observations with the user's designs and signs."""
    x = np.array([snapshot.designs[u.tobytes()] for u in data.x])
    return replace(data, x=x, y=-data.y if _minimised(snapshot, output) else data.y)


def _inputs(space: Box | Pool, designs: Array) -> Inputs:
    """A surrogate knows ranges, whole numbers and categories. A constant is left out, unless a run departs from it."""
    variables: dict[str, Variable] = {}
    constants: dict[str, Any] = {}
    for (name, variable), column in zip(space.named.items(), designs.T, strict=True):
        if isinstance(variable, Categorical) and is_constant(variable):
            constants[name] = variable.choices[0]
        elif isinstance(variable, Categorical):
            variables[name] = variable
        else:
            ends = np.r_[variable.low, variable.high, column if is_constant(variable) else []]
            kind = Integer if isinstance(variable, Integer) else Real
            if np.ptp(ends):
                variables[name] = kind(float(ends.min()), float(ends.max()), log=variable.log)
            else:
                constants[name] = variable.low
    if not variables:  # a single design
        name, value = space.names[0], constants.pop(space.names[0])
        categorical = isinstance(space.variables[0], Categorical)
        variables[name] = space.variables[0] if categorical else Real(value, value + 1 + abs(value))
    return Inputs(space.names, variables, constants, positions=True)


def final_model(snapshot: Snapshot, output: int = 0) -> Any:
    """A BoTorch model of an output, without a warp. A user's model function gets the data as they are, too."""
    state = snapshot.search_state()
    if not state.reporting(output):
        return None
    levels = levels_with_runs(state, output)
    kind = model_kind(state, levels, output)
    data = _as_given(snapshot, observations(state, levels, output, curves=kind == "space-time"), output)
    if callable(kind):
        return fit_users_model(kind, *tensors(data), state.seed)
    return model_spec(state, kind, levels, output).build(data, input_transform=_encoding(state.space)).fit()


def _encoding(space: Box | Pool) -> InputTransform | None:
    variables = dict(enumerate(space.variables))
    steps: dict[str, InputTransform] = {}
    if logs := [i for i, variable in variables.items() if isinstance(variable, Numeric) and variable.log]:
        steps["log"] = Log10(logs)
    if sizes := {i: len(each.choices) for i, each in variables.items() if isinstance(each, Categorical)}:
        encoders: dict = {i: partial(torch.nn.functional.one_hot, num_classes=size) for i, size in sizes.items()}
        steps["choices"] = NumericToCategoricalEncoding(len(variables) + 1, sizes, encoders)
    return ChainedInputTransform(**steps) if steps else None
